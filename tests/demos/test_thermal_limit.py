"""The thermal challenge, from material samples to the verdict on 900 C."""

import csv
import json
import re

import numpy as np
import pytest
from helpers import ROOT, python
from scipy import stats

import fevaldesign as fd

DEMO = ROOT / "demos" / "thermal"


def test_the_demo_finds_its_manufactured_truth(tmp_path):
    printed = python(DEMO / "limit.py", tmp_path, ranks=2).stdout
    truth = float(re.search(r"manufactured truth is ([\d.]+)%", printed)[1]) / 100
    limit = json.loads((tmp_path / "prediction/prediction.json").read_text())["limit"]
    assert limit["verdict"] == "not met"
    assert limit["share"]["interval"][1] < 0.99
    # The demo draws its own noise, so the margin is four sd: 1.22 widths of a 90% interval.
    scores = stats.norm.ppf(limit["share"]["interval"])
    assert abs(stats.norm.ppf(truth) - scores.mean()) < 1.22 * np.ptp(scores)


def test_the_challenges_own_tables(shared_data):
    """Plain Monte Carlo on a fit to these samples gave 10% above 900 C, and 962 at 99%."""
    rows = list(csv.DictReader((shared_data / "thermal/material.csv").read_text().splitlines()))
    T, k, rhoCp = (
        np.array([row[c] for row in rows], float) for c in ("T_C", "k_W_mK", "rhoCp_J_m3K")
    )
    samples = {"specimen": np.arange(len(T)), "T": T, "conductivity": k, "heat_capacity": rhoCp}
    material = fd.calibrate(fd.load_study(DEMO / "material.toml"), samples, progress=False)
    assert material.estimate["rhoCp"] == pytest.approx(rhoCp.mean(), rel=0.002)
    assert material.scatter["rhoCp"].sd == pytest.approx(rhoCp.std(ddof=1), rel=0.04)

    study = fd.load_study(DEMO / "limit.toml").replace(
        parameters=material.parameters,
        lab={"q": 1000, "L": 0.0254},
        observables={"thermocouple": {"depth": 0, "t": [100, 1000], "noise_sd": 2}},
        data={
            "columns": {"t": "t_s", "value": [f"exp{n}_C" for n in range(1, 5)]},
            "where": {"t": {"lower": 100}},
        },
        units={},
    )
    result = fd.predict(
        study, shared_data / "thermal/ensemble_q1000_L0.0254_x0.csv", progress=False
    )
    assert len({each.specimen for each in result.experiments}) == 4
    limit = result.limit
    assert limit.probability < 0.3  # these slabs stay below 280 C, so the interval is wide
    assert limit.share.median == pytest.approx(0.9, abs=0.05)
    assert limit.quantile.median == pytest.approx(962, abs=25)

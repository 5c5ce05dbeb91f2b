import numpy as np
import pytest
from lab_cases import DESIGNED, TENTATIVE, projectile, saved

import fevaldesign as fd

TABLE = """name,m,l,u0,v0,observable,t
Reynolds,2.5,0.05,1,20,altitude,2.0387
shaken,1,0.1,0.705,100.446,acceleration,5
<b>$designed$</b>,1,0.1,0.705,100.446,altitude,10.2386
"""


def test_the_designed_scenario_ranks_above_the_reynolds_matched_one(tmp_path):
    (tmp_path / "past.csv").write_text(TABLE)
    result = fd.rank(projectile(tmp_path).replace(lab={}), tmp_path / "past.csv", progress=False)
    assert [e.row for e in result.experiments] == [4, 3, 2]
    distances = [(e.distance, e.sensor_distance) for e in result.experiments]
    expected = [(0.138291, 0), (0.138291, 0.193), (0.997945, 0)]
    assert np.array(distances) == pytest.approx(np.array(expected), abs=1e-3)
    assert "&lt;b&gt;$designed$&lt;/b&gt; stands best" in saved(result, tmp_path)


def test_scenarios_alone_can_be_ranked(tmp_path):
    table = {name: [TENTATIVE[name], DESIGNED[name]] for name in DESIGNED}
    result = fd.rank(projectile(tmp_path), table, progress=False)
    assert [e.scenario for e in result.experiments] == [DESIGNED, TENTATIVE]
    assert "only the scenarios are compared" in saved(result, tmp_path)


@pytest.mark.parametrize(
    "keys", [{"scaling": "prediction"}, {"scaling": "log", "norm": "frobenius"}]
)
def test_distances_follow_the_scaling_and_the_norm(keys):
    model = fd.FunctionModel({"q": lambda x, a: a * x + 1, "y": lambda x, a, t: a * x + t * x})
    study = fd.Study(model=model, qoi="q", prediction={"x": 4}, parameters={"a": 3}, **keys)
    (found,) = fd.rank(study, {"x": [2], "t": [5]}, progress=False).experiments
    gradients = [[12, 12], [12, 6], [32, 6]]
    if keys["scaling"] == "log":
        gradients = [[12 / 13, 12 / 13], [6 / 7, 6 / 7], [1, 6 / 16]]
    target, here, sensor = (np.outer(gradient, gradient) for gradient in gradients)
    order = "fro" if "norm" in keys else 2
    exact = np.linalg.norm(here - target, order) / np.linalg.norm(target, order)
    assert found.distance == pytest.approx(exact)
    exact = np.linalg.norm(sensor / sensor.trace() - here / here.trace(), order)
    assert found.sensor_distance == pytest.approx(exact)


def test_dead_sensors_and_failed_scenarios_come_last(tmp_path):
    model = fd.FunctionModel(
        {"q": lambda x, a: a * np.sqrt(x), "y": lambda x, a, t: a * np.sqrt(x) * np.exp(-t)}
    )
    study = fd.Study(model=model, qoi="q", prediction={"x": 4}, parameters={"a": 3})
    study = study.replace(observables={"y": {"t": [0, 50]}})
    result = fd.rank(study, {"x": [-1, 4, 1], "t": [0, 45, 0]}, progress=False)
    found = [(e.row, e.distance is None, e.sensor_distance is None) for e in result.experiments]
    assert found == [(3, False, False), (2, False, True), (1, True, True)]
    assert "numerical noise" in saved(result, tmp_path)

"""Solving again with the inferred flaw, on a decay whose rate really grows with its level.

With ``dy/dt = -k y (1 + a y)``, the level is ``y0 e / (1 + a y0 (1 - e))``, where ``e`` is
``exp(-k t)``. The flaw lowers the levels at which it acts, so its first-order effect is too large.
"""

import numpy as np
import pytest
from noise_cases import fewest
from springs import holds, predict, warned

import fevaldesign as fd

DOSES, GROWTH = np.array([1.0, 2, 3, 4, 5]), 0.4


def level(dose, k, rate):
    logarithm, step = np.log(dose), 1 / 20
    for _ in range(20):
        halfway = logarithm - step / 2 * k * rate(np.exp(logarithm))
        logarithm = logarithm - step * k * rate(np.exp(halfway))
    return np.exp(logarithm)


def real_level(dose):
    return dose / np.e / (1 + GROWTH * dose * (1 - 1 / np.e))


class CannotSolveAgain(fd.FunctionModel):
    """As a subclass of `Model` that has suspects and no `evaluate_flawed`."""

    evaluate_flawed = fd.Model.evaluate_flawed


def result_of(kind, seed=None, **options):
    study = fd.Study(
        model=kind({"level": level}, suspects=["rate"]),
        qoi="level",
        prediction={"dose": 6},
        parameters={"k": {"distribution": "normal", "mean": 1, "sd": 0.001}},
        observables={"level": {"noise_sd": "0.1%"}},
        model_error={"tolerance": "5%", "particles": 1024},
    )
    noise = 1 if seed is None else np.random.default_rng(seed).normal(1, 0.001, 5)
    return predict(study, {"dose": DOSES, "value": real_level(DOSES) * noise}, **options)


def test_a_tabulated_factor_gives_the_closed_form():
    model = fd.FunctionModel({"level": level}, suspects=["rate"])
    states, points = np.array([0.0, 2, 10]), {"dose": DOSES, "k": np.ones(5)}
    flaws = {"rate": (states, 1 + GROWTH * states)}
    found = model.evaluate_flawed("level", points, sensors={}, flaws=flaws)
    assert found == pytest.approx(real_level(DOSES), rel=2e-3)


def test_the_flaw_itself_is_found_only_by_solving_with_it():
    def misfit(result):
        band = result.flaw.factor
        felt = (band.at > 1) & (band.at < 4)
        return np.abs(band.median / (1 + GROWTH * band.at) - 1)[felt].max()

    prior = fd.ErrorPrior(beside_suspect_chance=0)
    solved, unsolved = (
        result_of(kind, prior=prior) for kind in (fd.FunctionModel, CannotSolveAgain)
    )
    assert misfit(solved) < 0.06 < 0.12 < misfit(unsolved)
    assert solved.solves_with_flaw >= 2 and not warned(solved, "could not be solved")
    assert unsolved.solves_with_flaw == 0 and warned(unsolved, "has no evaluate_flawed")


def test_the_interval_holds():
    assert holds(result_of(fd.FunctionModel), real_level(6))
    held = [holds(result_of(fd.FunctionModel, seed), real_level(6)) for seed in range(10)]
    assert sum(held) >= fewest(10, 0.9)


def test_solves_with_different_flaws_have_records_of_their_own(tmp_path):
    first = result_of(fd.FunctionModel, checkpoint=tmp_path)
    other = result_of(fd.FunctionModel, seed=1, checkpoint=tmp_path)
    assert other.qoi.interval == result_of(fd.FunctionModel, seed=1).qoi.interval
    assert first.qoi.interval == result_of(fd.FunctionModel, checkpoint=tmp_path).qoi.interval

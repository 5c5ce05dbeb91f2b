"""The commands that take rigs, but for `predict` and the budgets, against closed forms."""

import numpy as np
import pytest
from coupons import normal
from scipy import optimize
from springs import warned

import fevaldesign as fd
from fevaldesign.report.check import check_faults, check_lines


def deflection(load, a, b, c):
    return load * (a + 2 * b + 2 * c)


def tension(force, a, b):
    return force * a + force**2 * b


def cooling(t, b, c):
    return c * np.exp(-b * t)


def rig(function, lab, table=None, **options):
    name = function.__name__
    model = fd.FunctionModel({name: function}, **options)
    return {"model": model, "lab": lab, "observables": {name: table or {}}}


def study(**keys):
    usual = {
        "model": fd.FunctionModel({"deflection": deflection}),
        "qoi": "deflection",
        "prediction": {"load": 3},
        "parameters": {"a": normal(1, 0.3), "b": normal(0.5, 0.1), "c": normal(2, 0.3)},
        "rigs": {
            "frame": rig(tension, {"force": [0.5, 4]}, {"noise_sd": 0.05}),
            "oven": rig(cooling, {}, {"t": [0, 5], "noise_sd": 0.02}),
        },
    }
    return fd.Study(**usual | keys)


def data():
    rng, force, t = np.random.default_rng(0), np.linspace(0.5, 4, 9), np.linspace(0, 5, 12)
    return {
        "frame": {"force": force, "value": tension(force, 1.2, 0.4) + rng.normal(0, 0.05, 9)},
        "oven": {"t": t, "value": cooling(t, 0.4, 2.2) + rng.normal(0, 0.02, 12)},
    }


def joint_fit(with_prior):
    frame, oven = data().values()

    def residuals(x):
        of_frame = (tension(frame["force"], *x[:2]) - frame["value"]) / 0.05
        of_oven = (cooling(oven["t"], *x[1:]) - oven["value"]) / 0.02
        return np.concatenate([of_frame, of_oven, with_prior * (x - [1, 0.5, 2]) / [0.3, 0.1, 0.3]])

    fit = optimize.least_squares(residuals, [1, 0.5, 2], xtol=1e-14, ftol=1e-14, jac="3-point")
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac)


def test_a_calibration_across_two_rigs_is_scipys_joint_fit():
    found = fd.calibrate(study(), data(), progress=False)
    estimate, covariance = joint_fit(with_prior=False)
    assert list(found.estimate.values()) == pytest.approx(estimate, rel=1e-7)
    assert found.covariance == pytest.approx(covariance, rel=1e-5)


def test_a_chain_across_two_rigs_samples_the_joint_posterior():
    found = fd.calibrate(study(calibration={"method": "mcmc"}), data(), progress=False)
    estimate, covariance = joint_fit(with_prior=True)
    errors = np.sqrt(np.diag(covariance))
    assert (list(found.estimate.values()) - estimate) / errors == pytest.approx([0] * 3, abs=0.1)
    assert list(found.standard_error.values()) == pytest.approx(errors, rel=0.07)


def unshared(kept):
    """Return the scenario distance of a rig that takes some of the QoI's gradient (1, 2, 2)."""
    whole, part = np.array([1, 2, 2]), np.array([1, 2, 2]) * kept
    return np.linalg.norm(np.outer(whole, whole) - np.outer(part, part), 2) / 9


def test_design_compares_each_rig_over_what_it_shares():
    """The frame's gradient is (F, F^2), which has the direction of the QoI's (1, 2) at F = 2."""
    found = fd.design(study(sampling={"method": "gauss", "samples": 8}), progress=False)
    plans = {each.rig: each.plans[0] for each in found.rigs}
    frame, oven = plans["frame"], plans["oven"]
    assert frame.shared_inputs == ("a", "b") and oven.shared_inputs == ("b", "c")
    assert frame.validation.scenario["force"] == pytest.approx(2, rel=0.01)
    assert frame.sensors[0].distance < 0.005
    assert frame.validation.distance == pytest.approx(unshared([1, 1, 0]))
    assert oven.validation.distance == pytest.approx(unshared([0, 1, 1]))
    assert found.rig == "frame" and warned(found, "only over the inputs that they share: a, b")
    assert {each.rig for each in found.planned_experiments()} == {"frame", "oven"}


def test_design_prefers_the_part_itself_where_the_lab_can_stage_it():
    own = {"lab": {"load": [1, 5]}, "observables": {"deflection": {}}}
    found = fd.design(study(**own, sampling={"method": "gauss", "samples": 8}), progress=False)
    assert found.rig is None and found.validation.is_prediction and len(found.rigs) == 3


def test_rank_and_validate_give_the_same_distances_on_each_rig():
    tables = {"frame": {"force": [1, 2], "value": [1.5, 4]}, "oven": {"t": [0], "value": [9]}}
    asked = study(validation={"tolerance": 2.5})
    ranking = fd.rank(asked, tables, progress=False)
    best, second = (each for each in ranking.experiments if each.rig == "frame")
    assert best.scenario == {"force": 2} and best.sensor_distance == pytest.approx(0, abs=1e-6)
    assert second.sensor_distance == pytest.approx(np.sqrt(1 - 9 / 10))  # the angle's sine
    assert ranking.shared_inputs["oven"] == ("b", "c") and warned(ranking, "rig 'oven' is compared")

    judged = fd.validate(asked, tables, progress=False)
    assert [round(each.reliability, 1) for each in judged.experiments] == [1, 1, 0]
    assert judged.experiments[0].sensor_distance == pytest.approx(second.sensor_distance)
    assert judged.experiments[2].model_mean == pytest.approx(2, rel=1e-3)


def test_check_finds_a_wrong_gradient_on_a_rig():
    slip = {"tension": lambda force, a, b: {"b": force}}
    rigs = dict(study().rigs, frame=rig(tension, {"force": [2, 4]}, gradients=slip))
    found = fd.check(study(rigs=rigs), progress=False)
    assert not found.passed and found.rigs["oven"].passed
    assert check_faults(found)[0].startswith("On the rig frame: ")
    assert any(line.startswith("FAILED d tension / d b") for line in check_lines(found))


def euler(steps):
    def cooling(t, b, c):
        return c * (1 - b * t / steps) ** steps

    return fd.FunctionModel({"cooling": cooling}, refine=lambda: euler(2 * steps))


def test_verify_and_predict_count_a_rigs_time_step(tmp_path):
    oven = {"model": euler(20), "observables": {"cooling": {"t": {"values": [2]}}}}
    asked = study(rigs=dict(study().rigs, oven=oven), model_error={"tolerance": "5%"})
    found = fd.verify(asked, progress=False)
    (experiment,) = found.experiments
    assert experiment.rig == "oven" and len(found.meshes_of_rigs["oven"]) == 3
    assert experiment.extrapolated == pytest.approx(2 / np.e, rel=1e-3)
    assert warned(found, "The rig frame is not verified")
    assert "could not be drawn" not in fd.save(found, tmp_path).read_text()

    t = np.linspace(0, 4, 12)
    exact = {"t": t, "value": cooling(t, 0.5, 2), "noise_sd": 0.002}
    for mesh in (True, False):
        options = {"tolerance": "5%", "mesh": mesh, "particles": 256}
        result = fd.predict(
            asked.replace(rigs={"oven": oven | {"model": euler(6)}}, model_error=options),
            exact,
            progress=False,
        )
        assert result.flaw_seen != mesh

"""Differences of functions that are rounded, noisy, flat or narrow, against closed forms."""

import math

import numpy as np
import pytest
from rough_functions import FLAWS, random_case, rounded
from scipy.integrate import solve_ivp
from studies import decay, design, influence

import fevaldesign as fd


def derivative(function, x, **options):
    """Return a slope, its stated error, and the calls that it took."""
    calls = []
    model = fd.FunctionModel(
        {"f": lambda x: calls.append(x) or function(x)}, vectorised=False, **options
    )
    found = model.evaluate("f", {"x": x}, wrt=["x"])
    return found.gradients.item(), found.errors.item(), len(calls)


def one_input(function):
    return fd.FunctionModel({"f": lambda x, y: function(x)}, vectorised=False), ["x"]


def two_inputs(function):
    return fd.FunctionModel({"f": lambda x, y: function(x) * y}, vectorised=False), ["x", "y"]


def simulator(function):
    return fd.Simulator(lambda x, y: {"f": function(x)}, outputs=["f"]), ["x"]


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("kind", [one_input, two_inputs, simulator])
def test_slopes_lie_within_their_stated_errors(kind, flaw):
    rng, misses, errors = np.random.default_rng(2024), [], []
    for _ in range(200):
        case = random_case(rng, flaw)
        model, wrt = kind(case.function)
        found = model.evaluate("f", {"x": case.x, "y": 1}, wrt=wrt)
        misses.append(abs(found.gradients[0, 0, 0] / case.slope - 1))
        errors.append(found.errors[0, 0, 0] / abs(case.slope))
    assert np.mean(np.less_equal(misses, errors)) >= 0.95
    # A huge error would cover anything.
    assert np.median(errors) < 1e-3
    assert np.quantile(errors, 0.9) < 0.05


@pytest.mark.parametrize(
    ("centre", "width"), [(5e9, 5e3), (32768, 0.03), (1.7e9, 0.279), (1.7e9, 1e-3), (-4e14, 1e6)]
)
@pytest.mark.parametrize("z", [0, 0.4, -1.5])
def test_a_narrow_feature_on_a_large_offset(centre, width, z):
    x = centre + z * width
    z = (x - centre) / width
    peak, _, _ = derivative(lambda x: 1 / (1 + ((x - centre) / width) ** 2), x)
    assert peak * width == pytest.approx(-2 * z / (1 + z * z) ** 2, rel=1e-3, abs=1e-4)
    model, wrt = two_inputs(lambda x: math.tanh((x - centre) / width))
    front = model.evaluate("f", {"x": x, "y": 1}, wrt=wrt).gradients[0, 0, 0]
    assert front * width == pytest.approx(math.cosh(z) ** -2, rel=1e-3)


def test_single_precision_in_a_batch_and_row_by_row():
    model = fd.FunctionModel({"f": lambda a, k: np.float32(100 + a * np.exp(-k))})
    a, k = np.random.default_rng(0).uniform(1, 3, (2, 300))
    found = model.evaluate("f", {"a": a, "k": k}, wrt=["a", "k"])
    exact = np.column_stack([np.exp(-k), -a * np.exp(-k)])
    assert found.gradients[:, 0] == pytest.approx(exact, rel=0.01)
    assert np.mean(np.abs(found.gradients[:, 0] - exact) <= found.errors[:, 0]) > 0.95
    for row in range(0, 300, 30):
        alone = model.evaluate("f", {"a": a[row], "k": k[row]}, wrt=["a", "k"])
        assert alone.gradients[0] == pytest.approx(found.gradients[row], rel=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 7.0,
        lambda x: min(x, 1.7) * math.pi,
        lambda x: max(abs(x - 2) - 0.2, 0) * math.copysign(1, x - 2),
        lambda x: math.cos(x - 2),
        lambda x: abs(x - 2),
    ],
)
def test_true_zeros_stay_zero_and_cost_little(function):
    slope, _, calls = derivative(function, 2.0)
    assert slope == 0
    assert calls <= 9


def test_a_flat_result_states_what_its_digits_could_hide():
    slope, error, _ = derivative(lambda x: rounded(293.15 + 1e-4 * x, 6), 1.0)
    assert slope == 0
    assert 1e-4 < error < 0.1


def test_exact_functions_take_two_calls_an_input_and_one_more():
    calls = []

    def f(a, b, c):
        calls.append(a)
        return a * math.exp(-b) + math.sin(c)

    found = fd.FunctionModel({"f": f}, vectorised=False).evaluate(
        "f", {"a": 2, "b": 0.5, "c": 1}, wrt=["a", "b", "c"]
    )
    exact = [math.exp(-0.5), -2 * math.exp(-0.5), math.cos(1)]
    assert found.gradients.ravel() == pytest.approx(exact, rel=1e-9)
    assert len(calls) == 8
    assert derivative(math.exp, 0.7)[2] == 3
    values, gradients = found  # as programs written before there were errors unpack it
    assert (values.shape, gradients.shape) == ((1, 1), (1, 1, 3))


def test_a_stated_precision_covers_a_loose_solver():
    def level(k):
        return solve_ivp(lambda _, y: -k * y**2, (0, 5), [3.0], rtol=1e-4).y[0, -1]

    for k in np.linspace(0.3, 2, 8):
        slope, error, _ = derivative(level, k, precision=1e-4)
        exact = -45 / (1 + 15 * k) ** 2
        assert abs(slope - exact) <= error < 0.05 * abs(exact)


def test_a_stated_step_is_the_only_one():
    slope, error, calls = derivative(lambda x: round(x) ** 3, 20, steps={"x": 1})
    assert (slope, calls) == ((21**3 - 19**3) / 2, 3)
    assert 1 <= error < 30


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precision": 6}, "precision: it is 6.*5e-6 for six"),
        ({"precision": "high"}, "precision"),
        ({"steps": 0.1}, "steps: it is not a dictionary"),
        ({"steps": {"X": 0.1}}, "Did you mean 'x'"),
        ({"steps": {"x": 0}}, "positive number"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(fd.InputError, match=words):
        derivative(math.exp, 1, **options)


def printed_decay(digits, offset=0.0):
    def level(dose, rate, t):
        return rounded(offset + dose * math.exp(-t * rate), digits)

    functions = {"final": lambda dose, rate: level(dose, rate, 24), "level": level}
    observables = {"level": {"t": {"values": [6, 24, 48]}, "noise_sd": 0.001}}
    return decay(model=fd.FunctionModel(functions, vectorised=False), observables=observables)


def test_six_digits_give_the_exact_functions_design_with_no_warning():
    found, exact = design(printed_decay(6)), design(decay())
    assert found.validation.scenario == {"dose": 3}
    assert found.validation.distance == pytest.approx(exact.validation.distance, rel=2e-3)
    assert found.sensors[0].at == {"t": 24}
    assert not [note for note in found.warnings if "uncertain" in note or "samples" in note]
    miss = np.abs(found.prediction.matrix - exact.prediction.matrix).max()
    assert miss / exact.prediction.matrix.max() < found.prediction.derivative_error + 1e-3 < 0.02


READINGS = {"dose": [1, 2, 3, 3], "t": [6, 24, 24, 48], "value": [300.55, 300.18, 300.27, 300.02]}


@pytest.mark.parametrize(
    ("method", "data"),
    [
        (fd.influence, []),
        (fd.design, []),
        (fd.design_calibration, []),
        (fd.design_prediction, []),
        (fd.rank, [READINGS]),
        (fd.validate, [READINGS]),
        (fd.calibrate, [READINGS]),
        (fd.predict, [READINGS]),
    ],
)
def test_every_command_warns_of_too_few_digits(method, data):
    study = printed_decay(5, offset=300).replace(
        lab={"dose": {"values": [1, 3]}},
        sampling={"method": "gauss", "samples": 2},
        validation={"tolerance": 0.1, "samples": 16},
        model_error={"tolerance": 0.1},
    )
    result = method(study, *data, progress=False)
    assert any("with respect to 'rate' is uncertain" in note for note in result.warnings)
    assert max(errors["rate"] for errors in result.derivative_errors.values()) > 0.05
    assert not any("Raise samples" in note for note in result.warnings)


def test_errors_survive_a_checkpoint(tmp_path):
    first, again = (
        fd.design(printed_decay(5, offset=300), checkpoint=tmp_path, progress=False) for _ in "12"
    )
    assert first.validation.derivative_error > 0.05
    assert again.to_dict() == first.to_dict()


@pytest.mark.parametrize("whole", [np.round, np.floor, np.ceil, lambda n: n.astype(int)])
@pytest.mark.parametrize("smooth_part", [0, 0.01])
def test_a_rounded_control_is_named(whole, smooth_part):
    def sag(plies, span, k):
        return k * span**3 / whole(plies) ** 3 + smooth_part * plies

    study = fd.Study(
        model=fd.FunctionModel({"sag": sag}),
        qoi="sag",
        scaling="prediction",
        parameters={"k": 1},
        prediction={"plies": 12, "span": 6},
    )
    notes = [note for note in influence(study).warnings if "round" in note]
    assert notes and all("'plies'" in note and "'span'" not in note for note in notes)
    assert not fd.check(study, progress=False).passed


@pytest.mark.parametrize("factor", [1, 1.002])
def test_check_judges_a_gradient_on_a_large_offset(factor):
    def gain(f):
        return 1 / (1 + ((f - 5e9) / 5e3) ** 2)

    def slope(f):
        return {"f": -factor * 2 * (f - 5e9) / 5e3**2 * gain(f) ** 2}

    model = fd.FunctionModel({"gain": gain}, gradients={"gain": slope})
    result = fd.check(
        fd.Study(model=model, qoi="gain", prediction={"f": 5e9 + 2e3}), progress=False
    )
    assert result.passed == (factor == 1)
    assert not result.warnings


def test_suspects_of_a_printed_function():
    def weights(digits):
        def stretch(load, spring):
            return rounded(100 + np.mean(load * spring(np.linspace(0, load, 50))), digits)

        model = fd.FunctionModel({"stretch": stretch}, vectorised=False, suspects=["spring"])
        points = {"load": np.array([4.0])}
        return model.state_sensitivity("stretch", points, sensors={}, suspect="spring", knots=5)[1]

    assert weights(6) == pytest.approx(weights(17), abs=0.01)

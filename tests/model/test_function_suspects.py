"""Suspects in functions: their sensitivity over states, and that nothing else notices them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from springs import ALONG, spring, stretch

import fevaldesign as fd

POINTS = {"load": np.array([-3.0, 2.0, 10.0]), "stiffness": np.array([2.0, 2.0, 4.0])}


def one_at_a_time(load, stiffness, material):
    return sum(stress / (stiffness * material(stress)) for stress in load * (1 - ALONG)) / 12


MODELS = [
    fd.FunctionModel({"stretch": stretch}, suspects=["material"]),
    fd.FunctionModel({"stretch": one_at_a_time}, suspects=["material"], vectorised=False),
]


def sensitivity(model, output="stretch", points=POINTS):
    return model.state_sensitivity(output, points, sensors={}, suspect="material", knots=9)


@pytest.mark.parametrize("model", MODELS)
@given(seed=st.integers(0, 1000))
def test_the_sensitivity_over_states_passes_a_taylor_test(model, seed):
    states, weights = sensitivity(model)
    shape = np.random.default_rng(seed).normal(size=9)

    def remainder(size):
        def material(stress):
            rows = [np.interp(row, knots, shape) for row, knots in zip(stress, states, strict=True)]
            return 1 + size * np.array(rows)

        change = stretch(**POINTS, material=material) - stretch(**POINTS)
        return np.abs(change - size * weights @ shape)

    assert np.log2(remainder(0.01) / remainder(0.005)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_a_uniform_factor_and_the_sum_of_the_weights(model):
    factors = np.array([0.5, 1, 3])
    scaled = model.evaluate_scaled(
        "stretch", POINTS, sensors={}, suspect="material", factors=factors
    )
    exact = POINTS["load"] / (2 * POINTS["stiffness"])
    assert scaled == pytest.approx(exact / factors)
    assert sensitivity(model).weights.sum(axis=1) == pytest.approx(-exact, rel=1e-4)


def test_an_output_that_does_not_take_the_suspect_does_not_feel_it():
    functions = {"stretch": stretch, "work": lambda load: load**2}
    model = fd.FunctionModel(functions, suspects=["material"])
    assert not sensitivity(model, "work").weights.any()


def test_other_commands_see_the_model_as_it_stands():
    named, plain = (fd.influence(spring(s), progress=False).prediction for s in (True, False))
    assert named.matrix == pytest.approx(plain.matrix, rel=1e-12)


@pytest.mark.parametrize(
    ("suspects", "words"), [(["materal"], "material"), ("material", "list"), ([3], "takes 3")]
)
def test_a_bad_list_of_suspects(suspects, words):
    with pytest.raises(fd.InputError, match=words):
        fd.FunctionModel({"stretch": stretch}, suspects=suspects)


def test_a_state_whose_first_axis_is_not_the_batch():
    def turned(load, material):
        return (load * material(load * ALONG[:, None])).mean(axis=0)

    with pytest.raises(fd.InputError, match="first axis"):
        sensitivity(fd.FunctionModel({"y": turned}, suspects=["material"]), "y")


def test_a_suspect_cannot_be_an_input_too():
    with pytest.raises(fd.InputError, match="material"):
        fd.influence(spring(parameters={"stiffness": 2, "material": 1}), progress=False)

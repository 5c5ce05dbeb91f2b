"""Richardson's extrapolation against sequences whose limits are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fevaldesign.verification.estimator import from_solutions
from fevaldesign.verification.richardson import extrapolate

HALVED = 0.5 ** np.arange(4)


def limit_of(values, spacings=HALVED):
    limit = extrapolate(np.array(values, float)[:, None], spacings[: len(values)])
    return [field.item() for field in limit]


@given(
    order=st.floats(0.6, 6),
    ratios=st.lists(st.floats(1.3, 3), min_size=2, max_size=4),
    size=st.floats(0.01, 5) | st.floats(-5, -0.01),
)
def test_a_power_law_gives_its_order_and_its_limit_for_any_ratios(order, ratios, size):
    spacings = 1 / np.cumprod([1, *ratios])
    value, uncertainty, observed, convergence = limit_of(7 + size * spacings**order, spacings)
    assert (convergence, observed) == ("monotone", pytest.approx(order, abs=1e-3))
    assert value == pytest.approx(7, abs=1e-4 * abs(size))
    assert abs(value - 7) <= uncertainty


def test_the_worked_example_of_celik_and_others():
    """Their reattachment length, on 4,500, 8,000 and 18,000 cells (J. Fluids Eng. 130, 2008)."""
    spacings = np.array([4500, 8000, 18000]) ** -0.5
    value, uncertainty, order, _ = limit_of([5.863, 5.972, 6.063], spacings)
    assert (value, order) == pytest.approx((6.1685, 1.53), abs=0.005)
    assert uncertainty / 6.063 * 1.25 / 3 == pytest.approx(0.022, abs=5e-4)  # their GCI


def test_a_fourth_mesh_that_confirms_the_order_lowers_the_factor_of_safety():
    values = 1 + HALVED**2
    unconfirmed, confirmed = limit_of(values[1:], HALVED[1:])[1], limit_of(values)[1]
    assert (unconfirmed, confirmed) == pytest.approx((3 / 64, 1.25 / 64), rel=1e-3)


@pytest.mark.parametrize("meshes", [3, 4])
@pytest.mark.parametrize("law", [lambda h: h ** (-1 / 3), np.log])
def test_singular_quantities_diverge(law, meshes):
    assert limit_of(law(HALVED[:meshes]))[3] == "divergent"


def test_an_oscillation_is_not_extrapolated():
    value, uncertainty, order, convergence = limit_of(3 + HALVED * [1, -1, 1, -1])
    assert (value, convergence) == (2.875, "oscillatory")
    assert np.isnan(order) and abs(value - 3) < uncertainty


@pytest.mark.parametrize("values", [[2, 2, 2], [1, 1.000001, 1.000002], [5, 5], [0, 0, 0, 0]])
def test_a_last_digit_is_no_divergence(values):
    value, uncertainty, _, convergence = limit_of(values)
    assert convergence == "negligible"
    assert value == values[-1] and uncertainty < 1e-5


@pytest.mark.parametrize("meshes", [2, 3, 4])
@pytest.mark.parametrize("order", [1, 2])
def test_the_band_holds_erratic_errors(order, meshes):
    """As a value at a point has, whose place in its cell differs from mesh to mesh."""
    rng = np.random.default_rng(1)
    errors = HALVED[:meshes, None] ** order * rng.uniform(-0.5, 1, (meshes, 4000))
    limit = extrapolate(10 + errors, HALVED[:meshes])
    assert np.mean(np.abs(limit.values - 10) <= limit.uncertainties) > 0.85


def test_each_row_uses_the_meshes_that_it_has():
    solutions = np.tile(1 + HALVED**2, (4, 1))
    solutions[1, 3:] = solutions[2, 2:] = solutions[3, 1:] = np.nan
    estimates = from_solutions(solutions, HALVED)
    assert estimates.errors == pytest.approx([-1, -1, -1, np.nan], rel=1e-4, nan_ok=True)
    assert (np.diff(estimates.uncertainties[:3]) > 0).all()

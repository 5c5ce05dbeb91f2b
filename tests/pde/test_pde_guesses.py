"""First guesses for Newton's method."""

import numpy as np
import pytest

from fevaldesign.pde.solvers.guesses import Guesses


def affine(point):
    return np.array([1 + 2e-6 * point[0] - point[1], 3 * point[1], 7.0])


def known_at(*points):
    guesses = Guesses(10)
    for point in np.array(points, dtype=float):
        guesses.add(point, affine(point))
    return guesses


def test_an_affine_solution_is_extrapolated_exactly_in_any_units():
    guesses, point = known_at((1e6, 1), (2e6, 1), (1e6, 2), (3e6, 4)), np.array([4e6, 5])
    extrapolated, nearest = guesses.near(point)
    assert extrapolated == pytest.approx(affine(point), rel=1e-12)
    assert nearest.tolist() == affine([3e6, 4]).tolist()


@pytest.mark.parametrize("second", [(1, 1), (1, 1 + 1e-9), (2, 3)])
def test_no_slope_is_taken_from_twins_or_at_a_known_point(second):
    assert len(known_at((1, 1), second).near(np.array([2.0, 3.0]))) == 1

from typing import get_args

import numpy as np
import pytest

from fevaldesign.errors import InputError
from fevaldesign.methods.design_calibration.coordinates import WhitenedCoordinates
from fevaldesign.methods.design_calibration.criteria import CRITERIA, criterion_named
from fevaldesign.study.data_tables import CalibrationOptions


def test_a_study_can_choose_just_the_registered_criteria():
    assert set(get_args(CalibrationOptions.model_fields["criterion"].annotation)) == set(CRITERIA)
    assert all(criterion.description for criterion in CRITERIA.values())


def test_an_unknown_name_is_an_error():
    with pytest.raises(InputError, match="unknown criterion 'Q'"):
        criterion_named("Q")


def test_the_criteria_follow_their_formulas():
    candidates = np.random.default_rng(0).normal(size=(30, 2, 3))
    design, weights, scales = candidates[:5], np.array([0.3, 0.7]), np.array([1, 2, 5.0])
    coordinates = WhitenedCoordinates(candidates, weights, np.zeros((3, 3)), scales)
    covariances = np.linalg.inv(np.einsum("esi,esj->sij", design, design))
    scaled = np.linalg.eigvalsh(covariances / np.outer(scales, scales))
    variances = np.einsum("esi,sij,esj->se", candidates, covariances, candidates)
    expected = {
        "D": np.exp(weights @ np.log(np.linalg.det(covariances)) / 3),
        "A": weights @ scaled.sum(axis=1),
        "E": weights @ scaled.max(axis=1),
        "G": weights @ variances.max(axis=1),
    }
    for name, value in expected.items():
        assert criterion_named(name)(coordinates).value(design) == pytest.approx(value)

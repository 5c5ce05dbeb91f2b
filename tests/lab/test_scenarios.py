"""Tables of scenarios that cover the lab."""

import numpy as np
import pytest
from studies import decay

import fevaldesign as fd
from fevaldesign.lab.scenarios import cover_lab


def doses(count, **keys):
    return cover_lab(decay(**keys), count, np.random.default_rng(0))["dose"]


def test_a_small_lab_is_covered_in_full():
    assert doses(10, lab={"dose": {"values": [1, 2, 5]}}).tolist() == [1, 2, 5]


def test_a_range_is_covered_with_its_ends_and_its_middle():
    assert {1, 2, 3} <= set(doses(20))


def test_a_narrow_allowed_region_is_found():
    found = doses(20, constraints=["2.51 < dose < 2.52"])
    assert len(found) == 20
    assert ((found > 2.51) & (found < 2.52)).all()


def test_constraints_that_nothing_meets():
    with pytest.raises(fd.InputError, match="no lab scenario meets them"):
        doses(20, constraints=["dose > 3"])

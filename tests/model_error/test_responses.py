"""The tables of responses to a uniform flaw, against the responses themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from springs import spring

from fevaldesign.model.effort import CHEAP, COSTLY
from fevaldesign.model_error import responses
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.screening import terms_at_means


def tabulated(error, slope, costly, failing=()):
    terms, slopes = terms_at_means(spring(suspect=False)), np.full((2, 1), abs(slope))
    (lam,) = responses.trial_flaws(terms, slopes, np.ones(1, bool), COSTLY if costly else CHEAP)
    errors = error(np.exp(log_factor(lam)))
    errors[list(failing)] = np.nan
    table = responses.tabulate(lam, errors[None], np.array([slope]))
    return lambda at: responses.look_up(table, np.zeros(len(at), int), at)


@given(st.floats(0.05, 3), st.sampled_from([-1, 1]), st.booleans())
def test_a_power_law_is_exact_from_any_trials(power, sign, costly):
    lam = np.array([-30, -1, -0.01, 0.01, 0.7, 50])
    errors, _ = tabulated(lambda factor: sign * power * np.log(factor), sign * power, costly)(lam)
    assert errors == pytest.approx(sign * power * log_factor(lam), rel=2e-3)


@given(st.floats(0.01, 0.9), st.booleans())
def test_a_term_beside_another_is_followed_while_it_doubles_the_value(share, costly):
    def error(factor):
        return np.log(1 - share + share * factor)

    lam = np.array([-0.5, -0.05, 0.05, 0.3 / share, 1 / share])
    errors, slopes = tabulated(error, share, costly)(lam)
    assert errors == pytest.approx(error(np.exp(log_factor(lam))), rel=0.12 if costly else 0.01)
    assert (slopes > 0).all()


def test_no_error_is_made_up_beyond_a_trial_that_fails():
    """The trials reach 10 and 6 on each side, then 3.6. One that runs past a failure is ignored."""
    at = tabulated(lambda factor: -np.log(factor), -1, False, failing=(1, 18, 19))
    errors, slopes = at(np.array([-20, -1, 1, 20]))
    last = 10 * 0.01 ** (2 / 9)
    assert errors == pytest.approx(-log_factor(np.array([-last, -1, 1, last])), rel=0.05)
    assert slopes[[0, 3]].tolist() == [0, 0]

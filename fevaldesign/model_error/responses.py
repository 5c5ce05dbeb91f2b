"""Each quantity's error as a function of ``lam``, for changes that are too large to linearise.

The model is run with each term wrong by a few uniform factors, the *trials*. The curve through them
is tabulated on `LAM`, so that inference needs no further run.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its interpolate loads on first use

from fevaldesign.columns import Array, take
from fevaldesign.lab.data import blocks
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.effort import Effort
from fevaldesign.model.kinds import GRADIENTS, Scaled
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation, evaluate_setups, points_of
from fevaldesign.model_error.model_terms import ModelTerms, lam_of, log_factor
from fevaldesign.study import Study

#: The table's entries are even in ``asinh(log factor / _FINEST)``: dense near zero, and out to a
#: factor of about 20,000.
_FINEST, _REACH, _ENTRIES = 0.05, 6.0, 241
_STEP = 2 * _REACH / (_ENTRIES - 1)
LOG_FACTORS = _FINEST * np.sinh(np.linspace(-_REACH, _REACH, _ENTRIES))
LAM = lam_of(LOG_FACTORS)
#: The trials of a parameter that cannot be flawed span these standard deviations.
_STATED_SPAN = (1.0, 3.5)
#: The logarithm of a secant is softened below this share of the largest one, to let it pass zero.
_SOFTENING = 0.1


class FailedTrial(NamedTuple):
    """A trial at which the model failed. ``term`` is an index among the `ModelTerms`."""

    term: int
    lam: float
    message: str


class Trials(NamedTuple):
    """The values of some quantities with each parameter and suspect wrong in turn."""

    #: Of shape (rows, terms - 1, trials), with NaN where the model fails.
    values: Array
    failures: list[FailedTrial]

    def keep_sign(self, model_values: Array) -> np.ndarray:
        """Say which rows never take the other sign than their ``model_values``."""
        return ~(self.values * np.sign(model_values)[:, None, None] < 0).any(axis=(1, 2))


def trial_flaws(
    terms: ModelTerms,
    slopes: Array,
    is_flawed: np.ndarray,
    effort: Effort,
    for_design: bool = False,
) -> Array:
    """Return the ``lam`` to try, of shape (terms - 1, trials), in increasing order.

    Args:
        slopes: Each term's typical and its largest ``|d error / d lam|``, of shape (2, terms - 1).
            A term that is hardly felt must be far wrong to matter, so its trials reach further.
        is_flawed: Whether each term may have a flaw. If not, it keeps to its distribution.
        for_design: Whether the trials serve a design, which can afford fewer.
    """
    most = effort.design_flaw_trials if for_design else effort.flaw_trials
    tried = len(is_flawed) - len(terms.indices("mode"))
    count = int(np.clip(effort.flaw_solves // (2 * max(tried, 1)), 1, most))
    small, large = effort.flaw_span if count > 1 else (1.0, 1.0)
    typical, largest = np.maximum(slopes, large / LAM[-1])
    ends = np.array([small / np.maximum(largest, 1), large / typical])
    variates = np.array(_STATED_SPAN)[:, None, None] * [[-1], [1]]
    stated = np.abs(terms.lam_at(terms.parameters.quantiles(variates)[0])[0]).max(axis=1)
    for index in terms.parameters.uncertain:
        if not is_flawed[index]:
            ends[:, index] = np.minimum(stated[:, index], [LAM[-1] / 2, LAM[-1]])
    side = np.geomspace(ends[1], ends[0], count, axis=1)
    return np.hstack([-side, side[:, ::-1]])


def run_trials(
    study: Study, run: Run, linear: Linearisation, lam: Array, tried: np.ndarray
) -> Trials:
    """Evaluate the rows of ``linear`` with each term wrong in turn. Collective.

    ``lam`` is from `trial_flaws`. ``tried``, of shape (terms - 1,), says which terms to change.
    """
    setups, terms, count = linear.setups, linear.terms, len(linear)
    values = np.broadcast_to(linear.values[:, None, None], (count, *lam.shape)).copy()
    at_reference, failures = points_of(study, setups, terms.reference), []
    model = run.on_rig(setups.rig).model
    in_model = {*model.arguments(setups.observable), *model.suspects}
    for index in np.flatnonzero(tried).tolist():
        term = terms.all[index]
        if term.name not in in_model:
            continue
        if term.kind == "parameter":
            kind, name, changed = GRADIENTS, term.name, terms.flawed_parameter(index, lam[index])
        else:
            kind = scaled = Scaled(term.name)
            name, changed = scaled.column, np.exp(log_factor(lam[index]))
        for trials in blocks(lam.shape[1], count * (1 + len(at_reference))):
            rows = np.tile(np.arange(count), len(trials))
            points = take(at_reference, rows) | {name: changed[trials].repeat(count)}
            repeated = setups.take(rows)
            outcome = evaluate_setups(run, repeated, points, kind)
            values[:, index, trials] = outcome.values.reshape(-1, count).T
            if len(bad := np.flatnonzero(~np.isfinite(outcome.values[:, 0]))):
                flaws = lam[index, trials[bad // count]]
                mildest = int(bad[np.abs(flaws).argmin()])
                where = take({**points, **repeated.at}, [mildest])
                message = describe_failure(setups.observable, where, outcome.of_row(mildest))
                failures.append(FailedTrial(index, flaws[np.abs(flaws).argmin()], message))
        run.progress.advance()
    values[~np.isfinite(values)] = np.nan
    return Trials(values, failures)


def tabulate(lam: Array, errors: Array, slopes: Array) -> Array:
    """Return the errors of some quantities on `LAM`, in the shape (rows, entries).

    With ``d`` the logarithm of the factor, the secant ``error / d`` is constant for a power law
    and exponential for a linear response. So its logarithm is interpolated, by PCHIP. Beyond the
    last trial the error goes on along the last chord. Beyond one that failed, it stays as it is.

    Args:
        lam: One term's trials.
        errors: The errors there, of shape (rows, trials).
        slopes: ``d error / d lam`` at zero, for each row.
    """
    middle = len(lam) // 2
    nodes = np.insert(log_factor(lam), middle, 0.0)
    errors = np.insert(errors.T, middle, 0.0, axis=0)
    limits = np.zeros((2, len(slopes)))
    for limit, step in zip(limits, (-1, 1), strict=True):
        has_run = np.ones(len(slopes), bool)
        for node in range(middle + step, middle + step * (middle + 1), step):
            has_run &= ~np.isnan(errors[node])
            # Past a failure, the last secant only gives the interpolation its end.
            before = node - step
            secant = slopes if before == middle else errors[before] / nodes[before]
            errors[node] = np.where(has_run, errors[node], secant * nodes[node])
            limit[has_run | (before == middle)] = nodes[node]
        limit[has_run] = step * np.inf
    secants = errors / np.where(nodes == 0, 1, nodes)[:, None]
    secants[middle] = slopes
    softening = _SOFTENING * np.abs(secants[middle - 1 : middle + 2]).max(axis=0)
    softening[softening == 0] = 1
    inside = np.clip(LOG_FACTORS, nodes[0], nodes[-1])
    curve = scipy.interpolate.PchipInterpolator(nodes, np.arcsinh(secants / softening))(inside)
    table = softening * np.sinh(curve) * inside[:, None]
    chords = np.diff(errors, axis=0) / np.diff(nodes)[:, None]
    beyond = (LOG_FACTORS - inside)[:, None]
    table += beyond * np.where(beyond < 0, chords[0], chords[-1])
    first, last = np.searchsorted(LOG_FACTORS, limits)
    return np.take_along_axis(table, np.clip(np.arange(_ENTRIES)[:, None], first, last), 0).T


def look_up(tables: Array, which: np.ndarray, lam: Array) -> tuple[Array, Array]:
    """Return the error and its derivative at each ``lam``, from row ``which`` of the tables."""
    lam = np.clip(lam, LAM[0], LAM[-1])
    position = np.arcsinh(log_factor(lam) / _FINEST)
    entry = np.minimum(((position + _REACH) / _STEP).astype(np.intp), _ENTRIES - 2)
    place = which * _ENTRIES + entry
    low, high, start = tables.take(place), tables.take(place + 1), LAM.take(entry)
    slope = (high - low) / (LAM.take(entry + 1) - start)
    return low + slope * (lam - start), slope

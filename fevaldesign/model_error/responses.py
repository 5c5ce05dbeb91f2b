"""Each quantity's error as a function of ``lam``, for flaws that are too large to linearise.

The model is run at a few uniform flaws of each term. The curve through them is tabulated on `LAM`,
so that inference needs no further run.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its interpolate loads on first use

from fevaldesign.columns import Array, take
from fevaldesign.lab.data import Setups
from fevaldesign.model.kinds import GRADIENTS, Scaled
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import points_of
from fevaldesign.model_error.terms import Term, flawed_parameter, log_factor
from fevaldesign.study import Study

#: The table's entries are even in ``asinh(log factor / _FINEST)``: dense near zero, and out to a
#: factor of about 20,000.
_FINEST, _REACH, _ENTRIES = 0.05, 6.0, 241
_STEP = 2 * _REACH / (_ENTRIES - 1)
LOG_FACTORS = _FINEST * np.sinh(np.linspace(-_REACH, _REACH, _ENTRIES))
LAM = np.sign(LOG_FACTORS) * np.expm1(np.abs(LOG_FACTORS))
#: The trial flaws on each side of zero, for a cheap model.
_CHEAP_TRIALS = 8
#: A costly model spends about this many solves on each scenario, for all terms and both sides,
#: with between one and three trials a side.
_COSTLY_SOLVES, _MOST_COSTLY_TRIALS = 14, 3
#: The trials span flaws from these, by their linearised effect on the QoI.
_CHEAP_SPAN, _COSTLY_SPAN = (0.1, 10.0), (0.5, 4.0)
#: The logarithm of a secant is softened below this share of the largest one, to let it pass zero.
_SOFTENING = 0.1


class Trials(NamedTuple):
    """The values of some quantities under uniform flaws, NaN where the model fails."""

    lam: Array  #: shape (terms, trials): the negative ones, then the positive, increasing
    values: Array  #: shape (terms, trials, rows)

    def keep_sign(self, model_values: Array) -> np.ndarray:
        """Say which quantities never take the other sign."""
        return ~(self.values * model_values < 0).any(axis=(0, 1))


def trial_flaws(qoi_slopes: Array, costly: bool, most: int = _MOST_COSTLY_TRIALS) -> Array:
    """Return the ``lam`` to try for each parameter and suspect, given the QoI's slopes.

    A term that the QoI hardly feels must be far wrong to matter, so its trials reach further.
    """
    count, (small, large) = _CHEAP_TRIALS, _CHEAP_SPAN
    if costly:
        count = int(np.clip(_COSTLY_SOLVES // (2 * max(len(qoi_slopes), 1)), 1, most))
        small, large = _COSTLY_SPAN
    slopes = np.maximum(np.abs(qoi_slopes), large / LAM[-1])
    side = np.geomspace(large / slopes, small / np.maximum(slopes, 1), count, axis=1)
    if count == 1:
        side = 1 / slopes[:, None]
    return np.hstack([-side, side[:, ::-1]])


def run_trials(study: Study, run: Run, setups: Setups, terms: list[Term], lam: Array) -> Trials:
    """Evaluate some quantities with each parameter and suspect wrong in turn. Collective."""
    count, trials = len(setups), lam.shape[1]
    rows = np.tile(np.arange(count), trials)
    points, sensors = take(points_of(study, setups), rows), take(setups.at, rows)
    values = np.empty((len(lam), trials, count))
    for index, (term, flaws) in enumerate(zip(terms, lam, strict=False)):
        kind = GRADIENTS
        if term.kind == "parameter":
            changed = {term.name: flawed_parameter(study, term.name, flaws).repeat(count)}
        else:
            kind = Scaled(term.name)
            changed = {kind.column: np.exp(log_factor(flaws)).repeat(count)}
        found = run.evaluate_pairs(
            setups.observable, points | changed, sensors=sensors, on_failure="isolate", kind=kind
        )
        values[index] = found.values.reshape(trials, count)
        run.progress.advance()
    return Trials(lam, np.where(np.isfinite(values), values, np.nan))


def tabulate(lam: Array, errors: Array, slopes: Array) -> Array:
    """Return the errors of some quantities on `LAM`, in the shape (rows, entries).

    With ``d`` the logarithm of the factor, the secant ``error / d`` is constant for a power law
    and exponential for a linear response. So its logarithm is what is interpolated. Beyond the
    last trial that the model could run, the error goes on along the last chord.

    Args:
        lam: One term's trials.
        errors: The errors there, of shape (trials, rows).
        slopes: ``d error / d lam`` at zero, for each row.
    """
    middle = len(lam) // 2
    nodes = np.insert(log_factor(lam), middle, 0.0)
    errors = np.insert(errors, middle, 0.0, axis=0)
    for step in (-1, 1):
        chord = slopes
        for node in range(middle + step, middle + step * (middle + 1), step):
            width = nodes[node] - nodes[node - step]
            continued = errors[node - step] + chord * width
            errors[node] = np.where(np.isnan(errors[node]), continued, errors[node])
            chord = (errors[node] - errors[node - step]) / width
    secants = errors / np.where(nodes == 0, 1, nodes)[:, None]
    secants[middle] = slopes
    softening = _SOFTENING * np.abs(secants[middle - 1 : middle + 2]).max(axis=0)
    softening = np.where(slopes != 0, np.minimum(softening, np.abs(slopes)), softening)
    softening[softening == 0] = 1
    inside = np.clip(LOG_FACTORS, nodes[0], nodes[-1])
    curve = scipy.interpolate.PchipInterpolator(nodes, np.arcsinh(secants / softening))(inside)
    table = softening * np.sinh(curve) * inside[:, None]
    chords = np.diff(errors, axis=0) / np.diff(nodes)[:, None]
    beyond = (LOG_FACTORS - inside)[:, None]
    return (table + beyond * np.where(beyond < 0, chords[0], chords[-1])).T


def typical_response(slopes: Array) -> Array:
    """Return ``log_factor(slope lam)`` on `LAM`, for quantities that were not tried."""
    return log_factor(slopes[..., None] * LAM)


def look_up(tables: Array, which: np.ndarray, lam: Array) -> tuple[Array, Array]:
    """Return the error and its derivative at each ``lam``, from row ``which`` of the tables."""
    lam = np.clip(lam, LAM[0], LAM[-1])
    position = np.arcsinh(log_factor(lam) / _FINEST)
    entry = np.minimum(((position + _REACH) / _STEP).astype(np.intp), _ENTRIES - 2)
    place = which * _ENTRIES + entry
    low, high, start = tables.take(place), tables.take(place + 1), LAM.take(entry)
    slope = (high - low) / (LAM.take(entry + 1) - start)
    return low + slope * (lam - start), slope

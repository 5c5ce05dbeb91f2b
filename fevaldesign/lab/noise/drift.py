"""Noise that is correlated within a sweep, at a cost that is linear in the readings.

Two readings of one sweep, a distance ``d`` apart, have the correlation::

    (1 - white) exp(-d / length)

That is a drift, an Ornstein-Uhlenbeck process, plus a share ``white`` of independent noise. With
``B`` the bidiagonal matrix that takes ``x_i - exp(-d_i / length) x_(i-1)``, the matrix of
correlations ``C`` makes ``B C B^T`` tridiagonal, whatever the spacing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from fevaldesign.columns import Array
from fevaldesign.lab.noise.sweeps import Sweeps

#: With fewer degrees of freedom, Student's distribution has no variance.
LEAST_FREEDOM = 3
#: The number of equally likely draws that represent the posterior of the drift.
DRAWS = 24
#: The drift is inferred from at most about this many experiments, which fix it well enough.
_MOST_EXPERIMENTS = 20_000
#: The prior of the length begins at this share of a short gap, where neighbours are independent,
#: and ends at this many times the longest sweep.
_SHORTEST, _LONGEST = 0.25, 10.0
#: Its density in the logarithm falls as a power of the length, and by a further power beyond a
#: share of all sweeps together. So long a drift can hardly be told from the signal, and needs
#: strong evidence.
_PRIOR_POWER, _TAIL_POWER, _KNEE = 0.5, 3.0, 0.3
#: The prior probability of no white noise at all. Otherwise its share has Jeffreys' prior.
_NO_WHITE = 0.5
#: The posterior is tabulated at this many lengths and shares...
_LENGTHS, _SHARES = 20, 16
#: ...and again, up to this often, over the part whose logarithm is within this of its top.
_REFINEMENTS, _NEGLIGIBLE = 4, 8.0
#: That is worth while if the part is less than this share of the last table, in either direction.
_WORTH_REFINING = 0.7
#: A stated length has no white part, unless one makes the data this many times as likely.
_WHITE_NEEDED = 1000.0
#: Singular values below this share of the largest are within the error of the gradients.
_SINGULAR = 1e-7


class Drift(NamedTuple):
    length: float
    white: float


class Correlation:
    """The matrix ``C`` of one ``drift`` within ``sweeps``, factorised as ``B C B^T = L L^T``.

    Methods take matrices of shape (experiments, k), with rows in the experiments' own order.
    """

    def __init__(self, sweeps: Sweeps, drift: Drift) -> None:
        self._order, steps = sweeps.order, sweeps.gaps / drift.length
        self._decay = np.exp(-steps)
        innovation = -np.expm1(-2 * steps)
        diagonal = (1 - drift.white) * innovation + drift.white * (1 + self._decay**2)
        pivots, below, _ = lapack.dpttrf(diagonal, -drift.white * self._decay[1:])
        self.log_determinant = float(np.log(pivots).sum())
        #: ``L`` in LAPACK's banded form.
        self._lower = np.sqrt(pivots) * np.array([np.ones(len(pivots)), np.append(below, 0)])

    def whiten(self, columns: Array) -> Array:
        """Return ``L^-1 B columns``, whose rows have independent noise, in the sweeps' order."""
        steps = np.asfortranarray(columns[self._order])
        steps[1:] -= self._decay[1:, None] * steps[:-1]
        return lapack.dtbtrs(self._lower, steps, uplo="L", overwrite_b=True)[0]

    def covariance_of(self, weights: Array) -> Array:
        """Return ``W^T C W``, of shape (k, k): the covariance of sums with ``weights`` ``W``."""
        bands = np.array([np.ones(len(self._order)), np.append(-self._decay[1:], 0)])
        solved = lapack.dtbtrs(bands, weights[self._order], uplo="L", trans="T")[0]
        root = self._lower[0, :, None] * solved
        root[:-1] += self._lower[1, :-1, None] * solved[1:]
        return root.T @ root


@dataclass(frozen=True, eq=False)
class DriftPosterior:
    """The posterior of a drift. Each list and array has an entry for each of `DRAWS`."""

    likeliest: Drift
    #: Equally likely.
    draws: list[Drift]
    #: The logarithm of each one's likelihood, with the trend and an unknown level integrated out.
    log_likelihoods: Array
    #: The sum of squares that each leaves, and their degrees of freedom.
    squares: Array
    freedom: int
    #: The logarithm of the marginal likelihood.
    log_marginal_likelihood: float


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis, of shape (rows, rank), of the span of ``columns``."""
    lengths = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), full_matrices=False)
    return vectors[:, values > _SINGULAR * values.max(initial=0)]


class _RestrictedLikelihood:
    """The restricted log-likelihood (REML) of a drift, with the trend integrated out."""

    def __init__(self, sweeps: Sweeps, trend: Array, residuals: Array, level: float | None) -> None:
        self.total_length = float(sweeps.spans.sum())
        sweeps = sweeps.thinned(_MOST_EXPERIMENTS)
        self._columns = np.column_stack([orthonormal(trend[sweeps.order]), residuals[sweeps.order]])
        self._sweeps = Sweeps(sweeps.axis, np.arange(len(sweeps)), sweeps.positions, sweeps.labels)
        self._level = level
        self.freedom = len(sweeps) - self._columns.shape[1] + 1
        #: The logarithm of the likelihood, and the sum of squares, of each drift so far.
        self.known: dict[Drift, tuple[float, float]] = {}

    def __call__(self, drift: Drift) -> float:
        if drift not in self.known:
            correlation = Correlation(self._sweeps, drift)
            triangle = np.linalg.qr(correlation.whiten(self._columns), mode="r")
            diagonal, rank = np.abs(np.diag(triangle)), self._columns.shape[1] - 1
            squares = max(float((diagonal[rank:] ** 2).sum()), 1e-300)  # a finite logarithm
            misfit = squares / self._level**2 if self._level else self.freedom * np.log(squares)
            log_det = correlation.log_determinant + 2 * np.log(diagonal[:rank]).sum()
            self.known[drift] = -(misfit + log_det) / 2, squares
        return self.known[drift][0]


def _white(level: float) -> float:
    """Return a quantile of the prior of the white share."""
    return float(np.sin(np.pi / 2 * max(level - _NO_WHITE, 0) / (1 - _NO_WHITE)) ** 2)


def _tabulate(
    likelihood: _RestrictedLikelihood, shortest: float, longest: float
) -> dict[Drift, float]:
    """Return the log posterior mass of drifts on a grid, which is refined where the mass lies."""
    knee = _KNEE * likelihood.total_length
    whole = np.array([np.log([shortest, longest]), [0, 1]])
    box, counts = whole, [_LENGTHS if longest > shortest else 1, _SHARES]
    for _ in range(_REFINEMENTS):
        edges = [np.linspace(box[axis, 0], box[axis, 1], counts[axis] + 1) for axis in (0, 1)]
        logs, levels = ((each[1:] + each[:-1]) / 2 for each in edges)
        drifts = [Drift(float(np.exp(x)), _white(level)) for x in logs for level in levels]
        masses = np.reshape([likelihood(drift) for drift in drifts], counts)
        masses -= (_PRIOR_POWER * logs + _TAIL_POWER * np.maximum(logs - np.log(knee), 0))[:, None]
        steps, before = np.diff(box)[:, 0] / counts, box
        relevant = masses > masses.max() - _NEGLIGIBLE
        box = np.array([logs[relevant.any(axis=1)][[0, -1]], levels[relevant.any(axis=0)][[0, -1]]])
        box = np.clip(box + steps[:, None] * [-1, 1], whole[:, :1], whole[:, 1:])
        if (np.diff(box) >= _WORTH_REFINING * np.diff(before)).all():
            break
    log_masses: dict[Drift, float] = {}
    for drift, mass in zip(drifts, masses.ravel() + np.log(steps[steps > 0]).sum(), strict=True):
        log_masses[drift] = np.logaddexp(log_masses.get(drift, -np.inf), mass)
    return log_masses


def infer_drift(
    sweeps: Sweeps, trend: Array, residuals: Array, level: float | None, length: float | None
) -> DriftPosterior:
    """Return the posterior of the drift within ``sweeps``, by restricted likelihood on a grid.

    Args:
        trend: Regressors, such as a fit's Jacobian, of shape (experiments, k).
        residuals: Of shape (experiments,), scaled to equal variance.
        level, length: The standard deviation and the length of the correlation, if they are known.
    """
    likelihood, gaps = _RestrictedLikelihood(sweeps, trend, residuals, level), sweeps.gaps
    if length is None:
        shortest = _SHORTEST * float(np.quantile(gaps[np.isfinite(gaps)], 0.25))
        masses = _tabulate(likelihood, shortest, _LONGEST * sweeps.spans.max())
    else:
        masses, pure = _tabulate(likelihood, length, length), Drift(length, 0.0)
        if likelihood(pure) > max(map(likelihood, masses)) - np.log(_WHITE_NEEDED):
            masses = {pure: likelihood(pure)}
    drifts, logs = list(masses), np.array(list(masses.values()))
    chosen = np.searchsorted(special.softmax(logs).cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)
    draws = [drifts[index] for index in chosen]
    log_likelihoods, squares = np.array([likelihood.known[drift] for drift in draws]).T
    return DriftPosterior(
        likeliest=drifts[logs.argmax()],
        draws=draws,
        log_likelihoods=log_likelihoods,
        squares=squares,
        freedom=likelihood.freedom,
        log_marginal_likelihood=float(special.logsumexp(logs)),
    )

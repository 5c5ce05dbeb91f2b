"""How well each particle explains the data, with its flaws' weights ``z`` integrated out.

A particle's errors at the experiments are

    e = R_1(B_1 z_1) + R_2(B_2 z_2) + C w + noise,

where ``B`` is a flaw's basis, ``R`` the response to it, and ``C w`` what is linear: the parameters'
stated uncertainty, and the slack that the approximations need. Gauss-Newton finds the mode of the
standard normal ``(z, w)``. About it the model is linear and Gaussian, which gives the evidence
and the posterior in closed form (Laplace's approximation).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fevaldesign.columns import Array
from fevaldesign.model_error.evidence import Observations, Subject, positions
from fevaldesign.model_error.flaws import Flaw, FlawPrior, log_uniform
from fevaldesign.model_error.noise import Level, Noise
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.responses import look_up

#: A quantity feels a flaw only roughly as its weights say, since the flaw moves the states. So its
#: error may stray by a share of itself, log-uniform between these, and twice that at an error of 1.
SLACK = (0.005, 0.05)
#: The chance of errors that follow no hypothesis and differ from one experiment to the next, and
#: their range. Data that nothing explains then give a wide interval, and not a wrong one.
ERRATIC, ERRATIC_SIZES = 0.03, (0.005, 0.5)
#: No error counts as known better than this, since the model is itself solved only so well.
RESOLUTION = 1e-4

_ITERATIONS = 4
#: An iteration has converged if the responses miss their tangents by this share of the error.
_CONVERGED = 0.02
#: Slack vanishes for an experiment within this distance of the QoI, which it then reads directly.
_SAME_QUANTITY = 0.2
#: Added to a covariance's diagonal, as a share of it, against rounding.
_JITTER = 1e-11
#: The scores beside the flaws': the slack, whether errors are erratic, and how much.
_OWN_SCORES = 3


def respond(flaw: Flaw, quantities: Quantities, lam: Array) -> tuple[Array, Array]:
    """Return the errors that a flaw causes and their derivatives, for each particle and row."""
    terms = quantities.slopes.shape[1]
    which = np.arange(len(quantities)) * terms + flaw.term[:, None]
    return look_up(quantities.responses, which, lam)


class Mode(NamedTuple):
    """Where Gauss-Newton ended, and the tangent model there. Arrays start with the particles."""

    #: For each flaw, the derivatives of the errors with respect to its ``lam``.
    slopes: list[Array]
    #: The errors that the tangent model has to explain, and their covariance under the prior.
    targets: Array
    covariance: Array
    #: The targets, times the inverse of that covariance.
    solved: Array
    #: By how much the true responses then miss the errors.
    unexplained: Array


@dataclass(frozen=True, eq=False)
class Explanation:
    """The problem ``errors = sum of R(lam) + rest``, with Gaussian ``lam`` and ``rest``."""

    flaws: list[Flaw]
    quantities: Quantities
    #: The covariance of each flaw's ``lam``, and that of the rest.
    kernels: list[Array]
    rest: Array

    def _tangents(self, lam: list[Array]) -> list[tuple[Array, Array]]:
        return [respond(f, self.quantities, at) for f, at in zip(self.flaws, lam, strict=True)]

    def mode(self, errors: Array, means: list[Array], start: list[Array], iterations: int) -> Mode:
        """Find the likeliest ``lam`` from ``start``, given their prior means."""
        lam, tangents = start, self._tangents(start)
        diagonal = np.arange(len(self.quantities))
        for _ in range(iterations):
            slopes = [slope for _, slope in tangents]
            covariance, targets = self.rest.copy(), errors.copy()
            for flaw, (value, slope) in enumerate(tangents):
                covariance += slope[:, :, None] * self.kernels[flaw] * slope[:, None, :]
                targets += slope * (lam[flaw] - means[flaw]) - value
            covariance[:, diagonal, diagonal] *= 1 + _JITTER
            solved = np.linalg.solve(covariance, targets[..., None])
            lam = [
                mean + (kernel @ (slope[..., None] * solved))[..., 0]
                for mean, kernel, slope in zip(means, self.kernels, slopes, strict=True)
            ]
            tangents = self._tangents(lam)
        explained = sum(value for value, _ in tangents) + (self.rest @ solved)[..., 0]
        return Mode(slopes, targets, covariance, solved[..., 0], errors - explained)


@dataclass(frozen=True, eq=False)
class Fit:
    """Some particles, each linearised about its mode. Arrays start with an axis for them."""

    flaws: list[Flaw]
    #: Each flaw's basis at the experiments.
    bases: list[Array]
    explanation: Explanation
    mode: Mode
    #: ``C``, whose first columns are the stated uncertainty's and whose last is shared slack.
    linear: Array
    #: The variance of each error that is its own: noise and slack.
    variances: Array
    #: Their covariance, where a noise drifts.
    covariances: Array | None
    log_likelihood: Array
    #: The squared length of the mode's targets, in units of their covariance.
    misfit: Array
    slack: Array
    erratic: Array
    levels: list[Level]

    def own_errors(self, scores: Array) -> Array:
        """Turn normal scores, of shape (particles, errors, draws), into noise and slack."""
        if self.covariances is None:
            return np.sqrt(self.variances)[..., None] * scores
        return np.linalg.cholesky(self.covariances) @ scores

    def whiten(self, columns: Array) -> Array:
        """The inverse of `own_errors`."""
        if self.covariances is None:
            return columns / np.sqrt(self.variances)[..., None]
        return np.linalg.solve(np.linalg.cholesky(self.covariances), columns)

    def jacobian(self, mode: Mode, tilts: bool = False) -> Array:
        """Return the derivative of the errors with respect to ``(z_1, z_2, w)``, at a mode."""
        bases = self.bases
        if tilts:
            bases = [flaw.basis(self.explanation.quantities, tilts) for flaw in self.flaws]
        blocks = [slope[..., None] * basis for slope, basis in zip(mode.slopes, bases, strict=True)]
        return np.concatenate([*blocks, self.linear], axis=2)


class Likelihood:
    """Weighs particles, which are rows of standard normal scores, by some observations."""

    def __init__(
        self, subject: Subject, observations: Observations, noises: Sequence[Noise]
    ) -> None:
        self.subject, self.observations, self.noises = subject, observations, noises
        self.prior = FlawPrior(subject.terms, subject.frame, subject.qoi)
        self.dimension = self.prior.dimension + _OWN_SCORES + 2 * len(noises)

    def __call__(self, scores: Array) -> Array:
        return self.fit(scores).log_likelihood

    def remoteness(self, quantities: Quantities) -> Array:
        """Return 0 for the QoI itself, rising to 1 for any quantity that is not close to it."""
        distances = np.linalg.norm(positions(self.subject.frame, quantities), axis=1)
        return np.minimum(distances / _SAME_QUANTITY, 1)

    def straying(
        self, slack: Array, erratic: Array, errors: Array, quantities: Quantities
    ) -> Array:
        """Return the standard deviation by which each error may stray from the hypotheses."""
        size = np.abs(errors) * (1 + np.minimum(np.abs(errors), 1))
        unrelated = np.hypot(erratic, RESOLUTION)[:, None]
        return np.hypot(slack[:, None] * size, unrelated) * self.remoteness(quantities)

    def noise_variances(self, levels: Sequence[Level], observations: Observations) -> Array:
        absolute, relative = np.array(levels).transpose(1, 2, 0)[:, :, observations.observable]
        return absolute**2 * observations.per_absolute + relative**2 * observations.per_relative

    def _noise_scores(self, scores: Array) -> Array:
        """Return each particle's two scores for each observable."""
        return scores[:, self.prior.dimension + _OWN_SCORES :].reshape(len(scores), -1, 2)

    def drift_covariances(self, scores: Array, levels: Sequence[Level]) -> Array | None:
        """Return the covariance of the observations' noise for each particle, if any drifts."""
        observations = self.observations
        if observations.correlations is None:
            return None
        drifts = np.column_stack(
            [Noise.drift(s) for s in self._noise_scores(scores).swapaxes(0, 1)]
        )
        rows = np.arange(len(observations))
        correlations = observations.correlations[drifts[:, observations.observable], rows]
        deviations = np.sqrt(self.noise_variances(levels, observations))
        return deviations[:, :, None] * correlations * deviations[:, None, :]

    def fit(self, scores: Array) -> Fit:
        observations, count = self.observations, len(scores)
        quantities, errors = observations.quantities, observations.errors
        flaws = self.prior.flaws(scores)
        own = ndtr(scores[:, self.prior.dimension :][:, :_OWN_SCORES])
        slack = log_uniform(own[:, 0], SLACK)
        erratic = (own[:, 1] < ERRATIC) * log_uniform(own[:, 2], ERRATIC_SIZES)
        noise_scores = self._noise_scores(scores)
        levels = [noise.level(noise_scores[:, index]) for index, noise in enumerate(self.noises)]

        # The QoI strays too. Errors are taken relative to it, so all of them share that part.
        straying = self.straying(slack, erratic, errors, quantities)
        variances = self.noise_variances(levels, observations) + straying**2
        stated = np.broadcast_to(quantities.stated, (count, *quantities.stated.shape))
        linear = np.concatenate([stated, straying[..., None]], axis=2)
        diagonal = np.arange(len(errors))
        rest = linear @ linear.swapaxes(1, 2)
        if (covariances := self.drift_covariances(scores, levels)) is None:
            rest[:, diagonal, diagonal] += variances
        else:
            variances = covariances[:, diagonal, diagonal] * (1 + _JITTER) + straying**2
            covariances[:, diagonal, diagonal] = variances
            rest += covariances

        bases = [flaw.basis(quantities) for flaw in flaws]
        explanation = Explanation(flaws, quantities, [b @ b.swapaxes(1, 2) for b in bases], rest)
        zero = np.zeros((count, len(errors)))
        mode = explanation.mode(errors + zero, [zero, zero], [zero, zero], _ITERATIONS)

        misfit = (mode.targets * mode.solved).sum(axis=1)
        unconverged = (mode.unexplained**2 / (variances + (_CONVERGED * errors) ** 2)).sum(axis=1)
        log_likelihood = -(misfit + unconverged + np.linalg.slogdet(mode.covariance)[1]) / 2
        return Fit(
            flaws=flaws,
            bases=bases,
            explanation=explanation,
            mode=mode,
            linear=linear,
            variances=variances,
            covariances=covariances,
            log_likelihood=np.nan_to_num(log_likelihood, nan=-np.inf),
            misfit=misfit,
            slack=slack,
            erratic=erratic,
            levels=levels,
        )

"""The coordinates of Laplace's approximation, its test, and importance sampling from it.

Its draws are tested by their importance weights. If their effective sample size is low, the
parameters' logarithms are tried, and then adaptive importance sampling.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.coordinates import TargetDensity
from fevaldesign.methods.calibrate.laplace import Laplace
from fevaldesign.methods.calibrate.proposal import Proposal, effective_size, normal_within
from fevaldesign.model.effort import CHEAP, COSTLY
from fevaldesign.records import Record
from fevaldesign.runtime.seeds import Stream

#: The draws of a round of importance sampling, and the most rounds.
_DRAWS, _ROUNDS = 16_384, 5
#: It ends at the first of these effective sample sizes, and has failed below the second.
_TARGET_SIZE, _LEAST_SIZE = 6000, 400
#: It is not tried if a round would compute more residuals than this, which take a few seconds.
_MOST_RESIDUALS = 5e7
#: An approximation with this effective share is not resampled. Student's distribution passes with
#: about 15 degrees of freedom or more.
_ACCEPTED_SHARE = 0.995
#: A parameter whose standard error is below this share of it is as normal as its logarithm.
_SHARP = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Approximation(Record):
    """How a calibration's samples were drawn."""

    #: The parameters that were sampled by their logarithms.
    logarithmic: tuple[str, ...]
    #: The effective sample size of draws from the normal approximation, over their number.
    effective_share: float
    #: Whether importance sampling took its place.
    resampled: bool = False


class TestedNormal(NamedTuple):
    target: TargetDensity
    effective_share: float
    #: A measure of the weights' spread that still ranks approximations which are all poor.
    spread: float


def _can_resample(laplace: Laplace) -> bool:
    cost = sum(each.cost for each in laplace.fitter.likelihood.weightings)
    return laplace.fitter.effort.cheap and cost * _DRAWS <= _MOST_RESIDUALS


def _tested(target: TargetDensity, count: int, seed: int) -> TestedNormal:
    points = normal_within(target.prior, target.centre, target.root, count, seed)
    log_weights = (target.squared_distances(points) - target.deviances(points)[0]) / 2
    log_weights = np.maximum(log_weights, -1e30)
    if log_weights.max() == -1e30:
        return TestedNormal(target, 0.0, np.inf)
    # Kish's formula for lognormal weights, which shows a misfit in fewer draws than the plain one.
    share = float(np.exp(-log_weights.var()))
    return TestedNormal(target, share, float(np.log1p(log_weights.max() - log_weights).mean()))


def best_coordinates(laplace: Laplace, root: Array) -> TestedNormal:
    """Return the approximation about ``laplace.fit`` in the coordinates that suit it. Collective.

    Its covariance is ``root @ root.T``, with ``root`` of shape (parameters, rank). If it fails in
    the parameters themselves, all logarithms are tried, then one change at a time.
    """
    fitter, mode = laplace.fitter, laplace.fit.vector
    effort = CHEAP if _can_resample(laplace) else COSTLY
    study, none = fitter.prior.study, np.zeros(len(mode), bool)
    is_exact = any(each.is_noise_free and not each.weighting.level for each in laplace.goodness)
    if is_exact or root.shape[1] < len(mode):  # the weights would show rounding, or nothing
        return TestedNormal(TargetDensity(fitter, mode, root, none), np.nan, 0.0)

    count = min(effort.laplace_draws_each * len(mode), effort.laplace_draws)

    def tried(logarithmic: np.ndarray) -> TestedNormal:
        return _tested(TargetDensity(fitter, mode, root, logarithmic), count, study.seed)

    vague = (np.linalg.norm(root, axis=1) > _SHARP * np.abs(mode)) & (mode != 0)
    vague &= ~np.isin(fitter.prior.names, list(study.modes))
    changes = [vague, *np.diag(vague)[vague] * (vague.sum() > 1)] if vague.any() else []
    has_one_sign = (fitter.prior.lower >= 0) | (fitter.prior.upper <= 0)
    best, seen = tried(none), {none.tobytes()}
    for change in changes if best.effective_share < effort.laplace_effective_share else ():
        logarithmic = best.target.prior.logarithmic ^ change
        if logarithmic.tobytes() not in seen:
            seen.add(logarithmic.tobytes())
            other = tried(logarithmic)
            # A logarithm rules out one sign. Unless the prior does, only a good fit warrants it.
            if (
                has_one_sign[logarithmic].all()
                or other.effective_share >= COSTLY.laplace_effective_share
            ):
                best = min(best, other, key=lambda each: each.spread)
    return best


def _resampled(target: TargetDensity, count: int, seed: int) -> Array | None:
    """Return points by adaptive importance sampling, or None if that fails. Collective."""
    rng = Stream.IMPORTANCE_SAMPLE.of(seed)
    proposal = Proposal(target.prior, target.centre, np.linalg.qr(target.root.T, mode="r").T)
    best, best_size = None, float(_LEAST_SIZE)
    for _ in range(_ROUNDS):
        points = proposal.draw(_DRAWS, rng)
        logs = -target.deviances(points)[0] / 2 - proposal.log_density(points)
        if not np.isfinite(logs.max()):
            break
        weights = special.softmax(logs)
        if effective_size(weights) > best_size:
            best, best_size = (points, weights), effective_size(weights)
        if best_size >= _TARGET_SIZE:
            break
        proposal = proposal.refitted(points, weights)
    if best is None:
        return None
    places = (rng.random() + rng.permutation(count)) / count  # systematic resampling
    return best[0][np.searchsorted(best[1].cumsum()[:-1], places)]


def describe(laplace: Laplace, tested: TestedNormal, resampled: bool = False) -> Approximation:
    """Return the record of how ``tested``, an approximation from ``laplace``, was sampled.

    ``resampled`` says whether its draws were resampled by their importance weights.
    """
    names = np.array(laplace.fitter.prior.names)[tested.target.prior.logarithmic]
    return Approximation(
        logarithmic=tuple(names.tolist()),
        effective_share=tested.effective_share,
        resampled=resampled,
    )


def draw(laplace: Laplace, count: int) -> tuple[Array, Approximation, list[str]]:
    """Sample the distribution about ``laplace.fit``, whose covariance is finite. Collective.

    Returns:
        The samples, of shape (count, parameters), how they were drawn, and any warnings.
    """
    tested, seed = best_coordinates(laplace, laplace.root), laplace.fitter.prior.study.seed
    target, share, points = tested.target, tested.effective_share, None
    if share < _ACCEPTED_SHARE and _can_resample(laplace):
        points = _resampled(target, count, seed)
    approximation, warnings = describe(laplace, tested, points is not None), []
    if points is None:
        points = normal_within(target.prior, target.centre, target.root, count, seed)
        if share < COSTLY.laplace_effective_share:
            warnings.append(
                "The posterior is far from normal, even in the parameters' logarithms: draws from "
                f"the normal approximation are worth {share:.0%} of their number. Do not rely on "
                'the samples or the standard errors. Set method = "mcmc" under [calibration].'
            )
    return target.prior.vectors(points), approximation, warnings

"""The normal approximation of a posterior: its coordinates, its test, and its repair.

Draws from it are weighed by the posterior over their own density. Where they are worth much less
than their number, other coordinates are tried, and then adaptive importance sampling.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.coordinates import TargetDensity
from fevaldesign.methods.calibrate.laplace import Laplace
from fevaldesign.methods.calibrate.proposal import Proposal, effective_count, normal_within
from fevaldesign.model.effort import CHEAP, COSTLY
from fevaldesign.records import Record
from fevaldesign.runtime.seeds import Stream

#: The draws of a round of importance sampling, and the most rounds.
_DRAWS, _ROUNDS = 16_384, 5
#: It ends at the first of these effective sample sizes, and has failed below the second.
_AMPLE, _LEAST = 6000, 400
#: It is not tried if a round would compute more residuals than this, which take a few seconds.
_MOST_RESIDUALS = 5e7
#: An approximation is kept if its draws are worth this share. That lets Student's distribution pass
#: with about 15 degrees of freedom or more.
_AS_GOOD_AS_EXACT = 0.995
#: A parameter whose standard error is below this share of it is as normal as its logarithm.
_SHARP = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Approximation(Record):
    """How a calibration's samples were drawn."""

    #: The parameters that were sampled by their logarithms.
    logarithmic: tuple[str, ...]
    #: What draws from the normal approximation are worth, as a share of their number.
    effective_share: float
    #: Whether importance sampling took its place.
    resampled: bool = False


class Tested(NamedTuple):
    target: TargetDensity
    effective_share: float
    #: A measure of the weights' spread that still ranks approximations which are all poor.
    spread: float


def _can_repair(laplace: Laplace) -> bool:
    cost = sum(each.cost for each in laplace.fitter.likelihood.weightings)
    return laplace.fitter.effort.cheap and cost * _DRAWS <= _MOST_RESIDUALS


def _tested(target: TargetDensity, probes: int, seed: int) -> Tested:
    points = normal_within(target.prior, target.centre, target.root, probes, seed)
    logs = np.maximum((target.squared_distances(points) - target.deviances(points)[0]) / 2, -1e30)
    if logs.max() == -1e30:
        return Tested(target, 0.0, np.inf)
    # Kish's share for lognormal weights. In a few draws it sees a misfit that their own would miss.
    share = float(np.exp(-logs.var()))
    return Tested(target, share, float(np.log1p(logs.max() - logs).mean()))


def best_coordinates(laplace: Laplace, root: Array) -> Tested:
    """Return the normal approximation of covariance ``root @ root.T`` that fits best. Collective.

    If that in the parameters themselves fails, all logarithms are tried, then one change at a time.
    """
    fitter, mode = laplace.fitter, laplace.fit.vector
    effort = CHEAP if _can_repair(laplace) else COSTLY
    study, none = fitter.prior.study, np.zeros(len(mode), bool)
    is_exact = any(each.is_noise_free and not each.weighting.level for each in laplace.goodness)
    if is_exact or root.shape[1] < len(mode):  # the weights would show rounding, or nothing
        return Tested(TargetDensity(fitter, mode, root, none), np.nan, 0.0)

    probes = min(effort.laplace_draws_each * len(mode), effort.laplace_draws)

    def tried(logarithmic: np.ndarray) -> Tested:
        return _tested(TargetDensity(fitter, mode, root, logarithmic), probes, study.seed)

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
    best, worth = None, float(_LEAST)
    for _ in range(_ROUNDS):
        points = proposal.draw(_DRAWS, rng)
        logs = -target.deviances(points)[0] / 2 - proposal.log_density(points)
        if not np.isfinite(logs.max()):
            break
        weights = special.softmax(logs)
        if effective_count(weights) > worth:
            best, worth = (points, weights), effective_count(weights)
        if worth >= _AMPLE:
            break
        proposal = proposal.refitted(points, weights)
    if best is None:
        return None
    places = (rng.random() + rng.permutation(count)) / count  # systematic resampling
    return best[0][np.searchsorted(best[1].cumsum()[:-1], places)]


def describe(laplace: Laplace, tested: Tested, resampled: bool = False) -> Approximation:
    names = np.array(laplace.fitter.prior.names)[tested.target.prior.logarithmic]
    return Approximation(
        logarithmic=tuple(names.tolist()),
        effective_share=tested.effective_share,
        resampled=resampled,
    )


def draw(laplace: Laplace, count: int) -> tuple[Array, Approximation, list[str]]:
    """Return samples of the distribution about a fit whose covariance is finite. Collective."""
    tested, seed = best_coordinates(laplace, laplace.root), laplace.fitter.prior.study.seed
    target, share, points = tested.target, tested.effective_share, None
    if share < _AS_GOOD_AS_EXACT and _can_repair(laplace):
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

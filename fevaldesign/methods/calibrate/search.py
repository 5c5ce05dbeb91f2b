"""The search for the best fit: multistart, and then iteratively reweighted least squares."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, describe
from fevaldesign.methods.calibrate.fitting import CONVERGED_GAP, Fit, Fitter
from fevaldesign.methods.calibrate.goodness import Goodness
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.non_gaussian import NonGaussianWeighting
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study

#: Within this many standard errors, a fit is so near its minimum that deviances can be compared to
#: `_SAME_DEVIANCE`.
_PRECISE_GAP = 1e-3
#: Minima whose deviances differ by less than this are equally good.
_SAME_DEVIANCE = 1e-3
#: Within this deviance, a likelihood ratio of 2.7, the data cannot choose between two optima.
_TIED_DEVIANCE = 2.0
#: Another optimum is distinct if it lies this many standard errors away, and, for data with hardly
#: any noise, if some parameter also differs by this share.
_DISTINCT_ERRORS, _DISTINCT_SHARE = 10, 1e-4
#: The most rounds of further starts. Later ones draw more, and also from a prior this much wider.
_ROUNDS, _WIDER = 3, 3.0
#: Before a chain, at least this many starts of each kind look for a second mode.
_STARTS_BEFORE_CHAIN = 3
#: There are also starts with each parameter at these standard normal quantiles of its prior.
_TAIL_NORMALS = (-1.5, 1.5)
#: Where no noise is known, a fit is convincing only if it explains this share of the variation. It
#: is poor below the second.
_CONVINCING_SHARE, _POOR_SHARE = 0.9, 0.5
#: A parameter whose whole effect is below this many times the residuals may have missed its
#: feature, however much the others explain.
_CLEAR_EFFECT = 3.0
#: An optimum this many of the prior's standard deviations away may be the alias of a nearer one.
_FAR = 4.0
#: With over twice as many experiments on an observable, the starts are tried on this many.
_THINNED = 5000
#: Other optima are followed to new weights, this many at most, if their sums of squares are within
#: this factor of the best one's.
_MOST_RIVALS, _RIVAL_SQUARES = 2, 2.0
#: Weights and fit are improved by turns until the fit moves by less than this many standard errors.
_SETTLED_GAP = 5e-3
#: The most such turns. A drift is tabulated on a grid, so more turns would only hop about on it.
_RELATIVE_TURNS, _DRIFT_TURNS, _NON_GAUSSIAN_TURNS = 12, 2, 40


def are_distinct(fitter: Fitter, fit: Fit, other: Fit) -> bool:
    """Say whether ``other`` is another optimum of ``fitter`` than ``fit``."""
    step = other.vector - fit.vector
    jacobian = np.vstack(fitter.linearise(fit, fitter.noise(fit))[1])
    is_far = np.linalg.norm(jacobian @ step) > _DISTINCT_ERRORS
    return bool(is_far and (np.abs(step) > _DISTINCT_SHARE * np.abs(fit.vector)).any())


def _is_regular(fitter: Fitter, fit: Fit | None) -> bool:
    """Say whether a fit has converged, and identifies every parameter."""
    if fit is None or fitter.gap(fit) > CONVERGED_GAP:
        return False
    jacobian = fitter.system(fit, fitter.noise(fit))[1]
    return not Information(jacobian).weak(fit.vector, fitter.prior)


def _has_idle_parameter(fitter: Fitter, fit: Fit) -> bool:
    residuals, jacobians = fitter.linearise(fit, fitter.noise(fit))
    sizes = np.maximum(np.abs(fit.vector), fitter.prior.sd)
    effects = sizes * np.linalg.norm(np.vstack(jacobians), axis=0)
    return bool(effects.min() < _CLEAR_EFFECT * np.linalg.norm(residuals))


def _weakness(fitter: Fitter, fit: Fit) -> str | None:
    """Say whether a fit is "poor" or "doubtful", and so a reason to look further."""
    weightings, prior = fitter.likelihood.weightings, fitter.prior
    weakness = "doubtful" if (np.abs(fit.vector - prior.mean) > _FAR * prior.sd).any() else None
    for weighting, values, slopes in zip(weightings, fit.predicted, fit.gradients, strict=True):
        freedom = weighting.count - len(prior)
        goodness = Goodness(weighting, values, slopes, freedom, len(weightings))
        test, share = goodness.misfit_test, goodness.explained
        if test is not None and test.passes:
            continue
        if share is not None and share < _POOR_SHARE:
            return "poor"
        is_rough = share is not None and (
            share < _CONVINCING_SHARE or _has_idle_parameter(fitter, fit)
        )
        has_runs = weighting.sweeps is None and goodness.patterns.runs is not None
        if test or is_rough or has_runs:
            weakness = "doubtful"
    return weakness


def _precedes_chain(fitter: Fitter) -> bool:
    """Say whether a chain follows that runs until it converges. Stated steps limit the cost."""
    options = fitter.prior.study.calibration
    return options.method == "mcmc" and options.steps is None


def _starts(fitter: Fitter, seed: int, turn: int, best: Fit | None) -> Array:
    """Return the best of some draws from the prior, and the best of some from farther out.

    After the first turn, each of those changes one parameter of the best fit, so that what is right
    in it is kept.
    """
    prior, effort = fitter.prior, fitter.effort
    count = effort.trial_starts * len(prior) * 2**turn
    if turn == 0:
        decades = Stream.FIT_STARTS.of(seed).normal(0, 1, (count, len(prior)))
        farther = fitter.sizes(prior.mean) * 10**decades * np.where(prior.mean < 0, -1, 1)
        vectors = np.vstack([prior.draw(count, seed), farther])
    else:
        vectors = prior.draw(2 * count, seed + turn)
        wider = prior.mean + _WIDER * (vectors[count:] - prior.mean)
        changed = np.eye(len(prior), dtype=bool).repeat(count // len(prior), axis=0)
        vectors[count:] = wider if best is None else np.where(changed, wider, best.vector)
    deviances, most = fitter.deviances(vectors)[0], effort.kept_starts + turn
    if _precedes_chain(fitter):
        most = max(most, _STARTS_BEFORE_CHAIN)
    groups = np.array_split(np.arange(len(vectors)), 2)
    kept = [group[np.argsort(deviances[group])[:most]] for group in groups]
    if turn:  # the best change of each parameter, since the least change of any would win
        kept[1:] = [group[[deviances[group].argmin()]] for group in np.split(groups[1], len(prior))]
    chosen = np.concatenate(kept)
    return vectors[chosen[np.isfinite(deviances[chosen])]]


def _tail_starts(fitter: Fitter, best: Fit) -> Array:
    """Return a fit with one parameter at a time moved into either tail of its prior.

    The best of some draws may all lie on one side of a ridge, as between ``a`` and ``-a``.
    """
    size = len(fitter.prior)
    tails = fitter.prior.from_normals(np.outer(_TAIL_NORMALS, np.ones(size)))
    return np.vstack([np.where(np.eye(size, dtype=bool), tail, best.vector) for tail in tails])


def _ranked(fitter: Fitter, fits: list[Fit], first: Fit | None) -> list[Fit]:
    """Put the estimate first. Between minima that the data cannot tell apart, the prior chooses."""
    margin = _SAME_DEVIANCE if first is not None and fitter.gap(first) < _PRECISE_GAP else 0.0
    best, *others = sorted(fits, key=lambda fit: fit.deviance - margin * (fit is first))
    tied = [
        fit
        for fit in ([] if fitter.use_prior else others)
        if fit.deviance < best.deviance + _TIED_DEVIANCE
        and are_distinct(fitter, best, fit)
        and _is_regular(fitter, fit)
    ]
    if not tied:
        return [best, *others]
    tied.insert(0, best)
    priors = fitter.prior.log_density(np.array([fit.vector for fit in tied]))
    losses = np.array([fit.deviance for fit in tied]) - 2 * priors
    if losses.min() > losses[0] - _SAME_DEVIANCE:
        return [best, *others]
    chosen = tied[int(losses.argmin())]
    rest = [fit for fit in others if fit is not chosen]
    return [fitter.descend(chosen.vector) or chosen, best, *rest]


def _minima(fitter: Fitter, seed: int) -> list[Fit]:
    """Return the minima that were found, the estimate first.

    A model that costs solves gets further starts only if the first fit gives a reason for them, or
    if a Markov chain follows: that costs far more, and would not find a distant mode by itself.
    """
    best = first = fitter.descend(fitter.prior.mean)
    fits, is_regular = [] if first is None else [first], _is_regular(fitter, first)
    can_afford = fitter.effort.cheap or _precedes_chain(fitter)
    looks_further = can_afford or not (first and is_regular) or _weakness(fitter, first) is not None
    for turn in range(_ROUNDS):
        if not looks_further:
            break
        starts = _starts(fitter, seed, turn, best)
        if turn == 0 and best is not None and _precedes_chain(fitter):
            starts = np.vstack([starts, _tail_starts(fitter, best)])
        descents = [fitter.descend(start, brief=True) for start in starts]
        others = sorted((fit for fit in descents if fit), key=lambda fit: fit.deviance)
        gains = bool(others) and (
            best is None or others[0].deviance < best.deviance - _SAME_DEVIANCE
        )
        if gains or (others and not is_regular):
            others[0] = fitter.descend(others[0].vector) or others[0]
        if not (fits := fits + others):
            break
        best = min(fits, key=lambda fit: fit.deviance)
        weakness = _weakness(fitter, best)
        # Where all starts lead to one optimum, a doubt lies with the model or the noise.
        is_multimodal = any(are_distinct(fitter, best, fit) for fit in fits)
        looks_further = weakness == "poor" or (weakness is not None and (gains or is_multimodal))
    if not fits:
        start = describe(fitter.prior.named(fitter.prior.mean))
        raise ComputationError(
            f"the model fails at the prior's mean ({start}) and at every other start: "
            f"{fitter.failure}. Check the data's settings and units, and the prior."
        )
    return _ranked(fitter, fits, first)


def _rivals(fitter: Fitter, fits: list[Fit]) -> list[Array]:
    """Return the other optima that might be the best under other weights, or on more data."""
    kept = fits[:1]
    for fit in fits[1:]:
        is_close = (fit.squares <= _RIVAL_SQUARES * fits[0].squares).all()
        if is_close and all(are_distinct(fitter, each, fit) for each in kept):
            kept.append(fit)
    return [fit.vector for fit in kept[1 : 1 + _MOST_RIVALS]]


def _with_rivals(fitter: Fitter, fit: Fit, rivals: list[Array]) -> list[Fit]:
    others = [fitter.descend(start, near=True) for start in rivals]
    return _ranked(fitter, [fit, *(other for other in others if other)], fit)


def _reweighted(study: Study, fitter: Fitter, fit: Fit) -> Fit:
    """Improve the weights and the fit by turns (iteratively reweighted least squares)."""
    weightings = fitter.likelihood.weightings
    turns = _RELATIVE_TURNS if any(each.noise.relative for each in weightings) else _DRIFT_TURNS
    if any(isinstance(each, NonGaussianWeighting) for each in weightings):
        turns = _NON_GAUSSIAN_TURNS
    for _ in range(turns):
        fitter.use(fitter.likelihood.refined(study, fit.predicted, fit.gradients))
        fit = fitter.reweighted(fit)
        is_settled = fitter.gap(fit) < _SETTLED_GAP
        fit = fitter.descend(fit.vector, near=True) or fit
        if is_settled:
            break
    return fit


def best_fits(study: Study, fitter: Fitter, near: Sequence[Fit] = ()) -> list[Fit]:
    """Return the optima that were found, the estimate first, under the weights that suit it.

    Collective. It leaves ``fitter`` with those weights.

    Args:
        near: The optima of nearly the same data, which take the place of a search.
    """
    whole, fits = fitter.likelihood, []
    if near and (fit := fitter.at(near[0].vector)) is not None:
        rivals = [each.vector for each in near[1 : 1 + _MOST_RIVALS]]
        return _with_rivals(fitter, _reweighted(study, fitter, fit), rivals)
    if max(len(series.setups) for series in whole.series) > 2 * _THINNED:
        fitter.use(whole.thinned(study, _THINNED))
        rough = _minima(fitter, study.seed)
        rivals = _rivals(fitter, rough)
        fitter.use(whole)
        if (fit := fitter.descend(rough[0].vector, near=True)) is not None:
            fits = _with_rivals(fitter, fit, rivals)
    fits = fits or _minima(fitter, study.seed)
    if not any(each.depends_on_fit for each in whole.weightings):
        return fits
    rivals, fit = _rivals(fitter, fits), fits[0]
    del fits  # each holds the gradients of all experiments
    fit = _reweighted(study, fitter, fit)
    fits = _with_rivals(fitter, fit, rivals)
    if fits[0] is not fit:
        rivals = _rivals(fitter, fits)
        fits = _with_rivals(fitter, _reweighted(study, fitter, fits[0]), rivals)
    return fits

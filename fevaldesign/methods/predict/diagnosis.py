"""Which term is wrong, how its flaw grows, and how far the prediction lies beyond the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.methods.predict.results import (
    Band,
    Beyond,
    Culprit,
    Growth,
    InferredFlaw,
    Reach,
    SeenExperiment,
)
from fevaldesign.model.run import Run
from fevaldesign.model_error.evidence import Evidence, Subject, positions
from fevaldesign.model_error.linearisation import linearise, qoi_at
from fevaldesign.model_error.noise import Level
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.question import Question
from fevaldesign.model_error.responses import LAM
from fevaldesign.model_error.terms import log_factor

#: The scenarios on the path to the prediction, the prediction itself aside.
_CHEAP_PATH, _COSTLY_PATH = 16, 4
#: A flaw is seen if a sound model would give such data with a smaller chance than this.
_SEEN = 0.01
#: An experiment reaches the states that hold all but this share of its sensitivity, at each end.
_FRINGE = 0.005
#: The QoI's sensitivity is cut into this many equal parts, to count those that lie beyond.
_PARTS = 1000


class Path(NamedTuple):
    """The QoI at scenarios from the lab towards the prediction, which is not among them."""

    start: Mapping[str, float]
    at: Array
    quantities: Quantities | None
    #: Where each experiment lies along the path.
    experiments: Array


def trace_path(evidence: Evidence, run: Run) -> Path:
    """Start from the experiment that lies farthest in the direction of all of them. Collective."""
    subject, data = evidence.subject, evidence.observations.quantities
    study = subject.study
    places = positions(subject.frame, data)[:, : len(subject.frame.varying)]
    farthest = int((places @ places.mean(axis=0) + 1e-3 * (places**2).sum(axis=1)).argmax())
    start = dict(zip(study.controls, data.controls[farthest].tolist(), strict=True))
    length = places[farthest] @ places[farthest]
    if length == 0:  # the lab has staged the prediction itself
        return Path(start, np.empty(0), None, np.ones(len(data)))
    at = np.linspace(0, 1, _COSTLY_PATH if study.model.costly else _CHEAP_PATH, endpoint=False)
    scenarios = {}
    for name, end in study.prediction.items():
        first = start[name]
        scenarios[name] = (
            first * (end / first) ** at if first * end > 0 else first + (end - first) * at
        )
    found = linearise(study, run, qoi_at(study, scenarios))
    along = 1 - places @ places[farthest] / length
    if not found.sound.any():
        return Path(start, np.empty(0), None, along)
    quantities = _like_the_qoi(subject, subject.describe([found.take(found.sound)])[0])
    return Path(start, _placed(subject, quantities, places[farthest]), quantities, along)


def _placed(subject: Subject, quantities: Quantities, start: Array) -> Array:
    places = positions(subject.frame, quantities)[:, : len(start)]
    return 1 - places @ start / (start @ start)


def _like_the_qoi(subject: Subject, quantities: Quantities) -> Quantities:
    """Give the QoI at other scenarios its own responses, stretched to their slopes."""
    responses, qoi = quantities.responses.copy(), subject.qoi
    for term in np.flatnonzero(qoi.slopes[0]):
        stretched = np.outer(quantities.slopes[:, term] / qoi.slopes[0, term], LAM)
        responses[:, term] = np.interp(stretched, LAM, qoi.responses[0, term])
    return replace(quantities, responses=responses)


def _band(at: Array, draws: Array, question: Question) -> Band:
    """Summarise draws of shape (particles, points, draws)."""
    lower, upper, median = np.quantile(draws, [*question.levels, 0.5], axis=(0, 2))
    return Band(at=at, median=median, lower=lower, upper=upper)


def _to_the_prediction(path: Path, subject: Subject) -> tuple[Array, list[Quantities]]:
    before = [] if path.quantities is None else [path.quantities]
    return np.append(path.at, 1.0), [*before, subject.qoi]


def growth_of(posterior: Posterior, path: Path, question: Question) -> Growth:
    at, sets = _to_the_prediction(path, posterior.likelihood.subject)
    errors = np.concatenate([posterior.errors(each) for each in sets], axis=1)
    signal = abs(float(question.scale.amplitude[0]))
    shares = (question.values(errors) - question.scale.model[0]) / signal
    return Growth(start=path.start, error=_band(at, shares, question), signal=signal)


def blame(
    posterior: Posterior, path: Path, question: Question
) -> tuple[list[Culprit], InferredFlaw]:
    """Rank the terms by how often each holds the larger flaw, and describe that of the first."""
    likelihood, flaws = posterior.likelihood, posterior.fit.flaws
    subject = likelihood.subject
    effects = posterior.effects(subject.qoi + likelihood.observations.quantities)
    first, second = ((effect**2).mean(axis=(1, 2)) for effect in effects)
    guilty = np.where(first >= second, flaws[0].term, flaws[1].term)
    chances = np.bincount(guilty, minlength=len(subject.terms)) / len(guilty)
    order = np.argsort(-chances, kind="stable")
    culprits = [
        Culprit(
            term=subject.terms[i].name, kind=subject.terms[i].kind, probability=float(chances[i])
        )
        for i in order
    ]
    term, suspects = int(order[0]), likelihood.prior.suspects
    if term in suspects:
        at, sets = _each_state(subject.qoi, suspects.index(term))
    else:
        at, sets = _to_the_prediction(path, subject)
    lam = np.concatenate([posterior.lam(each) for each in sets], axis=2)
    logs = sum(
        log_factor(each) * (flaw.term == term)[:, None, None]
        for flaw, each in zip(flaws, lam, strict=True)
    )
    factor = _band(at, np.exp(logs)[guilty == term], question)
    along = "state" if term in suspects else "path"
    return culprits, InferredFlaw(term=subject.terms[term].name, along=along, factor=factor)


def _each_state(qoi: Quantities, suspect: int) -> tuple[Array, list[Quantities]]:
    """Return a suspect's states, and for each a quantity that feels that one alone."""
    states, points = np.unique(qoi.grid[suspect], return_index=True)
    density = np.zeros((len(states), *qoi.grid.shape))
    density[np.arange(len(states)), suspect, points] = 1
    return states, [replace(qoi.take(np.zeros(len(states), int)), density=density)]


def _noise_variances(posterior: Posterior, evidence: Evidence) -> Array:
    """Return the variance of each experiment's mean error, at the median of the noise."""
    fit, likelihood = posterior.fit, posterior.likelihood
    some = slice(None, None, max(1, len(fit.slack) // 64))
    levels = [Level(absolute[some], relative[some]) for absolute, relative in fit.levels]
    return np.median(likelihood.noise_variances(levels, evidence.observations), axis=0)


def flaw_seen(posterior: Posterior) -> bool:
    """Say whether the data differ from a sound model by more than chance would have them."""
    likelihood = posterior.likelihood
    data = likelihood.observations
    noise = np.median(likelihood.noise_variances(posterior.fit.levels, data), axis=0)
    drifting = likelihood.drift_covariances(posterior.scores, posterior.fit.levels)
    covariance = data.quantities.stated @ data.quantities.stated.T
    covariance += np.diag(noise) if drifting is None else drifting.mean(axis=0)
    misfit = data.errors @ np.linalg.lstsq(covariance, data.errors, rcond=None)[0]
    return bool(stats.chi2.sf(misfit, len(data)) < _SEEN)


def seen_experiments(evidence: Evidence, posterior: Posterior, path: Path) -> list[SeenExperiment]:
    errors = np.sqrt(_noise_variances(posterior, evidence))
    seen: list[SeenExperiment] = []
    for series, scale in zip(evidence.series, evidence.scales, strict=True):
        counts, means = series.counts, repeats_of(series).means
        signals, derivatives = np.abs(scale.amplitude), scale.derivative(means)
        for index, mean in enumerate(means):
            seen.append(
                SeenExperiment(
                    **series.setups.fields(index),
                    count=int(counts[index]),
                    data_mean=float(mean),
                    model=float(scale.model[index]),
                    discrepancy=float((mean - scale.model[index]) / signals[index]),
                    standard_error=float(errors[len(seen)] * derivatives[index] / signals[index]),
                    position=float(path.experiments[len(seen)]),
                )
            )
    return seen


def _state_quantiles(states: Array, weights: Array, levels: Array) -> Array:
    """Return the states below which some shares of one row's absolute sensitivity lie."""
    edges = np.concatenate([states[:1], (states[1:] + states[:-1]) / 2, states[-1:]])
    below = np.append(0, np.abs(weights).cumsum())
    return np.interp(levels * below[-1], below, edges)


def _reach_of_suspect(evidence: Evidence, suspect: int) -> Reach:
    ends = [
        _state_quantiles(states, weights, np.array([_FRINGE, 1 - _FRINGE]))
        for found in evidence.linearisations
        for states, weights in zip(found.states[:, suspect], found.weights[:, suspect], strict=True)
        if weights.any()
    ]
    qoi = evidence.subject.linearisation
    states, weights = qoi.states[0, suspect], qoi.weights[0, suspect]
    felt = _state_quantiles(states, weights, np.linspace(_FRINGE, 1 - _FRINGE, _PARTS))
    prediction = float(felt[0]), float(felt[-1])
    if not ends:
        return Reach(data=None, prediction=prediction, share=float(weights.any()))
    lowest, highest = float(np.min(ends)), float(np.max(ends))
    rounding = 1e-9 * max(highest - lowest, abs(highest))
    outside = (felt < lowest - rounding) | (felt > highest + rounding)
    share = float(outside.mean()) if weights.any() else 0.0
    return Reach(data=(lowest, highest), prediction=prediction, share=share)


def beyond_the_data(evidence: Evidence) -> Beyond:
    study, controls = evidence.subject.study, {}
    columns = evidence.observations.quantities.controls.T
    for (name, value), column in zip(study.prediction.items(), columns, strict=True):
        lowest, highest = float(column.min()), float(column.max())
        gap = max(lowest - value, value - highest, 0.0)
        share = gap / (gap + highest - lowest) if gap else 0.0
        controls[name] = Reach(data=(lowest, highest), prediction=(value, value), share=share)
    suspects = {name: _reach_of_suspect(evidence, i) for i, name in enumerate(study.model.suspects)}
    return Beyond(controls=controls, suspects=suspects)

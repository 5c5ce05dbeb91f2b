"""The QoI's error along a path from the lab to the prediction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import Band, Growth
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.model_error.decision_rule import DecisionRule
from fevaldesign.model_error.linearisation import Linearisation, linearise, qoi_at
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.responses import LAM
from fevaldesign.model_error.scales import scale_of


class Path(NamedTuple):
    """The QoI at scenarios from the lab to the prediction, which is the last."""

    start: Mapping[str, float]
    at: Array
    quantities: Quantities
    #: The model at the reference less that at the parameters' means, and the amplitude at the
    #: reference, short of the prediction. Both are shares of the amplitude at the means.
    shifts: Array
    ratios: Array
    #: Where each experiment lies along the path. NaN for those on another article.
    experiments: Array


def _like_the_qoi(qoi: PredictedQoi, rows: Linearisation) -> Quantities:
    """Give the QoI at other scenarios its own mesh error, and its responses, stretched."""
    quantities, own = qoi.describe([rows])[0], qoi.quantities
    trials = quantities.trials.copy()
    for term in np.flatnonzero(own.slopes[0, :-1]):
        stretched = np.outer(quantities.slopes[:, term] / own.slopes[0, term], own.lam[term])
        trials[:, term] = np.interp(stretched, LAM, own.responses[0, term])
    logarithmic, mesh = (array.repeat(len(rows), axis=0) for array in (own.logarithmic, own.mesh))
    return replace(quantities, trials=trials, logarithmic=logarithmic, mesh=mesh)


def trace_path(observations: Observations, run: Run) -> Path:
    """Linearise the QoI on a straight path from ``observations`` to the prediction. Collective.

    It starts from the experiment that lies farthest in the mean direction of all of them.
    """
    study, qoi, controls = observations.study, observations.qoi, observations.quantities.controls
    own = slice(len(qoi.frame.of_qoi))
    places = qoi.frame.coordinates(controls)[1, :, own]  # those of other articles are zero
    farthest = int((places @ places.mean(axis=0) + 1e-3 * (places**2).sum(axis=1)).argmax())
    settings = controls[farthest, own].tolist()
    start = study.prediction | dict(zip(qoi.frame.of_qoi, settings, strict=True))
    length = places[farthest] @ places[farthest]
    along = 1 - places @ places[farthest] / (length or 1.0)
    along[observations.quantities.article > 0] = np.nan
    only_the_end = Path(start, np.ones(1), qoi.quantities, np.empty(0), np.empty(0), along)
    if length == 0:  # the lab has staged the prediction itself, or no scenario of the part
        return only_the_end
    at = np.linspace(0, 1, effort_for(study.model).path_scenarios, endpoint=False)
    scenarios = {}
    for name, end in study.prediction.items():
        first = start[name]
        scenarios[name] = (
            first * (end / first) ** at if first * end > 0 else first + (end - first) * at
        )
    at_means = at_reference = linearise(study, run, qoi_at(study, scenarios), qoi.terms)
    if observations.qoi_at_means.terms is not qoi.terms:
        at_means = linearise(study, run, at_reference.setups, observations.qoi_at_means.terms)
    if not (finite := at_reference.finite & at_means.finite).any():
        return only_the_end
    scale, of_means = (scale_of(each.take(finite), qoi.frame) for each in (at_reference, at_means))
    quantities = _like_the_qoi(qoi, at_reference.take(finite)) + qoi.quantities
    at = 1 - qoi.frame.coordinates(quantities.controls)[1, :, own] @ places[farthest] / length
    shifts, ratios = [scale.model - of_means.model, scale.amplitude] / np.abs(of_means.amplitude)
    return Path(start, at, quantities, shifts, ratios, along)


def band(at: Array, draws: Array, decision: DecisionRule) -> Band:
    """Summarise ``draws`` of shape (draws, len(``at``)) at the confidence of ``decision``."""
    lower, upper, median = np.quantile(draws, [*decision.levels, 0.5], axis=0)
    return Band(at=at, median=median, lower=lower, upper=upper)


def growth_of(observations: Observations, estimate: Estimate, path: Path) -> Growth:
    """Return the error along ``path``. It ends in that of ``estimate``, from ``qoi.model``."""
    decision, qoi, at_means = estimate.decision, observations.qoi, observations.qoi_at_means
    errors = estimate.posterior.errors(path.quantities).swapaxes(1, 2).reshape(-1, len(path.at))
    values = decision.values(errors)
    nominal, signal = at_means.values[0], abs(qoi.scale.amplitude[0])
    if qoi.scale.amplitude[0] == qoi.scale.model[0] and decision.model_mean * nominal > 0:
        signal = abs(decision.model_mean)
    shares = (values[:, :-1] - qoi.scale.model) / qoi.scale.amplitude * path.ratios + path.shifts
    shares += (nominal - decision.model_mean) / signal
    shares = np.column_stack([shares, (values[:, -1] - decision.model_mean) / signal])
    return Growth(start=path.start, error=band(path.at, shares, decision), signal=float(signal))

"""Maps of a random field: the outputs' sensitivity to it, and its posterior mean and sd."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from fevaldesign.columns import Array, as_columns
from fevaldesign.lab.data import Experiment
from fevaldesign.model.base import Field
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres

MapKind = Literal["prediction", "experiments", "mean", "doubt"]
#: The most experiments that a map counts, since each costs a solve.
_MOST_EXPERIMENTS = 30


class ParameterPosterior(NamedTuple):
    """The posterior of the parameters ``names``, in that order. A design gives no mean."""

    names: Sequence[str]
    covariance: Array
    mean: Array | None = None


class FieldMaps(NamedTuple):
    maps: dict[MapKind, Field]
    #: Where the experiments read.
    sensors: list[Array]


def field_maps(
    study: Study, name: str, experiments: Sequence[Experiment], posterior: ParameterPosterior | None
) -> FieldMaps:
    """Map the random field ``name`` of the prediction's model. Collective on that model's ranks.

    With the gradient ``g`` of an output for the coefficients, and the modes ``φ(x)``, the output
    is expected to change by ``g @ φ(x) / |φ(x)|`` if the field is one standard deviation high at
    ``x``. The map of ``experiments`` is the root mean square of theirs, each for ``|g| = 1``.
    """
    model, modes = study.model, study.random_fields[name].names(name)
    basis, means = model.field_modes(name), centres(study.parameters)
    deviations = np.linalg.norm(basis.values, axis=1)
    directions = basis.values / np.where(deviations > 0, deviations, 1)[:, None]

    def gradient(output: str, scenario: Mapping[str, float], at: Mapping[str, float]) -> Array:
        point = as_columns([{**study.prediction, **scenario, **means}])
        sensors = as_columns([at]) if at else None
        return model.evaluate(output, point, sensors=sensors, wrt=modes).gradients[0, 0]

    values: dict[MapKind, Array] = {}
    if study.qoi is not None and study.predicts:
        values["prediction"] = directions @ gradient(study.qoi, {}, {})
    staged = (each for each in experiments if study.stages_prediction(each.rig))
    distinct = {repr((each.observable, each.scenario, each.at)): each for each in staged}
    chosen = list(distinct.values())[:: 1 + len(distinct) // (_MOST_EXPERIMENTS + 1)]
    gradients = [gradient(each.observable, each.scenario, each.at) for each in chosen]
    if units := [each / np.linalg.norm(each) for each in gradients if each.any()]:
        values["experiments"] = np.sqrt(np.mean((directions @ np.transpose(units)) ** 2, axis=1))
    if posterior is not None and set(modes) <= set(posterior.names):
        places = [posterior.names.index(mode) for mode in modes]
        if posterior.mean is not None:
            values["mean"] = basis.values @ posterior.mean[places]
        if np.isfinite(covariance := posterior.covariance[np.ix_(places, places)]).all():
            values["doubt"] = np.sqrt(np.abs((basis.values @ covariance * basis.values).sum(1)))
    sensors = [
        place
        for each in chosen
        for place in model.sensor_points(each.observable, {**each.scenario, **means}, each.at)
    ]
    return FieldMaps({kind: replace(basis, values=each) for kind, each in values.items()}, sensors)

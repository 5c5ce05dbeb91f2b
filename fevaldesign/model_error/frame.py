"""The coordinates in which an error is smooth, and in which a flaw is a power law.

Only the ranges that the prediction and the experiments span enter. So the coordinates are free of
units, and what the lab could have done changes no answer.

A control that an output does not take has no effect on it. So each article has controls of its own,
and where the QoI does not take one, the largest tested setting stands for the prediction's.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import Setups
from fevaldesign.model_error.articles import Article, article_of
from fevaldesign.model_error.linearisation import Linearisation, felt_states
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import controls_taken

#: With no more than two values of a control, their gap says nothing of its scale. The range is
#: then at least this share of their size.
_LEAST_RANGE = 0.1
#: Where a control reaches zero, this share of its range is added before the logarithm is taken.
_SOFTENING = 0.1
#: No distance from an origin counts as less than this share of the range.
_NEAREST = 1e-4
#: The chance that an error follows the controls' logarithms, and not the controls themselves.
_LOGARITHMIC = 2 / 3


class Control(NamedTuple):
    article: Article
    name: str


@dataclass(frozen=True, eq=False)
class Frame:
    """The ranges that the prediction and some experiments span."""

    #: The predicted part comes first.
    articles: list[Article]
    #: Those of the QoI, which come first among all controls.
    of_qoi: tuple[str, ...]
    prediction: Array
    #: For each control, over the prediction and the experiments, and over the experiments alone.
    controls: dict[Control, Axis]
    tested: dict[Control, Axis]
    #: For each suspect, the range of its states.
    states: list[Axis]
    #: For each rig and observable but the QoI, the ranges of its sensor parameters that vary.
    sensors: dict[tuple[str | None, str], dict[str, Axis]]

    @property
    def spans(self) -> Array:
        return np.array([axis.upper - axis.lower for axis in self.controls.values()])

    def spans_of(self, rows: Linearisation) -> Array:
        """Return the span of each of ``rows.controls``, or zero if it has no effect."""
        spans = dict(zip(self.controls, self.spans, strict=True))
        return np.array([spans.get(Control(rows.article, name), 0.0) for name in rows.controls])

    def columns_of(self, articles: Collection[int]) -> np.ndarray:
        """Return the places, among all controls, of those of some articles, given by index."""
        own = [self.articles.index(control.article) in articles for control in self.controls]
        return np.flatnonzero(own)

    def controls_of(self, rows: Linearisation) -> Array:
        """Return the settings of ``rows``, of shape (rows, controls).

        An observable of the part that lacks one of the QoI's controls does not show how an error
        grows along it. It is put at that control's far end.
        """
        settings = np.tile(self.prediction, (len(rows), 1))
        for index, ((article, name), axis) in enumerate(self.controls.items()):
            if article == rows.article and name in rows.taken:
                settings[:, index] = rows.setups.scenario.get(name, self.prediction[index])
            elif rows.article is None and index < len(self.of_qoi):
                settings[:, index] = _far_end(axis, self.prediction[index])
        return settings

    def _logs(self, values: Array) -> Array:
        lower, upper = _ends(self.controls)
        softening = np.where(lower * upper <= 0, _SOFTENING * self.spans, 0.0)
        least = _NEAREST * np.where(softening, softening, np.minimum(np.abs(lower), np.abs(upper)))
        return np.log(np.maximum(np.abs(values) + softening, least))

    @property
    def log_spans(self) -> Array:
        """The logarithm of each control's largest size over its least."""
        lower, upper = _ends(self.controls)
        return np.ptp(self._logs(np.array([lower, upper, np.clip(0, lower, upper)])), axis=0)

    def coordinates(self, controls: Array) -> Array:
        """Return controls of shape (rows, controls) on a linear and on a logarithmic axis.

        The result has the shape (2, rows, controls). On either axis the prediction is at zero, and
        the frame is one unit long.
        """
        linear = (controls - self.prediction) / self.spans
        logarithmic = (self._logs(controls) - self._logs(self.prediction)) / self.log_spans
        return np.array([linear, logarithmic])

    @property
    def nearest_tested(self) -> Array:
        """The `coordinates` of the scenario nearest to the prediction in the tested ranges."""
        return self.coordinates(np.clip(self.prediction, *_ends(self.tested))[None])[:, 0]

    @staticmethod
    def axes(uniform: Array) -> np.ndarray:
        """Choose an axis of `coordinates`, 0 or 1, for each of some ``uniform`` variates."""
        return (uniform < _LOGARITHMIC).astype(int)

    def state_logs(self, suspect: int, states: Array, origins: Array) -> Array:
        """Return ``log |state - origin|`` over a ``suspect``'s range, of shape (origins, states).

        An origin is 0 at the lowest state and 1 at the highest.
        """
        axis = self.states[suspect]
        span = axis.upper - axis.lower or abs(axis.upper) or 1.0
        distances = np.abs((states - axis.lower) / span - origins[:, None])
        return np.log(np.maximum(distances, _NEAREST))

    def sensor_positions(self, setups: Setups) -> Array:
        """Return the sensors' coordinates for ``setups``, of shape (rows, columns).

        Each observable has a column of ones, then one for each sensor parameter, from -1 to 1. The
        columns of the other observables are zero.
        """
        columns = []
        for key, axes in self.sensors.items():
            own = key == (setups.rig, setups.observable)
            columns.append(np.full(len(setups), float(own)))
            for name, axis in axes.items():
                middle, half = (axis.upper + axis.lower) / 2, (axis.upper - axis.lower) / 2
                position = setups.settings.get(name, middle) if own else middle
                columns.append(np.full(len(setups), (position - middle) / half))
        return np.array(columns).reshape(-1, len(setups)).T

    def with_sensors_of(self, experiments: Sequence[Linearisation]) -> "Frame":
        """Return this frame with the sensor parameters of further experiments that it lacks."""
        sensors = dict(self.sensors)
        for rows in experiments:
            if not rows.is_qoi:
                setups, key = rows.setups, (rows.setups.rig, rows.setups.observable)
                ranges = {name: Axis(at.min(), at.max()) for name, at in setups.settings.items()}
                varying = {n: r for n, r in ranges.items() if not (r.fixed or n in rows.controls)}
                sensors[key] = varying | sensors.get(key, {})
        return replace(self, sensors=sensors)


def _ends(axes: Mapping[Control, Axis]) -> Array:
    return np.reshape([[axis.lower, axis.upper] for axis in axes.values()], (-1, 2)).T


def _far_end(axis: Axis, predicted: float) -> float:
    is_upper = axis.upper - predicted > (1 + _LEAST_RANGE) * (predicted - axis.lower)
    return axis.upper if is_upper else axis.lower


def _range_of(values: Array) -> Axis:
    lower, upper = float(values.min()), float(values.max())
    if len(np.unique(values)) > 2:
        return Axis(lower, upper)
    margin = max(_LEAST_RANGE * (max(upper, -lower) or 1.0) - (upper - lower), 0) / 2
    return Axis(lower - margin, upper + margin)


def _offered(study: Study) -> tuple[list[Article], dict[Control, Array]]:
    """Return the lab's articles and the ends of their controls, which the next experiments need."""
    articles, ends = [], {}
    for name in study.rig_names:
        rig = study.on_rig(name)
        for observable in rig.observables:
            articles.append(article := article_of(study, name, observable))
            for control in controls_taken(rig, observable):
                if (axis := rig.lab.get(control)) is not None:
                    ends[Control(article, control)] = np.array([axis.lower, axis.upper])
    return articles, ends


def make_frame(study: Study, qoi: Linearisation, experiments: Sequence[Linearisation]) -> Frame:
    """Return the frame of ``qoi``, at the prediction, and ``experiments``, done or possible."""
    felt = (felt_states([qoi, *experiments], suspect) for suspect in range(len(study.suspects)))
    states = [Axis(knots.min(), knots.max()) for knots in felt]
    settings: dict[Control, Array] = {}
    for rows in experiments:
        for name in rows.taken:
            control = Control(rows.article, name)
            settings[control] = np.append(settings.get(control, []), rows.setups.scenario[name])
    prediction, controls, tested = [], {}, {}
    for name in qoi.taken:
        control, predicted = Control(None, name), study.prediction[name]
        values = settings.get(control, np.empty(0))
        controls[control] = _range_of(np.append(values, predicted))
        if any(rows.article is None and name not in rows.taken for rows in experiments):
            values = np.append(values, _far_end(controls[control], predicted))
        tested[control] = Axis.of(*([values.min(), values.max()] if len(values) else [predicted]))
        prediction.append(predicted)
    offered, ends = _offered(study)
    for control, values in (ends | settings).items():
        if control not in controls:
            controls[control], tested[control] = _range_of(values), Axis(values.min(), values.max())
            prediction.append(tested[control].largest)
    articles = list(dict.fromkeys([None, *offered, *(rows.article for rows in experiments)]))
    frame = Frame(articles, qoi.taken, np.array(prediction), controls, tested, states, {})
    return frame.with_sensors_of(experiments)

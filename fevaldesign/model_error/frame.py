"""The coordinates in which an error is smooth, and in which a flaw is a power law.

Only the ranges that the prediction and the experiments span enter. So the coordinates are free of
units, and what the lab could have done changes no answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import Setups
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis

#: With no more than two values of a control, their gap says nothing of its scale. The range is
#: then at least this share of their size.
_LEAST_RANGE = 0.1
#: Where a control reaches zero, this share of its range is added before the logarithm is taken.
_SOFTENING = 0.1
#: No distance from an origin counts as less than this share of the range.
_NEAREST = 1e-4
#: The chance that an error follows the controls' logarithms, and not the controls themselves.
_LOGARITHMIC = 2 / 3


@dataclass(frozen=True, eq=False)
class Frame:
    """The ranges that the prediction and some experiments span."""

    prediction: Array
    #: For each control, over the prediction and the experiments, and over the experiments alone.
    controls: dict[str, Axis]
    tested: dict[str, Axis]
    #: For each suspect, the range of its states.
    states: list[Axis]
    #: For each observable but the QoI, the ranges of its sensor parameters that vary.
    sensors: dict[str, dict[str, Axis]]

    @property
    def spans(self) -> Array:
        return np.array([axis.upper - axis.lower for axis in self.controls.values()])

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
        """Choose one of the two axes of `coordinates` for each of some uniform variates."""
        return (uniform < _LOGARITHMIC).astype(int)

    def state_logs(self, suspect: int, states: Array, origins: Array) -> Array:
        """Return ``log |state - origin|`` in units of the range, of shape (origins, states).

        An origin is 0 at the lowest state and 1 at the highest.
        """
        axis = self.states[suspect]
        span = axis.upper - axis.lower or abs(axis.upper) or 1.0
        distances = np.abs((states - axis.lower) / span - origins[:, None])
        return np.log(np.maximum(distances, _NEAREST))

    def sensor_positions(self, setups: Setups) -> Array:
        """Return a 1 for the observable, then each of its sensor parameters, from -1 to 1.

        There are such columns for every observable, and those of the others are zero.
        """
        columns = []
        for observable, axes in self.sensors.items():
            own = observable == setups.observable
            columns.append(np.full(len(setups), float(own)))
            for name, axis in axes.items():
                middle, half = (axis.upper + axis.lower) / 2, (axis.upper - axis.lower) / 2
                position = setups.at.get(name, middle) if own else middle
                columns.append(np.full(len(setups), (position - middle) / half))
        return np.array(columns).reshape(-1, len(setups)).T

    def with_sensors_of(self, study: Study, experiments: Sequence[Setups]) -> "Frame":
        """Return this frame with the sensor parameters of further experiments that it lacks."""
        sensors = dict(self.sensors)
        for setups in experiments:
            if setups.observable != study.qoi:
                ranges = {name: Axis(at.min(), at.max()) for name, at in setups.at.items()}
                varying = {name: axis for name, axis in ranges.items() if not axis.fixed}
                sensors[setups.observable] = varying | sensors.get(setups.observable, {})
        return replace(self, sensors=sensors)


def _ends(axes: Mapping[str, Axis]) -> Array:
    return np.reshape([[axis.lower, axis.upper] for axis in axes.values()], (-1, 2)).T


def _range_of(values: Array) -> Axis:
    lower, upper = float(values.min()), float(values.max())
    if len(np.unique(values)) > 2:
        return Axis(lower, upper)
    margin = max(_LEAST_RANGE * (max(upper, -lower) or 1.0) - (upper - lower), 0) / 2
    return Axis(lower - margin, upper + margin)


def make_frame(study: Study, qoi: Linearisation, experiments: Sequence[Linearisation]) -> Frame:
    """Return the frame of a prediction and some experiments, done or possible."""
    states = []
    for suspect in range(len(study.model.suspects)):
        felt = [
            found.states[found.weights[:, suspect].any(axis=1), suspect].ravel()
            for found in [qoi, *experiments]
        ]
        reached = np.concatenate(felt)
        states.append(Axis(reached.min(), reached.max()) if len(reached) else Axis(0.0, 0.0))
    controls, tested = {}, {}
    for name, predicted in study.prediction.items():
        values = np.concatenate([e.setups.scenario.get(name, [predicted]) for e in experiments])
        controls[name] = _range_of(np.append(values, predicted))
        tested[name] = Axis(values.min(), values.max())
    frame = Frame(np.array(list(study.prediction.values())), controls, tested, states, {})
    return frame.with_sensors_of(study, [found.setups for found in experiments])

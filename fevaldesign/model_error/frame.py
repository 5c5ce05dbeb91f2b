"""The coordinates in which a flaw is a power law.

A power law needs an origin. Zero is the natural one for a mass or a speed, but not for a position
or a temperature, so the origin is among the things that are uncertain. Only the ranges that the
controls and the states take enter, which makes the coordinates free of units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import Setups
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis

#: Zero may be a control's origin if its range ends within this many of its own lengths of zero.
_ZERO_REACH = 2.0
#: With only two values of a control, their gap says nothing of its scale. The range is then at
#: least this share of their size.
_LEAST_RANGE = 0.1
#: Where a control reaches zero, this share of its range is added before the logarithm is taken.
_SOFTENING = 0.1
#: No distance from an origin counts as less than this share of the range.
_NEAREST = 1e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """The ranges that the prediction, the lab and the data span."""

    controls: dict[str, Axis]
    #: For each suspect, the range of its states in the prediction and in the experiments.
    states: list[Axis]
    #: For each observable, the ranges of its sensor parameters.
    sensors: dict[str, dict[str, Axis]]
    prediction: Array

    @property
    def varying(self) -> list[int]:
        """The controls that take more than one value, by their place in the study."""
        return [index for index, axis in enumerate(self.controls.values()) if not axis.fixed]

    @property
    def span(self) -> float:
        """The widest range of a control, in its `typical_logs`."""
        ends = np.array([[axis.lower, axis.upper] for axis in self.controls.values()])
        return float(np.ptp(self.typical_logs(ends.T), axis=0).max(initial=0))

    def typical_logs(self, values: Array) -> Array:
        """Return `control_logs` for the likeliest origins, in the shape (rows, controls)."""
        gaps = np.full((1, len(self.varying)), 0.5)
        return self.control_logs(values, np.ones(1, bool), gaps)[0]

    def control_logs(self, values: Array, from_zero: np.ndarray, gaps: Array) -> Array:
        """Return the varying controls' coordinates, of shape (particles, rows, controls).

        They are ``log(|x - origin| / |x_prediction - origin|)``.

        Args:
            values: All the controls, of shape (rows, controls).
            from_zero: For each particle, whether zero is the origin wherever it can be.
            gaps: How far outside the range the origin otherwise lies, in lengths of the range:
                below it if positive, and above it if negative. Shape (particles, controls).
        """
        axes = [axis for axis in self.controls.values() if not axis.fixed]
        lower, upper = np.array([[a.lower for a in axes], [a.upper for a in axes]])
        span = upper - lower
        near_zero = np.maximum(lower, -upper) <= _ZERO_REACH * span
        at_zero = from_zero[:, None] & near_zero
        outside = np.where(gaps > 0, lower, upper) - gaps * span
        origin = np.where(at_zero, 0.0, outside)[:, None]
        softening = np.where(at_zero & (lower * upper <= 0), _SOFTENING * span, 0.0)[:, None]
        points = np.vstack([self.prediction, values])[:, self.varying]
        logs = np.log(np.maximum(np.abs(points - origin) + softening, 1e-12 * span))
        return logs[:, 1:] - logs[:, :1]

    def state_logs(self, suspect: int, states: Array, origins: Array, gaps: Array) -> Array:
        """Return ``log(|state - origin| + gap)``, in units of the range, for each particle.

        ``origins`` is 0 at the lowest state and 1 at the highest.
        """
        axis = self.states[suspect]
        span = axis.upper - axis.lower or abs(axis.upper) or 1.0
        distances = np.abs((states - axis.lower) / span - origins[:, None])
        return np.log(np.maximum(distances + gaps[:, None], _NEAREST))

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


def control_ranges(study: Study, experiments: Sequence[Setups]) -> dict[str, Axis]:
    """Return the range of each control over the prediction, the lab and some experiments."""
    ranges = {}
    for name, predicted in study.prediction.items():
        values = {predicted}
        if name in study.lab:
            values |= {study.lab[name].lower, study.lab[name].upper}
        for setups in experiments:
            values.update(setups.scenario.get(name, np.empty(0)).tolist())
        lower, upper = min(values), max(values)
        if len(values) == 2:
            margin = max(_LEAST_RANGE * max(upper, -lower) - (upper - lower), 0) / 2
            lower, upper = lower - margin, upper + margin
        ranges[name] = Axis(lower, upper)
    return ranges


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
    sensors = {}
    by_name = {found.setups.observable: found.setups.at for found in experiments}
    for observable in dict.fromkeys([*study.observables, *by_name]):
        if observable != study.qoi:
            sensors[observable] = _sensor_ranges(
                study, observable, dict(by_name.get(observable, {}))
            )
    controls = control_ranges(study, [found.setups for found in experiments])
    return Frame(controls, states, sensors, np.array(list(study.prediction.values())))


def _sensor_ranges(study: Study, observable: str, used: dict[str, Array]) -> dict[str, Axis]:
    """Return the range of each sensor parameter that varies, in the study or among those used."""
    values = {name: column.tolist() for name, column in used.items()}
    for name, column in (study.model.candidates(observable) or {}).items():
        values.setdefault(name, []).extend(column.tolist())
    if table := study.observables.get(observable):
        for name, axis in table.axes.items():
            values.setdefault(name, []).extend([axis.lower, axis.upper])
        for candidate in table.candidates or ():
            for name, value in candidate.items():
                values.setdefault(name, []).append(value)
    ranges = {name: Axis(min(seen), max(seen)) for name, seen in values.items()}
    return {name: axis for name, axis in ranges.items() if not axis.fixed}

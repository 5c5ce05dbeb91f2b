"""How far the prediction lies beyond the data, in its controls and in the suspects' states."""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.results import Beyond, Reach
from fevaldesign.model_error.observations import Observations

#: An experiment reaches the states that hold all but this share of its sensitivity, at each end.
_FRINGE = 0.005
#: The QoI's sensitivity is cut into this many equal parts, to count those that lie beyond.
_PARTS = 1000


def _state_quantiles(states: Array, weights: Array, levels: Array) -> Array:
    """Return the states below which some shares of one row's absolute sensitivity lie."""
    edges = np.concatenate([states[:1], (states[1:] + states[:-1]) / 2, states[-1:]])
    below = np.append(0, np.abs(weights).cumsum())
    return np.interp(levels * below[-1], below, edges)


def _reach_of_suspect(observations: Observations, suspect: int) -> Reach:
    ends = [
        _state_quantiles(states, weights, np.array([_FRINGE, 1 - _FRINGE]))
        for found in (each.linearisation for each in observations.readings)
        for states, weights in zip(found.states[:, suspect], found.weights[:, suspect], strict=True)
        if weights.any()
    ]
    qoi = observations.qoi.footing.qoi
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


def beyond_the_data(observations: Observations) -> Beyond:
    study, controls = observations.study, {}
    columns = observations.quantities.controls.T
    for (name, value), column in zip(study.prediction.items(), columns, strict=True):
        lowest, highest = float(column.min()), float(column.max())
        gap = max(lowest - value, value - highest, 0.0)
        share = gap / (gap + highest - lowest) if gap else 0.0
        controls[name] = Reach(data=(lowest, highest), prediction=(value, value), share=share)
    suspects = {
        name: _reach_of_suspect(observations, i) for i, name in enumerate(study.model.suspects)
    }
    return Beyond(controls=controls, suspects=suspects)

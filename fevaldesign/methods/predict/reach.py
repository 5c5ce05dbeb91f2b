"""How far the prediction lies beyond the data, in its controls and in the suspects' states."""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.results import Beyond, Reach, ReachOfStates
from fevaldesign.model_error.observations import Observations
from fevaldesign.study.rigs import rig_title

#: An experiment reaches the states that hold all but this share of its sensitivity, at each end.
_FRINGE = 0.005
#: The QoI's sensitivity is cut into this many equal parts, to count those that lie beyond.
_PARTS = 1000


def _state_quantiles(states: Array, weights: Array, levels: Array) -> Array:
    """Return the states below which some shares of one row's absolute sensitivity lie."""
    edges = np.concatenate([states[:1], (states[1:] + states[:-1]) / 2, states[-1:]])
    below = np.append(0, np.abs(weights).cumsum())
    return np.interp(levels * below[-1], below, edges)


def _reach_of_suspect(observations: Observations, suspect: int) -> ReachOfStates:
    ends: dict[str, list[Array]] = {}
    for rows in (each.linearisation for each in observations.readings):
        for row in np.flatnonzero(rows.weights[:, suspect].any(axis=1)):
            states, weights = rows.states[row, suspect], rows.weights[row, suspect]
            reached = _state_quantiles(states, weights, np.array([_FRINGE, 1 - _FRINGE]))
            ends.setdefault(rig_title(rows.setups.rig), []).append(reached)
    rigs = {rig: (float(np.min(own)), float(np.max(own))) for rig, own in ends.items()}
    qoi = observations.qoi.normalisation.qoi
    states, weights = qoi.states[0, suspect], qoi.weights[0, suspect]
    felt = _state_quantiles(states, weights, np.linspace(_FRINGE, 1 - _FRINGE, _PARTS))
    is_reached, data = np.zeros(_PARTS, bool), None
    if rigs:
        data = min(lower for lower, _ in rigs.values()), max(upper for _, upper in rigs.values())
        rounding = 1e-9 * max(data[1] - data[0], abs(data[1]))
        is_reached = (felt >= data[0] - rounding) & (felt <= data[1] + rounding)
    return ReachOfStates(
        data=data,
        prediction=(float(felt[0]), float(felt[-1])),
        share=float((~is_reached).mean()) if weights.any() else 0.0,
        rigs=rigs,
        felt=felt if weights.any() else felt[:0],
    )


def _reach_of_control(observations: Observations, name: str) -> Reach:
    value = observations.study.prediction[name]
    rows = [each.linearisation for each in observations.readings]
    tested = [e.setups.scenario[name] for e in rows if e.article is None and name in e.taken]
    if not tested:
        return Reach(data=None, prediction=(value, value), share=1.0)
    lowest, highest = float(min(map(np.min, tested))), float(max(map(np.max, tested)))
    gap = max(lowest - value, value - highest, 0.0)
    share = gap / (gap + highest - lowest) if gap else 0.0
    return Reach(data=(lowest, highest), prediction=(value, value), share=share)


def beyond_the_data(observations: Observations) -> Beyond:
    """Compare the range of each control and state in ``observations`` with the prediction's."""
    names, suspects = observations.qoi.frame.of_qoi, observations.study.suspects
    return Beyond(
        controls={name: _reach_of_control(observations, name) for name in names},
        suspects={name: _reach_of_suspect(observations, i) for i, name in enumerate(suspects)},
    )

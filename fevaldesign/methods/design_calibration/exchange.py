"""A design from a finite set of candidates: built greedily, and improved by Fedorov's exchange.

The exchange is the modified one, which takes the design's experiments in turn. ``readings`` holds
the candidates' whitened gradients, and a ``design`` is a list of indices into it.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.design_calibration.coordinates import WhitenedCoordinates, invert
from fevaldesign.methods.design_calibration.criteria import Criterion
from fevaldesign.methods.design_calibration.readings import CandidateReadings

#: An exchange tries this many candidates at random, and as many of the best for D and for A. To try
#: all would cost an eigendecomposition for each.
_SHORTLIST = 24
#: Where the gains are exact but for rounding, only those above this share of the best are tried.
_NEARLY_BEST = 0.999
#: A smaller relative gain may be rounding, by which equal designs would be swapped for ever.
_LEAST_GAIN = 1e-9
#: Bounds on the tries, which let each experiment move a few times.
_BASE_TRIES, _TRIES_PER_EXPERIMENT = 20, 3


class _Gains(NamedTuple):
    """How much one more reading of each candidate would lower two criteria."""

    log_determinant: Array
    trace: Array


def _gains(coordinates: WhitenedCoordinates, information: Array, whitened: Array) -> _Gains:
    """Return the gains by a rank-one update, as means over the samples.

    With the leverage ``h = g^T C g``, the logarithm of ``det C`` falls by ``log(1 + h)``, and the
    trace of ``S^-1 C S^-1`` by ``|S^-1 C g|^2 / (1 + h)``.
    """
    root = invert(information).root
    projected = whitened.swapaxes(0, 1) @ root
    leverage = (projected**2).sum(axis=2)
    moves = ((projected @ (coordinates.scaled_whitening @ root).swapaxes(1, 2)) ** 2).sum(axis=2)
    weights = coordinates.weights
    return _Gains(weights @ np.log1p(leverage), weights @ (moves / (1 + leverage)))


def fill(
    coordinates: WhitenedCoordinates, readings: CandidateReadings, design: list[int], count: int
) -> list[int]:
    """Return ``design`` extended to ``count`` candidates, each the best for the D-criterion."""
    while len(design) < count:
        information = coordinates.information_of_whitened(readings.decorrelated(design))
        gains = _gains(coordinates, information, readings.innovations(design))
        design = [*design, int(gains.log_determinant.argmax())]
    return design


def exchange(
    criterion: Criterion, readings: CandidateReadings, design: list[int], rng: np.random.Generator
) -> list[int]:
    """Return ``design`` after swaps of one experiment each, while they lower ``criterion``."""
    coordinates = criterion.coordinates
    design = list(design)
    settled: set[int] = set()  # those for which nothing better was found since the last swap
    for _ in range(_BASE_TRIES + _TRIES_PER_EXPERIMENT * len(design)):
        leaving = next((index for index in design if index not in settled), None)
        if leaving is None:
            break
        design.remove(leaving)
        rest = coordinates.information_of_whitened(readings.decorrelated(design))
        whitened = readings.innovations(design)
        present = np.array([leaving, *sorted(set(design))])
        at_random = rng.integers(len(whitened), size=_SHORTLIST)
        gains = _gains(coordinates, rest, whitened)
        promising = [np.argsort(-each, kind="stable")[:_SHORTLIST] for each in gains]
        tried = np.concatenate([present, at_random, *promising])
        if criterion.exact_gain is not None:
            own = getattr(gains, criterion.exact_gain)[tried]
            tried = np.array([leaving, *dict.fromkeys(tried[own >= _NEARLY_BEST * own.max()])])
        added = whitened[tried][..., None] * whitened[tried][..., None, :]
        values = criterion.pieces(rest + added).max(axis=-1)
        if values.min() < values[0] * (1 - _LEAST_GAIN):
            design.append(int(tried[values.argmin()]))
            settled.clear()
        else:
            design.append(leaving)
            settled.add(leaving)
    return design

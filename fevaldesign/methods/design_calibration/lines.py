"""A line search along one setting of one experiment, which needs no scale for the setting.

The best dose may be 0.5 in a range of 10,000, which steps in shares of the range pass over. So it
bisects intervals until the gradients at their ends are alike, and then uses Brent's method.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array
from fevaldesign.methods.design_calibration.pool import Candidate, GradientPool

#: Neighbours are alike if their gradients differ by less than this share of the largest.
_ALIKE = 0.35
#: An interval is halved on a logarithmic scale if one end is this many times as far from an origin.
_WIDE = 4.0
#: A step towards an origin itself goes this many times nearer.
_CLOSER = 30.0
#: No interval is split below this share of the range or of the setting, as at a jump.
_FINEST_OF_RANGE, _FINEST_OF_SETTING = 1e-13, 1e-9
#: Neighbours whose criterion differs by less than this share leave nothing to gain between them.
_FLAT = 1e-7
#: Brent's method ends within about this share of its bracket. The loss is of the order its square.
_TOLERANCE = 1e-3


class SettingLine:
    """The experiments of ``pool`` that differ from ``candidate`` in the setting ``name`` alone.

    Args:
        value: The design's criterion, with another experiment in the place of ``candidate``.
        whiten: As `WhitenedCoordinates.whiten`, so that gradients compare whatever their units.
        budget: The most experiments to evaluate.
    """

    def __init__(
        self,
        pool: GradientPool,
        candidate: Candidate,
        name: str,
        value: Callable[[Candidate], float],
        whiten: Callable[[Array], Array],
        budget: int,
    ) -> None:
        self._pool, self._candidate, self._name = pool, candidate, name
        self._value, self._whiten, self._left = value, whiten, budget
        axis = pool.axes(candidate)[name]
        self._span = axis.upper - axis.lower
        #: Where fast changes hide: at the ends of the range, and at zero.
        self._origins = [axis.lower, axis.upper, *([0.0] if axis.lower < 0 < axis.upper else [])]
        self._start = dict(candidate.settings)[name]
        #: The criterion at each setting that was tried. It is infinite where the lab cannot go.
        self._values: dict[float, float] = {}
        self._try([self._start, *self._origins, (axis.lower + axis.upper) / 2])

    def _at(self, setting: float) -> Candidate:
        settings = dict(self._candidate.settings) | {self._name: float(setting)}
        return self._candidate._replace(settings=tuple(settings.items()))

    def _try(self, settings: list[float]) -> None:
        new = {x: self._at(x) for x in settings if x not in self._values}
        allowed = [c for c in new.values() if self._pool.allows(c)]
        evaluable = set(self._pool.evaluable(allowed))
        self._left -= len(allowed)
        self._values |= {x: self._value(c) if c in evaluable else np.inf for x, c in new.items()}

    def _best(self) -> float:
        return min(self._values, key=self._values.__getitem__)

    def _middle(self, left: float, right: float) -> float:
        """Return where to split an interval: on a logarithmic scale if it is near an origin."""
        origin = min(self._origins, key=lambda o: min(abs(left - o), abs(right - o)))
        near, far = sorted([left - origin, right - origin], key=abs)
        if abs(far) < _WIDE * abs(near):
            return (left + right) / 2
        return origin + (far / _CLOSER if near == 0 else far * np.sqrt(near / far))

    def _unresolved(self) -> list[float]:
        """Return the middles of the intervals that may hide a better setting, likeliest first."""
        x = np.array(sorted(x for x, value in self._values.items() if value < np.inf))
        gradients = self._whiten(self._pool.gradients([self._at(each) for each in x]))
        gradients = gradients.reshape(len(x), -1)
        changes = np.linalg.norm(np.diff(gradients, axis=0), axis=1)
        coarse = changes > _ALIKE * np.linalg.norm(gradients, axis=1).max()
        finest = np.maximum(_FINEST_OF_RANGE * self._span, _FINEST_OF_SETTING * np.abs(x[1:]))
        intervals = np.flatnonzero(coarse & (np.diff(x) > finest))
        distances = np.abs(intervals + 0.5 - np.searchsorted(x, self._best()))
        middles = [self._middle(x[i], x[i + 1]) for i in intervals[np.argsort(distances)]]
        return [middle for middle in middles if middle not in self._values]

    def _bracket(self) -> tuple[float, float, float]:
        """Return the best setting between its neighbours. At an end, it is its own neighbour."""
        x, best = sorted(self._values), self._best()
        place = x.index(best)
        return x[max(place - 1, 0)], best, x[min(place + 1, len(x) - 1)]

    def _brent(self) -> None:
        left, best, right = self._bracket()
        if best in (left, right):  # at an end of the range, unless it is better just inside
            self._try([best + (left + right - 2 * best) / _CLOSER])
            left, best, right = self._bracket()
        rise = min(self._values[left], self._values[right]) / self._values[best] - 1
        if not rise > _FLAT or max(self._values[left], self._values[right]) == np.inf:
            return
        known = {1 + (x - left) / (right - left): x for x in (left, best, right)}

        def criterion(place: float) -> float:
            setting = known.get(place, left + (place - 1) * (right - left))
            self._try([setting])
            return self._values[setting]

        options = {"xtol": _TOLERANCE / 2, "maxiter": self._left}
        if len(known) == 3:
            with np.errstate(invalid="ignore"):
                optimize.minimize_scalar(criterion, bracket=tuple(known), options=options)

    def search(self) -> Candidate:
        """Return the best experiment that was found on the line. Collective."""
        for_brent = self._left // 4
        while self._left > for_brent and (middles := self._unresolved()):
            self._try(middles[: self._left - for_brent])
        if self._left > 0:
            self._brent()
        return self._at(self._best())

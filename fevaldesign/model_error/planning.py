"""Choosing the experiments that narrow the QoI's error most.

Each particle is a Gaussian belief about the errors of all quantities. A set of experiments leaves
the QoI's error with a variance that does not depend on what they will read. The design minimises
the mean over the particles of its logarithm, which is the information gained about the QoI.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.belief import Gaussians, noisy_root

#: The particles that a design is averaged over.
PLANNING_PARTICLES = 192
#: No error needs to be known better than this, so particles that reach it stop counting.
GOOD_ENOUGH = 0.005
#: The repeats of an experiment, on average, where the study does not set them.
USUAL_REPEATS = 6
#: How often every experiment of a design is exchanged for the best in its place.
_SWEEPS = 2
#: The fewest repeats that a design gives an experiment, so that its scatter shows the noise.
_LEAST_REPEATS = 2


def loss_of(variances: Array) -> Array:
    """Return what a design minimises, from the QoI's variances in shape (particles, designs)."""
    return np.log(variances + GOOD_ENOUGH**2).mean(axis=0)


class Planner:
    """Chooses among candidates, given by their index.

    Args:
        errors: Those of the candidates, and last that of the QoI.
    """

    def __init__(self, errors: Gaussians) -> None:
        self._errors, variances = errors, errors.variances()
        self._variance, self._qoi_variance = variances[:, :-1], variances[:, -1]
        self._noise = errors.noise[:, :-1]
        self._columns: dict[int, Array] = {}
        self._with_qoi = self._covariance_with(self._variance.shape[1])

    def _covariance_with(self, index: int) -> Array:
        if index not in self._columns:
            self._columns[index] = self._errors.covariances(np.array([index]))[:, :-1, 0]
        return self._columns[index]

    def _losses(self, design: Sequence[tuple[int, int]], repeats: int, among: np.ndarray) -> Array:
        """Return the QoI's mean log variance with each of some candidates added to a design."""
        variance, with_qoi = self._variance[:, among], self._with_qoi[:, among]
        left = self._qoi_variance
        if design:
            chosen, counts = np.array(design).T
            columns = np.stack([self._covariance_with(index) for index in chosen], axis=1)
            lower = noisy_root(columns[:, :, chosen], self._noise[:, chosen] / counts)
            whitening = np.linalg.inv(lower)
            cross = whitening @ columns[:, :, among]
            qoi_cross = whitening @ self._with_qoi[:, chosen, None]
            variance = np.maximum(variance - np.einsum("pdc,pdc->pc", cross, cross), 0)
            with_qoi = with_qoi - (qoi_cross.swapaxes(1, 2) @ cross)[:, 0]
            left = left - (qoi_cross**2).sum(axis=(1, 2))
        variance = variance + self._noise[:, among] / repeats
        remaining = np.maximum(left[:, None] - with_qoi**2 / variance, 0)
        return loss_of(remaining)

    def best_gain(self, repeats: int) -> float:
        """Return how far the best single experiment lowers the loss."""
        losses = self._losses([], repeats, np.arange(self._variance.shape[1]))
        return float(loss_of(self._qoi_variance) - losses.min())

    def _best(self, chosen: Sequence[int], repeats: int, among: np.ndarray) -> int:
        """Return the best addition, which is a new candidate for as long as there is one."""
        fresh = np.setdiff1d(among, chosen)
        among = fresh if len(fresh) else among
        losses = self._losses([(index, repeats) for index in chosen], repeats, among)
        # Rounding must not decide between candidates that are equally good.
        return int(among[np.argmax(losses <= losses.min() + 1e-7)])

    def extend(
        self, chosen: Sequence[int], count: int, repeats: int, among: np.ndarray
    ) -> list[int]:
        """Add the best candidate to a design until it has ``count``."""
        design = list(chosen)
        while len(design) < count:
            design.append(self._best(design, repeats, among))
        return design

    def choose(self, count: int, repeats: int, among: np.ndarray) -> list[int]:
        """Return ``count`` candidates, in the order in which they gain most."""
        design = self.extend([], count, repeats, among)
        for _ in range(_SWEEPS if count > 1 else 0):
            before = list(design)
            for place in range(count):
                design[place] = self._best(design[:place] + design[place + 1 :], repeats, among)
            if design == before:
                break
        return self.extend([], count, repeats, np.unique(design))

    def share_readings(self, design: Sequence[int], readings: int) -> dict[int, int]:
        """Share out some readings among a design's experiments, each where it gains most."""
        counts = Counter(dict.fromkeys(design, _LEAST_REPEATS))
        while counts.total() < readings:
            losses = {}
            for index in counts:
                others = [pair for pair in counts.items() if pair[0] != index]
                losses[index] = self._losses(others, counts[index] + 1, np.array([index]))[0]
            counts[min(losses, key=losses.__getitem__)] += 1
        return dict(counts)

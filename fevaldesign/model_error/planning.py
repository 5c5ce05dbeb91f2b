"""Choosing the experiments that narrow the QoI's error most.

Each particle is a Gaussian belief about the errors of all quantities. A set of experiments leaves
the QoI's error with a variance that does not depend on what they will read. The design minimises
the mean over the particles of its logarithm, which is the information gained about the QoI.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.flaws import WEIGHTS, Flaw
from fevaldesign.model_error.likelihood import Likelihood, respond
from fevaldesign.model_error.quantities import Quantities

#: The particles that a design is averaged over.
PLANNING_PARTICLES = 192
#: No error needs to be known better than this, so particles that reach it stop counting.
GOOD_ENOUGH = 0.005
#: A reading is taken to stray from the hypotheses by this share of its own uncertainty.
STRAYING = 0.03
#: The repeats of an experiment, on average, where the study does not set them.
USUAL_REPEATS = 6
#: How often every experiment of a design is exchanged for the best in its place.
_SWEEPS = 2
#: The fewest repeats that a design gives an experiment, so that its scatter shows the noise.
_LEAST_REPEATS = 2


class Gaussians(NamedTuple):
    """The errors of some quantities under each particle: ``mean + root @ standard normals``."""

    mean: Array  #: shape (particles, quantities)
    root: Array  #: shape (particles, quantities, weights)


@dataclass(frozen=True, eq=False)
class Belief:
    """What is believed of the errors, as particles that are each linearised about their mode."""

    flaws: list[Flaw]
    #: The mode of each particle's weights, and a root of their covariance. None before any data.
    mode: Array | None
    root: Array | None
    tilts: bool

    @classmethod
    def before_data(cls, flaws: list[Flaw], tilts: bool) -> "Belief":
        return cls(flaws, None, None, tilts)

    @classmethod
    def after_data(cls, likelihood: Likelihood, scores: Array, tilts: bool) -> "Belief":
        fit = likelihood.fit(scores)
        jacobian = fit.jacobian(fit.mode, tilts)
        whitened = fit.whiten(jacobian)
        _, singular, vectors = np.linalg.svd(whitened, full_matrices=False)
        shrinkage = 1 - 1 / np.hypot(1, singular)
        root = np.eye(jacobian.shape[2]) - vectors.swapaxes(1, 2) * shrinkage[:, None] @ vectors
        mode = jacobian.swapaxes(1, 2) @ fit.mode.solved[..., None]
        width = (jacobian.shape[2] - fit.linear.shape[2]) // 2
        for start in (0, width):  # the mode was found with the exponents held
            mode[:, start + WEIGHTS : start + width] = 0
        return cls(fit.flaws, mode, root, tilts)

    def of(self, quantities: Quantities) -> Gaussians:
        count = len(self.flaws[0].term)
        mean, blocks, start = np.zeros((count, len(quantities))), [], 0
        for flaw in self.flaws:
            basis = flaw.basis(quantities, self.tilts)
            if self.mode is None:
                slopes = quantities.slopes[:, flaw.term].T
            else:
                lam = (basis @ self.mode[:, start : start + basis.shape[2]])[..., 0]
                effect, slopes = respond(flaw, quantities, lam)
                mean += effect
            blocks.append(slopes[..., None] * basis)
            start += basis.shape[2]
        # A last column of zeros stands for the slack that the data share.
        stated = np.pad(quantities.stated, [(0, 0), (0, 1)])
        root = np.concatenate([*blocks, np.broadcast_to(stated, (count, *stated.shape))], axis=2)
        if self.mode is None or self.root is None:
            return Gaussians(mean, root)
        return Gaussians(mean + (stated @ self.mode[:, start:])[..., 0], root @ self.root)


class Planner:
    """Chooses among candidates, given by their index.

    Args:
        qoi, candidates: Their errors under the same particles.
        variances: Of one reading of each candidate.
    """

    def __init__(self, qoi: Gaussians, candidates: Gaussians, variances: Array) -> None:
        self._root, self._noise = candidates.root, variances
        self._qoi_variance = (qoi.root[:, 0] ** 2).sum(axis=1)
        self._with_qoi = (candidates.root @ qoi.root.swapaxes(1, 2))[..., 0]
        self._variance = np.einsum("pcw,pcw->pc", candidates.root, candidates.root)
        self._straying = STRAYING**2 * (self._variance + candidates.mean**2)
        self._columns: dict[int, Array] = {}

    def _covariance_with(self, index: int) -> Array:
        if index not in self._columns:
            self._columns[index] = (self._root @ self._root[:, index, :, None])[..., 0]
        return self._columns[index]

    def _losses(self, design: Sequence[tuple[int, int]], repeats: int, among: np.ndarray) -> Array:
        """Return the QoI's mean log variance with each of some candidates added to a design."""
        variance, with_qoi = self._variance[:, among], self._with_qoi[:, among]
        left = self._qoi_variance
        if design:
            chosen, counts = np.array(design).T
            columns = np.stack([self._covariance_with(index) for index in chosen], axis=1)
            own = self._noise[chosen] / counts + self._straying[:, chosen]
            lower = np.linalg.cholesky(columns[:, :, chosen] + own[..., None] * np.eye(len(chosen)))
            whitening = np.linalg.inv(lower)
            cross = whitening @ columns[:, :, among]
            qoi_cross = whitening @ self._with_qoi[:, chosen, None]
            variance = np.maximum(variance - np.einsum("pdc,pdc->pc", cross, cross), 0)
            with_qoi = with_qoi - (qoi_cross.swapaxes(1, 2) @ cross)[:, 0]
            left = left - (qoi_cross**2).sum(axis=(1, 2))
        variance = variance + self._noise[among] / repeats + self._straying[:, among]
        remaining = np.maximum(left[:, None] - with_qoi**2 / variance, 0)
        return np.log(remaining + GOOD_ENOUGH**2).mean(axis=0)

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

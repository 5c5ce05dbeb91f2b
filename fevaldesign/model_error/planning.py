"""Choosing the experiments that narrow the QoI's error most.

Under each particle the errors of all quantities are jointly normal. A set of experiments leaves
the QoI's error with a variance that does not depend on what they will read. The design minimises
the mean over the particles of its logarithm, by greedy additions and then an exchange algorithm.

Under a limit, what counts is the quantile of the specimens that must meet it. The uncertainty of
their scatter then adds to that variance.

That loss takes each particle's terms as known. Where a flaw is carried from another article, the
width rests as much on telling it from that article's own errors, which takes a spread of scenarios.
Such a design, and any of whole runs, also gains by its information on all errors: the log
determinant of its covariance over its noise, as in Bayesian D-optimality.
"""

import copy
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array, split
from fevaldesign.model_error.decision_rule import tail_of
from fevaldesign.model_error.mixture import GaussianMixture, MixtureErrors, noisy_root
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.specimens import allocation
from fevaldesign.study import Study

#: The particles that a design is averaged over.
PLANNING_PARTICLES = 192
#: No error needs to be known better than this, so particles that reach it stop counting.
_ERROR_FLOOR = 0.005
#: The weight of the information on all errors. It was chosen on seeds 0 to 15 of the families in
#: benchmarks/model_error/rig_families.py, where 0.1 to 1 do about equally well.
D_OPTIMALITY_WEIGHT = 0.2
#: The repeats of an experiment, on average, where the study does not set them.
USUAL_REPEATS = 6
#: How often every experiment of a design is exchanged for the best in its place.
_EXCHANGE_PASSES = 2
#: The fewest repeats that a design gives an experiment, so that its scatter shows the noise.
_LEAST_REPEATS = 2
#: The fewest specimens from which a design has a scatter inferred, and the most that it asks for
#: unless the study allows more.
_LEAST_SPECIMENS, _MOST_SPECIMENS = 3, 200
#: It tries this many numbers of them, and takes the least whose interval is within this factor of
#: the narrowest.
_NUMBERS_TRIED, _WIDTH_TOLERANCE = 6, 1.03


def least_specimens(study: Study) -> int:
    """Return the fewest specimens that a first design may ask for."""
    return _LEAST_SPECIMENS if any(each.is_unknown for each in study.scatter.values()) else 1


def loss_of(variances: Array) -> Array:
    """Return what a design minimises, from the QoI's variances in shape (particles, designs)."""
    return np.log(variances + _ERROR_FLOOR**2).mean(axis=0)


class Planner:
    """Chooses the rows of ``candidates`` that narrow the error of ``qoi`` most, under ``mixture``.

    Attributes:
        specimens: How many the readings of an article are spread over. None if all are alike.
    """

    def __init__(self, mixture: GaussianMixture, candidates: Quantities, qoi: PredictedQoi) -> None:
        self._study, self._tail = qoi.study, tail_of(qoi.study)
        self._all = np.arange(len(candidates))
        self.specimens: int | None = None
        self._errors = errors = MixtureErrors(mixture, candidates + qoi.quantities)
        variances = errors.variances()
        self._variance, self._qoi_variance = variances[:, :-1], variances[:, -1]
        self._noise = errors.noise[:, :-1]
        self._columns: dict[int, Array] = {}
        self._with_qoi = self._covariance_with(len(candidates))

    def _covariance_with(self, index: int) -> Array:
        if index not in self._columns:
            self._columns[index] = self._errors.covariances(np.array([index]))[:, :-1, 0]
        return self._columns[index]

    def _on_specimens(
        self, chosen: np.ndarray, repeats: Sequence[int], among: np.ndarray
    ) -> tuple[Array | float, ...]:
        """Return what the specimens add to four variances and covariances.

        They are those of the chosen experiments with each other and with the candidates, those of
        the candidates, and that of the quantile. The last of the ``repeats`` is a candidate's.
        """
        if self.specimens is None:
            return 0.0, 0.0, 0.0, 0.0
        articles = self._errors.articles[np.append(chosen, among[0])]
        counts = allocation.assignment(repeats, self.specimens, articles)
        loadings = self._errors.loadings
        overlaps, old, new = allocation.overlaps(counts), loadings[:, chosen], loadings[:, among]
        of_scatter: Array | float = 0.0
        if self._tail:
            of_old, of_new = (np.sqrt(self._noise[:, rows, None]) for rows in (chosen, among))
            information = allocation.information_on_scatter(
                counts, old / of_old, new / of_new, loadings[:, -1]
            )
            of_scatter = self._tail**2 * self._errors.variance_of_scatter(information)
        return (
            old @ old.swapaxes(1, 2) * overlaps[:-1, :-1],
            old @ new.swapaxes(1, 2) * overlaps[:-1, -1:],
            (new**2).sum(axis=2) * overlaps[-1, -1],
            of_scatter,
        )

    def _losses(
        self,
        design: Sequence[tuple[int, int]],
        repeats: int,
        among: np.ndarray,
        d_weight: float = 0.0,
    ) -> Array:
        """Return the QoI's mean log variance with each of some candidates added to a design.

        ``d_weight`` times the information that each adds on all errors is taken off.
        """
        articles = self._errors.articles[among]
        if self.specimens is not None and np.ptp(articles):  # each has specimens of its own
            losses = np.empty(len(among))
            for some in split(articles):
                losses[some] = self._losses(design, repeats, among[some], d_weight)
            return losses
        chosen, counts = np.array(design, int).reshape(-1, 2).T
        of_chosen, between, own, of_scatter = self._on_specimens(chosen, [*counts, repeats], among)
        variance, with_qoi = self._variance[:, among] + own, self._with_qoi[:, among]
        qoi_variance = self._qoi_variance
        if design:
            columns = np.stack([self._covariance_with(index) for index in chosen], axis=1)
            lower = noisy_root(columns[:, :, chosen] + of_chosen, self._noise[:, chosen] / counts)
            whitening = np.linalg.inv(lower)
            cross = whitening @ (columns[:, :, among] + between)
            qoi_cross = whitening @ self._with_qoi[:, chosen, None]
            variance = np.maximum(variance - np.einsum("pdc,pdc->pc", cross, cross), 0)
            with_qoi = with_qoi - (qoi_cross.swapaxes(1, 2) @ cross)[:, 0]
            qoi_variance = qoi_variance - (qoi_cross**2).sum(axis=(1, 2))
        variance = variance + self._noise[:, among] / repeats
        remaining = np.maximum(qoi_variance[:, None] - with_qoi**2 / variance, 0)
        losses = loss_of(remaining + of_scatter)
        if d_weight:
            losses -= d_weight * np.log(variance * repeats / self._noise[:, among]).mean(axis=0)
        return losses

    def best_gain(self, repeats: int) -> float:
        """Return how far the best single experiment, with these ``repeats``, lowers the loss."""
        losses = self._losses([], repeats, self._all)
        now = self._qoi_variance[:, None] + self._tail**2 * self._errors.variance_of_scatter()
        return float(loss_of(now).item() - losses.min())

    def with_specimens(self, count: int, repeats: int, least: int) -> "Planner":
        """Return the planner with the best number of specimens, which is ``least`` or more.

        The design has ``count`` experiments, each with these ``repeats``.
        """
        if not self._study.scatter:
            return self
        most = min(count * repeats, self._study.model_error.specimens or _MOST_SPECIMENS)
        tried = np.append(np.geomspace(least, most, _NUMBERS_TRIED).round(), repeats)
        planners, losses = [], []
        for specimens in np.unique(tried.clip(least, most)).astype(int).tolist():
            planners.append(planner := copy.copy(self))
            planner.specimens = specimens
            *others, last = planner.extend([], count, repeats)
            design = [(index, repeats) for index in others]
            losses.append(planner._losses(design, repeats, np.array([last]))[0])
        return planners[np.argmax(np.array(losses) <= min(losses) + 2 * np.log(_WIDTH_TOLERANCE))]

    def _best(self, chosen: Sequence[int], repeats: int, among: np.ndarray) -> int:
        """Return the best addition, which is a new candidate for as long as there is one."""
        fresh = np.setdiff1d(among, chosen)
        among = fresh if len(fresh) else among
        d_weight = D_OPTIMALITY_WEIGHT * bool(self._errors.articles.any())
        losses = self._losses([(index, repeats) for index in chosen], repeats, among, d_weight)
        # Rounding must not decide between candidates that are equally good.
        return int(among[np.argmax(losses <= losses.min() + 1e-7)])

    def extend(
        self, chosen: Sequence[int], count: int, repeats: int, among: np.ndarray | None = None
    ) -> list[int]:
        """Add to ``chosen`` greedily, from ``among`` or else all, until there are ``count``.

        All are indices of candidate experiments, each of which is read ``repeats`` times.
        """
        design = list(chosen)
        while len(design) < count:
            design.append(self._best(design, repeats, self._all if among is None else among))
        return design

    def choose(self, count: int, repeats: int) -> list[int]:
        """Return ``count`` candidates for so many ``repeats`` each, those that gain most first."""
        design = self.extend([], count, repeats)
        for _ in range(_EXCHANGE_PASSES if count > 1 else 0):
            before = list(design)
            for place in range(count):
                design[place] = self._best(design[:place] + design[place + 1 :], repeats, self._all)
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

"""Choosing whole runs within a budget. The loss is that of `planning`.

A run yields many readings for one cost, and they are averaged into a few pools, as inference will
do. Each run is of a new specimen, which all its readings share.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fevaldesign.columns import Array
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.spending import Design, KnapsackSearch, planned_run
from fevaldesign.model_error import pooling
from fevaldesign.model_error.candidates import Candidates, Step
from fevaldesign.model_error.decision_rule import tail_of
from fevaldesign.model_error.mixture import GaussianMixture, MixtureErrors, noisy_root
from fevaldesign.model_error.planning import D_OPTIMALITY_WEIGHT, loss_of
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.specimens import allocation

#: The pools of one run, unless it has more observables.
_POOLS = 4


def _pooled(
    candidates: Candidates, runs: Sequence[np.ndarray], noises: Mapping[str, Noise]
) -> tuple[Quantities, list[np.ndarray]]:
    """Return the pools of some runs' readings, and for each run the indices of its own."""
    quantities, sizes = candidates.quantities, [len(setups) for setups in candidates.setups]
    observables = np.arange(len(sizes)).repeat(sizes)
    labels: list[np.ndarray] = []
    members: list[np.ndarray] = []
    for rows in runs:
        own = pooling.pool_labels(quantities.sensor[rows], observables[rows], most=_POOLS)
        start = sum(map(len, members))
        labels.append(start + own)
        members.append(start + np.unique(own))
    label, readings = np.concatenate(labels), quantities.take(rows := np.concatenate(runs))
    weights: sparse.csr_array = pooling.pool_weights(label, readings.noise[:, 0])
    firsts = np.unique(label, return_index=True)[1]
    pools = readings.pooled(weights, firsts)
    # A noise that drifts is not counted on to average out within a pool.
    drifts = np.array([noises[setups.observable].correlated for setups in candidates.setups])
    noise = np.where(drifts[observables[rows][firsts], None], weights @ readings.noise, pools.noise)
    return replace(pools, noise=noise, pool=np.full(len(pools), -1)), members


class _Conditioned(NamedTuple):
    """What a design leaves, for each particle."""

    qoi_variance: Array
    #: The covariances of some runs' pools with the QoI, and within each run.
    with_qoi: Array
    within: Array
    #: The mean log determinant of the design's covariance over its noise.
    information: float


class _RunLosses:
    """The loss of a design of runs. Pools are whitened, so that one run's noise is the identity.

    Args:
        errors: Those of all pools, and last that of the QoI.
        members: Each run's pools.
        tail: From `tail_of`.
    """

    def __init__(self, errors: MixtureErrors, members: Sequence[np.ndarray], tail: float) -> None:
        self._errors, self._tail, size = errors, tail, max(map(len, members))
        # Runs with fewer pools are padded with rows that the whitening makes zero.
        self._groups = groups = np.array([np.resize(own, size) for own in members])
        is_real = np.arange(size) < np.array(list(map(len, members)))[:, None]
        loadings, noise = errors.loadings[:, groups] * is_real[..., None], errors.noise[:, groups]
        of_run = loadings @ loadings.swapaxes(2, 3) + noise[..., None] * np.eye(size)
        self._whitening = np.linalg.inv(np.linalg.cholesky(of_run)) * is_real[..., None]
        self._within = self._whitening @ errors.within(groups) @ self._whitening.swapaxes(2, 3)
        with_qoi = errors.covariances(np.array([errors.mean.shape[1] - 1]))
        self._qoi_variance = np.maximum(with_qoi[:, -1, 0], 0)
        self._with_qoi = self._whitening @ with_qoi[:, groups]
        self._columns: dict[int, Array] = {}
        # The share of the variance of a specimen's QoI that one run of it explains.
        of_qoi = errors.loadings[:, -1] / np.maximum(errors.scatter[:, None], 1e-300)
        shown = self._whitening @ loadings @ of_qoi[:, None, :, None]
        self._reliability = (shown**2).sum(axis=(2, 3))

    def _covariance_with(self, run: int) -> Array:
        """Return that of all runs' pools with one run's, of shape (particles, runs, size, size)."""
        if run not in self._columns:
            columns = self._errors.covariances(self._groups[run])[:, self._groups]
            own = self._whitening[:, run, None].swapaxes(2, 3)
            self._columns[run] = self._whitening @ columns @ own
        return self._columns[run]

    def _conditioned(self, design: Design, among: np.ndarray) -> _Conditioned:
        qoi_variance = self._qoi_variance
        with_qoi, within = self._with_qoi[:, among], self._within[:, among]
        if not design:
            return _Conditioned(qoi_variance, with_qoi, within, 0.0)
        chosen, size = list(design), self._groups.shape[1]
        shape = len(qoi_variance), len(chosen) * size, -1
        rows = np.append(chosen, among)
        columns = np.concatenate([self._covariance_with(run)[:, rows] for run in chosen], axis=3)
        noise = np.tile(1 / np.repeat(list(design.values()), size), (len(qoi_variance), 1))
        whitening = np.linalg.inv(noisy_root(columns[:, : len(chosen)].reshape(shape), noise))
        qoi_cross = whitening @ self._with_qoi[:, chosen].reshape(shape)
        with_chosen = columns[:, len(chosen) :].reshape(len(qoi_variance), -1, shape[1])
        cross = with_chosen @ whitening.swapaxes(1, 2)
        with_qoi = with_qoi - (cross @ qoi_cross).reshape(with_qoi.shape)
        cross = cross.reshape(len(qoi_variance), len(among), size, shape[1])
        information = -np.log(whitening.diagonal(axis1=1, axis2=2) ** 2 * noise).sum(axis=1).mean()
        qoi_variance = qoi_variance - (qoi_cross**2).sum(axis=(1, 2))
        return _Conditioned(
            qoi_variance, with_qoi, within - cross @ cross.swapaxes(2, 3), information
        )

    def _of_scatter(self, design: Design, added: Array | float, best: Array | float) -> Array:
        """Return what the scatter adds to the quantile's variance, as `allocation` has it."""
        squares = self._reliability[:, list(design)] ** 2
        total = (squares @ np.array(list(design.values())))[:, None] + added
        best = np.maximum(squares.max(axis=1, initial=0, keepdims=True), best)
        return self._tail**2 * self._errors.variance_of_scatter(2 * (total - best))

    def loss(self, design: Design) -> float:
        qoi_variance, _, _, information = self._conditioned(design, np.zeros(1, int))
        of_qoi = loss_of(np.maximum(qoi_variance, 0)[:, None] + self._of_scatter(design, 0.0, 0.0))
        return float(of_qoi[0] - D_OPTIMALITY_WEIGHT * information)

    def losses(
        self,
        design: Design,
        among: np.ndarray,
        counts: np.ndarray,
        d_weight: float = D_OPTIMALITY_WEIGHT,
    ) -> Array:
        qoi_variance, with_qoi, within, information = self._conditioned(design, among)
        over_noise = counts[:, None, None] * within + np.eye(within.shape[2])
        gained = counts * (with_qoi * np.linalg.solve(over_noise, with_qoi)).sum(axis=(2, 3))
        squares = self._reliability[:, among] ** 2
        of_scatter = self._of_scatter(design, counts * squares, squares)
        of_qoi = loss_of(np.maximum(qoi_variance[:, None] - gained, 0) + of_scatter)
        return of_qoi - d_weight * (information + np.linalg.slogdet(over_noise)[1].mean(axis=0))


class RunPlanner:
    """Chooses the runs of ``pool``, made of ``candidates``, that tell most of ``qoi``.

    The errors are those of ``mixture``, and ``noises`` has an entry for each observable.

    Attributes:
        quantities: The runs' pools, which a `Step` refers to.
        search: Finds the best design for a sum of money.
    """

    def __init__(
        self,
        pool: Pool,
        candidates: Candidates,
        noises: Mapping[str, Noise],
        mixture: GaussianMixture,
        qoi: Quantities,
    ) -> None:
        self._study, self._candidates = pool.study, candidates
        self._runs = pool.runs(candidates.setups)
        rows = [run.rows for run in self._runs]
        self.quantities, self._members = _pooled(candidates, rows, noises)
        errors = MixtureErrors(mixture, self.quantities + qoi)
        self._losses = _RunLosses(errors, self._members, tail_of(pool.study))
        self.search = KnapsackSearch(self._runs, self._losses, pool.study.model_error.experiments)

    def best_gain(self) -> float:
        """Return how far the best single run lowers the loss."""
        every, nothing = np.arange(len(self._runs)), Design()
        losses = self._losses.losses(nothing, every, np.ones(len(every), int), d_weight=0)
        return self._losses.loss(nothing) - float(losses.min())

    def steps(self, additions: Sequence[Design], taken: Collection[str] = ()) -> list[Step]:
        """Return a step for each of ``additions``, with no specimen's label that is ``taken``."""
        design: Design = Counter()
        steps, free, scatters = [], allocation.free_labels(taken), bool(self._study.scatter)
        for added in additions:
            planned = []
            for index, count in added.items():
                run, labels = self._runs[index], list(itertools.islice(free, count * scatters))
                readings = tuple(self._candidates.planned(i, count, labels) for i in run.rows)
                planned.append(planned_run(run, count, readings))
            design += added
            repeats = {int(i): n for index, n in design.items() for i in self._members[index]}
            blocks = (np.ones((len(self._members[index]), n)) for index, n in design.items())
            assigned = linalg.block_diag(*blocks) if scatters else None
            experiments = [each for own in planned for each in own.readings]
            steps.append(
                Step(experiments, repeats, assigned, planned, self.search.spending(design))
            )
        return steps

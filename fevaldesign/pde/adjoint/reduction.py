"""When reduced bases serve a model's solves, and how they are trained.

A method that is about to evaluate many samples states their *population*. The bases are made from
that and from the work that is asked for, and never from what was evaluated before. So every group
of ranks, and a run that resumes, makes the same ones.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import ComputationError
from fevaldesign.pde.adjoint.blocks import Block, ModeBlock, SolveBlock
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.context.state import always_new
from fevaldesign.pde.context.store import Store
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.solvers.reduced_basis import BasisFull, ReducedBasis, vectors_within
from fevaldesign.runtime.hashing import digest_data

#: At a sample that training has left out, the answer must be this near to that of full solves.
AGREEMENT = 1e-6
#: With fewer different matrices, training costs more than it saves.
FEWEST_MATRICES = 32
#: So it does with fewer than this times ``p**2``, if ``p`` inputs vary in them. Layers and chequers
#: of 4 to 9 materials, each known to 2 to 15%, took from ``2 p**2`` to ``11 p**2`` vectors.
_MATRICES_PER_SQUARE = 4
#: A vector costs up to a third of a full solve, and so more than this for each sample cannot pay.
_VECTORS_PER_SAMPLE = 3
#: With fewer unknowns than this for each vector, the dense solves are no faster than a sparse one.
_UNKNOWNS_PER_VECTOR = 10
#: Training takes the farthest samples first, and ends when this many in a row add no vector.
_PATIENCE = 8

_Bases = dict[SolveBlock, ReducedBasis]


class Work(NamedTuple):
    """The solves that an evaluation needs at each point."""

    #: Tells these solves from all others.
    key: Hashable
    blocks: Sequence[Block]
    #: The inputs that they depend on.
    inputs: Names
    #: Makes them, at the present point.
    solve: Callable[[], object]


class Answer(NamedTuple):
    """What is read from those solves, by which the bases are validated."""

    key: Hashable
    #: All the inputs that it depends on, and those that it is differentiated for.
    inputs: Names
    names: Names
    #: Returns arrays of shape (1 + names, entries) at the present point. The entries of one array
    #: have the same unit.
    compute: Callable[[], Sequence[Array]]


class _TrainingSet(NamedTuple):
    digest: str
    #: The population's rows that differ in the inputs of some work, the farthest out first.
    rows: np.ndarray
    held_out: int
    centre: dict[str, float]


def _training_set(population: Columns, inputs: Names, in_matrices: Names) -> _TrainingSet | None:
    """Return a population's distinct rows, if they have enough matrices for a basis to pay."""
    matrices = np.unique(np.column_stack([population[name] for name in in_matrices]), axis=0)
    table = np.column_stack([population[name] for name in inputs])
    fewest = _MATRICES_PER_SQUARE * int(np.count_nonzero(np.ptp(matrices, axis=0))) ** 2
    if len(matrices) < max(fewest, FEWEST_MATRICES) or not np.isfinite(table).all():
        return None
    table, first = np.unique(table, axis=0, return_index=True)
    centre, ranges = np.median(table, axis=0), np.ptp(table, axis=0)
    distances = np.linalg.norm((table - centre) / np.where(ranges > 0, ranges, 1), axis=1)
    rows, index = first[np.argsort(-distances, kind="stable")], len(first) // 8
    return _TrainingSet(
        digest=digest_data(table),
        rows=np.delete(rows, index),
        held_out=int(rows[index]),
        centre=dict(zip(inputs, centre.tolist(), strict=True)),
    )


class Reduction:
    """Trains and keeps the reduced bases of one ``tape``. Every method is collective.

    Attributes:
        population: Points like those that are about to be evaluated, or None for full solves.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape, self._context = tape, tape.context
        self.population: Columns | None = None
        #: The latest population, and its training set for each work. A search asks again and again.
        self._latest: Columns | None = None
        self._training_sets: dict[Hashable, _TrainingSet | None] = {}
        #: Whether some bases gave an answer to within `AGREEMENT`. Each entry is charged one byte.
        self._validated = Store(np.inf)

    def _reducible(self, work: Work) -> list[SolveBlock]:
        """Return the blocks whose matrices change, if each can have a basis."""
        graph = self._context.graph
        solving = [b for b in work.blocks if isinstance(b, SolveBlock)]
        varying = [block for block in solving if graph.depends[block.functions[0]]]
        if any(isinstance(block, ModeBlock) or not block.linear for block in varying):
            return []
        changing = [block for block in varying if graph.inputs_of(block.operator.terminals)]
        return changing if all(block.operator.terms for block in changing) else []

    def _training_for(self, work: Work, population: Columns) -> _TrainingSet | None:
        if population is not self._latest:
            self._latest, self._training_sets = population, {}
        if work.key not in self._training_sets:
            terminals = [t for block in self._reducible(work) for t in block.operator.terminals]
            in_matrices = self._context.variables.in_order(self._context.graph.inputs_of(terminals))
            self._training_sets[work.key] = (
                _training_set(population, work.inputs, in_matrices) if in_matrices else None
            )
        return self._training_sets[work.key]

    def choose(self, work: Work, answer: Answer) -> Hashable:
        """Return a label for the bases of ``work``, or None unless they give ``answer`` well.

        This leaves the inputs at any values.
        """
        population = self.population
        if population is None or row_count(population) < FEWEST_MATRICES:
            return None
        if not population.keys() >= set(answer.inputs):
            return None
        if (training := self._training_for(work, population)) is None:
            return None
        label, point = (work.key, training.digest), row(population, training.held_out)
        point = {name: point[name] for name in answer.inputs}
        key = (label, answer.key, *point.values())
        self._validated.begin(0)
        if (is_valid := self._validated.get(key)) is None:
            scales = np.array([np.abs(population[name]).max() or 1 for name in answer.names])
            is_valid = self._agrees(work, label, answer, point, scales)
            self._validated.put(key, is_valid, 1)
        return label if is_valid else None

    def _agrees(
        self, work: Work, label: Hashable, answer: Answer, point: dict[str, float], scales: Array
    ) -> bool:
        """Compare an answer with that of full solves, at a point that training has left out.

        The tolerance bounds the error of a whole field. An output may read only a faint part of it.
        """
        if not (bases := self._bases(work, label)):
            return False
        misses = sum(basis.misses for basis in bases.values())
        self._context.state.set_point(point)
        try:
            with self._attached(bases, label):
                reduced = answer.compute()
            full = answer.compute()
        except ComputationError:
            return False
        weights = np.append(1, scales)[:, None]
        for approx, exact in zip(reduced, full, strict=True):
            local = [np.abs(weights * a).max(axis=1, initial=0) for a in (approx - exact, exact)]
            errors, sizes = np.max(self._context.comm.allgather(local), axis=0)
            sizes[0], sizes[1:] = sizes.max(), sizes[1:].max(initial=0)
            if not (errors <= AGREEMENT * sizes).all():
                return False
        return misses == sum(basis.misses for basis in bases.values())

    @contextmanager
    def _attached(self, bases: _Bases, label: Hashable) -> Iterator[None]:
        try:
            for block, basis in bases.items():
                block.basis = basis
            with self._context.state.in_basis(label):
                yield
        finally:
            for block in bases:
                block.basis = None

    @contextmanager
    def using(self, work: Work, label: Hashable) -> Iterator[None]:
        """Solve ``work`` by the bases of `choose`'s ``label``, for the length of a block.

        Entering it may leave the inputs at any values.
        """
        with self._attached({} if label is None else self._bases(work, label), label):
            yield

    def _bases(self, work: Work, label: Hashable) -> _Bases:
        store = self._context.resources.bases
        store.begin(0)
        if (bases := store.get(label)) is None:
            bases = {}
            with suppress(ComputationError):
                bases = self._train(work)
            # The latest is kept even where other problems' terms have taken its room.
            store.put(label, bases, min(sum(each.size for each in bases.values()), store.budget))
        return bases

    def _assemble_terms(self, blocks: Sequence[SolveBlock]) -> float:
        """Assemble the blocks' terms, and return the bytes that one work's bases may take."""
        resources = self._context.resources
        room = resources.budget.factorisations
        for operator in (block.operator for block in blocks):
            terms = operator.terms
            assert terms is not None
            before = terms.size
            terms.prepare(operator.fixed, room)
            resources.bases.budget = max(resources.bases.budget - (terms.size - before), 0)
            room -= terms.size
        return room / 2  # a QoI's bases and an observable's are held together

    def _train(self, work: Work) -> _Bases:
        assert self.population is not None
        population = {name: self.population[name] for name in work.inputs}
        training, blocks = self._training_sets[work.key], self._reducible(work)
        assert training is not None
        state = self._context.state
        state.set_point(training.centre)
        depends = self._context.graph.depends
        self._tape.recompute([block for block in work.blocks if not depends[block.functions[0]]])
        for block in blocks:
            # A new solver, since multigrid keeps what it has learnt of earlier matrices.
            block.operator.release()
        centres = [block.operator.solver() for block in blocks]
        room = self._assemble_terms(blocks) / len(blocks)
        max_vectors = min(
            _VECTORS_PER_SAMPLE * len(training.rows),
            *(vectors_within(block.operator, room) for block in blocks),
            *(block.operator.layout.total // _UNKNOWNS_PER_VECTOR for block in blocks),
        )
        if max_vectors < 1:
            return {}
        pairs = zip(blocks, centres, strict=True)
        bases = {b: ReducedBasis(b.operator, centre, max_vectors) for b, centre in pairs}
        counts: list[int] = []
        with self._attached(bases, always_new()), suppress(BasisFull):
            for index in training.rows:
                state.set_point(row(population, index))
                with suppress(ComputationError):
                    work.solve()
                counts.append(sum(basis.count for basis in bases.values()))
                if len(counts) > _PATIENCE and counts[-1] == counts[-1 - _PATIENCE]:
                    break
        for basis in bases.values():
            basis.freeze()
        return bases

"""A model's blocks in order, and the reuse of what they have computed."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array, Columns
from fevaldesign.pde.adjoint.blocks import Block, SolveBlock, blocks_for
from fevaldesign.pde.adjoint.system import System
from fevaldesign.pde.adjoint.timeloop import TimeLoop
from fevaldesign.pde.assembly.differentiable import Arrays
from fevaldesign.pde.context import Context, digest
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.runtime.cache import cached_arrays


class Subtape(NamedTuple):
    """The part of a tape that something depends on."""

    blocks: list[Block]  #: steady ones, in order
    loop: TimeLoop | None


class Tape:
    """A ``system``'s steady blocks, then perhaps its time loop. Every method is collective.

    The tape is read off the user's problems once. Nothing is recorded while a model runs.

    Attributes:
        constant_solutions: Those known so far that depend on no input, by each block's first
            Function. Tapes may share them.
    """

    def __init__(
        self, context: Context, system: System, constant_solutions: Arrays | None = None
    ) -> None:
        self.context, self.functions = context, context.variables.computed
        self.blocks = blocks_for(context, system.steady)
        self.loop = None if system.loop is None else TimeLoop(context, system.loop)
        #: The time levels. A steady model has one.
        self.times = np.zeros(1) if self.loop is None else self.loop.times
        self._keys = {function: context.state.key([function]) for function in self.functions}
        self.constant_solutions = {} if constant_solutions is None else constant_solutions

    @property
    def solve_blocks(self) -> list[SolveBlock]:
        """The blocks that solve a problem, steady or in the loop."""
        blocks = self.blocks + (self.loop.step_blocks if self.loop else [])
        return [block for block in blocks if isinstance(block, SolveBlock)]

    def identity(self) -> object:
        """Return what, besides their UFL, decides the solutions."""
        loop, blocks = self.loop, list(self.blocks)
        result: list[object] = []
        if loop is not None:
            blocks += loop.initial_blocks + loop.step_blocks
            links = [self.functions.index(new) for new in loop.previous.values()]
            result += [loop.times.tolist(), links]
        return result + [(self.functions.index(b.functions[0]), b.identity()) for b in blocks]

    def needed_for(self, terminals: Collection[Terminal]) -> Subtape:
        """Return the part of the tape that ``terminals`` depend on."""
        needed = set(terminals)
        loop = self.loop if needed & self.context.variables.evolving else None
        if loop is not None:
            needed |= loop.terminals
        for block in reversed(self.blocks):
            if not needed.isdisjoint(block.functions):
                needed |= block.terminals
        blocks = [block for block in self.blocks if not needed.isdisjoint(block.functions)]
        return Subtape(blocks, loop)

    def downstream_of(self, functions: Collection[fem.Function]) -> frozenset[fem.Function]:
        """Return ``functions`` with all that is computed from them. A loop counts as a whole."""
        reached = set(functions)
        for block in self.blocks:
            if not reached.isdisjoint(block.terminals):
                reached.update(block.functions)
        loop = self.loop
        if loop is not None and not reached.isdisjoint([*loop.terminals, *loop.functions]):
            reached.update(loop.functions)
        return frozenset(reached)

    def order_points(self, points: Columns, count: int) -> list[int]:
        """Return the indices of ``count`` ``points``, grouped by their linear operators."""
        terminals = [t for b in self.solve_blocks if b.linear for t in b.operator.terminals]
        in_matrices = self.context.graph.inputs_of(terminals) & set(points)
        columns = [points[name] for name in self.context.variables.in_order(in_matrices)]
        first: dict[tuple[float, ...], int] = {}
        keys = [first.setdefault(tuple(column[i] for column in columns), i) for i in range(count)]
        return sorted(range(count), key=keys.__getitem__)

    def recompute(self, blocks: Sequence[Block]) -> None:
        """Give the Functions of the steady ``blocks`` their values at the present point."""
        resources = self.context.resources
        for block in blocks:
            function, unknowns = block.functions[0], block.unknowns
            resources.originals.keep(block.functions)
            if not self.context.graph.depends[function]:
                if function not in self.constant_solutions:
                    self.constant_solutions[function] = self._compute_once(block)
                unknowns.assign(self.constant_solutions[function])
                continue
            key = (function, self._keys[function]())
            if (kept := resources.solutions.get(key)) is not None:
                unknowns.assign(kept)
            else:
                block.recompute()
                resources.solutions.put(key, unknowns.values(), resources.bytes_of(block.functions))

    def _compute_once(self, block: Block) -> Array:
        """Return the solution of a block that depends on no input.

        Its solvers are freed, unless the sensitivity to a suspect may need them.
        """
        if isinstance(block, SolveBlock) and block.problem.cache:
            result = self._cached_on_disk(block)
        else:
            block.recompute()
            result = block.unknowns.values()
        after_suspects = self.downstream_of(
            [f for b in self.blocks if b.suspected for f in b.functions]
        )
        if isinstance(block, SolveBlock) and after_suspects.isdisjoint(block.functions):
            block.operator.release()
        return result

    def _cached_on_disk(self, block: SolveBlock) -> Array:
        """Return a solution from the cache on disk, after computing it if it is not there."""
        context, comm = self.context, self.context.comm

        def compute() -> dict[str, Array]:
            block.recompute()
            shares = comm.allgather(block.unknowns.values())
            return {str(rank): share for rank, share in enumerate(shares)}

        needed = self.needed_for(block.functions).blocks
        prepared = [item for each in needed for item in each.prepared]
        key = [
            digest.of_ufl(context.resources.mesh, context.variables, prepared),
            repr([each.identity() for each in needed]),
            *map(digest.of_numbering, block.unknowns.spaces),
        ]
        return cached_arrays(comm, "solution", key, compute)[str(comm.rank)]

    def evaluate_tlm(self, blocks: Sequence[Block], names: Names) -> Arrays:
        """Return the tangents of steady ``blocks``, at the solutions that their Functions hold.

        Each has shape (names, local entries). A Function that depends on no name is left out.
        """
        resources = self.context.resources
        tangents: Arrays = {}
        for block in blocks:
            function = block.functions[0]
            if self.context.graph.depends_on(function, names):
                key = (function, self._keys[function](), names)
                if (tangent := resources.solutions.get(key)) is None:
                    tangent = block.evaluate_tlm(names, tangents)
                    size = len(names) * resources.bytes_of(block.functions)
                    resources.solutions.put(key, tangent, size)
                tangents |= tangent
        return tangents

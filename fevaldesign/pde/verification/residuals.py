"""Dual-weighted residuals (Becker and Rannacher 2001), with the adjoint one degree higher.

The model's solution ``u`` leaves a residual ``F(u)`` in the higher space, and misses the Dirichlet
values ``g`` there. With that space's Jacobian ``A`` at ``u``, and the adjoint ``A.T z = dJ/du``,

    exact J - J(u) ≈ -z @ F(u) + w @ (g - u),

where ``w`` is the adjoint's reaction on the boundary. The same number is ``dJ/du @ e`` for the
Newton step ``A e = -F(u)``. One such step serves all sensors, so the errors come from it, and the
adjoint is solved to say which cells they come from.

The first order alone misses the whole error of an energy, for which ``dJ/du @ e`` is zero by
Galerkin orthogonality. So the estimate is ``J(u + e) - J(u)``, and the adjoint is taken at
``u + e / 2``, which gives the same for any quadratic ``J``.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split, take
from fevaldesign.model.base import Field
from fevaldesign.model.discretisation import Resolution
from fevaldesign.pde.adjoint import sweeps
from fevaldesign.pde.adjoint.blocks import Block, SolveBlock
from fevaldesign.pde.adjoint.calls import at_point, columns_for
from fevaldesign.pde.adjoint.system import System
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays
from fevaldesign.pde.assembly.points import cell_dofs
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.functionals.fields import at_vertices
from fevaldesign.pde.verification.enrichment import Enrichment, interpolate

#: The adjoint is swept for a name that no input has.
_ERROR: Names = ("the discretisation error",)
_SHARE = "error_share"


def _boundary_defect(block: Block) -> Array:
    """Return ``g - u`` where a block prescribes its values."""
    return block.prescribed.value() - block.unknowns.values()[block.prescribed.dofs]


class _EnrichedTape(Tape):
    """Takes one Newton step in the higher spaces, from the model's own solution.

    Attributes:
        is_halfway: Whether the Functions end at ``u + e / 2``, and not at ``u + e``.
    """

    def __init__(self, enrichment: Enrichment) -> None:
        super().__init__(*enrichment.prepared())
        self.lower = {higher: own for own, higher in enrichment.functions.items()}
        self.is_halfway = False

    def recompute(self, blocks: Sequence[Block]) -> None:
        starts = []
        for block in blocks:
            for function in block.functions:
                interpolate(function, self.lower[function])
            starts.append(block.unknowns.values())
            if isinstance(block, SolveBlock):
                loads, defect = -block.residual.value()[None], _boundary_defect(block)[None]
                block.unknowns.assign(starts[-1] + block.solver().solve(loads, defect)[0])
            else:
                block.recompute()
        for block, start in zip(blocks, starts, strict=True) if self.is_halfway else ():
            block.unknowns.assign((start + block.unknowns.values()) / 2)


class _LocalisingSweep(AdjointSweep):
    """Splits the error by degree of freedom, after algebraic filtering (Braack and Ern 2003).

    By Galerkin orthogonality, the part of ``z`` that lies in the model's own space adds nothing.
    Taking it out leaves terms that are large only where the mesh is too coarse.

    Attributes:
        shares: For each Function, this rank's unassembled share of the error at each entry.
    """

    def __init__(self, tape: _EnrichedTape) -> None:
        super().__init__(_ERROR, tape.functions)
        self._lower, self._blocks = tape.lower, {block.functions[0]: block for block in tape.blocks}
        self.shares: Arrays = {}

    def _filtered(self, function: fem.Function, adjoint: Array) -> Array:
        higher, lower = (fem.Function(f.function_space) for f in (function, self._lower[function]))
        higher.x.array[:] = adjoint
        interpolate(lower, higher)
        interpolate(higher, lower)
        return adjoint - higher.x.array

    def visit(self, function: fem.Function, adjoint: Array | None, reactions: Array) -> None:
        block = self._blocks[function]
        shares = np.zeros(block.unknowns.layout.local)
        if isinstance(block, SolveBlock) and adjoint is not None:
            parts = [self._filtered(*pair) for pair in block.unknowns.split(adjoint).items()]
            shares -= block.unknowns.join(parts) * block.residual.value()
        shares[block.prescribed.dofs] += reactions * _boundary_defect(block)
        self.shares |= block.unknowns.split(2 * shares)  # halfway, half of each residual is left


def _owned_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the degrees of freedom of each cell that this rank owns."""
    topology = space.mesh.topology
    return cell_dofs(space, slice(topology.index_map(topology.dim).size_local))


def _per_cell(context: Context, space: fem.FunctionSpace, load: Array) -> Array:
    """Return each entry of a load, assembled, over the number of cells that meet at it."""
    layout = context.resources.layout(space)
    cells = np.bincount(_owned_dofs(space).ravel(), minlength=layout.local).astype(float)
    result = np.zeros(layout.local)
    result[: layout.owned] = layout.collect(load) / layout.collect(cells)
    return layout.share(result)


class UFLDiscretisation:
    """The `Discretisation` of a UFL model's ``outputs``, which documents its methods."""

    def __init__(self, tape: Tape, system: System, outputs: Mapping[str, BoundOutput]) -> None:
        self._tape, self._system, self._outputs = tape, system, outputs
        self._mesh: Mesh = tape.context.resources.mesh
        self._enriched_outputs: dict[str, BoundOutput] = {}

    def _resolution_of(self, tape: Tape) -> Resolution:
        topology, blocks = self._mesh.topology, tape.solve_blocks
        choices = [block.operator.choice for block in blocks]
        return Resolution(
            cells=topology.index_map(topology.dim).size_global,
            unknowns=max((block.unknowns.layout.total for block in blocks), default=1),
            dimension=topology.dim,
            steps=len(tape.times) - 1,
            is_factorised=any(each.options.get("ksp_type") == "preonly" for each in choices),
        )

    @property
    def resolution(self) -> Resolution:
        return self._resolution_of(self._tape)

    @cached_property
    def _enrichment(self) -> Enrichment:
        return Enrichment(self._tape.context, self._system)

    @cached_property
    def _enriched(self) -> _EnrichedTape:
        return _EnrichedTape(self._enrichment)

    def enriched_resolution(self) -> Resolution:
        return self._resolution_of(self._enriched)

    def _enriched_output(self, output: str) -> BoundOutput:
        if output not in self._enriched_outputs:
            bound, context = self._outputs[output], self._enriched.context
            functionals = {
                each: each.restated(context, self._enrichment.restated(each.prepared))
                for each in bound.functionals
            }
            self._enriched_outputs[output] = bound.restated(context, functionals)
        return self._enriched_outputs[output]

    @contextmanager
    def _solved(
        self, output: str, point: Mapping[str, float], sensors: Columns, *, is_halfway: bool = False
    ) -> Iterator[Array]:
        """Solve the model, and yield an output's values. The solution lasts for the block."""
        point = {name: point[name] for name in self._outputs[output].inputs}
        self._tape.context.resources.solutions.begin(0)
        self._enriched.is_halfway = is_halfway
        with at_point(self._tape, output, point):
            self._enriched.context.state.set_point(point)
            yield sweeps.evaluate_tlm(self._tape, self._outputs[output].at(sensors), ())[0]

    def residual_errors(self, output: str, points: Columns, sensors: Columns) -> Array:
        bound, enriched = self._outputs[output], self._enriched_output(output)
        errors = np.empty(row_count({**points, **sensors}))
        points = columns_for(output, bound.inputs, points)
        sensors = columns_for(output, bound.sensor_names, sensors)
        for rows in split(label_rows(points, len(errors))):
            at = take(sensors, rows)
            with self._solved(output, row(points, rows[0]), at) as values:
                # The output's own quadrature is finer there, which counts its error too.
                errors[rows] = sweeps.evaluate_tlm(self._enriched, enriched.at(at), ())[0] - values
        return errors

    def cell_shares(self, output: str, point: Mapping[str, float]) -> fem.Function:
        """Return each cell's share of the error of an output that has no sensor parameter."""
        tape, sweep = self._enriched, _LocalisingSweep(self._enriched)
        with self._solved(output, point, {}, is_halfway=True):
            sweeps.evaluate_adj(tape, self._enriched_output(output).at({}), _ERROR, lambda: sweep)
        shares = fem.Function(tape.context.resources.cell_space(self._mesh), name=_SHARE)
        for function, load in sweep.shares.items():
            if (space := function.function_space).mesh is self._mesh:
                by_cell = _per_cell(tape.context, space, load)[_owned_dofs(space)].sum(axis=1)
                shares.x.array[_owned_dofs(shares.function_space)[:, 0]] += by_cell
        shares.x.scatter_forward()
        return shares

    def write_shares(self, output: str, point: Mapping[str, float], stem: Path) -> Field:
        shares, context = self.cell_shares(output, point), self._tape.context
        with io.VTKFile(context.comm, stem.with_suffix(".pvd"), "w") as file:
            file.write_function(shares)
        drawn = fem.Function(space := fem.functionspace(self._mesh, ("Lagrange", 1)))
        sums, sizes = np.zeros(len(drawn.x.array)), np.abs(shares.x.array)
        np.add.at(sums, _owned_dofs(space), sizes[_owned_dofs(shares.function_space)])
        drawn.x.array[:] = _per_cell(context, space, sums)
        with self._solved(output, point, {}):
            return at_vertices(context, {_SHARE: drawn}, self._system.preparer.position)[0]

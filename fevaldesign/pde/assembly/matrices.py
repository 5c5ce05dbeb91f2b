"""Bilinear forms, plain or blocked, as PETSc matrices with no boundary conditions."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.context import Context

# petsc4py's stubs take an array for no sequence, and a member of an enumeration for a plain int.
set_entries = cast(Callable[[PETSc.Vec, Array], None], PETSc.Vec.setArray)
SAME_PATTERN = cast(PETSc.Mat.Structure, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
_WITHIN_PATTERN = cast(PETSc.Mat.Structure, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
_OTHER_PATTERN = cast(PETSc.Mat.Structure, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
KEEP_PATTERN = cast(PETSc.Mat.Option, PETSc.Mat.Option.KEEP_NONZERO_PATTERN)
#: A value and a column index.
BYTES_PER_NONZERO = 12

#: What DOLFINx assembles into one matrix: a form, or rows of them with None for a zero block.
_Layer = fem.Form | list[list[fem.Form | None]]


class MatrixForm:
    """A compiled bilinear form, from prepared ``blocks``. Every method is collective.

    A blocked one needs ``spaces``, the space of each row and column.
    """

    def __init__(
        self, context: Context, blocks: symbolic.Blocks, spaces: Sequence[fem.FunctionSpace] = ()
    ) -> None:
        self._context = context
        self._layers: Sequence[_Layer]
        if len(blocks) == 1:
            self._layers = context.resources.meshes.compile(blocks[0][0])
        else:
            self._layers = self._blocked_layers(blocks, spaces)
        #: One matrix for each layer, if there are several.
        self._work: list[PETSc.Mat] = []

    def _blocked_layers(
        self, blocks: symbolic.Blocks, spaces: Sequence[fem.FunctionSpace]
    ) -> list[_Layer]:
        """Give every diagonal block its full pattern, which Dirichlet rows and DOLFINx need."""
        compile_form = self._context.resources.meshes.compile
        compiled = [[compile_form(form) for form in row] for row in blocks]
        for i, space in enumerate(spaces):
            if not any(_covers_mesh(integral, space) for integral in blocks[i][i].integrals()):
                compiled[i][i] += compile_form(_zero_form(space))
        layers: list[_Layer] = []
        for depth in range(max(len(forms) for row in compiled for forms in row)):
            layer = [[f[depth] if depth < len(f) else None for f in row] for row in compiled]
            for i, space in enumerate(spaces):
                layer[i][i] = layer[i][i] or compile_form(_zero_form(space))[0]
            layers.append(layer)
        return layers

    def create(self) -> PETSc.Mat:
        """Return a new matrix for this form, which the caller must destroy."""
        if len(self._layers) == 1:
            return compat.create_matrix(self._layers[0])
        first, *others = self._assembled_layers()
        matrix = first.duplicate()
        for other in others:
            matrix.axpy(1.0, other, _OTHER_PATTERN)
        return matrix

    def assemble_into(self, matrix: PETSc.Mat) -> None:
        """Overwrite ``matrix``, which is from `create` or is a copy of one."""
        if len(self._layers) == 1:
            _assemble(matrix, self._layers[0])
            return
        matrix.zeroEntries()
        for layer in self._assembled_layers():
            matrix.axpy(1.0, layer, _WITHIN_PATTERN)

    def _assembled_layers(self) -> list[PETSc.Mat]:
        for layer in self._layers[len(self._work) :]:
            self._work.append(self._context.own(compat.create_matrix(layer)))
        for matrix, layer in zip(self._work, self._layers, strict=True):
            _assemble(matrix, layer)
        return self._work


def _assemble(matrix: PETSc.Mat, layer: _Layer) -> None:
    matrix.zeroEntries()
    if isinstance(layer, list):
        compat.add_blocks_to_matrix(matrix, layer)
    else:
        compat.add_to_matrix(matrix, layer)
    matrix.assemble()


def _covers_mesh(integral: ufl.Integral, space: fem.FunctionSpace) -> bool:
    whole = (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
    return whole and integral.ufl_domain() == space.ufl_domain()


def _zero_form(space: fem.FunctionSpace) -> ufl.Form:
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    measure = ufl.dx(space.mesh, metadata={"quadrature_degree": 1})
    return symbolic.pin_quadrature(
        symbolic.expand(fem.Constant(space.mesh, 0.0) * product * measure)
    )


class SparseStack:
    """Square matrices of one size, stored without their zeros. Methods are collective.

    The term of one material fills few of the rows that its sparsity pattern allows.

    Attributes:
        size: Their mean bytes on one rank.
    """

    def __init__(self, context: Context) -> None:
        self._context, self.size = context, 0.0
        self._matrices: list[PETSc.Mat] = []

    def __len__(self) -> int:
        return len(self._matrices)

    def append(self, matrix: PETSc.Mat) -> None:
        """Add a copy of ``matrix``."""
        starts, columns, values = matrix.getValuesCSR()
        kept, comm = values != 0, self._context.comm
        starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(starts.dtype)
        rows = cast(tuple, (starts, columns[kept], values[kept]))
        copy = PETSc.Mat().createAIJ(cast(tuple, matrix.getSizes()), csr=rows, comm=comm)
        self._matrices.append(self._context.own(copy))
        self.size += BYTES_PER_NONZERO * self._context.total(float(kept.sum())) / comm.size

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        own, first = self._context.own, self._matrices[0]
        return own(first.createVecRight()), own(first.createVecLeft())

    def products(self, vectors: Array, transposed: bool) -> Array:
        """Multiply ``vectors``, shape (rows, owned), by each matrix, ``transposed`` if asked.

        The result has shape (matrices, rows, owned).
        """
        (x, product), result = self._vectors, np.empty((len(self), *vectors.shape))
        for row, vector in enumerate(vectors):
            set_entries(x, vector)
            for index, matrix in enumerate(self._matrices):
                (matrix.multTranspose if transposed else matrix.mult)(x, product)
                result[index, row] = product.array_r
        return result

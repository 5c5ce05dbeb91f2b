"""Transposed solves that do not rely on a solver to have one.

PETSc's ``KSPSolveTranspose`` cannot be trusted in general. SuperLU_DIST answers it with the plain
solve, and many preconditioners and Krylov methods lack it or assume symmetry. So it is used only
for the factorisations in `solves_transposed`. Any other solver is given a symmetric matrix as it
is, and a transposed copy of one that is not.
"""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from fevaldesign.pde.assembly.matrices import set_entries
from fevaldesign.pde.context import Context

#: In a symmetric matrix, each entry of ``A x`` and ``A.T x`` differs by less than this fraction.
#: Assembly leaves a few units in the last place.
SYMMETRY = 1e-11


def solves_transposed(ksp: PETSc.KSP) -> bool:
    """Say whether ``ksp``'s own transposed solve is known to be right."""
    is_direct = ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")
    return is_direct and ksp.pc.getFactorSolverType() in ("mumps", "petsc")


def is_symmetric(context: Context, matrix: PETSc.Mat) -> bool:
    """Say whether ``matrix`` is symmetric. Collective.

    ``A x`` and ``A.T x`` for random ``x`` are compared row by row, so that units do not matter.
    """
    x, product, transposed = matrix.createVecRight(), matrix.createVecLeft(), matrix.getDiagonal()
    sizes, differences = np.abs(transposed.array_r), np.zeros(x.getLocalSize())
    random = np.random.default_rng(context.comm.rank)
    for _ in range(2):  # a row with no diagonal may nearly cancel for one x, but hardly for two
        set_entries(x, random.uniform(-1, 1, len(differences)))
        matrix.mult(x, product)
        matrix.multTranspose(x, transposed)
        differences += np.abs(product.array_r - transposed.array_r)
        sizes += np.abs(product.array_r)
    for vector in (x, product, transposed):
        vector.destroy()
    return not context.anywhere((differences > SYMMETRY * sizes).any())


class TransposedCopy:
    """A second solver, made by ``create(matrices)``, for the transposes of a first one's."""

    def __init__(self, create: Callable[[Sequence[PETSc.Mat]], PETSc.KSP]) -> None:
        self._create = create
        self._matrices: list[PETSc.Mat] = []
        self.ksp = PETSc.KSP()

    def update(self, matrices: Sequence[PETSc.Mat]) -> None:
        """Transpose ``matrices``: the operator, and perhaps its preconditioner's. Collective."""
        self._matrices = self._matrices or [PETSc.Mat() for _ in matrices]
        for matrix, transposed in zip(matrices, self._matrices, strict=True):
            matrix.transpose(transposed)
            if motions := matrix.getNearNullSpace():
                transposed.setNearNullSpace(motions)
        if not self.ksp:
            self.ksp = self._create(self._matrices)

    def destroy(self) -> None:
        """Free the PETSc objects. A later `update` makes new ones. Collective."""
        self.ksp.destroy()
        while self._matrices:
            self._matrices.pop().destroy()

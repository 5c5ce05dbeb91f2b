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
    """Say whether a solver's own transposed solve is known to be right."""
    is_direct = ksp.getType() == "preonly" and ksp.pc.getType() in ("lu", "cholesky")
    return is_direct and ksp.pc.getFactorSolverType() in ("mumps", "petsc")


def is_symmetric(context: Context, matrix: PETSc.Mat) -> bool:
    """Compare ``A x`` with ``A.T x`` for random ``x``, row by row, so that units do not matter."""
    x, plain, turned = matrix.createVecRight(), matrix.createVecLeft(), matrix.getDiagonal()
    sizes, gaps = np.abs(turned.array_r), np.zeros(x.getLocalSize())
    random = np.random.default_rng(context.comm.rank)
    for _ in range(2):  # a row with no diagonal may nearly cancel for one x, but hardly for two
        set_entries(x, random.uniform(-1, 1, len(gaps)))
        matrix.mult(x, plain)
        matrix.multTranspose(x, turned)
        gaps += np.abs(plain.array_r - turned.array_r)
        sizes += np.abs(plain.array_r)
    for vector in (x, plain, turned):
        vector.destroy()
    return not context.anywhere((gaps > SYMMETRY * sizes).any())


class TransposedCopy:
    """A second solver, with the options of the first, for the transposes of its matrices."""

    def __init__(self, create: Callable[[Sequence[PETSc.Mat]], PETSc.KSP]) -> None:
        self._create = create
        self._matrices: list[PETSc.Mat] = []
        self.ksp = PETSc.KSP()

    def update(self, matrices: Sequence[PETSc.Mat]) -> None:
        """Transpose a matrix, and its preconditioner's if it has one. Collective."""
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

"""One matrix with Dirichlet conditions, factorised for forward, tangent and adjoint solves."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde import compat
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.matrices import (
    BYTES_PER_NONZERO,
    KEEP_PATTERN,
    SAME_PATTERN,
    MatrixForm,
    set_entries,
)
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.solvers import multigrid, options
from fevaldesign.pde.solvers.accuracy import DIRECT_RESIDUAL, LEAST_RESPONSE, is_accurate
from fevaldesign.pde.solvers.affine import AffineDecomposition
from fevaldesign.pde.solvers.choice import NULL_PIVOTS, SolverChoice
from fevaldesign.pde.solvers.fields import Split, set_splits
from fevaldesign.pde.solvers.lifting import LinearSolver
from fevaldesign.pde.solvers.options import configure, last_line, reason_name
from fevaldesign.pde.solvers.transposes import TransposedCopy, is_symmetric, solves_transposed

#: The default for an iterative solver. Gradients and differences need nearly all the digits.
KSP_RTOL = 1e-12
#: A guess at the size of factors, relative to the matrix, for a solver that does not report it.
FILL = 10

#: MUMPS's option for the percentage of workspace beyond its estimate.
EXTRA_WORKSPACE = "mat_mumps_icntl_14"
#: That percentage as MUMPS sets it, and the one from which more is not going to help.
DEFAULT_EXTRA_WORKSPACE, MOST_EXTRA_WORKSPACE = 20, 2000
#: Entries of MUMPS's INFOG: the status, the megabytes on all ranks, and the null pivots found.
INFOG_STATUS, INFOG_MEGABYTES, INFOG_NULL_PIVOTS = 1, 19, 28
#: The statuses that say that a workspace or a buffer was too small.
OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """What all the solvers of one bilinear form share."""

    form: MatrixForm
    #: What the preconditioner is built from, if not that, and its fields if it splits them.
    preconditioner: MatrixForm | None
    splits: list[Split]
    #: The form as a sum of fixed matrices, if it is to be assembled in that way.
    terms: AffineDecomposition | None
    unknowns: Unknowns
    #: The owned degrees of freedom that have Dirichlet conditions.
    fixed: Indices
    choice: SolverChoice
    #: The names of the options that the user gave.
    given: tuple[str, ...]
    #: Whether the matrix is known not to be singular, so that its factors need no test.
    is_regular: bool


class Solver(LinearSolver):
    """The matrix of a ``system``, with its factors or its preconditioner."""

    def __init__(self, context: Context, system: LinearSystem) -> None:
        super().__init__(context, system.unknowns.layout, system.fixed)
        self._form, self._options = system.form, dict(system.choice.options)
        self._on_trial = system.choice.fallback is not None
        self._terms, self._must_be_regular = system.terms, system.choice.must_be_regular
        self._system, self.prefix = system, options.new_prefix()
        # A script's Newton options go unused if its problem turns out to be linear.
        self._unread = [name for name in system.given if not name.startswith("snes_")]
        options.publish(self.prefix, self._options)
        self._without_bcs = self._form.create()
        self._without_bcs.setOption(KEEP_PATTERN, True)
        #: The matrix, with the fixed rows and columns made the identity's. Set by `assemble`.
        self.matrix = PETSc.Mat()
        #: That matrix, and then the preconditioner's if it has its own.
        self.matrices: list[PETSc.Mat] = []
        self._x, self._b = self._without_bcs.createVecRight(), self._without_bcs.createVecLeft()
        self._transposed_copy = TransposedCopy(self._create_ksp)
        #: What solves for the present matrix's transpose, once that has been decided.
        self._for_transpose: PETSc.KSP | None = None
        self._small = options.SmallLU() if system.choice.is_small else None
        self.ksp = PETSc.KSP()
        context.own(self)
        self.ksp = self._create_ksp([])
        self._inspect_ksp()
        self._checked = self.factorised = False

    def _inspect_ksp(self) -> None:
        self._solves_in_blocks = self._context.comm.size == 1 and self._uses_mumps()
        self._solves_transposed = self._system.choice.is_small or solves_transposed(self.ksp)
        self.direct = self.ksp.getType() == "preonly"

    def _create_ksp(self, matrices: Sequence[PETSc.Mat]) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._context.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setTolerances(rtol=KSP_RTOL)
        if self._small is not None:
            ksp.setType("preonly")
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(self._small)
        self._configure(ksp, matrices)
        return ksp

    def _configure(self, ksp: PETSc.KSP, matrices: Sequence[PETSc.Mat]) -> None:
        if matrices:
            ksp.setOperators(*matrices)
        configure(ksp)
        set_splits(ksp, self._system.splits, self._without_bcs.getOwnershipRange()[0])

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self._transposed_copy.destroy()
        for petsc_object in (self.ksp, self._x, self._b, *self.matrices, self._without_bcs):
            petsc_object.destroy()
        options.withdraw(self.prefix, self._options)

    def assemble(self) -> bool:
        """Assemble the matrix, and say whether it is finite. It is factorised on first use."""
        if self._terms is None:
            self._form.assemble_into(self._without_bcs)
        else:
            self._terms.sum_into(self._without_bcs, self._form)
        if not self.matrix:
            self.matrix = self._without_bcs.duplicate(copy=True)
            preconditioner = self._system.preconditioner
            self.matrices = [self.matrix, *([preconditioner.create()] if preconditioner else [])]
            for matrix in self.matrices:
                matrix.setOption(KEEP_PATTERN, True)
            if self._options.get("pc_type") == "gamg":
                multigrid.add_rigid_motions(self.matrices[-1], self._system.unknowns)
            self.ksp.setOperators(*self.matrices)
        if self._system.preconditioner is not None:
            self._system.preconditioner.assemble_into(self.matrices[1])
            self.matrices[1].zeroRowsColumns(self._global_fixed, 1.0)
        finite = bool(np.isfinite(self._without_bcs.norm()))  # Frobenius's
        if finite:
            self._without_bcs.copy(self.matrix, SAME_PATTERN)
            if not self._is_unconstrained:
                self.matrix.zeroRowsColumns(self._global_fixed, 1.0)
        else:
            self.matrix.zeroEntries()
            self.matrix.shift(1.0)
        self._context.counts["factorisations"] += 1
        self._checked = self.factorised = False
        self._for_transpose = None
        if self._on_trial and finite:
            if self._system.choice.fallback and is_symmetric(self._context, self.matrix):
                self._for_transpose = self.ksp
            else:
                self.recover()
        return finite

    @cached_property
    def _global_fixed(self) -> Sequence[int]:
        rows = self._fixed + self._without_bcs.getOwnershipRange()[0]
        return cast(Sequence[int], rows.astype(PETSc.IntType))

    def size(self) -> float:
        """Estimate the memory on one rank, in bytes. Collective."""
        matrix = BYTES_PER_NONZERO * self._without_bcs.getInfo()["nz_used"]  # summed over the ranks
        factors = FILL * matrix
        if self._uses_mumps():
            factors = 1e6 * (1 + self._mumps_info(INFOG_MEGABYTES)) + matrix
        return (2 * matrix + factors) / self._context.comm.size

    def _uses_mumps(self) -> bool:
        pc = self.ksp.pc
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _mumps_info(self, entry: int) -> int:
        return self.ksp.pc.getFactorMatrix().getMumpsInfog(entry)

    def recover(self) -> bool:
        """Forget a failed factorisation. Say whether another attempt may now succeed.

        It may if MUMPS lacked workspace, or if multigrid was on trial and MUMPS now takes over.
        """
        lacked_workspace, was_on_trial = False, self._on_trial
        if was_on_trial:
            self._system.choice.fall_back()
            options.withdraw(self.prefix, self._options)
            self._options, self._on_trial = dict(self._system.choice.options), False
            options.publish(self.prefix, self._options)
        elif self._uses_mumps() and self.ksp.pc.getFailedReason():
            extra = int(self._options.get(EXTRA_WORKSPACE, DEFAULT_EXTRA_WORKSPACE))
            status = self._mumps_info(INFOG_STATUS)
            lacked_workspace = status in OUT_OF_WORKSPACE and extra < MOST_EXTRA_WORKSPACE
            if lacked_workspace:
                self._options[EXTRA_WORKSPACE] = 4 * extra + DEFAULT_EXTRA_WORKSPACE
                options.publish(self.prefix, self._options)
        self.factorised, self._for_transpose = False, None
        self._transposed_copy.destroy()
        self.ksp.reset()
        self.ksp.pc.setFailedReason(cast(PETSc.PC.FailedReason, 0))
        self._configure(self.ksp, self.matrices)
        self._inspect_ksp()
        return lacked_workspace or was_on_trial

    def _times(self, matrix: PETSc.Mat, vector: Array, transposed: bool) -> np.ndarray:
        set_entries(self._x, vector)
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
        return self._b.array_r

    def _coupling(self, vector: Array, transposed: bool) -> np.ndarray:
        return self._times(self._without_bcs, vector, transposed)

    def _ksp_for(self, transposed: bool) -> tuple[PETSc.KSP, bool]:
        """Return the KSP for the matrix or its transpose, and ``trans``: to use solveTranspose."""
        if not transposed or self._solves_transposed:
            return self.ksp, transposed
        if self._for_transpose is None:
            self._for_transpose = self.ksp
            if not is_symmetric(self._context, self.matrix):
                self._transposed_copy.update(self.matrices)
                self._context.counts["factorisations"] += 1
                self._for_transpose = self._transposed_copy.ksp
        return self._for_transpose, False

    def _solve_one(self, ksp: PETSc.KSP, trans: bool, b: Array) -> Array:
        set_entries(self._b, b)
        (ksp.solveTranspose if trans else ksp.solve)(self._b, self._x)
        return np.array(self._x.array_r, dtype=float)

    def _attempt(self, rhs: Array, result: Array, transposed: bool) -> str | None:
        """Solve for each row of ``rhs`` into ``result``. Return the cause of a failure, or None."""
        ksp, trans = self._ksp_for(transposed)
        solve = partial(self._solve_one, ksp, trans)
        ksp.setUp()
        takes_blocks = self._solves_in_blocks and (compat.SOLVES_TRANSPOSED_BLOCKS or not trans)
        in_one_block = len(rhs) > 1 and self.direct and takes_blocks
        if in_one_block and not ksp.pc.getFailedReason():
            shape, comm = rhs.shape[::-1], self._context.comm
            right, left = (
                PETSc.Mat().createDense(shape, array=cast(Sequence[float], rows.T), comm=comm)
                for rows in (rhs, result)
            )
            (ksp.matSolveTranspose if trans else ksp.matSolve)(right, left)
            right.destroy()
            left.destroy()
        else:
            for b, solution in zip(rhs, result, strict=True):
                solution[:] = solve(b)
                if ksp.is_diverged:
                    break
        if ksp.is_diverged:
            return f"PETSc's {reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())}"
        times = partial(self._times, self.matrix, transposed=transposed)
        is_exact = self._solves_transposed  # one accurate solve then shows the factors sound
        for b, solution in zip(rhs, result, strict=True):
            if is_exact and (self._checked or self._system.is_regular):
                break
            if not is_accurate(self._context, ksp, b, solution, times=times, solve=solve):
                if is_exact or ksp.pc.getType() == "lu":
                    return "the matrix is singular or nearly so; is a boundary condition missing?"
                return "its result does not solve the equations; does the solver suit this matrix?"
            self._checked = self._context.anywhere(b.any())
        return None

    def _solve_small(self, rhs: Array, transposed: bool) -> Array | None:
        """Solve with small factors directly, since a call through PETSc costs more than they do.

        Returns None at any doubt, which the solve through PETSc then settles.
        """
        if self._small is None or not len(rhs):
            return None
        if not self._checked:
            self.ksp.pc.setUp()
        if self._small.solve is None:
            return None
        solutions = np.array([self._small.solve(b, not transposed) for b in rhs])
        if not np.isfinite(solutions).all():
            return None
        if not self._checked:
            residual = self._times(self.matrix, solutions[0], transposed) - rhs[0]
            if not residual @ residual < DIRECT_RESIDUAL**2 * (rhs[0] @ rhs[0]):
                return None
            self._checked = True
        return solutions

    def solve_interior(self, rhs: Array, transposed: bool) -> Array:
        if (solutions := self._solve_small(rhs, transposed)) is not None:
            self._context.counts["solves"] += len(rhs)
            self.note_success()
            return solutions
        if not np.isfinite(self._context.total(rhs.sum())):
            raise ComputationError("the right-hand side of a linear solve is not finite")
        self._context.counts["solves"] += len(rhs)
        result = np.empty_like(rhs)
        while True:
            try:
                cause = self._attempt(rhs, result, transposed)
            except PETSc.Error as error:
                cause = f"PETSc stopped a solve: {last_line(error)}"
                if not self._on_trial:
                    raise ComputationError(cause) from None
            if cause is None:
                break
            if not self.recover():
                raise ComputationError(f"a linear solve did not converge ({cause})")
        self.note_success()
        solutions = np.empty((len(rhs), self._layout.local))
        solutions[:, : self._layout.owned] = result
        return solutions

    def precondition(self, rhs: Array, transposed: bool, accuracy: float) -> Array:
        """Do as `solve_interior`, unchecked, to a relative ``accuracy``. Ghosts are left out."""
        if self.direct:
            return self.solve_interior(rhs, transposed)[:, : self._layout.owned]
        ksp, trans = self._ksp_for(transposed)
        usual = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=max(accuracy, usual))
        try:
            result = np.array([self._solve_one(ksp, trans, b) for b in rhs])
        finally:
            ksp.setTolerances(rtol=usual)
        self._context.counts["solves"] += len(rhs)
        return result

    def require_regular(self) -> None:
        if self._must_be_regular and self.factorised and self._mumps_info(INFOG_NULL_PIVOTS):
            raise ComputationError(
                "the solution is not unique, as when a pressure is known only up to a constant. "
                "Fix it at one point; or, if no output depends on that constant, pass "
                f"petsc_options={{'{NULL_PIVOTS}': 1}}"
            )

    def balances(self, step: PETSc.Vec, load: float) -> bool:
        """Say whether ``|A step|`` is comparable with ``load``. A null pivot makes it less."""
        self.matrix.mult(step, self._b)
        return bool(cast(float, self._b.norm()) >= LEAST_RESPONSE * load)

    def note_success(self) -> None:
        """Record a solve. After the first, warn of options that PETSc has not read."""
        self.factorised = True
        if self._unread:
            unread = [n for n in self._unread if compat.is_unread(self.prefix + n)]
            if unread and self._context.comm.rank == 0:
                message = f"PETSc did not use the option(s) {', '.join(unread)}. Are they misspelt?"
                warnings.warn(message, stacklevel=1)
            self._unread = []

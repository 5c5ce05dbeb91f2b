"""Linear solves. One factorisation serves the forward, tangent and adjoint problems."""

import itertools
import warnings
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from dolfinx.fem import petsc

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.forms import assemble_into
from fevaldesign.pde.context import Context
from fevaldesign.pde.solvers import options
from fevaldesign.pde.solvers.options import PETSc, configure, last_line, reason_name
from fevaldesign.pde.solvers.terms import Terms, terms_of
from fevaldesign.pde.symbolic import jit

#: MUMPS takes communicators for each factorisation, and MPI has only about 2,000 to give.
MOST_FACTORISATIONS = 128
NULL_PIVOTS = "mat_mumps_icntl_24"
_prefixes = itertools.count()


class Solver:
    """A matrix with some degrees of freedom fixed, and its factors or its preconditioner."""

    def __init__(self, operator: "Operator") -> None:
        self._context, self._layout, self._fixed = operator.context, operator.layout, operator.fixed
        self._form, self._options = operator.compiled, dict(operator.options)
        self._terms, self._must_be_regular = operator.terms, operator.must_be_regular
        self.prefix = f"{options.PREFIX}{next(_prefixes)}_"
        # A script's Newton options are idle if its problem turns out to be linear.
        self._unread = [name for name in operator.given if not name.startswith("snes_")]
        self._publish()
        self._whole = cast(Any, petsc.create_matrix(self._form))
        self._whole.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix: Any = None
        self._x, self._b = self._whole.createVecs()
        self.ksp = PETSc.KSP().create(self._context.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setTolerances(rtol=1e-12)
        self._context.own(self)
        if operator.is_small:
            self.ksp.setType("preonly")
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(options.SmallLU())
        configure(self.ksp)
        self._blocked = self._context.serial and self._uses_mumps()
        self.direct = self.ksp.getType() == "preonly"
        self._checked = self.factorised = False
        self.call, self.kept = 0, False

    def _publish(self) -> None:
        for name, value in self._options.items():
            PETSc.Options(self.prefix)[name] = value

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for thing in (self.ksp, self._x, self._b, self.matrix, self._whole):
            if thing is not None:
                thing.destroy()
        for name in self._options:
            PETSc.Options(self.prefix).delValue(name)

    def assemble(self) -> bool:
        """Assemble the matrix, and say whether it is finite. It is factorised on first use."""
        if self._terms is None:
            assemble_into(self._whole, self._form)
        else:
            self._terms.sum_into(self._whole, self._form)
        if self.matrix is None:
            self.matrix = self._whole.duplicate(copy=True)
            self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self.ksp.setOperators(self.matrix)
        finite = bool(np.isfinite(self._whole.norm(PETSc.NormType.FROBENIUS)))
        if finite:
            self._whole.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self.matrix.zeroRowsColumns(self._global_fixed, 1.0)
        else:
            self.matrix.zeroEntries()
            self.matrix.shift(1.0)
        self._context.counts["factorisations"] += 1
        self._checked = self.factorised = False
        return finite

    @cached_property
    def _global_fixed(self) -> Any:
        return (self._fixed + self._whole.getOwnershipRange()[0]).astype(PETSc.IntType)

    def size(self) -> float:
        """Estimate the memory on one rank, in bytes. Collective."""
        matrix = 12 * self._whole.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        factors = 10 * matrix
        if self._uses_mumps():
            factors = 1e6 * (1 + self.ksp.pc.getFactorMatrix().getMumpsInfog(19)) + matrix
        return (2 * matrix + factors) / self._context.comm.size

    def _uses_mumps(self) -> bool:
        pc = self.ksp.pc
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def recover(self) -> bool:
        """Forget a failed factorisation. Say whether it only lacked room, and now has more."""
        cramped = False
        if self._uses_mumps() and self.ksp.pc.getFailedReason():
            room = int(self._options.get("mat_mumps_icntl_14", 20))
            status = self.ksp.pc.getFactorMatrix().getMumpsInfog(1)
            cramped = status in (-8, -9, -14, -15, -17, -20) and room < 2000
            if cramped:
                self._options["mat_mumps_icntl_14"] = 4 * room + 20
                self._publish()
        self.factorised = False
        self.ksp.reset()
        self.ksp.pc.setFailedReason(0)
        self.ksp.setOperators(self.matrix)
        configure(self.ksp)
        return cramped

    def _times(self, matrix: Any, vector: Array, transposed: bool) -> Array:
        self._x.setArray(vector)
        (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
        return self._b.array_r

    def _attempt(self, sides: Array, result: Array, transposed: bool) -> str | None:
        """Solve for each row of ``sides``, and return the cause of a failure."""
        ksp = self.ksp
        ksp.setUp()
        if len(sides) > 1 and self.direct and self._blocked and not ksp.pc.getFailedReason():
            shape, comm = sides.shape[::-1], self._context.comm
            right, left = (
                PETSc.Mat().createDense(shape, array=a.T, comm=comm) for a in (sides, result)
            )
            (ksp.matSolveTranspose if transposed else ksp.matSolve)(right, left)
            right.destroy()
            left.destroy()
        else:
            for side, solution in zip(sides, result, strict=True):
                self._b.setArray(side)
                (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
                if ksp.getConvergedReason() < 0:
                    break
                solution[:] = self._x.array_r
        if ksp.getConvergedReason() < 0:
            return f"PETSc's {reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())}"
        if self.direct and not self._checked:
            # A direct solver returns nonsense, and no error, if rounding hides a zero pivot.
            miss = self._times(self.matrix, result[0], transposed) - sides[0]
            wrong, size = self._context.total(np.array([miss @ miss, sides[0] @ sides[0]]))
            if not wrong <= 1e-8 * size:
                return "the matrix is singular or nearly so; is a boundary condition missing?"
            self._checked = size > 0
        return None

    def _solve(self, sides: Array, transposed: bool) -> Array:
        if not np.isfinite(self._context.total(sides.sum())):
            raise ComputationError("the right-hand side of a linear solve is not finite")
        self._context.counts["solves"] += len(sides)
        result = np.empty_like(sides)
        while True:
            try:
                cause = self._attempt(sides, result, transposed)
            except PETSc.Error as error:
                raise ComputationError(f"PETSc stopped a solve: {last_line(error)}") from None
            if cause is None:
                break
            if not self.recover():
                raise ComputationError(f"a linear solve did not converge ({cause})")
        self.note_success()
        solutions = np.empty((len(sides), self._layout.local))
        solutions[:, : self._layout.owned] = result
        return solutions

    def require_regular(self) -> None:
        """Refuse a solution that is one of many, unless the user has allowed for that."""
        pc = self.ksp.pc
        if self._must_be_regular and self.factorised and pc.getFactorMatrix().getMumpsInfog(28):
            raise ComputationError(
                "the solution is not unique, as when a pressure is known only up to a constant. "
                "Fix it at one point; or, if no output depends on that constant, pass "
                f"petsc_options={{'{NULL_PIVOTS}': 1}}"
            )

    def reaches(self, step: Any, load: float) -> bool:
        """Say whether a PETSc vector answers a load of some norm. A null pivot drops part of it."""
        self.matrix.mult(step, self._b)
        return bool(self._b.norm() >= 0.01 * load)

    def note_success(self) -> None:
        """Record a solve. After the first, warn of options that PETSc has not read."""
        self.factorised = True
        if self._unread:
            unread = [n for n in self._unread if not PETSc.Options().used(self.prefix + n)]
            if unread and self._context.comm.rank == 0:
                message = f"PETSc did not use the option(s) {', '.join(unread)}. Are they misspelt?"
                warnings.warn(message, stacklevel=1)
            self._unread = []

    def solve(self, loads: Array, values: Array) -> Array:
        """Solve for each row of ``loads``, with a row of ``values`` where fixed. Collective."""
        sides = self._layout.collect(loads)
        lift = np.zeros(self._layout.owned)
        lifted = self._context.total(values.any(axis=1))
        for row in np.flatnonzero(lifted):
            lift[self._fixed] = values[row]
            sides[row] -= self._times(self._whole, lift, False)
        sides[:, self._fixed] = 0
        solutions = self._solve(sides, False)
        solutions[:, self._fixed] = values
        return self._layout.share(solutions)

    def solve_adjoint(self, loads: Array) -> tuple[Array, Array]:
        """Solve with the transpose. Return the adjoints, and the weights of the fixed values."""
        sides = self._layout.collect(loads)
        weights = sides[:, self._fixed]
        sides[:, self._fixed] = 0
        adjoints = self._solve(sides, True)
        adjoints[:, self._fixed] = 0
        for weight, adjoint in zip(weights, adjoints, strict=True):
            weight -= self._times(self._whole, adjoint[: self._layout.owned], True)[self._fixed]
        return self._layout.share(adjoints), weights


class Operator:
    """A Jacobian form and its factorisations, keyed by the values that it depends on.

    One solver is reused for each new matrix, which keeps the symbolic factorisation. More are made
    only when matrices look set to come back, and while they fit in half of the model's memory.
    """

    def __init__(
        self, context: Context, form: Any, unknown: Any, fixed: Any, given: Mapping[str, Any] | None
    ) -> None:
        self.context, self.form, self.fixed = context, form, fixed
        self.layout, self.terminals = context.layout(unknown.function_space), symbolic.reads(form)
        self._linear = unknown not in self.terminals
        self.given = options.cleaned(given)
        unchosen = not any(name.startswith(("ksp_", "pc_", "mat_")) for name in self.given)
        mixed = unknown.ufl_element().is_mixed
        small = context.serial and self.layout.total <= options.SMALL
        self.is_small = unchosen and small and not mixed
        dimension = context.mesh.topology.dim
        self.options = self.given if self.is_small else options.solver_options(dimension, given)
        # A pressure that nothing fixes leaves a pivot of rounding size, and no other sign.
        has_mumps = self.options.get("pc_factor_mat_solver_type") == "mumps"
        self.must_be_regular = mixed and has_mumps and NULL_PIVOTS not in self.given
        if self.must_be_regular:
            self.options[NULL_PIVOTS] = 1
        self._solvers: OrderedDict[Hashable, Solver] = OrderedDict()
        self._dropped: OrderedDict[Hashable, None] = OrderedDict()
        self._size = 0.0

    @cached_property
    def compiled(self) -> Any:
        """The compiled form."""
        return jit.form(self.form, self.context.comm)

    @cached_property
    def terms(self) -> Terms | None:
        """The form as a sum of fixed matrices, where that is possible and pays."""
        pays = self._linear and self.layout.total >= options.LARGE
        return terms_of(self.context, self.form) if pays else None

    @cached_property
    def _key(self) -> Any:
        return self.context.key(self.terminals)

    def solver(self, keep: bool = False) -> Solver:
        """Return a solver for the present values of the inputs and Functions. Collective."""
        key, keep = self._key(), keep and self.context.batch is not None
        solver = self._solvers.pop(key, None)
        if solver is None:
            solver = self._vacant(key, keep)
            if not solver.assemble():
                self._solvers[object()] = solver
                raise ComputationError("the matrix is not finite")
        solver.call, solver.kept = self.context.call, keep
        self._solvers[key] = solver
        return solver

    def borrow(self) -> Solver:
        """Return a solver whose matrix the caller will overwrite. Collective."""
        solver = self._vacant(None, False)
        self._solvers[object()] = solver
        return solver

    def adopt(self, solver: Solver) -> None:
        """Take the borrowed solver's matrix for that of the present inputs and Functions."""
        self._solvers = OrderedDict({self._key(): solver})

    def release(self) -> None:
        """Free the factorisations of a problem that will not be solved again. Collective."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _vacant(self, key: Hashable, keep: bool) -> Solver:
        if not self._solvers or (keep and self._may_grow(key)):
            return Solver(self)
        # If even the oldest served this call, the matrices come in a cycle too long to hold.
        cycling = next(iter(self._solvers.values())).call == self.context.call
        old, solver = self._solvers.popitem(last=cycling)
        if solver.kept:
            self._dropped[old] = None
            if len(self._dropped) > 8 * MOST_FACTORISATIONS:
                self._dropped.popitem(last=False)
        return solver

    def _may_grow(self, key: Hashable) -> bool:
        context, batch = self.context, self.context.batch or {}
        names = [name for name in context.inputs_of(self.terminals) if name in batch]
        distinct = len(set(zip(*(batch[name].tolist() for name in names), strict=True)))
        wanted = key in self._dropped or len(self._solvers) < distinct
        if not wanted or len(self._solvers) >= MOST_FACTORISATIONS:
            return False
        if not self._size:
            first = next(iter(self._solvers.values()))
            if not first.factorised:
                return False
            self._size = first.size()
            context.factor_bytes += self._size
        if context.factor_bytes + self._size > context.memory / 2:
            return False
        context.factor_bytes += self._size
        return True

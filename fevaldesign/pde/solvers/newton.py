"""Nonlinear solves by PETSc's SNES, converged so far that the first guess leaves no trace."""

from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from petsc4py.typing import SNESConvergedFunction

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde import compat
from fevaldesign.pde.assembly.differentiable import Differentiable
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.solvers import anderson
from fevaldesign.pde.solvers.convergence import CONVERGED_DRIFT, ROUNDING, ConvergenceTest
from fevaldesign.pde.solvers.fields import FieldNorms
from fevaldesign.pde.solvers.linear import Operator
from fevaldesign.pde.solvers.options import LARGE_SYSTEM, configure, last_line, reason_name

#: PETSc's relative tolerances on the residual and on the step, for when its own test is in use.
#: They are tighter than its defaults, so that the first guess leaves little trace there too.
SNES_RTOL, SNES_STOL = 1e-11, 1e-9
#: Newton's method converges in far fewer iterations or not at all, and other attempts follow.
MAX_ITERATIONS = 30
#: A relative Newton correction above this shows that a solver stopped away from a solution.
LARGEST_CORRECTION = 1e-5
#: The fraction of the load that load stepping adds first. The whole has just failed.
FIRST_INCREMENT = 0.25
#: The increment grows slowly after a success, and is cut hard after a failure, which costs more.
INCREMENT_GROWTH, INCREMENT_CUT = 1.5, 3
#: Load stepping gives up below this increment, as it must at a limit point.
SMALLEST_INCREMENT = 1 / 256
#: How often the chord method may get new factors, before Newton's method takes over.
MOST_REFACTORISATIONS = 6
#: A relative correction from which Newton's method needs no further help.
NEAR_SOLUTION = 1e-4
#: Any of these options asks for PETSc's own convergence test.
_TEST_OPTIONS = ("snes_atol", "snes_rtol", "snes_stol", "snes_convergence_test")

_Reason = PETSc.SNES.ConvergedReason


class Newton:
    """Solves one nonlinear problem ``F(u) = 0`` again and again. Every method is collective.

    Args:
        residual: The vector ``F``.
        operator: Its Jacobian ``J``, with the fixed degrees of freedom and the user's options.
        unknowns: The Functions ``u`` that both read.
        advice: What to add to the error if either is not finite at the first guess.
    """

    def __init__(
        self, residual: Differentiable, operator: Operator, unknowns: Unknowns, advice: str
    ) -> None:
        self._residual, self._operator, self._unknowns = residual, operator, unknowns
        self._advice = advice
        self._context, self._layout, self._fixed = operator.context, operator.layout, operator.fixed
        self._solver = operator.borrow()
        self._solver.assemble()
        self._context.counts["factorisations"] -= 1  # that matrix only gives SNES its pattern
        vectors = cast(tuple[PETSc.Vec, PETSc.Vec], self._solver.matrix.createVecs())
        self._x, work = (self._context.own(vector) for vector in vectors)
        self._snes = self._create_snes(work)
        self._norms = FieldNorms(self._context, unknowns)
        self._test = ConvergenceTest(self._norms, self._solver.balances)

        # The line search and the test are chosen here only if the user's options leave them open.
        options, is_newton = operator.choice.options, self._snes.getType() == "newtonls"
        self._own_search = is_newton and "snes_linesearch_type" not in options
        self._own_test = is_newton and not any(name in options for name in _TEST_OPTIONS)
        if self._own_test:
            self._snes.setConvergenceTest(cast(SNESConvergedFunction, self._test))
        #: What load stepping takes away from the residual.
        self._offset: Array | float = 0.0
        #: Why the last attempt failed.
        self._cause = ""

    def _create_snes(self, work: PETSc.Vec) -> PETSc.SNES:
        snes = self._context.own(PETSc.SNES().create(self._context.comm))
        snes.setOptionsPrefix(self._solver.prefix)
        snes.setKSP(self._solver.ksp)
        snes.setFunction(self._assemble_residual, work)
        snes.setJacobian(self._assemble_jacobian, self._solver.matrix, self._solver.matrices[-1])
        snes.setTolerances(rtol=SNES_RTOL, stol=SNES_STOL, max_it=MAX_ITERATIONS)
        snes.setForceIteration(True)  # or a loose snes_atol would accept a warm start as it is
        configure(snes)
        return snes

    def solve(self, values: Array, cold: Array, warm: Sequence[Array]) -> None:
        """Leave the solution in the unknown.

        The attempts are, in turn: full steps from each of ``warm``, full steps from ``cold``, a
        backtracking line search from ``cold``, and load stepping from ``cold``.

        Args:
            values: The Dirichlet data, shape (fixed degrees of freedom,).
            cold: The problem's own first guess, shape (local degrees of freedom,).
            warm: Guesses of that shape from the solutions at nearby points, the best first.

        Raises:
            ComputationError: If every attempt fails, or the solution is not unique.
        """
        self._operator.borrow()
        self._offset = 0.0
        if self._norms.count > 1:
            self._test.load_size = self._residual_norm(cold, values)
        has_factors = self._solver.direct and self._solver.factorised
        if warm and self._layout.total >= LARGE_SYSTEM and self._own_test and has_factors:
            warm = [self._improve_guess(warm[0], values), *warm[1:]]
        if not any(guess is not cold and self._attempt(guess, values) for guess in warm):
            self._solve_cold(cold, values)
        self._solver.require_regular()
        if self._own_test and self._test.drift() <= CONVERGED_DRIFT:
            self._operator.adopt(self._solver)

    def _solve_cold(self, cold: Array, values: Array) -> None:
        if self._attempt(cold, values):
            return
        if self._own_search and self._attempt(cold, values, line_search="bt"):
            return
        cause = self._cause
        if not self._load_stepping(cold, values):
            if not self._is_finite_at(cold):
                raise ComputationError(
                    "the residual or its Jacobian is not finite at Newton's first guess"
                    + self._advice
                )
            raise ComputationError(
                f"Newton's method did not converge ({cause}), even with the load applied in steps"
            )

    def _is_finite_at(self, guess: Array) -> bool:
        self._unknowns.assign(guess)
        residual = self._context.total(float(self._residual.value().sum()))
        return bool(np.isfinite(residual)) and self._solver.assemble()

    def _improve_guess(self, guess: Array, values: Array) -> Array:
        """Run the chord method ``u <- u - J_old^-1 F(u)``, with Anderson acceleration.

        An iteration costs a residual and a back-substitution, a small part of a Newton step. If
        it stalls far from a solution, it goes on with new factors.
        """

        def correction(x: Array) -> Array:
            self._unknowns.assign(x)
            return self._linear_step(-self._residual.value(), values - x[self._fixed])

        for restart in range(1 + MOST_REFACTORISATIONS):
            if restart:
                self._unknowns.assign(guess)
                if not self._solver.assemble():
                    break
            before = guess
            guess, relative_norm = anderson.accelerate(correction, guess, self._operator, values)
            if relative_norm <= NEAR_SOLUTION or (restart and guess is before):
                break
        return guess

    def _load_stepping(self, guess: Array, values: Array) -> bool:
        """Continue from a guess ``u0`` to the solution, and say whether that succeeded.

        With ``g`` the Dirichlet data, ``t`` goes from 0, where ``u0`` is the solution, to 1 in::

            F(u) = (1 - t) F(u0),      u = g + (1 - t) (u0 - g) where fixed

        This Newton homotopy needs no knowledge of which terms of the form are loads.
        """
        self._unknowns.assign(guess)
        first_residual, first_values = self._residual.value(), guess[self._fixed]
        done, increment = 0.0, FIRST_INCREMENT
        while done < 1 and increment >= SMALLEST_INCREMENT:
            rest = max(1 - done - increment, 0.0)
            self._offset = rest * first_residual
            if self._attempt(guess, values + rest * (first_values - values)):
                guess = self._unknowns.values()
                done, increment = 1 - rest, INCREMENT_GROWTH * increment
            else:
                increment = (1 - rest - done) / INCREMENT_CUT
        return done == 1

    def _attempt(self, guess: Array, values: Array, line_search: str = "none") -> bool:
        """Run Newton's method from a guess, and say whether it converged."""
        snes = self._snes
        self._test.restart()
        self._start_from(guess, values)
        if self._own_search:
            compat.set_line_search(snes, line_search)
        self._x.array_w[:] = self._unknowns.values()[: self._layout.owned]
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            raise ComputationError(f"PETSc stopped a solve: {last_line(error)}") from None
        reason = cast(int, snes.getConvergedReason())
        self._cause = f"PETSc's {reason_name(_Reason, reason)}"
        if reason > 0 and self._test.finite:
            self._set_unknown(self._x.array_r)
            if snes.getIterationNumber():
                self._solver.note_success()
            by_residual = reason in (_Reason.CONVERGED_FNORM_ABS, _Reason.CONVERGED_FNORM_RELATIVE)
            if self._own_test or by_residual or self._is_solution():
                return True
            self._cause += ", but away from a solution"
        if cast(int, self._solver.ksp.getConvergedReason()) < 0 and self._solver.recover():
            return self._attempt(guess, values, line_search)
        return False

    def _start_from(self, guess: Array, values: Array) -> None:
        """Put a guess into the unknown, and spread any change in Dirichlet data by a linear step.

        Set on the boundary alone, the change would crush the cells there.
        """
        self._unknowns.assign(guess)
        if not self._context.anywhere((values != guess[self._fixed]).any()):
            return
        start = guess.copy()
        with suppress(ComputationError):
            if self._solver.assemble():
                load = self._offset - self._residual.value()
                start += self._linear_step(load, values - guess[self._fixed])
        start[self._fixed] = values
        self._unknowns.assign(start)

    def _is_solution(self) -> bool:
        """Say whether Newton's correction is small. A trust region also stops when it is stuck."""
        try:
            self._solver.assemble()
            load = self._offset - self._residual.value()
            step = self._linear_step(load, np.zeros(len(self._fixed)))
        except ComputationError:
            return False
        size = self._norm(self._unknowns.values())
        return self._norm(step) <= LARGEST_CORRECTION * size + ROUNDING

    def _linear_step(self, load: Array, change: Array) -> Array:
        """Solve ``J step = load``, with ``step = change`` where fixed."""
        return self._solver.solve(load[None], change[None])[0]

    def _residual_norm(self, guess: Array, values: Array) -> float:
        """Return the residual's norm at a guess given the Dirichlet data, or 0 if not finite."""
        owned = guess[: self._layout.owned].copy()
        owned[self._fixed] = values
        self._set_unknown(owned)
        residual = self._layout.collect(self._residual.value())
        residual[self._fixed] = 0
        norm = self._norm(residual)
        return norm if np.isfinite(norm) else 0.0

    def _norm(self, vector: Array) -> float:
        return float(np.linalg.norm(self._norms(vector[: self._layout.owned])))

    def _set_unknown(self, owned: NDArray[np.inexact]) -> None:
        """Set the unknown's owned entries, and update its ghosts."""
        values = np.empty(self._layout.local)
        values[: self._layout.owned] = owned
        self._unknowns.assign(self._layout.share(values))

    def _assemble_residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._set_unknown(x.array_r)
        residual = self._layout.collect(self._residual.value() - self._offset)
        residual[self._fixed] = 0
        result.array_w[:] = residual

    def _assemble_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._context.counts["solves"] += 1
        if not self._test.keep_jacobian:
            self._set_unknown(x.array_r)
            self._test.note_jacobian(finite=self._solver.assemble())

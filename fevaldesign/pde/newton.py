"""Nonlinear solves by PETSc's SNES, converged so far that the first guess leaves no trace."""

from collections import deque
from typing import Any

import numpy as np

from fevaldesign.errors import ComputationError
from fevaldesign.model.base import Array
from fevaldesign.pde.forms import Assembled
from fevaldesign.pde.linear import Operator, PETSc, configure, reason_name
from fevaldesign.pde.sites import cell_dofs

#: The smallest fraction of the load that load stepping adds at once.
SMALLEST_INCREMENT = 1 / 256
_TOLERANCES = ("snes_atol", "snes_rtol", "snes_stol", "snes_convergence_test")


class Newton:
    """Solves one nonlinear problem again and again. Every method is collective."""

    def __init__(self, residual: Assembled, operator: Operator, unknown: Any) -> None:
        self._residual, self._operator, self._unknown = residual, operator, unknown
        self._context, self._layout, self._fixed = operator.context, operator.layout, operator.fixed
        self._solver = operator.borrow()
        self._solver.assemble()
        self._context.counts["factorisations"] -= 1  # that matrix only gives SNES its pattern
        self._x, load = (self._context.own(v) for v in self._solver.matrix.createVecs())
        snes = self._snes = self._context.own(PETSc.SNES().create(self._context.comm))
        snes.setOptionsPrefix(self._solver.prefix)
        snes.setKSP(self._solver.ksp)
        snes.setFunction(self._assemble_residual, load)
        snes.setJacobian(self._assemble_jacobian, self._solver.matrix)
        snes.setTolerances(rtol=1e-11, stol=1e-9, max_it=30)
        configure(snes)
        options, is_newton = operator.options, snes.getType() == "newtonls"
        self._own_search = is_newton and "snes_linesearch_type" not in options
        if is_newton and not any(name in options for name in _TOLERANCES):
            snes.setConvergenceTest(self._test)
        space, self._fields = unknown.function_space, np.zeros(self._layout.local, dtype=int)
        self._field_count = space.num_sub_spaces if space.ufl_element().is_mixed else 1
        for index in range(1, self._field_count):
            self._fields[cell_dofs(space.sub(index), slice(None))] = index
        self._offset: Any = 0.0
        self._finite, self._keep_jacobian = True, False
        self._cause = ""

    def _load(self, owned: Array) -> None:
        values = self._unknown.x.array
        values[: self._layout.owned] = owned
        self._layout.share(values)

    def _assemble_residual(self, snes: Any, x: Any, result: Any) -> None:
        self._load(x.array_r)
        residual = self._layout.collect(self._residual.value() - self._offset)
        residual[self._fixed] = 0
        result.setArray(residual)

    def _assemble_jacobian(self, snes: Any, x: Any, *matrices: Any) -> None:
        self._context.counts["solves"] += 1
        if not self._keep_jacobian:
            self._load(x.array_r)
            self._finite &= self._solver.assemble()

    def _norms(self, vector: Array) -> Array:
        fields = self._fields[: self._layout.owned]
        return np.sqrt(self._context.total(np.bincount(fields, vector**2, self._field_count)))

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Stop when, in every field of a mixed space, what remains to correct is rounding."""
        reasons, residual = PETSc.SNES.ConvergedReason, norms[2]
        x = snes.getSolution().array_r.copy()
        if not (np.isfinite(residual) and self._finite):
            return reasons.DIVERGED_FUNCTION_DOMAIN
        if residual == 0:
            return reasons.CONVERGED_FNORM_ABS
        if iteration == 0:
            self._start = (self._norms(x), residual)
            self._last = (x, np.zeros(self._field_count), residual)
            return reasons.ITERATING
        (first_size, first_residual), (last_x, last_step, last_residual) = self._start, self._last
        size, step = np.maximum(self._norms(x), 1e-3 * first_size), self._norms(x - last_x)
        # Judge a damped step by its full length.
        step *= max(1.0, norms[1] / max(float(np.linalg.norm(step)), 1e-300))
        self._last = (x, step, residual)
        small = step <= 1e-7 * size
        settled = (step <= 1e-13 * size) | (small & (step**2 <= 1e-13 * size * last_step))
        stalled = (iteration > 1 and not self._keep_jacobian) & (step >= 0.5 * last_step)
        noise = small | (step <= 1e-13 * max(size.max(), 1)) | (residual <= 1e-12 * first_residual)
        if (settled | (stalled & noise)).all():
            return reasons.CONVERGED_SNORM_RELATIVE
        # Near the solution the old factors converge nearly as fast as new ones would.
        self._keep_jacobian = residual <= 0.02 * last_residual and norms[1] <= 0.02 * norms[0]
        return reasons.DIVERGED_DTOL if residual > 1e12 * first_residual else reasons.ITERATING

    def _attempt(self, guess: Array, values: Array, search: str = "none") -> bool:
        """Run Newton's method from a guess, and say whether it converged."""
        snes, unknown = self._snes, self._unknown.x.array
        unknown[:] = guess
        self._finite, self._keep_jacobian = True, False
        if self._context.anywhere((values != guess[self._fixed]).any()):
            # Spread a change in the Dirichlet data by a linear step. Set on the boundary alone,
            # it would crush the cells there.
            try:
                if not self._solver.assemble():
                    raise ComputationError("the Jacobian is not finite")
                load, change = self._offset - self._residual.value(), values - guess[self._fixed]
                unknown += self._solver.solve(load[None], change[None])[0]
            except ComputationError as error:
                self._cause = str(error)
            unknown[self._fixed] = values
        if self._own_search:
            snes.getLineSearch().setType(search)
        self._x.setArray(unknown[: self._layout.owned])
        snes.solve(None, self._x)
        reason = snes.getConvergedReason()
        if reason > 0 and self._finite:
            self._load(self._x.array_r)
            return True
        self._cause = f"PETSc's {reason_name(PETSc.SNES.ConvergedReason, reason)}"
        if self._solver.ksp.getConvergedReason() < 0 and self._solver.recover():
            return self._attempt(guess, values, search)
        return False

    def _step_load(self, guess: Array, values: Array) -> bool:
        """Take the guess's own residual and boundary error away by degrees."""
        self._unknown.x.array[:] = guess
        imbalance, start = self._residual.value(), guess[self._fixed]
        done, increment = 0.0, 0.25
        while done < 1 and increment >= SMALLEST_INCREMENT:
            rest = max(1 - done - increment, 0.0)
            self._offset = rest * imbalance
            if self._attempt(guess, values + rest * (start - values)):
                guess, done, increment = self._unknown.x.array.copy(), 1 - rest, 1.5 * increment
            else:
                increment = (1 - rest - done) / 3
        return done == 1

    def solve(self, values: Array, cold: Array, warm: Array | None) -> None:
        """Leave the solution in the unknown, with these values where it is fixed."""
        self._operator.borrow()
        self._offset = 0.0
        if warm is not None and self._attempt(warm, values):
            return
        if self._attempt(cold, values) or (self._own_search and self._attempt(cold, values, "bt")):
            return
        cause = self._cause
        if not self._step_load(cold, values):
            raise ComputationError(
                f"Newton's method did not converge ({cause}), even with the load applied in steps"
            )


class Guesses:
    """The latest solutions of a problem, from which the nearest starts the next solve."""

    def __init__(self, count: int) -> None:
        self._known: deque[tuple[Array, Array]] = deque(maxlen=count)

    def add(self, point: Array, solution: Array) -> None:
        """Remember a solution."""
        self._known.append((point, solution))

    def nearest(self, point: Array) -> Array | None:
        """Return the solution whose inputs differ least, each relative to its size."""
        if not self._known:
            return None
        points = np.array([known for known, _ in self._known])
        scale = np.maximum(np.abs(points).max(axis=0, initial=1e-300), np.abs(point))
        return self._known[int((((points - point) / scale) ** 2).sum(axis=1).argmin())][1]

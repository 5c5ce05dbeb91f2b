"""Nonlinear solves by PETSc's SNES, converged so far that the first guess leaves no trace."""

from collections import deque
from typing import Any, cast

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.assembly.points import cell_dofs
from fevaldesign.pde.solvers.linear import Operator
from fevaldesign.pde.solvers.options import LARGE, PETSc, configure, last_line, reason_name

#: The smallest fraction of the load that load stepping adds at once.
SMALLEST_INCREMENT = 1 / 256
#: Iterations with no new lowest residual, after which an attempt is given up.
PATIENCE = 8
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
        snes.setForceIteration(True)  # or a loose snes_atol would accept a warm start as it is
        configure(snes)
        options, is_newton = operator.options, snes.getType() == "newtonls"
        self._own_search = is_newton and "snes_linesearch_type" not in options
        self._own_test = is_newton and not any(name in options for name in _TOLERANCES)
        if self._own_test:
            snes.setConvergenceTest(self._test)
        space, self._fields = unknown.function_space, np.zeros(self._layout.local, dtype=int)
        self._field_count = space.num_sub_spaces if space.ufl_element().is_mixed else 1
        for index in range(1, self._field_count):
            self._fields[cell_dofs(space.sub(index), slice(None))] = index
        self._offset: Any = 0.0
        self._load_size = 0.0
        self._finite, self._keep_jacobian = True, False
        self._cause = ""
        #: How far each field has moved since the Jacobian was assembled, relative to its size.
        self._drift = np.full(self._field_count, np.inf)
        self._is_large = self._layout.total >= LARGE and self._solver.direct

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
            self._drift[:] = 0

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
            self._start, self._lowest = (self._norms(x), residual), (np.inf, 0)
            self._last = (x, np.zeros(self._field_count), residual)
            return reasons.ITERATING
        (first_size, first_residual), (last_x, last_step, last_residual) = self._start, self._last
        size, step = np.maximum(self._norms(x), 1e-3 * first_size), self._norms(x - last_x)
        # Judge a damped step by its full length.
        step *= max(1.0, norms[1] / max(float(np.linalg.norm(step)), 1e-300))
        self._last = (x, step, residual)
        exact = self._drift.max() <= 1e-6  # the step was a true Newton step
        self._drift += step / np.maximum(size, 1e-300)
        small = step <= 1e-7 * size
        settled = step <= (1e-10 if exact else 1e-13) * size
        settled |= small & (step**2 <= 1e-13 * size * last_step)
        stalled = (iteration > 1 and exact) & (step >= 0.5 * last_step)
        # A field that is zero, or fixed only up to a constant, has no size to be judged by.
        noise = small | (step <= 1e-13) | (residual <= 1e-12 * max(first_residual, self._load_size))
        if (settled | (stalled & noise)).all():
            balanced = residual <= 1e-9 * max(first_residual, self._load_size)
            if balanced or self._solver.reaches(snes.getSolutionUpdate(), last_residual):
                return reasons.CONVERGED_SNORM_RELATIVE
        # Near the solution the old factors converge nearly as fast as new ones would.
        closing = residual <= 0.02 * last_residual and norms[1] <= 0.02 * norms[0]
        self._keep_jacobian = closing or self._drift.max() <= 1e-6
        self._lowest = min(self._lowest, (residual, iteration))
        lost = residual > 1e12 * first_residual or iteration - self._lowest[1] >= PATIENCE
        return reasons.DIVERGED_DTOL if lost else reasons.ITERATING

    def _attempt(self, guess: Array, values: Array, search: str = "none") -> bool:
        """Run Newton's method from a guess, and say whether it converged."""
        snes, unknown = self._snes, self._unknown.x.array
        unknown[:] = guess
        self._finite, self._keep_jacobian = True, False
        self._drift[:] = np.inf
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
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            raise ComputationError(f"PETSc stopped a solve: {last_line(error)}") from None
        reason = cast(int, snes.getConvergedReason())
        reasons = PETSc.SNES.ConvergedReason
        self._cause = f"PETSc's {reason_name(reasons, reason)}"
        if reason > 0 and self._finite:
            self._load(self._x.array_r)
            if snes.getIterationNumber():
                self._solver.note_success()
            by_residual = reason in (reasons.CONVERGED_FNORM_ABS, reasons.CONVERGED_FNORM_RELATIVE)
            if self._own_test or by_residual or self._is_solution():
                return True
            self._cause += ", but away from a solution"
        if self._solver.ksp.getConvergedReason() < 0 and self._solver.recover():
            return self._attempt(guess, values, search)
        return False

    def _is_solution(self) -> bool:
        """Say whether Newton's correction is small. A trust region also stops when it is stuck."""
        try:
            self._solver.assemble()
            step = self._solver.solve(
                (self._offset - self._residual.value())[None], np.zeros((1, len(self._fixed)))
            )[0]
        except ComputationError:
            return False
        step, size = (self._norms(v[: self._layout.owned]) for v in (step, self._unknown.x.array))
        return bool(np.linalg.norm(step) <= 1e-5 * np.linalg.norm(size) + 1e-13)

    def _residual_at(self, guess: Array, values: Array) -> float:
        """Return the residual's norm at a guess that is given the Dirichlet data, or else 0."""
        owned = guess[: self._layout.owned].copy()
        owned[self._fixed] = values
        self._load(owned)
        residual = self._layout.collect(self._residual.value())
        residual[self._fixed] = 0
        norm = float(np.linalg.norm(self._norms(residual)))
        return norm if np.isfinite(norm) else 0.0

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

    def _approach(self, guess: Array, values: Array) -> Array:
        """Improve a guess with the factors that are at hand, by Anderson's acceleration.

        An iteration costs a residual and a back-substitution, a small part of a Newton step.
        """
        total, owned, unknown = self._context.total, self._layout.owned, self._unknown.x.array
        x, best, sizes = guess, guess, list[float]()
        images, steps = deque[Array](maxlen=12), deque[Array](maxlen=12)
        for _ in range(40):
            unknown[:] = x
            try:
                change = values - x[self._fixed]
                step = self._solver.solve(-self._residual.value()[None], change[None])[0]
            except ComputationError:
                break
            size, length = np.sqrt(total(np.array([v[:owned] @ v[:owned] for v in (step, x)])))
            best = x if size < min(sizes, default=np.inf) else best
            sizes.append(size)
            if size <= 1e-12 * length or (
                len(sizes) > 6 and min(sizes[-6:]) > min(sizes[:-6]) / 10
            ):
                break
            x = x + step
            images.append(x)
            steps.append(step[:owned])
            if len(steps) > 1:
                changes = np.diff(steps, axis=0)
                gram = total(changes @ np.vstack([changes, steps[-1]]).T)
                scale = np.sqrt(gram.diagonal()) + 1e-300
                if not np.isfinite(gram).all():
                    break
                normal = gram[:, :-1] / scale / scale[:, None]
                mix = np.linalg.lstsq(normal, gram[:, -1] / scale, rcond=1e-13)[0] / scale
                x = x - mix @ np.diff(images, axis=0)
            x[self._fixed] = values
        return best

    def solve(self, values: Array, cold: Array, warm: Array | None) -> None:
        """Leave the solution in the unknown, with these values where it is fixed."""
        self._operator.borrow()
        self._offset = 0.0
        if self._field_count > 1:
            self._load_size = self._residual_at(cold, values)
        if warm is not None and self._is_large and self._own_test and self._solver.factorised:
            warm = self._approach(warm, values)
        if warm is None or (warm is cold) or not self._attempt(warm, values):
            self._solve_cold(values, cold)
        self._solver.require_regular()
        if self._own_test and self._drift.max() <= 1e-11:
            self._operator.adopt(self._solver)

    def _solve_cold(self, values: Array, cold: Array) -> None:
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

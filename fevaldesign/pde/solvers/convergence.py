"""When Newton's method stops: once what is left to correct, in every field, is rounding.

PETSc's own test stops at a tolerance. A result then depends on the first guess, and so on which
points were solved before. It also takes one norm of all fields, in which a large one hides a small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.pde.solvers.fields import FieldNorms

#: Keeps a denominator from being zero, and is too small to alter any other.
TINY = 1e-300
#: The relative error that is put down to rounding: some hundreds of units in the last place.
ROUNDING = 1e-13
#: A relative step that leaves only rounding if it is a true Newton step, which squares the error.
LAST_NEWTON_STEP = 1e-10
#: A relative step whose square is rounding. Convergence is then fast, or noise has taken over.
SMALL_STEP = 1e-7
#: A field that is going to zero is judged by this fraction of its first norm, not by its own.
SIZE_FLOOR = 1e-3
#: Steps that no longer shrink by this factor have stalled. Newton's shrink much faster.
STALLED_RATIO = 0.5
#: A residual that has fallen by this factor is the rounding of its own assembly.
RESIDUAL_NOISE = 1e-12
#: A residual that has fallen by this factor shows that small steps do mean a solution.
RESIDUAL_BALANCED = 1e-9
#: Up to this drift, a Jacobian gives a step that is as good as a true Newton step.
FRESH_DRIFT = 1e-6
#: Up to this drift, a Jacobian is that of the solution, and may serve adjoints and tangents.
CONVERGED_DRIFT = 1e-11
#: Once a step cuts the residual to this fraction, and is itself this fraction of the solution, the
#: chord method, which keeps the old factors, converges nearly as fast as Newton's.
CHORD_RATIO = 0.02
#: Growth of the residual after which an attempt is given up. Full steps may overshoot far, and
#: still come back.
DIVERGED_GROWTH = 1e12
#: Iterations with no new lowest residual, after which an attempt is given up.
PATIENCE = 8

_Reason = PETSc.SNES.ConvergedReason


class _Iterate(NamedTuple):
    x: Array
    #: The norm, in each field, of the step that led here.
    step: Array
    residual: float


class ConvergenceTest:
    """A convergence test for SNES, which also says when the Jacobian need not be assembled again.

    In one field, let ``s`` be the norm of the last step, ``s'`` that of the step before, and ``u``
    the field's size. Let ``r`` be the norm of the whole residual, and ``r0`` the larger of its
    first value and `load_size`. The field's *drift* is the sum of ``s / u`` since the Jacobian was
    assembled, and a step is *true* if no drift before it was above `FRESH_DRIFT`.

    A field has *settled* if any of these holds::

        s <= ROUNDING u
        s <= LAST_NEWTON_STEP u, and the step was true
        s <= SMALL_STEP u, and s^2 / s' <= ROUNDING u       (s^2 / s' predicts the next step)

    A field that is zero, or fixed only up to a constant, has no size to be judged by. It has
    *stalled in noise* if a true step, other than the first, has::

        s >= STALLED_RATIO s', and (s <= SMALL_STEP u or s <= ROUNDING or r <= RESIDUAL_NOISE r0)

    The iteration has converged when every field has done one or the other, and either
    ``r <= RESIDUAL_BALANCED r0`` or the last step passes ``balances``.

    Args:
        norms: The norms of the fields.
        balances: Says whether the Jacobian times a step is comparable with a residual's norm. After
            a null pivot it is not, and the step may be small far from any solution.

    Attributes:
        load_size: The residual's norm at a cold start, or 0. That of a warm start may be too small
            to measure a fall from.
        finite: Whether every Jacobian of this attempt was finite.
        keep_jacobian: Whether the next step should use the factors of the last.
    """

    def __init__(self, norms: FieldNorms, balances: Callable[[PETSc.Vec, float], bool]) -> None:
        self._norms, self._balances = norms, balances
        self.load_size = 0.0
        self.restart()

    def restart(self) -> None:
        """Begin an attempt, for which there is no Jacobian yet."""
        self.finite, self.keep_jacobian = True, False
        self._drift = np.full(self._norms.count, np.inf)

    def note_jacobian(self, finite: bool) -> None:
        """Record that the Jacobian was assembled at this iterate, and whether it is ``finite``."""
        self.finite &= finite
        self._drift[:] = 0

    def drift(self) -> float:
        """Return how far any field has moved, relative to its norm, since the last Jacobian."""
        return float(self._drift.max())

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Return one of SNES's converged reasons. Collective."""
        x_norm, full_step_norm, residual = norms
        x = np.array(snes.getSolution().array_r, dtype=float)
        if not (np.isfinite(residual) and self.finite):
            return _Reason.DIVERGED_FUNCTION_DOMAIN
        if residual == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            self._first_size, self._first_residual = self._norms(x), residual
            self._last = _Iterate(x, np.zeros(self._norms.count), residual)
            self._lowest = (np.inf, 0)
            return _Reason.ITERATING

        last = self._last
        size = np.maximum(self._norms(x), SIZE_FLOOR * self._first_size)
        step = self._norms(x - last.x)
        # Judge a damped step by its full length.
        step *= max(1.0, full_step_norm / max(float(np.linalg.norm(step)), TINY))
        self._last = _Iterate(x, step, residual)
        true_step = self.drift() <= FRESH_DRIFT
        self._drift += step / np.maximum(size, TINY)

        reference = max(self._first_residual, self.load_size)
        small = step <= SMALL_STEP * size
        settled = step <= (LAST_NEWTON_STEP if true_step else ROUNDING) * size
        settled |= small & (step**2 <= ROUNDING * size * last.step)
        stalled = (iteration > 1 and true_step) & (step >= STALLED_RATIO * last.step)
        noise = small | (step <= ROUNDING) | (residual <= RESIDUAL_NOISE * reference)
        if (settled | (stalled & noise)).all():
            balanced = residual <= RESIDUAL_BALANCED * reference
            if balanced or self._balances(snes.getSolutionUpdate(), last.residual):
                return _Reason.CONVERGED_SNORM_RELATIVE

        chord = residual <= CHORD_RATIO * last.residual and full_step_norm <= CHORD_RATIO * x_norm
        self.keep_jacobian = chord or self.drift() <= FRESH_DRIFT
        return _Reason.DIVERGED_DTOL if self._diverges(iteration, residual) else _Reason.ITERATING

    def _diverges(self, iteration: int, residual: float) -> bool:
        """Record a residual, and say whether the attempt should be given up."""
        self._lowest = min(self._lowest, (residual, iteration))
        _, lowest_at = self._lowest
        exploded = residual > DIVERGED_GROWTH * self._first_residual
        return exploded or iteration - lowest_at >= PATIENCE

"""Whether the result of a linear solve is a solution.

A direct solver returns nonsense, and no error, if rounding hides a zero pivot. An iteration can do
so if the matrix is not of the kind that it needs.
"""

import math
from collections.abc import Callable

from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.pde.context import Context

#: A solve is taken as it is if ``|A x - b|`` is at most this times ``|b|``. A direct one leaves
#: rounding, many orders below, unless the matrix is singular or its rows have very different units.
DIRECT_RESIDUAL, ITERATIVE_RESIDUAL = 1e-4, 1e-8
#: Otherwise the correction for that residual must be at most this fraction of ``x``. A slender
#: beam's rounding reaches 1e-6, and a singular matrix gives about 1.
LARGEST_CORRECTION = 1e-4
#: Or at most this many times a tolerance that the user chose, which bounds only the residual.
TOLERANCE_FACTOR = 1e3
#: A step ``x`` for a load ``b`` has lost that load to a null pivot if ``|A x| < this * |b|``.
LEAST_RESPONSE = 0.01


def is_accurate(
    context: Context,
    ksp: PETSc.KSP,
    rhs: Array,
    solution: Array,
    *,
    times: Callable[[Array], Array],
    solve: Callable[[Array], Array],
) -> bool:
    """Judge a solution by its residual or, if that is large, by a step of iterative refinement.

    ``rhs`` and ``solution`` are the owned entries of ``b`` and ``x``. On such arrays, ``times``
    multiplies by ``A`` and ``solve`` solves with it. ``ksp`` gives the tolerances. Collective.
    """

    def norm(vector: Array) -> float:
        return math.sqrt(context.total(float(vector @ vector)))

    is_direct, (relative, absolute, *_) = ksp.getType() == "preonly", ksp.getTolerances()
    residual = times(solution) - rhs
    residual_norm = norm(residual)
    allowed = DIRECT_RESIDUAL if is_direct else max(ITERATIVE_RESIDUAL, relative)
    if residual_norm <= max(allowed * norm(rhs), absolute):
        return True
    if not math.isfinite(residual_norm):
        return False
    correction = solve(residual)
    allowed = max(LARGEST_CORRECTION, 0 if is_direct else TOLERANCE_FACTOR * relative)
    has_response = norm(times(correction)) >= LEAST_RESPONSE * residual_norm
    return has_response and norm(correction) <= allowed * norm(solution)

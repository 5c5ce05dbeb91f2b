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
#: Otherwise the correction for that residual must be at most this share of ``x``. A slender beam's
#: rounding reaches 1e-6, and a singular matrix gives about 1.
LARGEST_CORRECTION = 1e-4
#: Or at most this many times a tolerance that the user chose, which bounds only the residual.
SLACK = 1e3
#: A step ``x`` for a load ``b`` has lost that load to a null pivot if ``|A x| < this * |b|``.
LEAST_RESPONSE = 0.01


def is_accurate(
    context: Context,
    ksp: PETSc.KSP,
    side: Array,
    solution: Array,
    *,
    times: Callable[[Array], Array],
    solve: Callable[[Array], Array],
) -> bool:
    """Judge a solution by its residual or, if that is large, by the correction for it. Collective.

    Args:
        context: The model's context.
        ksp: The solver, for its tolerances.
        side: The owned entries of ``b``.
        solution: Those of ``x``.
        times: Multiplies by ``A``.
        solve: Solves for another side.
    """

    def norm(vector: Array) -> float:
        return math.sqrt(context.total(float(vector @ vector)))

    is_direct, (relative, absolute, *_) = ksp.getType() == "preonly", ksp.getTolerances()
    miss = times(solution) - side
    missed = norm(miss)
    allowed = DIRECT_RESIDUAL if is_direct else max(ITERATIVE_RESIDUAL, relative)
    if missed <= max(allowed * norm(side), absolute):
        return True
    if not math.isfinite(missed):
        return False
    correction = solve(miss)
    allowed = max(LARGEST_CORRECTION, 0 if is_direct else SLACK * relative)
    answers = norm(times(correction)) >= LEAST_RESPONSE * missed
    return answers and norm(correction) <= allowed * norm(solution)

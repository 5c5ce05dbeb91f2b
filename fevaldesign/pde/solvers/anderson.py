"""Anderson acceleration of a fixed-point iteration."""

# PETSc's SNESANDERSON is not used, because it ends on its last iterate, however bad. Here the
# result is only a guess for Newton's method, and should be no worse than the one that came in.

from collections import deque
from collections.abc import Callable

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde.solvers.convergence import TINY
from fevaldesign.pde.solvers.linear import Operator

#: The iterates that are mixed. Each costs two vectors of memory.
DEPTH = 12
#: A bound on the work that is spent to save a factorisation.
MAX_ITERATIONS = 40
#: A relative correction so small that Newton's first step will also be its last.
TOLERANCE = 1e-12
#: Unless the last `WINDOW` iterations cut the least correction by `GAIN`, the old factors are too
#: far off, and new ones are the cheaper way.
WINDOW, GAIN = 6, 10
#: Singular values of the scaled normal equations below this fraction of the largest are rounding.
RANK_CUTOFF = 1e-13


def accelerate(
    correction: Callable[[Array], Array], guess: Array, operator: Operator, values: Array
) -> tuple[Array, float]:
    """Iterate towards ``f(x) = 0``. Collective.

    With ``g_k = x_k + f(x_k)``, let the columns of ``dF`` and ``dG`` be the differences of
    successive ``f(x_k)`` and of successive ``g_k``, over the last `DEPTH` iterates. Then::

        gamma   = argmin |f(x_k) - dF gamma|
        x_{k+1} = g_k - dG gamma

    Args:
        correction: The function ``f``. A `ComputationError` from it ends the iteration.
        guess: The first iterate, shape (local degrees of freedom,), as are ``x`` and ``f(x)``.
        operator: The Jacobian, for its layout and its fixed degrees of freedom.
        values: The Dirichlet data of every later iterate, shape (fixed degrees of freedom,).

    Returns:
        The iterate with the least ``|f|``, and its ``|f| / |x|``.
    """
    owned, total = operator.layout.owned, operator.context.total
    x = best = guess
    relative_norm = np.inf
    norms: list[float] = []
    images: deque[Array] = deque(maxlen=DEPTH)
    steps: deque[Array] = deque(maxlen=DEPTH)
    for _ in range(MAX_ITERATIONS):
        try:
            step = correction(x)
        except ComputationError:
            break
        norm, x_norm = np.sqrt(total(np.array([v[:owned] @ v[:owned] for v in (step, x)])))
        if norm < min(norms, default=np.inf):
            best, relative_norm = x, float(norm) / max(float(x_norm), TINY)
        norms.append(norm)
        if norm <= TOLERANCE * x_norm or _has_stagnated(norms):
            break
        x = x + step
        images.append(x)
        steps.append(step[:owned])
        if len(steps) > 1:
            gamma = _mixing_weights(steps, total)
            if gamma is None:
                break
            x = x - gamma @ np.diff(images, axis=0)
        x[operator.fixed] = values
    return best, relative_norm


def _has_stagnated(norms: list[float]) -> bool:
    return len(norms) > WINDOW and min(norms[-WINDOW:]) > min(norms[:-WINDOW]) / GAIN


def _mixing_weights(steps: deque[Array], total: Callable[[Array], Array]) -> Array | None:
    """Solve ``dF^T dF gamma = dF^T f``, or return None if it overflows. Collective.

    The normal equations need one sum over the ranks. Their columns are scaled to unit length,
    since the corrections shrink by many orders of magnitude.
    """
    differences = np.diff(steps, axis=0)
    products = total(differences @ np.vstack([differences, steps[-1]]).T)
    if not np.isfinite(products).all():
        return None
    gram, right_side = products[:, :-1], products[:, -1]
    scale = np.sqrt(gram.diagonal()) + TINY
    scaled = gram / scale / scale[:, None]
    return np.linalg.lstsq(scaled, right_side / scale, rcond=RANK_CUTOFF)[0] / scale

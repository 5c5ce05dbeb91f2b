"""The reduced basis method, for an operator ``A = Σ θ_q A_q``.

A solution is the Galerkin projection on the rows of an orthonormal ``V``:

    x = V.T y,    (Σ θ_q V A_q V.T) y = V b

With ``P`` the matrix at the centre of the samples, the preconditioned residual ``P⁻¹ (b - A x)`` is
near to the error of ``x``, whatever the units of the equations. The basis grows by that vector, so
one factorisation serves it all. The same vector's norm judges every solution. It is estimated from
a few Gaussian probes ``g``, as the root mean square of ``(P⁻ᵀ g) @ (b - A x)``, at no solve: see
Smetana, Zahm and Patera, "Randomized residual-based error estimators for parametrized equations".
"""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.context.resources import BYTES_PER_ENTRY
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.solvers.factorisation import Solver
from fevaldesign.pde.solvers.lifting import LinearSolver
from fevaldesign.pde.solvers.linear import Operator

#: The largest estimated error of a solution, relative to its Euclidean norm.
TOLERANCE = 1e-8
#: With four, the chance to underestimate an error a hundredfold is 2e-8.
PROBES = 4
#: Training aims at this fraction of the tolerance, so that samples which it has not seen pass too.
_MARGIN = 0.2
#: Where a coefficient is below its central value, ``P`` understates the error by up to that ratio.
#: A term may vanish and leave the matrix sound, as a flow's does, so the ratio is bounded.
_LEAST_RATIO = 1e-3
#: An iteration for a new vector reduces its residual by this much at the least, and until what it
#: leaves is this fraction of the tolerance.
_LOOSEST_SOLVE, _SOLVE_MARGIN = 1e-2, 0.1
#: The eigenvalues of a Gram matrix resolve directions down to this fraction of the largest.
_RESOLVED = 1e-6
#: A load with a smaller fraction of nonzeros, as on a boundary, is projected by those alone.
_SPARSE = 0.05


class BasisFull(Exception):
    """Training needs more vectors than the basis may hold."""


def vectors_within(operator: Operator, memory: float) -> int:
    """Return the most vectors for which an operator's basis takes ``memory`` bytes on one rank."""
    assert operator.terms is not None
    # The positive root of: terms * rows**2 + length * rows = entries.
    terms, length = len(operator.terms), operator.layout.total / operator.context.comm.size
    entries = max(memory, 0) / BYTES_PER_ENTRY
    return int((np.sqrt(length**2 + 4 * terms * entries) - length) / (2 * terms)) - PROBES


class ReducedBasis(LinearSolver):
    """Solves with an `AffineDecomposition`, or with its transpose, but not with both.

    Training is greedy: each solve adds vectors until it meets `TOLERANCE`. After `freeze`, a solve
    that misses it is made in full. Every method is collective.

    Args:
        operator: The operator, with the inputs at the centre of the samples.
        centre: Its solver there, which nothing else may use until `freeze`.
        max_vectors: Beyond this many, training raises `BasisFull`.

    Attributes:
        count: How many vectors there are.
        misses: How many solves have been made in full.
    """

    def __init__(self, operator: Operator, centre: Solver, max_vectors: int) -> None:
        super().__init__(operator.context, operator.layout, operator.fixed)
        assert operator.terms is not None
        self._operator, self._terms = operator, operator.terms
        self._centre: Solver | None = centre
        self._central = self._terms.coefficients()
        self.count = self.misses = 0
        #: The probes ``P⁻ᵀ g``, then ``V``. Pages of memory are taken only as rows are written.
        self._rows = np.empty((PROBES + max_vectors, self._layout.owned))
        #: For each term, those rows times ``A_q V.T``.
        self._projected = np.empty((len(self._terms), 0, 0))

    @property
    def size(self) -> float:
        """The mean bytes on one rank."""
        entries = (PROBES + self.count) * self._layout.total / self._context.comm.size
        return BYTES_PER_ENTRY * (entries + self._projected.size)

    def freeze(self) -> None:
        """End the training."""
        self._centre, self._rows = None, self._rows[: PROBES + self.count].copy()

    def require_regular(self) -> None:
        """Do nothing: the centre, and each full solve, have been examined."""

    def _coupling(self, vector: Array, transposed: bool) -> np.ndarray:
        products = self._terms.fixed_columns.products(vector[None], transposed)
        return self._terms.coefficients() @ products[:, 0]

    def partials(self, names: Names, solution: Array, transposed: bool) -> Array:
        """Return ``∂A/∂m @ solution``, with ``A`` perhaps ``transposed``, shape (names, local)."""
        owned, loads = self._layout.owned, np.zeros((len(names), self._layout.local))
        products = self._terms.matrices.products(solution[None, :owned], transposed)[:, 0]
        loads[:, :owned] = self._terms.derivatives(names) @ products
        return loads

    def _inner(self, left: Array, right: Array) -> Array:
        return self._context.total(left @ right.T)

    def _reduced_loads(self, rhs: Array) -> Array:
        """Return the probes and the vectors times each row of ``rhs``, as columns."""
        rows = self._rows[: PROBES + self.count]
        loads = np.empty((len(rows), len(rhs)))
        for column, b in enumerate(rhs):
            support = np.flatnonzero(b != 0)
            is_sparse = len(support) < _SPARSE * len(b)
            loads[:, column] = rows[:, support] @ b[support] if is_sparse else rows @ b
        return self._context.total(loads)

    def _project(self, rhs: Array) -> tuple[Array, Array]:
        """Return ``y`` for each system, and its estimated relative error, which may be NaN."""
        coefficients = self._terms.coefficients()
        matrix, loads = np.tensordot(coefficients, self._projected, 1), self._reduced_loads(rhs)
        try:
            y = np.linalg.solve(matrix[PROBES:], loads[PROBES:])
        except np.linalg.LinAlgError:
            y = np.zeros((self.count, len(rhs)))
        residuals = np.sqrt(np.mean((loads[:PROBES] - matrix[:PROBES] @ y) ** 2, axis=0))
        present = self._central != 0
        ratio = np.abs(coefficients[present] / self._central[present]).min(initial=1)
        sizes = np.linalg.norm(y, axis=0) * max(ratio, _LEAST_RATIO)
        # Any residual is small beside the vast answer of a singular matrix, but not beside P⁻¹ b.
        sizes = np.minimum(sizes, np.sqrt(np.mean(loads[:PROBES] ** 2, axis=0)))
        return y.T, np.where(residuals == 0, 0, residuals / sizes)

    def _expanded(self, y: Array) -> Array:
        return y @ self._rows[PROBES : PROBES + self.count]

    def solve_interior(self, rhs: Array, transposed: bool) -> Array:
        solutions = np.empty((len(rhs), self._layout.local))
        if self._centre is not None:
            solutions[:, : self._layout.owned] = self._train(self._centre, rhs, transposed)
            return solutions
        if not self._projected.shape[1]:  # training had nothing to solve
            missed = np.ones(len(rhs), dtype=bool)
        else:
            y, errors = self._project(rhs)
            solutions[:, : self._layout.owned] = self._expanded(y)
            missed = ~(errors <= TOLERANCE)
        self._context.counts["reduced_solves"] += int((~missed).sum())
        if missed.any():
            self.misses += int(missed.sum())
            solver = self._operator.solver()
            solutions[missed] = solver.solve_interior(rhs[missed], transposed)
            solver.require_regular()
        return solutions

    def _draw_probes(self, centre: Solver, transposed: bool) -> None:
        random = np.random.default_rng(self._context.comm.rank)
        probes = random.standard_normal((PROBES, self._layout.owned))
        probes[:, self._fixed] = 0
        self._rows[:PROBES] = centre.solve_interior(probes, not transposed)[:, : self._layout.owned]
        centre.require_regular()
        self._projected = np.empty((len(self._terms), PROBES, 0))

    def _train(self, centre: Solver, rhs: Array, transposed: bool) -> Array:
        """Add vectors until every system is solved, or none helps. Returns owned entries."""
        if not self._projected.shape[1]:
            self._draw_probes(centre, transposed)
        goal = _MARGIN * TOLERANCE
        while True:
            y, errors = self._project(rhs)
            if not (poor := ~(errors <= goal)).any():
                break
            products = self._terms.matrices.products(self._expanded(y[poor]), transposed)
            residuals = rhs[poor] - np.tensordot(self._terms.coefficients(), products, 1)
            residuals[:, self._fixed] = 0
            accuracy = min(_SOLVE_MARGIN * goal / np.fmin(errors[poor], 1).max(), _LOOSEST_SOLVE)
            corrections = centre.precondition(residuals, transposed, accuracy)
            corrections[:, self._fixed] = 0
            if not self._extend(self._orthonormal(corrections), transposed):
                break
        return self._expanded(y)

    def _orthonormal(self, vectors: Array) -> Array:
        """Return orthonormal rows for what some vectors add, by block Gram-Schmidt done twice."""
        basis = self._rows[PROBES : PROBES + self.count]
        norms = np.sqrt(np.diag(self._inner(vectors, vectors)))
        usable = np.isfinite(norms) & (norms > 0)
        vectors = vectors[usable] / norms[usable, None]
        for _ in range(2):
            vectors = vectors - self._inner(vectors, basis) @ basis
            squares, directions = np.linalg.eigh(self._inner(vectors, vectors))
            kept = squares > _RESOLVED**2
            vectors = (directions[:, kept] / np.sqrt(squares[kept])).T @ vectors
        return vectors

    def _extend(self, vectors: Array, transposed: bool) -> bool:
        """Add vectors, and border the projected terms. Says whether there were any."""
        old, new, terms = self.count, self.count + len(vectors), len(self._terms)
        if PROBES + new > len(self._rows):
            raise BasisFull
        if new == old:
            return False
        self._rows[PROBES + old : PROBES + new], self.count = vectors, new
        both = [self._terms.matrices.products(vectors, way) for way in (transposed, not transposed)]
        images = np.reshape(both, (2 * terms * len(vectors), self._layout.owned))
        borders = self._inner(images, self._rows[: PROBES + new]).reshape(2, terms, new - old, -1)
        projected = np.empty((terms, PROBES + new, new))
        projected[:, : PROBES + old, :old] = self._projected
        projected[:, PROBES + old :] = borders[1, :, :, PROBES:]
        projected[:, :, old:] = borders[0].swapaxes(1, 2)
        self._projected = projected
        return True

"""The lowest eigenpairs of ``A u = λ B u`` above a shift ``s``, by SLEPc with shift-and-invert.

They are the largest ``θ = 1 / (λ - s)`` of ``B u = θ (A - s B) u``. In that form neither matrix
need be definite, so it serves vibration and buckling alike, and a Dirichlet row gives ``θ = 0``.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.matrices import KEEP_PATTERN, MatrixForm, set_entries
from fevaldesign.pde.context import digest
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.solvers import options
from fevaldesign.pde.solvers.linear import Operator
from fevaldesign.pde.solvers.transposes import is_symmetric

#: SLEPc's relative tolerance. The derivatives of a mode are as accurate as the mode.
TOLERANCE = 1e-13
#: Eigenvalues nearer than this fraction count as repeated. A mesh that lacks a body's symmetry
#: splits a double eigenvalue by about this much, and it is then the mesh that picks the modes.
LEAST_GAP = 1e-3
#: The least modal assurance criterion of a mode: its squared cosine, in ``B``, with its reference.
#: After a crossing it is near zero, while a mode that only bends further keeps well above.
LEAST_MAC = 0.1
#: A mode's mean fixes its sign if it is at least this fraction of the mean magnitude.
LEAST_MEAN = 0.1
#: An eigenvalue is zero if its mode's energy is below this fraction of the diagonal's.
RIGID = 1e-14
#: A ``θ`` below this fraction of the largest is that of a Dirichlet row, or of a massless entry.
INFINITE = 1e-13
#: How many pairs beyond those wanted are asked for, in each attempt. The first gives the gap above
#: the last mode. A Krylov method can miss a copy of a repeated eigenvalue, which more bring out.
EXTRA_PAIRS = (1, 8, 32)
#: MUMPS's options: a root that it factorises itself, so that it can count pivots, and more room.
_INERTIA = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 200}
_INFOG_NEGATIVE_PIVOTS = 12
_FREE_BODY = (
    "as that of a body that is free to move. Hold it with a Dirichlet condition, or give above= a "
    "number between zero and the first eigenvalue that you want"
)


@dataclass(frozen=True, eq=False)
class EigenRequest:
    """What a user asks of an eigenproblem.

    Attributes:
        names: What to call each mode in a message.
        references: The owned entries of each mode, by its number, at the script's own inputs.
    """

    names: tuple[str, ...]
    above: float
    may_cross: bool
    references: dict[int, Array] = field(default_factory=dict)


class Eigenpairs(NamedTuple):
    """Eigenvalues in rising order, with each ``u`` and ``B u``, shape (modes, owned)."""

    values: Array
    modes: Array
    weighted: Array


class Eigensolver:
    """Solves one eigenproblem for all its modes at once. Every method is collective.

    Args:
        operator: The Jacobian of any one mode's equations. Its first block is ``A - λ B``.
        unknowns: That mode and its eigenvalue.
    """

    def __init__(self, operator: Operator, unknowns: Unknowns, request: EigenRequest) -> None:
        self._context, self._request, self._space = operator.context, request, unknowns.spaces[0]
        self._fixed, self._layout = operator.fixed, operator.context.resources.layout(self._space)
        pencil, eigenvalue = operator.blocks[0][0], unknowns.functions[1]
        slope = symbolic.map_integrands(
            pencil, lambda term: symbolic.expand(-ufl.derivative(term, eigenvalue, ufl.as_ufl(1.0)))
        )
        self._forms = symbolic.at_zero(pencil, eigenvalue), slope
        self._key = self._context.state.key(symbolic.reads(pencil) - {eigenvalue})
        self._matrices: list[tuple[MatrixForm, PETSc.Mat]] = []
        self._latest: tuple[Hashable, Eigenpairs] | None = None

    def pair(self, number: int) -> tuple[float, Array]:
        """Return eigenvalue ``number``, from 0, and its mode with ghosts. ``|b(u, u)|`` is 1."""
        if self._latest is None or self._latest[0] != self._key():
            try:
                self._latest = self._key(), self._solve()
            except PETSc.Error as error:
                raise ComputationError(f"SLEPc stopped: {options.last_line(error)}") from None
        pairs = self._latest[1]
        self._require_simple(pairs.values, number)
        mode = np.zeros(self._layout.local)
        mode[: self._layout.owned] = pairs.modes[number]
        self._layout.share(mode)
        return pairs.values[number], self._sign(pairs, number, mode) * mode

    def _require_simple(self, values: Array, number: int) -> None:
        name = self._request.names[number]
        if number >= len(values):
            raise ComputationError(
                f"there is no {name}: only {len(values)} eigenvalue(s) lie above "
                f"{self._request.above:g}. Check the signs of the forms, or ask for fewer modes"
            )
        gaps = np.abs(np.delete(values, number) - values[number])
        if (gaps <= LEAST_GAP * abs(values[number])).any():
            raise ComputationError(
                f"the eigenvalue of {name}, {values[number]:.6g}, is repeated or is "
                f"crossing another: they are within {LEAST_GAP:.1%}, and have no derivative. If "
                "the body is symmetric, model a half or hold one direction; if not, keep the "
                "inputs to one side of the crossing"
            )

    def _sign(self, pairs: Eigenpairs, number: int, mode: Array) -> float:
        """Return the sign that makes a mode like its reference. Refuse one that is unlike it."""
        total, reference = self._context.total, self._request.references.get(number)
        if reference is None:
            return self._canonical_sign(mode)
        overlaps = total(pairs.weighted @ reference)
        size = abs(total(reference @ self._apply(self._matrices[1][1].mult, reference)))
        if overlaps[number] ** 2 >= LEAST_MAC * size:
            return float(np.sign(overlaps[number]))
        if self._request.may_cross:
            return self._canonical_sign(mode)
        best = int(np.abs(overlaps).argmax())
        has_match = overlaps[best] ** 2 >= LEAST_MAC * size
        raise ComputationError(
            f"eigenvalues have crossed: {self._request.names[number]} has "
            "another shape here than at the inputs that the script gave"
            f"{f', and that shape is now mode {best + 1}' if has_match else ''}. Keep the inputs, "
            "the script's too, to one side of the crossing. If you mean the eigenvalue in that "
            "place whatever its shape, pass may_cross=True"
        )

    def _canonical_sign(self, mode: Array) -> float:
        """Return a sign that no partition alters: that of the mean, if it is clear."""
        owned = mode[: self._layout.owned]
        mean, size = self._context.total(np.array([owned.sum(), np.abs(owned).sum()]))
        if abs(mean) < LEAST_MEAN * size or self._space.element.needs_dof_transformations:
            _, mean = digest.of_values(self._space, mode)
        return 1.0 if mean >= 0 else -1.0

    def _assembled(self) -> list[PETSc.Mat]:
        """Return ``A`` and ``B``, with the identity and zero in the Dirichlet rows and columns."""
        for form in self._forms[len(self._matrices) :]:
            compiled = MatrixForm(self._context, [[form]])
            self._matrices.append((compiled, self._context.own(compiled.create())))
        for (compiled, matrix), diagonal, name in zip(self._matrices, (1, 0), "ab", strict=True):
            matrix.setOption(KEEP_PATTERN, True)
            compiled.assemble_into(matrix)
            if not np.isfinite(matrix.norm()):
                raise ComputationError("the matrix is not finite")
            rows: Any = (self._fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
            matrix.zeroRowsColumns(rows, diagonal)
            if not is_symmetric(self._context, matrix):
                raise InputError(f"The form '{name}' of an Eigenproblem must be symmetric.")
        return [matrix for _, matrix in self._matrices]

    def _apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], vector: Array) -> Array:
        """Return what a matrix's ``mult`` or a solver's ``solve`` makes of owned entries."""
        _, matrix = self._matrices[0]
        given, image = matrix.createVecRight(), matrix.createVecLeft()
        set_entries(given, vector)
        operation(given, image)
        result = np.array(image.array_r, dtype=float)
        given.destroy()
        image.destroy()
        return result

    @contextmanager
    def _factorised(self, a: PETSc.Mat, b: PETSc.Mat, shift: float) -> Iterator[PETSc.KSP]:
        """Factorise ``A - shift B`` as ``L D L.T``, for the length of a block."""
        dimension = self._space.mesh.topology.dim
        chosen = options.solver_options(dimension, {"pc_type": "cholesky", **_INERTIA})
        with ExitStack() as cleanup:
            shifted = a.duplicate(copy=True)
            cleanup.callback(shifted.destroy)
            shifted.axpy(-shift, b)
            ksp = PETSc.KSP().create(self._context.comm)
            cleanup.callback(ksp.destroy)
            ksp.setOptionsPrefix(prefix := options.new_prefix())
            options.publish(prefix, chosen)
            cleanup.callback(options.withdraw, prefix, chosen)
            ksp.setOperators(shifted)
            ksp.setFromOptions()
            ksp.setUp()
            self._context.counts["factorisations"] += 1
            if ksp.pc.getFailedReason():
                raise ComputationError(f"an eigenvalue is {shift:.6g}, {_FREE_BODY}")
            yield ksp

    def _solve(self) -> Eigenpairs:
        a, b = self._assembled()
        count, above = len(self._request.names), self._request.above
        with self._factorised(a, b, above) as ksp:
            skipped = _negative_pivots(ksp)
            if skipped and above == 0:  # rounding may have made a zero eigenvalue negative
                # Inverse iteration then gives its mode in one step, and `_pairs` refuses that.
                random = np.random.default_rng(self._context.comm.rank)
                load = random.uniform(-1, 1, self._layout.owned)
                self._pairs(a, b, self._apply(ksp.solve, load)[None])
            for extra in EXTRA_PAIRS:
                pairs = self._pairs(a, b, self._krylov_modes(ksp, b, count + extra))
                if not len(pairs.values):
                    return pairs
                # Sylvester's law of inertia counts those below a limit, so that none is missed.
                last = pairs.values[:count][-1]
                limit = last + LEAST_GAP * abs(last)
                with self._factorised(a, b, limit) as beyond:
                    if _negative_pivots(beyond) - skipped == np.sum(pairs.values < limit):
                        return pairs
        if skipped:
            raise ComputationError(
                f"{skipped} eigenvalue(s) lie at or below {above:g}, and those above could not be "
                "counted. One of the two forms must be positive definite"
            )
        raise ComputationError(
            f"an eigenvalue below {limit:.6g} is repeated, and has no derivative. If the body is "
            "symmetric, model a half or hold one direction"
        )

    def _krylov_modes(self, ksp: PETSc.KSP, b: PETSc.Mat, count: int) -> Array:
        """Return the owned entries of up to ``count`` modes, in rows."""
        slepc, count = compat.slepc(), min(count, self._layout.total)
        with ExitStack() as cleanup:
            solver, vector = slepc.EPS().create(self._context.comm), b.createVecRight()
            cleanup.callback(solver.destroy)
            cleanup.callback(vector.destroy)
            solver.setOperators(b, ksp.getOperators()[0])
            solver.setProblemType(slepc.EPS.ProblemType.GNHEP)
            solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
            solver.setDimensions(count)
            solver.setTolerances(TOLERANCE)
            solver.getST().setKSP(ksp)
            solver.solve()
            self._context.counts["solves"] += 1
            converged = [solver.getEigenvalue(i) for i in range(solver.getConverged())]
            largest = max(map(abs, converged), default=0.0)
            modes = []
            for index, value in enumerate(converged[:count]):
                if value.real > INFINITE * largest:
                    solver.getEigenvector(index, vector)
                    modes.append(np.array(vector.array_r, dtype=float))
            if len(modes) == len(converged) < min(count, len(self._request.names)):
                raise ComputationError(
                    f"SLEPc found {len(converged)} of the eigenvalues above "
                    f"{self._request.above:g}. Check the signs of the forms"
                )
        return np.array(modes).reshape(len(modes), self._layout.owned)

    def _pairs(self, a: PETSc.Mat, b: PETSc.Mat, modes: Array) -> Eigenpairs:
        """Normalise some modes, and take each eigenvalue from its Rayleigh quotient."""
        total = self._context.total
        modes[:, self._fixed] = 0
        stiff, weighted = np.zeros((2, *modes.shape))
        for row, mode in enumerate(modes):
            stiff[row], weighted[row] = self._apply(a.mult, mode), self._apply(b.mult, mode)
        energies, norms = total(np.sum(modes * stiff, 1)), total(np.sum(modes * weighted, 1))
        diagonal = a.getDiagonal()
        scales = total(modes**2 @ np.abs(diagonal.array_r))
        diagonal.destroy()
        if (np.abs(energies) <= RIGID * scales).any():
            raise ComputationError(f"an eigenvalue is 0, {_FREE_BODY}")
        values, sizes = energies / norms, np.sqrt(np.abs(norms))[:, None]
        order = np.argsort(values)
        return Eigenpairs(values[order], (modes / sizes)[order], (weighted / sizes)[order])


def _negative_pivots(ksp: PETSc.KSP) -> int:
    return ksp.pc.getFactorMatrix().getMumpsInfog(_INFOG_NEGATIVE_PIVOTS)

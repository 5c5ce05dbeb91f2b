"""PETSc's options: the defaults, and a direct solver for systems too small for MUMPS."""

import atexit
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from fevaldesign.columns import Array
from fevaldesign.errors import InputError

PREFIX = "fevaldesign"
#: Up to this many unknowns, a call to MUMPS costs more than the arithmetic.
SMALL_SYSTEM = 500
#: Up to this many, so does a call to a sparse solver of any kind.
_DENSE_SYSTEM = 100
#: From this many, an assembly or a factorisation costs enough to be worth avoiding.
LARGE_SYSTEM = 1000
#: MUMPS's codes for fill-reducing orderings: approximate minimum fill, METIS, and the approximate
#: minimum degree that sets dense rows aside.
_AMF, _METIS, _QAMD = 2, 5, 6

_prefixes = itertools.count()


def new_prefix() -> str:
    """Return a prefix for the options of one solver."""
    return f"{PREFIX}{next(_prefixes)}_"


def publish(prefix: str, options: Mapping[str, Any]) -> None:
    """Put a solver's ``options`` into PETSc's database, under its ``prefix``."""
    for name, value in options.items():
        PETSc.Options(prefix).setValue(name, value)


def withdraw(prefix: str, names: Iterable[str]) -> None:
    """Take the options ``names`` under ``prefix`` out of PETSc's database."""
    for name in names:
        PETSc.Options(prefix).delValue(name)


@atexit.register
def _withdraw_options() -> None:
    """Keep PETSc from listing, at exit, the defaults that a solver had no use for."""
    database = PETSc.Options()
    for name in database.getAll():
        if name.startswith(PREFIX):
            database.delValue(name)


def cleaned(given: Mapping[str, object] | None) -> dict[str, Any]:
    """Return the ``given`` options, less those that would turn a failed solve into a PETSc error.

    Failures are read from the converged reason, which leaves the solver fit for the next point.
    """
    if not isinstance(given, Mapping | None):
        raise InputError("petsc_options must be a dict, such as {'ksp_type': 'cg'}.")
    named = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
    return {k: v for k, v in named.items() if not k.endswith("error_if_not_converged")}


def solver_options(
    dimension: int, given: Mapping[str, object] | None = None, *, has_dense_rows: bool = False
) -> dict[str, Any]:
    """Return the ``given`` options on top of the defaults, which are LU by MUMPS.

    The mesh's ``dimension`` and ``has_dense_rows``, as with a Real unknown, choose the ordering.
    """
    options = cleaned(given)
    direct = options.get("ksp_type", "preonly") == "preonly"
    if options.get("pc_type", "lu" if direct else None) in ("lu", "cholesky"):
        lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options = lu | options
    if options.get("pc_factor_mat_solver_type") == "mumps":
        # A fixed ordering, and an analysis that ignores the values: the factors then do not
        # depend on which matrix happened to come first.
        controls = {
            7: _METIS if dimension == 3 else _QAMD if has_dense_rows else _AMF,
            6: 0,  # no permutation of large entries to the diagonal
            8: 7,  # scale rows and columns at each factorisation, not in the analysis
            12: 1,  # order a symmetric matrix by its pattern alone
            14: 40,  # per cent of extra workspace, for fill that pivoting adds
        }
        options = {f"mat_mumps_icntl_{key}": value for key, value in controls.items()} | options
    return options


def reason_name(
    reasons: type, code: int | PETSc.KSP.ConvergedReason | PETSc.SNES.ConvergedReason
) -> str:
    """Return the name of ``code`` in ``reasons``, PETSc's enumeration of converged reasons."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def configure(solver: PETSc.KSP | PETSc.SNES) -> None:
    """Let ``solver`` read its options from the database."""
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refused petsc_options: {last_line(error)}") from None


def last_line(error: Exception) -> str:
    """Return the message at the end of a PETSc error's traceback."""
    return str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)


class SmallLU:
    """SciPy's LU, which pivots, as a PETSc preconditioner: LAPACK's if tiny, and else SuperLU.

    PETSc's compressed rows are read as compressed columns, so the factors are those of the
    transpose. The methods' names are the ones that PETSc calls.
    """

    def __init__(self) -> None:
        self._transpose: sparse.csc_array | None = None
        #: Where the nonzero entries lie in the dense matrix, row after row.
        self._flat_indices: np.ndarray | None = None
        #: ``solve(rhs, forward)``: with the matrix, or else its transpose. None if it is singular.
        self.solve: Callable[[Array, bool], Array] | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        starts, columns, values = pc.getOperators()[0].getValuesCSR()
        size = len(starts) - 1
        if size < _DENSE_SYSTEM:
            if self._flat_indices is None:
                self._flat_indices = size * np.repeat(np.arange(size), np.diff(starts)) + columns
            entries = np.zeros(size * size)
            entries[self._flat_indices] = values
            self.solve = _dense_lu(entries.reshape(size, size).T)
        else:
            if self._transpose is None:
                self._transpose = sparse.csc_array((values, columns, starts))
            self._transpose.data = values
            self.solve = _sparse_lu(self._transpose)
        if self.solve is None:
            zero_pivot = PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
            pc.setFailedReason(cast(PETSc.PC.FailedReason, zero_pivot))

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec, forward: bool = True) -> None:
        if self.solve is not None:
            result.setArray(cast(Any, self.solve(np.asarray(rhs.array_r, float), forward)))

    def applyTranspose(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        self.apply(pc, rhs, result, forward=False)


def _dense_lu(matrix: Array) -> Callable[[Array, bool], Array] | None:
    factors, pivots, zero_pivot = dgetrf(matrix, overwrite_a=True)
    return None if zero_pivot else lambda rhs, forward: dgetrs(factors, pivots, rhs, forward)[0]


def _sparse_lu(matrix: sparse.csc_array) -> Callable[[Array, bool], Array] | None:
    try:
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:
        return None
    return lambda rhs, forward: factors.solve(rhs, "T" if forward else "N")

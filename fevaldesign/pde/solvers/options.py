"""PETSc's options: the defaults, and a direct solver for systems too small for MUMPS."""

import atexit
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc as _PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from fevaldesign.errors import InputError

PETSc: Any = _PETSc

PREFIX = "fevaldesign"
#: Up to this many unknowns, a call to MUMPS costs more than the arithmetic.
SMALL = 500
#: From this many, an assembly or a factorisation costs enough to be worth avoiding.
LARGE = 1000


@atexit.register
def _withdraw_options() -> None:
    """Keep PETSc from listing, at exit, the defaults that a solver had no use for."""
    database = PETSc.Options()
    for name in database.getAll():
        if name.startswith(PREFIX):
            database.delValue(name)


def cleaned(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a user's options, less those that would turn a failed solve into a PETSc error.

    Failures are read from the converged reason, which leaves the solver fit for the next point.
    """
    if not isinstance(given, Mapping | None):
        raise InputError("petsc_options must be a dict, such as {'ksp_type': 'cg'}.")
    named = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
    return {k: v for k, v in named.items() if not k.endswith("error_if_not_converged")}


def solver_options(dimension: int, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a user's options on top of the defaults."""
    options = cleaned(given)
    direct = options.get("ksp_type", "preonly") == "preonly"
    if options.get("pc_type", "lu" if direct else None) in ("lu", "cholesky"):
        lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options = lu | options
    if options.get("pc_factor_mat_solver_type") == "mumps":
        # A fixed ordering (AMF, or METIS in 3D), and an analysis that ignores the values: the
        # factors then do not depend on which matrix happened to come first.
        controls = {7: 5 if dimension == 3 else 2, 6: 0, 8: 7, 12: 1, 14: 40}
        options = {f"mat_mumps_icntl_{key}": value for key, value in controls.items()} | options
    return options


def reason_name(reasons: Any, code: int) -> str:
    """Return the name of one of PETSc's converged reasons."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def configure(solver: Any) -> None:
    """Let a KSP or a SNES read its options."""
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refused petsc_options: {last_line(error)}") from None


def last_line(error: Exception) -> str:
    """Return the message at the end of a PETSc error's traceback."""
    return str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)


class SmallLU:
    """SciPy's SuperLU, which pivots, as a PETSc preconditioner."""

    def __init__(self) -> None:
        self._transpose: Any = None
        self._factors: Any = None

    def setUp(self, pc: Any) -> None:
        starts, columns, values = pc.getOperators()[0].getValuesCSR()
        if self._transpose is None:
            self._transpose = sparse.csc_array((values, columns, starts))
        self._transpose.data = values
        try:
            self._factors = splu(self._transpose, permc_spec="MMD_AT_PLUS_A")
        except RuntimeError:
            self._factors = None
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def apply(self, pc: Any, side: Any, result: Any, transposed: str = "T") -> None:
        if self._factors is not None:
            result.setArray(self._factors.solve(side.array_r, transposed))

    def applyTranspose(self, pc: Any, side: Any, result: Any) -> None:
        self.apply(pc, side, result, "N")

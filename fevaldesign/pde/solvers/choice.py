"""Which linear solver a problem gets: the user's, or one chosen by its size and its kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fevaldesign.pde import compat
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.solvers import multigrid, options

#: MUMPS's option to detect null pivots.
NULL_PIVOTS = "mat_mumps_icntl_24"


@dataclass(eq=False)
class SolverChoice:
    """The solver of one problem. All the problem's matrices share it."""

    #: PETSc's options, defaults included.
    options: dict[str, Any]
    #: Whether SciPy's LU is used in place of MUMPS.
    is_small: bool = False
    #: Whether a null pivot is an error.
    must_be_regular: bool = False
    #: The options of a direct solver, while multigrid is on trial.
    fallback: dict[str, Any] | None = None

    def fall_back(self) -> None:
        """Give up multigrid for good."""
        self.options, self.fallback = self.fallback or self.options, None


def choose(
    unknowns: Unknowns, given: Mapping[str, Any], *, is_regular: bool, factors_last: bool
) -> SolverChoice:
    """Choose a solver for ``unknowns``, unless the user's options, ``given``, name one.

    ``is_regular`` says that the matrix is known not to be singular, and ``factors_last`` that one
    factorisation would serve many solves.
    """
    is_default = not any(name.startswith(("ksp_", "pc_", "mat_")) for name in given)
    has_fields = unknowns.is_blocked or unknowns.spaces[0].ufl_element().is_mixed
    # A pressure that nothing fixes leaves a pivot of rounding size, and no other sign.
    may_be_singular = has_fields and not is_regular
    comm = unknowns.spaces[0].mesh.comm
    is_small = comm.size == 1 and unknowns.layout.total <= options.SMALL_SYSTEM
    if is_default and is_small and not may_be_singular:
        return SolverChoice(dict(given), is_small=True)
    dimension = max(space.mesh.topology.dim for space in unknowns.spaces)
    dense = any(map(compat.is_real, unknowns.spaces))
    chosen = options.solver_options(dimension, given, has_dense_rows=dense)
    if is_default and multigrid.is_worthwhile(unknowns, factors_last=factors_last):
        return SolverChoice({**multigrid.OPTIONS, **given}, fallback=chosen)
    has_mumps = chosen.get("pc_factor_mat_solver_type") == "mumps"
    if may_be_singular and has_mumps and NULL_PIVOTS not in given:
        return SolverChoice(chosen | {NULL_PIVOTS: 1}, must_be_regular=True)
    return SolverChoice(chosen)

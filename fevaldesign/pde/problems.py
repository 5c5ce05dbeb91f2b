"""How a user states equations. These classes only describe; a `UFLModel` does the solving."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar, overload

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Equation, Expr

from fevaldesign.errors import InputError

_Item = TypeVar("_Item")
#: A UFL expression, a number, or a vector or tensor of either.
Value = Expr | ArrayLike | Sequence["Value"]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A Dirichlet condition whose value may depend on the inputs.

    Args:
        value: A number, or a UFL expression of the position, the inputs, the time and the
            solutions of earlier problems. It is interpolated at the degrees of freedom.
        facets: The facets on which it holds: their local indices, or a function of the
            coordinates as for ``locate_entities_boundary``.
        dofs: In place of ``facets``, what ``locate_dofs_topological`` or
            ``locate_dofs_geometrical`` returned.
        space: A sub-space such as ``W.sub(0)``. The default is the unknown's whole space.
    """

    value: Value
    _: KW_ONLY
    facets: ArrayLike | Callable[[NDArray[np.float64]], NDArray[np.bool_]] | None = None
    dofs: ArrayLike | None = None
    space: fem.FunctionSpace | None = None

    def __post_init__(self) -> None:
        if (self.facets is None) == (self.dofs is None):
            raise InputError("A Dirichlet condition takes either facets=... or dofs=...")


@dataclass(frozen=True, eq=False)
class Problem:
    """A variational problem. Whether it is linear is read from the form.

    Args:
        residual: The form ``F`` of ``F == 0``, or the equation ``a == L``.
        unknown: The ``fem.Function`` that receives the solution. What it holds when the model is
            built is Newton's first guess.
        bcs: `Dirichlet` conditions and DOLFINx's own. Where two meet, the later one holds.
        petsc_options: Options for the KSP and the SNES, with no prefix. The default is MUMPS.
        warm_start: Whether Newton may start from the solution at a nearby point. Turn it off if
            the problem has several solutions.
        cache: Whether to keep the solution on disk for later runs. Only for a problem that
            depends on no input.
    """

    residual: ufl.Form | Equation
    unknown: fem.Function
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    _: KW_ONLY
    petsc_options: Mapping[str, object] | None = None
    warm_start: bool = True
    cache: bool = False


@dataclass(frozen=True, eq=False)
class Interpolation:
    """A Function that is computed from the inputs: ``function.interpolate(value)``, differentiated.

    Args:
        function: The ``fem.Function`` to fill.
        value: A UFL expression of the position, the inputs, the time and earlier solutions.
    """

    function: fem.Function
    value: Value


@dataclass(frozen=True, eq=False)
class Transient:
    """A time loop.

    Args:
        problems: What one time step does: a `Problem`, or a list of problems and interpolations.
        previous: ``{u_old: u}``: after each step, ``u_old`` takes the value of ``u``. All copies
            are made at once, so ``{u_old: u, u_older: u_old}`` serves a two-step scheme.
        times: The time levels, increasing, from the initial time to the last.
        initial: ``{u_old: value}``, with a number or a UFL expression for each key of
            ``previous``.
        time: The ``fem.Constant`` that stands for the time at the end of a step, if any.
        step: The ``fem.Constant`` that stands for the step's length. Without it the steps must
            be equal, and equal to the length that the form assumes.
    """

    problems: Problem | Interpolation | Sequence[Problem | Interpolation]
    _: KW_ONLY
    previous: Mapping[fem.Function, fem.Function]
    times: ArrayLike
    initial: Mapping[fem.Function, Value]
    time: fem.Constant | None = None
    step: fem.Constant | None = None


@overload
def listed(
    problems: Problem | Interpolation | Sequence[Problem | Interpolation],
) -> list[Problem | Interpolation]: ...
@overload
def listed(problems: _Item | Sequence[_Item]) -> list[_Item]: ...
def listed(problems: object) -> Sequence[object]:
    """Return one problem, or several, as a list."""
    return list(problems) if isinstance(problems, list | tuple) else [problems]

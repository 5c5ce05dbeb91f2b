"""How a user states equations. These classes only describe; a `UFLModel` does the solving."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fevaldesign.errors import InputError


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

    value: Any
    _: KW_ONLY
    facets: Any = None
    dofs: Any = None
    space: Any = None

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

    residual: Any
    unknown: Any
    bcs: Sequence[Any] = ()
    _: KW_ONLY
    petsc_options: Mapping[str, Any] | None = None
    warm_start: bool = True
    cache: bool = False


@dataclass(frozen=True, eq=False)
class Interpolation:
    """A Function that is computed from the inputs: ``function.interpolate(value)``, differentiated.

    Args:
        function: The ``fem.Function`` to fill.
        value: A UFL expression of the position, the inputs, the time and earlier solutions.
    """

    function: Any
    value: Any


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
    previous: Mapping[Any, Any]
    times: Any
    initial: Mapping[Any, Any]
    time: Any = None
    step: Any = None


def listed(problems: Any) -> list[Any]:
    """Return one problem, or several, as a list."""
    return list(problems) if isinstance(problems, list | tuple) else [problems]

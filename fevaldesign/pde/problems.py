"""How a user states equations. These classes only describe; a `UFLModel` does the solving."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, TypeVar, overload

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Equation, Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat
from fevaldesign.pde.outputs import Mean, Output

_Item = TypeVar("_Item")
#: A UFL expression, a number, or a vector or tensor of either.
Value = Expr | ArrayLike | Sequence["Value"]
#: A form, one for each unknown, or a row of them for each. None stands for a zero.
Forms = ufl.Form | Sequence["Forms | None"]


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
        space: A sub-space such as ``W.sub(0)``. The default is the unknown's whole space. In a
            blocked problem it must be given, and says which unknown is meant.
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
        residual: The form ``F`` of ``F == 0``, or the equation ``a == L``. For a blocked problem,
            a list with a form for each unknown, or one form on a ``ufl.MixedFunctionSpace``.
        unknown: The ``fem.Function`` that receives the solution, or a list of them. What it holds
            when the model is built is Newton's first guess.
        bcs: `Dirichlet` conditions and DOLFINx's own. Where two meet, the later one holds.
        rhs: ``L``, where ``residual`` is ``a``. Python cannot keep ``a == L`` for lists.
        preconditioner: DOLFINx's ``P``: the bilinear form, or rows of them, from which an
            iterative solver builds its preconditioner.
        petsc_options: Options for the KSP and the SNES, with no prefix. By default, the solver
            is chosen by the size and the kind of the problem.
        warm_start: Whether Newton may start from the solution at a nearby point. Turn it off if
            the problem has several solutions.
        cache: Whether to keep the solution on disk for later runs. Only for a problem that
            depends on no input.
    """

    residual: Forms | Equation
    unknown: fem.Function | Sequence[fem.Function]
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    _: KW_ONLY
    rhs: Forms | None = None
    preconditioner: Forms | None = None
    petsc_options: Mapping[str, object] | None = None
    warm_start: bool = True
    cache: bool = False


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """The lowest modes of ``a(u, v) = λ b(u, v)``, for symmetric forms. Making one is collective.

    For vibration, ``a`` is the stiffness, ``b`` the mass and ``λ`` the square of the angular
    frequency. For buckling, ``b`` is minus the geometric stiffness and ``λ`` the load factor.

    Args:
        a: A bilinear form.
        b: A bilinear form. One of ``a`` and ``b`` must be positive definite.
        modes: A ``fem.Function`` for each mode, lowest first. Each gets ``|b(u, u)| = 1``.
        bcs: Where the modes are zero. The conditions' own values are not used.
        above: Only eigenvalues above this count. A free body needs a positive number.
        may_cross: Whether a mode is whichever has its place in the order. By default a point
            fails if a mode has lost the shape that it has at the script's own inputs.

    Attributes:
        eigenvalues: An output for each mode.
    """

    a: ufl.Form
    b: ufl.Form
    modes: fem.Function | Sequence[fem.Function]
    bcs: Sequence[Dirichlet | fem.DirichletBC] = ()
    _: KW_ONLY
    above: float = 0.0
    may_cross: bool = False
    eigenvalues: tuple[Output, ...] = field(init=False)
    #: Each mode, followed by the Function that holds its eigenvalue.
    _functions: tuple[fem.Function, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        modes = listed(self.modes)
        if not (modes and all(isinstance(mode, fem.Function) for mode in modes)):
            raise InputError("An Eigenproblem's 'modes' is a fem.Function, or a list of them.")
        if not (isinstance(self.above, int | float) and np.isfinite(self.above)):
            raise InputError(f"An Eigenproblem's 'above' is {self.above!r}. Give a number.")
        space = compat.real_space(modes[0].function_space.mesh)
        values: list[fem.Function] = [fem.Function(space, name="eigenvalue") for _ in modes]
        functions = [function for pair in zip(modes, values, strict=True) for function in pair]
        object.__setattr__(self, "eigenvalues", tuple(Mean(value) for value in values))
        object.__setattr__(self, "_functions", tuple(functions))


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
    """A time loop, or a sequence of load steps.

    Args:
        problems: What one time step does: a `Problem`, or a list of problems and interpolations.
        previous: ``{u_old: u}``: after each step, ``u_old`` takes the value of ``u``. All copies
            are made at once, so ``{u_old: u, u_older: u_old}`` serves a two-step scheme.
            It may be empty.
        times: The time levels, increasing, from the initial time to the last.
        initial: ``{u_old: value}``, with a number or a UFL expression for each key of
            ``previous``. ``{u_old: u_old}`` starts from what it holds when the model is built.
        time: The ``fem.Constant`` that stands for the time at the end of a step, if any.
        step: The ``fem.Constant`` that stands for the step's length. Without it the steps must
            be equal, and equal to the length that the form assumes. False says that no form holds
            a length, as in load steps.
    """

    problems: Problem | Interpolation | Sequence[Problem | Interpolation]
    _: KW_ONLY
    previous: Mapping[fem.Function, fem.Function]
    times: ArrayLike
    initial: Mapping[fem.Function, Value]
    time: fem.Constant | None = None
    step: fem.Constant | Literal[False] | None = None


#: Anything that a model's list of problems may hold.
AnyProblem = Problem | Eigenproblem | Interpolation | Transient


def computed_by(problem: Problem | Eigenproblem | Interpolation) -> list[fem.Function]:
    """Return the Functions that a problem computes, as the user gave them."""
    if isinstance(problem, Eigenproblem):
        return list(problem._functions)
    return listed(problem.unknown) if isinstance(problem, Problem) else [problem.function]


@overload
def listed(
    problems: Problem | Interpolation | Sequence[Problem | Interpolation],
) -> list[Problem | Interpolation]: ...
@overload
def listed(problems: _Item | Sequence[_Item]) -> list[_Item]: ...
def listed(problems: object) -> Sequence[object]:
    """Return ``problems``, or any other argument that may be one item or several, as a list."""
    return list(problems) if isinstance(problems, list | tuple) else [problems]

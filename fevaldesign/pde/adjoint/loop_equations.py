"""A user's time loop, checked and prepared. Nothing here solves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, ScalarValue

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import script, symbolic
from fevaldesign.pde.adjoint.equations import (
    Equation,
    computable,
    functions_of,
    prepare_assignment,
    prepare_equation,
)
from fevaldesign.pde.context.parallel import anywhere
from fevaldesign.pde.context.preparation import FormPreparer, as_expression
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.variables import Terminal, Variables
from fevaldesign.pde.problems import Eigenproblem, Transient, listed

#: Time steps that differ by less than this fraction do so by rounding. They are made equal, and
#: so share a factorisation.
EQUAL_STEPS = 1e-9


@dataclass(frozen=True, eq=False)
class LoopEquations:
    """A prepared `Transient`."""

    transient: Transient
    functions: list[fem.Function]
    times: Array
    step_lengths: Array
    #: What computes level 0: the initial values, and whatever has no previous value to copy.
    initial: list[Equation]
    #: What computes each later level.
    step: list[Equation]
    #: The copies from which the loop starts, each with the user's Function that it was taken of.
    starts: Mapping[fem.Function, fem.Function]
    #: What has no value at level 0: an unknown with no previous value, in a blocked problem whose
    #: other unknowns have one, and what is computed from it.
    unstarted: frozenset[fem.Function]

    @property
    def equations(self) -> list[Equation]:
        """Every equation, once."""
        return list(dict.fromkeys(self.step + self.initial))

    @property
    def terminals(self) -> frozenset[Terminal]:
        """What the loop reads."""
        return frozenset[Terminal]().union(*(equation.terminals for equation in self.equations))

    def stale_values(self, terminals: Collection[Terminal]) -> list[fem.Function]:
        """Return the previous values among ``terminals``, if no present one is among them."""
        read = [function for function in self.functions if function in terminals]
        return read if all(function in self.transient.previous for function in read) else []


def loop_functions(transient: Transient) -> list[fem.Function]:
    """Return the Functions that ``transient`` computes, with the previous values first."""
    for name in ("previous", "initial"):
        if not hasattr(getattr(transient, name), "items"):
            raise InputError(f"'{name}' must be a dict whose keys are Functions, such as u_old.")
    olds = [computable(old) for old in transient.previous]
    problems = listed(transient.problems)
    if not problems or any(isinstance(problem, Eigenproblem) for problem in problems):
        raise InputError("A Transient takes Problems and Interpolations, and at least one.")
    return olds + [function for problem in problems for function in functions_of(problem)]


def prepare_loop(
    resources: Resources, preparer: FormPreparer, transient: Transient
) -> LoopEquations:
    """Check ``transient``, and return its equations. Collective."""
    functions = loop_functions(transient)
    times, lengths = time_levels(transient)
    _check_previous(transient, functions)
    clocks = preparer.variables.clocks
    step = [prepare_equation(resources, preparer, p, clocks) for p in listed(transient.problems)]
    if transient.step is None and np.ptp(lengths) > 0:
        _check_unequal_steps(transient, preparer.variables, step)
    initial, starts, unstarted = [], dict[fem.Function, fem.Function](), set[fem.Function]()
    for old in transient.previous:
        value, copies = _initial_value(transient, old)
        starts |= copies
        initial.append(prepare_assignment(resources, preparer, old, value))
    olds = {new: old for old, new in reversed(list(transient.previous.items()))}
    for equation in step:
        copied = [function for function in equation.functions if function in olds]
        initial += [prepare_assignment(resources, preparer, f, olds[f]) for f in copied]
        if copied or not unstarted.isdisjoint(equation.terminals):
            unstarted.update(set(equation.functions).difference(copied))
        else:
            initial.append(equation)
    return LoopEquations(
        transient, functions, times, lengths, initial, step, starts, frozenset(unstarted)
    )


def _initial_value(
    transient: Transient, old: fem.Function
) -> tuple[Expr, dict[fem.Function, fem.Function]]:
    """Return an initial value in which ``u_old`` and ``u`` stand for copies of what they hold."""
    what = f"The value for the Function '{script.name_of(old)}'"
    value, new = as_expression(transient.initial[old], what), transient.previous[old]
    own = [old] if new in transient.previous else [old, new]
    copies = {function: function.copy() for function in own if function in symbolic.reads(value)}
    return symbolic.substitute(value, copies), {copy: source for source, copy in copies.items()}


def _check_unequal_steps(
    transient: Transient, variables: Variables, step: Sequence[Equation]
) -> None:
    """Refuse unequal time steps, unless the forms cannot depend on the step length.

    They cannot if they read no previous value, or if they read the time and hold no number that
    could be a step length.
    """
    read = frozenset().union(*(equation.terminals for equation in step))
    prepared: list[ufl.Form | Expr] = [item for equation in step for item in equation.prepared]
    nodes = [node for item in prepared for node in symbolic.nodes(item)]
    has_numbers = any(isinstance(node, ScalarValue) and abs(float(node)) != 1 for node in nodes)
    inputs = [held.constant for held in variables.inputs.values()]
    has_data = bool(read.difference(inputs, variables.computed, variables.clocks))
    if read.isdisjoint(transient.previous) or (
        transient.time in read and not has_numbers and not has_data
    ):
        return
    raise InputError(
        "The time steps are not equal. Make the step's length a fem.Constant in the form, and pass "
        "it as step=... If no form depends on that length, as in load steps, pass step=False."
    )


def _check_previous(transient: Transient, functions: Sequence[fem.Function]) -> None:
    for old, new in transient.previous.items():
        if new is old or not any(new is function for function in functions):
            raise InputError(
                "Each value in 'previous' must be a Function that the loop computes, as in "
                "previous={u_old: u}."
            )
        first, second = old.function_space, new.function_space
        if first.ufl_element() != second.ufl_element() or anywhere(
            first.mesh.comm, not np.array_equal(first.dofmap.list, second.dofmap.list)
        ):
            names = f"'{script.name_of(new)}' and its previous value '{script.name_of(old)}'"
            raise InputError(f"The Function {names} must be in the same space.")
    if set(transient.initial) != set(transient.previous):
        raise InputError(
            "'initial' needs one value for each key of 'previous', as in previous={u_old: u}, "
            "initial={u_old: 25.0}. To start from what it holds, write initial={u_old: u_old}."
        )


def time_levels(transient: Transient) -> tuple[Array, Array]:
    """Check and return ``transient``'s times, shape (levels,), and steps, (levels - 1,)."""
    times = np.array(transient.times, dtype=float)
    if (
        times.ndim != 1
        or len(times) < 2
        or not (np.isfinite(times).all() and np.all(np.diff(times) > 0))
    ):
        raise InputError(
            "'times' must be two or more increasing numbers, the first being the initial time, "
            "such as np.linspace(0, end, steps + 1)."
        )
    lengths = np.diff(times)
    for i in range(1, len(lengths)):
        if abs(lengths[i] - lengths[i - 1]) <= EQUAL_STEPS * lengths[i]:
            lengths[i] = lengths[i - 1]
    return times, lengths

"""A user's time loop, checked and prepared. Nothing here solves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde.adjoint.equations import (
    Equation,
    computable,
    computed_by,
    prepare_assignment,
    prepare_equation,
)
from fevaldesign.pde.context.parallel import anywhere
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.variables import Terminal
from fevaldesign.pde.problems import Transient, listed

#: Time steps that differ by less than this fraction do so by rounding. They are made equal, and
#: so share a factorisation.
EQUAL_STEPS = 1e-9


class TimeLevels(NamedTuple):
    """The times of a loop, and the length of the step from each to the next."""

    times: Array
    step_lengths: Array


@dataclass(frozen=True, eq=False)
class LoopEquations:
    """A prepared `Transient`."""

    transient: Transient
    functions: list[fem.Function]
    levels: TimeLevels
    #: What computes level 0: the initial values, and whatever has no previous value to copy.
    initial: list[Equation]
    #: What computes each later level.
    step: list[Equation]

    @property
    def equations(self) -> list[Equation]:
        """Every equation, once."""
        return list(dict.fromkeys(self.step + self.initial))

    @property
    def terminals(self) -> frozenset[Terminal]:
        """What the loop reads."""
        return frozenset[Terminal]().union(*(equation.terminals for equation in self.equations))


def loop_functions(transient: Transient) -> list[fem.Function]:
    """Return the Functions that a time loop computes."""
    for name in ("previous", "initial"):
        if not hasattr(getattr(transient, name), "items"):
            raise InputError(f"'{name}' must be a dict whose keys are Functions, such as u_old.")
    olds = [computable(old) for old in transient.previous]
    return olds + [computed_by(problem) for problem in listed(transient.problems)]


def prepare_loop(
    resources: Resources, preparer: FormPreparer, transient: Transient
) -> LoopEquations:
    """Prepare a time loop. Collective."""
    functions, levels = loop_functions(transient), _time_levels(transient)
    _check_previous(transient, functions)
    clocks = preparer.variables.clocks
    step = [prepare_equation(resources, preparer, p, clocks) for p in listed(transient.problems)]
    initial = [
        prepare_assignment(resources, preparer, old, transient.initial[old])
        for old in transient.previous
    ]
    for equation in step:
        olds = [old for old, new in transient.previous.items() if new is equation.function]
        if olds:
            initial.append(prepare_assignment(resources, preparer, equation.function, olds[0]))
        else:
            initial.append(equation)
    return LoopEquations(transient, functions, levels, initial, step)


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
            raise InputError("A Function and its previous value must be in the same space.")
    if set(transient.initial) != set(transient.previous):
        raise InputError(
            "'initial' needs one value for each key of 'previous', as in previous={u_old: u}, "
            "initial={u_old: 25.0}."
        )


def _time_levels(transient: Transient) -> TimeLevels:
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
    if transient.step is None and np.ptp(lengths) > 0:
        raise InputError(
            "The time steps are not equal. Make the step's length a fem.Constant in the form, and "
            "pass it as step=..."
        )
    return TimeLevels(times, lengths)

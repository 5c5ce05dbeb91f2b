"""The likely slips in porting a time loop, which the forms alone suggest."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr

from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.adjoint.loop_equations import LoopEquations
from fevaldesign.pde.context.variables import Terminal

#: What scripts call the time.
_TIME = re.compile(r"(t|t_?n|time|\w+_time)_?")


def unset_constants(
    loop: LoopEquations, zeros: Mapping[Any, str]
) -> tuple[dict[str, str], list[str]]:
    """Warn of zero Constants in a time ``loop``, which the script's own loop may have set.

    ``zeros`` has a label for each zero Constant that is not declared fixed, by its C++ object.
    Return the warnings that fail a check, by label, and the others.
    """
    prepared = [item for equation in loop.step for item in equation.prepared]
    constants = {compat.handle(t): t for t in loop.terminals if isinstance(t, fem.Constant)}
    in_conditions = {condition.g for e in loop.step for condition in e.frozen_conditions}
    names, doubts, cautions = script.variables(), {}, []
    for handle, label in zeros.items():
        if handle not in constants and handle not in in_conditions:
            continue
        name = names.get(handle, "...")
        lead = f"In the time loop, {label} is zero and nothing sets it. If the script's loop did, "
        meant = f" If it is meant to stay zero, list it in fixed=[{name}]."
        is_time = _TIME.fullmatch(name) or _is_phase(constants.get(handle), prepared)
        if loop.transient.time is None and is_time and not handle.value.shape:
            doubts[label] = f"{lead}pass time={name} to the Transient.{meant}"
        else:
            cure = "write it as a UFL expression of the time, and pass time=... to the Transient."
            cautions.append(lead + cure + meant)
    return doubts, cautions


def _is_phase(constant: fem.Constant | None, prepared: Sequence[ufl.Form | Expr]) -> bool:
    """Say whether a Constant is in a function such as ``cos(3 * t)``, of Constants alone."""
    varying = classes.FormArgument | classes.GeometricQuantity
    return any(
        isinstance(node, classes.MathFunction)
        and constant in symbolic.reads(node)
        and not any(isinstance(part, varying) for part in symbolic.nodes(node))
        for item in prepared
        for node in symbolic.nodes(item)
    )


def stale_outputs(
    loop: LoopEquations, outputs: Mapping[str, Collection[Terminal]]
) -> dict[str, str]:
    """Warn of the ``outputs``, given by their terminals, that read only previous values."""
    doubts = {}
    for output, terminals in outputs.items():
        for old in loop.stale_values(terminals)[:1]:
            new = script.name_of(loop.transient.previous[old])
            doubts[output] = (
                f"The output '{output}' reads '{script.name_of(old)}', which is one step behind. A "
                f"script reads it after the copy from '{new}', but the model reads it before. "
                f"Write the output on '{new}'. If the value of the step before is meant, pass "
                f"meant=['{output}']."
            )
    return doubts

"""Matrices of the form ``sum(number * fixed matrix)``, which need no assembly for new inputs."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.forms import assemble_into
from fevaldesign.pde.context import Context
from fevaldesign.pde.solvers.options import PETSc
from fevaldesign.pde.symbolic import jit
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: Each term keeps a matrix.
MOST_TERMS = 4
_ONE = ufl.as_ufl(1)


class _Inseparable(Exception):
    """An input is bound up with the position or with a Function."""


def _separate(node: Any, changing: frozenset[Any]) -> dict[Any, Any]:
    """Write a node as ``{number: rest}``, where no rest holds a changing terminal."""
    if changing.isdisjoint(symbolic.reads(node)):
        return {_ONE: node}
    bound = classes.FormArgument | classes.GeometricQuantity | classes.Restricted
    is_scalar = not (node.ufl_shape or node.ufl_free_indices)
    if is_scalar and not any(isinstance(part, bound) for part in symbolic.nodes(node)):
        return {node: _ONE}
    operands = node.ufl_operands
    if isinstance(node, classes.Sum):
        pairs = [pair for operand in operands for pair in _separate(operand, changing).items()]
    elif isinstance(node, classes.Product):
        left, right = (_separate(operand, changing).items() for operand in operands)
        pairs = [(a * b, classes.Product(x, y)) for a, x in left for b, y in right]
    elif isinstance(node, classes.Division) and len(below := _separate(operands[1], changing)) == 1:
        ((b, y),) = below.items()
        pairs = [(a / b, x / y) for a, x in _separate(operands[0], changing).items()]
    elif isinstance(node, classes.IndexSum):
        inside = _separate(operands[0], changing).items()
        pairs = [(a, classes.IndexSum(x, operands[1])) for a, x in inside]
    else:
        raise _Inseparable
    terms: dict[Any, Any] = {}
    for number, rest in pairs:
        terms[number] = terms[number] + rest if number in terms else rest
    if len(terms) > MOST_TERMS:
        raise _Inseparable
    return terms


class Terms:
    """A bilinear form as a sum of fixed matrices, each times a formula of Constants."""

    def __init__(self, context: Context, forms: dict[Any, Any]) -> None:
        self._context, self._forms = context, list(forms.values())
        self._numbers = Pointwise([symbolic.expand(number) for number in forms])
        self._matrices: list[Any] = []

    def sum_into(self, matrix: Any, whole: Any) -> None:
        """Fill a matrix that was made for the compiled form ``whole``. Collective."""
        if not matrix.isAssembled():
            assemble_into(matrix, whole)  # fixes the pattern
        for form in self._forms[len(self._matrices) :]:
            term = self._context.own(matrix.duplicate())
            assemble_into(term, jit.form(form, self._context.comm))
            self._matrices.append(term)
        numbers = self._numbers([c.value[index] for c, index in self._numbers.sources])
        matrix.zeroEntries()
        for number, term in zip(numbers, self._matrices, strict=True):
            matrix.axpy(float(number), term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


def terms_of(context: Context, form: Any) -> Terms | None:
    """Return a bilinear form's terms, if it changes and has only a few."""
    changing = frozenset(
        t for t in symbolic.reads(form) if context.inputs_of([t]) or t in context.evolving
    )
    integrals: dict[Any, list[Any]] = {}
    try:
        for part in form.integrals():
            integrand = remove_component_tensors(part.integrand())
            for number, rest in _separate(integrand, changing).items():
                integrals.setdefault(number, []).append(part.reconstruct(rest))
    except _Inseparable:
        return None
    if not changing or len(integrals) > MOST_TERMS:
        return None
    return Terms(context, {number: ufl.Form(parts) for number, parts in integrals.items()})

"""Matrices of the form ``sum(number * fixed matrix)``, which need no assembly for new inputs."""

from typing import cast

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import classes
from ufl.classes import Expr

from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.matrices import SAME_PATTERN, MatrixForm
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Terminal
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: Each term keeps a matrix, so that more would cost too much memory.
MOST_TERMS = 4
_ONE = ufl.as_ufl(1)


class _Inseparable(Exception):
    """An input is bound up with the position or with a Function."""


def _separate(node: Expr, changing: frozenset[Terminal]) -> dict[Expr, Expr]:
    """Write a node as ``sum(number * rest)``, with no changing terminal in a rest, by number."""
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
    terms: dict[Expr, Expr] = {}
    for number, rest in pairs:
        terms[number] = terms[number] + rest if number in terms else rest
    if len(terms) > MOST_TERMS:
        raise _Inseparable
    return terms


class Terms:
    """A bilinear form as a sum of fixed matrices, each times a formula of Constants."""

    def __init__(self, context: Context, forms: dict[Expr, ufl.Form]) -> None:
        self._context, self._forms = context, list(forms.values())
        self._numbers = Pointwise([symbolic.expand(number) for number in forms])
        self._matrices: list[PETSc.Mat] = []

    def sum_into(self, matrix: PETSc.Mat, whole: MatrixForm) -> None:
        """Fill a matrix that was made for the compiled form ``whole``. Collective."""
        if not matrix.isAssembled():
            whole.assemble_into(matrix)  # fixes the pattern
        for form in self._forms[len(self._matrices) :]:
            term = self._context.own(matrix.duplicate())
            MatrixForm(self._context, [[form]]).assemble_into(term)
            self._matrices.append(term)
        constants = cast(list[tuple[fem.Constant, tuple[int, ...]]], self._numbers.sources)
        numbers = self._numbers([constant.value[entry] for constant, entry in constants])
        matrix.zeroEntries()
        for number, term in zip(numbers, self._matrices, strict=True):
            matrix.axpy(float(number), term, SAME_PATTERN)


def terms_of(context: Context, form: ufl.Form) -> Terms | None:
    """Return a bilinear form's terms, if it changes and has only a few."""
    graph, evolving = context.graph, context.variables.evolving
    if len(symbolic.layers(form)) > 1:
        return None
    changing = frozenset(t for t in symbolic.reads(form) if graph.inputs_of([t]) or t in evolving)
    integrals: dict[Expr, list[ufl.Integral]] = {}
    try:
        for part in form.integrals():
            integrand = compat.remove_component_tensors(part.integrand())
            for number, rest in _separate(integrand, changing).items():
                integrals.setdefault(number, []).append(part.reconstruct(rest))
    except _Inseparable:
        return None
    if not changing or len(integrals) > MOST_TERMS:
        return None
    return Terms(context, {number: ufl.Form(parts) for number, parts in integrals.items()})

"""UFL expressions evaluated by NumPy, at any points and with no compilation."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from ufl import classes
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde.symbolic.steps import as_steps

#: The index of one entry of a tensor. A scalar's is empty.
Component = tuple[int, ...]
#: The value of each free index, by its serial number.
_Indices = dict[int, int]

_OPERATIONS: dict[str, Callable[..., ArrayLike]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Abs": np.abs,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Cos": np.cos,
    "Sin": np.sin,
    "Tan": np.tan,
    "Cosh": np.cosh,
    "Sinh": np.sinh,
    "Tanh": np.tanh,
    "Acos": np.arccos,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Atan2": np.arctan2,
    "Erf": special.erf,
    "BesselI": special.iv,
    "BesselJ": special.jv,
    "BesselK": special.kv,
    "BesselY": special.yv,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "Conditional": np.where,
    "EQ": operator.eq,
    "NE": operator.ne,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conj": np.conj,
    "Real": np.real,
    "Imag": np.imag,
}
_SOURCES = (classes.Constant, classes.FormArgument, classes.Grad, classes.GeometricCellQuantity)


class Pointwise:
    """Expanded scalar ``expressions`` as a NumPy program, with common subexpressions done once.

    `sources` lists the terminals, or gradients of terminals, and the component of each that the
    expressions read. With ``facets``, quantities such as the normal may be among them.
    """

    def __init__(self, expressions: Sequence[Expr], *, facets: bool = False) -> None:
        self._kinds = (*_SOURCES, classes.GeometricFacetQuantity) if facets else _SOURCES
        self.sources: list[tuple[Expr, Component]] = []
        self._source_slots: list[int] = []
        #: One slot for each source, number and intermediate result. Only numbers are filled in.
        self._registers: list[ArrayLike] = []
        #: For each operation in turn, the slot of its result and the slots of its operands.
        self._program: list[tuple[int, Callable[..., ArrayLike], tuple[int, ...]]] = []
        self._slots: dict[Hashable, int] = {}
        self._results = [self._visit(expression, (), {}) for expression in expressions]

    def __call__(self, values: Sequence[ArrayLike]) -> list[Any]:
        """Return each expression's value, given ``values`` that broadcast, one for each source."""
        registers = self._registers.copy()
        for slot, value in zip(self._source_slots, values, strict=True):
            registers[slot] = value
        # Both branches of a conditional are computed, and the one not taken may overflow.
        with np.errstate(all="ignore"):
            for slot, operation, operands in self._program:
                if len(operands) == 2:
                    registers[slot] = operation(registers[operands[0]], registers[operands[1]])
                else:
                    registers[slot] = operation(*[registers[i] for i in operands])
        return [registers[slot] for slot in self._results]

    def _register(self, key: Hashable, value: ArrayLike = np.nan) -> int:
        if key not in self._slots:
            self._slots[key] = len(self._registers)
            self._registers.append(value)
        return self._slots[key]

    def _number(self, value: float) -> int:
        return self._register(float(value), np.float64(value))

    def _apply(self, operation: Callable[..., ArrayLike], *operands: int) -> int:
        key = (operation, operands)
        if key not in self._slots:
            self._program.append((self._register(key), operation, operands))
        return self._slots[key]

    def _visit(self, node: Expr, component: Component, bound: _Indices) -> int:
        """Return the slot of one entry of a node, extending the program if the entry is new."""
        key = (node, component, tuple(bound[i] for i in _free_indices(node)))
        if key not in self._slots:
            self._slots[key] = self._translate(node, component, bound)
        return self._slots[key]

    def _translate(self, node: Expr, component: Component, bound: _Indices) -> int:
        operands = node.ufl_operands
        if isinstance(node, classes.Zero):
            return self._number(0)
        if isinstance(node, classes.ConstantValue):
            return self._number(float(node[component] if component else node))
        if isinstance(node, self._kinds):
            self.sources.append((node, component))
            self._source_slots.append(self._register((node, component)))
            return self._source_slots[-1]
        if isinstance(node, classes.Indexed):
            fixed = classes.FixedIndex
            at = [int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1]]
            return self._visit(operands[0], (*at, *component), bound)
        if isinstance(node, classes.ComponentTensor):
            inner = {i.count(): at for i, at in zip(operands[1], component, strict=True)}
            return self._visit(operands[0], (), bound | inner)
        if isinstance(node, classes.ListTensor):
            return self._visit(operands[component[0]], component[1:], bound)
        if isinstance(node, classes.IndexSum):
            index = node.index().count()
            total, *terms = (
                self._visit(operands[0], component, bound | {index: at})
                for at in range(node.dimension())
            )
            for term in terms:
                total = self._apply(operator.add, total, term)
            return total
        if (steps := as_steps(node)) is not None:
            return self._apply(lambda x: steps.look_up(x), self._visit(steps.argument, (), bound))
        name = type(node).__name__
        if name not in _OPERATIONS:
            raise InputError(
                f"UFL's {name} has no value at a point inside a cell, so it cannot be part of a "
                "point value, Dirichlet data, an interpolation or a formula. Use it in an integral."
            )
        slots = [self._visit(o, component if _is_tensor(o) else (), bound) for o in operands]
        return self._apply(_OPERATIONS[name], *slots)


def _free_indices(node: Expr) -> tuple[int, ...]:
    return () if isinstance(node, classes.Condition) else node.ufl_free_indices


def _is_tensor(node: Expr) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)

"""Inequalities between controls, read as arithmetic and never run as code."""

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fevaldesign.study.values import is_number

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(np, name) for name in ["abs", "sqrt", "exp", "log", "sin", "cos"]}
_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}
_CURE = (
    'Write an inequality such as "m * v0**2 <= 5000", with + - * / **, pi and '
    f"{', '.join(_FUNCTIONS)}."
)


def _value(node: ast.expr, point: Mapping[str, float]) -> Any:
    match node:
        case ast.Constant(value) if is_number(value):
            return np.float64(value)  # type: ignore[arg-type]
        case ast.Name(name):
            return np.float64(point.get(name, np.pi))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, point), _value(right, point))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, point))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, point))
    raise ValueError(f"{ast.unparse(node)!r} is not allowed. {_CURE}")


@dataclass(frozen=True)
class Constraint:
    """An inequality, or a chain of them, that a scenario must meet."""

    text: str
    tree: ast.Compare = field(compare=False, repr=False)

    @property
    def names(self) -> set[str]:
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        used = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        return {node.id for node in used if id(node) not in called} - {"pi"}

    def slack(self, point: Mapping[str, float]) -> list[float]:
        """Return the slack of each inequality at ``point``, negative where it is violated."""
        with np.errstate(all="ignore"):
            sides = [_value(side, point) for side in [self.tree.left, *self.tree.comparators]]
            slacks = [
                _SIGNS[type(op)] * (right - left)
                for op, (left, right) in zip(self.tree.ops, pairwise(sides), strict=True)
            ]
        strict = [isinstance(op, ast.Lt | ast.Gt) for op in self.tree.ops]
        return [
            -1.0 if np.isnan(value) else -1e-300 if value == 0 and is_strict else float(value)
            for value, is_strict in zip(slacks, strict, strict=True)
        ]


def parse_constraint(entry: Any) -> Constraint:
    """Read ``entry``, the text of one of the study's constraints."""
    if isinstance(entry, Constraint):
        return entry
    if not isinstance(entry, str) or len(entry) > 500:
        raise ValueError(f"a constraint is a text of at most 500 characters. {_CURE}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of Python's syntax, which is refused anyway
            tree = ast.parse(entry.strip(), mode="eval").body
        if not isinstance(tree, ast.Compare) or any(type(op) not in _SIGNS for op in tree.ops):
            raise ValueError(f"{entry!r} is not an inequality. {_CURE}")
        constraint = Constraint(entry, tree)
        constraint.slack({})  # refuses whatever is not arithmetic
    except (SyntaxError, UnicodeError):
        raise ValueError(f"{entry!r} cannot be read. {_CURE}") from None
    except OverflowError:
        raise ValueError(f"{entry!r:.60} has a number that is too large. Scale it down.") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"{entry!r:.60} is nested too deeply. {_CURE}") from None
    return constraint

"""What a value in a script was made from, as far as the script's text and its variables tell."""

import ast
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import NamedTuple

import ufl
from dolfinx import fem

from fevaldesign.pde import symbolic

#: For each Constant whose value was used, the first place: a file and a line.
Places = Mapping[fem.Constant, str]


class Solve(NamedTuple):
    """How a script solved for something."""

    is_linear: bool  #: by a ``LinearProblem``
    is_repeated: bool  #: inside a loop


@dataclass(frozen=True)
class Origin:
    """What went into a value.

    Attributes:
        held: The Constants and Functions that it refers to, as a form does. It follows them.
        computed: The Constants whose values went into it by an assembly, a solve or an
            interpolation. It does not follow those.
        read: Likewise, by ``k.value`` or ``float(k)``.
        fills: If it is a solver, the code that names each Function that it solves for.
        solve: The solve that made it or, for a solver, that it would make.
        loops: For a Function or a Constant, the script's loops in which it was last written.
    """

    held: frozenset[ufl.Coefficient | ufl.Constant] = frozenset()
    computed: Places = field(default_factory=dict)
    read: Places = field(default_factory=dict)
    fills: frozenset[tuple[ast.expr, "Scope"]] = frozenset()
    solve: Solve | None = None
    loops: frozenset[ast.stmt] = frozenset()

    @property
    def frozen(self) -> Places:
        """The Constants whose values went into it, in either way."""
        return {**self.computed, **self.read}


NOTHING = Origin()


def joined(origins: Iterable[Origin]) -> Origin:
    """Return the origin of something that is made from several values."""
    result = NOTHING
    for other in origins:
        if other is not NOTHING:
            result = Origin(
                result.held | other.held,
                {**other.computed, **result.computed},
                {**other.read, **result.read},
                result.fills | other.fills,
                other.solve or result.solve,
                result.loops | other.loops,
            )
    return result


def held_by(value: object) -> frozenset[ufl.Coefficient | ufl.Constant] | None:
    """Return the Constants and Functions in a UFL object, or None for anything else."""
    if isinstance(value, fem.Expression):
        value = value.ufl_expression
    return symbolic.reads(value) if isinstance(value, ufl.Form | ufl.classes.Expr) else None


@dataclass(eq=False)
class Scope:
    """The variables of a module or of a function.

    Attributes:
        file: A name for its source, in messages.
        values: What each variable holds now, which is after the lines that are being read.
        outer: The module's scope, for a function.
        origins: What went into each variable, at the line that is being read.
        assignments: How many statements assign each variable.
        returned: The origin of each item that the function returns.
    """

    file: str
    values: Mapping[str, object]
    outer: "Scope | None" = None
    origins: dict[Hashable, Origin] = field(default_factory=dict)
    assignments: Counter[str] = field(default_factory=Counter)
    returned: list[Origin] = field(default_factory=list)

    def count_assignments(self, statements: Iterable[ast.stmt]) -> None:
        """Note the variables that some statements assign, apart from those of their functions."""
        for statement in statements:
            if not isinstance(statement, ast.FunctionDef | ast.ClassDef):
                for node in ast.walk(statement):
                    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                        self.assignments[node.id] += 1

    def resolve(self, node: ast.AST) -> object:
        """Return what ``k``, ``inputs["k"]`` or ``self.k`` stands for, or None.

        No property and no other code of the user's is run.
        """
        if isinstance(node, ast.Name):
            return self.values.get(node.id)
        if isinstance(node, ast.Attribute):
            owner = self.resolve(node.value)
            method = vars(type(owner)).get(node.attr)
            if isinstance(method, FunctionType):
                return MethodType(method, owner)
            return _attributes(owner).get(node.attr)
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            holder = self.resolve(node.value)
            holder = dict(enumerate(holder)) if isinstance(holder, list | tuple) else holder
            return holder.get(node.slice.value) if isinstance(holder, dict) else None
        return None

    def is_rebound(self, node: ast.AST) -> bool:
        """Say whether a variable may have held something else than it does now."""
        return isinstance(node, ast.Name) and self._owner(node.id).assignments[node.id] > 1

    def _owner(self, name: str) -> "Scope":
        is_local = name in self.assignments or name in self.origins
        return self if is_local or self.outer is None else self.outer._owner(name)

    def origin_of(self, name: str) -> Origin:
        """Return what went into a variable."""
        return self._owner(name).origins.get(name, NOTHING)

    def set_origin(self, name: str, origin: Origin) -> None:
        """Record what went into a variable."""
        self._owner(name).origins[name] = origin


def _attributes(owner: object) -> Mapping[str, object]:
    try:
        return object.__getattribute__(owner, "__dict__")
    except AttributeError:
        return {}

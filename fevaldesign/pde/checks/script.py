"""Reading the script that builds a model, for lines that freeze an input's value.

Nothing in the script is run again: names are only looked up among its variables.
"""

import ast
import inspect
import linecache
from collections.abc import Collection, Hashable, Iterator, Mapping
from pathlib import Path
from types import FrameType, FunctionType

import ufl
from dolfinx import fem

from fevaldesign.pde import compat, symbolic

#: A script's variables, by name.
Scope = Mapping[str, object]


def _callers() -> Iterator[FrameType]:
    """Yield the frames of the file that is building the model, innermost first."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("fevaldesign.pde"):
        frame = frame.f_back
    file = frame and frame.f_code.co_filename
    while frame and frame.f_code.co_filename == file:
        yield frame
        frame = frame.f_back


def variables() -> dict[Hashable, str]:
    """Return the script's names for its Functions and Constants, by their C++ objects."""
    names: dict[Hashable, str] = {}
    for frame in _callers():
        for name, value in {**frame.f_globals, **frame.f_locals}.items():
            if isinstance(value, fem.Function | fem.Constant):
                names.setdefault(compat.handle(value), name)
    return names


def _resolve(node: ast.AST, scope: Scope) -> object:
    """Return what ``k``, ``inputs["k"]`` or ``self.k`` stands for, or None."""
    if isinstance(node, ast.Name):
        return scope.get(node.id)
    if isinstance(node, ast.Attribute):
        return getattr(_resolve(node.value, scope), "__dict__", {}).get(node.attr)
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
        holder = _resolve(node.value, scope)
        holder = dict(enumerate(holder)) if isinstance(holder, list | tuple) else holder
        return holder.get(node.slice.value) if isinstance(holder, dict) else None
    return None


def _mentioned(node: ast.AST, scope: Scope) -> Iterator[ufl.Coefficient | ufl.Constant]:
    """Yield the Constants and Functions in the UFL that a piece of code names."""
    for part in ast.walk(node):
        value = _resolve(part, scope)
        value = value.ufl_expression if isinstance(value, fem.Expression) else value
        if isinstance(value, ufl.Form | ufl.classes.Expr):
            yield from symbolic.reads(value)


def _is_harmless(node: ast.AST) -> bool:
    """Say whether code only shows, checks or sets a value, or only defines a function."""
    is_print = isinstance(node, ast.Call) and ast.unparse(node.func) == "print"
    is_target = isinstance(getattr(node, "ctx", None), ast.Store)
    return is_print or is_target or isinstance(node, ast.JoinedStr | ast.Assert | ast.FunctionDef)


def _takes_numbers(function: ast.expr) -> bool:
    """Say whether a function turns a Constant into its present value."""
    name = ast.unparse(function)
    return name == "float" or name.startswith("math.")


class _Reader:
    """Finds the lines of one file at which a Constant's present value is used."""

    def __init__(self, file: str, fixed: Collection[Hashable]) -> None:
        self._file, self._fixed = file, fixed
        self._entered: set[FunctionType] = set()
        try:
            self.tree = ast.parse("".join(linecache.getlines(file)))
        except SyntaxError:
            self.tree = ast.Module([], [])
        #: The file's functions, by the line at which their code objects say that they begin.
        self.functions = {
            min([node.lineno, *(d.lineno for d in node.decorator_list)]): node
            for node in ast.walk(self.tree)
            if isinstance(node, ast.FunctionDef)
        }

    def _is_fixed(self, value: object) -> bool:
        return isinstance(value, fem.Function) and compat.handle(value) in self._fixed

    def read(self, node: ast.AST, scope: Scope) -> Iterator[tuple[object, int]]:
        """Yield what a statement takes the value of, with the line."""
        if _is_harmless(node):
            return
        if isinstance(node, ast.expr | ast.stmt):
            yield from ((value, node.lineno) for value in self._values_taken(node, scope))
        if isinstance(node, ast.Call):
            yield from self._follow(node, scope)
        for child in ast.iter_child_nodes(node):
            yield from self.read(child, scope)

    def _values_taken(self, node: ast.AST, scope: Scope) -> Iterator[object]:
        """Yield what one node takes the value of, leaving aside the nodes within it."""
        match node:
            case ast.Attribute(value=owner, attr="value"):
                yield _resolve(owner, scope)
            case ast.Call(func=function, args=arguments) if _takes_numbers(function):
                yield from (_resolve(argument, scope) for argument in arguments)
            case ast.Call(func=ast.Attribute(value=target, attr="interpolate")):
                if self._is_fixed(_resolve(target, scope)):
                    yield from _mentioned(node, scope)
            case ast.Assign(targets=[problem, *_], value=ast.Call() as call):
                if self._is_fixed(compat.solution_of(_resolve(problem, scope))):
                    yield from _mentioned(call, scope)

    def _follow(self, call: ast.Call, scope: Scope) -> Iterator[tuple[object, int]]:
        """Read the script's own functions that a call runs, or hands to another."""
        given = [_resolve(argument, scope) for argument in call.args]
        named = {word.arg: _resolve(word.value, scope) for word in call.keywords if word.arg}
        runs = [(_resolve(call.func, scope), given, named), *((f, [], {}) for f in given)]
        for function, arguments, keywords in runs:
            if not isinstance(function, FunctionType) or function in self._entered:
                continue
            code = function.__code__
            if code.co_filename == self._file and code.co_firstlineno in self.functions:
                inner = {**scope, **dict.fromkeys(code.co_varnames), **keywords}
                inner |= dict(zip(code.co_varnames[: code.co_argcount], arguments, strict=False))
                self._entered.add(function)
                for statement in self.functions[code.co_firstlineno].body:
                    yield from self.read(statement, inner)
                self._entered.remove(function)


def frozen_at(
    constants: Collection[fem.Constant], fixed: Collection[Hashable]
) -> dict[fem.Constant, str]:
    """Return, for each Constant whose value the script has used so far, the first such place.

    That is ``k.value``, ``float(k)`` or ``math.f(k)``, unless it is only shown, and an
    interpolation or a solve that holds ``k`` and fills one of the ``fixed`` C++ Functions.
    """
    places: dict[fem.Constant, str] = {}
    reader = None
    for frame in _callers():
        code, scope = frame.f_code, {**frame.f_globals, **frame.f_locals}
        reader = reader or _Reader(code.co_filename, fixed)
        block = (
            reader.tree if code.co_name == "<module>" else reader.functions.get(code.co_firstlineno)
        )
        so_far = [s for s in block.body if s.lineno <= frame.f_lineno] if block else []
        for statement in so_far:
            for value, line in reader.read(statement, scope):
                if isinstance(value, fem.Constant) and value in constants:
                    places.setdefault(value, f"{Path(code.co_filename).name}, line {line}")
    return places

"""The running frames of the script that is building a model, and its source."""

import ast
import contextlib
import functools
import inspect
import linecache
import os
import re
import sysconfig
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FrameType, FunctionType, MethodType

from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.pde import compat

_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_LIBRARIES = (
    _PACKAGE,
    *(sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")),
)


def callers() -> Iterator[FrameType]:
    """Yield the frames of the file that is building the model, innermost first."""
    frame = inspect.currentframe()
    own = ("fevaldesign.pde", "contextlib")  # the latter is the frame of a decorator
    while frame and frame.f_globals.get("__name__", "").startswith(own):
        frame = frame.f_back
    file = frame and frame.f_code.co_filename
    while frame and frame.f_code.co_filename == file:
        yield frame
        frame = frame.f_back


def is_shipped() -> bool:
    """Say whether the model that is being built is one of this package's own."""
    return any(frame.f_code.co_filename.startswith(_PACKAGE) for frame in callers())


def is_library(file: str) -> bool:
    """Say whether a file is that of an installed package, and so not the user's."""
    return file.startswith(_LIBRARIES) or "site-packages" in file or "dist-packages" in file


def _named() -> Iterator[tuple[str, object]]:
    for frame in callers():
        for name, value in {**frame.f_globals, **frame.f_locals}.items():
            if not name.startswith("_") or name.strip("_0123456789"):  # not a notebook's output
                yield name, value


def variables() -> dict[Hashable, str]:
    """Return the script's names for its Functions and Constants, by their C++ objects."""
    names: dict[Hashable, str] = {}
    for name, value in _named():
        if isinstance(value, fem.Function | fem.Constant):
            names.setdefault(compat.handle(value), name)
    return names


def name_of(function: fem.Function) -> str:
    """Return the script's name for a Function, or else DOLFINx's."""
    return variables().get(compat.handle(function), function.name)


def named_expressions() -> dict[str, Expr]:
    """Return the script's variables that hold UFL expressions."""
    return {name: value for name, value in _named() if isinstance(value, Expr)}


def resolve(node: ast.AST, values: Mapping[str, object]) -> object:
    """Return what ``k``, ``inputs["k"]`` or ``self.k`` stands for among some variables, or None.

    No property and no other code of the user's is run.
    """
    match node:
        case ast.Name(id=name):
            return values.get(name)
        case ast.Attribute(attr=name):
            owner = resolve(node.value, values)
            if isinstance(method := vars(type(owner)).get(name), FunctionType):
                return MethodType(method, owner)
            with contextlib.suppress(AttributeError):
                return object.__getattribute__(owner, "__dict__").get(name)
        case ast.Subscript(slice=ast.Constant(value=key)):
            holder = resolve(node.value, values)
            holder = dict(enumerate(holder)) if isinstance(holder, list | tuple) else holder
            return holder.get(key) if isinstance(holder, dict) else None
    return None


def outcome(test: ast.expr, values: Mapping[str, object]) -> bool | None:
    """Return the outcome of a test of ``__name__`` or of a flag, and None for any other."""
    if ast.unparse(test) == "__name__ == '__main__'":
        return values.get("__name__") == "__main__"
    flag = resolve(test, values)
    return flag if isinstance(flag, bool) else None


@functools.lru_cache(maxsize=64)
def parse(source: str) -> ast.Module:
    """Return the syntax tree of some code, or an empty one if it is not Python."""
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def tree_of(file: str) -> ast.Module:
    """Return the syntax tree of a file, or of a notebook's cell."""
    return parse("".join(linecache.getlines(file)))


def definition(code: CodeType) -> ast.Module | ast.FunctionDef | None:
    """Return the syntax tree of a module's or a function's code, if its source is known."""
    tree = tree_of(code.co_filename)
    return tree if code.co_name == "<module>" else _functions(tree).get(code.co_firstlineno)


@functools.lru_cache(maxsize=64)
def _functions(tree: ast.Module) -> dict[int, ast.FunctionDef]:
    """Return a file's functions, by the line at which their code objects say that they begin."""
    return {
        min([node.lineno, *(d.lineno for d in node.decorator_list)]): node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }


def earlier_cells(frame: FrameType) -> list[tuple[str, ast.Module]]:
    """Return a label and the code of each cell that a notebook has run before this frame's."""
    file = frame.f_code.co_filename
    if os.path.isfile(file):
        return []
    inputs = frame.f_globals.get("_ih")  # IPython's history, which ends with the present cell
    if isinstance(inputs, list):
        return [(f"cell {number}", parse(cell)) for number, cell in enumerate(inputs[:-1])]
    # Other shells leave each cell with linecache, under a name that differs only in its numbers.
    names = list(linecache.cache)
    earlier = names[: names.index(file)] if file in names else []
    return [(name, tree_of(name)) for name in earlier if _unnumbered(name) == _unnumbered(file)]


def _unnumbered(name: str) -> str:
    return re.sub(r"\d+", "", name)

"""What a line of a script does, as far as its names and its shape tell."""

import ast
from collections.abc import Sequence

from dolfinx import fem

from fevaldesign.pde.script.origins import Scope

#: Attributes and functions that give a thing's form, and none of its values.
FORM_ONLY = {
    *("function_space", "ufl_function_space", "ufl_element", "ufl_shape", "ufl_domain", "comm"),
    *("name", "shape", "size", "dtype", "index_map", "block_size", "len", "print", "zeros_like"),
    *("ones_like", "empty_like", "create_vector", "create_matrix", "duplicate", "createVecs"),
    *("createVecLeft", "createVecRight", "write_function", "write", "Function"),
}
#: The attributes by which a Function's or a Constant's values are reached.
VALUES = {"x", "array", "petsc_vec", "value"}
#: Methods that only show a part of a Function.
_PARTS = {"sub", "split"}
#: Parts of the names of functions that turn a form or a Function into numbers.
EVALUATING = ("assemble", "eval", "copy", "collapse", "project", "lifting", "set_bc")
#: Functions that write into their last argument, and those that write into their first.
INTO_LAST = {"solve", "copy", "assign", "mult", "getEigenvector", "getEigenpair"}
INTO_FIRST = {"copyto", "assemble_vector", "assemble_matrix", "apply_lifting", "set_bc"}
#: Methods that change the object that they are called on.
CHANGING = ("set", "axpy", "aypx", "scale", "append", "extend", "update", "fill")


def called(call: ast.Call) -> str:
    """Return the last name in what is called."""
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def is_ours(function: object) -> bool:
    """Say whether something comes from this package."""
    return str(getattr(function, "__module__", "")).startswith("fevaldesign")


def unknowns_of(call: ast.Call) -> list[ast.expr]:
    """Return what names each unknown of a DOLFINx problem, if they are given."""
    named = [word.value for word in call.keywords if word.arg == "u"]
    given = named or ([] if called(call) == "LinearProblem" else call.args[1:2])
    return given[0].elts if given and isinstance(given[0], ast.List | ast.Tuple) else given


def are_functions(items: Sequence[object]) -> bool:
    """Say whether a list is one of Functions."""
    return bool(items) and all(isinstance(item, fem.Function) for item in items)


def place_of(node: ast.expr, scope: Scope) -> str:
    """Return a file and a line, for a message."""
    return f"{scope.file}, line {node.lineno}"


def owner_of(node: ast.expr, scope: Scope) -> ast.expr:
    """Return ``u`` for ``u.sub(0).x.array[:]``, and the first name in any other such chain."""
    while not isinstance(scope.resolve(node), fem.Function | fem.Constant):
        if isinstance(node, ast.Attribute | ast.Subscript):
            node = node.value
        elif isinstance(node, ast.Call) and called(node) in _PARTS:
            node = node.func
        else:
            break
    return node


def is_whole(target: ast.expr) -> bool:
    """Say whether an assignment overwrites all of a Function's or a Constant's values."""
    text = ast.unparse(target)
    return text.endswith((".array[:]", ".array[...]", ".value")) and "(" not in text


def decided(test: ast.expr, scope: Scope) -> bool | None:
    """Return the outcome of a test of ``__name__`` or of a flag, and None for any other."""
    match test:
        case ast.Compare(
            left=ast.Name(id="__name__"), ops=[ast.Eq()], comparators=[ast.Constant()]
        ):
            return scope.values.get("__name__") == ast.literal_eval(test.comparators[0])
        case ast.Name() if not scope.is_rebound(test):
            flag = scope.resolve(test)
            return flag if isinstance(flag, bool) else None
    return None

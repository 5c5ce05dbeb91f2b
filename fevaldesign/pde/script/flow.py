"""Following a script up to the line that builds a model, to learn what went into its data.

The script is only read. Its branches are all taken, and its own functions and modules are entered.
A library's function is judged by its name, and otherwise passes on what it is given.
"""

import ast
import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import NamedTuple

from dolfinx import fem

from fevaldesign.pde import compat
from fevaldesign.pde.script import frames, syntax
from fevaldesign.pde.script.origins import NOTHING, Origin, Places, Scope, Solve, held_by, joined

#: A bound on the statements that are read, since loops and calls multiply.
_MOST_STATEMENTS = 50_000


class History(NamedTuple):
    """What a script has done so far."""

    #: Where the building file has taken the number out of a Constant, and where the model's own
    #: arguments have got such a number from.
    reads: Places
    #: What went into each Function and Constant, by `compat.storage`.
    contents: dict[Hashable, Origin]
    #: Those that the script was seen to write into, as against those that it only got hold of.
    written: set[Hashable]
    #: Whether it has solved anything at all.
    has_solved: bool


def read_history() -> History:
    """Read the script that is building a model, and a notebook's earlier cells."""
    running = list(frames.callers())[::-1]
    reader = _Reader({frame.f_code for frame in running})
    if not running:
        return History({}, {}, set(), has_solved=False)
    file = running[0].f_code.co_filename
    before = frames.earlier_cells(running[0])
    if running[0].f_code.co_name != "<module>":
        before.append((Path(file).name, frames.tree_of(file)))
    scope = Scope(file, running[0].f_globals)
    reader.modules[id(scope.values)] = scope
    for _, tree in before:
        scope.count_assignments(tree.body)
    for scope.file, tree in before:
        reader.run(tree.body, scope)
    reader.building_file = scope.file = Path(file).name
    for frame in running:
        if frame.f_code.co_name != "<module>":
            scope = Scope(scope.file, {**frame.f_globals, **frame.f_locals}, scope)
        body = getattr(frames.definition(frame.f_code), "body", [])
        scope.count_assignments(body)
        reader.run(body, scope, until=frame.f_lineno)
    reads = {**reader.latest.read, **reader.reads}
    return History(reads, reader.contents, reader.written, reader.has_solved)


class _Reader:
    """Keeps the origin of every variable, Function and Constant while it reads statements."""

    def __init__(self, running: set[CodeType]) -> None:
        self.contents: dict[Hashable, Origin] = {}
        self.written: set[Hashable] = set()
        self.has_solved = False
        self.modules: dict[int, Scope] = {}
        self.reads: dict[fem.Constant, str] = {}
        self.building_file: str | None = None
        #: The origin of the value in the last simple statement.
        self.latest = NOTHING
        self._entered, self._statements = running, 0
        self._loops: list[ast.stmt] = []

    def run(self, body: Sequence[ast.stmt], scope: Scope, until: float = float("inf")) -> None:
        """Read statements that begin no later than a line."""
        for statement in body:
            self._statements += 1
            if statement.lineno <= until and self._statements < _MOST_STATEMENTS:
                self._statement(statement, scope, until)

    def _statement(self, node: ast.stmt, scope: Scope, until: float) -> None:
        match node:
            case ast.Assign() | ast.AnnAssign(value=ast.expr()):
                assert node.value is not None
                items = self._items(node.value, scope)
                for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                    self._assign(target, items, node.value, scope)
                self.latest = joined(items)
            case ast.AugAssign(target=target, value=value):
                added = self._origin(value, scope)
                solves = [self._content(f).solve for f in self._functions_in(value, scope)]
                solve = added.solve or next(filter(None, solves), None)  # a Newton step by hand
                self._write(target, replace(added, solve=solve), scope, whole=False)
            case ast.Return(value=ast.expr() as value):
                scope.returned = self._items(value, scope)
                self.latest = joined(scope.returned)
            case ast.Expr(value=value):
                self.latest = self._origin(value, scope)
            case ast.If(test=test):
                self._origin(test, scope)
                holds = syntax.decided(test, scope)
                self.run(node.body if holds is not False else [], scope, until)
                self.run(node.orelse if holds is not True else [], scope, until)
            case ast.For() | ast.While():
                head = self._origin(node.iter if isinstance(node, ast.For) else node.test, scope)
                if isinstance(node, ast.For):
                    self._assign(node.target, [head], node.iter, scope)
                self._loops.append(node)
                for _ in range(2):  # the second turn sees what the first one left
                    self.run(node.body, scope, until)
                self._loops.pop()
            case ast.Import(names=names):
                for alias in names:
                    self._import(alias.name)
            case ast.ImportFrom(module=str() as module, level=0):
                self._import(module)
            case ast.With() | ast.Try():
                for item in node.items if isinstance(node, ast.With) else []:
                    self._origin(item.context_expr, scope)
                self.run(node.body, scope, until)

    def _import(self, name: str) -> None:
        """Read one of the user's own modules, such as a script that is ported in another file."""
        values = getattr(sys.modules.get(name), "__dict__", {})
        file = values.get("__file__")
        if isinstance(file, str) and not frames.is_library(file) and id(values) not in self.modules:
            scope = self.modules[id(values)] = Scope(Path(file).name, values)
            body = frames.tree_of(file).body
            scope.count_assignments(body)
            self.run(body, scope)

    def _items(self, node: ast.expr, scope: Scope) -> list[Origin]:
        """Return the origin of each item of a tuple, or the one origin of any other value."""
        if isinstance(node, ast.Tuple):
            return [self._origin(item, scope) for item in node.elts]
        if isinstance(node, ast.Call):
            return self._call(node, scope)
        return [self._origin(node, scope)]

    def _assign(self, target: ast.expr, items: list[Origin], value: ast.expr, scope: Scope) -> None:
        origin = joined(items)
        if isinstance(target, ast.Tuple | ast.List):
            paired = len(items) == len(target.elts)
            for number, each in enumerate(target.elts):
                part = value.elts[number] if paired and isinstance(value, ast.Tuple) else value
                self._assign(each, [items[number] if paired else origin], part, scope)
            return
        bound = scope.resolve(target)
        if isinstance(target, ast.Name):
            scope.origins[target.id] = origin
        elif not isinstance(bound, fem.Function | fem.Constant):
            self._write(target, origin, scope, whole=syntax.is_whole(target))
        if isinstance(bound, fem.Function | fem.Constant):
            is_new = isinstance(value, ast.Call) and syntax.called(value) in (
                "Function",
                "Constant",
            )
            self._fill(bound, origin, whole=is_new)

    def _content(self, data: fem.Function | fem.Constant) -> Origin:
        return self.contents.get(compat.storage(compat.handle(data)), NOTHING)

    def _fill(self, data: fem.Function | fem.Constant, origin: Origin, *, whole: bool) -> None:
        """Record what is written into a Function or a Constant, or into a part of one."""
        written = Origin(computed=origin.frozen, solve=origin.solve, loops=frozenset(self._loops))
        kept = NOTHING if whole else self._content(data)
        self.contents[compat.storage(compat.handle(data))] = joined([kept, written])

    def _write(self, target: ast.expr, origin: Origin, scope: Scope, *, whole: bool) -> None:
        """Record a change to what an expression such as ``u.x.array[:]`` belongs to."""
        owner = syntax.owner_of(target, scope)
        data = scope.resolve(owner)
        if isinstance(data, fem.Function | fem.Constant):
            self._fill(data, origin, whole=whole)
            self.written.add(compat.storage(compat.handle(data)))
        elif owner is target and isinstance(data, list | tuple) and syntax.are_functions(data):
            for function in data:
                self._fill(function, origin, whole=whole)
        elif isinstance(owner, ast.Name):
            scope.set_origin(owner.id, joined([scope.origin_of(owner.id), origin]))

    def _functions_in(self, node: ast.AST, scope: Scope) -> list[fem.Function]:
        values = (scope.resolve(part) for part in ast.walk(node))
        return [value for value in values if isinstance(value, fem.Function)]

    def _evaluated(self, origin: Origin, place: str) -> Origin:
        """Return the origin of numbers that are computed, at some place, from a form or data."""
        computed = {c: place for c in origin.held if isinstance(c, fem.Constant)}
        for data in origin.held:
            if isinstance(data, fem.Function | fem.Constant):
                computed |= self._content(data).computed
        return replace(origin, held=frozenset(), computed={**computed, **origin.computed})

    def _read(self, constant: fem.Constant, node: ast.expr, scope: Scope) -> Origin:
        """Return the origin of the number that is taken out of a Constant."""
        place = syntax.place_of(node, scope)
        if scope.file == self.building_file:
            self.reads.setdefault(constant, place)
        return Origin(computed=self._content(constant).computed, read={constant: place})

    def _origin(self, node: ast.AST, scope: Scope) -> Origin:
        """Return what goes into the value of an expression."""
        if isinstance(node, ast.Call):
            return joined(self._call(node, scope))
        if isinstance(node, ast.JoinedStr):  # text is only shown
            return NOTHING
        for turn in getattr(node, "generators", ()):
            self._assign(turn.target, [self._origin(turn.iter, scope)], turn.iter, scope)
        value = scope.resolve(node)
        if isinstance(value, fem.Function | fem.Constant):
            return Origin(held=frozenset([value]))
        if isinstance(node, ast.Name):
            tracked, held = scope.origin_of(node.id), held_by(value)
            if held is None or scope.is_rebound(node):
                return tracked
            return Origin(held=held, read=tracked.read)
        if (held := held_by(value)) is not None:
            return Origin(held=held)
        if isinstance(node, ast.Attribute):
            owner = scope.resolve(node.value)
            if isinstance(owner, fem.Constant) and node.attr == "value":
                return self._read(owner, node, scope)
            origin = self._origin(node.value, scope)
            if node.attr in syntax.FORM_ONLY:
                return NOTHING
            return (
                self._evaluated(origin, syntax.place_of(node, scope))
                if node.attr in syntax.VALUES
                else origin
            )
        return joined([self._origin(child, scope) for child in ast.iter_child_nodes(node)])

    def _call(self, call: ast.Call, scope: Scope) -> list[Origin]:
        """Record what a call changes, and return the origin of each item of its result."""
        name, place = syntax.called(call), syntax.place_of(call, scope)
        if name == "print":
            return [NOTHING]
        arguments = [*call.args, *(word.value for word in call.keywords)]
        given = [self._argument(argument, call, scope) for argument in arguments]
        function = scope.resolve(call.func)
        if (returned := self._enter(function, call, given, scope)) is not None:
            return returned
        receiver = call.func.value if isinstance(call.func, ast.Attribute) else call.func
        own, passed = self._origin(receiver, scope), joined(given)
        origin = joined([own, passed])
        if name in syntax.FORM_ONLY:
            return [NOTHING]
        if name.endswith("Problem") and not syntax.is_ours(function):
            return [self._solver(call, origin, scope)]
        if name == "interpolate":
            whole = len(arguments) == 1 and not isinstance(receiver, ast.Call)
            self._write(receiver, self._evaluated(passed, place), scope, whole=whole)
            return [NOTHING]
        if "solve" in name:
            self.has_solved = True
            solve = Solve(bool(own.solve and own.solve.is_linear), is_repeated=bool(self._loops))
            origin = replace(self._evaluated(origin, place), fills=frozenset(), solve=solve)
            for unknown, its_scope in own.fills:
                self._write(unknown, origin, its_scope, whole=True)
            for solved in () if own.fills else compat.solutions_of(scope.resolve(receiver)):
                self._fill(solved, origin, whole=True)
        elif any(part in name for part in syntax.EVALUATING) or name in syntax.INTO_LAST:
            origin = self._evaluated(origin, place)
        if name in syntax.INTO_LAST and arguments and (name != "copy" or own is not NOTHING):
            self._write(arguments[-1], origin, scope, whole=False)
        if name in syntax.INTO_FIRST and len(arguments) > 1:
            self._write(arguments[0], origin, scope, whole=False)
        elif name.startswith(syntax.CHANGING) and receiver is not call.func:
            self._write(receiver, passed, scope, whole=False)
        return [origin]

    def _solver(self, call: ast.Call, origin: Origin, scope: Scope) -> Origin:
        """Return the origin of a DOLFINx problem. Its unknown is taken to be solved for."""
        unknowns = syntax.unknowns_of(call)
        functions = [f for unknown in unknowns for f in self._functions_in(unknown, scope)]
        origin = replace(origin, held=origin.held.difference(functions), solve=None)
        for unknown in unknowns:
            self._write(
                unknown, self._evaluated(origin, syntax.place_of(call, scope)), scope, whole=False
            )
        solve = Solve(is_linear=syntax.called(call) == "LinearProblem", is_repeated=False)
        return replace(origin, fills=frozenset((each, scope) for each in unknowns), solve=solve)

    def _argument(self, argument: ast.expr, call: ast.Call, scope: Scope) -> Origin:
        """Return the origin of an argument. A function that is handed over is taken to be run."""
        value = scope.resolve(argument)
        function = ast.unparse(call.func)
        if isinstance(value, fem.Constant) and (
            function == "float" or function.startswith("math.")
        ):
            return self._read(value, call, scope)
        returned = self._enter(value, None, [], scope)
        return self._origin(argument, scope) if returned is None else joined(returned)

    def _enter(
        self, function: object, call: ast.Call | None, given: list[Origin], scope: Scope
    ) -> list[Origin] | None:
        """Read one of the user's own functions. Return what it returns, or None for any other."""
        values: list[object] = []
        if isinstance(function, MethodType):
            values, given = [function.__self__], [NOTHING, *given]
            function = function.__func__
        if not isinstance(function, FunctionType) or frames.is_library(
            function.__code__.co_filename
        ):
            return None
        code = function.__code__
        if code in self._entered:
            return [NOTHING]
        tree = frames.definition(code)
        if not isinstance(tree, ast.FunctionDef) or tree.name != code.co_name:
            return None
        positional, keywords = (call.args, call.keywords) if call else ([], [])
        values += map(scope.resolve, [*positional, *(word.value for word in keywords)])
        names = code.co_varnames[: code.co_argcount] + ("",) * len(values)
        names = (*names[: len(values) - len(keywords)], *(word.arg or "" for word in keywords))
        module = function.__globals__
        file = Path(code.co_filename).name
        outer = (
            scope if code.co_freevars else self.modules.setdefault(id(module), Scope(file, module))
        )
        known = {**outer.values, **dict.fromkeys(code.co_varnames + code.co_cellvars)}
        inner = Scope(file, known | dict(zip(names, values, strict=True)), outer)
        inner.origins |= dict.fromkeys(code.co_varnames, NOTHING)
        inner.origins |= dict(zip(names, given, strict=True))
        self._entered.add(code)
        self.run(tree.body, inner)
        self._entered.remove(code)
        return inner.returned or [NOTHING]

"""A taint analysis of a script: where does the value of a Constant go, once Python has it?

Building a model again shows that for certain, but only `check` can do so, and only from a study
file. This scan serves notebooks and the other commands. It takes every branch, enters the user's
own functions and modules, and judges a library's function by its name. A number that it loses
sight of is taken to reach the model.
"""

import ast
import re
import sys
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.script import frames

#: For each Constant, the first file and line that used its value.
Places = Mapping[fem.Constant, str]
_DATA = fem.Function | fem.Constant

#: Attributes and calls that pass on none of the values.
_NO_VALUES = re.compile(
    r"(ufl_)?function_space|ufl_(element|shape|domain)|comm|name|shape|size|dtype|index_map|len|"
    r"block_size|print|\w+_like|create_(vector|matrix)|createVec\w*|duplicate|write\w*|Function"
)
_SOLVES = re.compile(r"(\w*_|sp)?solve(_\w*)?")
#: Those that turn a form or a Function into numbers.
_EVALUATES = re.compile(
    r"x|array|petsc_vec|value|\w*(assemble|eval|copy|collapse|project|lifting|set_bc)\w*"
)
#: Calls that write into their first argument, their last, or the object that they are called on.
_INTO_FIRST = re.compile(r"copyto|assemble_(vector|matrix)|apply_lifting|set_bc")
_INTO_LAST = re.compile(r"solve|copy|assign|mult|getEigen(vector|pair)")
_INTO_OWNER = re.compile(r"(set|axpy|aypx|scale|append|extend|update|fill)\w*")
#: Calls that only show or test a number, by any part of their dotted name.
_REPORTS = re.compile(
    r"print|\b_?log|warn|assert|exit|plot|\b(plt|ax|axes|fig)\d*\b", re.IGNORECASE
)
#: A bound on the statements that are read, since loops and calls multiply.
_MOST_STATEMENTS = 50_000


class Taint(NamedTuple):
    """What went into a value."""

    #: The Constants and Functions that it refers to, as a form does. It follows them.
    held: frozenset[ufl.Coefficient | ufl.Constant] = frozenset()
    #: The Constants that it does not follow: those that went into an assembly, a solve or an
    #: interpolation, and those that Python read, as ``k.value`` and ``float(k)`` do.
    computed: Places = MappingProxyType({})
    read: Places = MappingProxyType({})
    #: The solver that it is, or that made it: "LinearProblem", any other name, or none.
    solver: str = ""
    #: Of a DOLFINx problem, the code that names each unknown.
    unknowns: tuple[tuple[ast.expr, "_Scope"], ...] = ()
    #: Of a Function or a Constant, the script's loops in which it was last written.
    loops: frozenset[ast.stmt] = frozenset()


def _joined(taints: Iterable[Taint]) -> Taint:
    total = Taint()
    for each in taints:
        total = Taint(
            total.held | each.held,
            {**each.computed, **total.computed},
            {**each.read, **total.read},
            each.solver or total.solver,
            each.unknowns or total.unknowns,
            total.loops | each.loops,
        )
    return total


class _Scope(NamedTuple):
    file: str
    #: What each variable holds now, which is after the lines that are being read.
    values: Mapping[str, object]
    #: By variable, at the line that is being read. A local one is None until it is assigned.
    taints: ChainMap[str, Taint | None]
    #: The items of each ``return`` so far.
    returns: list[list[Taint]]

    def record(self, name: str, taint: Taint, replace: bool) -> None:
        taints = next((each for each in self.taints.maps if name in each), self.taints.maps[-1])
        taints[name] = taint if replace else _joined([taints.get(name) or Taint(), taint])


class Scan:
    """Reads the script that is building a model, and a notebook's earlier cells, up to that line.

    Attributes:
        reaching: The Constants that Python read, where the number may have reached the model.
        has_solved: Whether the script has solved anything at all.
    """

    def __init__(
        self,
    ) -> None:
        running = list(frames.callers())[::-1]
        self.reaching: dict[fem.Constant, str] = {}
        self.has_solved = False
        self._contents: dict[Hashable, Taint] = {}
        self._modules: dict[int, _Scope] = {}
        self._entered, self._statements = {frame.f_code for frame in running}, 0
        self._loops: list[ast.stmt] = []
        #: That of the last expression, and that of the conditions around it, if there are any.
        self._latest, self._conditions = Taint(), list[Taint]()
        for frame in running:
            code, in_function = frame.f_code, frame.f_code.co_name != "<module>"
            if frame is running[0]:
                scope = self._module(frame.f_globals, code.co_filename)
                for label, tree in frames.earlier_cells(frame):
                    self._run(tree.body, scope._replace(file=label))
                self._run(frames.tree_of(code.co_filename).body if in_function else [], scope)
            if in_function:
                values = {**frame.f_globals, **frame.f_locals}
                own = dict.fromkeys(code.co_varnames[code.co_argcount :] + code.co_cellvars)
                scope = _Scope(scope.file, values, scope.taints.new_child(own), [])
            self._run(getattr(frames.definition(code), "body", []), scope, frame.f_lineno)
            self._escape(self._latest)

    def content(self, storage: Hashable) -> Taint | None:
        """Return what was seen to be written into some data, given by their `compat.storage`."""
        return self._contents.get(storage)

    def _module(self, values: Mapping[str, object], file: str) -> _Scope:
        return self._modules.setdefault(id(values), _Scope(Path(file).name, values, ChainMap(), []))

    def _run(self, body: Sequence[ast.stmt], scope: _Scope, until: float = np.inf) -> None:
        for node in body:
            self._statements += 1
            if node.lineno > until or self._statements > _MOST_STATEMENTS:
                return
            match node:
                case ast.Assign(value=value) | ast.AnnAssign(value=ast.expr() as value):
                    items = self._items(value, scope)
                    for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                        self._assign(target, items, scope)
                case ast.AugAssign(target=target, value=value):  # perhaps a Newton step by hand
                    steps = (self._of(frames.resolve(n, scope.values)) for n in ast.walk(value))
                    step = Taint(solver=_joined(steps).solver)
                    self._write(target, _joined([step, self._taint(value, scope)]), scope)
                case ast.Return(value=ast.expr() as value):
                    items = self._items(value, scope)
                    scope.returns.append([_joined([item, *self._conditions]) for item in items])
                case ast.Expr(value=ast.Call() as call):
                    self._latest = _joined(self._call(call, scope, for_its_effect=True))
                case ast.Break() | ast.Continue():
                    self._escape(_joined(self._conditions))
                case ast.If() | ast.For() | ast.While():
                    self._branch(node, scope, until)
                case ast.With() | ast.Try():
                    for item in getattr(node, "items", ()):
                        self._escape(self._taint(item.context_expr, scope))
                    self._run(node.body, scope, until)
                case ast.Import() | ast.ImportFrom():
                    for name in [getattr(node, "module", ""), *(each.name for each in node.names)]:
                        values = getattr(sys.modules.get(name or ""), "__dict__", {})
                        file = values.get("__file__")
                        if file and not frames.is_library(file) and id(values) not in self._modules:
                            self._run(frames.tree_of(file).body, self._module(values, file))

    def _escape(self, taint: Taint) -> None:
        self.reaching = {**taint.read, **self.reaching}

    def _branch(self, node: ast.If | ast.For | ast.While, scope: _Scope, until: float) -> None:
        """Read a block. What it writes depends on its condition, unless that guards a `raise`."""
        head = self._taint(node.iter if isinstance(node, ast.For) else node.test, scope)
        is_guard = any(isinstance(each, ast.Raise) for each in node.body + node.orelse)
        outer, is_if = self._conditions, isinstance(node, ast.If)
        holds = (
            frames.outcome(node.test, scope.values)
            if isinstance(node, ast.If) and not self._loops
            else None
        )
        if holds is None and (is_if or head.read):
            self._conditions = [*outer, Taint(read={} if is_guard else head.read)]
        if is_if:
            self._run(
                node.body * (holds is not False) + node.orelse * (holds is not True), scope, until
            )
        else:
            if isinstance(node, ast.For):
                self._assign(node.target, [head], scope)
            self._loops.append(node)
            for _ in range(2):  # the second turn sees what the first one left
                self._run(node.body, scope, until)
            self._loops.pop()
        self._conditions = outer

    def _items(self, node: ast.expr, scope: _Scope) -> list[Taint]:
        """Return the taint of each item of a tuple, or the one taint of any other value."""
        if isinstance(node, ast.Call):
            items = self._call(node, scope)
        else:
            parts = node.elts if isinstance(node, ast.Tuple) else [node]
            items = [self._taint(part, scope) for part in parts]
        self._latest = _joined(items)
        return items

    def _assign(self, target: ast.expr, items: list[Taint], scope: _Scope) -> None:
        if isinstance(target, ast.Starred):
            target = target.value
        if isinstance(target, ast.Tuple | ast.List):
            is_paired = len(items) == len(target.elts)
            for number, each in enumerate(target.elts):
                self._assign(each, [items[number]] if is_paired else items, scope)
            return
        taint = _joined([*items, *self._conditions])
        if isinstance(target, ast.Name):
            scope.record(target.id, taint, replace=not self._conditions)
        if isinstance(data := frames.resolve(target, scope.values), _DATA):
            if data not in taint.held and not self._conditions:  # a new object, and no alias
                self._contents.pop(compat.storage(compat.handle(data)), None)
            if taint.computed or taint.read or taint.solver:
                self._write(target, taint, scope)
        elif not isinstance(target, ast.Name):
            whole = re.fullmatch(r"[^(]*\.(array\[(:|\.\.\.)\]|value)", ast.unparse(target))
            self._write(target, taint, scope, whole=bool(whole))

    def _of(self, data: object) -> Taint:
        known = isinstance(data, _DATA) and self.content(compat.storage(compat.handle(data)))
        return known or Taint()

    def _fill(self, data: fem.Function | fem.Constant, taint: Taint, whole: bool) -> None:
        computed = {**taint.computed, **taint.read}
        new = Taint(computed=computed, solver=taint.solver, loops=frozenset(self._loops))
        kept = Taint() if whole and not self._conditions else self._of(data)
        self._contents[compat.storage(compat.handle(data))] = _joined([kept, new])

    def _write(self, target: ast.expr, taint: Taint, scope: _Scope, whole: bool = False) -> None:
        """Record a change to the ``u`` of an expression such as ``u.sub(0).x.array[:]``."""
        taint, is_in_place = _joined([taint, *self._conditions]), not isinstance(target, ast.Name)
        while not isinstance(data := frames.resolve(target, scope.values), _DATA):
            if isinstance(target, ast.Attribute | ast.Subscript | ast.Call):
                target = target.func if isinstance(target, ast.Call) else target.value
                continue
            for function in data if isinstance(data, list | tuple) and taint.solver else ():
                if isinstance(function, fem.Function):  # the unknowns of a blocked problem
                    self._fill(function, taint, whole)
            if isinstance(target, ast.Name) and not isinstance(data, ModuleType):
                scope.record(target.id, taint, replace=False)
            is_shared = is_in_place and not isinstance(data, list | dict)
            if data.base is not None if isinstance(data, np.ndarray) else is_shared:
                self._escape(taint)  # others may hold the same object or memory
            return
        self._fill(data, taint, whole)

    def _evaluated(self, taint: Taint, node: ast.expr, scope: _Scope) -> Taint:
        """Return the taint of the numbers that some code computes from forms or data."""
        place = f"{scope.file}, line {node.lineno}"
        own = Taint(computed={c: place for c in taint.held if isinstance(c, fem.Constant)})
        computed = _joined([taint, *map(self._of, taint.held), own]).computed
        return taint._replace(held=frozenset(), computed=computed)

    def _taint(self, node: ast.AST, scope: _Scope) -> Taint:
        """Return what goes into the value of an expression."""
        for turn in getattr(node, "generators", ()):
            self._assign(turn.target, [self._taint(turn.iter, scope)], scope)
        value, tracked = (
            frames.resolve(node, scope.values),
            scope.taints.get(getattr(node, "id", "")),
        )
        if isinstance(value, _DATA):  # a subclass, such as a random field, has arguments of its own
            own = (
                tracked.read if tracked and type(value) not in (fem.Function, fem.Constant) else {}
            )
            return Taint(frozenset([value]), read=own)
        if tracked is not None:
            return tracked
        form = value.ufl_expression if isinstance(value, fem.Expression) else value
        if isinstance(form, ufl.Form | ufl.classes.Expr):
            return Taint(symbolic.reads(form))
        match node:
            case ast.Subscript(value=owner) if isinstance(value, int | float):
                return self._taint(owner, scope)._replace(held=frozenset())
            case ast.Call():
                return _joined(self._call(node, scope))
            case ast.JoinedStr():  # text is only shown
                return Taint()
            case ast.Attribute(value=owner, attr=name):
                taint = self._taint(owner, scope)
                if name == "value" and isinstance(
                    frames.resolve(owner, scope.values), fem.Constant
                ):
                    return self._read(taint, node, scope)
                if _NO_VALUES.fullmatch(name):
                    return Taint()
                return self._evaluated(taint, node, scope) if _EVALUATES.fullmatch(name) else taint
        return _joined([self._taint(child, scope) for child in ast.iter_child_nodes(node)])

    def _read(self, taint: Taint, node: ast.expr, scope: _Scope) -> Taint:
        numbers = self._evaluated(taint, node, scope)
        read = {c: numbers.computed[c] for c in taint.held if isinstance(c, fem.Constant)}
        return numbers._replace(read={**read, **taint.read})

    def _call(self, call: ast.Call, scope: _Scope, for_its_effect: bool = False) -> list[Taint]:
        """Record what a call changes, and return the taint of each item of its result."""
        name, function = _name(call.func), frames.resolve(call.func, scope.values)
        arguments = [*call.args, *(word.value for word in call.keywords)]
        given = [  # a function that is handed over is taken to be run
            _joined(
                self._enter(frames.resolve(each, scope.values), scope) or [self._taint(each, scope)]
            )
            for each in arguments
        ]
        if returned := self._enter(function, scope, call, given):
            return returned
        owner = getattr(call.func, "value", call.func)
        own, passed = self._taint(owner, scope), _joined(given)
        taint = _joined([own, passed])
        if _NO_VALUES.fullmatch(name):
            return [Taint()]
        if re.fullmatch(r"float|math\.\w+", ast.unparse(call.func)):
            return [self._read(taint, call, scope)]
        if name == "interpolate":
            whole = len(arguments) == 1 and not isinstance(owner, ast.Call)
            self._write(owner, self._evaluated(passed, call, scope), scope, whole)
            return [Taint()]
        if name.endswith("Problem") and "fevaldesign" not in str(
            getattr(function, "__module__", "")
        ):
            named = [word.value for word in call.keywords if word.arg == "u"]
            named = named or call.args[1 : 1 + (name != "LinearProblem")]
            unknowns = [each for given in named for each in getattr(given, "elts", [given])]
            held = taint.held - _joined(self._taint(each, scope) for each in unknowns).held
            taint = Taint(held, taint.computed, taint.read)
            for each in unknowns:  # whoever solves it may do so out of sight
                self._write(each, self._evaluated(taint, call, scope), scope)
            return [taint._replace(solver=name, unknowns=tuple((u, scope) for u in unknowns))]
        if _SOLVES.fullmatch(name):
            self.has_solved = True
            taint = self._evaluated(taint, call, scope)._replace(
                solver=own.solver or name, unknowns=()
            )
            for unknown, its_scope in own.unknowns:
                self._write(unknown, taint, its_scope, whole=True)
            for solved in compat.solutions_of(frames.resolve(owner, scope.values)):
                if not own.unknowns:
                    self._fill(solved, taint, whole=True)
        elif _EVALUATES.fullmatch(name) or _INTO_LAST.fullmatch(name):
            taint = self._evaluated(taint, call, scope)
        if _INTO_LAST.fullmatch(name) and arguments and (name != "copy" or own != Taint()):
            self._write(arguments[-1], taint, scope)
        if _INTO_FIRST.fullmatch(name) and len(arguments) > 1:
            self._write(arguments[0], taint, scope)
        if for_its_effect and not _REPORTS.search(ast.unparse(call.func)):
            if _INTO_OWNER.fullmatch(name):
                self._write(call.func, passed, scope)
            else:
                self._escape(passed)
        return [taint]

    def _enter(
        self,
        function: object,
        scope: _Scope,
        call: ast.Call | None = None,
        given: Sequence[Taint] = (),
    ) -> list[Taint]:
        """Read one of the user's own functions, and return its items. Any other gives none."""
        words = call.keywords if call else []
        arguments = [*call.args, *(word.value for word in words)] if call else []
        values = [frames.resolve(each, scope.values) for each in arguments]
        if isinstance(function, MethodType):
            values, given, function = (
                [function.__self__, *values],
                [Taint(), *given],
                function.__func__,
            )
        if not isinstance(function, FunctionType) or frames.is_library(
            function.__code__.co_filename
        ):
            return []
        code = function.__code__
        if (
            not isinstance(tree := frames.definition(code), ast.FunctionDef)
            or tree.name != code.co_name
        ):
            return []
        if code in self._entered:
            return [Taint()]
        names = code.co_varnames[: code.co_argcount] + ("",) * len(values)
        names = (*names[: len(values) - len(words)], *(word.arg or "" for word in words))
        outer = scope if code.co_freevars else self._module(function.__globals__, code.co_filename)
        local = code.co_varnames + code.co_cellvars
        known = {**outer.values, **dict.fromkeys(local), **dict(zip(names, values, strict=True))}
        taints = dict.fromkeys(local) | dict(zip(names, given, strict=True))
        inner = _Scope(Path(code.co_filename).name, known, outer.taints.new_child(taints), [])
        self._entered.add(code)
        self._run(tree.body, inner)
        self._entered.remove(code)
        for name, value, before in zip(names, values, given, strict=True):
            if isinstance(value, list | dict | np.ndarray) and (after := taints[name]) != before:
                self._escape(after or before)  # the function has filled it
        if len({len(items) for items in inner.returns}) == 1:
            return [_joined(column) for column in zip(*inner.returns, strict=True)]
        return [_joined(item for items in inner.returns for item in items)]


def _name(function: ast.expr) -> str:
    return getattr(function, "attr", getattr(function, "id", ""))

"""What the parts of one UFL model share: inputs, who depends on what, counters and memory.

Arrays over a function space hold a rank's owned entries, then its ghosts. A *solution* has its
ghosts up to date. A *load* is a rank's unassembled share, so the product of a load and a solution
is the sum over ranks of their local dot products.
"""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.context.store import Store

Names = tuple[str, ...]
#: An array for each of some Functions: their values, their tangents or their adjoint loads.
Arrays = dict[Any, Array]


class Layout:
    """How the arrays of one function space are spread over the ranks."""

    def __init__(self, space: Any) -> None:
        indices, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned: int = indices.size_local * block
        self.local: int = self.owned + indices.num_ghosts * block
        self.total: int = indices.size_global * block
        self._exchange = la.vector(indices, block) if space.mesh.comm.size > 1 else None

    def share(self, solution: Array) -> Array:
        """Bring the ghosts of a solution, or of each row of several, up to date. Collective."""
        if self._exchange is not None:
            for row in np.atleast_2d(solution):
                self._exchange.array[:] = row
                self._exchange.scatter_forward()
                row[:] = self._exchange.array
        return solution

    def collect(self, load: Array) -> Array:
        """Return a copy of the owned part of a load, or of several, assembled. Collective."""
        result = load[..., : self.owned].copy()
        if self._exchange is not None:
            for row, target in zip(np.atleast_2d(load), np.atleast_2d(result), strict=True):
                self._exchange.array[:] = row
                self._exchange.scatter_reverse(la.InsertMode.add)
                target[:] = self._exchange.array[: self.owned]
        return result


class Context:
    """The state of one model, apart from its equations and outputs."""

    def __init__(self, mesh: Any, inputs: Mapping[str, Any], memory: float) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.serial: bool = self.comm.size == 1
        #: For each input, its Constant and the index into it.
        self.inputs = {name: _entry(name, value) for name, value in inputs.items()}
        self._cells = {name: (c.value, index) for name, (c, index) in self.inputs.items()}
        self.point: dict[str, float] = {}
        self.level = 0
        #: The inputs behind each Function that the model computes.
        self.depends: dict[Any, frozenset[str]] = {}
        #: The Functions and Constants that change from one time level to the next.
        self.evolving: set[Any] = set()
        #: Constants that a time loop sets, and work Functions that hold anything at any moment.
        self.clocks: list[Any] = []
        self.scratch: set[Any] = set()
        #: Everything that the user wrote, and the values of their plain Dirichlet conditions.
        self.written: list[Any] = []
        self.boundary_values: list[Any] = []
        self.position: Any = None
        self.counts: Counter[str] = Counter(factorisations=0, solves=0, time_steps=0)
        self.memory = memory
        self.solutions, self.adjoints = Store(memory / 4), Store(memory / 8)
        self.factor_bytes = 0.0
        self.call = 0
        #: The points of the present call, if their factorisations are worth keeping.
        self.batch: Columns | None = None
        self.compiled: dict[Hashable, Any] = {}
        self._layouts: dict[Any, Layout] = {}
        self._closers: list[Callable[[], Any]] = []

    def set(self, point: Mapping[str, float]) -> None:
        """Give some inputs new values."""
        for name, value in point.items():
            array, index = self._cells[name]
            array[index] = self.point[name] = value

    def prepare(self, item: Any) -> Any:
        """Turn a user's form or expression into one that can be differentiated consistently."""
        self._check_mesh(item)
        item = symbolic.expand(item)
        views = {f: self._as_part(f) for f in symbolic.reads(item) if isinstance(f, fem.Function)}
        if any(part is not None for part in views.values()):
            item = symbolic.expand(symbolic.substitute(item, views))
        if isinstance(item, ufl.Form):
            bent = self.position is not None and estimate_total_polynomial_degree(self.position) > 1
            item = symbolic.pin_quadrature(symbolic.share_tags(item), 2 if bent else 0)
        if self.position is not None:
            item = symbolic.pull_back(item, self.position, self.mesh.ufl_domain())
        self.written.append(item)
        return item

    def _check_mesh(self, item: Any) -> None:
        is_form = isinstance(item, ufl.Form)
        domains = [part.ufl_domain() for part in item.integrals()] if is_form else []
        for node in symbolic.nodes(item):
            if symbolic.is_function(node):
                domains.append(node.ufl_function_space().ufl_domain())
        if any(domain.ufl_cargo() is not self.mesh._cpp_object for domain in domains):
            raise InputError("All the forms and Functions of a model must be on one mesh.")

    def computed_behind(self, function: Any) -> Any:
        """Return the computed Function that holds the same array as this one, or None."""
        vector = getattr(function.x, "_cpp_object", function.x)
        return next((f for f in self.depends if f.x._cpp_object is vector), None)

    def _as_part(self, function: Any) -> Any:
        """Spell ``u.sub(i)``, which UFL takes for an unrelated Function, as a part of ``u``."""
        whole = self.computed_behind(function)
        if whole is None or whole is function:
            return None
        for index in function.function_space.component():
            whole = ufl.split(whole)[index]
        return whole

    def named_in(self, terminals: Collection[Any]) -> frozenset[str]:
        """Return the inputs that are among these terminals."""
        return frozenset(name for name, (c, _) in self.inputs.items() if c in terminals)

    def inputs_of(self, terminals: Collection[Any]) -> frozenset[str]:
        """Return the inputs that these terminals depend on, directly or through a solve."""
        return self.named_in(terminals).union(*(self.depends.get(t, ()) for t in terminals))

    def varying(self, terminals: Collection[Any]) -> list[Any]:
        """Return the Functions among these terminals that depend on an input."""
        return symbolic.ordered([t for t in terminals if self.depends.get(t)])

    def in_order(self, names: Collection[str]) -> Names:
        """Sort names as the model lists its inputs."""
        return tuple(name for name in self.inputs if name in names)

    def key(self, terminals: Collection[Any]) -> Callable[[], Hashable]:
        """Return a function whose result changes whenever one of these terminals may have."""
        if self.scratch.intersection(terminals):
            return object
        names = self.in_order(self.inputs_of(terminals))
        clocks = [clock.value for clock in self.clocks if clock in terminals]
        evolves = any(t in self.evolving and t not in self.clocks for t in terminals)
        return lambda: (
            *[self.point[name] for name in names],
            *[float(clock) for clock in clocks],
            self.level if evolves else 0,
        )

    def layout(self, space: Any) -> Layout:
        """Return the layout of a function space. Collective on first use."""
        if space._cpp_object not in self._layouts:
            self._layouts[space._cpp_object] = Layout(space)
        return self._layouts[space._cpp_object]

    def bytes_of(self, functions: Iterable[Any]) -> float:
        """Return the mean memory, on one rank, of a copy of these Functions."""
        return 8 * sum(self.layout(f.function_space).total for f in functions) / self.comm.size

    def total(self, local: Any) -> Any:
        """Sum an array over the ranks. Collective."""
        if self.serial:
            return local
        local = np.array(local, dtype=float, order="C")
        result = np.empty_like(local)
        self.comm.Allreduce(local, result)
        return result

    def anywhere(self, condition: Any) -> bool:
        """Say whether something holds on any rank. Collective."""
        return bool(self.total(float(bool(condition))))

    def own(self, thing: Any) -> Any:
        """Have `close` destroy a PETSc object, or anything else with that method."""
        self._closers.append(thing.destroy)
        return thing

    def close(self) -> None:
        """Destroy what the model owns, newest first on every rank. Collective."""
        while self._closers:
            self._closers.pop()()
        self.solutions.clear()
        self.adjoints.clear()
        self._layouts.clear()
        self.compiled.clear()


def _entry(name: str, value: Any) -> tuple[Any, tuple[int, ...]]:
    """Return the Constant that holds an input, and the input's index in it."""
    index: tuple[int, ...] = ()
    constant = value
    if isinstance(value, ufl.classes.Indexed) and not value.ufl_free_indices:
        constant, index = value.ufl_operands[0], tuple(int(i) for i in value.ufl_operands[1])
    if not isinstance(constant, fem.Constant):
        raise InputError(
            f"The input '{name}' is a {type(value).__name__}. Make it a fem.Constant, and use "
            "that Constant in the forms."
        )
    if len(index) != len(constant.ufl_shape):
        raise InputError(
            f"The input '{name}' is a Constant of shape {constant.ufl_shape}, but an input is one "
            f"number. Name an entry, as in inputs={{'{name}': constant[0]}}."
        )
    if constant.dtype != np.float64:
        raise InputError(f"The input '{name}' holds {constant.dtype}. Models work in float64.")
    return constant, index

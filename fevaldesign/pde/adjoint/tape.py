"""A model's steps in order, and the tangent and adjoint sweeps through them."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint import blocks as steps
from fevaldesign.pde.adjoint.timeloop import TimeLoop, functions_of
from fevaldesign.pde.assembly.nodal import as_expression
from fevaldesign.pde.context import Arrays, Context, Names, digest
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.problems import Transient
from fevaldesign.runtime.cache import cached_arrays


def computed_by(problems: Sequence[Any]) -> list[Any]:
    """Return the Functions that a user's problems compute, in order."""
    if not problems or any(isinstance(problem, Transient) for problem in problems[:-1]):
        raise InputError(
            "A model needs at least one problem, and a Transient must come last. What is computed "
            "from a transient solution goes inside its loop."
        )
    functions = []
    for problem in problems:
        is_loop = isinstance(problem, Transient)
        functions += functions_of(problem) if is_loop else [steps.target(problem)]
    if len(set(functions)) < len(functions):
        raise InputError("Two problems compute the same Function. Give each one its own.")
    return functions


class Tape:
    """Steady steps, then perhaps a time loop. Every method is collective."""

    def __init__(self, context: Context, problems: Sequence[Any], geometry: Any) -> None:
        self.context, self.functions = context, computed_by(problems)
        context.depends = dict.fromkeys(self.functions, frozenset())
        self.steps: list[steps.Step] = []
        self.loop: TimeLoop | None = None
        position = None if geometry is None else self._position(geometry)
        pending = set(self.functions)
        for problem in problems:
            # The steps that compute a coordinate map stay on the mesh as it is.
            if position is not None and not pending & symbolic.reads(position):
                context.position = position
            if isinstance(problem, Transient):
                loop = self.loop = TimeLoop(context, problem)
                _check_order(loop.initial_blocks, pending)
                _check_order(loop.steps, pending - set(loop.previous))
                inputs = context.inputs_of(loop.terminals)
                context.depends |= dict.fromkeys(loop.functions, inputs)
                if any(isinstance(s, steps.Solve) and s.problem.cache for s in loop.steps):
                    raise InputError("cache=True is not for a problem inside a time loop.")
                continue
            step = steps.bind(context, problem)
            _check_order([step], pending)
            pending.remove(step.function)
            context.depends[step.function] = context.inputs_of(step.terminals)
            if getattr(problem, "cache", False) and context.depends[step.function]:
                raise InputError("cache=True is only for a problem that depends on no input.")
            self.steps.append(step)
        if position is not None and symbolic.reads(position) & context.evolving:
            raise InputError("'geometry' cannot change with time. Write that map into the forms.")
        if any(step.terminals & context.evolving for step in self.steps):
            raise InputError("A problem that reads the time must be inside the Transient.")
        context.position = position
        self.times = np.zeros(1) if self.loop is None else self.loop.times
        self._keys = {f: context.key([f]) for f in self.functions}
        self._constant: Arrays = {}
        self._history: list[Arrays] | None = None

    def _position(self, geometry: Any) -> Any:
        position, mesh = as_expression(geometry, "'geometry'"), self.context.mesh
        if not position.ufl_shape == (mesh.geometry.dim,) == (mesh.topology.dim,):
            raise InputError(
                f"'geometry' must be a vector with the mesh's {mesh.topology.dim} dimension(s), "
                "such as ufl.as_vector([width * x[0], x[1]])."
            )
        return self.context.prepare(position)

    def identity(self) -> Any:
        """Return what, besides their UFL, decides the solutions."""
        loop, everything = self.loop, list(self.steps)
        result: list[Any] = []
        if loop is not None:
            everything += loop.initial_blocks + loop.steps
            links = [self.functions.index(new) for new in loop.previous.values()]
            result += [loop.times.tolist(), links]
        return result + [(self.functions.index(s.function), s.identity()) for s in everything]

    def before(self, terminals: Collection[Any]) -> tuple[list[steps.Step], TimeLoop | None]:
        """Return the steady steps, and the loop, that some terminals need."""
        needed = set(terminals)
        loop = self.loop if needed & self.context.evolving else None
        if loop is not None:
            needed |= loop.terminals
        for step in reversed(self.steps):
            if step.function in needed:
                needed |= step.terminals
        return [step for step in self.steps if step.function in needed], loop

    def solve(self, wanted: Sequence[steps.Step]) -> None:
        """Give each step's Function its value at the present inputs."""
        store = self.context.solutions
        for step in wanted:
            function, values = step.function, step.function.x.array
            if not self.context.depends[function]:
                if function not in self._constant:
                    self._constant[function] = self._solve_once(step)
                values[:] = self._constant[function]
            elif (known := store.get(key := (function, self._keys[function]()))) is not None:
                values[:] = known
            else:
                step.run()
                store.put(key, values.copy(), self.context.bytes_of([function]))

    def _solve_once(self, step: steps.Step) -> Array:
        context, values = self.context, step.function.x.array

        def compute() -> dict[str, Any]:
            step.run()
            return {str(rank): part for rank, part in enumerate(context.comm.allgather(values))}

        if not (isinstance(step, steps.Solve) and step.problem.cache):
            step.run()
            result = values.copy()
        else:
            earlier = self.before([step.function])[0]
            key = [
                digest.of_ufl(context, [item for s in earlier for item in s.written]),
                repr([s.identity() for s in earlier]),
                digest.of_numbering(step.function.function_space),
            ]
            result = cached_arrays(context.comm, "solution", key, compute)[str(context.comm.rank)]
        if isinstance(step, steps.Solve):
            step.operator.release()
        return result

    def tangents(self, wanted: Sequence[steps.Step], names: Names) -> Arrays:
        """Return the derivatives of the solved steps' Functions."""
        context, result = self.context, Arrays()
        for step in wanted:
            function = step.function
            if not context.depends[function].isdisjoint(names):
                key = (function, self._keys[function](), names)
                if (known := context.solutions.get(key)) is None:
                    known = step.tangent(names, result)
                    context.solutions.put(key, known, len(names) * context.bytes_of([function]))
                result[function] = known
        return result

    def march(
        self, loop: TimeLoop | None, wanted: Any, names: Names, steady: Arrays
    ) -> Iterator[tuple[int, Arrays]]:
        """Load each time level that a mask selects, and yield it with its tangents."""
        levels = np.flatnonzero(wanted).tolist()
        if loop is None:
            yield from ((level, steady) for level in levels)
            return
        if self.context.depends[loop.functions[0]].isdisjoint(names):
            names = ()
        count = 1 + max(levels, default=0)
        states = self._record(loop, (), count)
        slopes = self._record(loop, names, count) if names else None
        state, tangents = {}, steady
        for level in range(count):
            solved = states is not None and level < len(states)
            differentiated = not names or (slopes is not None and level < len(slopes))
            if states is not None and solved:
                state = states[level]
                if wanted[level] or not differentiated:
                    loop.load(level, state)
            else:
                state = loop.advance(level, state)
                if states is not None:
                    states.append(state)
            if slopes is not None and differentiated:
                tangents = slopes[level]
            elif names:
                tangents = loop.tangents(level, names, tangents)
                if slopes is not None:
                    slopes.append(tangents)
            if wanted[level]:
                yield level, tangents
        self._history = states

    def _record(self, loop: TimeLoop, names: Names, count: int) -> list[Arrays] | None:
        """Return the kept list of states, or of tangents, if ``count`` levels fit in memory."""
        context = self.context
        inputs = context.in_order(context.depends[loop.functions[0]])
        key = ("levels", names, *(context.point[name] for name in inputs))
        record = context.solutions.get(key) or []
        size = max(count, len(record)) * max(len(names), 1) * loop.state_bytes
        if size > context.solutions.budget:
            return None
        context.solutions.put(key, record, size)
        return record

    def forward(self, reading: BoundOutput, weights: list[Array], names: Names) -> list[Array]:
        """Return each part's values, and by tangent solves its derivatives, at every sensor."""
        context = self.context
        wanted, loop = self.before(reading.terminals)
        self.solve(wanted)
        active = [weight.any(axis=1) for weight in weights]
        totals = [np.zeros((1 + len(names), weight.shape[1])) for weight in weights]
        steady = self.tangents(wanted, names)
        for level, tangents in self.march(loop, np.any(active, axis=0), names, steady):
            for part, weight, on, total in zip(reading.parts, weights, active, totals, strict=True):
                if on[level]:
                    jets = [self._jet(f, names, tangents) for f in part.functionals]
                    jet = part.formula.chain(jets, context.point, names, weight.shape[1])
                    total += np.where(weight[level] != 0, weight[level] * jet, 0)
        return totals

    def _jet(self, functional: Any, names: Names, tangents: Arrays) -> Array:
        jet = functional.value()[None]
        if names:
            jet = np.concatenate([jet, functional.tangent(names, tangents)])
        return self.context.total(jet)

    def backward(self, reading: BoundOutput, weights: list[Array], names: Names) -> Array:
        """Return the gradient of the weighted sum of all parts, by one adjoint sweep.

        `forward` must have run at this point, for the same levels.
        """
        context = self.context
        wanted, loop = self.before(reading.terminals)
        gradient, direct = np.zeros(len(names)), np.zeros(len(names))
        loads: Arrays = {}
        active = [weight.any(axis=1) for weight in weights]
        last = int(np.flatnonzero(np.any(active, axis=0)).max(initial=0))
        for level in self._backwards(loop, last):
            for part, weight, on in zip(reading.parts, weights, active, strict=True):
                if not on[level]:
                    continue
                values = [context.total(functional.value()) for functional in part.functionals]
                _, slopes, by_name = part.formula(values, context.point)
                for functional, slope in zip(part.functionals, slopes, strict=True):
                    functional.evaluate_adj(_weighted(weight[level], slope), names, gradient, loads)
                direct += [_weighted(weight[level], by_name.get(n, 0.0)).sum() for n in names]
            if loop is not None:
                loop.evaluate_adj(level, names, gradient, loads)
        for step in reversed(wanted):
            if step.function in loads and not context.depends[step.function].isdisjoint(names):
                step.evaluate_adj(loads.pop(step.function), names, gradient, loads)
        return context.total(gradient) + direct

    def _backwards(self, loop: TimeLoop | None, last: int) -> Iterator[int]:
        if loop is None:
            yield from range(last, -1, -1)
            return
        states: Any
        if self._history is not None:
            states = ((level, self._history[level]) for level in range(last, -1, -1))
        else:
            states = loop.backwards(last, max(int(self.context.memory / 8 / loop.state_bytes), 4))
        for level, state in states:
            loop.load(level, state)
            yield level


def _weighted(weight: Array, slope: Any) -> Array:
    return np.where(weight != 0, weight * slope, 0.0)


def _check_order(ordered: Sequence[steps.Step], pending: set[Any]) -> None:
    pending = set(pending)
    for step in ordered:
        for function in symbolic.ordered(step.terminals & pending):
            raise InputError(
                f"The Function '{function.name}' is read before it is computed. List problems in "
                "the order in which they are solved. In a time loop, read an earlier value through "
                "'previous'."
            )
        pending.discard(step.function)

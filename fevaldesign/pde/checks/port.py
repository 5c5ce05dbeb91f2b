"""All the guards of one model against a slip in porting its script."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, ScalarValue

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import ComputationError, Error, InputError, suggest
from fevaldesign.model.findings import Findings
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.adjoint.system import System
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.checks import comparison, slips
from fevaldesign.pde.checks.audit import FixedData, FixedItem
from fevaldesign.pde.checks.jumps import moving_jumps
from fevaldesign.pde.checks.rebuilding import BuildSnapshot, FixedValues, hidden_dependence
from fevaldesign.pde.context.variables import Input
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.problems import listed

_FOLLOW = (
    "Write it in UFL with the input's Constant, or as an Interpolation, a Problem or an "
    "Eigenproblem of the model."
)
#: Stands for the time Constant among the names of inputs.
_TIME = "the time"
_TIME_CURE = (
    "A number that Python takes out of that Constant, as np.interp and math.sin do, stays at its "
    "first value. Use the Constant itself, with UFL's functions or, for a logged history, "
    "pde.Table(times, values)(t). If nothing more should follow the time, list it in meant=[t]."
)


class PortChecks:
    """Checks a model against the script that builds it, and holds the warnings. Collective.

    Args:
        tape: The model's tape, whose Functions are still as the script left them.
        prepared: The UFL of the equations in ``system``, and of the ``outputs``.
        with_suspects: The same with the suspects left in, where there are some.
        fixed: The Functions and Constants that the user says no input went into.
        meant: The inputs, outputs and data that the user wants no warning of.

    Attributes:
        fixed: The data that the model neither computes nor varies.
        doubts: The warnings that fail a check, by what they concern.
        cautions: The other warnings.
        own_inputs: The value that the script gave to each input.
    """

    def __init__(
        self,
        tape: Tape,
        system: System,
        outputs: Mapping[str, BoundOutput],
        prepared: Sequence[ufl.Form | Expr],
        with_suspects: Sequence[ufl.Form | Expr],
        fixed: Sequence[fem.Function | fem.Constant],
        meant: Sequence[str | fem.Function | fem.Constant],
    ) -> None:
        self._tape, self._outputs, self._loop = tape, outputs, system.loop
        context, inputs = tape.context, tape.context.variables.inputs
        self._meant = _checked_meant(listed(meant), [*inputs, *outputs])
        self.own_inputs = {name: float(c.value[entry]) for name, (c, entry) in inputs.items()}
        self.fixed = FixedData(
            context,
            [*prepared, *with_suspects],
            system.frozen_conditions,
            listed(fixed),
            system.loop,
        )
        self._check_inputs()

        scan = script.Scan()
        self._left = comparison.left_by_script(tape, scan, self._meant)
        self._is_shipped = script.is_shipped()
        fixed_values = list(self._fixed_values(system, prepared))
        time = system.loop.transient.time if system.loop else None
        clock = {} if time is None or time in self._meant else {_TIME: Input(time, ())}
        self._built = BuildSnapshot({**inputs, **clock}, fixed_values, context.resources.mesh)
        self.doubts = moving_jumps(context, prepared, tape.times) | self._frozen_inputs(scan)
        self.cautions: list[str] = []
        if system.loop is not None:
            read = {name: o.terminals for name, o in outputs.items() if name not in self._meant}
            self.doubts |= slips.stale_outputs(system.loop, read)
            if not self._left.solved:
                doubts, self.cautions = slips.unset_constants(system.loop, self.fixed.zeros)
                self.doubts |= doubts
            self.cautions += self._frozen_in_time(scan)
            read_by_any = system.loop.terminals.union(*(o.terminals for o in outputs.values()))
            if clock and time not in read_by_any:
                lead = "The Transient's time is in no form, condition or output."
                self.cautions.append(f"{lead} {_TIME_CURE}")

    def _check_inputs(self) -> None:
        seen: dict[object, str] = {}
        for name, held in self._tape.context.variables.inputs.items():
            if seen.setdefault(held, name) != name:
                raise InputError(f"The inputs '{seen[held]}' and '{name}' are the same Constant.")
            if any(name in output.inputs for output in self._outputs.values()):
                continue
            cure = ""
            if (field := self.fixed.holding_by_cell(self.own_inputs[name])) is not None:
                cure = (
                    f" The Function '{field}' holds its present value in some cells. For a tagged "
                    f"region, write {field} = pde.by_region(mesh, cell_tags, {{tag: {name}}}, "
                    "elsewhere=...)."
                )
            raise InputError(
                f"No output depends on the input '{name}'. Use its Constant itself in the "
                "forms or in a Dirichlet condition: a number or a Function that Python "
                f"computed from it does not follow it.{cure}"
            )

    def _watched(self) -> list[FixedItem]:
        """Return the fixed data, less those that the user means to stay as they are."""
        meant = [
            compat.storage(compat.handle(each))
            for each in self._meant
            if isinstance(each, fem.Function | fem.Constant)
        ]
        return [item for item in self.fixed.items if not any(item.source is each for each in meant)]

    def _frozen_inputs(self, scan: script.Scan) -> dict[str, str]:
        """Return a warning for each input whose value the script has used in Python."""
        doubts = {}
        for name, (constant, _) in self._tape.context.variables.inputs.items():
            uses = [
                (taint.computed[constant], item.label)
                for item in self._watched()
                if (taint := scan.content(item.source)) and constant in taint.computed
            ]
            uses += [(scan.reaching[constant], "")] if constant in scan.reaching else []
            if name in self._meant or not uses:
                continue
            place, label = uses[0]
            doubts[name] = (
                f"{place} uses the present value of the input '{name}'"
                f"{label and f', which goes into {label}'}. What is computed there does not follow "
                f"the input, and is missing from the gradient. {_FOLLOW} If it does not feed the "
                f"model, or is meant to stay as it is, pass meant=['{name}']."
            )
            if self._left.solved and any(i.label == label and i.is_start for i in self.fixed.items):
                doubts[name] = (
                    f"The model starts from {label}, which holds what the script's own loop has "
                    f"computed ({place}). Copy the initial state before that loop, or take the "
                    f"loop out. If this start is meant, pass meant=['{name}']."
                )
        return doubts

    def _frozen_in_time(self, scan: script.Scan) -> list[str]:
        """Return a warning for each of the fixed data that the script's own time loop has set."""
        solved = [compat.storage(compat.handle(function)) for function in self._left.solved]
        loops = {loop for each in solved if (taint := scan.content(each)) for loop in taint.loops}
        return [
            f"The script's loop sets {item.label} at each step, but the model keeps its last "
            "value. Write it as a UFL expression of the time, and pass time=... to the Transient. "
            "If it is meant to stay as it is, list it in meant=[...] too."
            for item in self._watched()
            if (taint := scan.content(item.source)) and taint.loops & loops
            if not item.is_start
        ]

    def _fixed_values(
        self, system: System, prepared: Sequence[ufl.Form | Expr]
    ) -> Iterator[FixedValues]:
        """Yield all that the model takes to be fixed."""
        for item in self._watched():
            yield FixedValues(item.label, np.frombuffer(item.original))
        for each in prepared:
            numbers = {float(n) for n in symbolic.nodes(each) if isinstance(n, ScalarValue)}
            yield from (FixedValues("a number in the forms", np.array(n)) for n in sorted(numbers))
        for condition in system.frozen_conditions:
            if not hasattr(condition.g, "x") and condition.g not in self.fixed.handles:
                yield FixedValues("a Dirichlet value", np.array(condition.g.value))
        for mesh in self._tape.context.resources.meshes:
            yield FixedValues("the mesh", mesh.geometry.x)
        yield FixedValues("the times", self._tape.times)

    def examine(
        self,
        sensors: Mapping[str, Columns],
        evaluate: Callable[[str, Columns], Array],
        build: Callable[[], "PortChecks"] | None,
    ) -> Findings:
        """Compare the model, at its own inputs, with its script. Then build it again.

        Args:
            sensors: Some sensors of each output.
            evaluate: Returns an output at the script's inputs and some sensors, shape (sensors,).
            build: Runs the script again, if a study file has told how.
        """
        doubts, notes = self._rebuilt(build)
        matches, compared = None, comparison.Comparison([], False, {}, [])
        try:
            compared = comparison.compare(
                self._tape, self._left, self.own_inputs, self._outputs, sensors, evaluate
            )
            if compared.has_solution:
                matches = not (compared.differing or set(compared.stale) - self._meant)
        except ComputationError as error:
            notes.append(f"The model cannot be solved at the script's own inputs: {error}")
        if compared.differing:
            doubts["the script's solution"] = self._mismatch(compared)
        return Findings(
            inputs=self.own_inputs,
            values=tuple(compared.values),
            matches_script=matches,
            doubts=doubts,
            notes=tuple(notes),
        )

    def _rebuilt(
        self, build: Callable[[], "PortChecks"] | None
    ) -> tuple[dict[str, str], list[str]]:
        if build is None or self._is_shipped:
            return {}, []
        names = [name for name in self._built.inputs if name not in self._meant]
        comm = self._tape.context.comm
        try:
            dependent = hidden_dependence(comm, self._built, lambda: build()._built, names)
        except Error as error:
            return {}, [f"Hidden dependence was not tested, as a second build failed: {error}"]
        starts = {item.label for item in self.fixed.items if item.is_start}
        frozen = [label for label in dependent.pop(_TIME, []) if label not in starts]
        lead = (
            f"The script was run again with its time changed, and {' and '.join(frozen)} changed."
        )
        doubts = {_TIME: f"{lead} {_TIME_CURE}"} if frozen else {}
        return doubts | {
            name: f"The script was run again with the input '{name}' changed, and "
            f"{' and '.join(labels)} changed with it. The model takes that to be fixed, so it does "
            f"not follow the input, and is missing from the gradient. {_FOLLOW} If it is meant to "
            f"stay as it is, pass meant=['{name}']."
            for name, labels in dependent.items()
        }, []

    def _mismatch(self, compared: comparison.Comparison) -> str:
        name, error = max(compared.differing.items(), key=lambda item: item[1])
        values = {
            own.output: f" '{own.output}' is {own.value:.7g} in the model and {own.in_script:.7g} "
            "in the script."
            for own in compared.values
            if own.in_script is not None
        }
        return (
            f"At the script's own inputs, the model's '{name}' differs from the solution that the "
            f"script left, by {error:.1%} of its range.{''.join(values.values())} Look for "
            f"{'; '.join(self._causes())}. If the script solves another problem on purpose, or "
            f"only for a first guess, pass meant=[{name}]."
        )

    def _causes(self) -> Iterator[str]:
        if self._loop is not None:
            if self._loop.transient.time is None:
                yield "a forgotten time=t"
            if labels := [item.label for item in self.fixed.items if not item.is_start]:
                yield (
                    "data that the script's loop set at each step, which are now frozen at their "
                    f"last values ({', '.join(labels)}) and must be UFL expressions of the time"
                )
            if labels := [item.label for item in self.fixed.items if item.is_start]:
                yield f"a start ({', '.join(labels)}) taken after the script's loop had run"
            yield "other times than the script's"
        yield "a missing term or condition"
        yield "a Constant that was changed after the solve"
        yield "a loose solver tolerance in the script"


def _checked_meant(meant: Sequence[object], names: Sequence[str]) -> set[object]:
    for item in meant:
        if isinstance(item, str) and item not in names:
            raise InputError(f"'meant' names '{item}', no input or output. {suggest(item, names)}")
        if not isinstance(item, str | fem.Function | fem.Constant):
            raise InputError(
                "'meant' lists Functions, Constants and the names of inputs and outputs, not a "
                f"{type(item).__name__}."
            )
    return set(meant)

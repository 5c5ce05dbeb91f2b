"""The method ``check``: Taylor tests, and comparisons with the user's script and a finer mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Columns, as_columns, row, row_count, take
from fevaldesign.errors import ComputationError, describe
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.findings import OwnValue
from fevaldesign.model.run import Run, running
from fevaldesign.runtime import mpi
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.jumps import find_jumps
from fevaldesign.sensitivity.sizes import input_spreads
from fevaldesign.sensitivity.taylor import TaylorTest, step_sizes, taylor_test, tested_inputs
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres
from fevaldesign.study.names import require, require_sensors, sensor_names
from fevaldesign.study.sharing import parameters_of
from fevaldesign.verification.hierarchy import Hierarchy
from fevaldesign.verification.richardson import extrapolate

#: How many of an observable's sensors are tested. They share their code, so a few show a slip.
_SENSORS = 12
#: An error of a value, or a change of its gradient, above this share calls for a finer mesh.
MESH_LIMIT = 0.01
#: The quantiles between which random parameters lie, clear of the tails, where models fail.
_QUANTILES = (0.2, 0.8)


@dataclass(frozen=True, kw_only=True, eq=False)
class Check(Result):
    """The result of `check`."""

    file_stem = "check"

    passed: bool
    tests: tuple[TaylorTest, ...]
    #: By input or output, a fault that no Taylor test shows. Each is among the warnings too.
    doubts: Mapping[str, str]
    #: By output, how far the gradient moves on a finer mesh, if the model offers one.
    mesh_change: Mapping[str, float]
    #: And the discretisation error of its value that this suggests. Both are shares.
    mesh_error: Mapping[str, float] = field(default_factory=dict)
    #: The inputs that the model's script gave, if it has one, and the outputs there.
    own_inputs: Mapping[str, float] = field(default_factory=dict)
    own_values: tuple[OwnValue, ...] = ()
    #: Whether the model's solution is the one that its script left. None if that left none.
    matches_script: bool | None = None
    #: The check of each rig. ``passed`` holds for these too.
    rigs: Mapping[str, "Check"] = field(default_factory=dict)


def _outputs(study: Study, rng: np.random.Generator) -> dict[str, Columns]:
    """Return the outputs that the study uses, each with a few of its sensors."""
    qois = [study.qoi, *(further.qoi for further in study.campaign.predictions)]
    outputs: dict[str, Columns] = {qoi: {} for qoi in qois if qoi is not None}
    for name in study.observables:
        sensors = sensor_scan(study, name).columns
        count = row_count(sensors)
        outputs[name] = take(sensors, np.sort(rng.permutation(count)[:_SENSORS]))
    outputs = outputs or {n: {} for n in study.model.outputs if not sensor_names(study, n)}
    if not outputs:
        require(study, "check", "observables")
    return outputs


def _points(study: Study, rng: np.random.Generator) -> list[dict[str, float]]:
    """Return the prediction, and a random point of the lab, where no symmetry hides a slip."""
    has_prediction = study.prediction or study.predicts
    points = [{**study.prediction, **centres(study.parameters)}] if has_prediction else []
    space = lab_space(study)
    scenarios = space.allowed_sample(1, rng) or [np.full(len(space), 0.5)]
    levels = rng.uniform(*_QUANTILES, (1, rules.dimension(study.parameters)))
    parameters = row(rules.from_unit(study.parameters, levels), 0)
    other = {**study.prediction, **space.point(scenarios[0]), **parameters}
    return points if other in points else [*points, other]


def _jumps(
    study: Study, run: Run, outputs: Mapping[str, Columns], point: Mapping[str, float]
) -> tuple[dict[str, str], list[str]]:
    """Return a fault for each input with several jumps or no slope, and warn of other jumps."""
    doubts, notes, tested = {}, [], tested_inputs(study)
    inputs = list(zip(study.inputs, step_sizes(study, point), input_spreads(study), strict=True))
    for output, sensors in outputs.items():
        for name, size, spread in inputs:
            if name in doubts or name not in tested.intersection(study.model.arguments(output)):
                continue
            places, flat = find_jumps(run, output, point, sensors, name, size, spread)
            if places:
                text = f"'{output}' jumps at {describe({name: places[0]})}, which no gradient sees."
                if flat or len(places) > 1:
                    doubts[name] = f"{text} Smooth the model's step in '{name}', with tanh, say."
                else:
                    notes.append(text)
    return doubts, notes


class _MeshChanges(NamedTuple):
    """How far one output moves on a finer mesh, at one point, as shares that are free of units."""

    #: The estimated error of its values, over their size or that of their scaled gradients.
    value: float
    #: The change of its gradient, with each input scaled by its size.
    gradient: float
    #: The input that has most of that change.
    input: str
    point: Mapping[str, float]


def _mesh_changes(
    study: Study, meshes: Hierarchy, output: str, point: Mapping[str, float], sensors: Columns
) -> _MeshChanges | None:
    """Compare an output with the first refinement, at those of its sensors that exist there."""
    points = as_columns([point] * row_count(sensors))
    fine = meshes.evaluate(output, points, sensors, study.inputs)
    if not (kept := np.isfinite(fine.values[0])).any():
        return None
    coarse = meshes.levels[0].run.evaluate(
        output, as_columns([point]), sensors=take(sensors, kept), wrt=study.inputs
    )
    limit = extrapolate(np.vstack([coarse.values, fine.values[:, kept]]), meshes.spacings).values
    scaled = np.array([coarse.gradients[0], fine.gradients[0, kept]]) * step_sizes(study, point)
    moves, size = np.linalg.norm(scaled[0] - scaled[1], axis=0), np.linalg.norm(scaled[1])
    error = np.linalg.norm(limit - coarse.values[0]) / (max(np.linalg.norm(limit), size) or 1)
    change = np.linalg.norm(moves) / (size or 1)
    return _MeshChanges(float(error), float(change), study.inputs[moves.argmax()], point)


def _mesh_findings(
    study: Study, run: Run, outputs: Mapping[str, Columns], points: Sequence[Mapping[str, float]]
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """Return `Check.mesh_error`, `Check.mesh_change`, and warnings of those that are large."""
    meshes = Hierarchy(study, run, least=1, exactly=1)
    errors, changes, notes = {}, {}, []
    for output, sensors in outputs.items() if len(meshes.levels) > 1 else ():
        every = [
            c for point in points if (c := _mesh_changes(study, meshes, output, point, sensors))
        ]
        if not every:
            continue
        of_value, of_gradient = (max(every, key=attrgetter(key)) for key in ("value", "gradient"))
        errors[output], changes[output] = of_value.value, of_gradient.gradient
        if errors[output] > MESH_LIMIT:
            notes.append(
                f"The mesh's error of '{output}' is about {errors[output]:.1%}, at "
                f"{describe(of_value.point)}. 'fevaldesign verify' estimates it more closely."
            )
        if changes[output] > MESH_LIMIT:
            notes.append(
                f"The gradient of '{output}' moves by {changes[output]:.1%} on a finer mesh, most "
                f"of all for '{of_gradient.input}', at {describe(of_gradient.point)}. Refine the "
                "mesh before you design."
            )
    return errors, changes, [*meshes.warnings, *notes]


def _check(study: Study, comm: Any, progress: bool) -> Check:
    if not study.inputs:
        require(study, "check", "parameters")
    require_sensors(study)
    rng = Stream.TAYLOR_TEST.of(study.seed)
    with running(study.model, comm=comm, progress=progress) as run:
        outputs, points = _outputs(study, rng), _points(study, rng)
        tests: list[TaylorTest] = []
        notes = []
        count = len(outputs) * len(points) * len(tested_inputs(study))
        with run.progress.stage("Taylor test", count):
            for point in list(points):
                for output, sensors in outputs.items():
                    try:
                        tests += taylor_test(study, run, output, point, sensors)
                    except ComputationError as error:
                        if point is points[0]:
                            raise
                        notes.append(f"A point of the lab was not tested: {error}.")
                        points.remove(point)
                        break
        with run.progress.stage("Search for jumps"):
            doubts, jump_notes = _jumps(study, run, outputs, points[0])
            doubts |= study.model.doubts()
        with run.progress.stage("The model's script"), mpi.together(run.comm):
            findings = study.model.examine(outputs)
            doubts = {**findings.doubts, **doubts}
        with run.progress.stage("Finer mesh"):
            errors, changes, mesh_notes = _mesh_findings(study, run, outputs, points)
        return Check(
            provenance=provenance(study, run.comm.size),
            warnings=(*doubts.values(), *notes, *jump_notes, *findings.notes, *mesh_notes),
            study=study,
            passed=all(test.passed for test in tests) and not doubts,
            doubts=doubts,
            tests=tuple(tests),
            mesh_change=changes,
            mesh_error=errors,
            own_inputs=findings.inputs,
            own_values=findings.values,
            matches_script=findings.matches_script,
        )


def _with_own_parameters(study: Study) -> Study:
    own = {name: study.parameters[name] for name in parameters_of(study, None)}
    return study.model_copy(update={"parameters": own, "rigs": {}})


def check(study: Study, *, comm: Any = None, progress: bool = True) -> Check:
    """Taylor-test the gradient of the QoI and of each observable, input by input.

    The test runs at the prediction and at a random point of the lab. A model that offers a finer
    mesh is compared with it too, and a ported one with its script. Each rig is checked in the
    same way. Collective on ``comm``, all ranks by default.
    """
    if not study.rigs:
        return _check(study, comm, progress)
    main, *others = (
        _check(_with_own_parameters(study.on_rig(rig)), comm, progress)
        for rig in [None, *study.rigs]
    )
    rigs = dict(zip(study.rigs, others, strict=True))
    notes = [f"On the rig {rig}: {note}" for rig, each in rigs.items() for note in each.warnings]
    return replace(
        main,
        provenance=provenance(study, main.provenance.ranks),
        warnings=(*main.warnings, *notes),
        passed=all(each.passed for each in [main, *others]),
        rigs=rigs,
    )

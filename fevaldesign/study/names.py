"""Check that the names in a study fit each other and the model."""

from collections.abc import Collection, Iterable

from fevaldesign.errors import InputError, suggest
from fevaldesign.model.base import Model
from fevaldesign.study.data_format import NAME, NOISE, OBSERVABLE, SPECIMEN, UNIT, VALUE
from fevaldesign.study.distributions import Samples
from fevaldesign.study.keys import StudyKeys
from fevaldesign.study.rigs import Rig
from fevaldesign.study.tables import FurtherPrediction, Limit


def refuse(study: StudyKeys, key: str, message: str) -> InputError:
    """Return the error for a bad ``key``: the study's file, any rig, the key, then ``message``."""
    if study.origin.rig is not None and key.partition(".")[0] in Rig.model_fields:
        key = f"rigs.{study.origin.rig}.{key}"
    return InputError(f"{study.origin.name}: {key}: {message}")


def require(study: StudyKeys, command: str, *keys: str) -> None:
    """Refuse a study that lacks a top-level key or table which a command needs.

    A study with no controls needs neither [prediction] nor [lab].
    """
    for key in keys:
        if getattr(study, key) or (key in Rig.model_fields and None not in study.rig_names):
            continue
        if key in ("prediction", "lab") and study.predicts and not study.controls:
            continue
        cure = f"Add the table [{key}], or fill it in."
        if key == "qoi":
            cure = f"Name the output to predict. {suggest('', study.model.outputs)}"
        elif key == "prediction" and study.qoi is not None:
            cure += f" Set {', '.join(study.controls or _unset(study, study.qoi))} there."
        raise refuse(study, key, f"it is missing, and '{command}' needs it. {cure}")


def _unset(study: StudyKeys, output: str) -> list[str]:
    given = {*study.inputs, *study.model.optional_arguments(output)}
    return [name for name in study.model.arguments(output) if name not in given]


def arguments(study: StudyKeys, outputs: Iterable[str] | None = None) -> list[str]:
    """Return the arguments of some ``outputs``, or by default of all."""
    outputs = study.model.outputs if outputs is None else outputs
    return list(dict.fromkeys(name for out in outputs for name in study.model.arguments(out)))


def all_arguments(study: StudyKeys) -> list[str]:
    """Return the arguments of every output of every model."""
    rigs = [study, *map(study.on_rig, study.rigs)]
    return list(dict.fromkeys(name for rig in rigs for name in arguments(rig)))


def controls_taken(study: StudyKeys, output: str) -> tuple[str, ...]:
    """Return the controls that an output takes. The others have no effect on it."""
    return tuple(name for name in study.controls if name in study.model.arguments(output))


def sensor_names(study: StudyKeys, observable: str) -> tuple[str, ...]:
    """Return the sensor parameters of ``observable``: its arguments that are not inputs."""
    table = study.observables.get(observable)
    unset = set(study.model.optional_arguments(observable)) - set(table.names if table else ())
    arguments = study.model.arguments(observable)
    return tuple(name for name in arguments if name not in study.inputs and name not in unset)


def further_predictions(study: StudyKeys) -> dict[str, FurtherPrediction]:
    """Return the campaign's further predictions by name. The main one is named after its QoI."""
    named: dict[str, FurtherPrediction] = {}
    for number, further in enumerate(study.campaign.predictions, 2):
        name = further.name or further.qoi or study.qoi or ""
        is_taken = name in named or name == study.qoi
        if is_taken and further.name:
            key = f"campaign.predictions[{number - 1}].name"
            raise refuse(study, key, f"'{name}' names another prediction too. Choose a new name.")
        named[f"{name} {number}" if is_taken else name] = further
    return named


def require_lab(study: StudyKeys, command: str) -> None:
    """Refuse a study in which some rig leaves a control or a sensor parameter unset."""
    for rig in map(study.on_rig, study.rig_names):
        for name in rig.controls:
            if name not in rig.lab:
                raise refuse(
                    rig,
                    f"lab.{name}",
                    f"the control '{name}' is missing from the lab, and '{command}' needs it. Add "
                    f"a range ({name} = [lower, upper]), a fixed number or {{ values = [...] }}.",
                )
        require_sensors(rig)


def require_sensors(study: StudyKeys) -> None:
    """Refuse a study that leaves a sensor parameter of one of its observables unset."""
    for observable, table in study.observables.items():
        own = study.model.candidates(observable) or {}
        for name in sensor_names(study, observable):
            if name not in table.names and name not in own:
                where = "here" if study.origin.rig is None else "here or to the rig's lab"
                raise refuse(
                    study,
                    f"observables.{observable}.{name}",
                    f"'{observable}' takes '{name}', which the study does not set. Add "
                    f"{name} = [lower, upper] {where}, or add it to [parameters].",
                )


def _among(
    study: StudyKeys, key: str, given: Iterable[str], known: Collection[str], what: str
) -> None:
    for name in given:
        if name not in known:
            place = key if key.endswith("qoi") or key == "constraints" else f"{key}.{name}"
            cure = suggest(name, known)
            if name in type(study).model_fields and place != key:
                cure = f"Move '{name}' above the first [table] of the study."
            raise refuse(study, place, f"'{name}' is not {what}. {cure}")


def _check_qoi(study: StudyKeys, key: str, qoi: str) -> None:
    _among(study, key, [qoi], study.model.outputs, "an output of the model")
    if not study.prediction:
        return
    for name in study.model.arguments(qoi):
        if name in study.model.sensor_parameters(qoi):
            cure = "A QoI has no sensor: fix its place and time in the model."
        elif name in _unset(study, qoi):
            cure = f"Add '{name}' to [prediction] or [parameters]."
        else:
            continue
        raise refuse(study, key, f"'{qoi}' takes '{name}', which the study does not set. {cure}")


def _check_limit(study: StudyKeys, key: str, limit: Limit | None) -> None:
    if limit is not None and limit.share is None and study.scatter:
        raise refuse(
            study,
            f"{key}.limit",
            f"{', '.join(study.scatter)} scatter(s) between specimens, so say what share of them "
            "must meet the limit, as in share = 0.99.",
        )


def _check_samples(study: StudyKeys) -> None:
    first: dict[str, tuple[str, int]] = {}
    for name, parameter in study.parameters.items():
        if isinstance(parameter, Samples):
            other, count = first.setdefault(parameter.source, (name, len(parameter.values)))
            if count != len(parameter.values):
                raise refuse(
                    study,
                    f"parameters.{name}",
                    f"it has {len(parameter.values)} samples and '{other}' has {count}. Samples "
                    "are joint, row by row, so give each the same number.",
                )


def _check_columns(study: StudyKeys) -> None:
    outputs, columns = study.model.outputs, study.data.columns
    settings = [name for name in arguments(study) if name not in study.parameters]
    known = [VALUE, *settings, *outputs, OBSERVABLE, NOISE, UNIT, NAME, SPECIMEN]
    for name, entry in columns.items():
        key = f"data.columns.{name}"
        if name in study.parameters and name not in known:
            message = "it is under [parameters], so no column sets it. Make it a control."
            raise refuse(study, key, message)
        if name not in known and isinstance(entry, str) and entry in known:
            message = f'the key and its value are swapped. Write {entry} = "{name}".'
            raise refuse(study, key, message)
        _among(study, "data.columns", [name], known, "a setting, an output or a column of data")
        if isinstance(entry, tuple) and (name in settings or name not in [VALUE, *outputs]):
            raise refuse(study, key, "only readings can be in several columns. Name one column.")
        if isinstance(entry, dict):
            _among(study, key, entry, outputs, "an output of the model")
    wide = [name for name in outputs if columns.get(name) and name not in settings]
    if wide and (columns.get(VALUE) or columns.get(OBSERVABLE)):
        raise refuse(
            study,
            "data.columns",
            f"it gives '{wide[0]}' a column of its own, so there is no use for {VALUE} or "
            f"{OBSERVABLE}. Name each column of readings after its observable.",
        )


def _inputs_of(*models: Model) -> Collection[str]:
    """Return the arguments that can be controls or parameters, each once."""
    return dict.fromkeys(
        name
        for model in models
        for output in model.outputs
        for name in model.arguments(output)
        if name not in model.sensor_parameters(output)
    )


def _check_controls(study: StudyKeys) -> None:
    _among(study, "lab", study.lab, study.prediction or _inputs_of(study.model), "a control")
    for name in study.controls:
        if name in study.parameters:
            of_rig = f" of the rig '{study.origin.rig}'" if study.origin.rig else ""
            message = f"it is also a control{of_rig}. Keep one of the two."
            raise refuse(study, f"parameters.{name}", message)


def _check_instruments(study: StudyKeys) -> list[str]:
    """Check one rig's observables and settings, and return its sensor parameters."""
    _among(study, "observables", study.observables, study.model.outputs, "an output of the model")
    sensors: list[str] = []
    for observable, table in study.observables.items():
        sensor = sensor_names(study, observable)
        sensors += sensor
        known = [*sensor, *type(table).model_fields]
        what = f"a sensor parameter of '{observable}'"
        _among(study, f"observables.{observable}", table.names, known, what)
    for constraint in study.constraints:
        _among(study, "constraints", sorted(constraint.names), study.controls, "a control")
    settings = [*study.controls, *sensors]
    _among(study, "tolerances", study.tolerances, settings, "a control or a sensor parameter")
    _check_columns(study)
    return sensors


def check(study: StudyKeys) -> None:
    """Refuse a misspelt, repeated or misplaced name."""
    rigs, what = [study, *map(study.on_rig, study.rigs)], "an input of the model"
    _among(study, "prediction", study.prediction, _inputs_of(study.model), what)
    _among(study, "parameters", study.parameters, _inputs_of(*study.models), what)
    for rig in rigs:
        _check_controls(rig)
    _check_samples(study)
    _check_limit(study, "model_error", study.model_error.limit)
    if study.qoi is not None:
        _check_qoi(study, "qoi", study.qoi)
    for index, further in enumerate(study.campaign.predictions):
        key = f"campaign.predictions[{index + 1}]"
        _among(study, f"{key}.scenario", further.scenario, study.controls, "a control")
        _check_limit(study, key, further.limit)
        if further.qoi is not None:
            _check_qoi(study, f"{key}.qoi", further.qoi)

    sensors = [name for rig in rigs for name in _check_instruments(rig)]
    outputs = dict.fromkeys(name for model in study.models for name in model.outputs)
    _among(study, "units", study.units, [*all_arguments(study), *outputs], "an input or output")
    for key, entry, names, what in [
        ("scaling", study.scaling, study.inputs, "an input of the study"),
        ("sensors.spacing", study.sensors.spacing, sensors, "a sensor parameter"),
        ("validation.tolerance", study.validation.tolerance, outputs, "an observable"),
        ("calibration.noise_sd", study.calibration.noise_sd, outputs, "an observable"),
        ("calibration.noise", study.calibration.noise, outputs, "an observable"),
    ]:
        if isinstance(entry, dict):
            _among(study, key, entry, names, what)

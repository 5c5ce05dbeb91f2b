"""The study itself."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError

from fevaldesign.errors import InputError, suggest
from fevaldesign.model.base import Model
from fevaldesign.model.digest import digest
from fevaldesign.study import data_tables, names, tables
from fevaldesign.study.axes import Axis
from fevaldesign.study.constraints import Constraint, parse_constraint
from fevaldesign.study.distributions import (
    Parameter,
    Samples,
    Tolerance,
    parse_parameter,
    parse_tolerance,
    summarise,
)
from fevaldesign.study.messages import findings
from fevaldesign.study.values import Number, Whole, number, positive


def _parse_model(entry: Any) -> Model:
    if not isinstance(entry, Model):
        raise ValueError(
            f"{entry!r:.60} is not a model. Pass a FunctionModel or a UFLModel, or read a study "
            "file with load_study."
        )
    return entry


def _parse_scaling(entry: Any) -> str | dict[str, float]:
    if isinstance(entry, Mapping):
        return {str(name): positive(number(value)) for name, value in entry.items()}
    choices = ["none", "prediction", "log"]
    if not isinstance(entry, str) or entry not in choices:
        raise ValueError(f"unknown choice {entry!r}. {suggest(str(entry), choices)}")
    return entry


class Study(tables.StudyTable):
    """A model, a prediction and a lab. The keywords are the keys of a study file.

    A parameter may also be a SciPy distribution or a NumPy array of samples. The rows of such
    arrays go together, as joint samples.

    >>> from fevaldesign import FunctionModel
    >>> model = FunctionModel({"area": lambda width, height: width * height})
    >>> study = Study(model=model, qoi="area", prediction={"width": 3}, parameters={"height": 2})
    >>> study.inputs
    ('width', 'height')
    """

    model: Annotated[Model, PlainValidator(_parse_model)]
    qoi: str | None = None
    seed: Whole = 0
    parameters: dict[str, Annotated[Parameter, PlainValidator(parse_parameter)]] = Field({})
    prediction: dict[str, Number] = Field({})
    lab: dict[str, tables.AxisEntry] = Field({})
    constraints: tuple[Annotated[Constraint, PlainValidator(parse_constraint)], ...] = ()
    observables: dict[str, tables.Observable] = Field({})
    scaling: Annotated[str | dict[str, float], PlainValidator(_parse_scaling)] = "none"
    norm: tables.Norm = "spectral"
    tolerances: dict[str, Annotated[Tolerance, PlainValidator(parse_tolerance)]] = Field({})
    sampling: tables.Sampling = tables.Sampling()
    search: tables.Search = tables.Search()
    sensors: tables.Sensors = tables.Sensors()
    campaign: tables.Campaign = tables.Campaign()
    validation: data_tables.Validation = data_tables.Validation()
    calibration: data_tables.Calibration = data_tables.Calibration()
    #: The file that the study came from, for messages, and a digest of its model's source.
    origin: tables.Origin = Field(tables.Origin(), exclude=True)

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            source = getattr(keys.get("origin"), "name", tables.Origin().name)
            raise InputError(findings(Study, error, source)) from None
        names.check(self)

    def replace(self, **keys: Any) -> "Study":
        """Return a study with some keys replaced, each one whole."""
        return Study(**{**dict(self), **keys})

    @property
    def controls(self) -> tuple[str, ...]:
        """The names under ``prediction``, or, where there is none, those under ``lab``."""
        return tuple(self.prediction or self.lab)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The controls, then the parameters."""
        return (*self.controls, *self.parameters)


def _stated(entry: Any) -> Any:
    """Return a study's entry as plain data. Defaults are left out, so new keys change nothing."""
    match entry:
        case tables.StudyTable():
            fields = type(entry).model_fields
            defaults = {k: f.get_default(call_default_factory=True) for k, f in fields.items()}
            keys = sorted(dict(entry).keys() - {"model", "origin", "parameters"})
            return {k: _stated(v) for k in keys if (v := dict(entry)[k]) != defaults.get(k)}
        case dict():
            return {key: _stated(value) for key, value in entry.items()}
        case tuple():
            return [_stated(value) for value in entry]
        case Axis():
            return {"values": entry.values} if entry.values else [entry.lower, entry.upper]
        case Constraint():
            return entry.text
        case Tolerance():
            return [summarise(entry.error), entry.relative]
    return entry


def keys_digest(study: Study) -> str:
    """Return a digest of a study's keys. Checkpoints are found by it, so it must not change."""
    sources = [p.source for p in study.parameters.values() if isinstance(p, Samples)]
    parameters = {name: summarise(entry) for name, entry in study.parameters.items()}
    return digest([_stated(study), parameters, [sources.index(source) for source in sources]])


def fingerprint(study: Study) -> str:
    """Return a digest of all that a result depends on. Collective on the model's ranks."""
    return digest([keys_digest(study), study.origin.digest, study.model.fingerprint()])

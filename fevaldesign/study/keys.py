"""The top-level keys of a study, each checked on its own."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from fevaldesign.errors import suggest
from fevaldesign.model.base import Model
from fevaldesign.study import data_tables, tables
from fevaldesign.study.constraints import Constraint, parse_constraint
from fevaldesign.study.data_format import DataFormat
from fevaldesign.study.distributions import (
    Parameter,
    Tolerance,
    parse_parameter,
    parse_tolerance,
)
from fevaldesign.study.scatter import Scatter, scatters
from fevaldesign.study.units import parse_unit
from fevaldesign.study.values import Number, Relative, Whole, number, positive


def _parse_model(entry: Any) -> Model:
    if not isinstance(entry, Model):
        raise ValueError(
            f"{entry!r:.60} is not a model. Pass a FunctionModel, a UFLModel or another Model, or "
            "read a study file with load_study."
        )
    return entry


def _parse_scaling(entry: Any) -> str | dict[str, float]:
    if isinstance(entry, Mapping):
        return {str(name): positive(number(value)) for name, value in entry.items()}
    choices = ["none", "prediction", "log"]
    if not isinstance(entry, str) or entry not in choices:
        raise ValueError(f"unknown choice {entry!r}. {suggest(str(entry), choices)}")
    return entry


class StudyKeys(tables.StudyTable):
    """What a study holds. `Study` adds the check that its names fit each other and the model."""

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
    model_error: data_tables.ModelError = data_tables.ModelError()
    data: DataFormat = DataFormat()
    units: dict[str, Annotated[str, PlainValidator(parse_unit)]] = Field({})
    #: The file that the study came from, for messages, and a digest of its model's source.
    origin: tables.Origin = Field(tables.Origin(), exclude=True)

    @property
    def scatter(self) -> dict[str, Scatter]:
        """That of each parameter which differs between specimens."""
        return scatters(self.parameters)

    @property
    def biases(self) -> dict[str, float | Relative]:
        """The ``bias_sd`` of each observable that has one."""
        return {name: sd for name, table in self.observables.items() if (sd := table.bias_sd)}

    @property
    def controls(self) -> tuple[str, ...]:
        """The names under ``prediction``, or, where there is none, those under ``lab``."""
        return tuple(self.prediction or self.lab)

    @property
    def predicts(self) -> bool:
        """Whether the study sets all that its QoI takes. Without controls, the parameters do."""
        if self.qoi is None:
            return False
        given = {*self.parameters, *self.model.optional_arguments(self.qoi)}
        needs_control = bool(self.controls) or not given >= set(self.model.arguments(self.qoi))
        return bool(self.prediction) or not needs_control

    @property
    def inputs(self) -> tuple[str, ...]:
        """The controls, then the parameters."""
        return (*self.controls, *self.parameters)

"""The study itself."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError

from fevaldesign.errors import InputError, suggest
from fevaldesign.model.base import Model
from fevaldesign.model.digest import digest
from fevaldesign.study import data_tables, names, tables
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


class Study(tables.Table):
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


def fingerprint(study: Study) -> str:
    """Return a digest of all that a result depends on. Collective on the model's ranks."""
    keys = dict(study)
    sources = [p.source for p in study.parameters.values() if isinstance(p, Samples)]
    keys.update(
        model=study.model.fingerprint(),
        origin=study.origin.digest,
        parameters={name: summarise(entry) for name, entry in study.parameters.items()},
        joint=[sources.index(source) for source in sources],
        constraints=[constraint.text for constraint in study.constraints],
        tolerances={name: (summarise(t.error), t.relative) for name, t in study.tolerances.items()},
    )
    return digest(keys)

"""The top-level keys of a study, each checked on its own."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator

from fevaldesign.model.base import Model
from fevaldesign.model.random_fields import Expansion
from fevaldesign.study import data_tables, tables, values
from fevaldesign.study.axes import Axis
from fevaldesign.study.data_format import DataFormat
from fevaldesign.study.distributions import Parameter, Tolerance, parse_parameter
from fevaldesign.study.rigs import Constraints, ModelEntry, Rigs, Tolerances
from fevaldesign.study.scatter import Scatter, scatters
from fevaldesign.study.units import parse_unit
from fevaldesign.study.values import Number, Positive, Relative, Whole

_SCALING = values.value_or_table(
    lambda entry: values.choice(entry, ("none", "prediction", "log")), values.positive_number
)


class StudyKeys(tables.StudyTable):
    """What a study holds. `Study` adds the check that its names fit each other and the model."""

    model: ModelEntry
    qoi: str | None = None
    seed: Whole = 0
    parameters: dict[str, Annotated[Parameter, PlainValidator(parse_parameter)]] = Field({})
    prediction: dict[str, Number] = Field({})
    lab: dict[str, tables.AxisEntry] = Field({})
    constraints: Constraints = ()
    observables: dict[str, tables.Observable] = Field({})
    #: The cost of one run of ``lab``, with all its readings.
    cost: Positive | None = None
    rigs: Rigs = Field({})
    scaling: Annotated[str | dict[str, float], _SCALING] = "none"
    norm: tables.Norm = "spectral"
    tolerances: Tolerances = Field({})
    sampling: tables.Sampling = tables.Sampling()
    search: tables.Search = tables.Search()
    sensors: tables.Sensors = tables.Sensors()
    campaign: tables.CampaignOptions = tables.CampaignOptions()
    validation: data_tables.ValidationOptions = data_tables.ValidationOptions()
    calibration: data_tables.CalibrationOptions = data_tables.CalibrationOptions()
    model_error: data_tables.ModelErrorOptions = data_tables.ModelErrorOptions()
    data: DataFormat = DataFormat()
    units: dict[str, Annotated[str, PlainValidator(parse_unit)]] = Field({})
    #: The file that the study came from, for messages, and a digest of its model's source.
    origin: tables.Origin = Field(tables.Origin(), exclude=True)

    @property
    def scatter(self) -> dict[str, Scatter]:
        """The scatter of each parameter that differs between specimens."""
        return scatters(self.parameters)

    @property
    def biases(self) -> dict[str, float | Relative]:
        """The ``bias_sd`` of each observable that has one."""
        return {name: sd for name, table in self.all_observables.items() if (sd := table.bias_sd)}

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

    @property
    def rig_names(self) -> tuple[str | None, ...]:
        """The names of all rigs. None is the rig of the top-level ``lab`` and ``observables``."""
        has_own = self.lab or self.observables or not self.rigs
        return (None, *self.rigs) if has_own else tuple(self.rigs)

    @property
    def rig_models(self) -> dict[str, Model]:
        """The model of each of ``rigs``."""
        return {name: rig.model or self.model for name, rig in self.rigs.items()}

    @property
    def models(self) -> list[Model]:
        """The prediction's model, then every other one, each once."""
        return list({id(m): m for m in [self.model, *self.rig_models.values()]}.values())

    @property
    def suspects(self) -> tuple[str, ...]:
        """The suspects of all models."""
        return tuple(dict.fromkeys(name for model in self.models for name in model.suspects))

    @property
    def random_fields(self) -> dict[str, Expansion]:
        """The random fields of all models."""
        return {name: each for model in self.models for name, each in model.random_fields.items()}

    @property
    def modes(self) -> dict[str, str]:
        """The parameters that are coefficients of a random field, each with its field's name."""
        fields = self.random_fields.items()
        return {mode: name for name, expansion in fields for mode in expansion.names(name)}

    @property
    def all_observables(self) -> dict[str, tables.Observable]:
        """The observables of all rigs."""
        every = [self.observables, *(rig.observables for rig in self.rigs.values())]
        return {name: table for own in every for name, table in own.items()}

    @property
    def all_tolerances(self) -> dict[tuple[str | None, str], Tolerance]:
        """The setting errors of all rigs, by the rig and the setting."""
        every = {None: self.tolerances} | {name: rig.tolerances for name, rig in self.rigs.items()}
        return {(rig, name): entry for rig, own in every.items() for name, entry in own.items()}

    def stages_prediction(self, rig: str | None) -> bool:
        """Say whether a rig runs the prediction's model, under the prediction's controls."""
        if rig is None:
            return True
        table = self.rigs[rig]
        if self.rig_models[rig] is not self.model or table.lab.keys() - self.prediction.keys():
            return False
        outputs = table.observables.keys() & set(self.model.outputs)
        taken = {name for output in outputs for name in self.model.arguments(output)}
        return not self.prediction or bool(taken & self.prediction.keys())

    @property
    def staged_lab(self) -> dict[str, Axis]:
        """What the first rig that `stages_prediction` can set its controls to."""
        staging = (rig.lab for name, rig in self.rigs.items() if self.stages_prediction(name))
        return self.lab or next(staging, {})

    def on_rig(self, rig: str | None) -> Self:
        """Return the study as one rig sees it, with that rig's keys as the top-level ones.

        All parameters stay. The prediction stays only if the rig `stages_prediction`.
        """
        if rig is None or rig == self.origin.rig:
            return self
        origin = self.origin.model_copy(update={"rig": rig})
        keys: dict[str, Any] = dict(self.rigs[rig], rigs={}, origin=origin)
        keys["model"] = self.rig_models[rig]
        if not self.stages_prediction(rig):
            keys |= {"qoi": None, "prediction": {}, "campaign": tables.CampaignOptions()}
        return self.model_copy(update=keys)

"""A rig: something that the lab can test, with its own model, controls and observables."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator

from fevaldesign.model.base import Model
from fevaldesign.study import tables
from fevaldesign.study.constraints import Constraint, parse_constraint
from fevaldesign.study.data_format import DataFormat
from fevaldesign.study.distributions import Tolerance, parse_tolerance
from fevaldesign.study.values import Positive


def _parse_model(entry: Any) -> Model:
    if not isinstance(entry, Model):
        raise ValueError(
            f"{entry!r:.60} is not a model. Pass a FunctionModel, a UFLModel or another Model, or "
            "read a study file with load_study."
        )
    return entry


ModelEntry = Annotated[Model, PlainValidator(_parse_model)]
Constraints = tuple[Annotated[Constraint, PlainValidator(parse_constraint)], ...]
Tolerances = dict[str, Annotated[Tolerance, PlainValidator(parse_tolerance)]]


class Rig(tables.StudyTable):
    """Each key means what the study's own key of that name does."""

    #: None stands for the prediction's model.
    model: ModelEntry | None = None
    lab: dict[str, tables.AxisEntry] = Field({})
    observables: dict[str, tables.Observable] = Field(min_length=1)
    constraints: Constraints = ()
    tolerances: Tolerances = Field({})
    data: DataFormat = DataFormat()
    #: The cost of one run, with all its readings.
    cost: Positive | None = None


def _named_for_files(rigs: dict[str, Rig]) -> dict[str, Rig]:
    for name in rigs:
        if not re.fullmatch(r"[^\W\d_][\w-]{0,59}", name):
            raise ValueError(
                f"{name!r:.70} cannot name a rig's data sheet. Start with a letter, and go on with "
                "up to 59 letters, digits, hyphens or underscores."
            )
    if len({name.casefold() for name in rigs}) < len(rigs):
        raise ValueError("two names differ only in their case. Rename one of them.")
    return rigs


Rigs = Annotated[dict[str, Rig], AfterValidator(_named_for_files)]


def rig_title(rig: str | None) -> str:
    """Return what results call a rig. The top-level one gets a name that no other can have."""
    return "top-level lab" if rig is None else rig

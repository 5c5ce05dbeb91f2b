"""The comparison of a model with the script that it was ported from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fevaldesign.records import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class OwnValue(Record):
    """An output at the inputs that the script itself gave."""

    output: str
    sensor: Mapping[str, float]
    value: float
    #: The output of the solution that the script left, where the two differ.
    in_script: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Findings(Record):
    """The result of `Model.examine`."""

    #: The inputs as the script left them.
    inputs: Mapping[str, float] = field(default_factory=dict)
    values: tuple[OwnValue, ...] = ()
    #: Whether the model's solution is the script's. None if the script left none.
    matches_script: bool | None = None
    #: What fails the check, by the input or the output that it concerns.
    doubts: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

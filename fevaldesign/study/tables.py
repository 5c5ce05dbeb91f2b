"""The tables of a study that hold options."""

import math
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    model_validator,
)

from fevaldesign.study.axes import Axis, parse_axis
from fevaldesign.study.values import (
    MAX_SAMPLES,
    Count,
    NotNegative,
    Number,
    Positive,
    Relative,
    SizeOrPercentage,
    not_negative,
    number,
    positive_number,
    value_or_table,
)

AxisEntry = Annotated[Axis, PlainValidator(parse_axis)]
Norm = Literal["spectral", "frobenius"]
#: The usual limit of detection, in standard deviations of the noise.
_DETECTION_SDS = 3
#: The tails of a limit are followed to six standard deviations.
_LARGEST_SHARE = 0.999999999


class StudyTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)


class Origin(StudyTable):
    name: str = "study"
    digest: str = ""
    #: Warnings about the files that were read with the study. Every result repeats them.
    warnings: tuple[str, ...] = ()
    #: In the study as one rig sees it, that rig's name.
    rig: str | None = None


class Observable(StudyTable):
    """Where the lab can read an observable, and with what instrument.

    Every key that is not a field names a sensor parameter.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, AxisEntry]

    candidates: tuple[dict[str, Number], ...] | None = Field(None, min_length=1)
    noise_sd: SizeOrPercentage | None = None
    #: The standard deviation of one unknown error, which all its readings share.
    bias_sd: SizeOrPercentage | None = None
    detection_limit: NotNegative | None = None

    @property
    def axes(self) -> dict[str, Axis]:
        return self.__pydantic_extra__

    @property
    def names(self) -> tuple[str, ...]:
        """The sensor parameters that the table sets."""
        return (*(self.candidates[0] if self.candidates else ()), *self.axes)

    @property
    def least_signal(self) -> float:
        """The smallest reading that the instrument can tell from zero."""
        if self.detection_limit is not None:
            return self.detection_limit
        if isinstance(self.noise_sd, Relative):
            return 0.0
        return _DETECTION_SDS * (self.noise_sd or 0.0)

    @model_validator(mode="after")
    def _candidates_agree(self) -> "Observable":
        candidates = self.candidates or ()
        for index, candidate in enumerate(candidates):
            if candidate.keys() != candidates[0].keys() or candidate.keys() & self.axes.keys():
                raise ValueError(
                    f"candidate {index + 1} sets {', '.join(candidate) or 'nothing'}. Give every "
                    "candidate the same sensor parameters, and set none of them again beside it."
                )
        return self


class ObservableTakingBiasSd(Observable):
    """An observable whose model has a sensor parameter ``bias_sd``, which that key then sets."""

    bias_sd: None = Field(None, validation_alias="no bias_sd")


class Sampling(StudyTable):
    method: Literal["auto", "gauss", "sobol", "latin_hypercube", "monte_carlo"] = "auto"
    samples: Annotated[Count, Field(le=MAX_SAMPLES)] | None = None


class Search(StudyTable):
    evaluations: Annotated[Count, Field(le=1_000_000)] | None = None
    shortcut: StrictBool = True
    tolerance_samples: Annotated[Count, Field(ge=2, le=100_000)] | None = None
    widen: Positive | None = None


_SPACING = value_or_table(lambda entry: not_negative(number(entry)), positive_number)


class Sensors(StudyTable):
    count: Annotated[Count, Field(le=100)] = 1
    spacing: Annotated[float | dict[str, float], _SPACING] = 0.0


def _share(share: float) -> float:
    if not 0 < share <= _LARGEST_SHARE:
        raise ValueError(
            f"{share:g} is no share between 0 and {_LARGEST_SHARE!r}. Write one such as 0.99."
        )
    return share


class Limit(StudyTable):
    """The requirement that a share of the specimens keeps the QoI within bounds."""

    below: Number | None = None
    above: Number | None = None
    #: The least share of the specimens that must meet it.
    share: Annotated[Number, AfterValidator(_share)] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest value that meet it."""
        lower = -math.inf if self.above is None else self.above
        return lower, math.inf if self.below is None else self.below

    @model_validator(mode="after")
    def _leaves_room(self) -> "Limit":
        if self.below is None and self.above is None:
            raise ValueError("it has no bound. Give below, above or both.")
        if self.bounds[0] >= self.bounds[1]:
            raise ValueError("no value is both above the one bound and below the other. Swap them.")
        return self


class FurtherPrediction(StudyTable):
    """A QoI and a scenario, each the main prediction's where it is left out."""

    name: str | None = None
    qoi: str | None = None
    scenario: dict[str, Number] = Field(default_factory=dict)
    #: With either of these, `predict` answers for it too.
    tolerance: SizeOrPercentage | None = None
    limit: Limit | None = None

    @property
    def has_requirement(self) -> bool:
        return self.tolerance is not None or self.limit is not None


class CampaignOptions(StudyTable):
    predictions: tuple[FurtherPrediction, ...] = Field(default=(), max_length=100)
    experiments: Count = 1

"""The tables of a study that say how lab data are used."""

from functools import partial
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from fevaldesign.study.tables import Limit, StudyTable
from fevaldesign.study.values import (
    MAX_SAMPLES,
    Count,
    Number,
    Positive,
    Relative,
    SizeOrPercentage,
    choice,
    size_or_percentage,
    value_or_table,
)

_noise_kind = partial(choice, choices=("constant", "relative", "correlated"))
_SIZES = value_or_table(size_or_percentage, size_or_percentage)
#: A number or a percentage for all observables, or a table with one for each.
PerObservable = Annotated[float | Relative | dict[str, float | Relative], _SIZES]


class ValidationOptions(StudyTable):
    tolerance: PerObservable | None = None
    rule: Literal["each", "pooled"] = "each"
    threshold: Annotated[Number, Field(gt=0, le=1)] = 0.9
    confidence: Annotated[Number, Field(ge=0.5, le=0.999)] = 0.95
    max_qoi_sd: Positive | None = None
    samples: Annotated[Count, Field(ge=16, le=MAX_SAMPLES)] | None = None


class CalibrationOptions(StudyTable):
    method: Literal["least_squares", "map", "mcmc"] = "least_squares"
    noise_sd: PerObservable | None = None
    noise: Annotated[str | dict[str, str], value_or_table(_noise_kind, _noise_kind)] = "constant"
    #: By default, 'calibrate' and 'predict' drop them, and 'validate' keeps them.
    outliers: Literal["drop", "keep", "robust"] | None = None
    correlated_along: str | None = None
    correlation_length: Positive | None = None
    walkers: Annotated[Count, Field(ge=4, le=1000)] | None = None
    steps: Annotated[Count, Field(ge=10, le=1_000_000)] | None = None
    criterion: Literal["D", "A", "E", "G"] = "D"
    experiments: Annotated[Count, Field(le=1000)] | None = None
    design: Literal["local", "averaged", "bayesian"] = "local"


class ModelErrorOptions(StudyTable):
    tolerance: SizeOrPercentage | None = None
    limit: Limit | None = None
    confidence: Annotated[Number, Field(gt=0.5, le=0.999)] = 0.9
    experiments: Annotated[Count, Field(le=30)] = 5
    repeats: Annotated[Count, Field(le=10_000)] | None = None
    #: What a design may spend on runs, in the unit of the rigs' costs.
    budget: Positive | None = None
    #: The most that a design may ask for.
    specimens: Count | None = None
    scenarios: Annotated[Count, Field(le=2000)] | None = None
    particles: Annotated[Count, Field(ge=64, le=200_000)] | None = None
    mesh: StrictBool = True
    refinements: Annotated[Count, Field(le=8)] | None = None

"""The tables of a study that say how lab data are used."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, StrictBool

from fevaldesign.errors import suggest
from fevaldesign.study.tables import Limit, StudyTable
from fevaldesign.study.values import (
    MAX_SAMPLES,
    Count,
    Number,
    Positive,
    Relative,
    SizeOrPercentage,
    size_or_percentage,
)

_NOISE_KINDS = ("constant", "relative", "correlated")


def _sizes(entry: Any) -> float | Relative | dict[str, float | Relative]:
    if isinstance(entry, Mapping):
        return {str(name): size_or_percentage(value) for name, value in entry.items()}
    return size_or_percentage(entry)


def _noise_kind(entry: Any) -> str:
    if not isinstance(entry, str) or entry not in _NOISE_KINDS:
        raise ValueError(f"unknown choice {entry!r}. {suggest(str(entry), _NOISE_KINDS)}")
    return entry


def _noise_kinds(entry: Any) -> str | dict[str, str]:
    if isinstance(entry, Mapping):
        return {str(name): _noise_kind(value) for name, value in entry.items()}
    return _noise_kind(entry)


#: A number or a percentage for all observables, or a table with one for each.
PerObservable = Annotated[float | Relative | dict[str, float | Relative], PlainValidator(_sizes)]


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
    noise: Annotated[str | dict[str, str], PlainValidator(_noise_kinds)] = "constant"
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

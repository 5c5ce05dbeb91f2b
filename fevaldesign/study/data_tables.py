"""The tables of a study that say how lab data are used."""

from typing import Annotated, Literal

from pydantic import Field

from fevaldesign.study.tables import PerObservable, StudyTable
from fevaldesign.study.values import MAX_SAMPLES, Count, Number, Positive, SizeOrPercentage


class Validation(StudyTable):
    tolerance: PerObservable | None = None
    threshold: Annotated[Number, Field(gt=0, le=1)] = 0.9
    confidence: Annotated[Number, Field(ge=0.5, le=0.999)] = 0.95
    max_qoi_sd: Positive | None = None
    samples: Annotated[Count, Field(ge=16, le=MAX_SAMPLES)] | None = None


class Calibration(StudyTable):
    method: Literal["least_squares", "map", "mcmc"] = "least_squares"
    noise_sd: PerObservable | None = None
    walkers: Annotated[Count, Field(ge=4, le=1000)] | None = None
    steps: Annotated[Count, Field(ge=10, le=1_000_000)] | None = None
    criterion: Literal["D", "A", "E", "G"] = "D"
    experiments: Annotated[Count, Field(le=1000)] | None = None
    design: Literal["local", "averaged", "bayesian"] = "local"


class ModelError(StudyTable):
    tolerance: SizeOrPercentage | None = None
    confidence: Annotated[Number, Field(gt=0.5, le=0.999)] = 0.9
    experiments: Annotated[Count, Field(le=30)] = 5
    repeats: Annotated[Count, Field(le=10_000)] | None = None
    scenarios: Annotated[Count, Field(le=2000)] | None = None
    particles: Annotated[Count, Field(ge=64, le=200_000)] | None = None

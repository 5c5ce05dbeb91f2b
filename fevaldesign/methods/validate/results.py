"""The result of ``validate``."""

from dataclasses import dataclass
from typing import Literal

from fevaldesign.columns import Array
from fevaldesign.lab.distances import PlacedExperiment
from fevaldesign.lab.noise.screening import Outlier
from fevaldesign.lab.trajectories import Trajectory
from fevaldesign.methods.result import Result
from fevaldesign.methods.validate.metrics import Interval
from fevaldesign.records import Record, for_figures
from fevaldesign.sensitivity.spectrum import Distribution


@dataclass(frozen=True, kw_only=True, eq=False)
class ComparisonError(Record):
    """ASME V&V 20's comparison error, and its standard uncertainties. None means unknown."""

    #: The model's mean less the mean reading.
    error: float
    #: From the mesh, from the parameters, and from the noise.
    numerical: float | None
    input: float
    experimental: float | None
    #: The root of the sum of their squares.
    validation: float
    #: The converged value less the model's, which ``numerical`` allows for.
    mesh_error: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class JudgedExperiment(PlacedExperiment):
    """The repeats of one experiment, compared with the model."""

    #: In the observable's unit. A percentage is taken of ``model_mean``.
    tolerance: float
    #: The probability that a reading and the model differ by less than the tolerance.
    reliability: float
    reliability_interval: Interval
    #: The area between their distribution functions, in the observable's unit.
    area: float
    area_interval: Interval
    #: The 2.5%, 50% and 97.5% points of the absolute discrepancy.
    discrepancy: tuple[float, ...]
    model_mean: float
    model_sd: float
    data_mean: float
    comparison: ComparisonError | None = None
    readings: Array = for_figures()
    #: Evenly spaced quantiles of the model's reading.
    model: Array = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Pooled(Record):
    """All readings together, each compared with the model at its own experiment."""

    count: int
    #: The probability that a reading taken at random is within its tolerance of the model.
    reliability: float
    reliability_interval: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Validation(Result):
    """The result of `validate`."""

    file_stem = "validation"

    verdict: Literal["invalidated", "not invalidated", "too uncertain"]
    #: Whether the data are enough for the verdict to hold at the study's confidence.
    sure: bool
    threshold: float
    confidence: float
    #: The number of parameter samples.
    samples: int
    data_hash: str
    #: The QoI at the prediction scenario, if the study has one.
    qoi: Distribution | None
    #: In the order of the data. The verdict "too uncertain" comes before any is judged.
    experiments: tuple[JudgedExperiment, ...]
    #: Whether the verdict rests on each experiment's reliability, or on the pooled one.
    rule: Literal["each", "pooled"] = "each"
    #: None where the verdict is "too uncertain".
    pooled: Pooled | None = None
    #: The readings that were left out, if calibration.outliers asks for that.
    outliers: tuple[Outlier, ...] = ()
    trajectories: tuple[Trajectory, ...] = for_figures(())
    notes: tuple[str, ...] = for_figures(())

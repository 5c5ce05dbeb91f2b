"""The result of ``predict``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from fevaldesign.columns import Array
from fevaldesign.lab.data import Experiment, PlannedExperiment
from fevaldesign.lab.noise.screening import Outlier
from fevaldesign.lab.spending import PlannedRun, run_by_run
from fevaldesign.methods.field_maps import ParameterPosterior
from fevaldesign.methods.result import Result
from fevaldesign.model.discretisation import Resolution
from fevaldesign.model_error.decision_rule import LimitVerdict, Verdict
from fevaldesign.model_error.forecast import Forecast
from fevaldesign.model_error.prior import NamedPrior
from fevaldesign.model_error.specimens.components import ScatterEstimate
from fevaldesign.model_error.untested import UntestedTerm
from fevaldesign.records import Record, for_figures
from fevaldesign.verification.results import MeshOfQoi

Interval = tuple[float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class TrueValue(Record):
    """The QoI at the prediction: the model's value, and the posterior of the mean specimen's."""

    name: str
    #: The model's mean over the parameters.
    model: float
    median: float
    interval: Interval
    scenario: Mapping[str, float]
    #: Equally likely true values.
    values: Array = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Culprit(Record):
    term: str
    #: "parameter", "suspect", "output" or "mesh".
    kind: str
    #: That this term causes the largest error.
    probability: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Band(Record):
    """A curve with its interval, at the study's confidence."""

    at: Array
    median: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class InferredFlaw(Record):
    """The factor on the likeliest culprit other than the mesh, given that it is the culprit."""

    term: str
    #: "state" for a suspect. For any other term it is "path", as for `Growth`.
    along: str
    factor: Band


@dataclass(frozen=True, kw_only=True, eq=False)
class SeenExperiment(Experiment):
    """The repeats of one experiment, beside the model at the parameters' means."""

    count: int
    data_mean: float
    model: float
    #: Their difference, and its standard error, as shares of the model's signal.
    discrepancy: float
    standard_error: float
    #: Where its scenario lies along the path of `Growth`. NaN if it is not of the predicted part.
    position: float
    #: The label of the specimen that was read, if some parameter scatters.
    specimen: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Growth(Record):
    """The QoI's error on a straight path from the lab, at 0, to the prediction, at 1."""

    start: Mapping[str, float]
    #: As a share of the model's signal. At the prediction it is measured from ``qoi.model``.
    error: Band
    #: That signal at the prediction: the size of the model's value, unless that is mostly an
    #: offset or can pass through zero.
    signal: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Reach(Record):
    """The values of a control, or the states of a suspect, in the data and in the prediction."""

    #: None for a suspect or a control that no experiment feels.
    data: Interval | None
    prediction: Interval
    #: For a suspect, the share of the QoI's sensitivity that lies in states outside ``data``. For a
    #: control, how far the prediction lies outside, over the length of the two together.
    share: float


@dataclass(frozen=True, kw_only=True, eq=False)
class ReachOfStates(Reach):
    """The `Reach` of a suspect."""

    #: The states that each rig's experiments reached, if they feel the suspect.
    rigs: Mapping[str, Interval]
    #: States that each hold an equal part of the QoI's sensitivity. Empty, if it has none.
    felt: Array = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Beyond(Record):
    """How far the prediction lies beyond the data."""

    controls: Mapping[str, Reach]
    suspects: Mapping[str, ReachOfStates]


@dataclass(frozen=True, kw_only=True, eq=False)
class HiddenExperiment(Experiment):
    """An experiment whose mean reading was predicted from the others."""

    data_mean: float
    median: float
    interval: Interval
    #: The chance of a reading so far out in either tail.
    p_value: float


@dataclass(frozen=True, kw_only=True, eq=False)
class BackTest(Record):
    passed: bool
    hidden: tuple[HiddenExperiment, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class WiderLimit(Record):
    """What the lab could decide if one control could be set as in the prediction.

    A control that the QoI does not take is tried at twice its largest setting.
    """

    control: str
    bound: str
    limit: float
    widened: float
    forecast: Forecast
    rig: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Outlook(Record):
    """What further experiments should gain."""

    #: After the first of the next experiments, after the first two, and so on.
    forecasts: tuple[Forecast, ...]
    #: After a campaign far larger than those. None if there is a verdict.
    at_best: Forecast | None
    #: False if even that would probably leave the verdict undecided.
    lab_can_decide: bool
    #: If so, the limits that hold the lab back, the most promising first.
    widen: tuple[WiderLimit, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class MonteCarlo(Record):
    """The standard errors that the finite number of particles leaves."""

    particles: int
    #: Zero if the study has no tolerance.
    probability: float
    interval: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshEffect(MeshOfQoi):
    """The QoI's discretisation error, and what refining would do to the answer."""

    #: That the true value is within the tolerance of the model on a converged mesh.
    probability_if_converged: float | None
    #: Whether refining would change the verdict, or narrow the interval more than any experiment.
    refine_first: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertain(Record):
    """A number with its interval, at the study's confidence."""

    median: float
    interval: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class LimitAnswer(Record):
    """Whether enough of the specimens meet the limit."""

    #: As in the study.
    below: float | None
    above: float | None
    required_share: float | None
    #: Of the specimens that meet it.
    share: Uncertain
    #: That this share is at least the required one, and the Monte Carlo error of that.
    probability: float
    monte_carlo_error: float
    verdict: LimitVerdict
    #: The QoI that just the required share stays within. None if the limit has two bounds.
    quantile: Uncertain | None
    #: The error budget of that quantile.
    sources: Mapping[str, float]
    #: Of the model, for the tails.
    solves: int
    #: The share of the specimens whose QoI is below each of some values.
    distribution: Band = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Remedy(Record):
    """A step that would narrow the interval: the quantile's under a limit, or else the QoI's."""

    #: A converged mesh; sensors with no bias; exact settings; as many specimens again; as many
    #: repeats again; the best next experiment.
    action: Literal["mesh", "bias", "settings", "specimens", "repeats", "experiment"]
    #: By about this share of its width.
    narrows: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction(Result):
    """The result of `predict`."""

    file_stem = "prediction"

    qoi: TrueValue
    #: In the QoI's unit. It, ``probability`` and ``verdict`` are None with only a limit.
    tolerance: float | None
    confidence: float
    #: That the true value is within the tolerance of ``qoi.model``.
    probability: float | None
    verdict: Verdict | None
    limit: LimitAnswer | None
    #: The error budget: each source's share of the variance of the true value.
    sources: Mapping[str, float]
    #: The best first.
    remedies: tuple[Remedy, ...]
    #: By parameter.
    scatter: Mapping[str, ScatterEstimate]
    #: Whether the data differ from the model by more than noise, parameters and mesh explain.
    flaw_seen: bool
    #: Likeliest first. They mean little unless a flaw was seen.
    culprits: tuple[Culprit, ...]
    flaw: InferredFlaw
    mesh: MeshEffect
    growth: Growth
    beyond: Beyond
    #: What the QoI depends on, and no experiment tests.
    untested: tuple[UntestedTerm, ...]
    #: In the order in which they gain most. There are none if the study describes no lab.
    next: tuple[PlannedExperiment, ...]
    #: Under a budget, the runs that yield those.
    next_runs: tuple[PlannedRun, ...]
    outlook: Outlook | None
    #: Whether some hypothesis explains the data.
    explained: bool
    #: None if there are too few experiments to hide any.
    back_test: BackTest | None
    #: By observable, the noise of one reading: a number, or a text such as "1.2%".
    noise_sd: Mapping[str, float | str]
    experiments: tuple[SeenExperiment, ...]
    outliers: tuple[Outlier, ...]
    prior: NamedPrior
    #: How often each scenario was solved again, with the flaw that was inferred in the suspects.
    solves_with_flaw: int
    monte_carlo: MonteCarlo
    data_hash: str
    #: By name, the answers for those of the campaign's predictions that have a requirement.
    further: Mapping[str, "Prediction"] = field(default_factory=dict)
    notes: tuple[str, ...] = for_figures(())
    #: For the record: the day in UTC, each data file's SHA-256 by its path, the size of the mesh,
    #: and each parameter's mean after the data.
    date: str = for_figures("")
    files: Mapping[str, str] = for_figures()
    resolution: Resolution | None = for_figures()
    parameters: Mapping[str, Uncertain] = for_figures()
    #: The posterior of the modes of random fields.
    of_modes: ParameterPosterior | None = for_figures()

    def parameter_posterior(self) -> ParameterPosterior | None:
        return self.of_modes

    def mapped_experiments(self) -> tuple[SeenExperiment, ...]:
        return self.experiments

    @property
    def is_undecided(self) -> bool:
        """Whether the verdict is "undecided": that on the limit, or else on the tolerance."""
        return (self.limit.verdict if self.limit else self.verdict) == "undecided"

    def planned_experiments(self) -> list[PlannedExperiment]:
        return (run_by_run(self.next_runs) or list(self.next)) if self.is_undecided else []

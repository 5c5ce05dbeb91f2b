"""The result of ``design``."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.methods.design.sensor_sets import SensorSet
from fevaldesign.methods.design.sensors import Sensor, SensorMap
from fevaldesign.methods.design.survey import Profile, Widening
from fevaldesign.methods.result import Result
from fevaldesign.records import Record, for_figures
from fevaldesign.sensitivity.spectrum import Settings, Spectrum

#: The rows of a data sheet for each sensor, where the repeats that are needed are not known.
_USUAL_REPEATS = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class ValidationScenario(Spectrum):
    """The lab's scenario, and the QoI's influence matrix there."""

    #: From the prediction, expected over the setting errors.
    distance: float
    distance_sd: float
    nominal_distance: float
    #: "good", "fair" or "poor".
    match: str
    #: The controls that make no difference.
    free: tuple[str, ...]
    #: "lower" or "upper", for each control that a limit of the lab holds back.
    at_bound: Mapping[str, str]
    widening: tuple[Widening, ...]
    #: Whether this is the prediction scenario itself, which the lab can stage.
    is_prediction: bool
    #: The lab's nearest scenario to the prediction, if it is another one that the model can run.
    nearest: Mapping[str, float] | None
    evaluations: int
    failures: int
    profiles: tuple[Profile, ...] = for_figures(())


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan(Record):
    """The experiment for one prediction."""

    name: str
    prediction: Spectrum
    validation: ValidationScenario
    #: The usable sensors, best first, then those that are ruled out.
    sensors: tuple[Sensor, ...]
    #: The best set of each size, if the study asks for several sensors.
    sensor_sets: tuple[SensorSet, ...]
    #: The repeats that a sure pass needs, if the study gives the noise and the tolerance.
    repeats: int | None
    #: None for the top-level lab.
    rig: str | None = None
    #: On a rig that does not stage the prediction, the inputs that the matrices are compared over.
    #: The matrix of ``validation`` is then the prediction's, over those alone.
    shared_inputs: tuple[str, ...] | None = None
    maps: tuple[SensorMap, ...] = for_figures(())

    @property
    def recommended(self) -> tuple[Sensor, ...]:
        """The sensors to use: the largest set, or the best one, or none if none is usable."""
        if self.sensor_sets:
            return self.sensor_sets[-1].sensors
        return tuple(sensor for sensor in self.sensors[:1] if sensor.status == "usable")

    @property
    def sensor_distance(self) -> float:
        """That of the recommended sensors together. It is infinite if there are none."""
        if self.sensor_sets:
            return self.sensor_sets[-1].distance
        return min((sensor.distance for sensor in self.recommended), default=math.inf)


@dataclass(frozen=True, kw_only=True, eq=False)
class CampaignExperiment(Record):
    """One scenario of a campaign, with the names of the predictions that it stands for."""

    scenario: Mapping[str, float]
    predictions: tuple[str, ...]
    distance: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Campaign(Record):
    """Experiments for several predictions. ``distance`` is the worst over all of them."""

    distance: float
    experiments: tuple[CampaignExperiment, ...]
    plans: tuple[Plan, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class RigCampaign(Campaign):
    """The best that one rig can do for all predictions."""

    rig: str | None
    #: The worst sum of a scenario distance and a sensor distance, which orders the rigs.
    total_distance: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(Plan, Result):
    """The result of `design`: the plan for the main prediction, and any campaign."""

    file_stem = "design"

    inputs: tuple[str, ...]
    settings: Settings
    campaign: Campaign | None
    #: If the study has rigs, each one's design, the best first. The other fields are the first's.
    rigs: tuple[RigCampaign, ...] = ()

    @property
    def plans(self) -> tuple[Plan, ...]:
        """The plan for each prediction, the main one first."""
        return self.campaign.plans if self.campaign else (self,)

    def planned_experiments(self) -> list[PlannedExperiment]:
        wanted = [
            PlannedExperiment(
                scenario=plan.validation.scenario,
                observable=sensor.observable,
                at=sensor.at,
                repeats=plan.repeats or _USUAL_REPEATS,
                rig=plan.rig,
            )
            for plan in [*self.plans, *(plan for each in self.rigs for plan in each.plans)]
            for sensor in plan.recommended
        ]
        return list({repr(experiment): experiment for experiment in wanted}.values())

    def shown_scenarios(self) -> dict[str, Mapping[str, float]]:
        scenarios = {"prediction": self.prediction.scenario}
        if self.shared_inputs is not None:  # the experiment is on another model
            return scenarios
        scenarios["validation"] = self.validation.scenario
        further = self.campaign.experiments[1:] if self.campaign else ()
        return scenarios | {f"validation_{n}": e.scenario for n, e in enumerate(further, 2)}

"""The methods that are compared. Each gets a problem, takes 30 readings, and gives an `Answer`."""

from typing import NamedTuple

import numpy as np
import paper_method
from problem import EXPERIMENTS, NOISE, READINGS, REPEATS, TOLERANCE, Point, Problem
from scipy import stats

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.methods.design_prediction import plan, random_numbers
from fevaldesign.methods.predict.method import carry
from fevaldesign.model.run import running

#: A scenario, a sensor and the number of readings.
Experiment = tuple[Point, Point, int]
#: A calibration lets each parameter move by this share of its value.
_FREEDOM = 0.5


class Answer(NamedTuple):
    #: That the model is adequate.
    probability: float
    #: The ends of the 90% interval of the true QoI.
    interval: tuple[float, float] = (np.nan, np.nan)
    #: What the design said beforehand: its chance of a verdict, and its range of widths.
    chance: float = np.nan
    widths: tuple[float, float] = (np.nan, np.nan)


def _data(problem: Problem, experiments: list[Experiment], rng: np.random.Generator) -> dict:
    rows = []
    for scenario, at, repeats in experiments:
        values = problem.true_reading(scenario, at) * rng.normal(1, NOISE, repeats)
        rows += [{**scenario, **at, "value": value} for value in values]
    assert len(rows) == READINGS
    return {name: [row[name] for row in rows] for name in rows[0]}


def _carried(problem: Problem, readings: dict) -> Answer:
    """Return the interval of `predict`, without the cost of its back-test and its advice."""
    study = problem.study
    data = read_lab_data(study, readings)
    with running(study.model, progress=False) as run:
        _, found = carry(study, data, fd.ErrorPrior(), run)
    return Answer(found.probability, found.qoi.interval)


def designed_data(problem: Problem, rng: np.random.Generator) -> dict:
    """Return readings of the experiments of `design_prediction`, without its forecast."""
    with running(problem.study.model, progress=False) as run:
        found = plan(problem.study, fd.ErrorPrior(), run, random_numbers(problem.study))
    chosen = found.experiments
    return _data(problem, [(each.scenario, each.at, each.repeats) for each in chosen], rng)


def designed(problem: Problem, rng: np.random.Generator) -> Answer:
    return _carried(problem, designed_data(problem, rng))


def designed_with_forecast(problem: Problem, rng: np.random.Generator) -> Answer:
    """The same answer as `designed` gives, through the public functions."""
    design = fd.design_prediction(problem.study, progress=False)
    chosen = [(each.scenario, each.at, each.repeats) for each in design.experiments]
    result = fd.predict(problem.study, _data(problem, chosen, rng), progress=False)
    forecast = design.forecast
    return Answer(
        result.probability, result.qoi.interval, forecast.chance_to_decide, forecast.width_range
    )


def _model_value(study: fd.Study, output: str, inputs: Point, at: Point) -> float:
    means = {name: entry.mean() for name, entry in study.parameters.items()}
    point, sensor = ({k: np.array([float(v)]) for k, v in x.items()} for x in (means | inputs, at))
    return study.model.evaluate(output, point, sensors=sensor).values.item()


def at_random(problem: Problem, rng: np.random.Generator) -> Answer:
    """Take scenarios that are log-uniform in the lab, and sensors that read above zero."""
    study, chosen = problem.study, []
    (observable,) = study.observables
    sensors = sensor_scan(study, observable).columns
    while len(chosen) < EXPERIMENTS:
        scenario = {
            name: axis.lower * (axis.upper / axis.lower) ** rng.random()
            for name, axis in study.lab.items()
        }
        at = {name: float(rng.choice(column)) for name, column in sensors.items()}
        if _model_value(study, observable, scenario, at) > 0:
            chosen.append((scenario, at, REPEATS))
    return _carried(problem, _data(problem, chosen, rng))


def _ladder(problem: Problem) -> tuple[list[Experiment], np.ndarray]:
    """Return even rungs from the nearest scenario straight away, and each one's distance."""
    study = problem.study
    goal = np.log(list(study.prediction.values()))
    lower, upper = np.log([[study.lab[n].lower, study.lab[n].upper] for n in study.prediction]).T
    nearest = np.clip(goal, lower, upper)
    away = nearest - goal
    reach = min((upper - lower)[away != 0] / np.abs(away[away != 0]))
    rungs = nearest + np.outer(np.linspace(0, reach, EXPERIMENTS), away)
    scenarios = [dict(zip(study.prediction, np.exp(rung), strict=True)) for rung in rungs]
    experiments = [(each, problem.plain_sensor(each), REPEATS) for each in scenarios]
    return experiments, np.linalg.norm(rungs - goal, axis=1)


def ladder(problem: Problem, rng: np.random.Generator) -> Answer:
    return _carried(problem, _data(problem, _ladder(problem)[0], rng))


def _discrepancies(problem: Problem, experiments: list[Experiment], rng) -> np.ndarray:
    """Return the logarithm of each experiment's mean reading over the model's value."""
    (observable,) = problem.study.observables
    means = np.reshape(_data(problem, experiments, rng)["value"], (len(experiments), -1)).mean(1)
    model = [_model_value(problem.study, observable, *each[:2]) for each in experiments]
    return np.log(np.abs(means / model))


def _from_log_error(problem: Problem, error) -> Answer:
    study = problem.study
    model = _model_value(study, study.qoi, dict(study.prediction), {})
    probability = np.ptp(error.cdf(np.log([1 - TOLERANCE, 1 + TOLERANCE])))
    return Answer(float(probability), tuple(model * np.exp(np.clip(error.interval(0.9), -9, 9))))


def nearest(problem: Problem, rng: np.random.Generator) -> Answer:
    """Take the error at the prediction to be that at the lab's nearest scenario."""
    scenario, at, _ = _ladder(problem)[0][0]
    (bias,) = _discrepancies(problem, [(scenario, at, READINGS)], rng)
    return _from_log_error(problem, stats.norm(bias, NOISE / np.sqrt(READINGS)))


def regression(problem: Problem, rng: np.random.Generator) -> Answer:
    """Fit a line to the ladder's discrepancies, and take its prediction interval."""
    experiments, distances = _ladder(problem)
    errors = _discrepancies(problem, experiments, rng)
    line, freedom = stats.linregress(distances, errors), len(errors) - 2
    scatter = ((errors - line.intercept - line.slope * distances) ** 2).sum() / freedom
    spread = np.sqrt(scatter + line.intercept_stderr**2)
    return _from_log_error(problem, stats.t(freedom, line.intercept, spread))


def calibration(problem: Problem, rng: np.random.Generator) -> Answer:
    """Fit the parameters to the ladder, with the model's logarithm linearised in them."""
    study, (experiments, _) = problem.study, _ladder(problem)
    (observable,) = study.observables

    def slopes(output: str, scenario: Point, at: Point) -> np.ndarray:
        nudged = [{name: 1.0001 * entry.mean()} for name, entry in study.parameters.items()]
        values = [_model_value(study, output, {**scenario, **each}, at) for each in [{}, *nudged]]
        return np.log(np.array(values[1:]) / values[0]) / 1e-4

    rows = np.array([slopes(observable, *each[:2]) for each in experiments])
    goal, variance = slopes(study.qoi, study.prediction, {}), NOISE**2 / REPEATS
    covariance = np.linalg.inv(rows.T @ rows / variance + np.eye(len(goal)) / _FREEDOM**2)
    mean = covariance @ rows.T @ _discrepancies(problem, experiments, rng) / variance
    return _from_log_error(problem, stats.norm(goal @ mean, np.sqrt(goal @ covariance @ goal)))


def paper(problem: Problem, rng: np.random.Generator) -> Answer:
    """Run `design` with the scaling "prediction", then `validate`. There is no interval."""
    scenario, at, _ = paper_method.choose(problem, "prediction", rng)
    return Answer(float(paper_method.passes(problem, scenario, at, rng)))


LABELS = {
    paper: "The paper's method",
    nearest: "Nearest scenario, its bias carried over",
    calibration: "Ladder, then calibration",
    regression: "Ladder, then regression",
    at_random: "Random experiments, then `predict`",
    ladder: "Ladder, then `predict`",
    designed: "`design-prediction`, then `predict`",
    designed_with_forecast: "`design-prediction`, then `predict`",
}

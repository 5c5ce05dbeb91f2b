"""The report of ``design``."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from fevaldesign.errors import by_field
from fevaldesign.methods.design.results import Design, Plan, ValidationScenario
from fevaldesign.methods.design.sensors import Sensor
from fevaldesign.report import spectra
from fevaldesign.report.eigenpairs import eigenpairs
from fevaldesign.report.fields import fields_section
from fevaldesign.report.model_error import LAB_ONLY_NOTE, limit_cells
from fevaldesign.report.page import COLOURS, Block, PageTable, Picture, Section, new_figure, picture
from fevaldesign.report.random_fields import random_fields_section
from fevaldesign.report.sensor_figures import sensor_figure
from fevaldesign.report.terms import counted
from fevaldesign.sensitivity.distances import FAIR, POOR
from fevaldesign.study import Study, labels
from fevaldesign.study.rigs import rig_title

TITLE = "Validation experiment"
_LISTED = 10
_RULED_OUT = {
    "undetectable": "expect a reading below the detection limit",
    "noise": "have a gradient that is numerical noise",
    "failed": "could not be evaluated",
}


def _and(words: Iterable[str]) -> str:
    *rest, last = words
    return f"{', '.join(rest)} and {last}" if rest else last


def _sensor_names(study: Study, sensors: Iterable[Sensor]) -> str:
    return "; ".join(
        each.observable + (f" at {labels.settings(study, each.at)}" if each.at else "")
        for each in sensors
    )


def _run_the_lab(study: Study, scenario: Mapping[str, float]) -> str:
    run = "run the lab" if study.origin.rig is None else f"run the rig {study.origin.rig}"
    return f"{run} at {labels.settings(study, scenario)}" if scenario else run


def _measure(study: Study, plan: Plan) -> str:
    return f" Measure {_sensor_names(study, plan.recommended)}." if plan.recommended else ""


def _match_in_words(study: Study, plan: Plan) -> str:
    at = plan.validation
    text = f"The scenario is a {at.match} match for the prediction (distance {at.distance:.3g})."
    if plan.shared_inputs is not None:
        shared = _and(by_field(plan.shared_inputs))
        text = (
            f"The rig shares {shared} with the prediction, and is compared over "
            f"those inputs alone. That makes it a {at.match} match (distance {at.distance:.3g})."
        )
    elif at.is_prediction:
        text = "The prediction lies inside the lab, so this is the prediction scenario itself."
    elif at.distance_sd > 0:
        text = (
            f"The scenario is a {at.match} match for the prediction. With the setting errors, "
            f"its distance is {at.distance:.3g} on average, with a standard deviation of "
            f"{at.distance_sd:.2g}; exact settings would give {at.nominal_distance:.3g}."
        )
    if plan.sensor_sets:
        text += f" The sensors' joint distance is {plan.sensor_sets[-1].distance:.2g}."
    elif plan.recommended:
        best = plan.sensors[0]
        spread = f" (standard deviation {best.distance_sd:.2g})" if best.distance_sd > 0 else ""
        text += (
            f" The sensor's distance is {best.distance:.2g}{spread}, and the model expects it to "
            f"read {labels.with_unit(study, best.observable, best.mean, '.5g')}."
        )
    if plan.repeats is not None:
        text += f" A sure pass needs {plan.repeats} repeats."
    return text


def _controls(study: Study, at: ValidationScenario) -> list[str]:
    sentences = []
    if at.free:
        verb = "makes" if len(at.free) == 1 else "make"
        sentences.append(f"{_and(at.free)} {verb} no difference to the influence matrix.")
    if at.at_bound:
        limits = _and(f"{name} at its {bound} bound" for name, bound in at.at_bound.items())
        sentences.append(f"The best scenario has {limits}.")
    if at.widening:
        best = at.widening[0]
        sentences.append(
            f"Moving the {best.bound} limit of {best.control} to "
            f"{labels.setting_with_unit(study, best.control, best.widened)} would gain most, for a "
            f"distance of {best.distance:.3g}."
        )
    return [" ".join(sentences)] if sentences else []


def _other_rigs(result: Design) -> list[str]:
    others = [f"the {rig_title(e.rig)} ({e.total_distance:.3g})" for e in result.rigs[1:]]
    if not others:
        return []
    best = result.rigs[0].total_distance
    return [f"Its scenario and sensor distances add up to {best:.3g}. Next come {_and(others)}."]


def _rigs(result: Design) -> list[Block]:
    rows = [
        [
            rig_title(plan.rig),
            plan.name if result.campaign else None,
            ", ".join(by_field(plan.shared_inputs or ["all"])),
            plan.validation.scenario,
            _sensor_names(result.study, plan.recommended),
            plan.validation.distance,
            plan.sensor_distance if plan.recommended else None,
        ]
        for rig in result.rigs
        for plan in rig.plans
    ]
    header = ["Rig", "For", "Inputs compared", "Scenario", "Sensors", "Scenario distance"]
    return [PageTable([*header, "Sensor distance"], rows)] if rows else []


def answer(result: Design) -> list[str]:
    study = result.study.on_rig(result.rig)
    lead = "" if result.finished else "UNFINISHED, the best so far. "
    if result.campaign is None:
        at = result.validation
        return [
            f"{lead}To test the prediction of {result.name}, "
            f"{_run_the_lab(study, at.scenario)}.{_measure(study, result)}",
            _match_in_words(study, result),
            *_controls(study, at),
            *_other_rigs(result),
            LAB_ONLY_NOTE,
        ]
    campaign, plans = result.campaign, {plan.name: plan for plan in result.plans}
    paragraphs = [
        f"{lead}To test the predictions of {_and(plans)}, run "
        f"{counted(len(campaign.experiments), 'experiment')}. The worst scenario distance is "
        f"{campaign.distance:.3g}."
    ]
    for number, experiment in enumerate(campaign.experiments, 1):
        served = [plans[name] for name in experiment.predictions]
        paragraphs.append(f"Experiment {number}: {_run_the_lab(study, experiment.scenario)}.")
        paragraphs += [
            f"For {plan.name}:{_measure(study, plan)} {_match_in_words(study, plan)}"
            for plan in served
        ]
        paragraphs += _controls(study, served[0].validation)
    return [*paragraphs, *_other_rigs(result), LAB_ONLY_NOTE]


def _profiles(study: Study, at: ValidationScenario) -> Picture:
    columns = min(4, len(at.profiles))
    rows = -(-len(at.profiles) // columns)
    figure = new_figure(max(4.5, 2.25 * columns + 0.8), 2.5 * rows)
    for number, profile in enumerate(at.profiles, 1):
        axes, distances = figure.add_subplot(rows, columns, number), profile.distances
        axes.plot(profile.settings, distances, marker="o" if len(distances) < 12 else None, ms=3)
        best = distances[np.abs(profile.settings - at.scenario[profile.control]).argmin()]
        axes.plot(at.scenario[profile.control], best, "*", ms=12, color=COLOURS[1], clip_on=False)
        failed = profile.settings[np.isnan(distances)]
        if len(failed):
            axes.plot(failed, np.zeros(len(failed)), "x", color="0.6", ms=4, clip_on=False)
        top = 1.1 * min(np.nanmax(distances), max(2, 3 * best))
        axes.set(xlabel=labels.label(study, profile.control), ylim=(0, top or 1))
        axes.set_ylabel("scenario distance" if number % columns == 1 % columns else "")
    caption = (
        "The scenario distance along each control, with the others at their best settings. A star "
        "marks the choice."
    )
    if any(np.isnan(profile.distances).any() for profile in at.profiles):
        caption += " A cross marks where the model fails or a constraint is broken."
    return picture(figure, caption)


def _scenario_blocks(result: Design, plan: Plan) -> list[Block]:
    at, study = plan.validation, result.study.on_rig(plan.rig)
    if plan.shared_inputs is not None:
        return [
            "This rig cannot compute the QoI, so its scenario is the one with the least sensor "
            "distance. The scenario distance is the share of the QoI's influence matrix, over the "
            "parameters, that is lost by keeping only those which the rig takes."
        ]
    rows = []
    for name, value in at.scenario.items():
        axis, remark = study.lab[name], "makes no difference" if name in at.free else ""
        predicted, lower, upper, chosen = (
            labels.setting(study, name, each)
            for each in (plan.prediction.scenario[name], axis.lower, axis.upper, value)
        )
        allowed = f"{lower} to {upper}" if not axis.fixed else "fixed"
        allowed += f", {len(axis.values)} values" if axis.values and not axis.fixed else ""
        remark = f"at the {at.at_bound[name]} bound" if name in at.at_bound else remark
        rows.append([labels.label(study, name), predicted, allowed, chosen, remark])
    blocks: list[Block] = [
        PageTable(["Control", "Prediction", "Lab", "Experiment", ""], rows)
        if rows
        else "The study has no controls, so there is only one scenario.",
        "The distance compares the QoI's influence matrix here with the prediction's. It is 0 for "
        "a perfect match, and 1 for a scenario in which the QoI responds to nothing. As a rule of "
        f"thumb, up to {FAIR} is good and above {POOR} is poor. The search evaluated "
        f"{at.evaluations} scenarios.",
    ]
    if at.profiles:
        blocks.append(_profiles(study, at))
    if at.widening:
        header = ["Control", "Limit", "Widened to", "Distance", "Gain", "Best scenario then"]
        options = [
            [*limit_cells(study, w.control, w.limit, w.widened), w.distance, w.gain, w.scenario]
            for w in at.widening
        ]
        blocks += ["What to buy: each limit of the lab, widened alone.", PageTable(header, options)]
    elif at.at_bound:
        blocks.append("To learn what wider limits would gain, set widen under [search].")
    return blocks


def _with_sd(value: float, sd: float, unit: str = "") -> str:
    text = f"{value:.5g} {unit}".rstrip()
    return f"{text} (sd {sd:.2g})" if sd > 0 else text


def _sensor_blocks(result: Design, plan: Plan) -> list[Block]:
    if not plan.sensors:
        return []
    study = result.study.on_rig(plan.rig)
    field = next(iter((result.shown_fields or {}).get("validation", ())), None)
    figures = [sensor_figure(study, each, plan.recommended, field) for each in plan.maps]
    blocks: list[Block] = [figure for figure in figures if figure is not None]
    rows = [
        [
            s.observable,
            s.at,
            _with_sd(s.distance, s.distance_sd),
            _with_sd(s.mean, s.sd, labels.unit_of(study, s.observable)),
            s.status,
        ]
        for s in plan.sensors[:_LISTED]
    ]
    header = ["Observable", "At", "Sensor distance", "Expected reading", "Status"]
    blocks.append(PageTable(header, rows))
    if len(plan.sensors) > _LISTED:
        counts = Counter(sensor.status for sensor in plan.sensors)
        out = [f"{counts[status]} {why}" for status, why in _RULED_OUT.items() if counts[status]]
        text = f"These are the best of {len(plan.sensors)} sensors, which design.json lists."
        blocks.append(text + (f" Of those, {_and(out)}. They are ruled out." if out else ""))
    if plan.sensor_sets:
        sets = [
            [
                len(each.sensors),
                _sensor_names(study, each.sensors),
                each.distance,
                each.gain,
                "every set" if each.exhaustive else "beam search",
            ]
            for each in plan.sensor_sets
        ]
        blocks += [
            "The best set of each size. A set's distance is that of its sensors' mean matrix, and "
            "its gain is how much lower that is than the row above.",
            PageTable(["Sensors", "Set", "Distance", "Gain", "Tried"], sets),
        ]
    return blocks


def sections(result: Design) -> list[Section]:
    shown = [Section("The rigs, best first", _rigs(result))]
    for plan in result.plans:
        suffix = f" for {plan.name}" if result.campaign else ""
        named = {"prediction": plan.prediction, "experiment": plan.validation}
        matrices: list[Block] = [
            eigenpairs(result.inputs, named, result.settings),
            spectra.summary(result.study, named),
            spectra.method_in_words(result.settings),
        ]
        shown += [
            Section(f"Scenario{suffix}", _scenario_blocks(result, plan)),
            Section(f"Sensors{suffix}", _sensor_blocks(result, plan)),
            Section(f"Influence matrices{suffix}", matrices),
        ]
    shown.append(random_fields_section(result))
    return [*shown, fields_section(result.shown_fields, result.shown_sensors)]

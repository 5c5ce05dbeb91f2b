"""The report of ``predict``."""

import itertools
import math
from collections.abc import Callable
from functools import partial

from fevaldesign.lab.data import name_of
from fevaldesign.methods.predict.results import Outlook, Prediction
from fevaldesign.model.effort import effort_for
from fevaldesign.report import data_figures as shared
from fevaldesign.report.limit import (
    budget_blocks,
    budget_in_words,
    distribution_figure,
    limit_in_words,
)
from fevaldesign.report.mesh import counted_in_words, error_in_words
from fevaldesign.report.model_error import (
    FORECAST_HEADER,
    assumptions,
    chance,
    forecast_cells,
    forecast_in_words,
    limit_cells,
    of_qoi,
    on_specimens,
    plan_table,
    rounded,
)
from fevaldesign.report.page import Block, PageTable, Section
from fevaldesign.report.predict_figures import flaw_figure, growth_figure
from fevaldesign.report.random_fields import random_fields_section
from fevaldesign.report.record import parameter_blocks, record_blocks
from fevaldesign.report.rig_figures import rigs_figure, states_figure
from fevaldesign.report.spending import run_in_words, runs_table
from fevaldesign.report.terms import counted
from fevaldesign.study import Study, labels

TITLE = "How wrong the prediction is"
_TERMS = {
    "parameter": "the parameter '{}'",
    "suspect": "the suspect '{}'",
    "output": "the {} itself",
    "mesh": "the {}",
}


def _digits(result: Prediction) -> int:
    """Return enough digits to tell the interval's ends apart, and at least four."""
    lower, upper = result.qoi.interval
    if not upper > lower:
        return 6
    size = max(abs(lower), abs(upper))
    return min(max(4, 2 + math.ceil(math.log10(size / (upper - lower)))), 12)


def _culprit(result: Prediction) -> str:
    if not result.flaw_seen:
        mesh = ", the mesh's error" if result.mesh.reason is None else ""
        return f"The data show no flaw beyond the noise{mesh} and the parameters' uncertainty."
    first = result.culprits[0]
    term = _TERMS[first.kind].format(first.term)
    return f"The likeliest culprit is {term}, with a probability of {chance(first.probability)}."


def _cannot_decide(study: Study, outlook: Outlook) -> str:
    assert outlook.at_best is not None and outlook.at_best.chance_to_decide is not None
    best = outlook.at_best.chance_to_decide
    text = (
        "No experiment in this lab is likely to decide it: even a large campaign has a chance of "
        f"{chance(best)}."
    )
    wider = outlook.widen[0] if outlook.widen else None
    if wider is None or (wider.forecast.chance_to_decide or 0) <= best:
        return (
            f"{text} Widening any one limit would not help. Offer another observable, narrow the "
            f"parameters, or reconsider the {'limit' if study.model_error.limit else 'tolerance'}."
        )
    limit, widened = (
        labels.setting_with_unit(study, wider.control, x) for x in (wider.limit, wider.widened)
    )
    rig = "" if wider.rig is None else f" on the rig {wider.rig}"
    return (
        f"{text} Widen the {wider.bound} limit of {wider.control}{rig}, from {limit} towards "
        f"{widened}. All the way there, the chance is "
        f"{chance(wider.forecast.chance_to_decide or 0)}."
    )


def _mesh(result: Prediction) -> list[str]:
    mesh = result.mesh
    if mesh.reason is not None:  # a model that is cheap to call seldom has a mesh
        return [] if effort_for(result.study.model).cheap else counted_in_words(result.study, mesh)
    lines = [error_in_words(result.study, result.qoi.name, mesh)]
    if result.scatter:
        lines[0] += " Both are for parameters near the specimens' mean."
    if mesh.refine_first:
        lines.append("Refine the mesh first: that would help more than any experiment.")
    if mesh.refine_first and mesh.probability_if_converged is not None:
        lines[-1] += (
            " On a converged mesh, the probability that the model is within the tolerance would be "
            f"about {chance(mesh.probability_if_converged)}."
        )
    return lines


def _next_step(result: Prediction) -> list[str]:
    if not result.is_undecided:
        return []
    if result.outlook is None:
        return ["To be told what to run next, describe the lab under [lab] and [observables]."]
    if not result.outlook.lab_can_decide:
        return [_cannot_decide(result.study, result.outlook)]
    steps = "; ".join(
        f"{name_of(each, result.study)}, {counted(each.repeats, 'time')}" for each in result.next
    )
    expected = forecast_in_words(result.study, result.outlook.forecasts[-1], result.qoi.model)
    if result.next_runs:
        steps = "; ".join(run_in_words(result.study, run) for run in result.next_runs)
    lead = "With the same budget again, run" if result.next_runs else "Next, read"
    words = f"{lead} {steps}. With those added to these data, expect {expected}."
    return [" ".join([words, *on_specimens(result.next, "new ")])]


def _verdicts(result: Prediction) -> list[str]:
    """Return the requirements with their verdicts, and the interval."""
    qoi, digits = result.qoi, _digits(result)
    median, upper, model = (
        labels.with_unit(result.study, qoi.name, value, f".{digits}g")
        for value in (qoi.median, qoi.interval[1], qoi.model)
    )
    whose = " of the mean specimen" if result.scatter else ""
    interval = (
        f"The true {qoi.name}{whose} is about {median}, with a {100 * result.confidence:g}% "
        f"interval of {qoi.interval[0]:.{digits}g} to {upper}. The model says {model}."
    )
    if result.tolerance is None or result.probability is None:
        return [*limit_in_words(result), interval]
    return [
        *limit_in_words(result),
        f"Verdict{' on the model' if result.limit else ''}: {result.verdict}. {interval}",
        "The probability that the model is within the tolerance of "
        f"{of_qoi(result.study, rounded(result.tolerance))} is {chance(result.probability)}. A "
        f"verdict needs {100 * result.confidence:g}% either way.",
    ]


def _heading(name: str, result: Prediction) -> str:
    where = labels.settings(result.study, result.qoi.scenario)
    return f"{name}, at {where}" if where else name


def _untested(result: Prediction) -> list[str]:
    own = "the part's own model, with its joints and boundary conditions"
    terms = [own if e.kind == "output" else _TERMS[e.kind].format(e.term) for e in result.untested]
    return [f"No experiment has tested {', or '.join(terms)}."] if terms else []


def _own_answer(result: Prediction) -> list[str]:
    reaches = [
        f"Of the QoI's sensitivity to '{name}', {reach.share:.0%} lies beyond the lab's states."
        for name, reach in result.beyond.suspects.items()
        if name in result.study.model.suspects
    ]
    return [
        *_verdicts(result),
        " ".join([_culprit(result), *reaches]),
        *_untested(result),
        budget_in_words(result),
        *_mesh(result),
        *_next_step(result),
    ]


def answer(result: Prediction) -> list[str]:
    further = [
        f"For {_heading(name, each)}. {' '.join(_verdicts(each))}"
        for name, each in result.further.items()
    ]
    return [*_own_answer(result), *further]


def _flaw(result: Prediction) -> list[Block]:
    rows = [[each.term, each.kind, chance(each.probability)] for each in result.culprits]
    return [
        _culprit(result),
        PageTable(["Term", "Kind", "Probability of the largest error"], rows),
        flaw_figure(result),
    ]


def _spell_interval(
    interval: tuple[float, float] | None, spelt: Callable[[float], str] = "{:.5g}".format
) -> str | None:
    if interval is None:
        return None
    lower, upper = map(spelt, interval)
    return lower if lower == upper else f"{lower} to {upper}"


def _beyond(result: Prediction) -> list[Block]:
    rows = []
    for name, r in result.beyond.controls.items():
        spelt = partial(labels.setting, result.study, name)
        ranges = _spell_interval(r.data, spelt), _spell_interval(r.prediction, spelt)
        rows.append([labels.label(result.study, name), *ranges, f"{r.share:.0%}"])
    for name, r in result.beyond.suspects.items():
        rows.append(
            [
                f"state of {name}",
                _spell_interval(r.data),
                _spell_interval(r.prediction),
                f"{r.share:.0%}",
            ]
        )
    return [
        *states_figure(result),
        PageTable(["", "In the data", "At the prediction", "Beyond the data"], rows),
        "For a control, the last column is the share of the way to the prediction that the data do "
        "not cover. For a suspect, it is the share of the QoI's sensitivity in states that no "
        "experiment reached.",
    ]


def _next(result: Prediction) -> list[Block]:
    outlook = result.outlook
    if outlook is None:
        return []
    blocks: list[Block] = [
        "Each forecast is for these data with its row and all above it.",
        plan_table(result.study, result.next, outlook.forecasts),
    ]
    if result.next_runs:
        blocks = [
            "The same budget again would buy these.",
            runs_table(result.study, result.next_runs),
        ]
    if not outlook.lab_can_decide:
        blocks.append(_cannot_decide(result.study, outlook))
    if outlook.widen:
        header = ["Rig", "Control", "Limit", "Widened to", *FORECAST_HEADER]
        rows = [
            [
                w.rig,
                *limit_cells(result.study, w.control, w.limit, w.widened),
                *forecast_cells(result.study, w.forecast),
            ]
            for w in outlook.widen
        ]
        blocks.append(PageTable(header, rows))
    return blocks


def _back_test(result: Prediction) -> list[Block]:
    test = result.back_test
    if test is None:
        return ["There is no back-test, since there are too few experiments to hold any out."]
    rows = [
        [
            e.scenario,
            labels.label(result.study, e.observable),
            e.at,
            _spell_interval(e.interval),
            e.data_mean,
            f"{e.p_value:.2g}",
        ]
        for e in test.hidden
    ]
    return [
        f"The back-test {'passed' if test.passed else 'failed'}. It holds out the experiments "
        "nearest to the prediction, and predicts them from the rest.",
        PageTable(["Scenario", "Observable", "At", "Predicted", "Read", "p-value"], rows),
    ]


def _noise(study: Study, observable: str, noise: float | str) -> str:
    return noise if isinstance(noise, str) else labels.with_unit(study, observable, noise, ".3g")


def _experiments(result: Prediction) -> list[Block]:
    rows = [
        [
            e.rig,
            e.scenario,
            labels.label(result.study, e.observable),
            e.at,
            e.specimen,
            e.count,
            e.data_mean,
            e.model,
            f"{e.discrepancy:+.2%}",
        ]
        for e in result.experiments[: shared.MOST_ROWS]
    ]
    noises = ", ".join(
        f"{_noise(result.study, name, noise)} for {name}" for name, noise in result.noise_sd.items()
    )
    header = ["Rig", "Scenario", "Observable", "At", "Specimen", "Repeats"]
    return [
        PageTable([*header, "Mean reading", "Model", "Discrepancy"], rows),
        *shared.cut_short(len(result.experiments)),
        *shared.outlier_table(result.study, result.outliers),
        f"The noise of one reading is {noises}. A discrepancy is a share of the model's value. If "
        "that value is mostly an offset, or a flaw could take it through zero, it is a share of "
        "what the inputs move the value by.",
    ]


def _figures(result: Prediction) -> list[Block]:
    figures = [growth_figure(result), *rigs_figure(result)]
    return [*([distribution_figure(result)] if result.limit else []), *figures]


def _further(name: str, result: Prediction) -> Section:
    blocks = [*_own_answer(result), *_figures(result), *budget_blocks(result), *_beyond(result)]
    return Section(f"Prediction {_heading(name, result)}", blocks)


def sections(result: Prediction) -> list[Section]:
    return [
        Section("The prediction", _figures(result)),
        Section("The error budget", budget_blocks(result)),
        random_fields_section(result),
        Section("The record", record_blocks(result)),
        Section("The parameters", parameter_blocks(result)),
        Section("The flaw", _flaw(result)),
        Section("The mesh", counted_in_words(result.study, result.mesh)),
        Section("How far the prediction lies beyond the data", _beyond(result)),
        *itertools.starmap(_further, result.further.items()),
        Section("Next experiments", _next(result)),
        Section("Back-test", _back_test(result)),
        Section("The data", _experiments(result)),
        assumptions(result.study, result.prior),
        Section("How the data were read", result.notes),
    ]

"""The report of ``design-prediction``."""

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.design_prediction import PredictionDesign
from fevaldesign.report.mesh import counted_in_words, error_in_words
from fevaldesign.report.model_error import (
    assumptions,
    forecast_in_words,
    of_qoi,
    on_specimens,
    plan_table,
    rounded,
)
from fevaldesign.report.page import (
    COLOURS,
    Block,
    Picture,
    Section,
    logarithmic,
    new_figure,
    picture,
)
from fevaldesign.report.terms import counted
from fevaldesign.study import labels

TITLE = "Experiments for the prediction"
_SPOKEN = 10


def answer(result: PredictionDesign) -> list[str]:
    name, model, count = result.qoi["name"], result.qoi["model"], len(result.experiments)
    study = result.study
    steps = [
        f"{number}. Read {name_of(each, study)}, {counted(each.repeats, 'time')}."
        for number, each in enumerate(result.experiments[:_SPOKEN], 1)
    ]
    if count > _SPOKEN:
        steps.append(f"The report lists the other {count - _SPOKEN}.")
    return [
        f"To learn how wrong the prediction {name} = {labels.with_unit(study, name, model, '.5g')} "
        f"is, run {counted(count, 'experiment')}.",
        *steps,
        *on_specimens(result.experiments),
        f"Expect {forecast_in_words(study, result.forecast, model)}. With no data the interval is "
        f"{of_qoi(study, rounded(result.forecasts[0].width))} wide.",
        *([] if result.mesh.reason else [error_in_words(study, name, result.mesh)]),
        "Fill in the data sheet, and give it to 'fevaldesign predict'.",
    ]


def _gains(result: PredictionDesign) -> Picture:
    figure = new_figure(7.5, 3.2)
    axes, counts = figure.add_subplot(), np.arange(len(result.forecasts))
    widths = np.array([each.width for each in result.forecasts])
    narrow, wide = np.array([each.width_range for each in result.forecasts]).T
    axes.fill_between(counts, narrow, wide, color=COLOURS[0], alpha=0.2, lw=0, label="4 cases in 5")
    axes.plot(counts, widths, "o-", color=COLOURS[0], label="median")
    axes.plot(len(result.experiments), result.forecast.width, "*", ms=15, color=COLOURS[1])
    if result.tolerance is not None:
        axes.axhline(2 * result.tolerance, color=COLOURS[2], ls="--", label="twice the tolerance")
    if narrow.min() > 0:
        logarithmic(axes.yaxis)
    qoi = labels.label(result.study, result.qoi["name"])
    axes.set(xlabel="experiments done", ylabel=f"width of the interval for {qoi}")
    axes.set_xticks(counts[:: 1 + len(counts) // 16])
    axes.legend()
    return picture(
        figure,
        f"How wide the {result.confidence:.0%} interval should be after each experiment. The star "
        "marks this design. The band shows how the width depends on the flaw that turns up.",
    )


def sections(result: PredictionDesign) -> list[Section]:
    count = len(result.experiments)
    further: list[Block] = []
    if result.further:
        further = [plan_table(result.study, result.further, result.forecasts[count + 1 :])]
    chosen_from = (
        f"They were chosen from {result.experiments_tried:,} experiments at "
        f"{counted(result.scenarios_tried, 'scenario')}. Each forecast is for its row and all "
        "above it."
    )
    planned = plan_table(result.study, result.experiments, result.forecasts[1 : count + 1])
    return [
        Section("What the experiments should gain", [_gains(result)]),
        Section("Experiments", [planned, chosen_from]),
        Section("If the budget grows", further),
        Section("The mesh", counted_in_words(result.study, result.mesh)),
        assumptions(result.study, result.prior),
    ]

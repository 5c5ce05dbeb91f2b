"""The report of ``design-prediction``."""

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.design_prediction import PredictionDesign
from fevaldesign.report.mesh import counted_in_words, error_in_words
from fevaldesign.report.model_error import (
    FORECAST_HEADER,
    assumptions,
    forecast_cells,
    forecast_in_words,
    of_qoi,
    on_specimens,
    plan_table,
    rounded,
)
from fevaldesign.report.page import (
    COLOURS,
    Block,
    PageTable,
    Picture,
    Section,
    logarithmic,
    new_figure,
    picture,
)
from fevaldesign.report.random_fields import random_fields_section
from fevaldesign.report.spending import money, run_in_words, runs_table, spending_cells
from fevaldesign.report.terms import counted
from fevaldesign.study import labels

TITLE = "Experiments for the prediction"
_LISTED = 10


def _further_spending(result: PredictionDesign) -> list[str]:
    if len(result.spending) <= len(result.runs) or result.cost is None:
        return []
    last = result.spending[-1]
    width = of_qoi(result.study, rounded(last.forecast.width))
    return [f"A further {money(last.cost - result.cost)} should make it {width} wide."]


def answer(result: PredictionDesign) -> list[str]:
    study, name, model = result.study, result.qoi["name"], result.qoi["model"]
    steps = [f"Read {name_of(e, study)}, {counted(e.repeats, 'time')}" for e in result.experiments]
    what = f"run {counted(len(steps), 'experiment')}"
    if result.cost is not None and result.budget is not None:
        steps = [f"Run {run_in_words(study, run)}" for run in result.runs]
        runs = counted(sum(run.count for run in result.runs), "run")
        what = f"make {runs}, for {money(result.cost)} of the budget of {money(result.budget)}"
    listed = [f"{number}. {step}." for number, step in enumerate(steps[:_LISTED], 1)]
    if len(steps) > _LISTED:
        listed.append(f"The report lists the other {len(steps) - _LISTED}.")
    several = len({each.rig for each in result.experiments}) > 1
    return [
        f"To learn how wrong the prediction {name} = {labels.with_unit(study, name, model, '.5g')} "
        f"is, {what}.",
        *listed,
        *on_specimens(result.experiments),
        f"Expect {forecast_in_words(study, result.forecast, model)}. With no data the interval is "
        f"{of_qoi(study, rounded(result.forecasts[0].width))} wide.",
        *_further_spending(result),
        *([] if result.mesh.reason else [error_in_words(study, name, result.mesh)]),
        "Fill in each rig's data sheet, and give them all to 'fevaldesign predict'."
        if several
        else "Fill in the data sheet, and give it to 'fevaldesign predict'.",
    ]


def _gains(result: PredictionDesign) -> Picture:
    figure = new_figure(7.5, 3.2)
    axes, forecasts = figure.add_subplot(), list(result.forecasts)
    done, step = np.arange(len(forecasts)), "experiment"
    if result.spending:
        forecasts = [forecasts[0], *(each.forecast for each in result.spending)]
        done, step = np.array([0, *(each.cost for each in result.spending)]), "sum is spent"
    else:
        axes.set_xticks(done[:: 1 + len(done) // 16])
    widths = np.array([each.width for each in forecasts])
    narrow, wide = np.array([each.width_range for each in forecasts]).T
    axes.fill_between(done, narrow, wide, color=COLOURS[0], alpha=0.2, lw=0, label="80% band")
    axes.plot(done, widths, "o-", color=COLOURS[0], label="median")
    planned = result.cost or len(result.experiments)
    axes.plot(planned, result.forecast.width, "*", ms=15, color=COLOURS[1])
    if result.tolerance is not None:
        axes.axhline(2 * result.tolerance, color=COLOURS[2], ls="--", label="twice the tolerance")
    if narrow.min() > 0:
        logarithmic(axes.yaxis)
    qoi = labels.label(result.study, result.qoi["name"])
    axes.set_xlabel("money spent" if result.spending else "experiments done")
    axes.set_ylabel(f"width of the interval for {qoi}")
    axes.legend()
    return picture(
        figure,
        f"How wide the {result.confidence:.0%} interval should be after each {step}. The star "
        "marks this design. The width depends on the model's flaw, which is not yet known.",
    )


def _runs(result: PredictionDesign) -> list[Section]:
    rows = [
        [*spending_cells(each), *forecast_cells(result.study, each.forecast)]
        for each in result.spending
    ]
    note = (
        "Each row adds to the one above it. Forecasts come from random draws, so a small gain may "
        "not show."
    )
    return [
        Section("Runs", [runs_table(result.study, result.runs)]),
        Section("What each sum buys", [PageTable(["Spent", "Runs", *FORECAST_HEADER], rows), note]),
    ]


def _experiments(result: PredictionDesign) -> list[Section]:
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
    return [Section("Experiments", [planned, chosen_from]), Section("If the budget grows", further)]


def sections(result: PredictionDesign) -> list[Section]:
    return [
        Section("What the experiments should gain", [_gains(result)]),
        *(_runs(result) if result.runs else _experiments(result)),
        random_fields_section(result),
        Section("The mesh", counted_in_words(result.study, result.mesh)),
        assumptions(result.study, result.prior),
    ]

"""The report of ``design-calibration``."""

import numpy as np

from fevaldesign.errors import by_field
from fevaldesign.lab.data import Experiment, name_of
from fevaldesign.lab.noise.model import Noise
from fevaldesign.methods.design_calibration.criteria import criterion_named
from fevaldesign.methods.design_calibration.method import CalibrationDesign
from fevaldesign.report import data_figures as shared
from fevaldesign.report.page import COLOURS, Block, PageTable, Section, picture
from fevaldesign.report.random_fields import of_modes, random_fields_section, without_modes
from fevaldesign.report.spending import money, run_in_words, runs_table, spending_cells
from fevaldesign.report.terms import counted
from fevaldesign.study import labels
from fevaldesign.study.distributions import centre, spread

TITLE = "Calibration experiments"
_DESIGNS = {
    "local": "from the Fisher information at the prior's mean",
    "averaged": "from the Fisher information, averaged over the prior",
    "bayesian": "from a Laplace approximation of the posterior, averaged over the prior",
}
#: The most steps that the answer lists.
_MOST_STEPS = 10


def _with_repeats(result: CalibrationDesign) -> list[tuple[Experiment, int]]:
    groups: dict[str, list[Experiment]] = {}
    for e in result.experiments:
        groups.setdefault(repr((e.scenario, e.observable, e.at)), []).append(e)
    return [(same[0], len(same)) for same in groups.values()]


def answer(result: CalibrationDesign) -> list[str]:
    study, groups = result.study, _with_repeats(result)
    steps = [
        f"{index}. Read {name_of(e, study)}" + (f", {repeats} times." if repeats > 1 else ".")
        for index, (e, repeats) in enumerate(groups, 1)
    ]
    if result.runs:
        steps = [f"{n}. Run {run_in_words(study, run)}." for n, run in enumerate(result.runs, 1)]
    if len(steps) > _MOST_STEPS:
        steps[_MOST_STEPS:] = [f"The report lists the other {len(steps) - _MOST_STEPS}."]
    errors = ", ".join(
        f"{labels.with_unit(study, name, error, '.3g')} for {name}"
        for name, error in without_modes(result.study, result.standard_error).items()
    )
    criterion = criterion_named(result.criterion)
    unit = ", for each unit of noise" if None in result.noise_sd.values() else ""
    noises = [Noise.of(study, name) for name in result.noise_sd]
    if unit and all(noise.relative for noise in noises):
        unit = ", times the relative noise (0.05 for 5%)"
    beside = f", beside the {result.readings_done:,} that are done" if result.readings_done else ""
    if result.cost is not None and result.budget is not None:
        beside += f", for {money(result.cost)} of the budget of {money(result.budget)}"
    runs = []
    if any(noise.correlated for noise in noises) and not result.runs:
        runs = ["Readings that differ only along the drift are taken to come from one new run."]
    return [
        f"Take {counted(len(result.experiments), 'reading')} to calibrate "
        f"{', '.join(by_field(result.standard_error))}{beside}.",
        *steps,
        f"They minimise {criterion.description} (criterion {result.criterion}), "
        f"{_DESIGNS[result.design]}." + (errors and f" Expect standard errors of {errors}{unit}."),
        *of_modes(study, result.standard_error),
        *runs,
        "This is the best design that the search found. It does not prove that none is better.",
    ]


def _figure(result: CalibrationDesign) -> list[Block]:
    chosen = np.arange(len(result.candidates)) < len(_with_repeats(result))
    drawn = []
    for observable in result.noise_sd:
        rows = np.flatnonzero([each.observable == observable for each in result.candidates])
        settings = [dict(result.candidates[index].settings) for index in rows]
        for name in settings[0] if settings else ():
            x = np.array([each[name] for each in settings])
            drawn += [(observable, name, x, rows)] * bool(np.ptp(x))
    if not (drawn := drawn[: shared.MOST_PANELS]):
        return []
    figure, every = shared.panels(len(drawn))
    for axes, (observable, name, x, rows) in zip(every, drawn, strict=True):
        errors, ours = result.fit_errors[rows], chosen[rows]
        axes.plot(x[~ours], errors[~ours], ".", ms=2.5, alpha=0.5, color=COLOURS[0])
        axes.plot(x[ours], errors[ours], "*", ms=13, color=COLOURS[1], mec="w")
        label = labels.label(result.study, name)
        axes.set(xlabel=label, ylabel="error of the fit / noise", title=observable)
        axes.locator_params(axis="x", nbins=4)
    caption = (
        "The standard error that the calibrated model will have at experiments all over the lab, "
        "against each setting. Stars mark the chosen ones."
    )
    return [picture(figure, caption)]


def sections(result: CalibrationDesign) -> list[Section]:
    plan = [
        [e.rig, e.scenario, labels.label(result.study, e.observable), e.at, repeats]
        for e, repeats in _with_repeats(result)
    ]
    priors, own = result.study.parameters, without_modes(result.study, result.standard_error)
    errors = [
        [labels.label(result.study, name), centre(priors[name]), spread(priors[name]), error]
        for name, error in own.items()
    ]
    planned = PageTable(["Rig", "Scenario", "Observable", "At", "Repeats"], plan)
    sums = [
        [*spending_cells(e), *(e.standard_error[name] for name in own)] for e in result.spending
    ]
    header = ["Spent", "Runs", *(f"Standard error of {name}" for name in own)]
    expected = PageTable(["Parameter", "Prior mean", "Prior sd", "Expected standard error"], errors)
    return [
        Section("Experiments", [runs_table(result.study, result.runs) if result.runs else planned]),
        random_fields_section(result),
        Section("What each sum buys", [PageTable(header, sums)] if sums else []),
        Section(
            "What they will determine",
            [
                *([expected] if errors else []),
                "The design takes the model to be right. It puts few readings where they tell "
                "most of the parameters, and so may not show a wrong model: validation does that.",
                *_figure(result),
            ],
        ),
        Section("How the data were read", result.notes),
    ]

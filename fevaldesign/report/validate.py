"""The report of ``validate``."""

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.validate import metrics
from fevaldesign.methods.validate.results import JudgedExperiment, Validation
from fevaldesign.report import data_figures as shared
from fevaldesign.report.layout import legend_above
from fevaldesign.report.model_error import LAB_ONLY_NOTE
from fevaldesign.report.page import COLOURS, Block, PageTable, Picture, Section, new_figure, picture
from fevaldesign.report.terms import counted
from fevaldesign.study import Study, labels

TITLE = "Validation of the model"


def _worst_first(result: Validation) -> list[JudgedExperiment]:
    def badness(e: JudgedExperiment) -> tuple[float, float]:
        return e.reliability, -e.area / e.tolerance if e.tolerance else -np.inf

    return sorted(result.experiments, key=badness)


def _pooled(result: Validation) -> list[str]:
    if (pooled := result.pooled) is None or (len(result.experiments), result.rule) == (1, "each"):
        return []
    lower, upper = pooled.reliability_interval
    is_used = result.rule == "pooled"
    role = "The verdict rests on that" if is_used else "It does not decide the verdict"
    return [
        f"Pooled over all {pooled.count:,} readings, the reliability is {pooled.reliability:.3g} "
        f"({result.confidence * 100:g}% interval {lower:.3g} to {upper:.3g}). {role}."
    ]


def _prediction(result: Validation) -> list[str]:
    if (qoi := result.qoi) is None:
        return []
    mean = labels.with_unit(result.study, qoi.name, qoi.mean, ".5g")
    return [
        f"The model predicts {qoi.name} = {mean}, with a standard deviation of "
        f"{qoi.sd:.3g} over the parameters (95% from {qoi.quantiles[0]:.5g} to "
        f"{qoi.quantiles[2]:.5g})."
    ]


def answer(result: Validation) -> list[str]:
    if result.verdict == "too uncertain":
        return [
            "Verdict: too uncertain. The prediction would be of no use even if the model were "
            "right, so the data were not judged.",
            *_prediction(result),
            f"The study allows a standard deviation of {result.study.validation.max_qoi_sd:g}. "
            "Narrow the parameters first: 'fevaldesign design-calibration' chooses experiments "
            "for that, and 'fevaldesign calibrate' uses their data.",
        ]
    worst, count = _worst_first(result)[0], len(result.experiments)
    failed = sum(e.reliability < result.threshold for e in result.experiments)
    which, tally = "The experiment", ""
    if count > 1:
        which = "The worst"
        tally = f"{count - failed} of {count} experiments reach the threshold. "
    distances = [
        f"{name} distance {value:.3g}"
        for name, value in [("scenario", worst.distance), ("sensor", worst.sensor_distance)]
        if value is not None
    ]
    lower, upper = worst.reliability_interval
    tolerance = labels.with_unit(result.study, worst.observable, worst.tolerance, "g")
    is_pooled = result.rule == "pooled"
    return [
        f"Verdict: the model is {result.verdict}"
        + ("." if result.sure else ", but the data are too few to be sure."),
        *(_pooled(result) if is_pooled else []),
        f"{tally}{which}, {name_of(worst, result.study)}, has a reliability of "
        f"{worst.reliability:.3g} ({result.confidence * 100:g}% interval {lower:.3g} to "
        f"{upper:.3g}, from {counted(worst.count, 'repeat')}), against a threshold of "
        f"{result.threshold:g}.",
        f"Its absolute discrepancy lies between {worst.discrepancy[0]:.3g} and "
        f"{worst.discrepancy[2]:.3g} (central 95%), against a tolerance of {tolerance}."
        + (f" It has {' and '.join(distances)}." if distances else ""),
        *([] if is_pooled else _pooled(result)),
        *_prediction(result),
        *([LAB_ONLY_NOTE] if result.qoi is not None else []),
    ]


def _listed(result: Validation) -> list[JudgedExperiment]:
    if len(result.experiments) > shared.MOST_ROWS:
        return _worst_first(result)[: shared.MOST_ROWS]
    return list(result.experiments)


def _spelt(*numbers: float | None) -> list[str | None]:
    return [None if number is None else f"{number:.3g}" for number in numbers]


def _comparison_errors(result: Validation) -> list[Block]:
    rows = []
    for e in _listed(result):
        if (c := e.comparison) is not None:
            spelt = _spelt(c.error, c.numerical, c.input, c.experimental, c.validation)
            rows.append([e.scenario, labels.label(result.study, e.observable), e.at, *spelt])
    header = ["Error E", "Numerical", "Input", "Experimental", "Validation uncertainty"]
    return [
        "E is the model's mean less the mean reading. Beside it are standard uncertainties from "
        "the mesh, the parameters and the noise, and the root of the sum of their squares. The "
        "model error lies within about twice that validation uncertainty of E. An uncertainty that "
        "is not shown is unknown, and counts as zero. None of this enters the verdict.",
        PageTable(["Scenario", "Observable", "At", *header], rows),
    ]


def _table(result: Validation) -> list[Block]:
    header = ["Scenario", "Observable", "At", "Repeats", "Reliability", "Area", "Passes"]
    rows = [
        [
            *(e.scenario, labels.label(result.study, e.observable), e.at, e.count),
            shared.spell_interval(e.reliability, e.reliability_interval),
            shared.spell_interval(e.area, e.area_interval),
            "yes" if e.reliability >= result.threshold else "no",
            *_spelt(e.distance, e.sensor_distance),
        ]
        for e in _listed(result)
    ]
    return [
        "The reliability is the probability that a reading and the model differ by less than the "
        "tolerance. The area between their distribution functions is in the observable's unit. "
        f"Brackets hold {result.confidence * 100:g}% confidence intervals. The distances say how "
        "unlike the prediction an experiment is: 0 is a perfect match.",
        PageTable([*header, "Scenario distance", "Sensor distance"], rows),
        *shared.cut_short(len(result.experiments)),
    ]


def _discrepancies(result: Validation, drawn: list[JudgedExperiment]) -> Picture:
    figure, every = shared.panels(len(drawn))
    study, levels = result.study, np.linspace(0, 1, 401)
    for axes, e in zip(every, drawn, strict=True):
        axes.plot(metrics.discrepancy_quantiles(e.model, e.readings, levels), levels)
        axes.axvline(e.tolerance, color=COLOURS[1], ls="--", label="tolerance")
        axes.axhline(result.threshold, color=COLOURS[6], ls=":", label="threshold")
        label = f"absolute discrepancy in {labels.label(study, e.observable)}"
        axes.set(xlabel=label, ylabel="probability", xlim=(0, None))
        shared.set_title(axes, name_of(e, study))
    legend_above(figure)
    return picture(
        figure,
        "The distribution function of the absolute discrepancy, worst experiment first. An "
        "experiment passes if its curve reaches the threshold before the tolerance.",
    )


def _areas(study: Study, drawn: list[JudgedExperiment]) -> Picture:
    figure, every = shared.panels(len(drawn))
    for axes, e in zip(every, drawn, strict=True):
        readings = metrics.thinned(np.sort(e.readings), 1000)
        x = np.sort(np.concatenate([e.model, readings]))
        pad = 0.05 * (x[-1] - x[0]) or 0.05 * e.tolerance or 1.0
        x = np.concatenate([[x[0] - pad], x, [x[-1] + pad]])
        curves = [
            np.searchsorted(part, x, side="right") / len(part) for part in (e.model, readings)
        ]
        axes.fill_between(x, *curves, step="post", color=COLOURS[6], alpha=0.15, lw=0)
        for curve, label in zip(curves, ["model", "readings"], strict=True):
            axes.step(x, curve, where="post", label=label)
        axes.set(xlabel=labels.label(study, e.observable), ylabel="probability")
        axes.locator_params(axis="x", nbins=5)
        shared.set_title(axes, name_of(e, study))
    legend_above(figure)
    return picture(figure, "The two distribution functions. The shaded area is the area metric.")


def _qoi(result: Validation) -> list[Block]:
    if (qoi := result.qoi) is None or not qoi.sd > 1e-12 * abs(qoi.mean):
        return list(_prediction(result))
    figure = new_figure(6.0, 2.6)
    axes = figure.add_subplot()
    shown = tuple(np.quantile(qoi.values, [0.001, 0.999]))
    bins = int(np.clip(len(qoi.values) ** 0.5, 5, 60))
    axes.hist(qoi.values, bins, range=shown, density=True, alpha=0.7)
    axes.set(xlabel=labels.label(result.study, qoi.name), ylabel="density")
    caption = f"The QoI at the prediction scenario, over {result.samples:,} parameter samples."
    return [*_prediction(result), picture(figure, caption)]


def sections(result: Validation) -> list[Section]:
    of_experiments = []
    if drawn := _worst_first(result)[:6]:  # two rows of panels
        of_experiments = [
            Section("Experiments", _table(result)),
            Section("Comparison error, as in ASME V&V 20", _comparison_errors(result)),
            shared.trajectory_section(result.study, result.trajectories, "its parameters"),
            Section("Discrepancies", [_discrepancies(result, drawn), _areas(result.study, drawn)]),
        ]
    return [
        *of_experiments,
        Section("The prediction", _qoi(result)),
        Section("How the data were read", result.notes),
    ]

"""What the reports say of carrying the model's error to the prediction."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fevaldesign.lab.data import PlannedExperiment, PlannedOnSpecimens
from fevaldesign.report.page import PageTable, Section
from fevaldesign.report.terms import counted
from fevaldesign.study import Study, labels

if TYPE_CHECKING:  # the reports of other commands need none of that package
    from fevaldesign.model_error.forecast import Forecast
    from fevaldesign.model_error.prior import NamedPrior

#: The columns of `forecast_cells`.
FORECAST_HEADER = ("Interval width", "Chance of a verdict")
#: For the reports of the commands that judge the model in the lab alone.
LAB_ONLY_NOTE = (
    "Agreement in the lab is not agreement at the prediction. To learn how wrong the prediction "
    "is, use 'fevaldesign design-prediction' and 'fevaldesign predict'."
)


def _of_readings(study: Study) -> str:
    biased = study.biases
    bias = f"Only {', '.join(biased)} may have a bias" if biased else "They have no bias"
    settings = "all settings are exact"
    if inexact := dict.fromkeys(name for _, name in study.all_tolerances):
        settings = f"all settings but {', '.join(inexact)} are exact"
    return (
        f"The readings have normal noise of the kind that the study names. {bias}, and {settings}."
    )


def _of_specimens(study: Study) -> str:
    if not study.scatter:
        return (
            "Each parameter has one true value in the lab and at the prediction. So the interval "
            "is that of the mean specimen, and does not say how far single specimens scatter."
        )
    return (
        f"Only {', '.join(study.scatter)} may differ between specimens, independently, and as a "
        "normal or a lognormal distribution says. A few specimens cannot test that far out in its "
        "tail. Those in the lab are a random sample of those in service, and share one flaw."
    )


def _of_rigs(study: Study) -> list[str]:
    if all(map(study.stages_prediction, study.rigs)):
        return []
    return [
        "A parameter or a suspect of one name is the same thing on every rig and in the part, and "
        "a suspect's state has one meaning and one unit. Every other error is each model's own. "
        "Where a rig shares a suspect with the part, their other errors are equally likely, and of "
        "a like size."
    ]


def assumptions(study: Study, prior: "NamedPrior") -> Section:
    """Return the assumptions of the statistical model, with the numbers of its ``prior``."""
    numbers = [[name, f"{value:g}"] for name, value in prior.numbers.items()]
    origin = "that was fitted to real model errors" if prior.is_fitted else "that the caller gave"
    return Section(
        "What the interval assumes",
        [
            "The model's error is the sum of flaws and a smooth discrepancy. A flaw is a factor "
            "on a suspect, a parameter or the output: a constant, or roughly a power law of the "
            "suspect's local state or of the controls.",
            "The same laws hold in the lab and at the prediction. A suspect's flaw may set in at a "
            "threshold, and the discrepancy may grow. No data below a threshold can show it, and a "
            "new regime beyond the lab is the usual reason why the interval misses.",
            "A suspect is the likeliest culprit from the start. Where the data cannot tell it from "
            "another term, a wrong suspect can give a wrong interval.",
            *_of_rigs(study),
            _of_readings(study),
            _of_specimens(study),
            "A parameter that is given as a bare number may have been fitted to these data.",
            f"Where the data say little, the interval is mostly the prior. It is '{prior.name}', "
            f"the one {origin}.",
            PageTable(["Constant of the prior", "Value"], numbers),
        ],
    )


def rounded(value: float, digits: int = 3) -> str:
    """Spell ``value`` to so many significant ``digits``, with no exponent at ordinary sizes.

    >>> rounded(1712.3), rounded(0.012345, 2)
    ('1710', '0.012')
    """
    return f"{float(f'{value:.{digits}g}'):g}"


def of_qoi(study: Study, text: str) -> str:
    """Return the number ``text`` with the QoI's unit behind it."""
    return f"{text} {labels.unit_of(study, study.qoi or '')}".rstrip()


def limit_cells(study: Study, control: str, *limits: float) -> list[str]:
    """Return a control and some of its limits, for a row of a table."""
    return [labels.label(study, control), *(labels.setting(study, control, x) for x in limits)]


def chance(probability: float) -> str:
    """Spell a probability, without rounding it to a certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def forecast_in_words(study: Study, forecast: "Forecast", model: float) -> str:
    """Return words on ``forecast`` that follow "Expect". ``model`` is the model's QoI."""
    narrow, wide = forecast.width_range
    share = f", {forecast.width / abs(model):.1%} of the model's value" if model else ""
    likely = f"likely {rounded(narrow, 2)} to {rounded(wide, 2)}"
    text = f"an interval {of_qoi(study, rounded(forecast.width))} wide ({likely}){share}"
    if forecast.chance_to_decide is None:
        return text
    return f"{text}. The chance of a verdict is {chance(forecast.chance_to_decide)}"


def forecast_cells(study: Study, forecast: "Forecast") -> list[str | None]:
    """Return the width and the chance of a verdict of ``forecast``, for a row of a table."""
    decides = forecast.chance_to_decide
    return [of_qoi(study, rounded(forecast.width)), None if decides is None else chance(decides)]


def _specimens_of(experiment: PlannedExperiment) -> str | None:
    """Return the labels of the specimens to read, if those differ."""
    if not isinstance(experiment, PlannedOnSpecimens):
        return None
    named = list(dict.fromkeys(experiment.specimens))
    return ", ".join(named) if len(named) <= 8 else f"{len(named)}, as in the data sheet"


def on_specimens(experiments: Sequence[PlannedExperiment], kind: str = "") -> list[str]:
    """Say how many specimens ``experiments`` take, if any. ``kind``, such as "new ", names them."""
    labelled = [each for each in experiments if isinstance(each, PlannedOnSpecimens)]
    count = len({label for each in labelled for label in each.specimens})
    text = f"Take {counted(count, f'{kind}specimen')}. The data sheet says which to read when."
    return [text] if count else []


def plan_table(
    study: Study, experiments: Sequence[PlannedExperiment], forecasts: Sequence["Forecast"]
) -> PageTable:
    """List ``experiments`` with ``forecasts``, each of which is for all rows up to its own."""
    header = ["Rig", "Scenario", "Observable", "At", "Repeats", "Specimens", *FORECAST_HEADER]
    rows = [
        [
            *(each.rig, each.scenario, each.observable, each.at, each.repeats),
            _specimens_of(each),
            *forecast_cells(study, forecast),
        ]
        for each, forecast in zip(experiments, forecasts, strict=True)
    ]
    return PageTable(header, rows)

"""The report of ``rank``."""

from fevaldesign.lab.data import name_of
from fevaldesign.methods.design.cautions import match
from fevaldesign.methods.rank import RankedExperiment, Ranking
from fevaldesign.report import data_figures as shared
from fevaldesign.report.layout import legend_above
from fevaldesign.report.page import Block, PageTable, Picture, Section, new_figure, picture
from fevaldesign.report.spectra import method_in_words
from fevaldesign.report.terms import counted

TITLE = "Ranking of experiments"
_LISTED, _DRAWN = 5, 25


def _label(experiment: RankedExperiment) -> str:
    rig = "" if experiment.rig is None else f" of the {experiment.rig}"
    return experiment.name or f"row {experiment.row}{rig}"


def _distances(e: RankedExperiment) -> str:
    pairs = [("scenario", e.distance), *([("sensor", e.sensor_distance)] if e.observable else [])]
    return ", ".join(
        f"no {name} distance" if value is None else f"{name} distance {value:.3g}"
        for name, value in pairs
    )


def _match(e: RankedExperiment) -> str:
    if e.total_distance is None:
        return "unknown"
    return match(max(e.distance or 0, e.sensor_distance or 0))


def answer(result: Ranking) -> list[str]:
    best, count = result.experiments[0], len(result.experiments)
    return [
        f"Of {counted(count, 'experiment')}, {_label(best)} stands best for the prediction of "
        f"{result.prediction.qoi.name}. The match is {_match(best)}.",
        *(
            f"{place}. {_label(e)}: {name_of(e, result.study)}: {_distances(e)}."
            for place, e in enumerate(result.experiments[:_LISTED], 1)
        ),
    ]


def _bars(result: Ranking) -> Picture:
    drawn = [e for e in result.experiments[:_DRAWN] if e.distance is not None]
    figure = new_figure(8.0, 1.2 + 0.25 * len(drawn))
    axes, places = figure.add_subplot(), range(len(drawn))
    scenario = [e.distance or 0 for e in drawn]
    axes.barh(places, scenario, label="scenario")
    axes.barh(places, [e.sensor_distance or 0 for e in drawn], left=scenario, label="sensor")
    names = [_label(e)[:40] + " (no sensor distance)" * (e.total_distance is None) for e in drawn]
    axes.set_yticks(places, names)
    axes.invert_yaxis()
    axes.set_xlabel("distance from the prediction")
    legend_above(figure)
    return picture(figure, "The best experiments. A shorter bar stands better for the prediction.")


def sections(result: Ranking) -> list[Section]:
    header = ["Place", "Experiment", "Rig", "Scenario", "Observable", "At", "Scenario distance"]
    rows = [
        [
            *(place, _label(e), e.rig, e.scenario, e.observable or None, e.at),
            *(e.distance, e.sensor_distance, _match(e)),
        ]
        for place, e in enumerate(result.experiments[: shared.MOST_ROWS], 1)
    ]
    blocks: list[Block] = [
        "The order is that of the sum of the two distances.",
        PageTable([*header, "Sensor distance", "Match"], rows),
        *shared.cut_short(len(result.experiments)),
        _bars(result),
        method_in_words(result.settings),
    ]
    return [
        Section("Experiments, best first", blocks),
        Section("How the table was read", result.notes),
    ]

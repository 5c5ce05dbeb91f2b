"""The report of ``verify``."""

from typing import Any

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.verify import Verification, VerifiedExperiment
from fevaldesign.report import data_figures as shared
from fevaldesign.report.fields import draw_field
from fevaldesign.report.layout import legend_above
from fevaldesign.report.mesh import error_in_words, method_in_words
from fevaldesign.report.page import COLOURS, Block, PageTable, Section, new_figure, picture
from fevaldesign.report.terms import counted
from fevaldesign.study import labels
from fevaldesign.verification.results import DiscretisationError

TITLE = "The mesh's error"


def _worst(result: Verification) -> list[VerifiedExperiment]:
    """Return the experiment of each observable that diverges, or else has the largest error."""

    def severity(each: VerifiedExperiment) -> tuple[bool, float]:
        return each.convergence == "divergent", abs(each.error or 0)

    ordered = sorted(result.experiments, key=severity)
    return list({each.observable: each for each in ordered}.values())


def answer(result: Verification) -> list[str]:
    study, lines = result.study, []
    if (qoi := result.qoi) is not None:
        value = labels.with_unit(study, qoi.name, qoi.value, ".6g")
        lines += [
            f"The model predicts {qoi.name} = {value}. {error_in_words(study, qoi.name, qoi)}",
            *method_in_words(qoi),
        ]
    for each in _worst(result):
        own = [other for other in result.experiments if other.observable == each.observable]
        oscillating = sum(other.convergence == "oscillatory" for other in own)
        lines.append(
            f"Of {counted(len(own), 'experiment')} on {each.observable}, the worst is "
            f"{name_of(each, study)}. {error_in_words(study, each.observable, each)}"
            + (f" Convergence oscillates in {oscillating:,} of them." if oscillating else "")
        )
        lines += method_in_words(each) if each.method == "adjoint" else []
    return list(dict.fromkeys(lines))


def _draw_convergence(axes: Any, result: Verification, estimate: DiscretisationError) -> None:
    meshes = result.meshes_of_rigs.get(getattr(estimate, "rig", None) or "", result.meshes)
    spacings = [mesh.spacing for mesh in meshes][: len(estimate.values)]
    axes.plot(spacings, estimate.values, "o-", color=COLOURS[0], label="solved")
    limit, band = (
        np.nan if number is None else number
        for number in (estimate.extrapolated, estimate.uncertainty)
    )
    axes.errorbar(0, limit, band, fmt="s", capsize=4, color=COLOURS[1], label="converged")
    axes.axhline(limit, color=COLOURS[1], ls=":", lw=1)
    axes.set(xlabel="spacing, over the model's own", xlim=(-0.06, 1.06))


def _convergence(result: Verification) -> list[Block]:
    study = result.study
    shown: list[tuple[str, str, DiscretisationError]] = [
        (name_of(each, study), each.observable, each) for each in _worst(result)
    ]
    if result.qoi is not None:
        shown.insert(0, (f"{result.qoi.name} at the prediction", result.qoi.name, result.qoi))
    if not (shown := [each for each in shown if len(each[2].values) > 1]):
        return []
    figure, panels = shared.panels(min(len(shown), 6), 3.0)
    for axes, (title, name, estimate) in zip(panels, shown, strict=False):
        _draw_convergence(axes, result, estimate)
        axes.set_ylabel(labels.label(study, name))
        shared.set_title(axes, title)
    legend_above(figure)
    caption = (
        "The value on each mesh, and the converged value with its 95% band. Each observable is "
        "shown at its worst experiment."
    )
    return [picture(figure, caption)]


def _shares(result: Verification) -> list[Block]:
    if not result.shown_fields:
        return []
    ((field,),) = result.shown_fields.values()
    figure = new_figure(6.5, 4.2)
    draw_field(figure.add_subplot(projection="3d" if field.points.shape[1] == 3 else None), field)
    caption = (
        "The size of each cell's share of the QoI's error, averaged at the vertices. Refine where "
        "it is large."
    )
    return [
        picture(figure, caption),
        "The file 'fields/error_shares.pvd' beside this page holds the signed share of each cell, "
        "for ParaView.",
    ]


def _cells(estimate: DiscretisationError) -> list[Any]:
    numbers = [(estimate.error, "+.3g"), (estimate.uncertainty, ".2g"), (estimate.order, ".2f")]
    spelt = [None if number is None else f"{number:{spec}}" for number, spec in numbers]
    return [estimate.value, *spelt, estimate.convergence if len(estimate.values) > 1 else None]


def _table(result: Verification) -> list[Block]:
    study = result.study
    rows = [
        [each.scenario, labels.label(study, each.observable), each.at, *_cells(each)]
        for each in result.experiments[: shared.MOST_ROWS]
    ]
    if (qoi := result.qoi) is not None:
        rows.insert(0, [study.prediction, labels.label(study, qoi.name), None, *_cells(qoi)])
    header = ["Scenario", "Output", "At", "Value", "Error", "Uncertainty", "Order", "Convergence"]
    return [
        "The error is the converged value less the model's, with the parameters at their means.",
        PageTable(header, rows),
        *shared.cut_short(len(result.experiments)),
    ]


def sections(result: Verification) -> list[Section]:
    meshes = [
        [rig, f"{m.spacing:.3g}", m.cells, m.unknowns, m.time_steps]
        for rig, own in [(None, result.meshes), *result.meshes_of_rigs.items()]
        for m in own
    ]
    return [
        Section("Convergence", _convergence(result)),
        Section("Where to refine", _shares(result)),
        Section("Errors", _table(result)),
        Section(
            "Meshes", [PageTable(["Rig", "Spacing", "Cells", "Unknowns", "Time steps"], meshes)]
        ),
    ]

"""The figures of ``predict`` that set the rigs beside the prediction."""

import math

import numpy as np

from fevaldesign.methods.predict.results import Prediction
from fevaldesign.report import data_figures as shared
from fevaldesign.report.page import COLOURS, Picture, picture
from fevaldesign.report.predict_figures import draw_discrepancies
from fevaldesign.study import labels
from fevaldesign.study.rigs import rig_title

_PREDICTION, _RIG, _GREY = COLOURS[2], COLOURS[1], COLOURS[6]


def states_figure(result: Prediction) -> list[Picture]:
    """Draw the states of each suspect that the QoI feels, over those that each rig reached."""
    suspects = [pair for pair in result.beyond.suspects.items() if len(pair[1].felt)]
    if not (suspects := suspects[: shared.MOST_PANELS]):
        return []
    rigs = list(dict.fromkeys(rig_title(each.rig) for each in result.experiments))
    figure, panels = shared.panels(len(suspects), 2.0 + 0.3 * len(rigs))
    for axes, (name, reach) in zip(panels, suspects, strict=True):
        if np.ptp(reach.felt) > 1e-9 * np.abs(reach.felt).max():
            shares, edges = np.histogram(reach.felt, 30)
            axes.stairs(2.5 * shares / shares.max(), edges, fill=True, color=_PREDICTION)
        else:
            axes.plot(reach.prediction, [0, 2.5], color=_PREDICTION, lw=3)
        for place, rig in enumerate(rigs, 1):
            if rig in reach.rigs:
                axes.plot(reach.rigs[rig], [-place, -place], "s-", color=_RIG, lw=5, ms=5)
        if reach.data is not None:
            axes.axvline(reach.data[1], color=_GREY, ls=":", lw=1)
        axes.set_yticks([1, *range(-1, -len(rigs) - 1, -1)], [result.qoi.name, *rigs])
        axes.set(xlabel=f"state of {name}", ylim=(-len(rigs) - 0.6, 2.7))
        axes.locator_params(axis="x", nbins=4)
    caption = (
        f"Above, how the sensitivity of {result.qoi.name} to a suspect is spread over its states. "
        "Below, the states that each rig reached. Beyond those, the flaw is extrapolated."
    )
    return [picture(figure, caption)]


def rigs_figure(result: Prediction) -> list[Picture]:
    """Draw the discrepancy of each observable that is not read on the predicted part."""
    seen = [each for each in result.experiments if math.isnan(each.position)]
    observables = list(dict.fromkeys(each.observable for each in seen))[: shared.MOST_PANELS]
    if not observables:
        return []
    figure, panels = shared.panels(len(observables))
    for axes, observable in zip(panels, observables, strict=True):
        own = [each for each in seen if each.observable == observable]
        axes.axhline(0, color=_GREY, lw=0.8)
        draw_discrepancies(axes, own, "model", ms=4)
        axes.set(xlabel=f"{labels.label(result.study, observable)}, by the model")
        axes.set_ylabel("reality minus model, in %")
        axes.locator_params(axis="x", nbins=4)
        shared.set_title(axes, rig_title(own[0].rig))
    return [picture(figure, "The discrepancy of each rig's readings, with two standard errors.")]

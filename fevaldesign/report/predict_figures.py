"""The figures of ``predict``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fevaldesign.methods.predict.results import Prediction
from fevaldesign.report.layout import legend_above
from fevaldesign.report.page import COLOURS, Picture, logarithmic, new_figure, picture
from fevaldesign.study import labels

_POSTERIOR, _READINGS, _TOLERANCE, _GREY = COLOURS[0], COLOURS[1], COLOURS[2], COLOURS[6]
#: More experiments than this are thinned out.
_MOST_DRAWN = 300


def _coarsely(value: float, change: float) -> float:
    """Round an end of the path to three digits, or to two of the change along it if finer."""
    return round(value, max(_decimals(value or change, 3), _decimals(change, 2)))


def _decimals(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(value)))


def _label_path(axes: Any, result: Prediction) -> None:
    """Name the ends of the path from the lab to the prediction."""
    start, end = result.growth.start, result.study.prediction
    moving = [name for name in end if start[name] != end[name]]
    if not moving:
        axes.set_xticks([1], ["the prediction"])
        return
    ends = [
        labels.settings(
            result.study, {n: _coarsely(each[n], end[n] - start[n]) for n in moving[:4]}
        )
        for each in (start, end)
    ]
    axes.set_xticks(
        [0, 1], [f"the lab, far from the prediction\n{ends[0]}", f"the prediction\n{ends[1]}"]
    )


def draw_discrepancies(
    axes: Any, experiments: Sequence[Any], along: str, **style: Any
) -> list[float]:
    """Draw ``experiments`` against their field ``along``, and return its values that are drawn.

    Each has its discrepancy in percent, with two standard errors. ``style`` is for Matplotlib.
    """
    drawn = experiments[:: 1 + len(experiments) // _MOST_DRAWN]
    places = [getattr(each, along) for each in drawn]
    errors = [200 * each.standard_error for each in drawn]
    discrepancies = [100 * each.discrepancy for each in drawn]
    axes.errorbar(places, discrepancies, errors, fmt="o", lw=1, color=_READINGS, **style)
    return places


def growth_figure(result: Prediction) -> Picture:
    """Draw the discrepancy in the lab, the band towards the prediction, and the tolerance."""
    band, signal, qoi = result.growth.error, result.growth.signal, result.qoi
    figure = new_figure(9, 4.2)
    axes = figure.add_subplot()
    if result.tolerance is not None:
        limits = np.array([-100, 100]) * result.tolerance / signal
        axes.axhspan(
            *limits, color=_TOLERANCE, alpha=0.15, lw=0, label="tolerance at the prediction"
        )
    axes.axhline(0, color=_GREY, lw=0.8)
    interval = f"inferred error: median and {result.confidence:.0%} interval"
    axes.fill_between(
        band.at, 100 * band.lower, 100 * band.upper, color=_POSTERIOR, alpha=0.2, lw=0
    )
    axes.plot(band.at, 100 * band.median, color=_POSTERIOR, label=interval)
    last = 100 * np.array([band.median[-1], band.lower[-1], band.upper[-1]])
    axes.errorbar(
        1, last[0], np.abs(last[1:, None] - last[0]), fmt="s", color=_POSTERIOR, capsize=6, lw=2
    )
    axes.annotate(
        f"{result.verdict or 'error'}\n{last[0]:+.1f}%\n({last[1]:+.1f} to {last[2]:+.1f})",
        (1, last[0]),
        xytext=(12, 0),
        textcoords="offset points",
        va="center",
        fontweight="bold",
    )
    seen = [each for each in result.experiments if not math.isnan(each.position)]
    label = "discrepancy of a lab reading" if seen else None
    positions = [0, 1, *draw_discrepancies(axes, seen, "position", ms=5, label=label)]
    axes.set_xlim(min(positions) - 0.08, max(1.25, max(positions) + 0.05))
    _label_path(axes, result)
    is_plain = abs(signal - abs(qoi.model)) < 0.1 * signal
    axes.set_ylabel(f"reality minus model, in % of {'the model' if is_plain else 'the signal'}")
    legend_above(figure)
    caption = (
        f"The band is the error of {qoi.name} on a straight path from the lab to the prediction. "
        "Dots are the lab's readings, with two standard errors, at their place along that path. A "
        "dot may lie off the band, since its sensor and scenario feel the flaw in their own way."
    )
    if not seen:
        caption = f"The error of {qoi.name} at the prediction, inferred from the rigs' readings."
    elif result.scatter:
        caption += " Each dot is one specimen, and the band is for the mean one."
    if not is_plain:
        caption += (
            " The signal is the part of a value that the inputs move: "
            f"{labels.with_unit(result.study, qoi.name, signal, '.3g')} for the QoI."
        )
    return picture(figure, caption)


def draw_flaw(axes: Any, result: Prediction) -> None:
    flaw, band = result.flaw, result.flaw.factor
    axes.axhline(1, color=_GREY, lw=0.8)
    axes.fill_between(band.at, band.lower, band.upper, color=_POSTERIOR, alpha=0.2, lw=0)
    marker = "o" if len(band.at) == 1 else None
    axes.plot(band.at, band.median, color=_POSTERIOR, marker=marker, label="inferred factor")
    axes.set_ylabel(f"factor on {flaw.term}")
    if band.upper.max() > 20 * band.lower.min():
        logarithmic(axes.yaxis)
    if flaw.along == "path":
        _label_path(axes, result)
        return
    reach = result.beyond.suspects[flaw.term]
    bars = [
        (reach.data, 0.03, _READINGS, "the lab"),
        (reach.prediction, 0.07, _TOLERANCE, "the QoI"),
    ]
    style = {"lw": 4, "ms": 4, "transform": axes.get_xaxis_transform()}
    for states, height, colour, who in bars:
        if states is not None:
            label = f"states that {who} feels"
            axes.plot(states, [height, height], "s-", color=colour, label=label, **style)
    axes.margins(y=0.15)  # room for those bars
    axes.set_xlabel(f"state of {flaw.term}")


def flaw_figure(result: Prediction) -> Picture:
    """Draw the posterior of the likeliest culprit's flaw."""
    figure = new_figure(7.5, 3.2)
    draw_flaw(figure.add_subplot(), result)
    legend_above(figure)
    return picture(
        figure,
        f"The factor by which '{result.flaw.term}' is wrong, if it is the culprit, with its "
        f"{result.confidence:.0%} band. A factor of 1 means that the model is right.",
    )

"""What the reports on lab data share: panels of figures, trajectories, and spelt intervals."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fevaldesign.lab.noise.screening import Outlier
from fevaldesign.lab.trajectories import Trajectory
from fevaldesign.report.page import COLOURS, Block, PageTable, Section, new_figure, picture
from fevaldesign.study import Study, labels

#: The most rows of a table. The JSON file has them all.
MOST_ROWS = 200
MOST_PANELS = 12
#: The most points of a curve, and the most readings, that are drawn. More would hide each other.
_MOST_POINTS = 5000


def panels(count: int, height: float = 2.7) -> tuple[Figure, list[Any]]:
    """Return a figure and its ``count`` axes, in rows of up to three and ``height`` inches."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = new_figure(9.0 if columns > 1 else 6.0, height * rows)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def set_title(axes: Any, text: str) -> None:
    """Give ``axes`` a title of ``text``, wrapped to three lines at most."""
    unbroken = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    axes.set_title(textwrap.fill(unbroken, 36, max_lines=3), fontsize=8.5)


def spell_interval(value: float, interval: Sequence[float]) -> str:
    """Return ``value`` with its ``interval`` in brackets, to three digits."""
    upper = f"{interval[1]:.3g}" if math.isfinite(interval[1]) else "unbounded"
    return f"{value:.3g} ({interval[0]:.3g} to {upper})"


def cut_short(count: int) -> list[Block]:
    """Say that a table of ``count`` rows shows only the first, if that is so."""
    return [f"These are {MOST_ROWS} of {count:,}; the JSON file has all."] * (count > MOST_ROWS)


def _trajectory(study: Study, axes: Any, curve: Trajectory) -> None:
    some = np.unique(np.linspace(0, len(curve.x) - 1, _MOST_POINTS).astype(int))
    x, (lower, middle, upper) = curve.x[some], curve.band[:, some]
    if len(curve.x) >= 5:
        axes.fill_between(x, lower, upper, alpha=0.25, color=COLOURS[0], lw=0)
        axes.plot(x, middle, color=COLOURS[0], label="model")
    else:
        errors = np.maximum([middle - lower, upper - middle], 0)
        axes.errorbar(x, middle, errors, fmt="s", capsize=5, mfc="none", label="model")
    step = -(-curve.readings.shape[1] // _MOST_POINTS)
    axes.plot(*curve.readings[:, ::step], ".", color=COLOURS[1], ms=5, zorder=3, label="readings")
    axes.set(xlabel=labels.label(study, curve.axis), ylabel=labels.label(study, curve.observable))
    if not curve.axis:
        axes.set_xticks([])
    set_title(axes, labels.settings(study, curve.held))


def trajectory_section(study: Study, curves: Sequence[Trajectory], band: str) -> Section:
    """Draw the model's ``curves`` beside the readings. ``band`` says what its 95% band is of."""
    blocks: list[Block] = []
    if curves := curves[:MOST_PANELS]:
        figure, every = panels(len(curves), 3.0)
        for axes, curve in zip(every, curves, strict=True):
            _trajectory(study, axes, curve)
        every[0].legend()
        caption = f"The readings, and the model with the 95% band of {band}. Only the largest "
        caption += "groups of experiments are drawn"
        if any(curve.readings.shape[1] > _MOST_POINTS for curve in curves):
            caption += f", and at most {_MOST_POINTS:,} readings of each"
        blocks.append(picture(figure, caption + "."))
    return Section("Model and readings", blocks)


def outlier_table(study: Study, outliers: Sequence[Outlier]) -> list[Block]:
    """Return a sentence and a table on the ``outliers`` that were left out, if there are any."""
    if not outliers:
        return []
    rows = [
        [e.row, e.scenario, labels.label(study, e.observable), e.at, e.value, e.expected]
        for e in outliers
    ]
    header = ["Row", "Scenario", "Observable", "At", "Reading", "By its neighbours"]
    return ["These readings were left out as outliers.", PageTable(header, rows)]

"""Placing a grid of panels so that their labels fit.

Matplotlib's constrained layout measures every artist twice, which takes longer than the drawing.
Its tight layout cuts the labels off a panel of fixed aspect. This measures the text, once.
"""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

#: In inches: around each panel's labels, and above the panels for a legend of one row.
_PAD, _LEGEND_HEIGHT = 0.06, 0.25
#: In inches, also of the gap before it.
_BAR_WIDTH = 0.12
#: The labels get at most this share of the figure, however long users' names are.
_MOST_FOR_LABELS = 0.7


def colour_bar(axes: Any, drawn: Any, label: str = "") -> None:
    """Add a colour bar for the artist ``drawn``, as tall as ``axes`` whatever their aspect."""
    from_right_edge = axes.figure.dpi_scale_trans + ScaledTranslation(1, 0, axes.transAxes)
    inches_across = blended_transform_factory(from_right_edge, axes.transAxes)
    beside = axes.inset_axes([_BAR_WIDTH, 0, _BAR_WIDTH, 1], transform=inches_across)
    axes.figure.colorbar(drawn, cax=beside, label=label)


def legend_above(figure: Figure) -> None:
    """Put the first panel's legend above all the panels, in one row."""
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="upper center", ncols=len(names), borderaxespad=0.1)


def _hold_ticks(axes: Any) -> None:
    """Keep the ticks, and so the size of their labels, when the panel is resized."""
    axes.apply_aspect()
    for axis in (axes.xaxis, axes.yaxis):
        locator = axis.get_major_locator()
        if isinstance(locator, ticker.AutoLocator):
            locator.set_params(nbins=np.clip(axis.get_tick_space(), 2, 6))


def _margins(axes: Any) -> np.ndarray:
    """Return how far a panel's text reaches to its left, below, to its right and above it."""
    for each in (axes, *axes.child_axes):
        _hold_ticks(each)
    extras = [*axes.texts, *axes.child_axes]
    outer = axes.get_tightbbox(bbox_extra_artists=extras, for_layout_only=True)
    reach = (outer.extents - axes.bbox.extents) * [-1, -1, 1, 1]
    return np.maximum(reach, 0) / axes.figure.dpi + _PAD


def _spread(length: float, before: np.ndarray, after: np.ndarray) -> tuple[float, float, float]:
    """Space equal panels along a length, given the margins before and after each.

    Returns:
        Where they start and end, as shares of the length, and their gap as a share of one panel.
    """
    gaps = len(before) - 1
    gap = max(after[:-1] + before[1:] + _PAD, default=0.0)
    needed = before[0] + gaps * gap + after[-1]
    squeeze = min(1, _MOST_FOR_LABELS * length / needed)
    panel = (length - squeeze * needed) / len(before)
    return squeeze * before[0] / length, 1 - squeeze * after[-1] / length, squeeze * gap / panel


def lay_out(figure: Figure) -> None:
    """Fit the panels of a figure, each of which fills one cell of the same grid."""
    cells: list[Any] = [axes.get_subplotspec() for axes in figure.axes]
    margins = np.zeros((*cells[0].get_gridspec().get_geometry(), 4))
    for axes, cell in zip(figure.axes, cells, strict=True):
        margins[cell.rowspan.start, cell.colspan.start] = _margins(axes)
    margins[0, :, 3] += _LEGEND_HEIGHT * len(figure.legends)
    columns, rows = margins.max(axis=0), margins.max(axis=1)[::-1]
    left, right, across = _spread(figure.get_figwidth(), columns[:, 0], columns[:, 2])
    bottom, top, up = _spread(figure.get_figheight(), rows[:, 1], rows[:, 3])
    figure.subplots_adjust(left, bottom, right, top, across, up)

"""The distance of an observable's sensors, as curves or as a map over the geometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from fevaldesign.columns import Array, Columns, row, take
from fevaldesign.methods.design.sensor_scores import USABLE
from fevaldesign.methods.design.sensors import Sensor, SensorMap
from fevaldesign.model.base import Field
from fevaldesign.report.fields import outline
from fevaldesign.report.layout import colour_bar
from fevaldesign.report.page import STAR, Picture, new_figure, picture
from fevaldesign.study import Study, labels


def scan(each: SensorMap) -> tuple[Columns, Array]:
    """Return the sensors that ``each`` scanned, and their distances: NaN if ruled out."""
    distances = np.where(each.scores.status == USABLE, each.scores.distance, np.nan)
    return take(each.columns, slice(each.scanned)), distances[: each.scanned]


def _curve(axes: Any, name: str, places: Array, distances: Array) -> None:
    order = np.argsort(places)
    as_dots = len(places) <= 40 or len(np.unique(places)) < len(places)
    axes.plot(places[order], distances[order], "o" if as_dots else "-", ms=4)
    ruled_out = places[np.isnan(distances)]
    axes.plot(ruled_out, np.ones(len(ruled_out)), "x", color="0.6", ms=4)
    top = 1.04 * np.nanmax(distances, initial=1)
    axes.set(xlabel=name, ylabel="sensor distance", ylim=(0, top))


def _lies_over(columns: Columns, field: Field | None) -> bool:
    """Say whether two sensor parameters look like the coordinates of a plane mesh."""
    if field is None or field.points.shape[1] != 2 or {"t", "time"} & columns.keys():
        return False
    places = np.column_stack(list(columns.values()))
    margin = 1e-6 * np.ptp(field.points, axis=0)
    low, high = field.points.min(axis=0) - margin, field.points.max(axis=0) + margin
    return bool(((places >= low) & (places <= high)).all())


def draw_map(axes: Any, columns: Columns, distances: Array, field: Field | None) -> None:
    """Map ``distances`` over the two ``columns`` of sensors, on the outline of ``field``."""
    colours = colormaps["viridis"].with_extremes(bad="0.8")
    style = {"cmap": colours, "vmin": 0, "vmax": np.nanmax(distances, initial=1e-3)}
    (xs, ix), (ys, iy) = (np.unique(c, return_inverse=True) for c in columns.values())
    if 24 <= len(xs) * len(ys) <= 3 * len(distances):
        grid, present = np.full((len(ys), len(xs)), np.nan), np.zeros((len(ys), len(xs)))
        np.fmin.at(grid, (iy, ix), distances)
        present[iy, ix] = 1
        ruled_out = np.where(np.isnan(grid) & (present > 0), 0.2, np.nan)
        axes.pcolormesh(xs, ys, ruled_out, cmap="Greys", vmin=0, vmax=0.7, shading="nearest")
        drawn = axes.pcolormesh(xs, ys, grid, shading="nearest", **{**style, "cmap": "viridis"})
    else:
        order = np.argsort(-np.nan_to_num(distances, nan=np.inf))
        points = xs[ix[order]], ys[iy[order]]
        drawn = axes.scatter(*points, c=distances[order], plotnonfinite=True, **style)
    colour_bar(axes, drawn, "sensor distance")
    if field is not None and _lies_over(columns, field):
        outline(axes, field)


def sensor_figure(
    study: Study, each: SensorMap, chosen: Sequence[Sensor], field: Field | None
) -> Picture | None:
    """Draw the distances of ``each``, with stars at ``chosen``. None if no parameter varies."""
    scanned, distances = scan(each)
    varying = {name: column for name, column in scanned.items() if np.ptp(column) > 0}
    if not varying:
        return None
    stars = [sensor for sensor in chosen if sensor.observable == each.observable]
    names = list(varying)
    pairs = [names[:2], *([names[0], other] for other in names[2:4])]
    figure = new_figure(9, 2.8 if len(names) == 1 else 3.7)
    for pair, axes in zip(pairs, figure.subplots(1, len(pairs), squeeze=False)[0], strict=True):
        if len(pair) == 1:
            _curve(axes, labels.label(study, pair[0]), varying[pair[0]], distances)
            axes.plot([s.at[pair[0]] for s in stars], [s.distance for s in stars], **STAR)
        else:
            mesh = field if pair == names[:2] else None
            draw_map(axes, {name: varying[name] for name in pair}, distances, mesh)
            axes.set(xlabel=labels.label(study, pair[0]), ylabel=labels.label(study, pair[1]))
            axes.plot(*([sensor.at[name] for sensor in stars] for name in pair), **STAR)
        axes.set_title(each.observable)
    fixed = {name: value for name, value in row(scanned, 0).items() if name not in varying}
    caption = f"The distance of each sensor of '{each.observable}'"
    caption += f" at {labels.settings(study, fixed)}." if fixed else "."
    caption += " Each panel shows the best along the other parameters." if len(names) > 2 else ""
    caption += " Lower is better."
    caption += " A star marks a recommended sensor." if stars else ""
    caption += " Grey sensors are ruled out." if np.isnan(distances).any() else ""
    return picture(figure, caption)

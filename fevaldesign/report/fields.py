"""Figures of a model's fields, and the outline of its domain."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fevaldesign.columns import Array
from fevaldesign.model.base import Field
from fevaldesign.report.layout import colour_bar
from fevaldesign.report.page import STAR, Picture, Section, new_figure, picture

#: The most arrows on a field of vectors, across and up.
_ARROWS = np.array([24, 10])
#: Faces that meet at more than this angle show an edge of the part.
_CREASE = np.radians(40)
_SAME = "the same in each scenario"


def _edges(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return the two vertices of each edge of each cell, and a number that equal edges share."""
    corners = [0, 1, 1, 2, 2, 0] if field.cells.shape[1] == 3 else [0, 1]
    edges = np.sort(field.cells[:, corners].reshape(-1, 2), axis=1)
    return edges, edges[:, 0].astype(np.int64) * len(field.points) + edges[:, 1]


def _creases(field: Field) -> Array:
    """Return the segments along which the triangles of a surface meet at a sharp angle."""
    edges, numbers = _edges(field)
    order = np.argsort(numbers)
    shared = np.diff(numbers[order]) == 0
    first, second = order[:-1][shared], order[1:][shared]
    a, b, c = field.points[field.cells].transpose(1, 0, 2)
    normals = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    along = np.abs((normals[first] * normals[second]).sum(axis=1))
    across = np.linalg.norm(np.cross(normals[first], normals[second]), axis=1)
    return field.points[edges[first[np.arctan2(across, along) > _CREASE]]]


def outline(axes: Any, field: Field) -> None:
    """Draw on ``axes`` the boundary of the plane mesh of ``field``, or its curve's segments."""
    edges, numbers = _edges(field)
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    segments: Any = field.points[edges[first[counts == 1]]]
    axes.add_collection(LineCollection(segments, colors="k", linewidths=0.8))
    width, height = np.ptp(field.points, axis=0)
    axes.set_aspect("equal" if 0.1 * height < width < 10 * height else "auto")
    axes.autoscale_view()


def _magnitude(field: Field) -> np.ndarray:
    return field.values if field.values.ndim == 1 else np.linalg.norm(field.values, axis=1)


def _spread_vertices(points: np.ndarray) -> np.ndarray:
    """Return the vertex nearest to the middle of each box of a grid, where the box holds any."""
    places = _ARROWS * (points - points.min(axis=0)) / np.ptp(points, axis=0)
    boxes = np.minimum(places.astype(int), _ARROWS - 1)
    nearest_first = np.argsort(np.linalg.norm(places - boxes - 0.5, axis=1), kind="stable")
    numbers = np.ravel_multi_index(boxes[nearest_first].T, _ARROWS)
    return nearest_first[np.unique(numbers, return_index=True)[1]]


def _plane(axes: Any, field: Field) -> Any:
    mesh = Triangulation(field.points[:, 0], field.points[:, 1], field.cells)
    drawn = axes.tripcolor(mesh, _magnitude(field), shading="gouraud")
    if field.values.shape[1:] == (2,) and field.values.any():
        shown = _spread_vertices(field.points)
        axes.quiver(*field.points[shown].T, *field.values[shown].T, color="w", width=0.003)
    outline(axes, field)
    axes.margins(0)
    return drawn


def _curve(axes: Any, field: Field) -> Any:
    """Draw a field on segments in the plane or in space, as on a truss or a boundary."""
    segments: Any = field.points[field.cells]
    in_space = field.points.shape[1] == 3
    lines = (Line3DCollection if in_space else LineCollection)(segments, linewidths=4)
    lines.set_array(_magnitude(field)[field.cells].mean(axis=1))
    if in_space:
        return _add_in_space(axes, field, lines)
    axes.add_collection(lines)
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
    return lines


def _solid(axes: Any, field: Field) -> Any:
    faces = Poly3DCollection(field.points[field.cells], linewidths=0, antialiased=False)
    faces.set_array(_magnitude(field)[field.cells].mean(axis=1))
    if len(creases := _creases(field)):
        axes.add_collection3d(Line3DCollection(creases, colors="k", linewidths=0.5, zorder=2))
    return _add_in_space(axes, field, faces)


def _add_in_space(axes: Any, field: Field, faces: Any) -> Any:
    axes.add_collection3d(faces)
    low, high = field.points.min(axis=0), field.points.max(axis=0)
    margin = np.where(high - low > 1e-9 * max(high - low), 0, 0.05 * max(high - low))  # if flat
    low, high = low - margin, high + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=0.92)  # leaves room for the names of the axes
    axes.set_axis_off()
    axes.computed_zorder = False  # so that the part hides no mark
    faces.set_clip_on(False)
    backing = {"facecolor": "w", "edgecolor": "none", "pad": 1}
    for name, tip in zip("xyz", low + np.diag(high - low + 0.12 * max(high - low)), strict=True):
        axes.plot(*np.column_stack([low, tip]), color="0.4", lw=0.7, zorder=0, clip_on=False)
        axes.text(*tip, name, color="0.3", ha="center", va="center", bbox=backing, zorder=0.5)
    return faces


def turn_to(axes: Any, field: Field, sensors: Sequence[Array]) -> None:
    """Look at a part from the corner of its bounding box that is nearest to the sensors."""
    middle = (field.points.min(axis=0) + field.points.max(axis=0)) / 2
    x, y, z = np.mean(sensors, axis=0) - middle
    azimuth = 60 if x >= 0 else 120
    axes.view_init(elev=30 if z >= 0 else -30, azim=azimuth if y > 0 else -azimuth)


def draw_field(axes: Any, field: Field, sensors: Sequence[Array] = (), label: str = "") -> None:
    """Draw ``field``, with a colour bar of that ``label``. A field in space needs 3D ``axes``.

    A star marks each of ``sensors``, a point of shape (dimension,).
    """
    dimension = field.points.shape[1]
    if dimension == 1:
        order = np.argsort(field.points[:, 0])
        axes.plot(field.points[order, 0], field.values[order])
        axes.set_xlabel("position")
        axes.locator_params("x", nbins=5)
        for (place,) in sensors:
            axes.plot(place, 0, transform=axes.get_xaxis_transform(), **STAR)
        return
    draw = _curve if field.cells.shape[1] == 2 else _plane if dimension == 2 else _solid
    colour_bar(axes, draw(axes, field), label)
    if len(sensors):
        axes.plot(*np.transpose(sensors), **STAR)


def _caption(field: Field, has_sensors: bool) -> str:
    dimension = field.points.shape[1]
    what = "The field" if field.values.ndim == 1 or dimension == 1 else "The magnitude of"
    caption = f"{what} '{field.name}', with the parameters at their means."
    if has_sensors:
        caption += " A star marks a recommended sensor."
    if has_sensors and dimension == 3:
        caption += " Like the edges, it shows even if it lies inside the part or behind it."
    return caption


def _figure(versions: Mapping[str, Field], sensors: Mapping[str, Sequence[Array]]) -> Picture:
    first = next(iter(versions.values()))
    every_sensor = [place for places in sensors.values() for place in places]
    if len(versions) > 1 and all(
        np.array_equal(f.values, first.values) and np.array_equal(f.points, first.points)
        for f in versions.values()
    ):
        versions, sensors = {_SAME: first}, {_SAME: every_sensor}
    dimension, columns = first.points.shape[1], min(2, len(versions))
    rows, sides = -(-len(versions) // columns), np.ptp(first.points, axis=0)
    tall = np.clip(3.4 * sides[1] / (sides[0] or sides[1]) + 0.7, 1.6, 4) if dimension == 2 else 3.5
    height = tall * rows * (1.3 if columns == 1 else 1)
    figure = new_figure(4.5 * columns + 1.5 * (columns == 1), height)
    projection = "3d" if dimension == 3 else None
    for number, (label, field) in enumerate(versions.items(), 1):
        axes = figure.add_subplot(rows, columns, number, projection=projection)
        scenario = label.replace("validation", "experiment").replace("_", " ")
        axes.set_title(f"{field.name}: {scenario}")
        draw_field(axes, field, sensors.get(label, ()))
        if dimension == 3 and every_sensor:
            turn_to(axes, field, every_sensor)
    return picture(figure, _caption(first, bool(every_sensor)))


def fields_section(
    fields: Mapping[str, Sequence[Field]] | None,
    sensors: Mapping[str, Sequence[Array]] | None = None,
) -> Section:
    """Draw each of ``fields``, with its ``sensors``. Both are keyed by the scenario's name."""
    if not fields or not any(fields.values()):
        return Section("Fields", [])
    figures = [
        _figure(dict(zip(fields, same, strict=True)), sensors or {})
        for same in zip(*fields.values(), strict=True)
    ]
    note = "The folder 'fields' beside this page holds them for ParaView."
    return Section("Fields", [*figures, note])

"""Random fields in a report: maps in place of a row for each mode."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from fevaldesign.methods.field_maps import FieldMaps
from fevaldesign.methods.result import Result
from fevaldesign.report.fields import draw_field
from fevaldesign.report.page import Picture, Section, new_figure, picture
from fevaldesign.study import Study, labels

_Entry = TypeVar("_Entry")
#: The title of each kind of map, and what the caption says of it.
_MAPS = {
    "prediction": (
        "Where the prediction is sensitive",
        "The prediction's map is the change to expect in {qoi} if the field is one standard "
        "deviation high at a place, with the parameters at their means.",
    ),
    "experiments": (
        "Where the experiments are sensitive",
        "The experiments' map is the root mean square of each reading's correlation with the "
        "field at a place. Stars mark the sensors.",
    ),
    "mean": ("The field after the data", "Where the data say little, the estimate stays near 0."),
    "doubt": (
        "Its standard deviation after the data",
        "The standard deviation counts only the modes that are kept.",
    ),
}


def without_modes(study: Study, entries: Mapping[str, _Entry]) -> dict[str, _Entry]:
    """Return ``entries``, which are by parameter, less those of the random fields' modes."""
    modes = study.modes
    return {name: entry for name, entry in entries.items() if name not in modes}


def of_modes(study: Study, errors: Mapping[str, float]) -> list[str]:
    """Say how well each field is known, given the parameters' standard ``errors``."""
    sentences = []
    for name, expansion in study.random_fields.items():
        sharp = sum(errors.get(mode, 1.0) < 0.5 for mode in expansion.names(name))
        sentences.append(
            f"The readings at least halve the prior's standard deviation for {sharp} of the modes "
            f"of {name}. The report maps the field."
        )
    return sentences


def _figure(study: Study, name: str, shown: FieldMaps) -> Picture:
    points = next(iter(shown.maps.values())).points
    columns, sides = min(2, len(shown.maps)), np.ptp(points, axis=0)
    rows, is_plane = -(-len(shown.maps) // columns), points.shape[1] == 2
    tall = np.clip(3.4 * sides[1] / (sides[0] or sides[1]) + 0.7, 1.6, 4) if is_plane else 3
    figure = new_figure(4.5 * columns + 1.5 * (columns == 1), tall * rows)
    for number, (kind, field) in enumerate(shown.maps.items(), 1):
        projection = "3d" if points.shape[1] == 3 else None
        axes = figure.add_subplot(rows, columns, number, projection=projection)
        axes.set_title(_MAPS[kind][0])
        draw_field(axes, field, () if kind == "prediction" else shown.sensors)
    qoi = labels.label(study, study.qoi or "")
    sentences = [_MAPS[kind][1].format(qoi=qoi) for kind in shown.maps]
    return picture(figure, " ".join([f"The random field '{name}'.", *sentences]))


def random_fields_section(result: Result) -> Section:
    """Return the maps of each random field, if saving the result has made them."""
    shown = (result.shown_maps or {}).items()
    figures = [_figure(result.study, name, each) for name, each in shown if each.maps]
    return Section("Random fields", figures)

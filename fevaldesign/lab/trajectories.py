"""The model's 95% band along a sensor parameter or a control, beside the readings, for figures."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, product, row, take
from fevaldesign.lab.data import ObservedSeries, Setups, evaluate_experiments
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.records import Record
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis

#: The levels of a band's lower edge, middle and upper edge.
BAND = (0.025, 0.5, 0.975)
#: With this many experiments along its axis, a band is not worth further solves.
_ENOUGH_EXPERIMENTS = 5
#: The experiments' own settings are added to those if they are fewer than this, and a list of
#: values replaces them if it is no longer than that. More would cost much and show nothing.
_MOST_SETTINGS, _MOST_VALUES = 100, 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory(Record):
    """Experiments that differ in one setting, ``axis``. It is "" where there is no such setting."""

    observable: str
    axis: str
    held: Mapping[str, float]
    x: Array
    band: Array  #: at ``x``, a row for each level of `BAND`
    readings: Array  #: two rows: the setting and the value


def _axes(study: Study, setups: Setups) -> dict[str, Axis]:
    return getattr(study.observables.get(setups.observable), "axes", {})


def _groups(setups: Setups, axis: str, most: int) -> list[np.ndarray]:
    """Return the ``most`` largest groups of rows that differ only along an axis."""
    labels = label_rows(setups.held(axis), len(setups))
    largest = np.argsort(-np.bincount(labels), kind="stable")[:most]
    return [np.flatnonzero(labels == label) for label in largest]


def _axis(study: Study, setups: Setups) -> str:
    """Return the setting along which most experiments line up, or else a sensor's range."""
    lengths = {name: len(_groups(setups, name, 1)[0]) for name in [*setups.at, *setups.scenario]}
    if max(lengths.values(), default=0) > 2:
        return max(lengths, key=lengths.__getitem__)
    axes = _axes(study, setups)
    ranged = [name for name in setups.at if name in axes and not axes[name].fixed]
    return "t" if "t" in ranged else [*ranged, *setups.at, *setups.scenario, ""][0]


def _curve(study: Study, setups: Setups, axis: str) -> Setups | None:
    """Return experiments in a fine row through the given ones, unless they would cost too much."""
    model, x = study.model, setups.settings[axis]
    listed = axis in (model.candidates(setups.observable) or ())
    # A costly model affords only more sensors, which share a solve, and only if there are few.
    affordable = effort_for(model).cheap or (axis in setups.at and len(x) < _ENOUGH_EXPERIMENTS)
    if listed or not affordable:
        return None
    span = _axes(study, setups).get(axis)
    lower, upper = float(x.min()), float(x.max())
    if span is not None:  # from the start of the lab's range to twice as far as the readings
        lower = min(lower, span.lower)
        upper = max(upper, min(span.upper, 2 * upper - lower if upper > lower else np.inf))
    even = np.linspace(lower, upper, 41)  # enough for a band to look smooth
    grid = np.union1d(even, x if len(x) < _MOST_SETTINGS else [])
    if span is not None and span.values is not None and len(span.values) <= _MOST_VALUES:
        grid = np.union1d(span.values, x)  # the model may mean nothing between them
    table = product(take(setups.settings, [0]), {axis: grid})
    scenario, at = ({name: table[name] for name in names} for names in (setups.scenario, setups.at))
    curve = Setups(setups.observable, scenario, at, rig=setups.rig)
    return curve.take(model.accepts(setups.observable, curve.at)) if curve.at else curve


def trajectories(
    study: Study, run: Run, series: ObservedSeries, bands: Array, samples: Columns | None
) -> list[Trajectory]:
    """Return the largest few sweeps of ``series``, each with the model's band. Collective.

    Args:
        bands: The levels `BAND` at the experiments themselves, of shape (3, experiments).
        samples: Parameter samples for the band between them. Any first few must be a fair sample.
    """
    setups, study, curves = series.setups, study.on_rig(series.setups.rig), []
    effort = effort_for(study.model)
    axis = _axis(study, setups)
    along = setups.settings.get(axis, np.zeros(1))
    for rows in _groups(setups, axis, effort.bands):
        rows = rows[np.argsort(along[rows])]
        x, band = along[rows], bands[:, rows]
        if axis and samples is not None and (curve := _curve(study, setups.take(rows), axis)):
            some = take(samples, slice(effort.band_samples))
            values = evaluate_experiments(run, curve, some, strict=False).values
            finite = np.isfinite(values).all(axis=0)
            if finite.sum() > 1:
                x, band = curve.settings[axis][finite], np.quantile(values[:, finite], BAND, axis=0)
        own = np.isin(series.experiment, rows)
        curves.append(
            Trajectory(
                observable=setups.observable,
                axis=axis,
                held=row(setups.held(axis), rows[0]),
                x=x,
                band=band,
                readings=np.array([along[series.experiment[own]], series.values[own]]),
            )
        )
    return curves

"""An output that one run gives at many times or places."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.errors import InputError, spell
from fevaldesign.model.arguments import real_or_nan

#: A sensor this near to an end, as a share of the span, is at it. Summed steps fall a little short.
_AT_THE_END = 1e-9


class Series:
    """Values along a coordinate, as in ``Series(t=times, value=temperatures)``.

    The coordinate may have any name, and becomes a sensor parameter. Between its entries, values
    are interpolated linearly. With several coordinates, ``value`` has an axis for each, in order.
    """

    def __init__(self, *, value: ArrayLike, **coordinates: ArrayLike) -> None:
        if not coordinates:
            raise InputError("a Series needs a coordinate, as in Series(t=times, value=values).")
        axes = {name: np.asarray(axis, dtype=float) for name, axis in coordinates.items()}
        values = np.asarray(real_or_nan(np.asarray(value)), dtype=float)
        # No InputError, as a program that stopped early leaves such arrays: that point has failed.
        if any(a.ndim != 1 or not len(a) or not np.isfinite(a).all() for a in axes.values()):
            raise ValueError("each coordinate of a Series must list one or more finite numbers")
        if values.shape != (shape := tuple(map(len, axes.values()))):
            raise ValueError(f"a Series has values of shape {values.shape}, and needs {shape}")
        orders = {name: np.argsort(axis, kind="stable") for name, axis in axes.items()}
        self.coordinates: Mapping[str, Array] = {n: axes[n][orders[n]] for n in axes}
        self.value: Array = values[np.ix_(*orders.values())]

    def __repr__(self) -> str:
        return f"<Series of shape {self.value.shape} for {span(self)}>"


def span(series: Series) -> str:
    """Describe the range of a series, as ``t from 0 to 100``."""
    return " and ".join(
        f"{name} from {spell(axis[0])} to {spell(axis[-1])}"
        for name, axis in series.coordinates.items()
    )


class InterpolationWeights(NamedTuple):
    """For each sensor, the entries of a flattened output around it: (sensors, corners)."""

    entries: NDArray[np.intp]
    #: NaN for a sensor beyond the series, which is never extrapolated.
    weights: Array

    def of(self, flat: Array) -> Array:
        """Interpolate ``flat``, of shape (entries, ...), to the shape (sensors, ...)."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (flat.ndim - 1))
        with np.errstate(invalid="ignore"):
            return np.where(weights == 0, 0, weights * flat[self.entries]).sum(axis=1)


def flattened(output: float | Series) -> Array:
    """Return an output's values, of shape (entries,). A number is one entry."""
    return output.value.ravel() if isinstance(output, Series) else np.array([output])


def interpolation(output: float | Series, sensors: Columns) -> InterpolationWeights:
    """Return the weights of multilinear interpolation at ``sensors``. A number is constant."""
    entries = np.zeros((row_count(sensors), 1), dtype=np.intp)
    weights = np.ones(entries.shape)
    for name, axis in output.coordinates.items() if isinstance(output, Series) else ():
        at = sensors[name].clip(axis[0], axis[-1])
        below = np.searchsorted(axis, at, side="right").clip(1, len(axis)) - 1
        above = np.minimum(below + 1, len(axis) - 1)
        share = (at - axis[below]) / np.where(above > below, axis[above] - axis[below], 1)
        share[~(np.abs(at - sensors[name]) <= _AT_THE_END * (axis[-1] - axis[0]))] = np.nan
        entries = np.hstack([entries * len(axis) + side[:, None] for side in (below, above)])
        weights = np.hstack([weights * side[:, None] for side in (1 - share, share)])
    return InterpolationWeights(entries, weights)


def on_grid_of(output: float | Series, other: float | Series) -> Array:
    """Return ``output`` on the grid of ``other``, flattened. Adaptive steps differ by run."""
    if not (isinstance(output, Series) and isinstance(other, Series)):
        return flattened(output)
    if all(map(np.array_equal, output.coordinates.values(), other.coordinates.values())):
        return flattened(output)
    grid = np.meshgrid(*other.coordinates.values(), indexing="ij")
    sensors = {name: axis.ravel() for name, axis in zip(other.coordinates, grid, strict=True)}
    return interpolation(output, sensors).of(flattened(output))

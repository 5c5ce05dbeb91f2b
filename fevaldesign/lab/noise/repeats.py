"""The repeats of each experiment, as their mean, its weight and their scatter."""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries


class Repeats(NamedTuple):
    """Each array has an entry for each experiment.

    A reading has the weight ``1 / noise_sd^2`` if its row gives that, and otherwise 1.
    """

    #: The sum of the readings' weights.
    weights: Array
    means: Array
    #: The weighted sum of squares about the mean, which no model can lower.
    scatter: Array
    total_scatter: float


def repeats_of(series: ObservedSeries, factors: Array | float = 1.0) -> Repeats:
    """Return the repeats of ``series``, with each reading's weight multiplied by ``factors``."""
    own = np.ones(len(series.values)) if series.noise_sd is None else series.noise_sd**-2.0
    own *= factors
    weights = np.bincount(series.experiment, own)
    means = np.bincount(series.experiment, own * series.values) / weights
    squares = own * (series.values - means[series.experiment]) ** 2
    return Repeats(weights, means, np.bincount(series.experiment, squares), float(squares.sum()))


def level_of_means(level: float, series: ObservedSeries, scatter: float) -> float:
    """Return the level that the means of ``series`` have, under a stated ``level`` that drifts.

    Repeats may be separate runs, or share one drift. What their ``scatter`` does not show of the
    noise is common to them, and so stays in their mean.
    """
    unseen = (len(series.values) * level**2 - scatter) / len(series.setups)
    return max(level**2, unseen) ** 0.5

"""Pools: weighted means of neighbouring experiments, which bound the cost of inference.

A pool is a linear combination of errors, so it loses detail but has no bias, provided that the
errors have none. The logarithm of a noisy reading has one. `working_errors` removes it.
"""

import numpy as np
from scipy import sparse

from fevaldesign.columns import Array
from fevaldesign.model_error.scales import Scale
from fevaldesign.optimise.traversal import farthest_points

#: Inference costs the cube of the number of experiments, so neighbours are pooled down to this.
_MOST_POOLS = 24
#: The expansion of `working_errors` stays within this many standard errors of the mean of all the
#: experiments, of each pool, and of each experiment.
_WITHIN = (2.0, 2.0, 4.0)
#: A value is clear of zero if it is this many standard errors from it.
CLEAR = _WITHIN[-1]
#: A reading whose noise is more than this many times its value tells nothing, and counts as if it
#: were just so many. That keeps the errors finite where the model underflows.
NOISIEST = 1e6


def pool_labels(
    positions: Array, observable: np.ndarray, recur: bool = False, most: int = _MOST_POOLS
) -> np.ndarray:
    """Number the pool of each experiment, so that there are ``most``, or one for each observable.

    The centres come from a farthest-first traversal of ``positions``, of shape (experiments,
    coordinates). Experiments share a pool with those of their ``observable`` that have the same
    nearest centre. One that reads the QoI itself, at the origin, stays alone. If experiments
    ``recur``, on several specimens, those at one position always share a pool.
    """
    if len(positions) <= most and not recur:
        return np.arange(len(positions))
    to_qoi = np.linalg.norm(positions, axis=1)
    groups = np.where(to_qoi == 0, -1 - observable, observable)
    points = np.column_stack([positions, (1 + 100 * to_qoi.max()) * groups])
    centres = farthest_points(points, max(most, len(np.unique(groups))), int(to_qoi.argmin()))
    return np.argmin([np.linalg.norm(points - points[centre], axis=1) for centre in centres], 0)


def pool_weights(labels: np.ndarray, variances: Array) -> sparse.csr_array:
    """Weigh the experiments in the pools ``labels`` by 1 / ``variances``: (pools, experiments)."""
    precisions = 1 / np.maximum(variances, 1e-200)
    weights = precisions / np.bincount(labels, precisions)[labels]
    return sparse.csr_array((weights, (labels, np.arange(len(labels)))))


def expected_values(
    scale: Scale, means: Array, standard_errors: Array, relative: bool, labels: np.ndarray
) -> Array:
    """Return values near the ``means`` of the readings that do not follow their noise.

    They start as the model's in ``scale``, and move by soft thresholding, only as far as the data
    demand: first all together, then by their pools' ``labels``, and then one by one. If
    ``relative``, the means' ``standard_errors`` are shares of the values.
    """
    count, size = len(means), np.abs(scale.amplitude)
    with np.errstate(over="ignore"):
        shown = np.clip((means - scale.model) / scale.amplitude, -1e100, 1e100)
        deviations = np.clip(standard_errors / (1 if relative else size), 1e-100, 1e100)
    expected, model = np.zeros(count), scale.model / scale.amplitude
    groups = np.zeros(count, int), np.unique(labels, return_inverse=True)[1], np.arange(count)
    for group, within in zip(groups, _WITHIN, strict=True):
        precisions = np.bincount(group, deviations**-2)[group]
        gap = np.bincount(group, (shown - expected) * deviations**-2)[group] / precisions
        allowed = within / np.sqrt(precisions) * (np.abs(model + expected + gap) if relative else 1)
        moved = expected + np.sign(gap) * np.maximum(np.abs(gap) - allowed, 0)
        expected = np.where(scale.logarithmic & (moved <= -1), expected, moved)
    return scale.model + scale.amplitude * expected


def working_errors(scale: Scale, means: Array, expected: Array, derivatives: Array) -> Array:
    """Return errors that are linear in the ``means``: the working response of a log-linear model.

    They are the tangent of `Scale.error` at the ``expected`` values, whose `Scale.derivative` is
    ``derivatives``.
    """
    return scale.error(expected) + np.sign(scale.amplitude) * (means - expected) / derivatives

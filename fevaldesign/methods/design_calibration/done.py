"""Experiments that are already done, as information that every design starts from."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array, take
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import LabData, ObservedSeries, blocks, evaluate_experiments
from fevaldesign.lab.noise.drift import Correlation, Drift
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.lab.noise.sweeps import correlated_sweeps
from fevaldesign.methods.design_calibration.pool import GradientPool
from fevaldesign.methods.design_calibration.readings import ASSUMED_LENGTH


def _correlation(pool: GradientPool, series: ObservedSeries) -> Correlation | None:
    if (sweeps := correlated_sweeps(pool.study, series.setups)) is None:
        return None
    length = pool.study.calibration.correlation_length or ASSUMED_LENGTH * sweeps.spans.max()
    in_lab = pool.drifts.get(series.setups.observable)
    if in_lab is not None and in_lab.axis == sweeps.axis:
        length = in_lab.length
    return Correlation(sweeps, Drift(length, white=0.0))


def _triangles(
    pool: GradientPool, data: LabData, series: ObservedSeries, noise: Noise
) -> list[Array]:
    """Return, for each parameter sample, the QR factor of one series' whitened Jacobian."""
    setups, names, triangles = series.setups, pool.prior.names, []
    weights = np.sqrt(repeats_of(series).weights)
    correlation = _correlation(pool, series) if noise.correlated else None
    for samples in blocks(len(pool.rule), len(setups) * (1 + len(names))):
        parameters = take(pool.rule.columns, samples)
        outcome = evaluate_experiments(pool.run, setups, parameters, wrt=names, strict=False)
        is_finite = np.isfinite(outcome.values).all(axis=0)
        is_finite &= np.isfinite(outcome.gradients).all(axis=(0, 2))
        if not is_finite.all():
            place = data.place(series, int((series.experiment == is_finite.argmin()).argmax()))
            text = f"'{setups.observable}' or its gradient is complex, NaN or infinite"
            raise ComputationError(
                f"{place}: {next(iter(outcome.errors.values()), text)}. Check its "
                "settings and their units, or leave the row out."
            )
        for values, gradients in zip(outcome.values, outcome.gradients, strict=True):
            sizes = noise.in_lab(values).deviations(values) if series.noise_sd is None else 1.0
            rows = gradients * (weights / sizes)[:, None]
            rows = rows if correlation is None else correlation.whiten(rows)
            triangles.append(np.linalg.qr(rows, mode="r"))
    return triangles


def information_done(pool: GradientPool, data: LabData | None, noise: Mapping[str, Noise]) -> Array:
    """Return ``R``, where ``R^T R`` is the information in ``data`` under ``noise``. Collective.

    Its shape is (samples, rows, parameters), at the samples of ``pool``. The new readings are taken
    in new runs, so their noise is independent of the data's.
    """
    parts = [np.empty((len(pool.rule), 0, len(pool.prior)))]
    if data is not None:
        for series in data.series:
            name = series.setups.observable
            own = pool.noise_in_lab.get(name, noise[name])
            parts.append(np.array(_triangles(pool, data, series, own)))
    return np.concatenate(parts, axis=1)

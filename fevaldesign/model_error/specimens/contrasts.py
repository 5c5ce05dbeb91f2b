"""What the differences between specimens say of their scatter, and of the pools' means.

Inference sees only pools, in which those differences are averaged away. So they are used here,
beforehand, in a mixed-effects model whose fixed effects are the pools' errors, whatever their
cause. That splits the likelihood exactly: the contrasts within pools, and the means given those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries, effort_on
from fevaldesign.lab.noise.drift import orthonormal
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation, evaluate_setups, points_of
from fevaldesign.model_error.noise_levels import NoiseLevel
from fevaldesign.model_error.pooling import pool_weights
from fevaldesign.model_error.scales import Scale
from fevaldesign.model_error.specimens.cautions import misfit_warnings, scatter_warnings
from fevaldesign.model_error.specimens.components import first_guess, infer_components, typical
from fevaldesign.model_error.specimens.mixed_model import MixedModel, Rows, VarianceComponents
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.study import Study

#: The solves end once the defects change by less than these shares of the noise and the scatter.
_OF_NOISE, _OF_SCATTER = 0.3, 0.01


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The data as a mixed-effects model, and the draws of its variance components.

    The fixed effects of ``rows`` are smooth trends. The pools are added to them.
    """

    rows: Rows
    components: VarianceComponents
    warnings: Sequence[str] = ()

    def variances(self) -> Array:
        """Return the variance of each row's noise, at its typical level."""
        return typical(self.components).noise_variances(self.rows.observable, self.rows.variances)

    def model(self, labels: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> MixedModel:
        """Return the model of the ``chosen`` rows, with a fixed effect first for each pool."""
        rows = Rows(**{name: array[chosen] for name, array in vars(self.rows).items()})
        weights = pool_weights(labels, self.variances()[chosen])
        within = rows.fixed - (weights @ rows.fixed)[labels]
        varies = np.linalg.norm(within, axis=0) > 1e-8 * np.linalg.norm(rows.fixed, axis=0)
        trends = orthonormal(within[:, varies]) if varies.any() else within[:, varies]
        fixed = np.hstack([np.eye(labels.max() + 1)[labels], trends])
        y = rows.y - (weights @ rows.y)[labels]
        return MixedModel(replace(rows, y=y, fixed=fixed), self.components.noise.shape[1])

    def in_pools(self, labels: np.ndarray, chosen: np.ndarray | slice) -> tuple[Array, Array]:
        """Return what the specimens add to the pools' mean errors, given the contrasts.

        ``labels`` numbers the pool of each of the ``chosen`` rows. The result is a mean of shape
        (draws, pools), and a covariance of shape (draws, pools, pools).
        """
        solution, pools = self.model(labels, chosen).solve(self.components), labels.max() + 1
        covariance = np.linalg.inv(solution.information)
        covariance -= np.linalg.inv(solution.information_if_alike)
        values, vectors = np.linalg.eigh(covariance[:, :pools, :pools])
        rounded_up = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
        return -solution.fixed[:, :pools], rounded_up


def specimen_indices(series: Sequence[ObservedSeries]) -> tuple[np.ndarray, np.ndarray]:
    """Return the different labels, and the index among them of each experiment of all series."""
    labels = np.concatenate([each.specimen_of_experiments for each in series])
    return np.unique(labels, return_inverse=True)


def _effects(
    study: Study, run: Run, linear: Sequence[Linearisation], scales: Sequence[Scale], values: Array
) -> Array:
    """Return the error that each row has if the parameters that scatter take some values."""
    effects, names = [], list(study.scatter)
    by_observable = np.split(values, np.cumsum([len(each) for each in linear])[:-1])
    for each, scale, own in zip(linear, scales, by_observable, strict=True):
        points = points_of(study, each.setups, each.terms.reference)
        points |= dict(zip(names, own.T.copy(), strict=True))
        solved = evaluate_setups(run, each.setups, points).values[:, 0]
        is_valid = np.isfinite(solved) & ~(scale.logarithmic & (solved * each.values <= 0))
        effects.append(np.where(is_valid, scale.error(solved), np.nan))
    return np.concatenate(effects)


def infer_contrasts(
    study: Study,
    run: Run,
    series: Sequence[ObservedSeries],
    linear: Sequence[Linearisation],
    scales: Sequence[Scale],
    levels: Sequence[NoiseLevel],
    rows: Rows,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> Contrasts:
    """Infer the variance components, with the model solved for each specimen. Collective.

    A specimen's effect is not linear in its deviations. So the model is solved at their estimates,
    and what the tangent misses is taken out of the errors, by turns: a defect correction.

    Args:
        series, linear, scales, levels: One for each observable.
        rows: Their ``fixed`` are smooth trends, and ``labels`` numbers their pools.
    """
    population = Population(study)
    means = population.among(linear[0].terms.reference)
    contrasts = Contrasts(rows, first_guess(population, means, levels))

    def inferred(contrasts: Contrasts, is_rough: bool) -> Contrasts:
        model, before = contrasts.model(labels), typical(contrasts.components)
        components = infer_components(study, model, means, levels, rng, before, is_rough)
        return replace(contrasts, components=components)

    contrasts, defects, change = inferred(contrasts, is_rough=True), np.zeros(len(labels)), np.inf
    usual, noise = typical(contrasts.components), np.sqrt(contrasts.variances())
    allowed = np.hypot(_OF_NOISE * noise, _OF_SCATTER * np.abs(rows.random) @ usual.sizes[0])
    effort = effort_on(study, (each.setups for each in series))
    for _ in range(effort.specimen_solves):
        deviations = contrasts.model(labels).deviations(usual)[rows.specimen]
        values = population.values(means, usual.sizes[0], deviations)
        better = _effects(study, run, linear, scales, values) - (rows.random * deviations).sum(1)
        step = float(np.sqrt(np.mean(((better - defects) / allowed) ** 2)))
        if not step < change:  # it diverges, or the model has failed
            break
        defects, change = better, step
        contrasts = replace(contrasts, rows=replace(rows, y=rows.y - defects))
        if change < 1:
            break
    contrasts = inferred(contrasts, is_rough=False)

    sizes = contrasts.components.sizes
    in_order = contrasts.components.take(np.argsort(sizes**2 @ (rows.random**2).mean(axis=0)))
    model = contrasts.model(labels)
    warnings = misfit_warnings(population, model, in_order, model.rows.fixed.shape[1])
    if change >= 1:
        warnings.append(
            "The estimates of the specimens' parameters did not converge, since the model fails at "
            "them or is far from linear over their range. The scatter is only approximate."
        )
    warnings += scatter_warnings(study, series, means, in_order)
    return replace(contrasts, components=in_order, warnings=warnings)

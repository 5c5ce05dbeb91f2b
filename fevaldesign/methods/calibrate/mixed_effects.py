"""The fit where specimens differ: a nonlinear mixed-effects model.

It follows Lindstrom and Bates (Biometrics 46, 1990). Penalised least squares find the population's
means and each specimen's deviations. The model is linearised about those, and gives the variance
components. The two steps alternate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.relative import rough_sizes
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.methods.calibrate.fitting import Fitter
from fevaldesign.model_error.noise_levels import NoiseLevel, level_of
from fevaldesign.model_error.specimens.components import first_guess, infer_components, typical
from fevaldesign.model_error.specimens.contrasts import specimen_indices
from fevaldesign.model_error.specimens.mixed_model import MixedModel, Rows, VarianceComponents
from fevaldesign.model_error.specimens.population import Population

#: How often the two steps alternate, the most Gauss-Newton steps each time, and halvings of each.
_ROUNDS, _STEPS, _HALVINGS = 3, 30, 8
#: They end once a step lowers the penalised sum of squares by less than this.
_CONVERGED = 1e-4
#: Least squares keep this share of the prior's precision, so that no matrix is singular.
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class Point:
    """The model at some means and deviations. Its last three have a row for each experiment."""

    #: Of the uncertain parameters.
    vector: Array
    #: Of shape (specimens, parameters that scatter).
    deviations: Array
    predicted: Array
    #: The derivatives by the uncertain parameters, and by the deviations.
    by_means: Array
    by_deviations: Array


class MixedFit:
    """Fits the population to ``series``, under the prior of ``fitter``.

    Every experiment is of one specimen, and arrays have a row for each, in the order of the series.

    Attributes:
        point, model, components: Once it is `run`: the best fit, the model linearised about it,
            with the changes of its means as the fixed effects, and the variance components.
    """

    point: Point
    model: MixedModel
    components: VarianceComponents

    def __init__(self, fitter: Fitter, series: Sequence[ObservedSeries]) -> None:
        self._run, self.prior, self.use_prior = fitter.run, fitter.prior, fitter.use_prior
        self.series = series
        self.population = Population(self.prior.study)
        self.labels, self._specimen = specimen_indices(series)
        self._repeats = list(map(repeats_of, series))
        self.readings = np.concatenate([each.means for each in self._repeats])
        self.observable = np.repeat(np.arange(len(series)), [len(each.setups) for each in series])
        self.has_converged = False

    def means(self, vector: Array) -> Array:
        """Return the means of the parameters that scatter, given the uncertain ``vector``."""
        columns = self.prior.columns(vector[None])
        return np.array([columns[name][0] for name in self.population.names])

    def by_observable(self, rows: Array) -> list[Array]:
        """Split ``rows``, one for each experiment, into those of each series."""
        return [rows[self.observable == index] for index in range(len(self.series))]

    def _at(self, vector: Array, deviations: Array, sizes: Array) -> Point | None:
        """Solve every specimen, or return None if the model fails. Collective."""
        population, names = self.population, list(self.prior.study.parameters)
        means = self.means(vector)
        values = population.values(means, sizes, deviations)[self._specimen]
        if not np.isfinite(values).all():
            return None
        wrt = [name for name in names if name in self.prior.names or name in population.names]
        outcomes = []
        for series, own in zip(self.series, self.by_observable(values), strict=True):
            points, sensors = series.setups.paired_with(self.prior.columns(vector[None]))
            points |= dict(zip(population.names, own.T.copy(), strict=True))
            outcomes.append(
                self._run.on_rig(series.setups.rig).evaluate_pairs(
                    series.setups.observable, points, sensors=sensors, wrt=wrt, on_failure="isolate"
                )
            )
        self._run.progress.advance()
        predicted = np.concatenate([each.values[:, 0] for each in outcomes])
        gradients = np.vstack([each.gradients[:, 0] for each in outcomes])
        if not np.isfinite(predicted + gradients.sum(axis=1)).all():
            return None
        scattered = [wrt.index(name) for name in population.names]
        by_deviations = gradients[:, scattered] * population.by_deviation(values)
        gradients[:, scattered] *= population.by_deviation(values) / population.by_deviation(means)
        by_means = gradients[:, [wrt.index(name) for name in self.prior.names]]
        return Point(vector, deviations, predicted, by_means, by_deviations)

    def unit_variances(self, point: Point) -> Array:
        """Return `Rows.variances` at ``point``, of shape (experiments, 2)."""
        weights = np.concatenate([each.weights for each in self._repeats])
        sizes = np.concatenate(list(map(rough_sizes, self.by_observable(point.predicted))))
        return np.column_stack([1 / weights, sizes**2 / weights])

    def _linearised(self, point: Point) -> MixedModel:
        explained = (point.by_deviations * point.deviations[self._specimen]).sum(axis=1)
        rows = Rows(
            y=self.readings - point.predicted + explained,
            fixed=point.by_means,
            random=point.by_deviations,
            specimen=self._specimen,
            observable=self.observable,
            variances=self.unit_variances(point),
        )
        slope, root = np.zeros(len(self.prior)), np.sqrt(_RIDGE) * self.prior.root_precision
        if self.use_prior:
            slope, curvature = self.prior.derivatives(point.vector)
            # A flat prior has no curvature, but its width still bounds what the data leave free.
            root = np.where(curvature.any(axis=1)[:, None], curvature, self.prior.root_precision)
        prior = np.column_stack([root, np.linalg.lstsq(root.T, slope)[0]])
        return MixedModel(rows, len(self.series), prior)

    def _lognormal_shift(self, before: Array, after: Array) -> Array:
        """Return what keeps the specimens' logarithms on their tangent when the means move."""
        with np.errstate(all="ignore"):
            ratios = self.means(after) / self.means(before)
            return np.where(self.population.lognormal, ratios - 1 - np.log(ratios), 0)

    def _descend(self, point: Point, medians: VarianceComponents) -> Point:
        """Minimise the penalised sum of squares, by Gauss-Newton with step halving."""
        sizes = medians.sizes[0]
        self.has_converged = False
        for _ in range(_STEPS):
            variances = medians.noise_variances(self.observable, self.unit_variances(point))

            def objective(at: Point, variances: Array = variances) -> float:
                total = ((self.readings - at.predicted) ** 2 / variances).sum()
                if self.use_prior:
                    total -= 2 * self.prior.log_density(at.vector[None])[0]
                return float(total + ((at.deviations / sizes) ** 2).sum())

            model = self._linearised(point)
            change = model.solve(medians).fixed[0]
            moves = model.deviations(medians) - point.deviations
            for share in 0.5 ** np.arange(_HALVINGS):
                vector = np.clip(point.vector + share * change, self.prior.lower, self.prior.upper)
                correction = self._lognormal_shift(point.vector, vector)
                reached = self._at(vector, point.deviations + share * moves + correction, sizes)
                if reached is not None and objective(reached) <= objective(point) + _CONVERGED:
                    break
            else:
                return point
            self.has_converged = objective(point) - objective(reached) < _CONVERGED
            point = reached
            if self.has_converged:
                break
        return point

    def _levels(self, point: Point) -> list[NoiseLevel]:
        """Return what the repeats of single specimens say of the noise, of the study's kind."""
        levels = []
        for series, predicted in zip(self.series, self.by_observable(point.predicted), strict=True):
            noise = Noise.of_readings(self.prior.study, series)
            level = level_of(noise, series, predicted)
            levels.append(replace(level, proportional=float(noise.relative)))
        return levels

    def run(self, start: Array, rng: np.random.Generator) -> None:
        """Fit, from the vector ``start`` that suits all specimens as one. Collective."""
        study, population = self.prior.study, self.population
        zeros = np.zeros((len(self.labels), len(population)))
        if (point := self._at(start, zeros, zeros[0])) is None:
            raise ComputationError(f"{study.origin.name}: the model fails at the first fit.")
        self.levels = self._levels(point)
        medians = first_guess(population, self.means(start), self.levels)
        for is_rough in [True] * (_ROUNDS - 1) + [False]:
            point = self._at(point.vector, point.deviations, medians.sizes[0]) or point
            self.point = point = self._descend(point, medians)
            self.model, means = self._linearised(point), self.means(point.vector)
            self.values = population.values(means, medians.sizes, point.deviations)
            self.components = infer_components(
                study, self.model, means, self.levels, rng, medians, is_rough
            )
            before, medians = medians, typical(self.components)
            # A lognormal deviation is measured from a median that moves with the size.
            shifts = population.lognormal * (medians.sizes**2 - before.sizes**2) / 2
            point = replace(point, deviations=point.deviations + shifts)

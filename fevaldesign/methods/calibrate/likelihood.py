"""The Gaussian likelihood of lab data, with a noise for each observable, stated or unknown."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.lab.data import LabData, blocks, stated_noise
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.study import Study

#: An estimated noise is at least this share of the largest reading, its rounding error, so that an
#: exact fit has a finite deviance.
_LEAST_NOISE = 1e-14


class Likelihood:
    """Repeats enter through their mean, their number and their scatter, which loses nothing."""

    def __init__(self, study: Study, data: LabData) -> None:
        self.series, self.digest = data.series, data.digest
        self.repeats = [series.counts for series in data.series]
        self.means, scatter = [], []
        for series in data.series:
            self.means.append(series.means)
            scatter.append(((series.values - self.means[-1][series.experiment]) ** 2).sum())
        #: The sums of squares about the means of the repeats, which no model can lower.
        self.scatter = np.array(scatter)
        self.counts = np.array([len(series.values) for series in data.series])
        self.sizes = np.array([np.abs(series.values).max() or 1.0 for series in data.series])
        self.observables = [series.setups.observable for series in data.series]
        self.stated = np.array([stated_noise(study, name) or np.nan for name in self.observables])
        self.unknown = np.isnan(self.stated)

    def squares(self, index: int, predicted: Array) -> Array:
        """Return one observable's sum of squared residuals, for each row of predictions.

        It is ``sum_e repeats_e (predicted_e - mean_e)^2 + scatter``, over the experiments.
        """
        with np.errstate(over="ignore"):
            misfit = ((predicted - self.means[index]) ** 2 * self.repeats[index]).sum(axis=-1)
        return misfit + self.scatter[index]

    def noise(self, squares: Array, freedom: Array) -> Array:
        """Return each observable's stated noise, or else its estimate, kept above rounding."""
        estimate = np.maximum(np.sqrt(squares / freedom), _LEAST_NOISE * self.sizes)
        return np.where(self.unknown, estimate, self.stated)

    def deviance(self, squares: Array) -> Array:
        """Return minus twice the log-likelihood. An unknown noise has Jeffreys' prior.

        Up to a constant, an observable with ``n`` readings adds ``squares / noise^2`` if its noise
        is stated, and ``n log(squares / n)`` if not.
        """
        noise = self.noise(squares, self.counts)
        with np.errstate(all="ignore"):
            parts = np.where(self.unknown, 2 * self.counts * np.log(noise), squares / noise**2)
        return np.nan_to_num(parts.sum(axis=-1), nan=np.inf, posinf=np.inf)


class WithMisfit(Model):
    """A model with one more output, whose columns are the observables' sums of squares.

    A Markov chain needs only those. So ranks exchange, and checkpoints hold, one number for each
    walker and observable, however many readings there are.
    """

    def __init__(self, model: Model, likelihood: Likelihood) -> None:
        self.model, self.likelihood = model, likelihood
        self.comm, self.costly = model.comm, model.costly
        #: The output's name, which keeps a checkpoint of other data from being used.
        self.misfit = f"misfit {likelihood.digest[:16]}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*self.model.outputs, self.misfit)

    def arguments(self, output: str) -> tuple[str, ...]:
        return self.model.arguments(output)

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        return self.model.evaluate_pairs(output, points, sensors=sensors, wrt=wrt)

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        if output != self.misfit:
            return self.model.evaluate(output, points, sensors=sensors, wrt=wrt)
        squares = np.empty((row_count(points), len(self.likelihood.series)))
        for index, series in enumerate(self.likelihood.series):
            setups = series.setups
            for rows in blocks(len(squares), len(setups) * (len(points) + len(setups.settings))):
                inputs, at = setups.paired_with(take(points, rows))
                values = self.model.evaluate_pairs(setups.observable, inputs, sensors=at).values
                squares[rows, index] = self.likelihood.squares(index, values.reshape(len(rows), -1))
        return Evaluation(squares, np.empty((*squares.shape, 0)))

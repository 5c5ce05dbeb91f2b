"""The Gaussian likelihood of lab data, with a noise for each observable, stated or unknown."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.lab.data import LabData, blocks
from fevaldesign.methods.calibrate.non_gaussian import NonGaussianWeighting, weighting_of
from fevaldesign.methods.calibrate.weighting import Weighting
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.kinds import Kind
from fevaldesign.runtime.hashing import digest_object
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study


class Likelihood:
    """The likelihood of all observables. Lists and arrays go by observable.

    Repeats enter through their sufficient statistics: their mean, weight and scatter.
    """

    def __init__(self, weightings: list[Weighting], digest: str) -> None:
        """Take one of ``weightings`` for each observable. ``digest`` is that of the `LabData`."""
        self.weightings, self.digest = weightings, digest
        self.series = [each.series for each in weightings]
        self.observables = [each.observable for each in weightings]
        self.counts = np.array([each.count for each in weightings])
        self.unknown = np.array([each.level is None for each in weightings])

    @classmethod
    def of(cls, study: Study, data: LabData) -> "Likelihood":
        return cls([weighting_of(study, series) for series in data.series], data.digest)

    def thinned(self, study: Study, most: int) -> "Likelihood":
        """Return that of about ``most`` experiments on each observable, taken at random."""
        rng = Stream.DATA_THINNING.of(study.seed)
        kept = [rng.random(len(each.setups)) < most / len(each.setups) for each in self.series]
        series = [s.without(~k[s.experiment])[0] for s, k in zip(self.series, kept, strict=True)]
        return Likelihood.of(study, LabData("", series))

    def refined(self, study: Study, predicted: list[Array], gradients: list[Array]) -> "Likelihood":
        """Return the likelihood whose noises suit the ``predicted`` and ``gradients`` of a fit."""
        weightings = [
            each.refined(study, *own)
            for each, *own in zip(self.weightings, predicted, gradients, strict=True)
        ]
        changes = [(w.noise.floor, w.drift and w.drift.log_likelihoods) for w in weightings]
        levels = [each.level for each in weightings if isinstance(each, NonGaussianWeighting)]
        return Likelihood(weightings, digest_object([self.digest, changes, *levels]))

    def noise(self, squares: Array, freedom: Array) -> Array:
        """Return each stated level, or else that from its sum of ``squares`` and ``freedom``."""
        entries = zip(self.weightings, squares, freedom, strict=True)
        return np.array([each.estimated_level(*own) for each, *own in entries])

    def deviance(self, squares: Array) -> float:
        """Return minus twice the log-likelihood of the sums of ``squares``, at fixed weights."""
        parts = [each.deviance(own) for each, own in zip(self.weightings, squares, strict=True)]
        return float(np.nan_to_num(np.sum(parts), nan=np.inf, posinf=np.inf))

    def deviances(self, misfits: Array) -> Array:
        """Return the deviance of each row of `Misfits`, of shape (rows, observables)."""
        parts = [
            own if each.is_refined else each.deviance(own)
            for each, own in zip(self.weightings, misfits.T, strict=True)
        ]
        return np.nan_to_num(np.column_stack(parts).sum(axis=1), nan=np.inf, posinf=np.inf)


class Misfits(Kind):
    """A request for the observables' misfits at each point, as the columns of one output.

    A misfit is the sum of squares, or the deviance if the weights depend on the fit. So ranks
    exchange, and checkpoints hold, one number for each point and observable.

    Args:
        observables: Those of one rig, by their index in ``likelihood``.
    """

    def __init__(self, likelihood: Likelihood, observables: Sequence[int]) -> None:
        self.likelihood, self._observables = likelihood, observables
        #: The output's name, which keeps a checkpoint of other data or weights from being used.
        self.output = f"misfit {likelihood.digest[:16]}"
        self.columns = {"observable": np.array(observables, dtype=float)}

    def call(
        self, model: Model, output: str, points: Columns, sensors: Columns, wrt: Sequence[str]
    ) -> Evaluation:
        misfits = np.empty((row_count(points), len(self._observables)))
        for column, index in enumerate(self._observables):
            weighting = self.likelihood.weightings[index]
            misfit = weighting.exact_deviance if weighting.is_refined else weighting.squares
            setups = weighting.series.setups
            for rows in blocks(len(misfits), len(setups) * (len(points) + len(setups.settings))):
                inputs, at = setups.paired_with(take(points, rows))
                values = model.evaluate_pairs(setups.observable, inputs, sensors=at).values
                misfits[rows, column] = misfit(values.reshape(len(rows), -1))
        return Evaluation(misfits, np.empty((*misfits.shape, 0)))

"""The parameters that scatter, and how a specimen's values follow from its deviations."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.parameters import VARIATES, quantile_table
from fevaldesign.study import Study
from fevaldesign.study.distributions import spread
from fevaldesign.study.values import Relative

#: An inferred scatter is at most the mean, or this many standard deviations of the mean's prior.
_MOST_PRIOR_SDS = 3.0
#: An inferred lognormal scatter is at most this, as the standard deviation of the logarithm.
_LARGEST_LOG_SD = 2.0


class Population:
    """Arrays have an entry for each parameter that scatters, along their last axis.

    A specimen's *deviations* are independent and normal, with a mean of zero and the *sizes* as
    their standard deviations. One is the specimen's value less the mean, or else, for a lognormal
    parameter, the change of its logarithm.

    Attributes:
        indices: Their places among the study's parameters.
        inferred: Whether the size is to be found from the data.
        unknown: Whether it is so, and the study gives it no distribution.
    """

    def __init__(self, study: Study) -> None:
        scatter = study.scatter
        self.names = list(scatter)
        self.indices = np.array([list(study.parameters).index(name) for name in scatter], int)
        self.lognormal = np.array([each.lognormal for each in scatter.values()], bool)
        sizes = [each.size for each in scatter.values()]
        self.inferred = np.array([size is None for size in sizes], bool)
        self.unknown = np.array([each.is_unknown for each in scatter.values()], bool)
        self._priors = [each.prior and quantile_table(each.prior) for each in scatter.values()]
        self._relative = np.array([isinstance(size, Relative) for size in sizes], bool)
        self._stated = np.array([getattr(size, "fraction", size) or np.nan for size in sizes])
        self._prior_sds = np.array([spread(study.parameters[name]) for name in scatter])

    def __len__(self) -> int:
        return len(self.names)

    def among(self, parameters: Mapping[str, float]) -> Array:
        """Return the values in ``parameters`` of those that scatter."""
        return np.array([parameters[name] for name in self.names])

    def stated_sizes(self, means: Array) -> Array:
        """Return the sizes that the study states at ``means``, with NaN for the inferred ones."""
        return self._sizes(means, self._stated * np.where(self._relative, np.abs(means), 1))

    def prior_sizes(self, means: Array, variates: Array) -> Array:
        """Return sizes from the study's distributions of them, at standard normal variates.

        ``means`` are the parameters' own. A stated size is itself, and an `unknown` one is NaN.
        """
        sd = np.full(variates.shape, np.nan)
        for index, table in enumerate(self._priors):
            if table is not None:
                kept = table > 0
                sd[..., index] = np.interp(variates[..., index], VARIATES[kept], table[kept])
        return np.where(self.inferred, self._sizes(means, sd), self.stated_sizes(means))

    def _sizes(self, means: Array, sd: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.lognormal, np.sqrt(np.log1p((sd / means) ** 2)), sd)

    def largest_sizes(self, means: Array) -> Array:
        """Return the bound on each inferred size, given the ``means``."""
        of_normal = np.maximum(np.abs(means), _MOST_PRIOR_SDS * self._prior_sds)
        return np.where(self.lognormal, _LARGEST_LOG_SD, np.where(of_normal > 0, of_normal, 1.0))

    def standard_deviations(self, means: Array, sizes: Array) -> Array:
        """Return the standard deviations of the specimens' values, for ``means`` and ``sizes``."""
        shares = np.sqrt(np.expm1((sizes * self.lognormal) ** 2))
        return np.where(self.lognormal, np.abs(means) * shares, sizes)

    def values(self, means: Array, sizes: Array, deviations: Array) -> Array:
        """Return specimens' values. ``means``, ``sizes`` and ``deviations`` broadcast."""
        logs = np.where(self.lognormal, deviations - sizes**2 / 2, 0)
        return np.where(self.lognormal, means * np.exp(logs), means + deviations)

    def by_deviation(self, values: Array) -> Array:
        """Return ``d value / d deviation`` at some values."""
        return np.where(self.lognormal, values, 1.0)

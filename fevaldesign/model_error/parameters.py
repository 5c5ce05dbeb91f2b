"""The parameters' stated distributions, as a function of standard normal latent variables.

Each parameter is its own quantile function of a normal variable, and joint samples correlate those
variables: a Gaussian copula.
"""

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.study import Study
from fevaldesign.study.distributions import Parameter, Samples, centre

#: The normal variates at which each quantile function is tabulated.
VARIATES = np.linspace(-8, 8, 321)


def _skewness(values: Array) -> float:
    return float(np.abs(((values - values.mean()) ** 3).mean()) / values.std() ** 3)


def _normalised(samples: Samples) -> tuple[Array, bool]:
    """Return the samples or their logarithms, whichever are less skewed, and say which."""
    values = samples.values
    if values.min() > 0 and np.ptp(values) > 0 and _skewness(np.log(values)) < _skewness(values):
        return np.log(values), True
    return values, False


def quantile_table(entry: Parameter) -> Array:
    """Return the quantiles of ``entry`` at the `VARIATES`. Samples count as normal or lognormal."""
    if isinstance(entry, float):
        return np.full(len(VARIATES), entry)
    if isinstance(entry, Samples):
        values, is_logarithm = _normalised(entry)
        table = values.mean() + values.std() * VARIATES
        return np.exp(table) if is_logarithm else table
    tails = special.ndtr(-np.abs(VARIATES))
    table = np.where(VARIATES < 0, entry.ppf(tails), entry.isf(tails))
    known = np.isfinite(table)
    return np.interp(VARIATES, VARIATES[known], table[known])


def _correlations(entries: list[Parameter]) -> Array:
    correlations = np.eye(len(entries))
    for i, first in enumerate(entries):
        for j, second in enumerate(entries[:i]):
            joint = isinstance(first, Samples) and isinstance(second, Samples)
            if joint and first.source == second.source and first.std() * second.std() > 0:
                pair = np.corrcoef(_normalised(first)[0], _normalised(second)[0])
                correlations[i, j] = correlations[j, i] = pair[0, 1]
    return correlations


class Parameters:
    """Maps latent variables, one for each uncertain parameter, to all the parameters' values.

    Attributes:
        uncertain: The places of the uncertain ones in the study.
        at_means: The latent variables at which every parameter has its mean.
    """

    def __init__(self, study: Study) -> None:
        entries = list(study.parameters.values())
        self.names = list(study.parameters)
        self._tables = np.reshape([quantile_table(e) for e in entries], (-1, len(VARIATES)))
        self.uncertain = np.flatnonzero(np.ptp(self._tables, axis=1) > 0)
        eigenvalues, vectors = np.linalg.eigh(_correlations([entries[i] for i in self.uncertain]))
        #: The normal variates are ``root @ latent``. Shape (parameters, latent variables).
        self.root = np.zeros((len(entries), len(self.uncertain)))
        self.root[self.uncertain] = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
        means = [np.interp(centre(entries[i]), self._tables[i], VARIATES) for i in self.uncertain]
        self.at_means = np.linalg.pinv(self.root[self.uncertain], rcond=1e-3) @ means

    def quantiles(self, variates: Array) -> tuple[Array, Array]:
        """Return the values at normal variates of shape (..., parameters), and their slopes."""
        step = VARIATES[1] - VARIATES[0]
        places = (np.clip(variates, VARIATES[0], VARIATES[-1]) - VARIATES[0]) / step
        below = np.minimum(places.astype(np.intp), len(VARIATES) - 2)
        rows = np.arange(len(self._tables))
        low, high = self._tables[rows, below], self._tables[rows, below + 1]
        return low + (high - low) * (places - below), (high - low) / step

    def values(self, latent: Array) -> tuple[Array, Array]:
        """Return `quantiles` at latent variables of shape (..., uncertain parameters)."""
        return self.quantiles(latent @ self.root.T)

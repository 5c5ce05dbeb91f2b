"""The terms of a model that may be wrong, and what it means for one to be wrong by ``lam``.

A term is multiplied by ``1 + lam``, or by ``1 / (1 - lam)`` where ``lam`` is negative. So any
``lam`` gives a positive factor, and too large and too small are treated alike. A parameter that
may have either sign is shifted by ``lam`` standard deviations instead.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.parameters import Parameters
from fevaldesign.study import Study
from fevaldesign.study.distributions import spread

#: A parameter may have either sign if zero lies within this many standard deviations of its median.
_SIGNED = 3.5
#: The least factor on a parameter, for the rare draw of the other sign.
_LEAST_FACTOR = 1e-6


class ModelTerm(NamedTuple):
    name: str
    #: A random field's mode keeps to its distribution, has no flaw, and acts linearly.
    kind: Literal["parameter", "mode", "suspect", "output"]


def log_factor(lam: Array) -> Array:
    """Return the logarithm of the factor that ``lam`` stands for.

    >>> np.exp(log_factor(np.array([-1.0, 0.0, 1.0]))).tolist()
    [0.5, 1.0, 2.0]
    """
    return np.sign(lam) * np.log1p(np.abs(lam))


def lam_of(log_factors: Array) -> Array:
    """Return the ``lam`` of some ``log_factors``: the inverse of `log_factor`."""
    return np.sign(log_factors) * np.expm1(np.abs(log_factors))


class ModelTerms:
    """A study's parameters, then its suspects, then the output itself.

    Attributes:
        reference: The parameters' values, at which ``lam`` is zero.
        values: The same as an array, of shape (parameters,).
        units: Each parameter's derivative with respect to ``lam`` there.
    """

    def __init__(self, study: Study, parameters: Parameters, reference: Mapping[str, float]):
        self.parameters, self.reference = parameters, reference
        modes = study.modes
        self.all = [ModelTerm(n, "mode" if n in modes else "parameter") for n in study.parameters]
        self.all += [ModelTerm(name, "suspect") for name in study.suspects]
        self.all += [ModelTerm("output", "output")]
        self.values = np.array(list(reference.values()))
        lower, upper = parameters.quantiles(np.array([[-_SIGNED], [_SIGNED]]))[0]
        self._shifted = (lower * upper <= 0) | (self.values == 0)
        self._shifted[self.indices("mode")] = True
        spreads = np.array([spread(entry) or 1.0 for entry in study.parameters.values()])
        self.units = np.where(self._shifted, spreads, self.values)

    def __len__(self) -> int:
        return len(self.all)

    def indices(self, kind: str) -> list[int]:
        """Return the places in `all` of the terms of one ``kind``."""
        return [index for index, term in enumerate(self.all) if term.kind == kind]

    def flawed_parameter(self, index: int, lam: Array) -> Array:
        """Return the values of parameter ``index`` when it is wrong by ``lam``."""
        if self._shifted[index]:
            return self.values[index] + self.units[index] * lam
        return self.values[index] * np.exp(log_factor(lam))

    def lam_at(self, values: Array) -> tuple[Array, Array]:
        """Return ``lam`` and ``d lam / d value`` for values whose last axis is the parameters'."""
        factors = np.maximum(values / self.units, _LEAST_FACTOR)
        scaled = np.where(factors >= 1, factors - 1, 1 - 1 / factors)
        lam = np.where(self._shifted, (values - self.values) / self.units, scaled)
        return lam, np.where(self._shifted, 1, np.minimum(factors, 1) ** -2.0) / self.units

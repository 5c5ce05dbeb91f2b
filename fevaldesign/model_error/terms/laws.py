"""The prior laws of hyperparameters. Their numbers are fields of the `ErrorPrior`, by name."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.model_error.prior import ErrorPrior


@dataclass(frozen=True)
class Law:
    """The standard normal law. A subclass transforms its variates."""

    #: The shape of a hyperparameter's independent copies.
    shape: tuple[int, ...] = field(default=(), kw_only=True)

    def values(self, prior: ErrorPrior, variates: Array) -> Array:
        """Map standard normal ``variates`` to this law, with its numbers from ``prior``."""
        return variates


@dataclass(frozen=True)
class Uniform(Law):
    """From 0 to 1."""

    def values(self, prior: ErrorPrior, variates: Array) -> Array:
        return special.ndtr(variates)


@dataclass(frozen=True)
class Bernoulli(Law):
    chance: str

    def values(self, prior: ErrorPrior, variates: Array) -> Array:
        return 1.0 * (variates < special.ndtri(getattr(prior, self.chance)))


@dataclass(frozen=True)
class Normal(Law):
    mean: str
    spread: str

    def values(self, prior: ErrorPrior, variates: Array) -> Array:
        return getattr(prior, self.mean) + getattr(prior, self.spread) * variates


@dataclass(frozen=True)
class LogNormal(Law):
    median: str
    spread: str

    def values(self, prior: ErrorPrior, variates: Array) -> Array:
        return getattr(prior, self.median) * np.exp(getattr(prior, self.spread) * variates)

"""What every error term offers to inference, the back-test and the design.

A term has *hyperparameters*, which differ from particle to particle. Given those, it is a function
of standard normal *latent variables*: a few of them for a `ParametricTerm`, and a Gaussian process
for a `ProcessTerm`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.laws import Law

#: The ``values`` that a term's methods take: by name, arrays whose first axis is the particles'.
Hyperparameters = Mapping[str, Array]
#: Takes latent variables of shape (particles, latent). Returns the errors that they cause, of shape
#: (particles, quantities), and their Jacobian, of shape (particles, quantities, latent).
Effect = Callable[[Array], tuple[Array, Array]]
Source = Literal["flaws", "mesh", "parameters", "specimens", "bias", "settings", "noise"]


class ErrorTerm(ABC):  # noqa: B024 - its two subclasses have the abstract methods
    """One source of the difference between the model and a reading or the truth."""

    #: The laws of the hyperparameters. One that is called "present" switches the whole term.
    laws: Mapping[str, Law] = {}
    #: Whether it is part of the true value. If not, it is an error of the reading alone.
    in_truth = True
    #: Whether repeats of an experiment have independent values of it.
    averages_out = False
    #: Its line in the error budget.
    source: Source = "flaws"


class ParametricTerm(ErrorTerm):
    """A term with a few latent variables, on which its effect may depend nonlinearly."""

    #: Where the search for their mode begins. Its length is their number.
    start: Array

    @abstractmethod
    def effect(self, values: Hyperparameters, quantities: Quantities) -> Effect:
        """Return the term's effect on ``quantities``, given its hyperparameters' ``values``."""


class ProcessTerm(ErrorTerm):
    """A Gaussian process."""

    def mean(self, values: Hyperparameters, quantities: Quantities) -> Array | float:
        """Return its mean, which broadcasts to the shape (particles, quantities)."""
        return 0.0

    @abstractmethod
    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        """Return the covariance of rows ``i[k]`` and ``j[k]``, of shape (particles, pairs)."""

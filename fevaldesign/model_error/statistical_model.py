"""The one statistical model, which inference, the back-test and the design all read.

    true value = model + mesh error + parameter uncertainty + refit + flaws + discrepancy + nugget
    reading    = true value + specimen + setting error + sensor bias + noise

The true value is that of the mean specimen.

Each summand is an `ErrorTerm`, on the quantity's own `Scale`. A new source of error is a new module
in ``terms/``, and one more entry in `error_terms`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.articles import exchangeable
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.prior import ErrorPrior
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.model_error.terms.base import (
    Effect,
    ErrorTerm,
    Hyperparameters,
    ParametricTerm,
    ProcessTerm,
)
from fevaldesign.model_error.terms.discrepancy import Discrepancy, Nugget
from fevaldesign.model_error.terms.flaws import ParameterFlaw, SuspectFlaw
from fevaldesign.model_error.terms.mesh import MeshCorrection, MeshScatter
from fevaldesign.model_error.terms.noise import NoiseTerm
from fevaldesign.model_error.terms.parameter_uncertainty import ParameterUncertainty
from fevaldesign.model_error.terms.refit import Refit
from fevaldesign.model_error.terms.specimens import SpecimenDraws, SpecimenTerm
from fevaldesign.model_error.terms.systematic import SensorBias, SettingError

_Term = TypeVar("_Term")


def error_terms(
    qoi: PredictedQoi, start: Array, noise: NoiseTerm, specimens: SpecimenDraws | None
) -> list[ErrorTerm]:
    """Return the summands of the model for ``qoi``, with ``noise`` last.

    Args:
        start: The parameters' latent variables at the reference.
        specimens: None if no parameter scatters.
    """
    study, groups = qoi.study, exchangeable(qoi.study, qoi.frame.articles)
    return [
        ParameterUncertainty(qoi.terms, start),
        Refit(qoi),
        *(SuspectFlaw(qoi, index) for index in range(len(study.suspects))),
        *(ParameterFlaw(qoi, articles) for articles in groups),
        *(Discrepancy(qoi, articles) for articles in groups),
        Nugget(qoi),
        *([MeshCorrection(), MeshScatter(qoi)] if qoi.estimator.has_estimates else []),
        *([] if specimens is None else [SpecimenTerm(Population(study), qoi.terms, specimens)]),
        *([SettingError(study)] if study.all_tolerances else []),
        *([SensorBias()] if study.biases else []),
        noise,
    ]


class StatisticalModel:
    """Some error terms under a prior. A *particle* has a normal variate for each hyperparameter."""

    def __init__(self, terms: Sequence[ErrorTerm], prior: ErrorPrior) -> None:
        self.terms, self.prior = terms, prior
        self.dimension = sum(math.prod(law.shape) for term in terms for law in term.laws.values())

    def given(self, particles: Array) -> "Conditional":
        """Return the model given particles, which have the shape (particles, `dimension`)."""
        values: dict[ErrorTerm, dict[str, Array]] = {term: {} for term in self.terms}
        for term in self.terms:
            for name, law in term.laws.items():
                variates, particles = np.split(particles, [math.prod(law.shape)], axis=1)
                variates = variates.reshape(len(variates), *law.shape)
                values[term][name] = law.values(self.prior, variates)
        return Conditional(values, len(particles))


class Conditional:
    """The error terms, given the ``values`` of their hyperparameters for ``count`` particles.

    The latent variables of all parametric terms stand side by side in one array.
    """

    def __init__(self, values: Mapping[ErrorTerm, Hyperparameters], count: int) -> None:
        self.values, self.count = values, count
        self.parametric = [term for term in values if isinstance(term, ParametricTerm)]
        self.processes = [term for term in values if isinstance(term, ProcessTerm)]
        ends = np.cumsum([0, *(len(term.start) for term in self.parametric)])
        #: Where each parametric term's latent variables stand.
        self.places = {term: slice(*ends[i : i + 2]) for i, term in enumerate(self.parametric)}
        self.start = np.tile(np.concatenate([term.start for term in self.parametric]), (count, 1))

    def of_kind(self, kind: type[_Term]) -> Iterator[_Term]:
        return (term for term in self.values if isinstance(term, kind))

    def effect(self, quantities: Quantities, terms: Sequence[ErrorTerm] | None = None) -> Effect:
        """Return the parametric terms plus the processes' means at ``quantities``.

        It counts only ``terms``, if they are given.
        """
        processes = [term for term in self.processes if terms is None or term in terms]
        means = sum(term.mean(self.values[term], quantities) for term in processes)
        chosen = [term for term in self.parametric if terms is None or term in terms]
        effects = [
            (term.effect(self.values[term], quantities), self.places[term]) for term in chosen
        ]

        def at(latent: Array) -> tuple[Array, Array]:
            total = np.zeros((self.count, len(quantities))) + means
            jacobian = np.zeros((*total.shape, latent.shape[1]))
            for effect, place in effects:
                errors, jacobian[..., place] = effect(latent[:, place])
                total += errors
            return total, jacobian

        return at

    def kernel(
        self,
        quantities: Quantities,
        i: np.ndarray,
        j: np.ndarray,
        terms: Sequence[ErrorTerm] | None = None,
    ) -> Array:
        """Return the covariance of the processes' sum, or of those among ``terms``.

        Rows ``i`` and ``j`` of ``quantities`` broadcast, and the result has the particles first.
        """
        i, j = np.broadcast_arrays(i, j)
        total = np.zeros((self.count, i.size))
        for term in self.processes:
            if terms is None or term in terms:
                total += term.kernel(self.values[term], quantities, i.ravel(), j.ravel())
        total[:, (i == j).ravel()] *= 1 + 1e-10  # a jitter, against rounding
        return total.reshape(self.count, *i.shape)

    def variances(self, quantities: Quantities, terms: Sequence[ErrorTerm]) -> Array:
        """Return the variance of ``terms`` at ``quantities``, of shape (particles, rows)."""
        rows = np.arange(len(quantities))
        return self.kernel(quantities, rows, rows, terms)

    def noise_variances(self, quantities: Quantities) -> Array:
        """Return the `variances` of ``quantities`` from the terms that repeats average out."""
        return self.variances(quantities, [term for term in self.processes if term.averages_out])

    def covariance(self, quantities: Quantities, terms: Sequence[ErrorTerm] | None = None) -> Array:
        """Return `kernel` for all pairs of ``quantities``, of shape (particles, rows, rows)."""
        upper = np.triu_indices(len(quantities))
        pair = np.zeros((len(quantities),) * 2, np.intp)
        pair[upper] = pair.T[upper] = np.arange(len(upper[0]))
        return self.kernel(quantities, *upper, terms).take(pair, axis=1)

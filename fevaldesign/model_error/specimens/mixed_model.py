"""A linear mixed-effects model, with random effects for each specimen:

    y = X beta + Z b + noise.

``beta`` are the fixed effects. ``b`` are the deviations of the row's specimen, whose covariance is
diagonal. Henderson's equations are solved specimen by specimen, by Woodbury's identity, for many
values of the variance components at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fevaldesign.columns import Array

#: The most numbers in one array, which bounds the memory.
_BATCH = 4_000_000
#: Added to the information on the fixed effects, as a share of its diagonal, against rounding.
_JITTER = 1e-13
#: The noise counts as at least this share of the data's variation, or rounding would rule.
_LEAST_NOISE = 1e-5


class VarianceComponents(NamedTuple):
    """Some values of the variance components. Arrays start with an axis for them."""

    #: The standard deviations of the random effects, of shape (draws, effects).
    sizes: Array
    #: The standard deviation of each observable's noise, of shape (draws, observables, 2). It is
    #: absolute in the first column or relative in the second, and the other column is zero.
    noise: Array

    def take(self, draws: np.ndarray | slice) -> "VarianceComponents":
        """Return the components of some ``draws``."""
        return VarianceComponents(self.sizes[draws], self.noise[draws])

    def noise_variances(self, observable: np.ndarray, per_unit: Array) -> Array:
        """Return each row's noise variance under one draw, shape (rows,).

        ``observable`` has the index of each row's observable, and ``per_unit`` is `Rows.variances`.
        """
        return (self.noise[0, observable] ** 2 * per_unit).sum(axis=1)


class Solution(NamedTuple):
    """What follows from some `VarianceComponents`. Arrays start with an axis for them."""

    #: The restricted log-likelihood (REML), up to a constant, and its weighted sum of squares.
    log_likelihood: Array
    misfit: Array
    #: The generalised least-squares estimate of the fixed effects, and its information matrix.
    fixed: Array
    information: Array
    #: That matrix if the specimens were all alike.
    information_if_alike: Array


@dataclass(frozen=True, eq=False)
class Rows:
    """The data. Each array has a row for the mean of one experiment on one specimen."""

    y: Array
    fixed: Array
    random: Array
    #: The index of its specimen, and of its observable.
    specimen: np.ndarray
    observable: np.ndarray
    #: The variance of its noise for a unit of absolute noise, and for a unit of relative noise.
    variances: Array


class MixedModel:
    """The sufficient statistics of ``rows``, which are readings of so many ``observables``.

    Args:
        prior: Rows ``[X y]`` of unit variance, which stand for a normal prior on the fixed effects.
    """

    def __init__(self, rows: Rows, observables: int, prior: Array | None = None) -> None:
        self.rows = rows
        self.specimens, effects = int(rows.specimen.max()) + 1, rows.random.shape[1]
        columns = np.column_stack([rows.fixed, rows.y])
        self._prior = 0.0 if prior is None else prior.T @ prior
        self._counts = np.bincount(rows.observable, minlength=observables)
        # An axis for each observable and kind of noise comes first.
        self._log_variances, self._least = np.zeros((2, 2 * observables))
        own, with_random, random = [], [], []
        for index, (observable, kind) in enumerate(np.ndindex(observables, 2)):
            chosen = np.flatnonzero(rows.observable == observable)
            x, z, variances = columns[chosen], rows.random[chosen], rows.variances[chosen, kind]
            self._log_variances[index] = np.log(variances).sum()
            squares = (x[:, -1] ** 2 / variances).sum() / max(len(chosen), 1)
            self._least[index] = _LEAST_NOISE * np.sqrt(squares)
            place = rows.specimen[chosen], np.arange(len(chosen))
            by_specimen = sparse.csr_array((1 / variances, place), (self.specimens, len(chosen)))
            own.append(x.T / variances @ x)
            with_random.append(np.stack([by_specimen @ (z[:, [k]] * x) for k in range(effects)], 1))
            random.append(np.stack([by_specimen @ (z[:, [k]] * z) for k in range(effects)], 1))
        self._own, self._with_random, self._random = map(np.array, (own, with_random, random))

    def _precisions(self, components: VarianceComponents) -> Array:
        noise = components.noise.reshape(len(components.noise), -1)
        return 1 / np.where(noise > 0, np.maximum(noise, self._least), np.inf) ** 2

    def resolution(self, components: VarianceComponents) -> Array:
        """Return how well a specimen's readings fix each effect alone, under ``components``.

        That is a standard error under its one draw, of shape (specimens, effects). It is infinite
        if no reading feels the effect.
        """
        information = np.einsum("k,ksee->se", self._precisions(components)[0], self._random)
        with np.errstate(divide="ignore"):
            return information**-0.5

    def _by_specimen(self, components: VarianceComponents) -> tuple[Array, Array]:
        """Return ``I + Z' Z`` and ``Z' [X y]``, with all rows and effects standardised."""
        precisions, sizes = self._precisions(components), components.sizes[:, None]
        inner = np.tensordot(precisions, self._random, 1) * sizes[..., None] * sizes[..., None, :]
        cross = np.tensordot(precisions, self._with_random, 1) * sizes[..., None]
        return inner * (1 + _JITTER * np.eye(sizes.shape[2])) + np.eye(sizes.shape[2]), cross

    def _solve(self, components: VarianceComponents) -> Solution:
        inner, cross = self._by_specimen(components)
        precisions, lower = self._precisions(components), np.linalg.cholesky(inner)
        explained = (np.linalg.inv(lower) @ cross).reshape(len(cross), -1, cross.shape[3])
        alike = np.tensordot(precisions, self._own, 1) + self._prior
        products = alike - explained.swapaxes(1, 2) @ explained
        products += _JITTER * alike * np.eye(alike.shape[1])
        information, right = products[:, :-1, :-1], products[:, :-1, -1]
        fixed = np.linalg.solve(information, right[..., None])[..., 0]
        misfit = np.maximum(products[:, -1, -1] - (right * fixed).sum(axis=1), 0)
        log_determinant = 2 * np.log(lower.diagonal(axis1=2, axis2=3)).sum(axis=(1, 2))
        log_determinant += (
            np.linalg.slogdet(information)[1] + (precisions > 0) @ self._log_variances
        )
        log_determinant -= np.log(precisions.reshape(len(cross), -1, 2).max(axis=2)) @ self._counts
        return Solution(
            -(misfit + log_determinant) / 2, misfit, fixed, information, alike[:, :-1, :-1]
        )

    def solve(self, components: VarianceComponents) -> Solution:
        """Solve Henderson's equations for each draw of ``components``."""
        count, step = len(components.sizes), max(_BATCH // self._with_random[0].size, 1)
        parts = [self._solve(components.take(slice(i, i + step))) for i in range(0, count, step)]
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))

    def deviations(self, components: VarianceComponents) -> Array:
        """Return the best linear unbiased predictions (BLUP) of ``b``, as (specimens, effects).

        ``components`` is one draw.
        """
        inner, cross = self._by_specimen(components)
        residuals = cross[0] @ np.append(-self._solve(components).fixed[0], 1)
        return np.linalg.solve(inner[0], residuals[..., None])[..., 0] * components.sizes[0]

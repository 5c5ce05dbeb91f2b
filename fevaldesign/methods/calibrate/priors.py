"""The uncertain parameters of a study as one vector, with its prior."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from fevaldesign.columns import Array
from fevaldesign.sensitivity import rules
from fevaldesign.study import Study
from fevaldesign.study.distributions import Samples, centre, spread
from fevaldesign.study.names import refuse

#: Shrinks correlations by this share, so that perfectly correlated samples have a Cholesky factor.
_SHRINKAGE = 1e-12
#: The finite-difference step for a density, as a share of its width or of the distance to a bound.
_STEP = 1e-3
#: The least share of the width that this distance is taken to be, so that the step is never zero.
_LEAST_ROOM = 1e-3


class Prior:
    """The joint prior of the uncertain parameters. ``command`` is named in a refusal.

    A ``vector`` has the shape (parameters,), and ``vectors`` (rows, parameters). Samples have no
    density, so a joint normal with their moments stands in for them.
    """

    def __init__(self, study: Study, command: str) -> None:
        self.study, self._entries = study, rules.uncertain(study.parameters)
        self.names = tuple(self._entries)
        if not self.names:
            raise refuse(
                study,
                "parameters",
                f"none is uncertain, so '{command}' has nothing to estimate. Give each unknown "
                'one a distribution, such as { distribution = "normal", mean = 1, sd = 0.5 }.',
            )
        for name, entry in self._entries.items():
            if not isinstance(entry, Samples) and not rules.has_density(entry):
                raise refuse(study, f"parameters.{name}", "it is discrete. Give it a density.")
            if spread(entry) == 0:
                raise refuse(study, f"parameters.{name}", "it never varies. Write a bare number.")
        entries = list(self._entries.values())
        self._sampled = np.array([isinstance(entry, Samples) for entry in entries])
        self._own = [(i, entry) for i, entry in enumerate(entries) if not self._sampled[i]]
        self.mean = np.array([centre(entry) for entry in entries])
        self.sd = np.array([spread(entry) for entry in entries])
        self.lower, self.upper = np.full((2, len(entries)), [[-np.inf], [np.inf]])
        self._width = self.sd.copy()
        for index, entry in self._own:
            self.lower[index], self.upper[index] = entry.support()
            self._width[index] = entry.ppf(0.75) - entry.ppf(0.25)

    def __len__(self) -> int:
        return len(self.names)

    def named(self, values: Iterable[Any]) -> dict[str, Any]:
        """Return ``values``, one for each parameter, by the parameters' names."""
        return dict(zip(self.names, values, strict=True))

    @property
    def warnings(self) -> list[str]:
        """For methods that use the density."""
        names = ", ".join(np.array(self.names)[self._sampled])
        text = (
            f"The samples of {names} have no density, so a normal with their moments is the prior."
        )
        return [text] if names else []

    @cached_property
    def root_precision(self) -> Array:
        """A matrix ``R`` for which ``R.T @ R`` is the inverse of the prior's covariance."""
        correlation, entries = np.eye(len(self)), list(self._entries.values())
        for i in np.flatnonzero(self._sampled):
            for j in np.flatnonzero(self._sampled[:i]):
                if entries[i].source == entries[j].source:
                    pair = np.corrcoef(entries[i].values, entries[j].values)[0, 1]
                    correlation[i, j] = correlation[j, i] = pair * (1 - _SHRINKAGE)
        return linalg.inv(linalg.cholesky(correlation, lower=True)) / self.sd

    def columns(self, vectors: Array) -> dict[str, Array]:
        """Return ``vectors`` as a table of all parameters, with the fixed ones."""
        drawn = self.named(vectors.T)
        return {
            name: np.array(drawn[name]) if name in drawn else np.full(len(vectors), entry)
            for name, entry in self.study.parameters.items()
        }

    def draw(self, count: int, seed: int) -> Array:
        """Return ``count`` vectors, from the Sobol sequence that ``seed`` scrambles."""
        columns = rules.random(self._entries, "sobol", count, seed).columns
        return np.column_stack(list(columns.values()))

    def from_normals(self, normals: Array) -> Array:
        """Map standard ``normals``, shape (rows, parameters), to vectors drawn from the prior."""
        vectors = self.mean + np.linalg.solve(self.root_precision, normals.T).T
        for index, entry in self._own:
            vectors[:, index] = entry.ppf(special.ndtr(normals[:, index]))
        return vectors

    @property
    def log_constant(self) -> float:
        """What `log_density` lacks for the density to integrate to one."""
        precisions = np.diag(self.root_precision)[self._sampled]
        return float(np.log(precisions / np.sqrt(2 * np.pi)).sum())

    def log_density(self, vectors: Array) -> Array:
        """Return the logarithm of the density, up to a constant, at each of ``vectors``."""
        total = np.zeros(len(vectors))
        if self._sampled.any():
            whitened = (vectors - self.mean) @ self.root_precision[self._sampled].T
            total -= (whitened**2).sum(axis=1) / 2
        for index, entry in self._own:
            total += entry.logpdf(vectors[:, index])
        return total

    def derivatives(self, vector: Array) -> tuple[Array, Array]:
        """Return the gradient of `log_density` at ``vector``, and a square matrix ``R``.

        ``R.T @ R`` is minus its Hessian, with any negative curvature replaced by zero.
        """
        root = self.root_precision * self._sampled[:, None]
        slope = -root.T @ root @ (vector - self.mean)
        for index, entry in self._own:
            x, width = vector[index], self._width[index]
            lower, upper = self.lower[index], self.upper[index]
            step = _STEP * np.clip(min(x - lower, upper - x), _LEAST_ROOM * width, width)
            middle = np.clip(x, lower + 2 * step, upper - 2 * step)
            before, here, after = entry.logpdf(middle + step * np.array([-1, 0, 1]))
            second = (before - 2 * here + after) / step**2
            slope[index] = (after - before) / (2 * step) + second * (x - middle)
            root[index, index] = np.sqrt(max(-second, 0))
        return slope, root

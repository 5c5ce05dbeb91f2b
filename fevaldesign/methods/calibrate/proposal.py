"""What samplers draw from: a defensive mixture as their proposal, and a truncated normal."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special, stats

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.coordinates import LogCoordinates
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity import rules

#: The shares of the core, which makes the chain mix, and of the wide part and the prior, which look
#: for mass that the core misses.
_SHARES = (0.85, 0.11, 0.04)
#: The core's degrees of freedom are this many more than the parameters, which costs a normal
#: posterior about a tenth of its acceptance in any dimension.
_CORE_FREEDOM = 6
#: The wide part's degrees of freedom, and its scale over the core's.
_WIDE_FREEDOM, _WIDE_SCALE = 3, 2.0
#: How many points are drawn for each that is needed, before rejection gives way to Gibbs steps.
_OVERSAMPLING = 16
#: Sweeps of Gibbs steps, in which points that all start at the mean spread out.
_GIBBS_SWEEPS = 20


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size of draws with these ``weights``."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def moment_count(parameters: int) -> int:
    """Return how many distinct entries the mean and covariance of so many ``parameters`` have."""
    return parameters * (parameters + 3) // 2


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of two Student distributions and the prior, cut off at the prior's bounds.

    ``vectors`` have the shape (rows, parameters), in the coordinates of the prior.
    """

    prior: Prior | LogCoordinates
    centre: Array
    #: A lower triangle. ``root @ root.T`` is the covariance that the posterior is thought to have.
    root: Array

    @property
    def _students(self) -> list[tuple[float, float]]:
        """The degrees of freedom and the scale of the core, and of the wide part."""
        return [(_CORE_FREEDOM + len(self.centre), 1.0), (_WIDE_FREEDOM, _WIDE_SCALE)]

    def distances(self, vectors: Array) -> Array:
        """Return the Mahalanobis distance of each of ``vectors`` from the centre."""
        whitened = linalg.solve_triangular(self.root, (vectors - self.centre).T, lower=True)
        return np.linalg.norm(whitened, axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` independent vectors. One out of bounds is drawn again, at no solve."""
        drawn = np.empty((0, len(self.centre)))
        while len(drawn) < count:
            normals = rng.standard_normal((count, len(self.centre)))
            parts = []
            for freedom, scale in self._students:
                stretch = scale * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
                parts.append(self.centre + stretch * normals @ self.root.T)
            parts.append(self.prior.from_normals(normals))
            new = np.array(parts)[rng.choice(len(parts), count, p=_SHARES), np.arange(count)]
            inside = ((new > self.prior.lower) & (new < self.prior.upper)).all(axis=1)
            drawn = np.vstack([drawn, new[inside]])
        return drawn[:count]

    def log_density(self, vectors: Array) -> Array:
        """Return the log-density, up to a constant, at each of ``vectors`` within the bounds."""
        size, squares = len(self.centre), self.distances(vectors) ** 2
        parts = []
        for freedom, scale in self._students:
            constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
            constant -= size / 2 * math.log(freedom * math.pi * scale**2)
            constant -= np.log(np.abs(np.diag(self.root))).sum()
            parts.append(constant - (freedom + size) / 2 * np.log1p(squares / scale**2 / freedom))
        parts.append(self.prior.log_density(vectors) + self.prior.log_constant)
        return special.logsumexp(np.array(parts) + np.log(_SHARES)[:, None], axis=0)

    def refitted(self, vectors: Array, weights: Array) -> "Proposal":
        """Move towards the moments of ``vectors``, by the effective size of their ``weights``."""
        size, weights = effective_size(weights), weights / weights.sum()
        share = size / (size + moment_count(len(self.centre)))
        mean = weights @ vectors
        rows = np.vstack(
            [
                np.sqrt(share * weights)[:, None] * (vectors - mean),
                math.sqrt(1 - share) * self.root.T,
                math.sqrt(share * (1 - share)) * (mean - self.centre),
            ]
        )
        centre = self.centre + share * (mean - self.centre)
        return replace(self, centre=centre, root=np.linalg.qr(rows, mode="r").T)


def normal_within(
    prior: Prior | LogCoordinates, mean: Array, root: Array, count: int, seed: int
) -> Array:
    """Return ``count`` rows from a normal that is truncated at the bounds of ``prior``.

    It has ``mean``, and the covariance ``root @ root.T``. ``root`` is (parameters, parameters).
    """
    rng = Stream.NORMAL_APPROXIMATION.of(seed)
    normals = special.ndtri(rules.unit_points("sobol", _OVERSAMPLING * count, len(mean), rng))
    drawn = mean + normals @ root.T
    inside = drawn[((drawn > prior.lower) & (drawn < prior.upper)).all(axis=1)]
    if len(inside) >= count:
        return inside[:count]
    # Little of the normal lies inside. Gibbs steps along its axes, and along the parameters'.
    inverse, drawn = np.linalg.pinv(root), np.tile(mean, (count, 1))
    for direction in [*root.T, *np.diag(np.linalg.norm(root, axis=1))] * _GIBBS_SWEEPS:
        along, moves = inverse @ direction, direction != 0
        if (size := np.linalg.norm(along)) > 0:
            offset = (drawn - mean) @ inverse.T @ along / size
            to_bounds = np.array([prior.lower - drawn, prior.upper - drawn])
            ends = to_bounds[..., moves] / direction[moves]
            low, high = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
            variate = stats.truncnorm.ppf(
                rng.random(count), offset + size * low, offset + size * high
            )
            drawn += np.nan_to_num((variate - offset) / size)[:, None] * direction
            drawn = np.clip(drawn, prior.lower, prior.upper)
    return drawn

"""The posterior with some parameters replaced by their logarithms.

The factor and the exponent of a law such as Arrhenius' trade against each other along a thin,
curved ridge. In the factor's logarithm, which is unbounded, that ridge is straight.
"""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.fitting import Fitter
from fevaldesign.methods.calibrate.priors import Prior

#: The step of the central differences of a prior, in a logarithm.
_STEP = 1e-3
#: The taper's standard deviation is this many standard errors, or this many of the prior's own.
_TAPER_ERRORS, _TAPER_PRIORS = 20.0, 3.0
#: A change of coordinates lowers no curvature below this share of itself.
_LEAST_CURVATURE = 0.01


class LogCoordinates:
    """A prior in the logarithms of the sizes of some parameters, which keep their signs.

    A *vector* holds the parameters themselves, and a *point* these coordinates. The methods take
    either in the shape (..., parameters), or as the same method of `Prior` does.

    Args:
        signs: For each parameter, its sign if its logarithm is taken, and else 0.
    """

    def __init__(self, prior: Prior, signs: Array) -> None:
        self._prior, self._signs, self.logarithmic = prior, signs, signs != 0
        ends = np.array([prior.lower, prior.upper])
        with np.errstate(all="ignore"):
            logarithms = np.sort(np.log(np.maximum(ends * signs, 0)), axis=0)
        self.lower, self.upper = np.where(self.logarithmic, logarithms, ends)
        self.log_constant = prior.log_constant

    def points(self, vectors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic, np.log(vectors * self._signs), vectors)

    def vectors(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic, self._signs * np.exp(points), points)

    def slopes(self, vector: Array) -> Array:
        """Return the derivative of each parameter by its coordinate, at ``vector``."""
        return np.where(self.logarithmic, vector, 1.0)

    def log_jacobian(self, points: Array) -> Array:
        return points[..., self.logarithmic].sum(axis=-1)

    def log_density(self, points: Array) -> Array:
        return self._prior.log_density(self.vectors(points)) + self.log_jacobian(points)

    def from_normals(self, normals: Array) -> Array:
        """As `Prior.from_normals`, with NaN for a draw of the other sign."""
        return self.points(self._prior.from_normals(normals))


class TargetDensity:
    """The distribution that samples should have, in some coordinates, and a normal near to it.

    Least squares has no prior density. It takes the likelihood as flat in the coordinates, which is
    near to Jeffreys' prior where they make it normal. A taper, which is a very wide normal about
    the estimate, keeps that from being improper.

    Args:
        mode, root: The best vector of ``fitter``, and a root of its covariance, (parameters, rank).
            The attributes ``centre`` and ``root`` are their like in the coordinates.
        logarithmic: For each parameter, whether its logarithm is taken.
    """

    def __init__(self, fitter: Fitter, mode: Array, root: Array, logarithmic: np.ndarray) -> None:
        self._fitter, self.run = fitter, fitter.run
        self.prior = prior = LogCoordinates(fitter.prior, np.sign(mode) * logarithmic)
        self.centre, self.root = prior.points(mode), root / prior.slopes(mode)[:, None]
        spreads = np.ptp(prior.from_normals(np.outer([-1, 1], np.ones(len(mode)))), axis=0) / 2
        errors = np.linalg.norm(self.root, axis=1)
        self._taper = np.fmax(_TAPER_ERRORS * errors, _TAPER_PRIORS * spreads)
        if fitter.use_prior and logarithmic.any():
            self._follow_prior(mode)

    def _follow_prior(self, mode: Array) -> None:
        """Make a Newton step, since a density's mode and curvature depend on the coordinates."""
        prior, steps = self.prior, _STEP * np.diag(self.prior.logarithmic)
        with np.errstate(all="ignore"):
            before, here, after = (prior.log_density(self.centre + k * steps) for k in (-1, 0, 1))
            curvature = np.nan_to_num((2 * here - before - after) / _STEP**2, posinf=0, neginf=0)
        counted = ((self._fitter.prior.derivatives(mode)[1] * mode) ** 2).sum(axis=0)
        change = np.maximum(curvature, 0) - counted * prior.logarithmic
        values, axes = np.linalg.eigh(np.eye(len(mode)) + self.root.T * change @ self.root)
        self.root = self.root @ axes / np.sqrt(np.maximum(values, _LEAST_CURVATURE))
        moved = self.centre + self.root @ self.root.T @ prior.logarithmic
        if ((moved > prior.lower) & (moved < prior.upper)).all():
            self.centre = moved

    def squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distance from the centre of each row of ``points``."""
        scales = np.linalg.norm(self.root, axis=1)[:, None]
        whitened = np.linalg.solve(self.root / scales, (points - self.centre).T / scales)
        return (whitened**2).sum(axis=0)

    def deviances(self, points: Array) -> tuple[Array, int]:
        """As `Fitter.deviances`, for ``points`` of shape (rows, parameters). Collective."""
        deviances, failures = self._fitter.deviances(self.prior.vectors(points))
        if self._fitter.use_prior:
            return deviances - 2 * self.prior.log_jacobian(points), failures
        return deviances + (((points - self.centre) / self._taper) ** 2).sum(axis=1), failures

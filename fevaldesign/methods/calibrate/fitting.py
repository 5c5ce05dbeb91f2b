"""Least squares and the maximum of the posterior, from several starts."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, describe
from fevaldesign.lab.data import evaluate_experiments
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.likelihood import WithMisfit
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.model.run import Run


@dataclass(frozen=True, eq=False)
class Fit:
    """The model at one parameter vector. Lists and ``squares`` go by observable."""

    vector: Array
    predicted: list[Array]
    gradients: list[Array]
    squares: Array
    #: Minus twice the logarithm of the likelihood or the posterior.
    deviance: float


class Fitter:
    """Minimises the deviance. Without ``use_prior``, the prior gives only starts and bounds."""

    def __init__(self, run: Run, prior: Prior, use_prior: bool) -> None:
        assert isinstance(run.model, WithMisfit)
        self.run, self.prior, self.use_prior = run, prior, use_prior
        self.likelihood, self._misfit = run.model.likelihood, run.model.misfit
        self.cheap = not run.model.costly
        #: The best of all evaluations, for a run that is stopped.
        self.best: Fit | None = None
        self._last: tuple[bytes, Fit | None] = (b"", None)
        self._failure = ""

    def deviances(self, vectors: Array) -> tuple[Array, int]:
        """Return the deviance of each row, and at how many of them the model failed."""
        total = np.zeros(len(vectors))
        if self.use_prior:
            total = -2 * self.prior.log_density(vectors)
        total[((vectors < self.prior.lower) | (vectors > self.prior.upper)).any(axis=1)] = np.inf
        if not (inside := np.isfinite(total)).any():
            return np.full(len(total), np.inf), 0
        squares = self.run.evaluate(
            self._misfit,
            self.prior.columns(vectors[inside]),
            sensors={"observable": np.arange(len(self.likelihood.series), dtype=float)},
            on_failure="isolate",
        ).values
        total[inside] += self.likelihood.deviance(squares)
        return np.where(inside, total, np.inf), int(np.isnan(squares).any(axis=1).sum())

    def at(self, vector: Array) -> Fit | None:
        """Evaluate the model and its gradients, or return None where it fails."""
        if vector.tobytes() != self._last[0]:
            fit = self._evaluate(vector) if np.isfinite(vector).all() else None
            self._last = vector.tobytes(), fit
            if fit is not None and (self.best is None or fit.deviance < self.best.deviance):
                self.best = fit
            self.run.progress.advance()
        return self._last[1]

    def _evaluate(self, vector: Array) -> Fit | None:
        parameters, predicted, gradients = self.prior.columns(vector[None]), [], []
        for series in self.likelihood.series:
            setups = series.setups
            got = evaluate_experiments(
                self.run, setups, parameters, wrt=self.prior.names, strict=False
            )
            sound = (np.abs(got.values[0]) < 1e100) & (np.abs(got.gradients[0]) < 1e100).all(axis=1)
            if not sound.all():
                row = series.rows[series.experiment == sound.argmin()][0]
                text = f"'{setups.observable}' or its gradient is NaN or infinite for row {row}"
                self._failure = self._failure or next(iter(got.errors.values()), text)
                return None
            predicted.append(got.values[0])
            gradients.append(got.gradients[0])
        squares = np.array([self.likelihood.squares(*entry) for entry in enumerate(predicted)])
        deviance = float(self.likelihood.deviance(squares))
        if self.use_prior:
            deviance -= 2 * self.prior.log_density(vector[None])[0]
        return Fit(vector, predicted, gradients, squares, deviance) if deviance < np.inf else None

    def linearise(self, fit: Fit, noise: Array) -> tuple[Array, list[Array]]:
        """Return the residuals, and each observable's Jacobian, in units of the noise."""
        data = self.likelihood
        weights = [np.sqrt(repeats) / sd for repeats, sd in zip(data.repeats, noise, strict=True)]
        residuals = [
            w * (p - m) for w, p, m in zip(weights, fit.predicted, data.means, strict=True)
        ]
        jacobians = [w[:, None] * g for w, g in zip(weights, fit.gradients, strict=True)]
        return np.concatenate(residuals), jacobians

    def _system(self, fit: Fit, noise: Array) -> tuple[Array, Array]:
        """Return residuals whose half sum of squares is the objective, and their Jacobian.

        Any prior fits this form. One residual carries its value and slope, and rows with no
        residual carry its curvature.
        """
        residuals, rows = self.linearise(fit, noise)
        if self.use_prior:
            here, middle = self.prior.log_density(np.array([fit.vector, self.prior.mean]))
            carrier = np.sqrt(2 * max(middle - here + 50 + 10 * len(self.prior), 1e-3))
            slope, root = self.prior.derivatives(fit.vector)
            residuals = np.concatenate([residuals, [carrier], np.zeros(len(root))])
            rows += [-slope / carrier, root]
        return residuals, np.vstack(rows)

    def noise(self, fit: Fit) -> Array:
        return self.likelihood.noise(fit.squares, self.likelihood.counts)

    def _scale(self, vector: Array) -> Array:
        return np.where(np.abs(vector) > 1e-6 * self.prior.sd, np.abs(vector), self.prior.sd)

    def at_bounds(self, fit: Fit) -> np.ndarray:
        """Say which parameters the objective presses against a bound."""
        residuals, jacobian = self._system(fit, self.noise(fit))
        pull = -jacobian.T @ residuals
        room = np.where(pull > 0, self.prior.upper - fit.vector, fit.vector - self.prior.lower)
        reach = np.minimum(self.prior.sd, 1 / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300))
        return room < 1e-3 * reach + 1e-9 * self._scale(fit.vector)

    def gap(self, fit: Fit) -> float:
        """Return the length of the Gauss-Newton step that is left, in standard errors."""
        residuals, jacobian = self._system(fit, self.noise(fit))
        free = ~self.at_bounds(fit)
        root = Information(jacobian[:, free]).root
        scores = root.T @ (jacobian[:, free].T @ residuals)
        # Data without noise make the standard errors themselves as small as rounding.
        negligible = (1e-11 if self.cheap else 1e-7) * self._scale(fit.vector)[free]
        return 0.0 if (np.abs(root @ scores) < negligible).all() else float(np.linalg.norm(scores))

    def _solve(self, start: Fit, noise: Array, x_scale: float | str, steps: int) -> Fit:
        scale, size = self._scale(start.vector), len(self._system(start, noise)[0])
        lower, upper = self.prior.lower / scale, self.prior.upper / scale
        first, reached = start.vector / scale, [start]

        def fit_at(x: Array) -> Fit | None:
            return start if np.array_equal(x, first) else self.at(x * scale)

        def residuals(x: Array) -> Array:
            fit = fit_at(x)
            return np.full(size, np.inf) if fit is None else self._system(fit, noise)[0]

        def jacobian(x: Array) -> Array:  # asked for just at the points that are accepted
            reached[0] = fit_at(x) or reached[0]
            return self._system(reached[0], noise)[1] * scale

        tolerance = 1e-15 if self.cheap else 1e-12
        try:
            with np.errstate(all="ignore"):
                optimize.least_squares(
                    residuals,
                    np.clip(first, lower, upper),
                    jacobian,
                    bounds=(lower, upper),
                    x_scale=x_scale,
                    ftol=tolerance,
                    xtol=tolerance,
                    gtol=1e-15,
                    max_nfev=steps * (1 + len(scale)),
                )
        except (ValueError, np.linalg.LinAlgError) as error:
            if type(error) not in (ValueError, np.linalg.LinAlgError):
                raise  # ours, and not the solver's complaint of overflow
        return reached[0]

    def descend(self, start: Array, brief: bool = False) -> Fit | None:
        """Find the nearest minimum, estimating the unknown noise by turns."""
        if (fit := self.at(start)) is None:
            return None
        data = self.likelihood
        # A first guess that lets the data lead: the start's misfit is mostly not noise.
        noise = np.where(data.unknown, np.minimum(1e-2 * data.sizes, self.noise(fit)), data.stated)
        turns, steps = (2, 12) if brief else (30, 100) if self.cheap else (8, 20)
        for turn in range(turns):
            before, fit = fit, self._solve(fit, noise, "jac" if turn % 2 else 1.0, steps)
            noise = self.noise(fit)
            stalled = turn > 0 and before.deviance - fit.deviance < 1e-11
            if stalled or self.gap(fit) < (1e-7 if self.cheap else 1e-3):
                break
        return fit

    def _is_sound(self, fit: Fit | None) -> bool:
        if fit is None or self.gap(fit) > 0.1:
            return False
        return not Information(self._system(fit, self.noise(fit))[1]).weak(fit.vector, self.prior)

    def _other_starts(self, seed: int) -> Array:
        """Return the best of some draws from the prior, and of multiples of its mean."""
        count, prior = (64 if self.cheap else 8) * len(self.prior), self.prior
        decades = np.random.default_rng([seed, 4]).normal(0, 1, (count, len(prior)))
        vectors = np.vstack([prior.draw(count, seed), self._scale(prior.mean) * 10**decades])
        vectors[count:] *= np.where(prior.mean < 0, -1, 1)
        deviances = self.deviances(vectors)[0]
        most = 4 if self.cheap else 1
        halves = np.array_split(np.arange(len(vectors)), 2)
        best = np.concatenate([half[np.argsort(deviances[half])[:most]] for half in halves])
        return vectors[best[np.isfinite(deviances[best])]]

    def minima(self, seed: int) -> list[Fit]:
        """Return the minima that were found, the estimate first.

        A model that costs solves gets further starts only if the prior's mean leads nowhere.
        """
        first = self.descend(self.prior.mean)
        sound = self._is_sound(first)
        starts = list(self._other_starts(seed)) if self.cheap or not sound else []
        others = [fit for start in starts if (fit := self.descend(start, brief=True))]
        others.sort(key=lambda fit: fit.deviance)
        if others and (first is None or not sound or others[0].deviance < first.deviance - 1e-3):
            others[0] = self.descend(others[0].vector) or others[0]
        fits = [first, *others] if first is not None else others
        if not fits:
            start = describe(dict(zip(self.prior.names, self.prior.mean, strict=True)))
            raise ComputationError(
                f"the model fails at the prior's mean ({start}) and at every other start: "
                f"{self._failure}. Check the data's settings and units, and the prior."
            )
        # Of minima that the data cannot tell apart, the prior's mean picks the one it leads to.
        margin = 1e-3 if first is not None and self.gap(first) < 1e-3 else 0.0
        return sorted(fits, key=lambda fit: fit.deviance - margin * (fit is first))

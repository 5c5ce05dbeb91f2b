"""Least squares and the maximum of the posterior from one start, by a trust-region method."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array, Columns
from fevaldesign.lab.data import evaluate_experiments
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.likelihood import Likelihood, Misfits
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.model.schedule import Schedule
from fevaldesign.sensitivity.sizes import NEGLIGIBLE_FOR_FITS, input_sizes

#: A fit whose `Fitter.gap` is within this many standard errors has converged, for any use.
CONVERGED_GAP = 0.1
#: A turn that lowers the deviance by less than this has gained only rounding.
_STALLED = 1e-11
#: Values and gradients above this count as failures, before their sums of squares overflow.
LARGEST_VALUE = 1e100
#: The first guess of an unknown noise is at most this share of the largest reading. That lets the
#: data lead, since the start's misfit is mostly not noise.
_FIRST_NOISE = 1e-2
#: A parameter is at a bound within this share of its standard error, plus that of its size.
_BOUND_SHARE_OF_ERROR, _BOUND_SHARE_OF_SIZE = 1e-3, 1e-9
#: The square under the prior's residual is shifted by this much, and by this for each parameter, to
#: stay positive where the density is higher than at the mean. The third is its floor.
_PRIOR_SHIFT, _PRIOR_SHIFT_EACH, _PRIOR_FLOOR = 50, 10, 1e-3
#: An observable with more experiments than this reaches the solver as its triangular QR
#: factor, which has the same sums of squares and products.
_MOST_ROWS = 2000
#: The turns, steps, tolerance and gap, as in `Effort`, of a fit from a further start. They are
#: enough to tell which minimum it leads to, and to compare deviances.
_BRIEF = (2, 12, 1e-8, 1e-3)


@dataclass(frozen=True, eq=False)
class Fit:
    """The model at one parameter vector. Lists and ``squares`` go by observable."""

    vector: Array
    #: Of the shapes (experiments,) and (experiments, parameters).
    predicted: list[Array]
    gradients: list[Array]
    squares: Array
    #: Where the experiments are many, the QR factor ``R`` of `Weighting.whitened`.
    triangles: list[Array | None]
    #: Minus twice the logarithm of the likelihood or the posterior.
    deviance: float


class Fitter:
    """Minimises the deviance of ``likelihood``, and of ``prior`` except under least squares.

    The prior always gives the starts and the bounds. A *vector* has a value for each of its
    parameters, and ``noise`` a level for each observable. What runs the model is collective.
    """

    def __init__(self, run: Run, likelihood: Likelihood, prior: Prior) -> None:
        self.run, self.likelihood, self.prior = run, likelihood, prior
        self.use_prior = prior.study.calibration.method != "least_squares"
        self.effort = effort_for(*(run.on_rig(s.setups.rig).model for s in likelihood.series))
        #: The best of all evaluations, for a run that is stopped.
        self.best: Fit | None = None
        self._last: tuple[bytes, Fit | None] = (b"", None)
        #: Why the first evaluation that failed did so.
        self.failure = ""
        #: By rig, the `Schedule.population` of `deviances`.
        self._populations: dict[str | None, Columns] = {}

    def set_population(self, vectors: Array) -> None:
        """Announce that `deviances` will get many rows like ``vectors``, for a reduced basis."""
        rigs: dict[str | None, dict[str, list[Array]]] = {}
        for setups in (each.setups for each in self.likelihood.series):
            controls = rigs.setdefault(setups.rig, {})
            for name, column in setups.scenario.items():
                controls.setdefault(name, []).append(column)
        for rig, controls in rigs.items():
            population = self._populations[rig] = dict(self.prior.columns(vectors))
            for name, columns in controls.items():
                settings = np.concatenate(columns)
                population[name] = settings[np.arange(len(vectors)) * len(settings) // len(vectors)]

    def use(self, likelihood: Likelihood) -> None:
        """Go on with another ``likelihood``, under which no earlier fit can be compared."""
        self.likelihood = likelihood
        self.best, self._last = None, (b"", None)

    def reweighted(self, fit: Fit) -> Fit:
        """Return ``fit`` under the present weights, without running the model."""
        self.best = self._as_fit(fit.vector, fit.predicted, fit.gradients)
        self._last = fit.vector.tobytes(), self.best
        return self.best

    def deviances(self, vectors: Array) -> tuple[Array, int]:
        """Return the deviance of each row of ``vectors``, and at how many the model failed."""
        total = np.zeros(len(vectors))
        if self.use_prior:
            total = -2 * self.prior.log_density(vectors)
        total[((vectors < self.prior.lower) | (vectors > self.prior.upper)).any(axis=1)] = np.inf
        if not (inside := np.isfinite(total)).any():
            return np.full(len(total), np.inf), 0
        points, series = self.prior.columns(vectors[inside]), self.likelihood.series
        misfits = np.empty((inside.sum(), len(series)))
        for rig in dict.fromkeys(each.setups.rig for each in series):
            own = [index for index, each in enumerate(series) if each.setups.rig == rig]
            kind, run = Misfits(self.likelihood, own), self.run.on_rig(rig)
            misfits[:, own] = run.evaluate(
                kind.output,
                points,
                sensors=kind.columns,
                on_failure="isolate",
                schedule=Schedule(population=self._populations.get(rig)),
                kind=kind,
            ).values
        total[inside] += self.likelihood.deviances(misfits)
        return np.where(inside, total, np.inf), int(np.isnan(misfits).any(axis=1).sum())

    def at(self, vector: Array) -> Fit | None:
        """Evaluate the model and its gradients at ``vector``, or return None if it fails."""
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
            outcome = evaluate_experiments(
                self.run, setups, parameters, wrt=self.prior.names, strict=False
            )
            is_finite = np.abs(outcome.values[0]) < LARGEST_VALUE
            is_finite &= (np.abs(outcome.gradients[0]) < LARGEST_VALUE).all(axis=1)
            if not is_finite.all():
                row = series.rows[series.experiment == is_finite.argmin()][0]
                text = f"'{setups.observable}' or its gradient is complex, NaN or infinite"
                text += f" for row {row}"
                self.failure = self.failure or next(iter(outcome.errors.values()), text)
                return None
            predicted.append(outcome.values[0])
            gradients.append(outcome.gradients[0])
        fit = self._as_fit(vector, predicted, gradients)
        return fit if fit.deviance < np.inf else None

    def _as_fit(self, vector: Array, predicted: list[Array], gradients: list[Array]) -> Fit:
        entries = list(zip(self.likelihood.weightings, predicted, gradients, strict=True))
        squares = np.array([weighting.squares(values) for weighting, values, _ in entries])
        triangles = [
            np.linalg.qr(each.whitened(values, slopes), "r") if len(values) > _MOST_ROWS else None
            for each, values, slopes in entries
        ]
        deviance = self.likelihood.deviance(squares)
        if self.use_prior:
            deviance -= 2 * self.prior.log_density(vector[None])[0]
        return Fit(vector, predicted, gradients, squares, triangles, deviance)

    def linearise(self, fit: Fit, noise: Array) -> tuple[Array, list[Array]]:
        """Return the residuals of ``fit``, and each observable's Jacobian, over ``noise``.

        Their shapes are (all rows,) and (its rows, parameters). A row is an experiment, or one of
        `Fit.triangles`.
        """
        parts = []
        for index, weighting in enumerate(self.likelihood.weightings):
            own, triangle = (fit.predicted[index], fit.gradients[index]), fit.triangles[index]
            level = noise[index]
            parts.append(weighting.whitened(*own, level) if triangle is None else triangle / level)
        return np.concatenate([rows[:, -1] for rows in parts]), [rows[:, :-1] for rows in parts]

    def system(self, fit: Fit, noise: Array) -> tuple[Array, Array]:
        """Return `linearise` of ``fit`` at ``noise``, stacked, with rows for any prior.

        Half the sum of squares is the objective. One residual, ``sqrt(2 (constant - log prior))``,
        carries the prior's value and slope, and rows with no residual carry its curvature.
        """
        residuals, rows = self.linearise(fit, noise)
        if self.use_prior:
            here, middle = self.prior.log_density(np.array([fit.vector, self.prior.mean]))
            shifted = middle - here + _PRIOR_SHIFT + _PRIOR_SHIFT_EACH * len(self.prior)
            carrier = np.sqrt(2 * max(shifted, _PRIOR_FLOOR))
            slope, root = self.prior.derivatives(fit.vector)
            residuals = np.concatenate([residuals, [carrier], np.zeros(len(root))])
            rows += [-slope / carrier, root]
        return residuals, np.vstack(rows)

    def noise(self, fit: Fit) -> Array:
        """Return the stated levels, or else those of maximum likelihood at ``fit``."""
        return self.likelihood.noise(fit.squares, self.likelihood.counts)

    def sizes(self, vector: Array) -> Array:
        """Return each parameter's size at ``vector``: its prior's sd where it is near zero."""
        return input_sizes(vector, self.prior.sd, negligible=NEGLIGIBLE_FOR_FITS)

    def at_bounds(self, fit: Fit) -> np.ndarray:
        """Say for each parameter whether one of its bounds is active at ``fit``."""
        residuals, jacobian = self.system(fit, self.noise(fit))
        downhill = -jacobian.T @ residuals
        room = np.where(downhill > 0, self.prior.upper - fit.vector, fit.vector - self.prior.lower)
        error = np.minimum(self.prior.sd, 1 / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300))
        return room < _BOUND_SHARE_OF_ERROR * error + _BOUND_SHARE_OF_SIZE * self.sizes(fit.vector)

    def gap(self, fit: Fit) -> float:
        """Return the Gauss-Newton decrement at ``fit``: the step that is left, in standard errors.

        It is ``sqrt(r^T J (J^T J)^-1 J^T r)``, over the parameters that are not at a bound.
        """
        residuals, jacobian = self.system(fit, self.noise(fit))
        free = ~self.at_bounds(fit)
        root = Information(jacobian[:, free]).root
        step = root.T @ (jacobian[:, free].T @ residuals)
        # Data without noise make the standard errors themselves as small as rounding.
        negligible = self.effort.negligible_step * self.sizes(fit.vector)[free]
        return 0.0 if (np.abs(root @ step) < negligible).all() else float(np.linalg.norm(step))

    def _solve(
        self, start: Fit, noise: Array, x_scale: float | str, steps: int, tolerance: float
    ) -> Fit:
        """Minimise at a fixed noise, with each parameter in units of its size at the start."""
        scale, size = self.sizes(start.vector), len(self.system(start, noise)[0])
        lower, upper = self.prior.lower / scale, self.prior.upper / scale
        first, reached = start.vector / scale, start

        def fit_at(x: Array) -> Fit | None:
            return start if np.array_equal(x, first) else self.at(x * scale)

        def residuals(x: Array) -> Array:
            fit = fit_at(x)
            return np.full(size, np.inf) if fit is None else self.system(fit, noise)[0]

        def jacobian(x: Array) -> Array:  # asked for just at the points that are accepted
            nonlocal reached
            reached = fit_at(x) or reached
            return self.system(reached, noise)[1] * scale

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
                    gtol=1e-15,  # in effect off, since the gradient depends on the noise's unit
                    max_nfev=steps * (1 + len(scale)),
                )
        except (ValueError, np.linalg.LinAlgError) as error:
            if type(error) not in (ValueError, np.linalg.LinAlgError):
                raise  # ours, and not the solver's complaint of overflow
        return reached

    def descend(self, start: Array, brief: bool = False, near: bool = False) -> Fit | None:
        """Return the minimum nearest to ``start``, or None if the model fails there.

        An unknown noise is estimated by turns with the parameters.

        Args:
            brief: Whether it is enough to learn which minimum the start leads to.
            near: Whether the start is so near a minimum that its residuals are mostly noise.
        """
        if (fit := self.at(start)) is None:
            return None
        noise, likelihood = self.noise(fit), self.likelihood
        if not near:
            guesses = _FIRST_NOISE * np.array([each.largest for each in likelihood.weightings])
            noise = np.where(likelihood.unknown, np.minimum(guesses, noise), noise)
        effort = self.effort
        full = effort.fit_turns, effort.fit_steps, effort.fit_tolerance, effort.fit_gap
        turns, steps, tolerance, gap = _BRIEF if brief else full
        for turn in range(turns):
            before, fit = fit, self._solve(fit, noise, "jac" if turn % 2 else 1.0, steps, tolerance)
            noise = self.noise(fit)
            stalled = turn > 0 and before.deviance - fit.deviance < _STALLED
            if stalled or self.gap(fit) < gap:
                break
        return fit

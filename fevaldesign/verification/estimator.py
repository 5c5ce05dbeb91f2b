"""The discretisation error of any outputs, by mesh refinement or by dual-weighted residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns
from fevaldesign.errors import ComputationError, InputError, Stopped, explain
from fevaldesign.lab.data import Setups, evaluate_experiments
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.kinds import ResidualErrors
from fevaldesign.model.run import Run
from fevaldesign.runtime import mpi
from fevaldesign.study import Study
from fevaldesign.verification.hierarchy import Hierarchy, require_memory
from fevaldesign.verification.richardson import extrapolate

Method = Literal["refinement", "adjoint"]
#: The saturation assumption of a hierarchical estimate: one more degree at least halves the error.
#: What is left is then at most this many times the estimate.
_SATURATION = 1.0
#: An uncertainty is the half-width of a 95% band, and so this many standard deviations.
COVERAGE_FACTOR = 2.0
NO_REFINEMENT = (
    "The model offers no finer version of itself. If it has a mesh or a time step, give it "
    "'refine', a function that builds it with both halved."
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays have an entry for each quantity, and hold NaN where there is no estimate."""

    #: Of shape (quantities, meshes), starting with the model's own.
    solutions: Array
    #: The converged value less the model's.
    errors: Array
    #: The other fields of `richardson.Extrapolation`.
    uncertainties: Array
    orders: Array
    convergence: np.ndarray

    def take(self, rows: Any) -> "Estimates":
        """Return the estimates of ``rows``: an index, several of them, or a mask."""
        return replace(self, **{name: array[rows] for name, array in vars(self).items()})


def no_estimates(solutions: Array) -> Estimates:
    """Return blank estimates for solutions of shape (quantities, meshes)."""
    errors, uncertainties, orders = np.full((3, len(solutions)), np.nan)
    convergence = np.full(len(solutions), "unknown", dtype=object)
    return Estimates(solutions, errors, uncertainties, orders, convergence)


def from_solutions(solutions: Array, spacings: Array) -> Estimates:
    """Extrapolate ``solutions``, of shape (quantities, meshes), each up to its first NaN."""
    estimates, counts = no_estimates(solutions), np.isfinite(solutions).cumprod(axis=1).sum(axis=1)
    size = np.abs(solutions[np.isfinite(solutions)]).max(initial=0)
    for count in np.unique(counts[counts > 1]):
        rows = counts == count
        limit = extrapolate(solutions[rows, :count].T, spacings[:count], size)
        estimates.errors[rows] = limit.values - solutions[rows, 0]
        estimates.uncertainties[rows], estimates.orders[rows] = limit.uncertainties, limit.orders
        estimates.convergence[rows] = limit.convergence
    return estimates


class Estimator:
    """Estimates by Richardson's extrapolation, or else by the adjoint. Collective throughout.

    Args:
        least: How often to refine even a large model, unless the study sets that.
        is_on: False takes the discrete model as it stands.

    Attributes:
        method: None if there is no estimate.
        reason: Why there is none, with the cure.
    """

    def __init__(self, study: Study, run: Run, least: int, *, is_on: bool = True) -> None:
        self._study, self._run, self._least, self._is_on = study, run, least, is_on
        self._warnings: list[str] = []
        self._of_rigs: dict[str, Estimator] = {}
        self.hierarchy = Hierarchy(study, run, least, study.model_error.refinements if is_on else 0)
        self.method: Method | None = "refinement" if len(self.hierarchy.levels) > 1 else None
        self.reason: str | None = None
        discretisation = run.model._discretisation()
        if not is_on:
            self.reason = "The study sets mesh = false."
        elif self.method is None and discretisation is None:
            self.reason = next(iter(self.hierarchy.warnings), NO_REFINEMENT)
        elif self.method is None and discretisation is not None:
            try:
                with mpi.together(run.comm):
                    resolution = discretisation.enriched_resolution()
                require_memory(run, resolution)
                self.method = "adjoint"
            except Stopped:
                raise
            except Exception as error:  # the rest of the answer does not need this
                self.reason = f"The adjoint cannot estimate it: {explain(error).rstrip('.')}."
                self._warnings.append(f"The mesh's error is not counted. {self.reason}")

    @classmethod
    def for_study(cls, study: Study, run: Run) -> "Estimator":
        """Return the estimator of a command in which the mesh is one source of error of many."""
        return cls(study, run, least=1, is_on=study.model_error.mesh)

    def on_rig(self, rig: str | None) -> "Estimator":
        """Return the estimator of a rig's model. The first call for each builds it."""
        if rig is None or (run := self._run.on_rig(rig)) is self._run:
            return self
        if rig not in self._of_rigs:
            study = self._study.on_rig(rig)
            self._of_rigs[rig] = Estimator(study, run, self._least, is_on=self._is_on)
        return self._of_rigs[rig]

    @property
    def has_estimates(self) -> bool:
        """Whether there is a method for this model, or for that of some rig so far."""
        return any(each.method for each in [self, *self._of_rigs.values()])

    @property
    def warnings(self) -> list[str]:
        """What has kept an estimate from being made, or from being whole, so far."""
        of_rigs = [f"On the rig {rig}: {w}" for rig, e in self._of_rigs.items() for w in e.warnings]
        return list(dict.fromkeys([*self.hierarchy.warnings, *self._warnings, *of_rigs]))

    def __call__(self, output: str, points: Columns, sensors: Columns, values: Array) -> Estimates:
        """Estimate the errors of ``values``, shape (rows,), each for point and sensor ``i``."""
        if self.method == "refinement":
            finer = self.hierarchy.evaluate(output, points, sensors).values
            solutions = self._without_repeats(output, np.vstack([values, finer]))
            return from_solutions(solutions.T, self.hierarchy.spacings)
        estimates = no_estimates(values[:, None])
        if self.method == "adjoint":
            estimates.errors[:] = self._by_adjoint(output, points, sensors)
            estimates.uncertainties[:] = _SATURATION * np.abs(estimates.errors)
        return estimates

    def at(
        self, setups: Setups, parameters: Mapping[str, float], *, strict: bool = True
    ) -> Estimates:
        """Evaluate the experiments ``setups`` at ``parameters``, and estimate their errors.

        Unless ``strict``, one at which the model fails has no estimate, and raises no error.
        """
        sample = as_columns([parameters])
        values = evaluate_experiments(self._run, setups, sample, strict=strict).values[0]
        return self(setups.observable, *setups.paired_with(sample), values)

    def _without_repeats(self, output: str, solutions: Array) -> Array:
        """Blank the meshes that only repeat the one before, which would pass for convergence.

        Only a model that does not state its size needs this. Two meshes are always kept.
        """
        repeats = (solutions[1:] == solutions[:-1]).all(axis=1)
        if self.hierarchy.levels[0].resolution is None and solutions.any() and repeats.any():
            first = int(repeats.argmax()) + 1
            solutions[max(first, 2) :] = np.nan
            self._warnings.append(
                f"Refinement {first} gives exactly the same values of '{output}' as the mesh "
                "before it. Unless they have converged to the last digit, have each call of "
                "'refine' halve the cells and the time steps of the model that it belongs to."
            )
        return solutions

    def _by_adjoint(self, output: str, points: Columns, sensors: Columns) -> Array | float:
        lead = f"The adjoint could not estimate the mesh's error of '{output}'"
        try:
            outcome = self._run.evaluate_pairs(
                output, points, sensors=sensors, on_failure="isolate", kind=ResidualErrors()
            )
        except (InputError, ComputationError, MemoryError) as error:
            self._warnings.append(f"{lead}: {explain(error).rstrip('.')}.")
            return np.nan
        if not np.isfinite(outcome.values).all():
            reason = describe_failure(output, {**points, **sensors}, outcome).rstrip(".")
            self._warnings.append(
                f"{lead}: {reason}. Give the model 'refine'. If it is exact as it stands, as a "
                "truss is, set mesh = false under [model_error]."
            )
        return outcome.values[:, 0]

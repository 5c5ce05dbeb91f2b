"""The finer versions of a model, as far as they are worth building and fit in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.errors import ComputationError, InputError, Stopped, explain
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.discretisation import Resolution
from fevaldesign.model.run import Run
from fevaldesign.runtime import memory, mpi
from fevaldesign.study.study import Study, typical_point

#: Refinement goes on up to this often, while a solve's `Resolution.work` stays below the second.
_MOST_REFINEMENTS, _MOST_WORK = 4, 100_000
#: A model that does not state its size is refined this often, and is taken to halve its spacing.
_REFINEMENTS_OF_UNKNOWN_SIZE = 2
#: With a smaller ratio of spacings, a solver's noise would pass for convergence (ASME V&V 20).
_LEAST_RATIO = 1.1


class MeshLevel(NamedTuple):
    run: Run
    resolution: Resolution | None
    #: The size of its cells, or else of its time steps, as a share of the model's own.
    spacing: float


def resolution_of(model: Model) -> Resolution | None:
    """Return the size of the discretisation of ``model``, or None if it states none."""
    discretisation = model._discretisation()
    return None if discretisation is None else discretisation.resolution


def require_memory(run: Run, resolution: Resolution) -> None:
    """Refuse a solve of the size ``resolution`` if it would not fit in memory. Collective."""
    needed = resolution.bytes_to_solve / getattr(run.model.comm, "size", 1)
    if needed > (free := memory.free_bytes(run.comm)):
        raise ComputationError(
            f"about {resolution.unknowns:,} unknowns would take {needed / 1e9:.2g} GB on each "
            f"rank, and only {free / 1e9:.2g} GB is free. Spread the mesh over more memory with "
            "--ranks-per-model"
        )


def _ratio(coarse: Resolution | None, fine: Resolution | None) -> float:
    """Return the refinement ratio: that of the cells, or else of the nodes or the time steps."""
    if coarse is None or fine is None:
        return 2.0
    ratios = [
        (fine.cells / coarse.cells) ** (1 / coarse.dimension),
        (fine.unknowns / coarse.unknowns) ** (1 / coarse.dimension),
        fine.steps / max(coarse.steps, 1),
    ]
    return next((ratio for ratio in ratios if ratio >= _LEAST_RATIO), 1.0)


class Hierarchy:
    """A model and its refinements, coarsest first. Building it, and every method, is collective.

    Args:
        least: How often to refine even a large model.
        exactly: How often to refine, whatever the size.

    Attributes:
        warnings: Why a refinement was left out, and what the refinements do not change.
    """

    def __init__(self, study: Study, run: Run, least: int, exactly: int | None) -> None:
        self._typical_point = typical_point(study)
        self.levels = [MeshLevel(run, resolution_of(run.model), 1.0)]
        self.warnings: list[str] = []
        while self._is_worth_refining(least, exactly):
            try:
                level = self._next_level()
            except Stopped:
                raise
            except Exception as error:
                self._leave_out(len(self.levels), error)
                break
            if level is None:
                break
            self.levels.append(level)
        self._warn_of_unrefined()

    @property
    def spacings(self) -> Array:
        """The `MeshLevel.spacing` of each mesh."""
        return np.array([level.spacing for level in self.levels])

    def _is_worth_refining(self, least: int, exactly: int | None) -> bool:
        done, resolution = len(self.levels) - 1, self.levels[-1].resolution
        if exactly is not None:
            return done < exactly
        if resolution is None:
            return done < _REFINEMENTS_OF_UNKNOWN_SIZE
        return done < least or (done < _MOST_REFINEMENTS and resolution.halved().work <= _MOST_WORK)

    def _next_level(self) -> MeshLevel | None:
        run, resolution, spacing = self.levels[-1]
        if resolution is not None and run.model._refine is not None:
            # Its solver is not chosen yet, so this counts only what any solver needs.
            require_memory(run, resolution.halved())
        with mpi.together(run.comm):
            finer = run.model.refined()
            if isinstance(finer, Model):
                finer.learn_outputs(self._typical_point)
        if finer is None:
            return None
        if not isinstance(finer, Model):
            raise InputError(
                f"'refine' gave {type(finer).__name__}, not a model. Have it return one"
            )
        own = resolution_of(finer)
        if (ratio := _ratio(resolution, own)) == 1 or finer is run.model:
            raise InputError(
                "'refine' gave a model that is no finer. Have each call halve the cells and the "
                "time steps of the model that it belongs to"
            )
        if own is not None:
            require_memory(run, own)
        tag = f" on refinement {len(self.levels)}, {run.comm.bcast(finer.fingerprint())}"
        return MeshLevel(run.of_another(finer, tag), own, spacing / ratio)

    def _leave_out(self, number: int, cause: Exception | str) -> None:
        reason = cause if isinstance(cause, str) else explain(cause)
        text = f"Refinement {number} of the mesh was left out: {reason.rstrip('.')}."
        self.warnings.append(self.levels[0].run.comm.bcast(text))

    def _warn_of_unrefined(self) -> None:
        own, finest = self.levels[0].resolution, self.levels[-1].resolution
        if own is None or finest is None or own is finest or not own.steps:
            return
        for what, stays in [
            ("time steps", finest.steps <= own.steps),
            ("cells", finest.unknowns <= own.unknowns),
        ]:
            if stays:
                self.warnings.append(
                    f"'refine' keeps the {what} as they are, so their error is not counted. Have "
                    "it halve both the cells and the time steps."
                )

    def evaluate(
        self, output: str, points: Columns, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        """Evaluate ``output`` on each refinement, pairing the rows of ``points`` and ``sensors``.

        Returns:
            Values of shape (refinements, rows), and gradients with a last axis for ``wrt``. A row
            is NaN from the first mesh on that lacks its sensor, or fails there.
        """
        count = row_count({**points, **sensors})
        values = np.full((len(self.levels) - 1, count), np.nan)
        gradients, rows = np.full((*values.shape, len(wrt)), np.nan), np.arange(count)
        for index, (run, _, _) in enumerate(self.levels[1:]):
            try:
                if output not in run.model.outputs:
                    raise InputError(f"it has no output '{output}'. Give it the same outputs")
                if sensors:
                    rows = rows[run.model.accepts(output, take(sensors, rows))]
                if not len(rows):
                    break
                inputs, at = take(points, rows), take(sensors, rows)
                outcome = run.evaluate_pairs(
                    output, inputs, sensors=at, wrt=wrt, on_failure="isolate"
                )
            except (InputError, ComputationError, MemoryError) as error:
                self._leave_out(index + 1, error)
                break
            is_finite = np.isfinite(outcome.values[:, 0] + outcome.gradients[:, 0].sum(axis=1))
            if not is_finite.all():
                self._leave_out(index + 1, describe_failure(output, {**inputs, **at}, outcome))
            rows = rows[is_finite]
            values[index, rows] = outcome.values[is_finite, 0]
            gradients[index, rows] = outcome.gradients[is_finite, 0]
        return Evaluation(values, gradients)

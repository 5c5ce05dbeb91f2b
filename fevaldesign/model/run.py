"""The one path by which a method evaluates a model: spread over ranks, recorded, stoppable.

`Run` joins parts that each have one job:

- `model.request` and `model.kinds`: what is asked, and its outcome.
- `model.schedule` and `runtime.groups`: which ranks evaluate which rows, and in which batch.
- `model.calls`: the call to the model, and its failures.
- `model.collective_guard`: the guard against a model that needs the ranks of other groups.
- `model.shared_runs`: the runs of an outside program, which all ranks share.
- `model.accuracy`: the estimated errors of the derivatives.
- `runtime.journal`: the record of results, and their replay.
- `runtime.stop`: signals and the time limit.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import ComputationError, InputError, Stopped
from fevaldesign.model.accuracy import Accuracy
from fevaldesign.model.base import Model
from fevaldesign.model.calls import Call, call_model, describe_failure
from fevaldesign.model.collective_guard import refuse_collective
from fevaldesign.model.kinds import GRADIENTS, Kind
from fevaldesign.model.request import OnFailure, Outcome, PartialOutcome, Request, Rows, errors_key
from fevaldesign.model.schedule import Schedule, TaskPlan, make_plan
from fevaldesign.model.shared_runs import SharedRuns
from fevaldesign.runtime import mpi, signals
from fevaldesign.runtime.checkpoint import checkpoint_path
from fevaldesign.runtime.groups import Groups
from fevaldesign.runtime.journal import Journal, open_journal
from fevaldesign.runtime.progress import Progress
from fevaldesign.runtime.stop import Stop

#: How far a recorded point may move when it is evaluated again, relative to its largest number.
#: That leaves room for an iterative solver on another number of ranks.
_REPLAY_TOLERANCE = 1e-5


class _Report(NamedTuple):
    """What one rank tells all others after a batch."""

    #: Of the batch's first task, to show that all ranks worked on the same batch.
    key: bytes
    stop_reason: str | None
    write_error: str | None
    calls: list[Call]
    #: Whether a signal kept the model from finishing its calls.
    is_cut_short: bool


class Run:
    """Evaluates one model on all ranks of ``comm``. Every method is collective.

    The ranks form groups, one for each copy of the model. Each group evaluates its share of the
    points, and every rank receives every result, in an order that does not depend on the split.
    So all ranks can run the same search in step.

    Methods get theirs from `running`. One that needs other numbers than values and gradients,
    such as a misfit, asks with its own `Kind`.

    Args:
        journal: Where results are recorded and replayed from.
        open_runs: Returns the `SharedRuns` of a model that is an outside program, or else None.
    """

    def __init__(
        self,
        model: Model,
        comm: Any,
        progress: Progress,
        journal: Journal,
        stop: Stop,
        open_runs: Callable[[Model], SharedRuns | None],
    ) -> None:
        self.model = model
        self.comm = comm
        self.progress = progress
        self._runs, self._open_runs = open_runs(model), open_runs
        self._groups = Groups(comm, model.comm)
        self._journal = journal
        self._stop = stop
        #: The suffix of this run's checkpoint keys: the part that names its rig, and the whole.
        self._rig_tag = self._tag = ""
        self._rigs: dict[str, Run] = {}
        self._replay_is_confirmed = self._journal.resumed_from is None
        #: The outputs that one rank has been seen to evaluate on its own.
        self._not_collective: set[str] = set()
        self.accuracy = Accuracy()

    @property
    def groups(self) -> int:
        """How many copies of the model work side by side."""
        return self._groups.count

    @property
    def interrupted(self) -> Stopped | None:
        """The stop that has kept an evaluation from being made, if one has."""
        return self._stop.raised

    def of_another(self, model: Model, tag: str) -> "Run":
        """Return a run of another model, with the same checkpoint and the same stop.

        The ``tag`` is part of its checkpoint keys, and so must change if that model does.
        """
        other = self._with_model(model)
        other._rig_tag, other._tag = self._rig_tag, self._rig_tag + tag
        other._replay_is_confirmed = True
        return other

    def _with_model(self, model: Model) -> "Run":
        return Run(model, self.comm, self.progress, self._journal, self._stop, self._open_runs)

    def add_rig(self, rig: str, model: Model) -> None:
        """Make `on_rig` know a rig's model. Rigs that have one model share its run."""
        run = next((each for each in [self, *self._rigs.values()] if each.model is model), None)
        if run is None:
            run = self._with_model(model)
            run._rig_tag = run._tag = f" on the rig {rig}"
            run.accuracy = self.accuracy
        self._rigs[rig] = run._rigs[rig] = run

    def on_rig(self, rig: str | None) -> "Run":
        """Return the run of a rig's model. None stands for this run's own model."""
        return self if rig is None else self._rigs[rig]

    def announce(self, what: str, gradients: int, wrt: Sequence[str]) -> None:
        """Print how many simulator runs stage ``what`` may take, for so many ``gradients``."""
        if self._runs is not None:
            self._runs.announce(what, gradients, tuple(wrt))

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
        on_failure: OnFailure = "raise",
        schedule: Schedule | None = None,
        kind: Kind = GRADIENTS,
    ) -> Outcome:
        """Evaluate an output at every point with every sensor, as `Model.evaluate` does.

        `OnFailure`, `Schedule` and `Kind` explain the further arguments, and `Outcome` the shapes.

        Raises:
            ComputationError: The model failed, and ``on_failure`` is "raise".
            Stopped: A signal or the time limit came, and this needs a new evaluation.
        """
        request = Request(output, points, sensors or {}, tuple(wrt), False, on_failure, kind)
        return self._answer(request, schedule or Schedule())

    def evaluate_pairs(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns,
        wrt: Sequence[str] = (),
        on_failure: OnFailure = "raise",
        schedule: Schedule | None = None,
        kind: Kind = GRADIENTS,
    ) -> Outcome:
        """Evaluate point ``i`` with sensor ``i`` alone. The arguments are those of `evaluate`."""
        request = Request(output, points, sensors, tuple(wrt), True, on_failure, kind)
        return self._answer(request, schedule or Schedule())

    def _answer(self, request: Request, schedule: Schedule) -> Outcome:
        with self.model._sampling(schedule.population):
            return self._replay_or_compute(request, schedule)

    def _replay_or_compute(self, request: Request, schedule: Schedule) -> Outcome:
        """Replay the tasks that are recorded, and compute the others."""
        plan = make_plan(request, schedule, self.model.costly, self.groups)
        # Keys name records and keep ranks in step. Hashing is slow beside a cheap model.
        keys = [b""] * len(plan.tasks)
        if self.comm.size > 1 or self._journal.has_file:
            keys = request.checkpoint_keys(plan.tasks, self._tag)
        partial = PartialOutcome(request)

        replayed = self._replay(plan, keys, partial)
        if not self._replay_is_confirmed and np.isfinite(partial.numbers[0]).all():
            self._replay_is_confirmed = True
            self._confirm_first_row(request, plan, keys[0], partial.numbers[0])

        waiting = [task for task in range(len(keys)) if task not in replayed]
        if waiting and self._runs is not None:
            self._runs.forecast(request)
        for batch in self._groups.batches((task, plan.first_group(task)) for task in waiting):
            shares = [plan.share(task, self._groups.own) for task in batch]
            self._stop.raise_if_requested()
            reports = self._call_and_report(request, keys[batch[0]], shares)
            self._request_reported_stop(reports)  # takes effect at the next batch
            for call in self._reported_calls(reports, keys[batch[0]]):
                partial.fill(call.rows, call.result)
                if call.gradient_errors is not None:
                    partial.fill_errors(call.rows, call.gradient_errors)
            if self._journal.has_file:
                for task in batch:
                    self._record(keys[task], plan.tasks[task], partial)

        outcome = partial.outcome()
        if request.on_failure == "raise" and not np.isfinite(partial.numbers).all():
            # It was recorded for a request that allowed failures.
            raise ComputationError(describe_failure(request.output, request.points, outcome))
        self.accuracy.note(request, outcome)
        return outcome

    def _replay(self, plan: TaskPlan, keys: list[bytes], partial: PartialOutcome) -> set[int]:
        """Fill in the tasks that an earlier run recorded, and return their numbers."""
        replayed = self._journal.replay(keys, [len(rows) * partial.row_size for rows in plan.tasks])
        for task, entry in replayed.items():
            partial.restore(plan.tasks[task], entry)
        if replayed and partial.gradient_size:
            tasks = [plan.tasks[task] for task in replayed]
            errors = self._journal.replay(
                [errors_key(keys[task]) for task in replayed],
                [len(rows) * partial.gradient_size for rows in tasks],
            )
            for position, entry in errors.items():
                partial.fill_errors(tasks[position], entry.numbers)
        return set(replayed)

    def _record(self, key: bytes, rows: Rows, partial: PartialOutcome) -> None:
        # The errors go first, so that a kill cannot leave a task without them.
        if (errors := partial.errors_entry(rows)) is not None:
            self._journal.record(errors_key(key), errors)
        self._journal.record(key, partial.entry(rows))

    def _confirm_first_row(
        self, request: Request, plan: TaskPlan, key: bytes, recorded: Array
    ) -> None:
        """Evaluate one recorded point again, to catch a change that no digest can see.

        This ignores a stop, so that a resumed run always gets as far as a new batch.
        """
        shares = [np.arange(1)] if plan.group_of_row[0] == self._groups.own else []
        (call,) = self._reported_calls(self._call_and_report(request, key, shares), key)
        again = np.nan if isinstance(call.result, str) else call.result
        if not (np.abs(again - recorded) <= _REPLAY_TOLERANCE * np.abs(recorded).max()).all():
            raise InputError(
                f"{self._journal.resumed_from}: '{request.output}' no longer gives the numbers in "
                "this checkpoint, so the model or its data have changed. Undo that, or start again "
                "with --fresh."
            )

    def _call_and_report(self, request: Request, key: bytes, shares: list[Rows]) -> list[_Report]:
        """Evaluate this group's rows of a batch, and return the reports of all ranks."""
        self._guard(request)
        calls, is_cut_short = [], False
        with mpi.together(self.comm if self.groups > 1 else None):
            try:
                for rows in shares:
                    if len(rows):
                        calls += call_model(self.model, request, rows)
            except Stopped:
                is_cut_short = True
        # The signal may have ended the compiler, or a program that the model runs.
        if signals.received() and any(isinstance(call.result, str) for call in calls):
            is_cut_short = True
        if self._runs is not None:
            self._runs.exchange()
        report = _Report(
            key,
            self._stop.local_reason(),
            self._journal.write_error,
            calls if self._groups.is_leader else [],
            is_cut_short,
        )
        return self.comm.allgather(report) if self.comm.size > 1 else [report]

    def _guard(self, request: Request) -> None:
        """Before an output's first call, make sure that the groups can work on it separately."""
        function = request.output if self._runs is None else "all outputs"
        if self.model.comm is None and self.groups > 1 and function not in self._not_collective:
            refuse_collective(self.model, self.comm, request, self._runs)
            self._not_collective.add(function)
            if self._runs is not None:
                self._runs.exchange()

    def _request_reported_stop(self, reports: list[_Report]) -> None:
        reasons = [report.stop_reason for report in reports if report.stop_reason]
        if reasons:
            self._stop.request(reasons[0])

    def _reported_calls(self, reports: list[_Report], key: bytes) -> list[Call]:
        """Return the calls of all groups, unless the reports show that the run cannot go on."""
        for report in reports:
            if report.key != key or report.is_cut_short:
                # A Ctrl-C may have cut NOMAD or a simulator short. That is a stop, and no defect.
                self._request_reported_stop(reports)
                self._stop.raise_if_requested()
                raise ComputationError(
                    "the ranks asked for different evaluations. Give every rank the same study, "
                    "the same libraries and the same kind of processor."
                )
            if report.write_error is not None:
                raise ComputationError(report.write_error)
        return [call for report in reports for call in report.calls]


_current: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run | None:
    """Return the run of the innermost `running` block. A result takes its warnings from it."""
    return _current.get()


@contextmanager
def running(
    model: Model,
    *,
    rigs: Mapping[str, Model] | None = None,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    method: str = "",
    identity: str = "",
) -> Iterator[Run]:
    """Open a `Run` of ``model``, which reaches the models of ``rigs`` too. Collective.

    With a ``checkpoint`` folder, evaluations go to a file named after ``method`` and the digest
    ``identity``, and signals stop the run cleanly. The file stays until the caller removes it.
    After ``max_time`` seconds, the next batch of evaluations raises `Stopped`.
    """
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    stop = Stop(max_time)
    display = Progress(progress and comm.rank == 0)
    with ExitStack() as stack:
        # One thread also keeps sums, and so searches, the same on any number of ranks.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        path, journal = None, Journal(comm)
        if checkpoint is not None:
            stack.enter_context(signals.listening())
            identity = comm.bcast(identity)
            path = checkpoint_path(Path(checkpoint), method, identity)

        opened: dict[int, tuple[Model, SharedRuns | None]] = {}

        def open_runs(of: Model) -> SharedRuns | None:
            if id(of) not in opened:
                runs = of._shared_runs(comm, display)
                opened[id(of)] = of, runs
                if runs is not None:
                    stack.enter_context(runs.opened(path))
            return opened[id(of)][1]

        for each in [model, *(rigs or {}).values()]:  # before the checkpoint file is made
            open_runs(each)
        if path is not None:
            journal = stack.enter_context(open_journal(comm, path, identity, display))
        run = Run(model, comm, display, journal, stop, open_runs)
        for rig, of_rig in (rigs or {}).items():
            run.add_rig(rig, of_rig)
        stack.callback(_current.reset, _current.set(run))
        yield run

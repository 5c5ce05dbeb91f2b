"""The command line. It imports what a command needs only when that runs, to start quickly."""

import gc
import inspect
import os
import sys
import time
import traceback
import typing
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import fevaldesign as fd
from fevaldesign.errors import Error, Stopped, explain
from fevaldesign.runtime import launcher, mpi, signals, standard_streams
from fevaldesign.runtime.stop import raise_if_signalled

if typing.TYPE_CHECKING:
    from fevaldesign.methods.result import Result

app = typer.Typer(
    help="Find the lab experiment that best tests a prediction, then judge the model on its data."
    "\n\nEvery command runs under mpirun. Exit status: 0 done, whatever the verdict; 1 a failed "
    "computation; 2 bad input; 75 stopped, and resumed by the same command.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Data = Annotated[
    list[Path],
    typer.Argument(
        metavar="DATA",
        help="The lab's data, in one file or more (CSV, TSV or xlsx). RIG=FILE names a file's rig.",
    ),
]
DataSoFar = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[DATA]", help="The experiments that are already done."),
]
Experiments = Annotated[
    list[Path], typer.Argument(metavar="EXPERIMENTS", help="Tables of past experiments.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Ranks = Annotated[
    int | None, typer.Option(metavar="N", help="Spread each mesh over N ranks. By default, 1.")
]
MaxTime = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="Stop after this long, with the best so far."),
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Discard this study's checkpoint first.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]
HERE = Path()
NO_FILES: list[Path] = []


def _say(*lines: str) -> None:
    if mpi.world().rank == 0:
        print(*lines, sep="\n", flush=True)


def _apply(
    method: Callable[..., "Result"],
    study: StudyFile,
    data: Data = NO_FILES,
    experiments: Experiments = NO_FILES,
    out: Out = HERE,
    ranks_per_model: Ranks = None,
    max_time: MaxTime = None,
    fresh: Fresh = False,
    quiet: Quiet = False,
) -> None:
    """Load a study, apply a method, save its result and print the answer."""
    from fevaldesign.files import results
    from fevaldesign.files.folder import claimed
    from fevaldesign.runtime.checkpoint import checkpoint_path, remove_checkpoint
    from fevaldesign.study.study import fingerprint

    start, comm = time.time(), mpi.world()
    takes = inspect.signature(method).parameters
    arguments: dict[str, Any] = {
        name: (paths[0] if len(paths) == 1 else paths) if paths else None
        for name, paths in {"data": data, "experiments": experiments}.items()
        if name in takes
    }
    resumable = "checkpoint" in takes
    with signals.listening() if resumable else nullcontext(), claimed(out, comm):
        loaded = fd.load_study(study, ranks_per_model=ranks_per_model)
        if resumable:
            stem = typing.get_type_hints(method)["return"].file_stem
            checkpoint = checkpoint_path(out, stem, comm.bcast(fingerprint(loaded)))
            if fresh:
                mpi.on_root(comm, lambda: remove_checkpoint(checkpoint))
            if max_time is not None and max_time >= 0:  # building the model counts too
                max_time = max(0.0, max_time - (time.time() - start))
            arguments |= {"checkpoint": out, "max_time": max_time}
        result = method(loaded, progress=not quiet, **arguments)
        written = results.write(result, out, comm)
        if comm.rank == 0:
            if resumable and result.finished:
                remove_checkpoint(checkpoint)
            _say("", *getattr(result, "notes", ()), *results.answer(result))
            _say(*(f"Warning: {note}" for note in result.warnings), "")
            _say(f"Wrote {', '.join(map(str, written[:-1]))}", f"Report: {written[-1].resolve()}")
    if not result.finished:
        raise typer.Exit(Stopped.exit_status)


def _imported(name: str) -> Callable[..., "Result"]:
    """Import a public method with the garbage collector paused, which makes that quicker."""
    gc.disable()
    try:
        return getattr(fd, name)
    finally:
        gc.freeze()
        gc.enable()


def register(
    method: Callable[..., "Result"] | str,
    summary: str,
    *,
    table: Literal["data", "optional data", "experiments"] | None = None,
    resumable: bool = False,
) -> None:
    """Make a method a command of the same name.

    Args:
        method: If it is given by its name, it is imported only when the command runs.
        summary: The command's line in ``--help``.
        table: The file that the command takes after the study, as the method's argument so named.
        resumable: Whether the method takes ``checkpoint`` and ``max_time``. The command then gets
            ``--max-time`` and ``--fresh``.
    """
    wanted = {"study", "out", "ranks_per_model", "quiet"}
    if resumable:
        wanted |= {"max_time", "fresh"}
    parameters = []
    for name, parameter in inspect.signature(_apply).parameters.items():
        if name in wanted:
            parameters.append(parameter)
        elif table == f"optional {name}":
            parameters.append(parameter.replace(annotation=DataSoFar, default=None))
        elif table == name:
            parameters.append(parameter.replace(default=parameter.empty))

    def command(**options: Any) -> None:
        mpi.check_launcher()
        _apply(_imported(method) if isinstance(method, str) else method, **options)

    # Typer reads a command's arguments from these two attributes.
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    name = method if isinstance(method, str) else method.__name__
    app.command(name.replace("_", "-"), help=summary)(command)


def _version(asked: bool) -> None:
    if asked:
        _say(f"fevaldesign {fd.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def example(
    name: Annotated[str, typer.Argument(metavar="NAME", help="projectile or river.")],
    out: Out = HERE,
) -> None:
    """Write a study file to start from."""
    _say(f"Wrote {fd.example(name, out)}")


@app.command()
def check(
    study: StudyFile, out: Out = HERE, ranks_per_model: Ranks = None, quiet: Quiet = False
) -> None:
    """Test the model's gradients, and its mesh. Writes nothing."""
    from fevaldesign.report.check import check_faults, check_lines

    result = fd.check(fd.load_study(study, ranks_per_model=ranks_per_model), progress=not quiet)
    _say(*check_lines(result))
    if not result.passed:
        raise fd.ComputationError("\n".join([f"{study}: the check failed.", *check_faults(result)]))
    _say("The gradients pass the Taylor test.")


register("verify", "Estimate the mesh's error.", table="optional data", resumable=True)
register(
    "design_prediction",
    "Find the experiments that show how wrong the prediction is.",
    resumable=True,
)
register(
    "predict", "Say how wrong the prediction is, from the lab's data.", table="data", resumable=True
)
register("influence", "Compute the prediction's influence matrix.")
register("design", "Find the experiment that best tests the prediction.", resumable=True)
register("validate", "Judge the model on the lab's data.", table="data")
register("calibrate", "Estimate the parameters from the lab's data.", table="data", resumable=True)
register(
    "design_calibration",
    "Find the experiments that best fix the parameters.",
    table="optional data",
    resumable=True,
)
register("rank", "Order past experiments by likeness to the prediction.", table="experiments")


@app.command()
def doctor() -> None:
    """Check the installation with a tiny parallel solve."""
    raise typer.Exit(fd.doctor())


def _run_command() -> int:
    """Run the command that was typed, and return its exit status."""
    try:
        app(prog_name="fevaldesign")
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else 1
    return 0


def _report(error: BaseException) -> int:
    """Print the error that every rank has, once, and return its exit status. Collective."""
    comm = mpi.world()
    try:
        raise_if_signalled(comm)
    except Stopped as stop:  # the signal may have caused the error, by ending a child process
        error = stop
    if comm.rank == 0 and (comm.size > 1 or launcher.reports_errors()):
        if os.environ.get("FEVALDESIGN_TRACEBACK") or not isinstance(error, Error):
            traceback.print_exception(error)
        lead = "unfinished" if isinstance(error, Stopped) else "error"
        print(f"{lead}: {explain(error)}", file=sys.stderr, flush=True)
    if comm.size > 1:
        comm.Barrier()  # the launcher may kill rank 0 as soon as another rank exits
    return getattr(error, "exit_status", 1)


def main() -> None:
    """Run a command. An error on any rank ends all of them, with one message."""
    comm = mpi.world()
    with signals.listening_until_exit():
        standard_streams.outlive_readers()
        try:
            with mpi.together(comm):
                status = _run_command()
                if status == 130 and comm.size > 1:  # Ctrl-C may find others in a collective call
                    mpi.abort(status)
        except Exception as error:
            status = _report(error)
    sys.exit(status)

"""The runs of a simulator that are known, in memory or on disk, so that none is made twice.

A stored run is used only if it would come out the same again:

- The function, and the files that the user has listed, are part of its name.
- The files that it started or read must be unchanged.
- If its environment differs from the present one, one such run is made again, and must agree.
"""

import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.errors import Stopped
from fevaldesign.model.outside.outputs import layout_of
from fevaldesign.model.outside.record import RECORD_NAME, RunRecord, read_record, write_record
from fevaldesign.model.outside.runner import Runner
from fevaldesign.model.outside.series import flattened, on_grid_of
from fevaldesign.runtime import cache, signals
from fevaldesign.runtime.hashing import digest_data
from fevaldesign.runtime.isolation import is_launcher_variable

#: How far a repeated run may differ, relative to its largest number: two units in the sixth digit,
#: or this many times the precision that the user has stated.
_AGREEMENT, _PRECISIONS = 2e-5, 10
#: Variables that differ between shells and launches, and that mean nothing to a model.
_IGNORED = ("_", "PWD", "OLDPWD", "SHLVL", "GFORTRAN_UNBUFFERED_PRECONNECTED")
_IGNORED_PREFIXES = ("MPIR_CVAR_", "SLURM_", "SSH_", "PYTEST_", "UCX_", "KMP_", "__KMP_")


def surroundings_of(function: Any) -> str:
    """Return a digest of the environment, and of the plain constants that a function can see."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not (
            name in _IGNORED or name.startswith(_IGNORED_PREFIXES) or is_launcher_variable(name)
        )
        if not name.endswith("_NUM_THREADS")
    }
    constants = {
        name: value
        for name, value in getattr(function, "__globals__", {}).items()
        if type(value) in (int, float, str) and "rank" not in name.lower()
    }
    return digest_data(environment, constants)


def _stop_if_asked() -> None:
    if cause := signals.received():
        raise Stopped(cause)


class Runs:
    """Gives the run at any point, and makes it only if it has to.

    Args:
        fingerprint: Of the function, with all that is known to change its outputs.
        surroundings: A digest of what else might change them, as from `surroundings_of`.
        precision: The relative error that the user has stated, or zero.
    """

    def __init__(
        self, runner: Runner, fingerprint: str, surroundings: str, precision: float
    ) -> None:
        self.runner, self._surroundings = runner, surroundings
        self._prefix = fingerprint[:12]
        self._agreement = max(_AGREEMENT, _PRECISIONS * precision)
        self._known: dict[str, RunRecord] = {}
        #: By the digest of an environment, whether the runs made in it are still valid.
        self.verdicts = {surroundings: True}
        #: A further folder of records, failed ones too, that belongs to the present command.
        self.store: Path | None = None
        #: The runs that this process has made, until a command takes them.
        self.made: list[RunRecord] = []
        #: Why runs have failed, since the last command began.
        self.failures: set[str] = set()

    def name(self, point: Mapping[str, float]) -> str:
        """Return the name of the run at ``point``, which is also that of its folder."""
        exact = {name: float(value) + 0.0 for name, value in point.items()}  # -0.0 is 0.0
        return f"{self._prefix}-{digest_data(exact)[:20]}"

    def is_known(self, point: Mapping[str, float]) -> bool:
        """Say whether the run at ``point`` is in memory or on disk, valid or not."""
        name = self.name(point)
        stores = filter(None, [self.store, self.runner.folder])
        return name in self._known or any((s / name / RECORD_NAME).exists() for s in stores)

    def learn(self, records: Iterable[RunRecord]) -> None:
        """Take note of runs, such as those of other ranks."""
        for record in records:
            self._known[self.name(record.point)] = record
            if record.failure:
                self.failures.add(record.failure)

    def begin_command(self) -> None:
        """Forget the failures, which a new command tries again, and the count of runs."""
        self._known = {name: record for name, record in self._known.items() if not record.failure}
        self.failures.clear()
        self.made.clear()

    def forget_stored_failures(self) -> None:
        """Remove the failed runs from the command's store, so that they are made again."""
        for name, record in self._known.items():
            if record.failure and self.store:
                shutil.rmtree(self.store / name, ignore_errors=True)

    def records_in(self, store: Path) -> Iterable[RunRecord]:
        """Yield this simulator's runs in a folder."""
        paths = sorted(store.glob(f"{self._prefix}-*/{RECORD_NAME}"))
        return filter(None, map(read_record, paths))

    def get(self, point: Mapping[str, float]) -> RunRecord:
        """Return the run at a point.

        Raises:
            Stopped: A signal has come, and the run is not known.
        """
        name = self.name(point)
        record = self._known.get(name)
        if record is None or record.changed_file():
            record = self._stored(name) or self._make_once(point, name)
        self.learn([record])
        return record

    def _stored(self, name: str) -> RunRecord | None:
        for store in filter(None, [self.store, self.runner.folder]):
            record = read_record(store / name / RECORD_NAME)
            # A failure may have been a full disk or a lost licence, so a new command tries again.
            if record and (store == self.store or not record.failure) and self.is_current(record):
                return record
        return None

    def is_current(self, record: RunRecord) -> bool:
        """Say whether a stored ``record`` would come out the same now. In doubt, repeat the run."""
        if record.changed_file():
            return False
        if record.surroundings not in self.verdicts and not record.failure:
            again = self._make(record.point, f"{self._prefix}-repeat")
            self.verdicts[record.surroundings] = self._agree(record, again)
        return self.verdicts.get(record.surroundings, True)

    def _agree(self, first: RunRecord, second: RunRecord) -> bool:
        if layout_of(first.outputs) != layout_of(second.outputs):
            return False
        for name, output in first.outputs.items():
            before, now = flattened(output), on_grid_of(second.outputs[name], output)
            allowed = self._agreement * np.abs(before[np.isfinite(before)]).max(initial=0)
            if not np.allclose(now, before, rtol=0, atol=allowed, equal_nan=True):
                return False
        return True

    def _make_once(self, point: Mapping[str, float], name: str) -> RunRecord:
        """Make a run and store it, unless another process is just doing so."""
        stores = list(filter(None, [self.runner.folder, self.store]))
        paths = [store / name / RECORD_NAME for store in stores]
        claim = cache.load_or_lock(paths[0], lambda: self._stored(name)) if paths else None
        with claim or nullcontext() as record:
            if record is None:
                record = self._make(point, name)
                for path in paths:
                    write_record(record, path)
        return record

    def _make(self, point: Mapping[str, float], name: str) -> RunRecord:
        _stop_if_asked()
        record = replace(self.runner.run(point, name), surroundings=self._surroundings)
        if record.failure:
            _stop_if_asked()  # the signal may have reached the program too, and is no fault of it
        self.made.append(record)
        return record

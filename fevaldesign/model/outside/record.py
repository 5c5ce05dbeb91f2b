"""One run of a simulator, and the JSON file that keeps it."""

import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fevaldesign.errors import InputError
from fevaldesign.model.outside.outputs import Outputs
from fevaldesign.model.outside.series import Series
from fevaldesign.runtime.used_files import file_digest

FORMAT = 1
#: In the folder of each run, under names that no program is likely to write.
RECORD_NAME, LOG_NAME = "fevaldesign.json", "fevaldesign.log"


@dataclass(frozen=True, eq=False)
class RunRecord:
    """What a run gave, and what it depended on."""

    point: Mapping[str, float]
    outputs: Outputs = field(default_factory=dict)
    #: Why there are no outputs, or empty.
    failure: str = ""
    #: The digest of each file that it started or read, by path.
    files: Mapping[str, str] = field(default_factory=dict)
    #: A digest of the environment variables and of the constants that the function could read.
    surroundings: str = ""
    seconds: float = 0.0

    def changed_file(self) -> str | None:
        """Return a file that is no longer what this run used."""
        return next((path for path, was in self.files.items() if file_digest(path) != was), None)


def write_record(record: RunRecord, path: Path) -> None:
    """Write ``record`` to ``path`` atomically, so that a kill leaves none or the whole of it."""
    outputs = {
        name: {key: array.tolist() for key, array in {**it.coordinates, "value": it.value}.items()}
        if isinstance(it, Series)
        else it
        for name, it in record.outputs.items()
    }
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps({"format": FORMAT, **vars(record), "outputs": outputs}))
        os.replace(draft, path)
    except OSError as error:
        raise unwritable(path.parent, error) from None


def unwritable(folder: Path, error: OSError) -> InputError:
    """Return the error for a ``folder`` that cannot be written, which ends the job."""
    return InputError(
        f"{folder}: the simulator's run cannot be kept here ({error.strerror}). Make room, or "
        "choose another folder. The same command then goes on from the last run."
    )


def read_record(path: Path) -> RunRecord | None:
    """Return the record at ``path``, or None if it is absent, damaged or of another format."""
    try:
        stored = json.loads(path.read_text())
        outputs = {
            name: Series(**it) if isinstance(it, dict) else float(it)
            for name, it in stored.pop("outputs").items()
        }
        is_ours = stored.pop("format") == FORMAT
        return RunRecord(outputs=outputs, **stored) if is_ours else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None

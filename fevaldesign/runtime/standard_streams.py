"""Standard output and error that outlive their reader, as in ``fevaldesign design ... | head``."""

import io
import os
import sys
from typing import Any, TextIO


class _PipeSafeFile(io.FileIO):
    """A file descriptor that leads to the null device once its pipe has been closed."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
            return super().write(data)


def _pipe_safe(stream: io.TextIOWrapper) -> TextIO:
    stream.flush()
    file = _PipeSafeFile(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(
        file if stream.write_through else io.BufferedWriter(file),
        encoding=stream.encoding,
        errors=stream.errors,
        line_buffering=stream.line_buffering,
        write_through=stream.write_through,
    )


def outlive_readers() -> None:
    """Drop what is printed to a closed pipe, so that the run goes on and writes its results."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            setattr(sys, name, _pipe_safe(stream))

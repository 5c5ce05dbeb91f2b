"""The command ``example``: write a shipped study."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

from fevaldesign.cases import SHIPPED
from fevaldesign.errors import InputError, suggest
from fevaldesign.runtime import mpi


def example(name: str, out: str | os.PathLike[str] = ".", *, comm: Any = None) -> Path:
    """Write the study ``name``, "projectile" or "river", into the folder ``out``. Return its path.

    A file of that name with other contents is left alone. Collective on ``comm``.
    """
    if name not in SHIPPED:
        raise InputError(f"there is no example '{name}'. {suggest(name, SHIPPED)}")
    path = Path(out, f"{name}.toml")
    text = resources.files("fevaldesign.cases").joinpath(path.name).read_bytes()

    def write() -> None:
        try:
            if path.exists() and path.read_bytes() != text:
                raise InputError(f"{path} exists and differs. Move it, or choose another --out.")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text)
        except OSError as error:
            raise InputError(
                f"{path} cannot be written ({error.strerror}). Choose another --out."
            ) from None

    mpi.on_root(mpi.world() if comm is None else comm, write)
    return path

"""What every call of a model shares: its tables of inputs, and the wording of its failures."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import ComputationError, InputError, describe
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.context.variables import Names


def columns_for(output: str, names: Names, table: Columns) -> dict[str, Array]:
    """Return the columns ``names`` of ``table`` as floats. An error names the ``output``."""
    for name in names:
        if name not in table:
            raise InputError(f"The output '{output}' needs a value for '{name}'.")
    return {name: np.asarray(table[name], dtype=float) for name in names}


def failure(output: str, point: Mapping[str, float], cause: Exception | str) -> ComputationError:
    """Return the error for an ``output`` that fails at a ``point`` through some ``cause``."""
    return ComputationError(f"The model failed for '{output}' at {describe(point)}: {cause}.")


@contextmanager
def at_point(
    tape: Tape, output: str, point: Mapping[str, float], unnamed: Collection[str] = ()
) -> Iterator[None]:
    """Move ``tape`` to ``point`` for a block of code. A failure names that and the ``output``.

    The user's Constants and Functions are put back at the end. A failure leaves out the inputs that
    are ``unnamed``.
    """
    try:
        with tape.context.resources.originals, np.errstate(all="ignore"):
            tape.context.state.set_point(point)
            yield
    except ComputationError as error:
        named = {name: value for name, value in point.items() if name not in unnamed}
        raise failure(output, named, error) from None

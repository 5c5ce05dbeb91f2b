"""Finding where and when the maxima in an output occur."""

from collections.abc import Iterator

import numpy as np
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.model.peaks import TIE, Peak
from fevaldesign.pde.adjoint import sweeps
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.functionals.bound_output import BoundOutput, OutputAtSensors
from fevaldesign.pde.functionals.fields import mapped
from fevaldesign.pde.functionals.maximum import Maximum


def _tied_level(history: Array, level: int) -> int | None:
    """Return a level as high as the highest, with a lower one between the two."""
    high = history >= history[level] - TIE * np.ptp(history[np.isfinite(history)])
    valleys = np.cumsum(~high)
    others = np.flatnonzero(high & (valleys != valleys[level]))
    return int(others[history[others].argmax()]) if len(others) else None


def find_peaks(
    tape: Tape, bound: BoundOutput, output: OutputAtSensors, position: Expr | None
) -> Iterator[Peak]:
    """Yield each maximum in the output ``bound``, at the present point. Collective.

    ``output`` is it at one sensor, and ``position`` is the coordinate map, if any. A maximum over
    space alone is taken at the last time that its part reads.
    """
    context = tape.context
    sweeps.evaluate_tlm(tape, output, ())
    for part, located in zip(bound.parts, output.parts, strict=True):
        level, tied_time = int(np.flatnonzero(located.levels_read())[-1]), None
        if located.history is not None:
            tied = _tied_level(located.history[:, 0], level)
            tied_time = None if tied is None else float(tape.times[tied])
        time = float(tape.times[level]) if len(tape.times) > 1 else None
        in_space = [each for each in part.functionals if isinstance(each, Maximum)]
        if located.history is not None and not in_space:
            yield Peak(value=float(located.history[level, 0]), time=time, tied_time=tied_time)
        for maximum in in_space:
            sweeps.solve_to(tape, output.terminals, level)
            first, *others = (
                tuple(x.tolist()) for x in mapped(context, maximum.places(), position)
            )
            yield Peak(
                value=float(context.total(maximum.value())[0]),
                place=first,
                time=time,
                tied_place=others[0] if others else None,
                tied_time=tied_time,
            )

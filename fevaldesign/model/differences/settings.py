"""What a user may state about the differences of a function."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from fevaldesign.errors import InputError, suggest

#: A function with a larger relative error than this has no usable slope.
_COARSEST_PRECISION = 0.1


def is_positive(value: Any) -> bool:
    """Say whether a user's value is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


@dataclass(frozen=True)
class Differencing:
    """How a model's derivatives are to be found."""

    #: The relative error of the function's values, or zero if it is to be estimated.
    precision: float = 0.0
    #: By input, a step in its own unit, which replaces the search for one.
    steps: Mapping[str, float] = field(default_factory=dict)
    #: Whether to save calls, by taking the noise from the digits that the values show.
    frugal: bool = False

    @classmethod
    def stated(
        cls, precision: Any, steps: Any, inputs: Collection[str], *, frugal: bool = False
    ) -> "Differencing":
        """Check a user's ``precision``, and ``steps`` for some of ``inputs``. Both may be None."""
        if precision is not None and not (
            is_positive(precision) and precision <= _COARSEST_PRECISION
        ):
            raise InputError(
                f"precision: it is {precision!r}. Give the relative error of the outputs, up to "
                f"{_COARSEST_PRECISION}: a solver's tolerance, or 5e-6 for six printed digits."
            )
        steps = {} if steps is None else steps
        if not isinstance(steps, Mapping):
            raise InputError('steps: it is not a dictionary. Write one, as in steps={"mass": 0.1}.')
        for name, step in steps.items():
            if name not in inputs:
                raise InputError(f"steps: {name!r} is not an input. {suggest(str(name), inputs)}")
            if not is_positive(step):
                raise InputError(
                    f"steps: '{name}' has the step {step!r}. Give a positive number, in its unit."
                )
        return cls(float(precision or 0), {n: float(s) for n, s in steps.items()}, frugal)

    def fingerprint_parts(self) -> list[Any]:
        """Return what the user stated. With nothing stated, a model's digest is as without this."""
        return [self.precision, sorted(self.steps.items())] if self.precision or self.steps else []

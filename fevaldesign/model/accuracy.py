"""The estimated errors of a run's finite differences, for the result and its warnings."""

from collections import defaultdict

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model.request import Outcome, Request

#: A derivative that has a larger median relative error than this earns a warning.
_LARGE_ERROR = 0.05
#: A function whose other derivatives are this accurate has little noise, so the input is at fault.
_SMALL_ERROR = 2e-3
#: An error that moves the output by less than this share, were the input doubled, is rounding.
_NEGLIGIBLE = 1e-7
#: The error of a zero slope is relative to this share of the output's largest scaled slope.
_ZERO_SLOPE_SCALE = 0.2
#: The most entries of one request that are looked at, evenly spread over it.
_MOST_ENTRIES = 4096


def _relative_errors(request: Request, outcome: Outcome) -> Array | None:
    """Return ``|errors| / |gradients|`` for each input, with norms over points and sensors."""
    assert outcome.gradient_errors is not None
    stride = 1 + outcome.values.size // _MOST_ENTRIES
    values = outcome.values.ravel()[::stride]
    slopes, errors = (
        array.reshape(-1, len(request.wrt))[::stride]
        for array in (outcome.gradients, outcome.gradient_errors)
    )
    finite = np.isfinite(values + slopes.sum(axis=1) + errors.sum(axis=1))
    if not finite.any():
        return None
    sizes = np.array([np.abs(request.points.get(name, 0)).max() or 1.0 for name in request.wrt])
    slope, error = (np.hypot.reduce(np.abs(array[finite])) * sizes for array in (slopes, errors))
    slope = np.where(slope > 0, slope, _ZERO_SLOPE_SCALE * slope.max())
    if not slope.any():
        return None
    return error / np.maximum(slope, _NEGLIGIBLE * np.hypot.reduce(np.abs(values[finite])))


class Accuracy:
    """Collects the estimated errors of derivatives. Every rank sees the same outcomes."""

    def __init__(self) -> None:
        self._errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def note(self, request: Request, outcome: Outcome) -> None:
        """Add the relative error of each derivative in the ``outcome`` of a ``request``."""
        if outcome.gradient_errors is None or not request.wrt:
            return
        with np.errstate(all="ignore"):
            errors = _relative_errors(request, outcome)
        for name, error in zip(request.wrt, () if errors is None else errors, strict=False):
            if name in request.points:
                self._errors[request.output][name].append(float(error))

    def typical_errors(self) -> dict[str, dict[str, float]]:
        """Return each derivative's relative error, by output and input.

        It is the median over the requests, since a search also visits points that do not matter.
        """
        return {
            output: {name: float(np.median(errors)) for name, errors in by_input.items()}
            for output, by_input in self._errors.items()
        }

    def warnings(self) -> list[str]:
        """Return a warning for each input whose derivatives have a large median error."""
        typical, notes = self.typical_errors(), []
        for name in dict.fromkeys(name for errors in typical.values() for name in errors):
            uncertain = {o: e for o, e in typical.items() if e.get(name, 0) > _LARGE_ERROR}
            if not uncertain:
                continue
            worst = max(errors[name] for errors in uncertain.values())
            size = f"about {worst:.0%}" if worst < 1 else "more than its size"
            cause = (
                f"'{name}' is rounded inside the function, or meets a jump or a kink there. Let "
                "the function take it smoothly, and list whole numbers under [lab]."
            )
            if any(0 < error < _SMALL_ERROR for e in uncertain.values() for error in e.values()):
                cause = f"It seems that {cause}"
            else:
                cause = (
                    "Noise or rounding may hide its effect: print more digits, or let the solver "
                    f"converge further. Or else {cause}"
                )
            notes.append(
                f"The derivative of {' and '.join(map(repr, uncertain))} with respect to '{name}' "
                f"is uncertain by {size}, and so is what this result says of '{name}'. {cause}"
            )
        return notes

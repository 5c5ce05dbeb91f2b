"""How a parameter differs from one specimen to the next.

A parameter's own distribution is the uncertainty of the population's mean. Its `Scatter` is part of
it, so that it stays when a study's parameters are copied or replaced.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fevaldesign.errors import suggest
from fevaldesign.study.values import Relative, size_or_percentage

INFER = "infer"
_FAMILIES = ("normal", "lognormal")


@dataclass(frozen=True)
class Scatter:
    #: The standard deviation between specimens, or a share of the mean. None if it is inferred.
    size: float | Relative | None
    #: Whether the specimens' values are lognormal, and not normal.
    lognormal: bool = False
    #: The prior of a size that is inferred: a distribution, or samples.
    prior: Any = None

    @property
    def is_unknown(self) -> bool:
        return self.size is None and self.prior is None


def parse_scatter(size: Any, family: Any, parse_distribution: Callable[[Any], Any]) -> Scatter:
    """Read a parameter's ``scatter`` as ``size``, and ``scatter_distribution`` as ``family``."""
    if not isinstance(family, str) or family not in _FAMILIES:
        cure = suggest(str(family), _FAMILIES)
        raise ValueError(f"scatter_distribution: unknown choice {family!r}. {cure}")
    if isinstance(size, str) and size.strip().lower() == INFER:
        return Scatter(None, family == "lognormal")
    try:
        if isinstance(size, Mapping) and "distribution" in size:
            prior = parse_distribution(size)
            if (prior.ppf(0.001) if hasattr(prior, "ppf") else prior.values.min()) <= 0:
                raise ValueError("its distribution reaches zero. Give a lognormal one.")
            return Scatter(None, family == "lognormal", prior)
        return Scatter(size_or_percentage(size), family == "lognormal")
    except ValueError as error:
        raise ValueError(
            f'scatter: {error} Write "{INFER}" to estimate it from the data, and leave it out '
            "if all specimens are alike."
        ) from None


def scatters(parameters: Mapping[str, Any]) -> dict[str, Scatter]:
    """Return the scatter of each parameter that has one."""
    by_name = {name: getattr(entry, "scatter", None) for name, entry in parameters.items()}
    return {name: scatter for name, scatter in by_name.items() if isinstance(scatter, Scatter)}

"""What is known of a parameter: its value, its distribution, or samples of it."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its stats load on first use

from fevaldesign.columns import Array
from fevaldesign.errors import spell, suggest
from fevaldesign.study.scatter import Scatter, parse_scatter
from fevaldesign.study.values import MAX_SAMPLES, Relative, expect_keys, is_number, number


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples of one parameter. Parameters with one ``source`` are joint, row by row."""

    values: Array
    source: str = ""
    scatter: Scatter | None = None
    citation: str = ""

    def mean(self) -> float:
        return float(self.values.mean())

    def std(self) -> float:
        return float(self.values.std())


class _RandomVariable:
    """One of SciPy's newer random variables, under the method names of its frozen ones."""

    def __init__(self, variable: Any) -> None:
        self.ppf, self.isf, self.std = variable.icdf, variable.iccdf, variable.standard_deviation
        self.mean, self.support, self.logpdf = variable.mean, variable.support, variable.logpdf


class _Value(float):
    """A known value that can take attributes."""


#: A known value (float), `Samples`, or a frozen SciPy distribution. Any of them may have the
#: attributes that `annotated` sets.
Parameter = Any
#: The keys of a parameter's table that say nothing of its distribution.
ANNOTATIONS = ("scatter", "scatter_distribution", "source")


def annotated(parameter: Parameter, scatter: Scatter | None, citation: str) -> Parameter:
    """Return a copy with its scatter between specimens, and a text on where it comes from."""
    if isinstance(parameter, Samples):
        return replace(parameter, scatter=scatter, citation=citation)
    copied: Any = _Value(parameter) if isinstance(parameter, float) else copy.copy(parameter)
    copied.scatter, copied.citation = scatter, citation
    return copied


def centre(parameter: Parameter) -> float:
    """Return a parameter's mean, or its median where it has no mean."""
    if isinstance(parameter, float):
        return float(parameter)
    mean = float(parameter.mean())
    return mean if math.isfinite(mean) else float(parameter.ppf(0.5))


def centres(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Return the `centre` of each parameter."""
    return {name: centre(parameter) for name, parameter in parameters.items()}


def spread(parameter: Parameter) -> float:
    """Return a parameter's standard deviation, or half its central 68% where it has none."""
    if isinstance(parameter, float):
        return 0.0
    sd = float(parameter.std())
    return sd if math.isfinite(sd) else float(parameter.ppf(0.84) - parameter.ppf(0.16)) / 2


def is_lognormal(parameter: Parameter) -> bool:
    """Say whether a parameter is SciPy's frozen lognormal distribution."""
    return getattr(getattr(parameter, "dist", None), "name", "") == "lognorm"


def summarise(parameter: Parameter) -> Any:
    """Return plain data that tell one parameter's distribution from another's."""
    if isinstance(parameter, float):
        return float(parameter)
    if isinstance(parameter, Samples):
        return parameter.values
    return [f"{value:.10g}" for value in parameter.ppf(np.linspace(0.001, 0.998, 41))]


def _check(lower: float = -math.inf, upper: float = math.inf, **positive: float) -> None:
    if lower >= upper:
        raise ValueError(
            f"lower ({spell(lower)}) is not below upper ({spell(upper)}). Swap or widen them."
        )
    for name, value in positive.items():
        if value <= 0:
            raise ValueError(
                f"{name} is {value:g}. Make it positive, or write a bare number for a known value."
            )


def _normal(mean: float, sd: float) -> Any:
    _check(sd=sd)
    return scipy.stats.norm(mean, sd)


def _uniform(lower: float, upper: float) -> Any:
    _check(lower, upper)
    return scipy.stats.uniform(lower, upper - lower)


def _lognormal(mean: float, sd: float) -> Any:
    _check(mean=mean, sd=sd)
    variance = math.log1p((sd / mean) ** 2)
    return _lognormal_by_log(math.log(mean) - variance / 2, math.sqrt(variance))


def _lognormal_by_log(log_mean: float, log_sd: float) -> Any:
    _check(log_sd=log_sd)
    if abs(log_mean) > 700:
        raise ValueError("log_mean is the mean of the logarithm, and is too large. Give mean.")
    return scipy.stats.lognorm(log_sd, scale=math.exp(log_mean))


def _log_uniform(lower: float, upper: float) -> Any:
    _check(lower, upper)
    if lower <= 0:
        raise ValueError(f"lower is {lower:g}. Give the bounds themselves, both above zero.")
    return scipy.stats.loguniform(lower, upper)


def _truncated(mean: float, sd: float, lower: float = -math.inf, upper: float = math.inf) -> Any:
    _check(lower, upper, sd=sd)
    return scipy.stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)


_FAMILIES: dict[str, tuple[Callable[..., Any], list[str], list[str]]] = {
    "normal": (_normal, ["mean", "sd"], []),
    "uniform": (_uniform, ["lower", "upper"], []),
    "lognormal": (_lognormal, ["mean", "sd"], []),
    "loguniform": (_log_uniform, ["lower", "upper"], []),
    "truncated_normal": (_truncated, ["mean", "sd"], ["lower", "upper"]),
}


def _samples(values: Any) -> Samples:
    array = np.array(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError("samples must be a flat list of finite numbers.")
    if not 2 <= len(array) <= MAX_SAMPLES:
        raise ValueError(f"there are {len(array):,} samples. Give 2 to {MAX_SAMPLES:,}.")
    return Samples(array.astype(float))


def _from_table(table: Mapping[str, Any]) -> Parameter:
    parameter = _distribution({key: table[key] for key in table if key not in ANNOTATIONS})
    if not table.keys() & ANNOTATIONS:
        return parameter
    citation, scatter = table.get("source", ""), None
    if not isinstance(citation, str):
        raise ValueError(f"source: {citation!r:.60} is not text. Write it in quotes.")
    if "scatter" in table:
        usual = "lognormal" if is_lognormal(parameter) else "normal"
        scatter = parse_scatter(
            table["scatter"], table.get("scatter_distribution", usual), _from_table
        )
        if centre(parameter) == 0 and (scatter.lognormal or isinstance(scatter.size, Relative)):
            raise ValueError(
                "scatter: the mean is zero, so it can be neither a percentage nor lognormal. Give "
                "a number."
            )
    elif "scatter_distribution" in table:
        raise ValueError("scatter_distribution needs a scatter. Give one, or remove it.")
    return annotated(parameter, scatter, citation)


def _distribution(keys: dict[str, Any]) -> Parameter:
    names = [*_FAMILIES, "samples"]
    if "value" in keys and "distribution" not in keys:
        expect_keys(keys, ["value"], ANNOTATIONS)
        return parse_parameter(keys["value"])
    if "distribution" not in keys:
        near = [key for key in keys if suggest(key, ["distribution"]).startswith("Did")]
        if near:
            raise ValueError(f"unknown key '{near[0]}'. Did you mean 'distribution'?")
        raise ValueError(
            f"the key 'distribution' is missing. Choose from: {', '.join(names)}. Or give a known "
            "number as value."
        )
    name = str(keys.pop("distribution"))
    family = name.strip().lower().replace(" ", "_").replace("-", "_")
    family = family.replace("log_", "log")
    if family == "samples":
        if "file" in keys:
            raise ValueError("only a study file can name a file of samples. Pass an array.")
        expect_keys(keys, ["values"], ["file"])
        return _samples(keys["values"])
    if family not in _FAMILIES:
        raise ValueError(f"unknown distribution '{name}'. {suggest(name, names)}")
    build, required, optional = _FAMILIES[family]
    if family == "lognormal" and keys.keys() & {"log_mean", "log_sd"}:
        build, required = _lognormal_by_log, ["log_mean", "log_sd"]
    expect_keys(keys, required, [*optional, *ANNOTATIONS])
    for key, value in keys.items():
        try:
            keys[key] = number(value)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return build(**keys)


def parse_parameter(entry: Any) -> Parameter:
    """Read a number, a distribution's table, a SciPy distribution or an array of samples."""
    if isinstance(entry, Samples | _Value):
        return entry
    if isinstance(entry, Mapping):
        return _from_table(entry)
    if isinstance(entry, np.ndarray):
        return _samples(entry)
    if isinstance(entry, list | tuple):
        raise ValueError(
            'a list could be bounds or samples. Write { distribution = "uniform", lower = ..., '
            'upper = ... } or { distribution = "samples", values = [...] }.'
        )
    if hasattr(entry, "icdf"):
        entry = _RandomVariable(entry)
    if hasattr(entry, "ppf"):
        median = entry.ppf(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError("the distribution has no single median. Check its arguments.")
        return entry
    if hasattr(entry, "rvs"):
        raise ValueError("the distribution has no ppf. Pass each parameter an array of samples.")
    return number(entry)


@dataclass(frozen=True)
class Tolerance:
    """The error of a setting: added to it, or, if ``relative``, a fraction of it."""

    error: Parameter
    relative: bool = False


def parse_tolerance(entry: Any) -> Tolerance:
    """Read a standard deviation, ``{relative}``, or the distribution of the error."""
    if isinstance(entry, Tolerance):
        return entry
    if isinstance(entry, Mapping) and "scatter" in entry:
        raise ValueError("only a parameter has a scatter. Remove it here.")
    relative = isinstance(entry, Mapping) and "relative" in entry
    if relative:
        expect_keys(entry, ["relative"])
        entry = number(entry["relative"])
    if not is_number(entry):
        return Tolerance(parse_parameter(entry))
    sd = number(entry)
    if sd < 0:
        raise ValueError(f"{sd:g} is negative. Give the error's standard deviation.")
    return Tolerance(scipy.stats.norm(0, sd) if sd else 0.0, relative)

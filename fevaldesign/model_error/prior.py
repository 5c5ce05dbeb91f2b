"""The prior of the model's error.

``benchmarks/model_error/fit_prior.py`` fits the numbers, and writes them to ``prior.json``.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from fevaldesign.errors import InputError
from fevaldesign.records import Record
from fevaldesign.runtime.hashing import digest_object
from fevaldesign.study.values import is_number

SHIPPED_FILE = Path(__file__).with_name("prior.json")
_SHIPPED: dict[str, float] = json.loads(SHIPPED_FILE.read_text())
#: The fields that may have either sign. The others are chances, medians and spreads.
SIGNED = ("state_exponent", "signal_exponent", "sensor_exponent", "growth")


@dataclass(frozen=True, kw_only=True, eq=False)
class NamedPrior(Record):
    """The prior that a result rests on."""

    #: "fitted" for the one that ships and "custom" for any other, then a digest of the numbers.
    name: str
    numbers: Mapping[str, float]

    @property
    def is_fitted(self) -> bool:
        return self.numbers == _SHIPPED


@dataclass(frozen=True, kw_only=True)
class ErrorPrior:
    """What `predict` and `design_prediction` believe of a model's error before any data.

    Each number that is left out keeps the value that was fitted to real model errors. A size is
    relative, and is the median of a lognormal distribution.

    Attributes:
        suspect_chance: That a suspect has a flaw.
        flaw_chance: That a parameter or the output has one, in a model with no suspect.
        discrepancy_chance: That there is a smooth discrepancy, in such a model.
        beside_suspect_chance: Takes the place of either in a model with a suspect.
        constant_chance: That a flaw is the same everywhere.
        threshold_chance: That a suspect's flaw sets in at a threshold.
        nugget_chance: That the error differs erratically from one experiment to the next.
        flaw_size: The error that a flaw causes at the prediction.
        offset_size: A flaw's constant part, over that.
        discrepancy_size: The discrepancy, midway between the data and the prediction.
        refit_size: The error of a parameter that is given as a bare number, by its effect.
        nugget_size: The erratic error.
        size_spread: The standard deviation of the logarithm of each size.
        roughness: The median of a flaw's departure from a power law, as a share of it.
        steepness: The median factor on the standard normal exponents of the controls.
        length: The median correlation length of the discrepancy, in units of the controls' range.
        shape_spread: The standard deviation of the logarithm of those three.
        state_exponent: The mean exponent of a suspect's state.
        state_spread: Its standard deviation.
        signal_exponent: The mean exponent of the QoI's signal. A negative draw counts as zero.
        signal_spread: Its standard deviation.
        sensor_exponent: The mean logarithm of the error that a sensor unlike the QoI feels, over
            the QoI's.
        sensor_spread: Its standard deviation.
        growth: The mean logarithm of the discrepancy's growth over the controls' range, towards
            the prediction.
        growth_spread: Its standard deviation.

    >>> ErrorPrior(suspect_chance=0.5).named().name.split()[0]
    'custom'
    """

    suspect_chance: float = _SHIPPED["suspect_chance"]
    flaw_chance: float = _SHIPPED["flaw_chance"]
    discrepancy_chance: float = _SHIPPED["discrepancy_chance"]
    beside_suspect_chance: float = _SHIPPED["beside_suspect_chance"]
    constant_chance: float = _SHIPPED["constant_chance"]
    threshold_chance: float = _SHIPPED["threshold_chance"]
    nugget_chance: float = _SHIPPED["nugget_chance"]
    flaw_size: float = _SHIPPED["flaw_size"]
    offset_size: float = _SHIPPED["offset_size"]
    discrepancy_size: float = _SHIPPED["discrepancy_size"]
    refit_size: float = _SHIPPED["refit_size"]
    nugget_size: float = _SHIPPED["nugget_size"]
    size_spread: float = _SHIPPED["size_spread"]
    roughness: float = _SHIPPED["roughness"]
    steepness: float = _SHIPPED["steepness"]
    length: float = _SHIPPED["length"]
    shape_spread: float = _SHIPPED["shape_spread"]
    state_exponent: float = _SHIPPED["state_exponent"]
    state_spread: float = _SHIPPED["state_spread"]
    signal_exponent: float = _SHIPPED["signal_exponent"]
    signal_spread: float = _SHIPPED["signal_spread"]
    sensor_exponent: float = _SHIPPED["sensor_exponent"]
    sensor_spread: float = _SHIPPED["sensor_spread"]
    growth: float = _SHIPPED["growth"]
    growth_spread: float = _SHIPPED["growth_spread"]

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (is_number(value) and math.isfinite(value)):
                raise InputError(f"prior.{name}: it is {value!r}. Give a finite number.")
            if name.endswith("_chance") and not 0 <= value <= 1:
                raise InputError(f"prior.{name}: it is {value:g}. Give a chance from 0 to 1.")
            if name not in SIGNED and value < 0:
                raise InputError(f"prior.{name}: it is {value:g}. Give a number of at least 0.")
        if self.length == 0:
            raise InputError("prior.length: it is 0. Give a positive number.")

    def named(self) -> NamedPrior:
        """Return the prior as a result records it."""
        numbers = {name: float(value) for name, value in asdict(self).items()}
        kind = "fitted" if numbers == _SHIPPED else "custom"
        return NamedPrior(name=f"{kind} {digest_object(numbers)[:8]}", numbers=numbers)


def checked(prior: object) -> ErrorPrior:
    """Return a caller's prior, or the one that ships."""
    if prior is None or isinstance(prior, ErrorPrior):
        return prior or ErrorPrior()
    raise InputError(
        f"prior: it is a {type(prior).__name__}. Give an ErrorPrior, as in "
        "ErrorPrior(suspect_chance=0.5)."
    )

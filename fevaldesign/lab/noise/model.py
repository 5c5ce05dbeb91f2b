"""The noise of one observable, as every command takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.relative import Floor, find_floor, reaches_zero, rough_sizes
from fevaldesign.lab.noise.repeats import Repeats
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.study.values import Relative

#: Under a relative noise with no detection limit, a design relies on no reading below this share
#: of the largest. It would otherwise spend all its readings on a zero, which has no noise.
FAINTEST = 1e-3


def for_observable(entry: Mapping[str, Any] | Any, observable: str) -> Any:
    """Return the value for ``observable`` of an ``entry`` given once, or for each observable."""
    return entry.get(observable) if isinstance(entry, Mapping) else entry


@dataclass(frozen=True)
class Noise:
    """A reading of the value ``y`` has the standard deviation ``level * sizes(y)``.

    Where the rows of the data give their own noise, that multiplies it, and the level is 1.
    """

    observable: str
    #: The standard deviation of one reading, if it is stated.
    size: float | Relative | None
    #: Whether it is a share of the value.
    relative: bool
    correlated: bool
    by_row: bool = False
    #: The constant part of a relative noise, once there are residuals to show it.
    floor: Floor | None = None
    #: The least value that a design takes a relative noise to be a share of.
    detection_limit: float = 0.0
    #: The study's calibration.outliers.
    outliers: str | None = None

    @classmethod
    def of(cls, study: Study, observable: str) -> "Noise":
        """Return the noise of ``observable`` that [calibration] states, or else the instrument."""
        key, size = "calibration.noise_sd", for_observable(study.calibration.noise_sd, observable)
        if size is None:
            key = f"observables.{observable}.noise_sd"
            size = getattr(study.all_observables.get(observable), "noise_sd", None)
        kind = for_observable(study.calibration.noise, observable)
        if kind == "relative" and isinstance(size, float):
            raise refuse(
                study,
                key,
                f"{size:g} is a noise of one size for all readings of '{observable}', but "
                'calibration.noise is "relative". Write a percentage such as "5%", or remove it to '
                "have it estimated.",
            )
        relative = kind == "relative" or isinstance(size, Relative)
        return cls(
            observable, size, relative, kind == "correlated", outliers=study.calibration.outliers
        )

    @classmethod
    def of_readings(cls, study: Study, series: ObservedSeries) -> "Noise":
        """Return the noise of ``series``. A column ``noise_sd`` overrules the study's size."""
        noise = cls.of(study, series.setups.observable)
        if series.noise_sd is None:
            return noise
        return replace(noise, size=1.0, relative=False, by_row=True)

    @property
    def robust(self) -> bool:
        """Whether some readings are expected to be outliers."""
        return self.outliers == "robust"

    def with_size(self, size: float | Relative) -> "Noise":
        """Return this noise with an assumed or an estimated size."""
        return replace(self, size=size, relative=isinstance(size, Relative))

    @property
    def level(self) -> float | None:
        """The size as a bare number, which is a fraction if it is relative."""
        return self.size.fraction if isinstance(self.size, Relative) else self.size

    def sizes(self, values: Array) -> Array:
        """Return what the level multiplies for readings of true ``values``, in their shape."""
        if not self.relative:
            return np.ones(np.shape(values))
        detected = np.maximum(np.abs(values), self.detection_limit)
        return detected if self.floor is None else np.hypot(detected, self.floor.value)

    def rough_sizes(self, means: Array) -> Array:
        """Return `sizes` from the experiments' ``means``, before there is a fit."""
        return rough_sizes(means) if self.relative else self.sizes(means)

    def fitted(self, values: Array, repeats: Repeats) -> "Noise":
        """Return this noise with the floor that ``repeats`` show about ``values``, one for each."""
        if not self.relative:
            return self
        squares = repeats.weights * (values - repeats.means) ** 2 + repeats.scatter
        return replace(self, floor=find_floor(values, squares, repeats.weights, self.level))

    def in_lab(self, values: Array, detection_limit: float | None = None) -> "Noise":
        """Return this noise with ``detection_limit``, or one from ``values`` all over the lab."""
        values = values[np.isfinite(values)]
        if detection_limit:
            limit = detection_limit
        elif not values.any():
            limit = 1.0
        else:
            limit = FAINTEST * float(np.abs(values).max()) if reaches_zero(values) else 0.0
        return replace(self, detection_limit=max(limit, self.detection_limit))

    def deviations(self, values: Array) -> Array:
        """Return the noise of a reading of each of ``values``. An unstated level counts as 1."""
        sizes = self.sizes(values)
        # In a lab that is nowhere zero, a size of zero is an underflow.
        return (self.level or 1.0) * np.where(sizes == 0, np.inf, sizes)


def spell_noise(noise: float | Relative) -> str:
    """Return ``noise`` to three digits, as a percentage if it is relative."""
    return f"{100 * noise.fraction:.3g}%" if isinstance(noise, Relative) else f"{noise:.3g}"


def as_stored(noise: float | Relative) -> float | str:
    """Return a noise for a result, in the form in which a study would give it."""
    return spell_noise(noise) if isinstance(noise, Relative) else noise


def overruled_by_column(study: Study, observable: str, source: str) -> list[str]:
    """Warn if the column noise_sd of the file ``source`` overrules the noise of ``observable``."""
    stated = Noise.of(study, observable)
    if stated.size is None and not stated.relative:
        return []
    given = "relative noise" if stated.size is None else f"noise of {spell_noise(stated.size)}"
    return [
        f"The column noise_sd of {source} gives each reading of '{observable}' its own noise, so "
        f"the study's {given} is not used for them."
    ]

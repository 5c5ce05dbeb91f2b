"""What a study says of an observable's noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.study.values import Relative


class StatedNoise(NamedTuple):
    #: The standard deviation of one reading, if the study gives it.
    size: float | Relative | None
    #: Whether that is a share of the model's value.
    relative: bool
    correlated: bool

    @property
    def level(self) -> float | None:
        """The size as a bare number, which is a fraction if it is relative."""
        return self.size.fraction if isinstance(self.size, Relative) else self.size


def for_observable(entry: Mapping[str, Any] | Any, observable: str) -> Any:
    """Look up an option that is given once, or once for each observable."""
    return entry.get(observable) if isinstance(entry, Mapping) else entry


def stated_noise(study: Study, observable: str, *, instrument_first: bool = False) -> StatedNoise:
    """Return the noise that [calibration] gives, or else the instrument's, or the other way."""
    sizes = [
        ("calibration.noise_sd", for_observable(study.calibration.noise_sd, observable)),
        (
            f"observables.{observable}.noise_sd",
            getattr(study.observables.get(observable), "noise_sd", None),
        ),
    ]
    given = [entry for entry in sizes if entry[1] is not None] or sizes
    key, size = given[-1 if instrument_first else 0]
    kind = for_observable(study.calibration.noise, observable)
    if kind == "relative" and isinstance(size, float):
        raise refuse(
            study,
            key,
            f"{size:g} is a noise of one size for all readings of '{observable}', but "
            'calibration.noise is "relative". Write a percentage such as "5%", or remove it to '
            "have it estimated.",
        )
    return StatedNoise(size, kind == "relative" or isinstance(size, Relative), kind == "correlated")


def spell_noise(noise: float | Relative) -> str:
    return f"{100 * noise.fraction:.3g}%" if isinstance(noise, Relative) else f"{noise:.3g}"


def as_stored(noise: float | Relative) -> float | str:
    """Return a noise for a result, in the form in which a study would give it."""
    return spell_noise(noise) if isinstance(noise, Relative) else noise


def overruled_by_column(study: Study, observable: str, source: str) -> list[str]:
    """Warn that the rows' own noise takes the place of what the study says of its size."""
    stated = stated_noise(study, observable)
    if stated.size is None and not stated.relative:
        return []
    given = "relative noise" if stated.size is None else f"noise of {spell_noise(stated.size)}"
    return [
        f"The column noise_sd of {source} gives each reading of '{observable}' its own noise, so "
        f"the study's {given} is not used for them."
    ]

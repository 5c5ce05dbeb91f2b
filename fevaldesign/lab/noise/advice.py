"""Warnings of patterns in residuals, each with the study key that would cure it."""

from collections.abc import Iterable
from typing import NamedTuple

from fevaldesign.lab.noise.model import Noise, spell_noise
from fevaldesign.lab.noise.patterns import Patterns
from fevaldesign.study import Study
from fevaldesign.study.values import Relative


class AssumedNoise(NamedTuple):
    """The noise that one observable was taken to have."""

    noise: Noise
    #: The setting along which ``noise = "correlated"`` would drift, if no other is named.
    default_axis: str | None
    #: The relative noise that would leave the residuals, if any would.
    share: float | None

    @property
    def constant(self) -> bool:
        return not (self.noise.relative or self.noise.by_row)


def _funnel_cure(assumed: AssumedNoise, ratio: float) -> str:
    if assumed.noise.by_row:
        return "Check the column noise_sd."
    if assumed.noise.relative and ratio < 1:
        return 'Set noise = "constant" under [calibration], with no percentage in noise_sd.'
    if not assumed.constant or ratio < 1 or assumed.share is None:
        return "Give each row its own noise, in a column noise_sd."
    percentage = f'noise_sd = "{spell_noise(Relative(assumed.share))}"'
    if assumed.noise.correlated:
        return f"For a relative noise that is also correlated, state one, such as {percentage}."
    stated = f", and remove noise_sd or write it as {percentage}" if assumed.noise.size else ""
    return (
        f'Set noise = "relative" under [calibration]{stated}, or give each row its own noise in a '
        "column noise_sd."
    )


def _runs_cure(assumed: AssumedNoise, axis: str, has_funnel: bool) -> str:
    wrong_model = "the model is wrong: look for a trend in the report's figures"
    if not axis or (assumed.noise.correlated and axis == assumed.default_axis):
        return f"It is likely that {wrong_model}."
    keys = 'noise = "correlated"'
    if axis != assumed.default_axis:
        keys += f' and correlated_along = "{axis}"'
    needs_size = not (assumed.noise.by_row or isinstance(assumed.noise.size, Relative))
    if needs_size and (has_funnel or assumed.noise.relative) and assumed.share is not None:
        keys += f', with noise_sd = "{spell_noise(Relative(assumed.share))}" to have it relative,'
    cure = f"If the noise drifts, set {keys} under [calibration]."
    return f"{cure} Runs may also mean that {wrong_model}."


def pattern_warnings(patterns: Patterns, assumed: AssumedNoise, at_stake: str) -> list[str]:
    """Warn of ``patterns`` under the ``assumed`` noise. ``at_stake`` is, say, "the interval"."""
    notes, lead = [], f"The residuals of '{assumed.noise.observable}'"
    if (ratio := patterns.funnel) is not None:
        wider, factor = ("large", ratio) if ratio > 1 else ("small", 1 / max(ratio, 1e-9))
        measure = "" if assumed.constant else "for their assumed noise, "
        notes.append(
            f"{lead} form a funnel: {measure}they scatter {factor:.2g} times as much where the "
            f"value is {wider}. So do not rely on {at_stake}. {_funnel_cure(assumed, ratio)}"
        )
    if patterns.runs is not None:
        notes.append(
            f"{lead} come in runs along {patterns.runs or 'the fitted value'}: neighbours are "
            f"more correlated than the assumed noise explains. So do not rely on {at_stake}. "
            + _runs_cure(assumed, patterns.runs, (patterns.funnel or 0) > 1)
        )
    return notes


def separate_runs_warnings(study: Study, observables: Iterable[str]) -> list[str]:
    """Warn that a plan assumes independent readings, for ``observables`` with correlated noise."""
    return [
        f"The noise of '{name}' is correlated, but the proposed experiments and their forecast "
        "count on independent readings. Take each reading, repeats too, in a run of its own."
        for name in dict.fromkeys(observables)
        if Noise.of(study, name).correlated
    ]


def two_sizes_warnings(study: Study, observables: Iterable[str]) -> list[str]:
    """Warn of ``observables`` whose noise_sd differs between [calibration] and the instrument."""
    notes = []
    for name in observables:
        used = Noise.of(study, name).size
        own = getattr(study.all_observables.get(name), "noise_sd", None)
        if used is not None and own is not None and used != own:
            notes.append(
                f"calibration.noise_sd gives '{name}' a noise of {spell_noise(used)}, which "
                f"overrules the {spell_noise(own)} under [observables.{name}]. Remove one of them."
            )
    return notes

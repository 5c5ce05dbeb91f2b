"""Names and numbers as reports print them: with their units, and with the digits that count."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.errors import spell
from fevaldesign.study.keys import StudyKeys
from fevaldesign.study.units import NO_UNIT

#: A setting is printed to this fraction of the lab's range, which is finer than a search places it.
_FRACTION_OF_RANGE = 1e-4


def unit_of(study: StudyKeys, name: str) -> str:
    """Return the unit of the input or output ``name`` as the study writes it, or "" for none."""
    unit = study.units.get(name, "")
    return "" if unit in NO_UNIT else unit


def label(study: StudyKeys, name: str) -> str:
    """Return ``t [s]``, for an axis or the head of a column. Without a unit, it is the name."""
    return f"{name} [{unit}]" if (unit := unit_of(study, name)) else name


def _append_unit(study: StudyKeys, name: str, number: str) -> str:
    return f"{number} {unit_of(study, name)}".rstrip()


def with_unit(study: StudyKeys, name: str, value: float, spec: str = ".6g") -> str:
    """Return ``2.5 s``: a value of ``name``, formatted by ``spec``, and its unit if it has one."""
    return _append_unit(study, name, f"{value:{spec}}")


def with_spread(study: StudyKeys, name: str, value: float, sd: float) -> str:
    """Return a ``value`` of ``name`` and its unit, with digits down to a tenth of ``sd``."""
    return _append_unit(study, name, spell(value, sd / 10))


def _resolution(study: StudyKeys, name: str) -> float | None:
    """Return the smallest change of a setting that matters to the lab, if the study shows one."""
    tables = study.all_observables.values()
    axes = [study.on_rig(rig).lab.get(name) for rig in study.rig_names]
    axes += [table.axes.get(name) for table in tables]
    spans = [axis.upper - axis.lower for axis in axes if axis is not None]
    steps = [np.diff(axis.values).min() for axis in axes if axis and axis.values and not axis.fixed]
    for table in tables:
        if name in table.names and name not in table.axes:
            spans.append(np.ptp([candidate[name] for candidate in table.candidates or ()]))
    changes = [span * _FRACTION_OF_RANGE for span in spans] + [step / 10 for step in steps]
    return min((float(change) for change in changes if change > 0), default=None)


def setting(study: StudyKeys, name: str, value: float) -> str:
    """Return a ``value`` of the setting ``name``, with the digits that the lab needs."""
    return spell(value, _resolution(study, name))


def setting_with_unit(study: StudyKeys, name: str, value: float) -> str:
    """Return what `setting` does, followed by the unit."""
    return _append_unit(study, name, setting(study, name, value))


def settings(study: StudyKeys, point: Mapping[str, float]) -> str:
    """Return a ``point`` as ``m = 1 kg, f = 5000001933 Hz``."""
    return ", ".join(f"{name} = {setting_with_unit(study, name, point[name])}" for name in point)

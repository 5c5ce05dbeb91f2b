"""Sweeps: experiments that differ in one setting alone, in the order of that setting."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, label_rows
from fevaldesign.errors import suggest
from fevaldesign.lab.data import Setups
from fevaldesign.study import Study
from fevaldesign.study.names import all_arguments, refuse

#: Of several sensor parameters, noise drifts along the one that has such a name.
NAMES_OF_TIME = ("t", "time")
#: A thinned sweep keeps stretches of this many neighbours, so that it shows short correlations too.
_STRETCH = 16


@dataclass(frozen=True, eq=False)
class Sweeps:
    """All experiments on one observable, as one sweep after another."""

    axis: str
    #: The experiments' indices. The next two arrays are in this order.
    order: np.ndarray
    positions: Array
    #: The number of each experiment's sweep.
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.order)

    @property
    def follows(self) -> np.ndarray:
        """For all experiments but the first, whether each is in the sweep of the one before."""
        return self.labels[1:] == self.labels[:-1]

    @property
    def pairs(self) -> int:
        """The number of neighbours."""
        return int(self.follows.sum())

    @property
    def gaps(self) -> Array:
        """The distance from the experiment before, which is infinite where a sweep begins."""
        return np.append(np.inf, np.where(self.follows, np.diff(self.positions), np.inf))

    @property
    def spans(self) -> Array:
        """The length of each sweep."""
        return np.bincount(self.labels, np.nan_to_num(self.gaps, posinf=0))

    def thinned(self, most: int) -> "Sweeps":
        """Return about ``most`` of the experiments, in short stretches all along the sweeps."""
        every = -(-len(self) // most)
        kept = np.arange(len(self)) // _STRETCH % every == 0
        return Sweeps(self.axis, self.order[kept], self.positions[kept], self.labels[kept])


def sweeps_along(setups: Setups, axis: str) -> Sweeps:
    """Return ``setups`` as sweeps along the setting ``axis``."""
    labels = label_rows(setups.held(axis), len(setups))
    order = np.lexsort([setups.settings[axis], labels])
    return Sweeps(axis, order, setups.settings[axis][order], labels[order])


def all_sweeps(setups: Setups) -> dict[str, Sweeps]:
    """Return the sweeps along each setting that varies in ``setups``, by its name."""
    varying = [name for name, column in setups.settings.items() if np.ptp(column) > 0]
    return {name: sweeps_along(setups, name) for name in varying}


def drift_axes(study: Study, sensors: Collection[str], controls: Collection[str]) -> list[str]:
    """Return the names in ``sensors`` and ``controls`` along which a correlated noise may drift.

    That is the one which the study names, or else time, or else the sensor parameters, or else the
    controls.
    """
    named, settings = study.calibration.correlated_along, [*sensors, *controls]
    if named is None:
        times = [name for name in settings if name.lower() in NAMES_OF_TIME]
        return times[:1] or list(sensors) or list(controls)
    known = [name for name in all_arguments(study) if name not in study.parameters]
    if named not in known:
        message = f"'{named}' is not a sensor parameter or a control. {suggest(named, known)}"
        raise refuse(study, "calibration.correlated_along", message)
    return [named] if named in settings else []


def correlated_sweeps(study: Study, setups: Setups) -> Sweeps | None:
    """Return the sweeps within which a correlated noise drifts, if ``setups`` hold any."""
    every = all_sweeps(setups)
    sensors, controls = (
        [name for name in names if name in every and every[name].pairs]
        for names in (setups.at, setups.scenario)
    )
    possible = [every[name] for name in drift_axes(study, sensors, controls)]
    return max(possible, key=lambda sweeps: sweeps.pairs, default=None)


def no_sweep_warnings(study: Study, setups: Setups) -> list[str]:
    """Warn that a correlated noise was taken to be independent, as ``setups`` hold no sweep."""
    if len(setups) == 1:
        return []
    return [
        f"No two experiments on '{setups.observable}' differ in "
        f"{study.calibration.correlated_along or 'one setting'} alone, so its noise was taken to "
        "be independent. Readings of one run must have exactly the same other settings."
    ]

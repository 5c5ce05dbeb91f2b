"""Sensors whose gradient is zero or numerical noise, so that its direction means nothing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fevaldesign.sensitivity.sampler import SensorMatrices
from fevaldesign.sensitivity.scaling import NOISE_FLOOR, is_rounding
from fevaldesign.sensitivity.target import Target

#: A gradient whose estimated error is above this share of it has no reliable direction.
_MOST_ERROR = 0.5
#: That test is skipped if the prediction's own matrix has this error, since all sensors would fail.
_MOST_TARGET_ERROR = 0.25


class DeadSensors(NamedTuple):
    """Two masks with an entry for each sensor. A sensor in either is dead."""

    #: Its gradient is negligible beside that of the strongest sensor.
    weak: np.ndarray
    #: Its gradient is lost in its value's rounding or noise. This says nothing of a failed sensor.
    rounding: np.ndarray


def dead_sensors(
    target: Target, scenario: Mapping[str, float], sensors: SensorMatrices, strongest: float
) -> DeadSensors:
    """Find the dead ones among an observable's ``sensors`` at one ``scenario`` of ``target``.

    A sensor distance divides by the trace, so noise could otherwise pass for a perfect match.
    ``strongest`` is the largest ``rms_gradient`` known among the observable's sensors there.
    """
    scaling = target.sampler.scaling
    rounding = is_rounding(target.study, scaling, scenario, sensors.matrices, sensors.mean)
    if target.gradients.error < _MOST_TARGET_ERROR:
        rounding |= sensors.error > _MOST_ERROR * sensors.rms_gradient
    return DeadSensors(weak=sensors.rms_gradient <= NOISE_FLOOR * strongest, rounding=rounding)

"""The prediction as a rig can see it: over the inputs that the two share.

A rig on another model cannot compute the QoI, and its controls are its own. With ``M`` the QoI's
influence matrix over the parameters, and ``P`` the projection onto those that the rig takes too,

    scenario distance = |P M P - M| / |M|,

whatever the scenario, and a sensor is compared with ``P M P``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fevaldesign.sensitivity.distances import size
from fevaldesign.sensitivity.sampler import GradientSamples, Sampler, outer
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.sharing import shared_parameters


class SharedTarget(NamedTuple):
    #: Of the rig's study, over the shared inputs alone. Its scenario is the rig's largest.
    target: Target
    #: The QoI's, with zeros for the inputs that are not shared.
    gradients: GradientSamples
    distance: float


def shared_target(target: Target, rig: str) -> SharedTarget | None:
    """Restrict ``target`` to the parameters that ``rig`` shares. None if the QoI feels none."""
    study, sampler, own = target.study, target.sampler, target.study.on_rig(rig)
    inputs = shared_parameters(study, rig, target.qoi)
    is_shared, factor = np.isin(study.inputs, inputs), target.gradients.factor
    if not factor[:, is_shared].any():
        return None
    whole = outer(factor * np.isin(study.inputs, list(study.parameters)))
    distance = size(outer(factor * is_shared) - whole, study.norm) / size(whole, study.norm)
    matrix = outer(factor[:, is_shared])
    shared = replace(
        target,
        study=own,
        scenario={name: axis.largest for name, axis in own.lab.items()},
        sampler=Sampler(sampler.run.on_rig(rig), sampler.rule, sampler.scaling.over(inputs)),
        gradients=target.gradients._replace(factor=factor[:, is_shared]),
        matrix=matrix,
        norm=float(size(matrix, study.norm)),
    )
    gradients = target.gradients._replace(factor=factor * is_shared)
    return SharedTarget(shared, gradients, float(distance))


def sharing_warning(rig: str, shared: SharedTarget | None) -> str:
    """Say what the distances of ``rig`` are taken over, or why it has none."""
    lead = f"The rig '{rig}'"
    cure = "'design-prediction' and 'predict' weigh the suspects and their states too."
    if shared is None:
        return f"{lead} takes no parameter that the QoI depends on, so it has no distance. {cure}"
    inputs = shared.target.sampler.scaling.inputs
    alike = " With only one, all its sensors and scenarios are alike." * (len(inputs) == 1)
    return (
        f"{lead} is compared with the prediction only over the inputs that they share: "
        f"{', '.join(inputs)}.{alike} {cure}"
    )

"""The scales that make gradients for inputs in different units comparable."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.study import Study
from fevaldesign.study.distributions import centre, spread
from fevaldesign.study.names import refuse

#: A gradient below this fraction of its observable's largest is numerical noise.
NOISE_FLOOR = 1e-8
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Scaling:
    """Fixed ``scales`` for the inputs, or, where they are None, logarithmic derivatives."""

    inputs: tuple[str, ...]
    scales: Array | None
    warnings: tuple[str, ...] = ()

    def by_inputs(self, gradients: Array, points: Columns) -> Array:
        """Scale gradients of shape (points, sensors, inputs) by the size of each input."""
        if self.scales is not None:
            return gradients * self.scales
        return gradients * np.column_stack([points[name] for name in self.inputs])[:, None]

    def by_output(self, gradients: Array, values: Array) -> Array:
        """Divide by the output's value, if the derivatives are logarithmic."""
        if self.scales is not None:
            return gradients
        with np.errstate(all="ignore"):
            return gradients / values[..., None]


def is_rounding(
    study: Study,
    scaling: Scaling,
    scenario: Mapping[str, float],
    matrices: Array,
    values: Array | float,
) -> np.ndarray:
    """Say where doubling every input would change an output by no more than its rounding error."""
    gradients = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    if scaling.scales is None:
        return gradients.sum(axis=-1) <= _ROUNDING
    sizes = _sizes(study, scenario)
    sizes |= {name: sizes[name] + spread(entry) for name, entry in study.parameters.items()}
    sizes |= {name: max(sizes[name], axis.upper - axis.lower) for name, axis in study.lab.items()}
    steps = np.array([sizes[name] or 1.0 for name in scaling.inputs])
    return gradients @ (steps / scaling.scales) <= _ROUNDING * np.abs(values)


def _sizes(study: Study, scenario: Mapping[str, float]) -> dict[str, float]:
    sizes = {name: abs(scenario[name]) for name in study.controls}
    for name, parameter in study.parameters.items():
        size = abs(centre(parameter))
        sizes[name] = size if size > 1e-9 * spread(parameter) else 0.0
    return sizes


def _stand_in(study: Study, name: str) -> tuple[float, str]:
    """Return a size for an input that is zero in the prediction, which follows its unit too."""
    if name in study.parameters:
        size, source = spread(study.parameters[name]), "its standard deviation"
    else:
        axis = study.lab.get(name)
        size, source = max(-axis.lower, axis.upper) if axis else 0.0, "its largest lab setting"
    if size == 0:
        raise refuse(
            study,
            "scaling",
            f"'{name}' is zero in the prediction and has no range, so \"prediction\" has no size "
            f"to scale it by. Give a table of scales: scaling = {{ {name} = ..., ... }}.",
        )
    return size, f"'{name}' is zero in the prediction, so it is scaled by {source}, {size:.6g}."


def scaling_for(study: Study, scenario: Mapping[str, float]) -> Scaling:
    """Return the study's scaling for a prediction at this scenario."""
    inputs, choice = study.inputs, study.scaling
    if choice == "none":
        return Scaling(inputs, np.ones(len(inputs)))
    if isinstance(choice, dict):
        left = [name for name in inputs if name not in choice]
        notes = [f"The table of scales leaves out {', '.join(left)}, so 1 is used."] if left else []
        return Scaling(inputs, np.array([choice.get(name, 1.0) for name in inputs]), tuple(notes))
    sizes = _sizes(study, scenario)
    zeros = [name for name in inputs if sizes[name] == 0]
    if choice == "log":
        notes = [
            f"'{name}' is zero in the prediction, on average, so its logarithmic sensitivity says "
            'little or nothing of its influence. If it matters, use scaling = "prediction" or a '
            "table of scales."
            for name in zeros
        ]
        return Scaling(inputs, None, tuple(notes))
    notes = []
    for name in zeros:
        sizes[name], note = _stand_in(study, name)
        notes.append(note)
    return Scaling(inputs, np.array([sizes[name] for name in inputs]), tuple(notes))

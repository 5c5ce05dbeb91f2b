"""The scales that make gradients for inputs in different units comparable."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.sensitivity.sizes import NEGLIGIBLE_FOR_SCALES, input_sizes, input_spreads
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres, spread
from fevaldesign.study.names import refuse

#: A gradient below this fraction of its observable's largest is numerical noise.
NOISE_FLOOR = 1e-8
#: A relative change of an output that the rounding errors of a solve can add up to.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Scaling:
    """Fixed ``scales`` for the inputs, or, where they are None, logarithmic derivatives."""

    inputs: tuple[str, ...]
    scales: Array | None
    warnings: tuple[str, ...] = ()
    #: The modes of random fields. They are in standard deviations, and have no logarithm.
    modes: Collection[str] = ()

    def over(self, inputs: Sequence[str]) -> "Scaling":
        """Return the scaling of a subset of the ``inputs``."""
        places = [self.inputs.index(name) for name in inputs]
        scales = None if self.scales is None else self.scales[places]
        return Scaling(tuple(inputs), scales, modes=self.modes)

    def by_inputs(self, gradients: Array, points: Columns) -> Array:
        """Scale gradients of shape (points, sensors, inputs) by the size of each input."""
        if self.scales is not None:
            return gradients * self.scales
        sizes = np.column_stack([points[name] for name in self.inputs])
        return gradients * np.where([name in self.modes for name in self.inputs], 1, sizes)[:, None]

    def by_output(self, gradients: Array, values: Array) -> Array:
        """Divide ``gradients`` by ``values``, of shape (points, sensors), if scaling is "log"."""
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
    """Say where doubling every input would change an output by no more than its rounding error.

    That is, where ``sum_i h_i |dq/dx_i| <= _ROUNDING * |q|``. The derivatives are read off the
    ``matrices``, of shape (..., inputs, inputs), and ``q`` is ``values``, of shape (...). The step
    ``h_i`` is the input's size at ``scenario``, widened by its spread so that a zero moves too.
    """
    gradients = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    if scaling.scales is None:
        return gradients.sum(axis=-1) <= _ROUNDING
    sizes, spreads = _prediction_sizes(study, scenario), input_spreads(study)
    steps = np.where(_is_parameter(study), sizes + spreads, np.maximum(sizes, spreads))
    steps = np.where(steps == 0, 1.0, steps)[[study.inputs.index(n) for n in scaling.inputs]]
    return gradients @ (steps / scaling.scales) <= _ROUNDING * np.abs(values)


def _is_parameter(study: Study) -> np.ndarray:
    return np.array([name in study.parameters for name in study.inputs])


def _prediction_sizes(study: Study, scenario: Mapping[str, float]) -> Array:
    """Return each input's size at a scenario and the parameters' centres. Zeros stay zero."""
    point = {**scenario, **centres(study.parameters)}
    values = [point[name] for name in study.inputs]
    # A control is set exactly, while a parameter's mean is computed, and so rounded.
    negligible = np.where(_is_parameter(study), NEGLIGIBLE_FOR_SCALES, 0.0)
    return input_sizes(values, input_spreads(study), negligible=negligible, stand_in=0.0)


def _size_at_zero(study: Study, name: str) -> tuple[float, str]:
    """Return a size for an input that is zero in the prediction, which follows its unit too."""
    if name in study.parameters:
        size, source = spread(study.parameters[name]), "its standard deviation"
    else:
        axis = study.staged_lab.get(name)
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
    inputs, option, modes = study.inputs, study.scaling, study.modes
    if option == "none":
        return Scaling(inputs, np.ones(len(inputs)))
    if isinstance(option, dict):
        left = [name for name in inputs if name not in option and name not in modes]
        notes = [f"The table of scales leaves out {', '.join(left)}, so 1 is used."] if left else []
        return Scaling(inputs, np.array([option.get(name, 1.0) for name in inputs]), tuple(notes))
    sizes = dict(zip(inputs, _prediction_sizes(study, scenario), strict=True))
    sizes |= {name: 1.0 for name in inputs if name in modes}
    zeros = [name for name in inputs if sizes[name] == 0]
    if option == "log":
        notes = [
            f"'{name}' is zero in the prediction, on average, so its logarithmic sensitivity says "
            'little or nothing of its influence. If it matters, use scaling = "prediction" or a '
            "table of scales."
            for name in zeros
        ]
        return Scaling(inputs, None, tuple(notes), modes)
    notes = []
    for name in zeros:
        sizes[name], note = _size_at_zero(study, name)
        notes.append(note)
    return Scaling(inputs, np.array([sizes[name] for name in inputs]), tuple(notes))

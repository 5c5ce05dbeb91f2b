"""What is asked of the prediction: is the true QoI within the tolerance of the model's mean?"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fevaldesign.columns import Array, as_columns
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import evaluate_experiments
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import qoi_at
from fevaldesign.model_error.scales import Scale
from fevaldesign.sensitivity.target import choose_rule
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.study.values import Relative, absolute

Verdict = Literal["adequate", "inadequate", "undecided"]
#: A mean below this share of the QoI's amplitude is zero but for rounding.
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class Question:
    #: The QoI's scale.
    scale: Scale
    #: The QoI's mean over the parameters, by the model as it stands.
    model_mean: float
    #: In the QoI's unit.
    tolerance: float | None
    confidence: float

    @property
    def levels(self) -> tuple[float, float]:
        """The probabilities below the two ends of the interval."""
        return (1 - self.confidence) / 2, (1 + self.confidence) / 2

    def values(self, errors: Array) -> Array:
        """Turn errors of the QoI into its true values."""
        return self.scale.value(errors[..., None])[..., 0]

    def within(self, values: Array) -> np.ndarray:
        assert self.tolerance is not None
        return np.abs(values - self.model_mean) <= self.tolerance

    def verdict(self, probability: float) -> Verdict:
        if probability >= self.confidence:
            return "adequate"
        return "inadequate" if 1 - probability >= self.confidence else "undecided"


def ask(study: Study, run: Run, scale: Scale) -> Question:
    """Return the study's question, with the QoI's mean over the parameters. Collective."""
    rule = choose_rule(study.replace(scaling="none"), run)
    prediction = qoi_at(study, as_columns([study.prediction]))
    try:
        values = evaluate_experiments(run, prediction, rule.columns).values[:, 0]
    except ComputationError as error:
        raise ComputationError(f"{study.origin.name}: prediction: {error}") from error
    mean, options = float(rule.weights @ values), study.model_error
    tolerance = None if options.tolerance is None else absolute(options.tolerance, mean)
    if isinstance(options.tolerance, Relative) and abs(mean) <= _ZERO * abs(scale.amplitude[0]):
        raise refuse(
            study,
            "model_error.tolerance",
            f"it is a percentage, but the model predicts {study.qoi} = 0. Give a number, in "
            "the QoI's unit.",
        )
    return Question(scale, mean, tolerance, options.confidence)

"""What is asked of the prediction: is the model within its tolerance, and is the limit met?"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from fevaldesign.columns import Array, as_columns
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import evaluate_experiments
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import qoi_at
from fevaldesign.model_error.scales import Scale
from fevaldesign.sensitivity.target import choose_rule
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.study.tables import Limit
from fevaldesign.study.values import Relative, absolute

Verdict = Literal["adequate", "inadequate", "undecided"]
LimitVerdict = Literal["met", "not met", "undecided"]


@dataclass(frozen=True, eq=False)
class DecisionRule:
    #: The QoI's scale.
    """The study's tolerance, limit and confidence, which turn a posterior into a verdict."""

    scale: Scale
    #: The QoI's mean over the parameters, by the model as it stands.
    model_mean: float
    #: In the QoI's unit.
    tolerance: float | None
    confidence: float
    limit: Limit | None

    @property
    def levels(self) -> tuple[float, float]:
        """The probabilities below the two ends of the interval."""
        return (1 - self.confidence) / 2, (1 + self.confidence) / 2

    def values(self, errors: Array) -> Array:
        """Turn ``errors`` of the QoI, of any shape, into its true values."""
        return self.scale.value(errors[..., None])[..., 0]

    def within(self, values: Array) -> np.ndarray:
        """Say which true ``values`` lie within the tolerance of the model's mean."""
        assert self.tolerance is not None
        return np.abs(values - self.model_mean) <= self.tolerance

    def verdict(self, probability: float) -> Verdict:
        """Return the verdict, given the ``probability`` that the model is within its tolerance."""
        if probability >= self.confidence:
            return "adequate"
        return "inadequate" if 1 - probability >= self.confidence else "undecided"

    def limit_verdict(self, probability: float) -> LimitVerdict:
        """Return the verdict, given the ``probability`` that the requirement holds."""
        if (verdict := self.verdict(probability)) == "undecided":
            return verdict
        return "met" if verdict == "adequate" else "not met"

    def meets_limit(self, errors: Array, scatter: Array) -> np.ndarray:
        """Say whether enough specimens meet the limit, if their errors are normal.

        ``errors`` are the means and ``scatter`` the standard deviations, which broadcast.
        """
        assert self.limit is not None
        lower, upper = np.sort(self.scale.error(np.array(self.limit.bounds)[:, None])[:, 0])
        ends = [(end - errors) / np.maximum(scatter, 1e-100) for end in (lower, upper)]
        return special.ndtr(ends[1]) - special.ndtr(ends[0]) >= (self.limit.share or 0.5)


def tail_of(study: Study) -> float:
    """Return how many standard deviations of normal specimens must lie within the study's limit."""
    limit = study.model_error.limit
    if limit is None or limit.share is None:
        return 0.0
    is_two_sided = limit.below is not None and limit.above is not None
    return abs(float(special.ndtri((1 + limit.share) / 2 if is_two_sided else limit.share)))


def decision_rule_of(study: Study, run: Run, scale: Scale) -> DecisionRule:
    """Return the study's rule for a QoI on ``scale``, with the model's mean of it. Collective."""
    rule = choose_rule(study.model_copy(update={"scaling": "none"}), run)
    prediction = qoi_at(study, as_columns([study.prediction]))
    try:
        values = evaluate_experiments(run, prediction, rule.columns, reducible=True).values[:, 0]
    except ComputationError as error:
        raise ComputationError(f"{study.origin.name}: prediction: {error}") from error
    mean, options = float(rule.weights @ values), study.model_error
    tolerance = None if options.tolerance is None else absolute(options.tolerance, mean)
    is_zero = abs(mean) <= 1e-9 * abs(scale.amplitude[0])  # but for rounding
    if isinstance(options.tolerance, Relative) and is_zero:
        raise refuse(
            study,
            "model_error.tolerance",
            f"it is a percentage, but the model predicts {study.qoi} = 0. Give a number, in "
            "the QoI's unit.",
        )
    return DecisionRule(scale, mean, tolerance, options.confidence, options.limit)

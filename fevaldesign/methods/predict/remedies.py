"""What would narrow the interval most."""

import math
from collections.abc import Mapping
from typing import Any

from fevaldesign.methods.predict.results import Remedy
from fevaldesign.model_error.budget import ErrorBudget
from fevaldesign.model_error.decision_rule import tail_of
from fevaldesign.model_error.terms.base import Source
from fevaldesign.study import Study

#: For each action: the source that it is for, and what it multiplies some sources' variances by.
_ACTIONS: Mapping[Any, tuple[Source, Mapping[Source, float]]] = {
    "mesh": ("mesh", {"mesh": 0.0}),
    "bias": ("bias", {"bias": 0.0}),
    "settings": ("settings", {"settings": 0.0}),
    "specimens": ("specimens", {"specimens": 0.5, "noise": 0.5}),
    "repeats": ("noise", {"noise": 0.5}),
}


def remedies_of(
    study: Study, budget: ErrorBudget, sources: Mapping[str, float], best_gain: float | None
) -> list[Remedy]:
    """Rank the actions by their gain in ``budget``, bar those with no share in ``sources``.

    Args:
        best_gain: How far the lab's best next experiment would lower a design's loss.
    """
    gains = {
        action: budget.gain(factors, tail_of(study))
        for action, (source, factors) in _ACTIONS.items()
        if sources[source] > 0
    }
    if best_gain is not None:
        gains["experiment"] = best_gain
    # The loss is the logarithm of a variance.
    ranked = [Remedy(action=a, narrows=-math.expm1(-max(gain, 0) / 2)) for a, gain in gains.items()]
    return sorted(ranked, key=lambda each: -each.narrows)

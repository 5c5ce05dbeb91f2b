"""What a model's random fields add to a study."""

from typing import Any

import scipy  # its stats load on first use

from fevaldesign.study.keys import StudyKeys
from fevaldesign.study.names import refuse

#: Where the modes keep less of a field's variance, results understate the uncertainty.
_LEAST_SHARE = 0.9
#: The data seldom outnumber the modes, so only the prior makes these methods well posed.
_WITH_THE_PRIOR = {"method": "map", "design": "bayesian"}


def field_keys(study: StudyKeys) -> dict[str, Any]:
    """Return the keys that change: a standard normal parameter for each mode, and two defaults."""
    for name, expansion in study.random_fields.items():
        for key in ("parameters", "prediction", "lab"):
            if name in getattr(study, key):
                message = "it is a random field, whose distribution the model states. Remove this."
                raise refuse(study, f"{key}.{name}", message)
        if len({model.random_fields.get(name, expansion).digest for model in study.models}) > 1:
            raise refuse(
                study,
                "rigs",
                f"two models have a random field '{name}', but with another mesh or covariance, so "
                "they cannot share its modes. Give each field a name of its own.",
            )
    modes, normal = study.modes, scipy.stats.norm()
    parameters = {name: entry for name, entry in study.parameters.items() if name not in modes}
    parameters |= {name: study.parameters.get(name, normal) for name in modes}
    stated = {key: getattr(study.calibration, key) for key in study.calibration.model_fields_set}
    calibration = study.calibration.model_copy(update=_WITH_THE_PRIOR | stated)
    return {"parameters": parameters, "calibration": calibration}


def truncation_warnings(study: StudyKeys) -> list[str]:
    """Warn of each field whose modes leave much of its variance out."""
    return [
        f"The random field '{name}' keeps only {each.variance_share:.0%} of its variance in "
        f"{each.modes} mode(s), so its effect is understated. Raise modes=, and make the cells "
        "smaller than the correlation length."
        for name, each in study.random_fields.items()
        if each.variance_share < _LEAST_SHARE
    ]

"""The terms of a model that may be wrong, and what it means for one to be wrong by ``lam``.

A term is multiplied by ``1 + lam``, or by ``1 / (1 - lam)`` where ``lam`` is negative. So any
``lam`` gives a positive factor, and too large and too small are treated alike.
"""

from typing import Literal, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.study import Study
from fevaldesign.study.distributions import centre, spread


class Term(NamedTuple):
    name: str
    kind: Literal["parameter", "suspect", "output"]


def terms_of(study: Study) -> list[Term]:
    """Return the parameters, then the suspects, then the output itself."""
    parameters = [Term(name, "parameter") for name in study.parameters]
    suspects = [Term(name, "suspect") for name in study.model.suspects]
    return [*parameters, *suspects, Term("output", "output")]


def log_factor(lam: Array) -> Array:
    """Return the logarithm of the factor.

    >>> np.exp(log_factor(np.array([-1.0, 0.0, 1.0]))).tolist()
    [0.5, 1.0, 2.0]
    """
    return np.sign(lam) * np.log1p(np.abs(lam))


def _is_offset(study: Study, name: str) -> bool:
    """Say whether a parameter is so near zero that a factor on it would mean nothing."""
    return abs(centre(study.parameters[name])) <= spread(study.parameters[name])


def parameter_units(study: Study) -> Array:
    """Return each parameter's derivative with respect to ``lam``, at ``lam = 0``."""
    units = [
        (spread(entry) or 1.0) if _is_offset(study, name) else centre(entry)
        for name, entry in study.parameters.items()
    ]
    return np.array(units)


def flawed_parameter(study: Study, name: str, lam: Array) -> Array:
    """Return a parameter that is wrong by ``lam``. One near zero is shifted instead of scaled."""
    entry = study.parameters[name]
    if _is_offset(study, name):
        return centre(entry) + (spread(entry) or 1.0) * lam
    return centre(entry) * np.exp(log_factor(lam))


def term_derivatives(study: Study, found: Linearisation) -> Array:
    """Return ``d value / d lam`` for each parameter and suspect, in the shape (rows, terms - 1)."""
    by_parameter = found.gradients[:, len(study.controls) :] * parameter_units(study)
    return np.hstack([by_parameter, found.weights.sum(axis=2)])

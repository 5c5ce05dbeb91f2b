"""The criteria that a design of calibration experiments can minimise.

To add one, subclass `Criterion` in a module of this folder and enter it in `CRITERIA`. Studies are
checked lower in the layout, so its name also goes among the choices of ``criterion`` in
`fevaldesign.study.data_tables`.
"""

from fevaldesign.errors import InputError, suggest
from fevaldesign.methods.design_calibration.criteria import alphabetical
from fevaldesign.methods.design_calibration.criteria.base import Criterion

__all__ = ["CRITERIA", "Criterion", "criterion_named"]

CRITERIA: dict[str, type[Criterion]] = {
    "D": alphabetical.DCriterion,
    "A": alphabetical.ACriterion,
    "E": alphabetical.ECriterion,
    "G": alphabetical.GCriterion,
}


def criterion_named(name: str) -> type[Criterion]:
    """Return the criterion that a study calls ``name``."""
    if name not in CRITERIA:
        raise InputError(f"unknown criterion {name!r}. {suggest(name, CRITERIA)}")
    return CRITERIA[name]

"""An estimate as results hold it, and the warnings that go with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import Experiment, Setups, name_of
from fevaldesign.records import Record
from fevaldesign.verification.estimator import Estimates, Method
from fevaldesign.verification.richardson import Convergence

#: Completes "The adjoint does not see".
UNSEEN_BY_ADJOINT = (
    "the error of the mesh's shape, as where straight edges stand for a curved boundary, or that "
    "of data which were put on the mesh beforehand. It cannot tell that a quantity diverges"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscretisationError(Record):
    """How far one value of the model is from that of a converged mesh."""

    value: float
    #: The converged value less ``value``. None if there is no estimate, or no converged value.
    error: float | None
    #: The converged value, and the half-width of a 95% band about it.
    extrapolated: float | None
    uncertainty: float | None
    method: Method | None
    #: The observed order of convergence, which takes three meshes.
    order: float | None
    convergence: Convergence
    #: The value on each mesh that was solved, starting with the model's own.
    values: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshOfQoi(DiscretisationError):
    """The QoI's discretisation error, in a command that counts it where it can."""

    #: Why the command counts none, or None if it does.
    reason: str | None


def _number(value: Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def fields_of(estimates: Estimates, index: int, method: Method | None) -> dict[str, Any]:
    """Return the quantity ``index`` of ``estimates`` as the fields of a `DiscretisationError`."""
    own = estimates.take(index)
    has_limit = 1.0 if own.convergence != "divergent" else np.nan
    return {
        "value": float(own.solutions[0]),
        "error": _number(has_limit * own.errors),
        "extrapolated": _number(has_limit * own.errors + own.solutions[0]),
        "uncertainty": _number(has_limit * own.uncertainties),
        "method": method if np.isfinite(own.errors) else None,
        "order": _number(own.orders),
        "convergence": str(own.convergence),
        "values": tuple(own.solutions[np.isfinite(own.solutions)].tolist()),
    }


def _some(setups: Setups, rows: np.ndarray) -> str:
    """Name the first of some rows, and count the others."""
    first, others = name_of(Experiment(**setups.fields(int(rows.argmax())))), rows.sum() - 1
    return f"{first}, and of {others:,} more" if others else first


def estimate_warnings(setups: Setups, estimates: Estimates, method: Method | None) -> list[str]:
    """Warn of those ``setups`` whose ``estimates`` diverge, or lack a value on a finer mesh."""
    notes = []
    if (rows := estimates.convergence == "divergent").any():
        solutions = estimates.solutions[rows][0]
        spelt = ", ".join(f"{value:.5g}" for value in solutions[np.isfinite(solutions)])
        notes.append(
            f"The value of {_some(setups, rows)} diverges as the mesh is refined: {spelt}. Either "
            "it has no limit, as a stress at a sharp corner or under a point load has none, or the "
            "mesh is far too coarse. Do not rely on it. Round the corner, read a mean over a "
            "region, or start from a finer mesh."
        )
    if method == "refinement" and (rows := np.isnan(estimates.errors)).any():
        notes.append(
            f"The mesh's error of {_some(setups, rows)} is not counted. The finer model failed "
            "there, or lacks that sensor."
        )
    return notes

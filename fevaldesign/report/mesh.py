"""What the reports say of a discretisation error."""

from fevaldesign.report.model_error import rounded
from fevaldesign.study import Study, labels
from fevaldesign.verification.results import UNSEEN_BY_ADJOINT, DiscretisationError, MeshOfQoi

_CONVERGENCE = {
    "oscillatory": "Convergence oscillates, so this is the finest mesh's value, not extrapolated.",
    "negligible": "A finer mesh changes it by no more than a solver's tolerance.",
    "unknown": "The uncertainty is wide, since two meshes give no observed order of convergence.",
}


def error_in_words(study: Study, name: str, estimate: DiscretisationError) -> str:
    """Say what the output ``name`` would be on a converged mesh, by ``estimate``."""
    error, converged = estimate.error, estimate.extrapolated
    if estimate.convergence == "divergent":
        return f"{name} diverges as the mesh is refined, so it has no converged value to give."
    if error is None or converged is None or estimate.uncertainty is None:
        return f"The mesh's error of {name} could not be estimated."
    value = labels.with_spread(study, name, converged, estimate.uncertainty or abs(error))
    share = f", or {100 * error / abs(estimate.value):+.2g}%" if estimate.value else ""
    band = labels.with_unit(study, name, float(rounded(estimate.uncertainty, 2)), "g")
    change = labels.with_unit(study, name, float(rounded(error)), "+g")
    return (
        f"On a converged mesh, {name} would be {value}, give or take {band}. That differs from "
        f"this mesh by {change}{share}."
    )


def method_in_words(estimate: DiscretisationError) -> list[str]:
    """Say where an estimate comes from, and what that cannot see."""
    if estimate.method == "adjoint":
        return [
            "It is estimated by the adjoint, as dual-weighted residuals. That does not see "
            f"{UNSEEN_BY_ADJOINT}. Give the model 'refine' to see those."
        ]
    if estimate.convergence == "monotone":
        return [
            f"It converges with an observed order of {estimate.order:.2f}, and is extrapolated "
            f"from {len(estimate.values)} meshes by Richardson's method."
        ]
    words = _CONVERGENCE.get(estimate.convergence)
    return [words] if words and estimate.method else []


def counted_in_words(study: Study, mesh: MeshOfQoi) -> list[str]:
    """Say whether an interval counts the mesh's error, and how."""
    if mesh.reason is not None:
        return [f"No discretisation error is counted. {mesh.reason}"]
    counted = "The interval counts this correction and its uncertainty, and those of each reading."
    lines = [error_in_words(study, study.qoi or "", mesh), *method_in_words(mesh)]
    return lines if mesh.error is None else [*lines, counted]

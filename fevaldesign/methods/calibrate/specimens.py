"""A calibration in which specimens differ: the fields of its result."""

from typing import Any

import numpy as np

from fevaldesign.lab.data import LabData
from fevaldesign.lab.noise.model import Noise, as_stored, overruled_by_column
from fevaldesign.methods.calibrate.coordinates import LogCoordinates
from fevaldesign.methods.calibrate.identifiability import Information, spell
from fevaldesign.methods.calibrate.laplace import estimate_fields
from fevaldesign.methods.calibrate.mixed_effects import MixedFit
from fevaldesign.methods.calibrate.noise_results import NoiseModel, ShownResiduals
from fevaldesign.model_error.specimens.cautions import misfit_warnings, scatter_warnings
from fevaldesign.model_error.specimens.components import scatter_estimates, typical
from fevaldesign.study import Study
from fevaldesign.study.values import Relative


def _distribution(
    fit: MixedFit, coordinates: LogCoordinates, count: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Return the fields that describe the distribution of the means.

    The covariance is that at the median scatter. The samples allow for its uncertainty too, and
    follow the linearised model in the coordinates that suit the fit of all specimens as one.
    """
    prior, point = fit.prior, fit.point
    at_medians = fit.model.solve(typical(fit.components))
    of_data = Information(point.by_means / np.sqrt(fit.unit_variances(point)[:, 1:]))
    free = of_data.undetermined & (not fit.use_prior)
    covariance = np.where(free[:, None] | free, np.inf, np.linalg.inv(at_medians.information[0]))
    estimate = np.clip(point.vector + at_medians.fixed[0], prior.lower, prior.upper)

    drawn, samples = fit.model.solve(fit.components), None
    if not free.any():
        draws = np.arange(count) % len(drawn.fixed)
        roots = np.linalg.cholesky(drawn.information).swapaxes(1, 2)[draws]
        changes = np.linalg.solve(roots, rng.standard_normal((count, len(prior), 1)))[..., 0]
        coordinates = LogCoordinates(prior, np.sign(point.vector) * coordinates.logarithmic)
        steps = (drawn.fixed[draws] + changes) / coordinates.slopes(point.vector)
        vectors = coordinates.vectors(coordinates.points(point.vector) + steps)
        inside = vectors[((vectors > prior.lower) & (vectors < prior.upper)).all(axis=1)]
        samples = inside if len(inside) > 1 else None
    return estimate_fields(prior, estimate, covariance, samples, of_data.null())


def _of_observables(study: Study, fit: MixedFit) -> dict[str, dict[str, Any]]:
    """Return the fields that have an entry for each observable."""
    fields: dict[str, dict[str, Any]] = {}
    medians, variances = typical(fit.components).noise[0], fit.unit_variances(fit.point)
    for index, series in enumerate(fit.series):
        own, noise = fit.observable == index, Noise.of_readings(study, series)
        fitted, level = fit.point.predicted[own][series.experiment], float(medians[index].max())
        sizes = np.sqrt(variances[own, 1] / variances[own, 0])[series.experiment]
        deviations = level * (sizes if noise.relative else np.ones(len(fitted)))
        if series.noise_sd is not None:
            deviations = level * series.noise_sd
        kind: Any = "by row" if noise.by_row else "relative" if noise.relative else "constant"
        residuals = series.values - fitted
        size = Relative(level) if noise.relative else float(np.median(deviations))
        entries = {
            "noise_sd": as_stored(size),
            "noise": NoiseModel(kind=kind, estimated=not fit.levels[index].stated),
            "residual_rms": float(np.sqrt(np.mean(residuals**2))),
            "fitted": np.array([fitted, series.values]),
            "residuals": ShownResiduals(
                fitted=fitted,
                residuals=residuals,
                noise_sd=deviations,
                axis="",
                positions=np.empty(0),
            ),
        }
        for key, entry in entries.items():
            fields.setdefault(key, {})[noise.observable] = entry
    return fields


def _warnings(study: Study, data: LabData, fit: MixedFit, fields: dict[str, Any]) -> list[str]:
    names, vector = fit.prior.names, fit.point.vector
    notes = [
        f"Unidentifiable from these data: {spell(np.array(list(way.values())), names, vector)}. "
        "Fix a parameter, or add experiments."
        for way in fields["unidentifiable"]
    ]
    if not fit.has_converged:
        notes.append(
            "The fit of the specimens has not converged. Centre the priors on a better start, "
            "widen any bound that holds it back, and run 'fevaldesign check'."
        )
    if study.calibration.method == "mcmc":
        notes.append(
            "No chain was run, since specimens differ. This is the maximum of the posterior, with "
            "samples from the model linearised about each specimen's fit."
        )
    for series, level in zip(fit.series, fit.levels, strict=True):
        noise = Noise.of_readings(study, series)
        if noise.by_row:
            notes += overruled_by_column(study, noise.observable, data.source)
        if noise.size is not None and not level.stated:
            notes.append(
                f"The repeats of '{noise.observable}' on single specimens scatter by more than the "
                "stated noise explains, by a chi-squared test at 0.1%. Their own scatter was used."
            )
    fixed = 0 if fit.use_prior else len(names)
    notes += misfit_warnings(fit.population, fit.model, fit.components, fixed)
    return notes + scatter_warnings(study, fit.series, fit.means(vector), fit.components)


def fields_of(
    study: Study,
    data: LabData,
    fit: MixedFit,
    coordinates: LogCoordinates,
    samples: int,
    rng: np.random.Generator,
) -> tuple[dict[str, Any], list[str]]:
    """Return the fields of a `Calibration` that follow from ``fit`` on ``data``, and its warnings.

    ``samples`` is how many to draw, from a normal in ``coordinates``.
    """
    population, of_means = fit.population, _distribution(fit, coordinates, samples, rng)
    means = fit.means(fit.point.vector)
    fields = {
        "scatter": scatter_estimates(population, means, fit.components.sizes, (0.025, 0.975)),
        "specimens": {
            label: dict(zip(population.names, values, strict=True))
            for label, values in zip(fit.labels.tolist(), fit.values.tolist(), strict=True)
        },
    }
    return fields | of_means | _of_observables(study, fit), _warnings(study, data, fit, of_means)

"""The best fit of the readings that remain once outliers have been screened out.

A comparison with its neighbours flags a gross error, even one that has led the first fit astray.
The fit of the other readings then decides, since a calibration takes the model to be right.
"""

from dataclasses import replace

import numpy as np

from fevaldesign.lab.data import LabData, evaluate_experiments
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.patterns import critical_residual
from fevaldesign.lab.noise.screening import Outlier, Screening, screen, screened
from fevaldesign.methods.calibrate.fitting import Fit, Fitter
from fevaldesign.methods.calibrate.laplace import Laplace
from fevaldesign.methods.calibrate.likelihood import Likelihood
from fevaldesign.methods.calibrate.non_gaussian import has_independent_noise
from fevaldesign.methods.calibrate.search import best_fits
from fevaldesign.study import Study


def _screenings(study: Study, data: LabData, fit: Fit) -> list[Screening]:
    screenings = []
    for series, values, slopes in zip(data.series, fit.predicted, fit.gradients, strict=True):
        noise = Noise.of_readings(study, series)
        model = np.column_stack([values, slopes * fit.vector])
        weighs_bounds = has_independent_noise(noise, series)
        screenings.append(screen(series, model, noise, weighs_bounds=weighs_bounds))
    return screenings


def _confirmed(screening: Screening, without: Laplace) -> Screening:
    """Keep the errors whose studentised deleted residuals are extreme. Collective.

    None is kept under a robust likelihood, which weighs them itself.
    """
    fitter, series, errors = without.fitter, screening.series, screening.errors
    if not (errors and screening.drops):
        return screening
    index = fitter.likelihood.observables.index(series.setups.observable)
    weighting, readings = fitter.likelihood.weightings[index], [each.reading for each in errors]
    if weighting.noise.robust and screening.weighs_bounds:
        return replace(screening, errors=[])
    setups, prior = series.setups.take(series.experiment[readings]), fitter.prior
    model = evaluate_experiments(
        fitter.run, setups, prior.columns(without.fit.vector[None]), wrt=prior.names, strict=False
    )
    level = max(without.noise[index], without.goodness[index].size)
    noise = level * weighting.noise.sizes(model.values[0])
    noise *= 1.0 if series.noise_sd is None else series.noise_sd[readings]
    deviations = np.hypot(noise, np.linalg.norm(model.gradients[0] @ without.root, axis=1))
    most = critical_residual(len(series.values), max(without.freedom[index], 1)) * deviations
    is_explained = np.abs(series.values[readings] - model.values[0]) <= most
    return replace(screening, errors=[errors[i] for i in np.flatnonzero(~is_explained)])


def screened_fits(
    study: Study, data: LabData, fitter: Fitter
) -> tuple[list[Fit], LabData, list[Outlier]]:
    """Return `best_fits` by ``fitter``, the ``data`` that it kept, and the outliers. Collective."""
    fits = best_fits(study, fitter)
    suspected = screenings = _screenings(study, data, fits[0])
    if any(each.changes_data for each in suspected):
        fitter.use(Likelihood.of(study, screened(data, suspected)))
        fits = best_fits(study, fitter)
        screenings = [_confirmed(each, Laplace(fitter, fits[0])) for each in suspected]
    kept = screened(data, screenings)
    if [each.errors for each in screenings] != [each.errors for each in suspected]:
        fitter.use(Likelihood.of(study, kept))
        fits = best_fits(study, fitter, near=fits)
    return fits, kept, [one for each in screenings for one in each.outliers()]

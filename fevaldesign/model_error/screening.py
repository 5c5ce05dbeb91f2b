"""The data set beside the model: its reference is found, and gross errors are left out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import LabData, ObservedSeries
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.repeats import Repeats, repeats_of
from fevaldesign.lab.noise.screening import Screening
from fevaldesign.lab.noise.screening import screen as screen_series
from fevaldesign.model.run import Run
from fevaldesign.model_error.frame import make_frame
from fevaldesign.model_error.linearisation import (
    Linearisation,
    linearise,
    linearise_qoi,
    with_mesh_errors,
)
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.noise_levels import NoiseLevel, level_of
from fevaldesign.model_error.parameters import Parameters
from fevaldesign.model_error.reference import find_reference
from fevaldesign.model_error.scales import scale_of
from fevaldesign.model_error.settings import with_setting_errors
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres
from fevaldesign.study.values import Relative
from fevaldesign.verification.estimator import Estimator


@dataclass(frozen=True, eq=False)
class ComparedReadings:
    """One observable's readings beside the model. Arrays have an entry for each experiment."""

    series: ObservedSeries
    noise: Noise
    #: The model at the parameters' means, and at the reference.
    at_means: Linearisation
    linearisation: Linearisation

    @cached_property
    def repeats(self) -> Repeats:
        return repeats_of(self.series)

    @property
    def means(self) -> Array:
        return self.repeats.means

    @cached_property
    def level(self) -> NoiseLevel:
        return level_of(self.noise, self.series, self.linearisation.values)

    @cached_property
    def typical_noise(self) -> Noise:
        """The noise at the median of its level."""
        return self.noise.with_size(self.level.typical()).fitted(self.means, self.repeats)

    def screening(self) -> Screening:
        model = np.column_stack([self.linearisation.values, self.linearisation.derivatives])
        return screen_series(self.series, model, self.noise)

    @property
    def unit_of_noise(self) -> float:
        """What a level of noise multiplies in a typical reading: 1, or the rows' own noise."""
        return 1.0 if self.series.noise_sd is None else float(np.median(self.series.noise_sd))

    def relative_sizes(self, values: Array) -> Array:
        """Return what a relative noise would be a share of, at these ``values``."""
        return self.noise.with_size(Relative(1.0)).fitted(self.means, self.repeats).sizes(values)

    @cached_property
    def standard_errors(self) -> Array:
        return self.typical_noise.deviations(self.means) / np.sqrt(self.repeats.weights)

    @property
    def above_noise(self) -> np.ndarray:
        """Say which experiments the model puts above their noise. If none, all count."""
        above = np.abs(self.linearisation.values) > self.standard_errors
        return above if above.any() else ~above

    def with_errors(self, study: Study, run: Run, estimator: Estimator) -> "ComparedReadings":
        """Return these with the errors of the mesh and of the settings. Collective."""
        rows = with_mesh_errors(study, estimator, self.linearisation)
        rows = with_setting_errors(study, run, rows)
        if rows is self.linearisation:
            return self
        at_means = rows if self.at_means is self.linearisation else self.at_means
        return replace(self, at_means=at_means, linearisation=rows)

    def only(self, series: ObservedSeries, experiments: np.ndarray) -> "ComparedReadings":
        """Return some of the readings, beside the model at the parameters' means."""
        at_means = self.at_means.take(experiments)
        return ComparedReadings(series, self.noise, at_means, at_means)


def _linearised(
    study: Study, run: Run, data: LabData, series: ObservedSeries, terms: ModelTerms
) -> Linearisation:
    rows = linearise(study, run, series.setups, terms)
    if rows.failure is not None:
        reading = int((series.experiment == rows.finite.argmin()).argmax())
        raise ComputationError(f"{data.place(series, reading)}: {rows.failure}.")
    return rows


def _moved(
    study: Study, run: Run, data: LabData, readings: list[ComparedReadings], terms: ModelTerms
) -> list[ComparedReadings]:
    return [
        replace(each, linearisation=_linearised(study, run, data, each.series, terms))
        for each in readings
    ]


def _about_reference(
    study: Study, run: Run, data: LabData, qoi: Linearisation, readings: list[ComparedReadings]
) -> tuple[list[ComparedReadings], Array]:
    """Return the readings with the model at their reference, and its latent variables."""
    parameters = qoi.terms.parameters
    readings = [each for each in readings if len(each.series.values)]
    if not len(parameters.uncertain):
        return readings, parameters.at_means
    at_means = [each.at_means for each in readings]
    frame = make_frame(study, qoi, at_means)
    means = np.concatenate([each.means for each in readings])
    errors = np.concatenate([each.standard_errors for each in readings])
    amplitudes = np.concatenate([np.abs(scale_of(each, frame).amplitude) for each in at_means])
    reference = find_reference(run, at_means, means, errors, amplitudes, bool(study.scatter))
    if reference is None:
        return readings, parameters.at_means
    values, latent = reference
    return _moved(study, run, data, readings, ModelTerms(study, parameters, values)), latent


def terms_at_means(study: Study) -> ModelTerms:
    """Return the model's terms, with the parameters' means as the reference."""
    return ModelTerms(study, Parameters(study), centres(study.parameters))


def screen(
    study: Study, run: Run, data: LabData
) -> tuple[Linearisation, list[ComparedReadings], Array, list[Screening]]:
    """Evaluate the model for all ``data``, and keep those that are no gross errors. Collective.

    Returns:
        The QoI at the parameters' means, each observable's readings, the parameters' latent
        variables at the reference, and what was left out of each series.
    """
    qoi = linearise_qoi(study, run, terms_at_means(study))
    readings = []
    for series in data.series:
        at_means = _linearised(study, run, data, series, qoi.terms)
        noise = Noise.of_readings(study, series)
        readings.append(ComparedReadings(series, noise, at_means, at_means))
    measured = [
        each
        if (bounds := each.series.censored) is None
        else each.only(*each.series.without(bounds != 0))
        for each in readings
    ]
    moved, start = _about_reference(study, run, data, qoi, measured)
    if any(each.series.censored is not None for each in readings):
        moved = _moved(study, run, data, readings, moved[0].linearisation.terms)
    screenings = [each.screening() for each in moved]
    if any(each.changes_data for each in screenings):  # again, so that nothing depends on the rest
        kept = [each.only(*own.kept()) for each, own in zip(readings, screenings, strict=True)]
        moved, start = _about_reference(study, run, data, qoi, kept)
    return qoi, moved, start, screenings

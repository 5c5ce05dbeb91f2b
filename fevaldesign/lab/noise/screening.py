"""What becomes of outliers and of censored readings, in every command that uses data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import Experiment, LabData, ObservedSeries
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.neighbours import GrossError, gross_errors
from fevaldesign.lab.tables.body import listed


@dataclass(frozen=True, kw_only=True, eq=False)
class Outlier(Experiment):
    """A reading that was left out, as a gross error."""

    #: Its row in the file or in its sheet.
    row: int
    value: float
    #: The value that its neighbours predict.
    expected: float


@dataclass(frozen=True, eq=False)
class Screening:
    """One observable's outliers and censored readings, by their indices in ``series``."""

    series: ObservedSeries
    errors: list[GrossError]
    #: Whether those are left out.
    drops: bool
    #: The censored readings whose bound the model meets.
    met: np.ndarray
    #: Whether the command has a likelihood for censored readings. If not, it leaves out those that
    #: are met, and takes the others at their limits.
    weighs_bounds: bool

    @property
    def left_out(self) -> list[int]:
        outliers = [each.reading for each in self.errors] * self.drops
        return outliers if self.weighs_bounds else [*outliers, *self.met.tolist()]

    @property
    def changes_data(self) -> bool:
        return bool(self.left_out) or not (self.weighs_bounds or self.series.censored is None)

    def kept(self) -> tuple[ObservedSeries, np.ndarray]:
        """Return the readings to use, and the experiments that these still have."""
        if not self.changes_data:
            return self.series, np.arange(len(self.series.setups))
        series, experiments = self.series.without(self.left_out)
        return series if self.weighs_bounds else replace(series, censored=None), experiments

    def outliers(self) -> list[Outlier]:
        """Return the records of the gross errors that are left out."""
        series = self.series
        return [
            Outlier(
                **series.setups.fields(series.experiment[reading]),
                row=int(series.rows[reading]),
                value=float(series.values[reading]),
                expected=expected,
            )
            for reading, expected in self.errors * self.drops
        ]

    def _outlier_warning(self, data: LabData, error: GrossError) -> str:
        series, near = self.series, f"about {error.expected:.4g}"
        lead = (
            f"{data.place(series, error.reading)}: the reading {series.values[error.reading]:.6g} "
            f"of '{series.setups.observable}'"
        )
        if self.drops:
            return (
                f"{lead} was left out as an outlier, since its neighbours give {near}. Check its "
                "value and its settings. If it is right, add repeats of it, since readings that "
                'agree are kept, or set outliers = "keep" under [calibration].'
            )
        reason = 'counts in full. To leave it out, set outliers = "drop" under [calibration]'
        if series.specimens is not None:
            reason = "may be of an odd specimen, but a normal scatter does not describe it"
            reason = f"was kept, since it {reason}"
        return (
            f"{lead} lies far from its neighbours, which give {near}, and looks like an outlier. "
            f"It {reason}. Check its value and its settings."
        )

    def warnings(self, data: LabData) -> list[str]:
        """Return the warnings, which name files and rows as ``data`` does."""
        series, notes = self.series, [self._outlier_warning(data, each) for each in self.errors]
        if self.weighs_bounds or series.censored is None:
            return notes
        name = series.setups.observable
        missed = np.setdiff1d(series.censored.nonzero(), self.left_out)
        if len(self.met):
            notes.append(
                f"{data.source}: the censored readings of '{name}' in row(s) "
                f"{listed(series.rows[self.met])} were left out. The model meets their bounds, "
                "which say nothing of the size of its error."
            )
        if len(missed):
            notes.append(
                f"{data.source}: the model misses the bounds of the censored readings of '{name}' "
                f"in row(s) {listed(series.rows[missed])}. They were taken at their limits, so its "
                "error there may be larger."
            )
        return notes


def screen(
    series: ObservedSeries,
    model: Array,
    noise: Noise,
    *,
    usual: str = "drop",
    weighs_bounds: bool = False,
) -> Screening:
    """Find the gross errors of ``series``, and the censored readings that the model meets.

    Args:
        model, noise: As for `gross_errors`.
        usual: What the command does with outliers if the study does not say. Where specimens
            differ they are always kept, since an odd specimen is what a limit is about.
        weighs_bounds: Whether the command has a likelihood for censored readings.
    """
    is_met = np.zeros(len(series.values), bool)
    if series.censored is not None:
        is_met = series.censored * (model[series.experiment, 0] - series.values) > 0
    met, others = np.flatnonzero(is_met), np.flatnonzero(~is_met)
    rest, experiments = series.without(met) if len(met) else (series, slice(None))
    errors = [
        each._replace(reading=int(others[each.reading]))
        for each in gross_errors(rest, model[experiments], noise)
    ]
    drops = (noise.outliers or usual) != "keep" and series.specimens is None
    return Screening(series, errors, drops, met, weighs_bounds)


def screened(data: LabData, screenings: Sequence[Screening]) -> LabData:
    """Return ``data`` with the readings that ``screenings`` keep, and with their warnings."""
    notes = [note for each in screenings for note in each.warnings(data)]
    kept = [series for each in screenings if len((series := each.kept()[0]).values)]
    return replace(data, series=kept, warnings=[*notes, *data.warnings])

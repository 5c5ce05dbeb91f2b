"""The warnings about a design's search, its noise and the data that it adds to."""

import numpy as np

from fevaldesign.lab.data import LabData
from fevaldesign.lab.noise.model import FAINTEST, Noise
from fevaldesign.methods.design_calibration.runs import RunSearch
from fevaldesign.methods.design_calibration.search import DesignSearch
from fevaldesign.study import Study, labels

#: A reading below this share of the lab's largest is faint.
_FAINT = 2 * FAINTEST


def search_warnings(search: DesignSearch | RunSearch) -> list[str]:
    if search.last_gain is None:
        return []
    return [
        "The search had not converged: its last pass over the settings gained "
        f"{search.last_gain:.1%}, so a better design is likely. Narrow the lab's ranges to about "
        "these experiments, or raise search.evaluations."
    ]


def noise_warnings(search: DesignSearch | RunSearch) -> list[str]:
    """Warn of what ``search`` had to assume of a relative or a correlated noise."""
    pool, notes = search.pool, []
    study = pool.study
    for name, noise in pool.noise.items():
        sizes = [pool.sizes[each] for each in search.design if each.observable == name]
        if not sizes:
            continue
        largest = max(size for each, size in pool.sizes.items() if each.observable == name)
        has_limit = study.all_observables[name].detection_limit is not None
        if noise.relative and not has_limit and min(sizes) < _FAINT * largest:
            notes.append(
                f"Under a relative noise the design reads '{name}' where it is only "
                f"{labels.with_unit(study, name, min(sizes), '.2g')}, against up to {largest:.3g} "
                "elsewhere. If the instrument is not that precise there, the standard errors are "
                f"too small. Set detection_limit under [observables.{name}]."
            )
        if name in pool.drifts and study.calibration.correlation_length is None:
            drift = pool.drifts[name]
            notes.append(
                f"The noise of '{name}' was assumed to be correlated over a length of "
                f"{labels.with_unit(study, drift.axis, drift.length, '.3g')} in {drift.axis}, and "
                "the design and its standard errors rest on that. Set correlation_length under "
                "[calibration]: 'fevaldesign calibrate' estimates it from a sweep."
            )
    return notes


def data_warnings(study: Study, data: LabData, prior_has_samples: bool) -> list[str]:
    """Warn of an assumed noise, and of counting ``data`` twice if ``prior_has_samples``."""
    notes = []
    for series in data.series:
        name = series.setups.observable
        stated = Noise.of(study, name)
        if series.noise_sd is not None and stated.size is None and name in study.all_observables:
            median = labels.with_unit(study, name, float(np.median(series.noise_sd)), ".3g")
            notes.append(
                f"No noise is stated for new readings of '{name}', so they are given the median "
                f"of the column noise_sd in {data.source}, {median}. Set calibration.noise_sd."
            )
    if prior_has_samples and study.calibration.design == "bayesian":
        notes.append(
            f"If the prior's samples come from a calibration on {data.source}, those experiments "
            'count twice. Leave the data out, or set design = "averaged".'
        )
    return notes + data.warnings

"""The settings that a lab may really reach, given the nominal ones and their tolerances."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.model.effort import Effort
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity import rules
from fevaldesign.study import Study


@dataclass(frozen=True, eq=False)
class SettingErrors:
    """Equally likely errors of the settings, after a first row of none.

    Equal weights, unlike those of Gauss quadrature, do not overweight a narrow optimum.
    """

    columns: Columns
    #: The settings whose errors are fractions of the nominal value.
    relative: Collection[str]

    def __len__(self) -> int:
        return row_count(self.columns)

    def apply(self, nominal: Columns) -> dict[str, Array]:
        """Return ``len(self)`` adjacent rows for each row of ``nominal``.

        A setting ``x`` with the error ``e`` becomes ``x + e``, or ``x + x e`` if that is relative.
        """
        reached = {name: column.repeat(len(self)) for name, column in nominal.items()}
        for name, errors in self.columns.items():
            size = reached[name] if name in self.relative else 1.0
            reached[name] = reached[name] + size * np.tile(errors, len(nominal[name]))
        return reached


def setting_errors(study: Study, names: Collection[str], effort: Effort) -> SettingErrors:
    """Return stratified errors of those settings in ``names`` that have a tolerance."""
    tolerances = {name: study.tolerances[name] for name in names if name in study.tolerances}
    errors = rules.uncertain({name: tolerance.error for name, tolerance in tolerances.items()})
    dimension = rules.dimension(errors)
    if dimension == 0:
        return SettingErrors({}, ())
    usual = effort.setting_errors * min(dimension, 2)
    count = study.search.tolerance_samples or usual
    if dimension == 1:
        points = (np.arange(count)[:, None] + 0.5) / count
    else:
        # Antithetic pairs keep symmetric errors centred on zero.
        rng = Stream.SETTING_ERRORS.of(study.seed)
        half = rules.unit_points("sobol", (count + 1) // 2, dimension, rng)
        points = np.vstack([half, 1 - half])
    columns = {name: np.append(0.0, c) for name, c in rules.from_unit(errors, points).items()}
    return SettingErrors(columns, [name for name in errors if tolerances[name].relative])

"""The settings that a lab may really reach, when it aims at some and has tolerances."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.sensitivity import rules
from fevaldesign.study import Study


@dataclass(frozen=True, eq=False)
class Errors:
    """Equally likely errors of the settings, after a first row of none.

    Equal weights, unlike Gauss's, give a narrow optimum no more than its due.
    """

    columns: Columns
    relative: Collection[str]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()))) if self.columns else 1

    def apply(self, aims: Columns) -> dict[str, Array]:
        """Return ``len(self)`` adjacent rows for each row of ``aims``."""
        reached = {name: column.repeat(len(self)) for name, column in aims.items()}
        for name, errors in self.columns.items():
            size = reached[name] if name in self.relative else 1.0
            reached[name] = reached[name] + size * np.tile(errors, len(aims[name]))
        return reached


def setting_errors(study: Study, names: Collection[str], *, costly: bool) -> Errors:
    """Return stratified errors for those of some settings that have a tolerance."""
    tolerances = {name: study.tolerances[name] for name in names if name in study.tolerances}
    errors = rules.uncertain({name: tolerance.error for name, tolerance in tolerances.items()})
    dimension = rules.dimension(errors)
    if dimension == 0:
        return Errors({}, ())
    count = study.search.tolerance_samples or (8 if costly else 32) * min(dimension, 2)
    if dimension == 1:
        points = (np.arange(count)[:, None] + 0.5) / count
    else:
        half = rules.unit_points(
            "sobol", (count + 1) // 2, dimension, np.random.default_rng([study.seed, 4])
        )
        points = np.vstack([half, 1 - half])
    columns = {name: np.append(0.0, c) for name, c in rules.from_unit(errors, points).items()}
    return Errors(columns, [name for name in errors if tolerances[name].relative])

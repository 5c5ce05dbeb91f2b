"""How readings change with the errors of their settings."""

from dataclasses import replace

import numpy as np

from fevaldesign.columns import Array, take
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation, evaluate_setups, points_of
from fevaldesign.study import Study
from fevaldesign.study.distributions import centre, spread


def _secants(study: Study, run: Run, rows: Linearisation, name: str, steps: Array) -> Array:
    """Return the change of each value when a sensor parameter moves by its step.

    It is the root mean square of both directions, so that a sensor at a peak has an error too. At
    an edge only one direction counts.
    """
    setups, points = rows.setups, points_of(study, rows.setups, rows.terms.reference)
    changes = np.full((2, len(rows)), np.nan)
    for change, sign in zip(changes, (-1, 1), strict=True):
        moved = replace(setups, at={**setups.at, name: setups.at[name] + sign * steps})
        accepted = run.on_rig(setups.rig).model.accepts(setups.observable, moved.at)
        if len(exist := np.flatnonzero(accepted)):
            outcome = evaluate_setups(run, moved.take(exist), take(points, exist))
            change[exist] = sign * (outcome.values[:, 0] - rows.values[exist])
    known = np.isfinite(changes)
    changes[~known] = 0
    sizes = np.sqrt((changes**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    return np.copysign(sizes, changes.sum(axis=0))


def with_setting_errors(study: Study, run: Run, rows: Linearisation) -> Linearisation:
    """Add `Linearisation.by_setting` to ``rows``, if the study has tolerances. Collective."""
    if not (tolerances := study.all_tolerances):
        return rows
    slopes, settings = np.zeros((len(rows), len(tolerances))), rows.setups.settings
    for index, ((rig, name), tolerance) in enumerate(tolerances.items()):
        step = np.hypot(centre(tolerance.error), spread(tolerance.error))
        if rig != rows.setups.rig or name not in settings or step == 0:
            continue
        per_error = settings[name] if tolerance.relative else np.ones(len(rows))
        if name in rows.controls:
            slopes[:, index] = rows.gradients[:, rows.controls.index(name)] * per_error
        else:
            slopes[:, index] = _secants(study, run, rows, name, step * per_error) / step
    return replace(rows, by_setting=slopes)

"""Solving again with the inferred flaw: a defect correction.

A suspect's sensitivity over states is that of the flawless model. A large flaw moves the states,
and with them what each quantity feels. So the model is solved with the inferred flaw, and each
quantity's sensitivity is tilted until its tabulated response gives that solution.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.kinds import Flawed
from fevaldesign.model.run import Run
from fevaldesign.model.suspects import FactorTable
from fevaldesign.model_error import responses
from fevaldesign.model_error.linearisation import Linearisation, evaluate_setups, points_of
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.scales import Scale
from fevaldesign.model_error.terms.flaws import SuspectFlaw
from fevaldesign.study import Study

#: The model is solved with a flaw that causes at least this error.
_LEAST_ERROR = 0.005
#: A flaw is taken to be as large as it is in this share of the particles, so that those which
#: explain the data in another way do not dilute it.
_LIKELY = 0.1
#: The flawed solution may leave the grid of states, so its table goes on by these shares of it.
_MARGINS = np.array([0.1, 0.3, 0.7])
#: Newton's iterations on a table, for the ``lam`` that gives an error.
_ITERATIONS = 5


class Correction(NamedTuple):
    observations: Observations
    #: The solutions' errors less the tabulated ones: at the experiments, and then at the QoI.
    defects: Array
    #: Why the model could not be solved so, if it could not. Nothing is then corrected there.
    failure: str | None


class _InferredFlaw(NamedTuple):
    table: FactorTable
    #: Its ``lam`` on `Quantities.grid`.
    lam: Array


def _median_flaws(posterior: Posterior) -> dict[SuspectFlaw, _InferredFlaw]:
    """Return the median of each flaw, among the draws in which the data feel it much."""
    conditional, pools, flaws = posterior.conditional, posterior.likelihood.data.quantities, {}
    for flaw in conditional.of_kind(SuspectFlaw):
        values, grid = conditional.values[flaw], flaw.grid
        effects = np.linalg.norm(posterior.errors(pools, [flaw]), axis=1)
        chosen = np.quantile(effects, 1 - _LIKELY) / 2 < effects.T
        if chosen.mean() >= _LIKELY and np.ptp(grid) > 0:
            margins = np.ptp(grid) * _MARGINS
            states = np.unique([*grid, *(grid[0] - margins), *(grid[-1] + margins)])
            latent = posterior.latent[..., conditional.places[flaw], None]
            lam = np.median((flaw.over_states(values, states) @ latent)[chosen, :, 0], axis=0)
            table = FactorTable(states, np.exp(log_factor(lam)))
            flaws[flaw] = _InferredFlaw(table, np.interp(grid, states, lam))
    return flaws


class _Response:
    """The errors of some quantities under one flaw, by their tables."""

    def __init__(self, quantities: Quantities, flaw: SuspectFlaw, lam: Array) -> None:
        term, self._lam = flaw.index, lam
        self._tables = responses.tabulate(
            quantities.lam[term], quantities.trials[:, term], quantities.slopes[:, term]
        ).copy()
        self._density = quantities.density[:, flaw.suspect]
        self.errors = self._at(self._density @ lam)[0]

    def _at(self, felt: Array) -> tuple[Array, Array]:
        return responses.look_up(self._tables, np.arange(len(felt)), felt)

    def tilted(self, defects: Array) -> Array:
        """Return the least change of the densities under which the errors grow by ``defects``."""
        felt, gross = self._density @ self._lam, np.abs(self._density) @ np.abs(self._lam)
        change = np.zeros(len(felt))
        for _ in range(_ITERATIONS):
            errors, slopes = self._at(felt + change)
            change += (self.errors + defects - errors) / np.where(slopes == 0, np.inf, slopes)
            change = np.clip(change, -gross, 3 * gross)
        direction = np.abs(self._density) * self._lam
        norms = direction @ self._lam
        return direction * (change / np.where(norms > 0, norms, np.inf))[:, None]


def _solved_errors(
    study: Study, run: Run, rows: Linearisation, scale: Scale, flaws: Mapping[str, FactorTable]
) -> tuple[Array, str | None]:
    setups, model = rows.setups, run.on_rig(rows.setups.rig).model
    if not (own := {name: table for name, table in flaws.items() if name in model.suspects}):
        return np.zeros(len(rows)), None
    points = points_of(study, setups, rows.terms.reference)
    outcome = evaluate_setups(run, setups, points, Flawed(own))
    values, failure = outcome.values[:, 0], None
    if not np.isfinite(values).all():
        failure = describe_failure(setups.observable, {**points, **setups.at}, outcome)
    return np.where(np.isfinite(values), scale.error(values), np.nan), failure


def solve_again(observations: Observations, run: Run, posterior: Posterior) -> Correction | None:
    """Correct ``observations`` by solving with the median flaws of ``posterior``. Collective.

    Return None if no flaw is both likely and large enough to matter.
    """
    qoi, flaws = observations.qoi, _median_flaws(posterior)
    quantities = observations.quantities + qoi.quantities
    by_tables = {flaw: _Response(quantities, flaw, each.lam) for flaw, each in flaws.items()}
    tabulated = np.reshape([each.errors for each in by_tables.values()], (-1, len(quantities)))
    if np.abs(tabulated).max(initial=0) < _LEAST_ERROR:
        return None
    tables = {qoi.study.suspects[flaw.suspect]: each.table for flaw, each in flaws.items()}
    linear = [*(each.linearisation for each in observations.readings), qoi.normalisation.qoi]
    solved = [
        _solved_errors(qoi.study, run, each, scale, tables)
        for each, scale in zip(linear, [*observations.scales, qoi.scale], strict=True)
    ]
    defects = np.nan_to_num(np.concatenate([errors for errors, _ in solved]) - tabulated.sum(0))
    density, largest = quantities.density.copy(), np.abs(tabulated).argmax(axis=0)
    for index, (flaw, response) in enumerate(by_tables.items()):
        density[:, flaw.suspect] += response.tilted(defects * (largest == index))
    corrected = replace(
        observations,
        quantities=replace(observations.quantities, density=density[:-1]),
        qoi=replace(qoi, quantities=replace(qoi.quantities, density=density[-1:])),
    )
    return Correction(corrected, defects, next((why for _, why in solved if why), None))

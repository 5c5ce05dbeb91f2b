"""Warnings about the scatter between specimens."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.model import Noise
from fevaldesign.model_error.noise_levels import MISFIT_LEVEL
from fevaldesign.model_error.specimens.components import typical
from fevaldesign.model_error.specimens.mixed_model import MixedModel, VarianceComponents
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.study import Study

#: A misfit below this share of the specimens' effect is not worth a warning.
_SLIGHT = 0.1
#: The data leave a scatter open if this share of its draws lies above half of its bound.
_NEAR_BOUND = 0.1


def misfit_warnings(
    population: Population, model: MixedModel, components: VarianceComponents, fixed: int
) -> list[str]:
    """Warn where the specimens in ``model`` differ by more than ``components`` explain.

    The tests are chi-squared, and the fixed effects take ``fixed`` degrees of freedom.
    """
    usual, rows = typical(components), model.rows
    squares = ((model.deviations(usual) / usual.sizes) ** 2).sum(axis=0)
    freedom = max(model.specimens - 1, 1)
    notes = [
        f"The specimens differ in '{name}' at least {np.sqrt(own / freedom):.2g} times as much as "
        'its scatter says, so the intervals are too narrow. Correct it, or set scatter = "infer".'
        for name, own in zip(population.names, squares, strict=True)
        if stats.chi2.sf(own, freedom) < MISFIT_LEVEL
    ]
    noise = usual.noise_variances(rows.observable, rows.variances)
    allowed = 1 + np.median(_SLIGHT**2 * rows.random**2 @ usual.sizes[0] ** 2 / noise)
    misfits, freedom = model.solve(components).misfit, len(rows.y) - fixed
    if notes or freedom < 1 or stats.chi2.sf(misfits / allowed, freedom).mean() >= MISFIT_LEVEL:
        return notes
    return [
        f"The readings differ {np.sqrt(np.median(misfits) / freedom):.2g} times as much as the "
        "scatter and the noise explain, so the intervals may be too narrow. Write scatter = "
        '"infer" for each parameter that may differ between specimens, and check noise_sd and the '
        "labels."
    ]


def scatter_warnings(
    study: Study, series: Sequence[ObservedSeries], means: Array, components: VarianceComponents
) -> list[str]:
    """Warn where ``series`` cannot fix the ``components``, or has a drift that is ignored.

    ``means`` are the population's, for the parameters that scatter.
    """
    population = Population(study)
    near_bound = (components.sizes > population.largest_sizes(means) / 2).mean(axis=0)
    notes = [
        f"The data do not bound the scatter of '{name}' from above, so it rests on its prior. Read "
        "more specimens, read an observable that feels it, or state the scatter."
        for index, name in enumerate(population.names)
        if population.unknown[index] and near_bound[index] > _NEAR_BOUND
    ]
    for each in series:
        noise, name = Noise.of_readings(study, each), each.setups.observable
        is_read_once = len(np.unique(each.specimen_of_experiments)) == len(each.values)
        if noise.size is None and is_read_once and population.unknown.any():
            notes.append(
                f"No specimen has two readings of '{name}', and no noise is stated, so noise "
                "cannot be told from scatter. Most is taken for scatter. Set noise_sd."
            )
        if noise.correlated:
            notes.append(
                f"The noise of '{name}' is taken as independent, since a correlated noise cannot "
                "be combined with scatter between specimens. Thin out dense records."
            )
    return notes

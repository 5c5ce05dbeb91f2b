"""The QoI over the specimens, far into its tails, by line sampling with the model itself.

Among a specimen's standardised deviations, parallel lines run along the direction in which
the QoI changes most. The model is solved at some nodes on each. A draw of the posterior then shifts
and stretches the normal distribution along the lines, which costs no further solve. With one
parameter that scatters there is one line, and only the interpolation is approximate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its interpolate loads on first use
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.lab.data import blocks
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.model.schedule import Schedule
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.sensitivity.rules import unit_points
from fevaldesign.study import Study

#: The direction is that of the secants over this many standard deviations.
_SECANT = 2.0
#: The nodes reach this many standard deviations beyond the required share, and at least the second.
_BEYOND, _LEAST_REACH = 2.0, 4.5
#: The specimens reach this many at least. Beyond the nodes, a line goes on along its tangent.
_FARTHEST = 6.5
#: The nodes are even within this many standard deviations, and thin out from there.
_EVEN = 3.0
#: The entries of a line's table; the specimens of a draw, on each line and at least.
_ENTRIES, _PER_LINE, _LEAST_SPECIMENS = 2001, 32, 2048


@dataclass(frozen=True, eq=False)
class Tails:
    """The QoI of weighted specimens, for each draw of the posterior."""

    #: The model on each line at the even ``places``, with NaN where it fails. The last line runs
    #: through the mean specimen.
    places: Array
    tables: Array
    #: For each draw: the true QoI of the mean specimen, that specimen's place, and the mean and the
    #: standard deviation of all specimens' places.
    true_values: Array
    of_mean: Array
    centres: Array
    stretches: Array
    #: Whether the model's error is a factor on the QoI, and not a sum.
    is_factor: bool
    #: The specimens' standard normal variates.
    variates: Array
    solves: int

    @property
    def weights(self) -> Array:
        """The specimens' normal weights, of shape (specimens,), which sum to 1."""
        return special.softmax(-(self.variates**2) / 2)

    def thinned(self) -> "Tails":
        """Return these with just enough draws for a figure."""
        some = slice(None, None, max(len(self.true_values) // 400, 1))
        by_draw = ("true_values", "of_mean", "centres", "stretches")
        return replace(self, **{name: getattr(self, name)[some] for name in by_draw})

    def _at(self, lines: np.ndarray | int, places: Array) -> Array:
        steps = (places - self.places[0]) / (self.places[1] - self.places[0])
        below = steps.clip(0, len(self.places) - 2).astype(np.intp)
        low, high = self.tables[lines, below], self.tables[lines, below + 1]
        return low + (high - low) * (steps - below)

    def values(self) -> Iterator[Array]:
        """Yield the specimens' true QoIs for block after block of draws, as (draws, specimens)."""
        lines = np.arange(len(self.variates)) % max(len(self.tables) - 1, 1)
        for draws in blocks(len(self.true_values), len(self.variates)):
            places = self.centres[draws, None] + self.stretches[draws, None] * self.variates
            own, mean = self._at(lines, places), self._at(-1, self.of_mean[draws, None])
            true = self.true_values[draws, None]
            with np.errstate(all="ignore"):
                yield own * (true / mean) if self.is_factor else own + (true - mean)


def _table(nodes: Array, values: Array, places: Array) -> Array:
    """Interpolate one line. Next to a node at which the model fails, it counts as failed too."""
    finite = np.isfinite(values)
    if finite.sum() < 2:
        return np.full(len(places), np.nan)
    table = scipy.interpolate.PchipInterpolator(nodes[finite], values[finite])(places)
    return np.where(np.interp(places, nodes, 1.0 * ~finite) > 0, np.nan, table)


def follow_tails(
    study: Study,
    run: Run,
    parameters: Mapping[str, Array],
    sizes: Array,
    true_values: Array,
    *,
    share: float,
    is_factor: bool,
    rng: np.random.Generator,
) -> Tails:
    """Solve the model along the lines. Collective.

    Args:
        parameters, sizes, true_values: Draws of the posterior: the population's mean of every
            parameter, the sizes of the scatter, and the mean specimen's QoI.
        share: The share of the specimens that must meet the limit.
        is_factor: As in `Tails`.
    """
    population, medians = Population(study), {n: np.median(v) for n, v in parameters.items()}
    centre, size, count = population.among(medians), np.median(sizes, axis=0), len(population)

    def solved(points: Array) -> Array:
        assert study.qoi is not None
        values = population.values(centre, size, size * points.reshape(-1, count))
        columns = {n: np.full(len(values), v) for n, v in (study.prediction | medians).items()}
        columns |= dict(zip(population.names, values.T.copy(), strict=True))
        schedule = Schedule(population=columns)
        qoi = run.evaluate_pairs(
            study.qoi, columns, sensors={}, on_failure="isolate", schedule=schedule
        ).values
        return np.where(np.isfinite(qoi), qoi, np.nan).reshape(points.shape[:-1])

    lines, per_line, alone = effort_for(study.model).tail_lines
    of_mean, direction = (population.lognormal * size / 2)[None], np.ones(1)
    origins, solves = of_mean, 0
    if count > 1:
        axes = solved(_SECANT * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]))
        up, down = np.nan_to_num(axes[1:] - axes[0]).reshape(2, count)
        direction = np.copysign(np.hypot(up, down), up - down) if (up - down).any() else 1 + 0 * up
        direction, solves = direction / np.linalg.norm(direction), len(axes)
        half = special.ndtri(unit_points("sobol", lines // 2, count, rng))
        half /= np.sqrt((half**2).mean(axis=0))
        origins = np.vstack([half, -half, of_mean])

    means = np.column_stack([parameters[name] for name in population.names])
    with np.errstate(all="ignore"):
        moves = np.where(population.lognormal, np.log(means / centre), means - centre)
    place_of_mean = (np.nan_to_num(moves) / size + of_mean) @ direction
    centres = place_of_mean - population.lognormal * sizes**2 / (2 * size) @ direction
    stretches = np.linalg.norm(sizes / size * direction, axis=1)
    reach = max(abs(special.ndtri(share)) + _BEYOND, _LEAST_REACH)
    ends = [np.quantile(centres + s * reach * stretches, (1 + s * 0.99) / 2) for s in (-1, 1)]
    even = _EVEN * np.hypot(1, np.subtract(*np.quantile(centres, [0.84, 0.16])) / 2)
    first, last = np.arcsinh(np.divide(ends, even))
    nodes = even * np.sinh(np.linspace(first, last, per_line if count > 1 else alone))
    across = origins - np.outer(origins @ direction, direction)
    values = solved(across[:, None] + np.outer(nodes, direction))
    places = np.linspace(nodes[0], nodes[-1], _ENTRIES)
    specimens = max(_PER_LINE * (len(origins) - 1), _LEAST_SPECIMENS)
    return Tails(
        places=places,
        tables=np.array([_table(nodes, line, places) for line in values]),
        true_values=true_values,
        of_mean=place_of_mean,
        centres=centres,
        stretches=stretches,
        is_factor=is_factor,
        variates=max(reach, _FARTHEST) * np.linspace(-1, 1, specimens),
        solves=solves + values.size,
    )

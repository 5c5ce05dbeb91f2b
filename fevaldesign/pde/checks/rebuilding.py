"""Finding hidden dependence by building a model again, with an input changed.

Whatever a script computes from an input then changes too, however it does so. The model takes all
such data to be fixed, so any change in them is a dependence that it misses.
"""

import contextlib
import io
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fevaldesign.columns import Array
from fevaldesign.pde import compat
from fevaldesign.pde.context import digest
from fevaldesign.pde.context.parallel import anywhere
from fevaldesign.pde.context.variables import Input

#: The relative change in an input: far above a solver's noise, and too small to upset a script.
PERTURBATION = 1e-4
#: A relative change in the data above this is a dependence. Rounding stays well below.
CHANGE = 1e-8


class FixedValues(NamedTuple):
    """This rank's share of something that a model takes to be fixed."""

    label: str
    values: Array


class BuildSnapshot(NamedTuple):
    """What is compared between two builds of a model."""

    inputs: Mapping[str, Input]
    fixed_values: list[FixedValues]
    mesh: Mesh


def hidden_dependence(
    comm: MPI.Comm,
    original: BuildSnapshot,
    build: Callable[[], BuildSnapshot],
    names: Collection[str],
) -> dict[str, list[str]]:
    """Return the labels of the fixed data that depend on each input in ``names``. Collective.

    ``build`` runs the script that gave ``original``: three times if no data depend on an input, and
    else once more for each. The last run is unperturbed, so its files end as they were.
    """
    repeated, made = _run(build, {})
    places = {
        name: (made.index(id(held.constant)), held.entry)
        for name, held in repeated.inputs.items()
        if name in names and id(held.constant) in made
    }
    # What differs from run to run, as unseeded noise does, cannot be judged.
    irreproducible = _changed(comm, original, repeated, tolerance=0.0)

    def following(*perturbed: str) -> list[str]:
        changes = {places[name]: PERTURBATION * (1 + i / 7) for i, name in enumerate(perturbed)}
        changed = _changed(comm, original, _run(build, changes)[0], CHANGE)
        return [label for label in changed if label not in irreproducible]

    if not places:
        return {}
    try:
        if not following(*places):
            return {}
        return {name: labels for name in places if (labels := following(name))}
    finally:
        _run(build, {})


def _run(
    build: Callable[[], BuildSnapshot], changes: Mapping[tuple[int, tuple[int, ...]], float]
) -> tuple[BuildSnapshot, list[int]]:
    """Build a model in silence. Return it, with the identity of each Constant that was made.

    ``changes`` maps (a Constant's number in order of creation, an entry) to a relative change.
    """
    made: dict[int, tuple[int, fem.Constant]] = {}

    def perturb(constant: fem.Constant) -> None:
        number, _ = made.setdefault(id(constant), (len(made), constant))
        for (wanted, entry), change in changes.items():
            if wanted == number:
                constant.value[entry] += change * (constant.value[entry] or 1.0)

    with compat.watching_constants(perturb), contextlib.redirect_stdout(io.StringIO()):
        return build(), list(made)


def _changed(
    comm: MPI.Comm, first: BuildSnapshot, second: BuildSnapshot, tolerance: float
) -> list[str]:
    """Return the labels of the fixed values that differ by more than a relative ``tolerance``."""
    if len(first.fixed_values) != len(second.fixed_values):
        return ["the forms"]
    labels, is_repartitioned = [], _is_repartitioned(first.mesh, second.mesh)
    for (label, before), (_, after) in zip(first.fixed_values, second.fixed_values, strict=True):
        if is_repartitioned:
            before, after = _extremes(comm, before), _extremes(comm, after)
        size = max(comm.allgather(float(np.abs(before).max(initial=0.0))))
        limit = size * (CHANGE if is_repartitioned else tolerance)
        differs = before.shape != after.shape or (np.abs(after - before) > limit).any()
        if anywhere(comm, differs):
            labels.append(label)
    return list(dict.fromkeys(labels))


def _is_repartitioned(first: Mesh, second: Mesh) -> bool:
    """Say whether one mesh is partitioned in two ways, as a partitioner with no fixed seed does."""
    if first.comm.size == 1 or digest.of_mesh(first) != digest.of_mesh(second):
        return False
    return anywhere(first.comm, not np.array_equal(first.geometry.x, second.geometry.x))


def _extremes(comm: MPI.Comm, values: Array) -> Array:
    """Return the least and the greatest magnitude on any rank, which no partition changes."""
    sizes = np.abs(values)
    lows, highs = np.transpose(comm.allgather((sizes.min(initial=np.inf), sizes.max(initial=0.0))))
    return np.array([lows.min(), highs.max()])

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
NUDGE = 1e-4
#: A relative change in the data above this is a dependence. Rounding stays well below.
CHANGE = 1e-8


class FixedValues(NamedTuple):
    """This rank's share of something that a model takes to be fixed."""

    label: str
    values: Array


class BuildSnapshot(NamedTuple):
    """What is compared between two builds of a model."""

    inputs: Mapping[str, Input]
    ingredients: list[FixedValues]
    mesh: Mesh


def hidden_dependence(
    comm: MPI.Comm,
    original: BuildSnapshot,
    build: Callable[[], BuildSnapshot],
    names: Collection[str],
) -> dict[str, list[str]]:
    """Return, for each of some inputs, the labels of the fixed data that follow it. Collective.

    The script runs three times if nothing does, and else once more for each input. Its last run
    has its own inputs, so that any files that it writes end as they were.
    """
    repeated, made = _run(build, {})
    places = {
        name: (made.index(id(held.constant)), held.entry)
        for name, held in repeated.inputs.items()
        if name in names and id(held.constant) in made
    }
    # What differs from run to run, as unseeded noise does, cannot be judged.
    erratic = _changed(comm, original, repeated, least=0.0)

    def following(*nudged: str) -> list[str]:
        built, _ = _run(build, {places[name]: NUDGE * (1 + i / 7) for i, name in enumerate(nudged)})
        return [label for label in _changed(comm, original, built, CHANGE) if label not in erratic]

    if not places:
        return {}
    try:
        if not following(*places):
            return {}
        return {name: labels for name in places if (labels := following(name))}
    finally:
        _run(build, {})


def _run(
    build: Callable[[], BuildSnapshot], nudges: Mapping[tuple[int, tuple[int, ...]], float]
) -> tuple[BuildSnapshot, list[int]]:
    """Build a model in silence. Return it, with the identity of each Constant that was made.

    ``nudges`` holds a relative change for some entries of some Constants, counted as they are made.
    """
    made: dict[int, tuple[int, fem.Constant]] = {}

    def nudge(constant: fem.Constant) -> None:
        number, _ = made.setdefault(id(constant), (len(made), constant))
        for (wanted, entry), change in nudges.items():
            if wanted == number:
                constant.value[entry] += change * (constant.value[entry] or 1.0)

    with compat.watching_constants(nudge), contextlib.redirect_stdout(io.StringIO()):
        return build(), list(made)


def _changed(
    comm: MPI.Comm, first: BuildSnapshot, second: BuildSnapshot, least: float
) -> list[str]:
    """Return the labels of the ingredients that differ by more than a share of their size."""
    if len(first.ingredients) != len(second.ingredients):
        return ["the forms"]
    labels, is_split_anew = [], _is_split_anew(first.mesh, second.mesh)
    for (label, before), (_, after) in zip(first.ingredients, second.ingredients, strict=True):
        if is_split_anew:
            before, after = _extremes(comm, before), _extremes(comm, after)
        size = max(comm.allgather(float(np.abs(before).max(initial=0.0))))
        limit = size * (CHANGE if is_split_anew else least)
        differs = before.shape != after.shape or (np.abs(after - before) > limit).any()
        if anywhere(comm, differs):
            labels.append(label)
    return list(dict.fromkeys(labels))


def _is_split_anew(first: Mesh, second: Mesh) -> bool:
    """Say whether one mesh is shared out in two ways, as a partitioner with no fixed seed does."""
    if first.comm.size == 1 or digest.of_mesh(first) != digest.of_mesh(second):
        return False
    return anywhere(first.comm, not np.array_equal(first.geometry.x, second.geometry.x))


def _extremes(comm: MPI.Comm, values: Array) -> Array:
    """Return the least and the greatest magnitude on any rank, which no partition changes."""
    sizes = np.abs(values)
    lows, highs = np.transpose(comm.allgather((sizes.min(initial=np.inf), sizes.max(initial=0.0))))
    return np.array([lows.min(), highs.max()])

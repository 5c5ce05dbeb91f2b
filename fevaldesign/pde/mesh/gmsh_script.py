"""A script that turns a gmsh file into arrays: ``gmsh_script.py SOURCE NUMBERS_JSON > OUT.npz``.

It runs in a process of its own, so that gmsh's signal handlers, output, global state and
crashes stay out of the caller's. It imports nothing of this package, which would start MPI.
"""

import json
import os
import signal
import sys
import threading
from typing import Any

import numpy as np

KINDS = ["Point", "Curve", "Surface", "Volume"]


class Refused(Exception):
    """The file cannot be made into a mesh."""


def _elements(model: Any, dim: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the type, nodes and physical number of each element, once for each group it is in."""
    types, nodes, numbers = set(), [], []
    for _, number in model.getPhysicalGroups(dim):
        for entity in sorted(set(model.getEntitiesForPhysicalGroup(dim, number))):
            for kind, tags, flat in zip(*model.mesh.getElements(dim, entity), strict=True):
                types.add(int(kind))
                nodes.append(flat.reshape(len(tags), -1).astype(np.int64))
                numbers.append(np.full(len(tags), abs(number), dtype=np.int32))
    if len(types) > 1:
        names = ", ".join(model.mesh.getElementProperties(kind)[0] for kind in sorted(types))
        raise Refused(f"it mixes element types ({names}). Mesh it with one type.")
    if not types:
        return 0, np.empty((0, 1), dtype=np.int64), np.empty(0, dtype=np.int32)
    return types.pop(), np.concatenate(nodes), np.concatenate(numbers)


def _check_cells(model: Any, dim: int, cells: np.ndarray, numbers: np.ndarray) -> None:
    kind = KINDS[dim]
    for _, entity in model.getEntities(dim):
        meshed = len(model.mesh.getElementTypes(dim, entity)) > 0
        grouped = len(model.getPhysicalGroupsForEntity(dim, entity)) > 0
        if meshed and not grouped:
            raise Refused(
                f"the cells of {kind} {entity} are in no physical group. Add it to a "
                f"Physical {kind}, or delete it."
            )
    if not len(cells):
        raise Refused(f"no cell is in a physical group. Add a Physical {kind}.")
    _, which, counts = np.unique(np.sort(cells), axis=0, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        twice = numbers[which.ravel() == counts.argmax()]
        names = " and ".join(f"'{model.getPhysicalName(dim, n) or n}'" for n in twice.tolist())
        raise Refused(
            f"some cells are tagged twice, by the physical groups {names}. Put each {kind} in "
            "one group; a measure can name several."
        )


def extract(gmsh: Any, source: str, numbers: dict[str, float]) -> dict[str, Any]:
    """Open a file, mesh it unless it holds a mesh, and return the arrays."""
    words = [word for name, value in numbers.items() for word in ("-setnumber", name, repr(value))]
    gmsh.initialize(["gmsh", *words], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(source)
    model = gmsh.model
    if not model.getEntities():
        raise Refused("it holds no geometry and no mesh.")
    dim = model.getDimension()
    if not model.getPhysicalGroups():
        raise Refused(
            f"it has no physical groups. Name the cells with a Physical {KINDS[dim]}, and each "
            f"boundary with a Physical {KINDS[max(dim - 1, 0)]}."
        )
    if source.lower().endswith(".geo") and not len(model.mesh.getElementTypes(dim)):
        for name in ["General.NumThreads", *(f"Mesh.MaxNumThreads{d}D" for d in (1, 2, 3))]:
            gmsh.option.setNumber(name, 1)  # threads make the mesh differ from run to run
        model.mesh.generate(dim)
    cell_type, cells, cell_numbers = _elements(model, dim)
    _check_cells(model, dim, cells, cell_numbers)
    _, facets, facet_numbers = _elements(model, dim - 1)

    # Number from zero the nodes that cells use. Files have gaps, and nodes such as arcs' centres.
    tags, x, _ = model.mesh.getNodes()
    used = np.unique(cells)
    order = np.argsort(tags)
    x = x.reshape(-1, 3)[order[np.searchsorted(tags[order].astype(np.int64), used)]]
    if source.lower().endswith(".geo"):  # gmsh applies this only when it saves the mesh
        x = x * gmsh.option.getNumber("Mesh.ScalingFactor")
    stray = facet_numbers[~np.isin(facets, used).all(axis=1)]
    if len(stray):
        name = model.getPhysicalName(dim - 1, int(stray[0])) or stray[0]
        raise Refused(
            f"the physical group '{name}' does not lie on the cells' facets. Make it a boundary "
            f"of a {KINDS[dim]}, or embed it in one."
        )
    groups = [group for d in (dim, dim - 1) for group in model.getPhysicalGroups(d)]
    return {
        "x": x,
        "cell_type": cell_type,
        "cells": np.searchsorted(used, cells),
        "cell_numbers": cell_numbers,
        "facets": np.searchsorted(used, facets),
        "facet_numbers": facet_numbers,
        "groups": np.abs(groups),
        "group_names": np.array([model.getPhysicalName(*group) for group in groups]),
        "numbers": np.array([[*gmsh.parser.getNumber(name), np.nan][0] for name in numbers]),
    }


def _follow_caller() -> None:
    """End when the caller does, which closes standard input."""
    os.read(0, 1)
    os._exit(1)


def main(source: str, numbers: str) -> None:
    # Whether a signal stops the run is for the caller to decide.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_follow_caller, daemon=True).start()
    out = os.dup(1)
    os.dup2(2, 1)
    import gmsh

    try:
        arrays = extract(gmsh, source, json.loads(numbers))
    except Refused as error:
        arrays = {"error": str(error)}
    except Exception as error:  # gmsh raises nothing more specific
        arrays = {"error": f"gmsh says: {str(error) or 'it cannot read the file'}"}
    with open(out, "wb") as pipe:
        np.savez(pipe, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])

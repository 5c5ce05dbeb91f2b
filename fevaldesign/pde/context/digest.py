"""Digests of meshes, data and forms that do not depend on how a mesh is partitioned.

Every function that takes a mesh, a space or a context is collective, except `of_nodes`.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry
from numpy.typing import NDArray

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.context import Context
from fevaldesign.pde.symbolic import jit

Words = NDArray[np.uint64]


def of_text(*parts: Any) -> str:
    """Return the SHA-256 of some values' representations."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _mix(words: Any) -> Words:
    """Scramble 64-bit words, with the finaliser of SplitMix64."""
    words = words.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


def of_nodes(mesh: Any, nodes: Any) -> Words:
    """Label each row of geometry nodes by their coordinates, in whatever order they come."""
    bits = (mesh.geometry.x[nodes] + 0.0).view(np.uint64)
    return _mix(_mix(_mix(_mix(bits[..., 0]) + bits[..., 1]) + bits[..., 2]).sum(axis=1))


def _owned_cells(mesh: Any) -> Words:
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return of_nodes(mesh, mesh.geometry.dofmaps[0][:count])


def _sum(comm: Any, words: Words) -> int:
    return sum(comm.allgather(int(words.sum()))) % 2**64


def of_tags(mesh: Any, tags: Any) -> int:
    """Digest mesh tags, or a list of integration entities."""
    dim = mesh.topology.dim
    if isinstance(tags, list):
        # Such entities are local (cell, facet) numbers, so this digest is for one partition.
        local = of_text([(number, np.asarray(entities).tolist()) for number, entities in tags])
        return int(of_text(mesh.comm.allgather(local)), 16)
    mesh.topology.create_connectivity(tags.dim, dim)
    mesh.topology.create_connectivity(dim, tags.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    nodes = entities_to_geometry(mesh, tags.dim, tags.indices[owned])
    return _sum(mesh.comm, _mix(of_nodes(mesh, nodes) + _mix(tags.values[owned])))


def of_values(space: Any, array: Array) -> tuple[str, int]:
    """Digest the values of a Function, to about seven digits of the largest.

    Data computed on different partitions differ by rounding, so the digest is a sum with
    scrambled weights, itself rounded, and not a hash of each entry.
    """
    mesh = space.mesh
    labels = _owned_cells(mesh)
    if space.element.needs_dof_transformations:
        # The signs of such degrees of freedom follow the partition; the function's values do not.
        function = fem.Function(space)
        function.x.array[:] = array
        points = basix.make_quadrature(
            mesh.basix_cell(), 2 * space.ufl_element().embedded_superdegree
        )[0]
        mesh.topology.create_entity_permutations()
        cells = np.arange(len(labels), dtype=np.int32)
        values = jit.expression(function, np.asarray(points), mesh.comm).eval(mesh, cells)
    else:
        values = array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(labels)]]
    values = np.nan_to_num(values.reshape(len(labels), int(np.prod(values.shape[1:]))))
    weights = _mix(labels[:, None] + np.arange(values.shape[1], dtype=np.uint64)) / 2.0**63 - 1
    largest = max(mesh.comm.allgather(float(np.abs(values).max(initial=0.0))))
    total = sum(mesh.comm.allgather(float((weights * values).sum())))
    return f"{largest:.7e}", round(1e7 * total / largest) if largest else 0


def of_numbering(space: Any) -> str:
    """Digest how a space is numbered and spread over the ranks, which arrays on disk rely on."""
    geometry, local = space.mesh.geometry, hashlib.sha256()
    for array in (
        space.dofmap.list,
        geometry.dofmaps[0],
        geometry.x,
        geometry.input_global_indices,
    ):
        local.update(np.ascontiguousarray(array).tobytes())
    return of_text(space.mesh.comm.allgather(local.hexdigest()))


def of_ufl(context: Context, items: Sequence[Any]) -> str:
    """Digest prepared forms and expressions, with their mesh, their regions and their data."""
    mesh, domain = context.mesh, context.mesh.ufl_domain()
    terminals = symbolic.ordered(frozenset().union(*map(symbolic.reads, items)))
    # UFL orders a product's Constants by their serial numbers as text, so that the same script
    # gives another signature once those pass 9 or 99. Numbers of one length cure it.
    renamed = {
        terminal: ufl.Constant(domain, terminal.ufl_shape, count=10**9 + number)
        for number, terminal in enumerate(terminals)
        if isinstance(terminal, ufl.Constant)
    }
    parts: list[Any] = [_sum(mesh.comm, _owned_cells(mesh))]
    tags: dict[int, int] = {}
    for item in items:
        parts.append([terminals.index(t) for t in symbolic.ordered(symbolic.reads(item))])
        item = symbolic.substitute(item, renamed)
        if not isinstance(item, ufl.Form):
            parts += [(entry * ufl.dx(domain)).signature() for entry in symbolic.entries(item)]
            continue
        parts.append(item.signature())
        for data in (integral.subdomain_data() for integral in item.integrals()):
            if data is not None:
                if id(data) not in tags:
                    tags[id(data)] = of_tags(mesh, data)
                parts.append(tags[id(data)])
    return of_text(parts, [_of_terminal(context, terminal) for terminal in terminals])


def _of_terminal(context: Context, terminal: Any) -> Any:
    if terminal in context.depends:
        return list(context.depends).index(terminal)
    if terminal in context.clocks:
        return "clock", context.clocks.index(terminal)
    if isinstance(terminal, fem.Function):
        return of_values(terminal.function_space, terminal.x.array)
    if not isinstance(terminal, fem.Constant):
        return "symbol"
    entries = np.array(terminal.value, dtype=object)
    for name, (constant, index) in context.inputs.items():
        if constant is terminal:
            entries[index] = name
    return [e if isinstance(e, str) else f"{e:.12e}" for e in entries.ravel()]

"""Digests of meshes, data and forms that do not depend on how a mesh is partitioned.

Every function that takes a mesh or a space is collective, except `of_nodes`.
"""

import hashlib
from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.context.variables import Terminal, Variables
from fevaldesign.pde.symbolic import jit
from fevaldesign.runtime.hashing import digest_repr

Words = NDArray[np.uint64]

#: The digits of a Function that count. Later ones differ from one partition to another.
DIGITS = 7
#: UFL orders a product's Constants by their serial numbers as text, so that the same script gives
#: another signature once those pass 9 or 99. Numbers from here on are all of one length.
FIRST_SERIAL_NUMBER = 10**9


def _mix(words: NDArray[np.integer]) -> Words:
    """Scramble 64-bit words, with the finaliser of SplitMix64."""
    mixed: np.ndarray = words.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> 31)


def of_nodes(mesh: Mesh, nodes: NDArray[np.integer]) -> Words:
    """Hash each row of geometry ``nodes``, shape (rows, nodes), by coordinates in any order."""
    bits = (mesh.geometry.x[nodes] + 0.0).view(np.uint64)
    return _mix(_mix(_mix(_mix(bits[..., 0]) + bits[..., 1]) + bits[..., 2]).sum(axis=1))


def _owned_cells(mesh: Mesh) -> Words:
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return of_nodes(mesh, compat.cell_nodes(mesh)[:count])


def _sum(comm: MPI.Comm, words: Words) -> int:
    return sum(comm.allgather(int(words.sum()))) % 2**64


def of_mesh(mesh: Mesh) -> int:
    """Digest a mesh's cells, by the places of their nodes."""
    return _sum(mesh.comm, _owned_cells(mesh))


def of_tags(mesh: Mesh, tags: MeshTags | list[tuple[int, NDArray[np.int32]]]) -> int:
    """Digest mesh tags, or a list of integration entities."""
    dim = mesh.topology.dim
    if isinstance(tags, list):
        # Such entities are local (cell, facet) numbers, so this digest is for one partition.
        local = digest_repr([(number, np.asarray(entities).tolist()) for number, entities in tags])
        return int(digest_repr(mesh.comm.allgather(local)), 16)
    mesh.topology.create_connectivity(tags.dim, dim)
    mesh.topology.create_connectivity(dim, tags.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    nodes = compat.entity_nodes(mesh, tags.dim, tags.indices[owned])
    return _sum(mesh.comm, _mix(of_nodes(mesh, nodes) + _mix(tags.values[owned])))


def of_values(space: fem.FunctionSpace, array: Array) -> tuple[str, int]:
    """Digest the ``array`` of a Function in ``space``, to about `DIGITS` digits of the largest.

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
        compiled = jit.expression(function, np.asarray(points), mesh.comm)
        values = compat.evaluate(compiled, mesh, cells)
    else:
        values = array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(labels)]]
    values = np.nan_to_num(values.reshape(len(labels), int(np.prod(values.shape[1:]))))
    weights = _mix(labels[:, None] + np.arange(values.shape[1], dtype=np.uint64)) / 2.0**63 - 1
    largest = max(mesh.comm.allgather(float(np.abs(values).max(initial=0.0))))
    total = sum(mesh.comm.allgather(float((weights * values).sum())))
    return f"{largest:.{DIGITS}e}", round(10.0**DIGITS * total / largest) if largest else 0


def of_numbering(space: fem.FunctionSpace) -> str:
    """Digest how a space is numbered and spread over the ranks, which arrays on disk rely on."""
    geometry, local = space.mesh.geometry, hashlib.sha256()
    for array in (
        space.dofmap.list,
        compat.cell_nodes(space.mesh),
        geometry.x,
        geometry.input_global_indices,
    ):
        local.update(np.ascontiguousarray(array).tobytes())
    return digest_repr(space.mesh.comm.allgather(local.hexdigest()))


def of_ufl(mesh: Mesh, variables: Variables, items: Sequence[ufl.Form | Expr]) -> str:
    """Digest prepared ``items`` with their mesh, regions, data and roles among ``variables``."""
    domain = mesh.ufl_domain()
    terminals = symbolic.ordered(frozenset().union(*map(symbolic.reads, items)))
    renamed: dict[Expr, Expr] = {
        terminal: ufl.Constant(domain, terminal.ufl_shape, count=FIRST_SERIAL_NUMBER + number)
        for number, terminal in enumerate(terminals)
        if isinstance(terminal, ufl.Constant)
    }
    parts: list[object] = [of_mesh(mesh)]
    parts += _of_other_meshes(mesh, items)
    tags: dict[int, int] = {}
    for item in items:
        parts.append([terminals.index(t) for t in symbolic.ordered(symbolic.reads(item))])
        item = symbolic.substitute(item, renamed)
        if not isinstance(item, ufl.Form):
            parts += [(entry * ufl.dx(domain)).signature() for entry in symbolic.entries(item)]
            continue
        parts.append(item.signature())
        for integral in item.integrals():
            if (data := integral.subdomain_data()) is not None:
                if id(data) not in tags:
                    tags[id(data)] = of_tags(compat.mesh_of(integral.ufl_domain()), data)
                parts.append(tags[id(data)])
    return digest_repr(parts, [_of_terminal(variables, terminal) for terminal in terminals])


def _of_other_meshes(mesh: Mesh, items: Sequence[ufl.Form | Expr]) -> list[int]:
    domains = {domain for item in items for domain in symbolic.domains(item)}
    forms = [item for item in items if isinstance(item, ufl.Form)]
    domains |= {integral.ufl_domain() for form in forms for integral in form.integrals()}
    others = sorted(domains - {mesh.ufl_domain()}, key=compat.age_of)
    return [_sum(mesh.comm, _owned_cells(compat.mesh_of(domain))) for domain in others]


def _of_terminal(variables: Variables, terminal: Terminal) -> object:
    if terminal in variables.computed:
        return variables.computed.index(terminal)
    if terminal in variables.clocks:
        return "clock", variables.clocks.index(terminal)
    if isinstance(terminal, fem.Function):
        return of_values(terminal.function_space, terminal.x.array)
    if not isinstance(terminal, fem.Constant):
        return "symbol"
    entries = np.array(terminal.value, dtype=object)
    for name, (constant, index) in variables.inputs.items():
        if constant is terminal:
            entries[index] = name
    return [e if isinstance(e, str) else f"{e:.12e}" for e in entries.ravel()]

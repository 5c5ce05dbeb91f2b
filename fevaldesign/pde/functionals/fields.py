"""Solutions for figures and for ParaView."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.classes import Expr

from fevaldesign.columns import Array, take
from fevaldesign.model.base import Field
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly import nodal
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.expressions import ExpressionAtPoints, ScalarExpression
from fevaldesign.pde.assembly.locate import Locators
from fevaldesign.pde.assembly.points import CellPoints
from fevaldesign.pde.context import Context
from fevaldesign.pde.functionals.point_values import PointValues
from fevaldesign.pde.random_field import RandomField

#: Fields are written in Lagrange elements of at most this degree, which keeps the files small.
HIGHEST_DEGREE = 2


def default_fields(unknowns: Sequence[fem.Function]) -> dict[str, Expr]:
    """Return each of ``unknowns``, or each part of a mixed one, as a field with a name."""
    fields: dict[str, Expr] = {}
    for unknown in unknowns:
        name = "solution" if unknown.name == "f" else unknown.name
        mixed = unknown.ufl_element().is_mixed
        for number, part in enumerate(ufl.split(unknown) if mixed else [unknown], 1):
            label = f"{name}_{number}" if mixed else name
            if not (unknown.ufl_element().is_quadrature or compat.is_real(unknown.function_space)):
                fields[f"{label}_{len(fields) + 1}" if label in fields else label] = part
    return fields


def _simplices(mesh: Mesh) -> Indices:
    """Return this rank's segments or triangles, of the surface in 3D, as geometry nodes."""
    topology, dim = mesh.topology, mesh.topology.dim
    if dim == 3:
        topology.create_connectivity(2, 3)
        topology.create_connectivity(3, 2)
        nodes = compat.entity_nodes(mesh, 2, exterior_facet_indices(topology))
    else:
        nodes = compat.cell_nodes(mesh)[: topology.index_map(dim).size_local]
    if dim == 1 or compat.is_simplex(mesh):
        return nodes[:, : min(dim, 2) + 1]
    return np.concatenate([nodes[:, [0, 1, 3]], nodes[:, [0, 3, 2]]])


def _sample(context: Context, expression: Expr, points: CellPoints) -> Array:
    columns = [
        ExpressionAtPoints(ScalarExpression(context.variables, entry), points).value()
        for entry in symbolic.entries(expression)
    ]
    return np.column_stack(columns) if expression.ufl_shape else columns[0]


def at_vertices(context: Context, fields: Mapping[str, Expr], position: Expr | None) -> list[Field]:
    """Sample prepared ``fields`` at the vertices, whole on every rank. Collective.

    ``position`` is the prepared coordinate map, if there is one.
    """
    sampled = {
        field.name: field
        for mesh, on_mesh in _by_mesh(context, fields).items()
        for field in _at_vertices_of(context, mesh, on_mesh, position)
    }
    return [sampled[name] for name in fields]


def modes_at_vertices(
    context: Context, name: str, field: RandomField, position: Expr | None
) -> Field:
    """Do as `at_vertices` for a random ``field``, with a component for each mode. Collective.

    It overwrites the field, which the caller must restore.
    """
    context.resources.originals.keep([field])
    rows = context.comm.allgather(field.basis)
    # The value of a piecewise linear Function at a vertex is one entry, so sample their numbers.
    field.x.array[:] = sum(map(len, rows[: context.comm.rank])) + np.arange(len(field.basis))
    (numbers,) = at_vertices(context, {name: field}, position)
    return replace(numbers, values=np.concatenate(rows)[np.rint(numbers.values).astype(int)])


def _by_mesh(context: Context, fields: Mapping[str, Expr]) -> dict[Mesh, dict[str, Expr]]:
    groups: dict[Mesh, dict[str, Expr]] = {}
    for name, expression in fields.items():
        groups.setdefault(context.resources.meshes.home_of(expression), {})[name] = expression
    return groups


def _at_vertices_of(
    context: Context, mesh: Mesh, fields: Mapping[str, Expr], position: Expr | None
) -> list[Field]:
    comm = context.comm
    simplices, corners = _simplices(mesh), np.asarray(basix.geometry(mesh.basix_cell()))
    table = compat.cell_nodes(mesh)[:, : len(corners)]
    nodes, first = np.unique(table, return_index=True)
    used = np.isin(nodes, simplices)
    cells, numbers = np.divmod(first[used], len(corners))
    in_cells = CellPoints.at_nodes(context.resources, mesh, cells, corners, numbers)
    labels = mesh.geometry.input_global_indices

    def gathered(local: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(local))

    vertices, rows = np.unique(gathered(labels[nodes[used]]), return_index=True)
    simplices = np.searchsorted(vertices, gathered(labels[simplices]))
    position = ufl.SpatialCoordinate(mesh) if position is None else position
    points = gathered(_sample(context, position, in_cells))[rows]
    return [
        Field(name, points, simplices, gathered(_sample(context, expression, in_cells))[rows])
        for name, expression in fields.items()
    ]


def mapped(context: Context, points: Array, position: Expr | None) -> list[Array]:
    """Return the image under ``position`` of ``points``, shape (points, dimension). Collective.

    With no map they stay as they are. With one, those outside the mesh are left out.
    """
    if position is None:
        return list(points)
    names, locators = ("x", "y", "z")[: points.shape[1]], Locators()
    entries = [PointValues(context, locators, e, names) for e in symbolic.entries(position)]
    columns = dict(zip(names, points.T, strict=True))
    inside = np.flatnonzero(entries[0].accepts(columns))
    if not len(inside):
        return []
    local = np.array([entry.at(take(columns, inside)).value() for entry in entries])
    return list(context.total(local).T)


def write(context: Context, fields: Mapping[str, Expr], position: Expr | None, stem: Path) -> None:
    """Write prepared ``fields`` to ``stem.pvd`` and the files that it lists. Collective.

    Those on a second mesh go to ``stem_mesh2.pvd``. ``position`` is the coordinate map, if any.
    """
    for number, (mesh, on_mesh) in enumerate(_by_mesh(context, fields).items(), 1):
        suffix = f"_mesh{number}.pvd" if number > 1 else ".pvd"
        _write_on(context, mesh, on_mesh, position, stem.with_name(stem.name + suffix))


def _for_vtk(name: str, expression: Expr) -> dict[str, Expr]:
    """Return a field in the shapes that VTK has: a scalar, a vector of 3, a tensor of 3 by 3.

    DOLFINx's writer would only append zeros, and so shift a small tensor's rows. A larger field is
    written entry by entry.
    """
    shape = expression.ufl_shape
    if not shape:
        return {name: expression}
    if len(shape) > 2 or max(shape) > 3:
        return {"_".join([name, *map(str, at)]): expression[at] for at in np.ndindex(shape)}
    padded = np.zeros((3,) * len(shape), dtype=object)
    for at in np.ndindex(shape):
        padded[at] = expression[at]
    return {name: ufl.as_tensor(padded.tolist())}


def _as_function(expression: Expr, mesh: Mesh) -> fem.Function | None:
    """Return a field that is a continuous Function on a mesh, or a part of a mixed one.

    Only scalars and vectors qualify, which DOLFINx's writer pads rightly by itself.
    """
    if expression.ufl_shape not in [(), (2,), (3,)]:
        return None
    domain = mesh.ufl_domain()
    for whole in symbolic.reads(expression):
        if isinstance(whole, fem.Function) and whole.ufl_function_space().ufl_domain() == domain:
            mixed = whole.ufl_element().is_mixed
            for number, part in enumerate(ufl.split(whole) if mixed else [whole]):
                source = whole.sub(number) if mixed else whole
                element = source.ufl_element()
                if expression == part and not element.is_mixed and element in ufl.H1:
                    return source
    return None


def _write_on(
    context: Context, mesh: Mesh, fields: dict[str, Expr], position: Expr | None, path: Path
) -> None:
    read = frozenset().union(*map(symbolic.reads, fields.values()))
    elements = [t.ufl_element() for t in read if isinstance(t, fem.Function)]
    degree = min(max([1, *(element.embedded_superdegree for element in elements)]), HIGHEST_DEGREE)
    if position is not None:
        # ParaView's Warp By Vector moves the mesh to its true shape with this.
        fields["geometry_displacement"] = position - ufl.SpatialCoordinate(mesh)
    functions = []
    for name, field in fields.items():
        source = _as_function(field, mesh)
        entries = _for_vtk(name, field) if source is None else {name: field}
        for label, expression in entries.items():
            space = fem.functionspace(mesh, ("Lagrange", degree, expression.ufl_shape))
            function = fem.Function(space, name=label)
            if source is None:
                values = nodal.interpolate(context.resources, context.variables, space, expression)
                function.x.array[values.dofs] = values.value()
            else:
                function.interpolate(source)  # much quicker than an expression
            function.x.scatter_forward()
            functions.append(function)
    with io.VTKFile(context.comm, path, "w") as file:
        file.write_function(functions)

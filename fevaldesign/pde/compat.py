"""Every private or version-dependent name of DOLFINx, UFL, FFCx and PETSc that this package uses.

When one of those libraries changes, this is the module to recheck. Each function behaves as
DOLFINx 0.11 does. For an older release it makes up the difference, or refuses the feature by name.
"""

import functools
import importlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import basix.ufl
import dolfinx.cpp.fem
import dolfinx.cpp.mesh
import dolfinx.fem.forms
import dolfinx.fem.petsc
import dolfinx.io
import dolfinx.jit
import dolfinx.la
import dolfinx.mesh
import dolfinx.nls.petsc
import ffcx.codegeneration.jit
import ffcx.element_interface
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, Mesh, MeshTags
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from fevaldesign.errors import InputError
from fevaldesign.pde.versions import RELEASE

_BEFORE_0_10, _BEFORE_0_11 = RELEASE < (0, 10), RELEASE < (0, 11)

#: What FFCx's entry points return: the compiled objects, their module, and its C header and source.
Compiled = tuple[list[object], ModuleType, tuple[str | None, str | None]]
#: FFCx's ``compile_forms`` or ``compile_expressions``: ``(sources, options, cache_dir, ...)``.
Compiler = Callable[..., Compiled]
#: Takes a method, and returns what replaces it.
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

#: Where DOLFINx has FFCx keep compiled forms, unless the user chooses a folder.
DOLFINX_CACHE = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"][0]
_ffcx_lookup = ffcx.codegeneration.jit.get_cached_module

#: Whether ``KSP.matSolveTranspose`` is known to work. PETSc 3.22's needs a symmetric matrix.
SOLVES_TRANSPOSED_BLOCKS = PETSc.Sys.getVersion() >= (3, 25, 0)

#: DOLFINx's module for gmsh's element types and node orders.
gmsh_io: Any = importlib.import_module(f"dolfinx.io.{'gmshio' if _BEFORE_0_10 else 'gmsh'}")

if _BEFORE_0_10:
    # UFL warns so of a quadrature element's points. `jit` has NumPy print them in full.
    warnings.filterwarnings("ignore", "Applying str.. to a metadata value of type ndarray")


def _lacking(feature: str, first_release: str, cure: str) -> InputError:
    return InputError(
        f"{feature} needs DOLFINx {first_release} or later, and {dolfinx.__version__} is "
        f"installed. {cure}"
    )


# Functions, Constants and spaces


def handle(thing: fem.Function | fem.Constant | fem.FunctionSpace | Mesh) -> Any:
    """Return the C++ object behind a Python one. Wrappers of the same thing share it."""
    return thing._cpp_object


def vector_handle(function: Any) -> Hashable:
    """Return the C++ vector of a Python or C++ Function. ``u.sub(i)`` shares that of ``u``."""
    return getattr(function.x, "_cpp_object", function.x)


def storage(thing: Any) -> Hashable:
    """Return what holds the values of ``thing``, a C++ Function or Constant, or of its parent."""
    return getattr(thing, "x", thing)


def constant_on(mesh: Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a Constant on another mesh that shares a Constant's values."""
    twin: Any = fem.Constant(mesh, constant.value)
    twin._cpp_object = handle(constant)
    return twin


@contextmanager
def watching_constants(observe: Callable[[fem.Constant], None]) -> Iterator[None]:
    """Within a ``with`` block, call ``observe`` on each Constant that is made or given a value."""
    constant: Any = fem.Constant
    create, value = constant.__init__, constant.value

    def then_observe(method: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(method)
        def observed(self: fem.Constant, *arguments: object, **keywords: object) -> None:
            method(self, *arguments, **keywords)
            observe(self)

        return observed

    constant.__init__ = then_observe(create)
    constant.value = value.setter(then_observe(value.fset))
    try:
        yield
    finally:
        constant.__init__, constant.value = create, value


def real_space(mesh: Mesh) -> fem.FunctionSpace:
    """Return the space of one number for a whole mesh. Collective."""
    if not _BEFORE_0_11:
        return fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell()))
    # Piecewise constants, in which every cell has the one unknown that the first rank owns.
    cpp: Any = dolfinx.cpp
    pieces = fem.functionspace(mesh, ("DG", 0))
    ghosts = np.zeros(int(mesh.comm.rank > 0), dtype=np.int64)
    owners, tag = ghosts.astype(np.int32), [] if _BEFORE_0_10 else [1]
    indices = cpp.common.IndexMap(mesh.comm, 1 - len(ghosts), ghosts, owners, *tag)
    of_cells = cpp.graph.AdjacencyList_int32(np.zeros_like(pieces.dofmap.list))
    dofmap = cpp.fem.DofMap(pieces.dofmap.dof_layout, indices, 1, of_cells, 1)
    shape = [()] if _BEFORE_0_10 else []
    space = cpp.fem.FunctionSpace_float64(handle(mesh), handle(pieces).element, dofmap, *shape)
    return fem.FunctionSpace(mesh, pieces.ufl_element(), space)


def is_real(space: fem.FunctionSpace) -> bool:
    """Say whether a space is a Real one, whose Functions are the same all over the mesh."""
    if _BEFORE_0_11:
        return space.dofmap.index_map.size_global == 1
    return bool(space.ufl_element().is_real)


def interpolation_points(space: fem.FunctionSpace) -> NDArray[np.float64]:
    """Return the reference points at which a space's element interpolates, shape (points, tdim)."""
    points: Any = space.element.interpolation_points
    return points() if _BEFORE_0_10 else points


def symmetry(element: ufl.AbstractFiniteElement) -> dict[tuple[int, ...], int]:
    """Return, for each entry of a symmetric element's value, the sub-element that holds it."""
    pullback: Any = element.pullback
    return pullback._symmetry


# Meshes


def domain_handle(domain: Any) -> Hashable:
    """Return the C++ mesh behind a UFL domain."""
    return domain.ufl_cargo()


def domain_of(mesh: Mesh) -> ufl.Mesh:
    """Return the UFL domain of a mesh."""
    domain: Any = mesh.ufl_domain()
    return domain


def age_of(domain: Any) -> int:
    """Return a number that sorts UFL domains in the same way on every rank."""
    return domain.ufl_id()


def mesh_of(domain: Any) -> Mesh:
    """Return a Python mesh for a UFL domain, which keeps only the C++ one."""
    return Mesh(domain.ufl_cargo(), domain)


def is_tagging(tags: Any, mesh: Mesh) -> bool:
    """Say whether the MeshTags ``tags`` belong to ``mesh``."""
    return tags._cpp_object.topology is mesh.topology._cpp_object


def tags_for_everywhere(tags: MeshTags | None) -> MeshTags | None:
    """Return the tags that an integral over everything must carry, to be added to tagged ones."""
    return tags if _BEFORE_0_10 else None


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """Return the geometry nodes of each local cell, ghosts included, shape (cells, nodes)."""
    return mesh.geometry.dofmap if _BEFORE_0_11 else mesh.geometry.dofmaps[0]


def entity_nodes(mesh: Mesh, dim: int, entities: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return the geometry nodes of ``entities`` of dimension ``dim``, shape (entities, nodes)."""
    if _BEFORE_0_11 and not len(entities):  # DOLFINx 0.9 would crash
        element = domain_of(mesh).ufl_coordinate_element().basix_element
        return np.zeros((0, len(element.entity_closure_dofs[dim][0])), dtype=np.int32)
    return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)


def cell_name(cell: Any) -> str:
    """Return the name of a UFL cell, such as "triangle"."""
    return cell.cellname() if _BEFORE_0_11 else cell.cellname


def facet_name(cell: Any) -> str:
    """Return the name of a UFL cell's facets. They must all be alike."""
    return cell_name((cell.facet_types() if _BEFORE_0_11 else cell.facet_types)[0])


def is_simplex(mesh: Mesh) -> bool:
    """Say whether a mesh's cells are intervals, triangles or tetrahedra."""
    cell: Any = mesh.ufl_cell()
    return cell.is_simplex() if _BEFORE_0_11 else cell.is_simplex


def entity_type(cell: CellType, dim: int) -> CellType:
    """Return the shape of a cell's entities of dimension ``dim``. They must all be alike."""
    return dolfinx.cpp.mesh.cell_entity_type(cell, dim, 0)


def ghosting_partitioner() -> Callable[..., object]:
    """Return a partitioner that gives each rank a layer of ghost cells, across its facets."""
    cpp: Any = dolfinx.cpp.mesh
    cells_at_a_facet = [] if _BEFORE_0_10 else [2]
    return cpp.create_cell_partitioner(GhostMode.shared_facet, *cells_at_a_facet)


def rank_zero_partitioner() -> Callable[..., object]:
    """Return a partitioner that gives every cell to the first rank."""

    def to_rank_zero(comm: object, parts: int, graph: Any, ghosting: bool) -> object:
        ranks = np.zeros((graph.num_nodes, 1), dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks)

    cpp: Any = dolfinx.cpp.mesh
    cells_at_a_facet = [] if _BEFORE_0_11 else [2]
    return cpp.create_cell_partitioner(to_rank_zero, GhostMode.none, *cells_at_a_facet)


def read_tags(
    file: Any, mesh: Mesh, grid: str, attribute: str | None, *, is_first: bool
) -> MeshTags:
    """Read an ``attribute`` of a ``grid`` in an open XDMF ``file``, as tags. Collective.

    ``is_first`` says that it is the grid's first attribute, the only one that DOLFINx 0.9 reads.
    """
    if not _BEFORE_0_10:
        return file.read_meshtags(mesh, grid, attribute)
    if not is_first:
        raise _lacking(
            f"Choosing the tags '{attribute}' among the attributes of the XDMF grid '{grid}'",
            "0.10",
            "Write the file with those tags alone, or give read_mesh the .msh file.",
        )
    return file.read_meshtags(mesh, grid)


def tagged_entities(kind: fem.IntegralType, tags: Any, numbers: list[int]) -> NDArray[np.int32]:
    """Return the flat integration entities of a ``kind`` whose ``tags`` are among ``numbers``."""
    domains = dolfinx.fem.forms.get_integration_domains(kind, tags, numbers)
    chosen = [entities.ravel() for number, entities in domains if number in numbers]
    return np.concatenate([np.zeros(0), *chosen]).astype(np.int32)


def facet_pairs(kind: fem.IntegralType, mesh: Mesh, facets: Any) -> NDArray[np.int32]:
    """Return (cell, local facet) for each side of ``facets`` of one ``kind``, in a flat array."""
    dim = [mesh.topology.dim - 1] if _BEFORE_0_10 else []
    return fem.compute_integration_domains(kind, mesh.topology, facets, *dim)


# Rewriting UFL


def with_operands(node: ufl.classes.Expr, operands: Sequence[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Return a node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def lower_and_differentiate(expression: ufl.classes.Expr) -> ufl.classes.Expr:
    """Write compound operators in index notation, then work out every derivative."""
    return apply_derivatives(apply_algebra_lowering(expression))


def remove_component_tensors(expression: ufl.classes.Expr) -> ufl.classes.Expr:
    """Simplify ``as_tensor(f(i), i)[j]`` to ``f(j)``, if this UFL can."""
    if _BEFORE_0_10:
        return expression
    from ufl.algorithms.remove_component_tensors import remove_component_tensors as simplify

    return simplify(expression)


def scaling_degree(integral: ufl.Integral) -> int:
    """Return the polynomial degree of the factor that maps an integral to the reference cell."""
    return compute_integrand_scaling_factor(integral)[1]


# Compiling


@dataclass(eq=False)
class SubMesh:
    """A sub-mesh, its parent, and the parent's entity that each local cell of the sub-mesh is.

    It must outlive whatever is compiled with it, since DOLFINx only borrows the entity map.
    """

    part: Mesh
    whole: Mesh
    entities: NDArray[np.int32]

    @functools.cached_property
    def entity_map(self) -> Any:
        """The map in both directions, which DOLFINx takes from 0.10 on."""
        whole, part = self.whole.topology._cpp_object, self.part.topology._cpp_object
        inner = dolfinx.cpp.mesh.EntityMap(whole, part, part.dim, self.entities)
        return dolfinx.mesh.EntityMap(inner)

    def map_from(self, domain: Any) -> tuple[Mesh, NDArray[np.int32]]:
        """Return what 0.9 takes: the other mesh, and its cell for each entity of a form's own."""
        if domain_handle(domain) is handle(self.part):
            return self.whole, self.entities
        # The far side of an interior facet has zeros added to its cell, which may be any real one.
        outside = 0 if len(self.entities) else -1
        indices = self.whole.topology.index_map(self.part.topology.dim)
        cells = np.full(indices.size_local + indices.num_ghosts, outside, dtype=np.int32)
        cells[self.entities] = np.arange(len(self.entities))
        return self.part, cells


def _with_sorted_entities(form: ufl.Form) -> ufl.Form:
    """Sort each list of ``(number, entities)``, or DOLFINx 0.9 would leave some integrals out."""
    given = [integral.subdomain_data() for integral in form.integrals()]
    ordered = {
        id(data): sorted(data, key=itemgetter(0)) for data in given if isinstance(data, list)
    }
    pairs = zip(form.integrals(), given, strict=True)
    return ufl.Form(
        [each.reconstruct(subdomain_data=ordered.get(id(data))) for each, data in pairs]
    )


def compile_form(form: ufl.Form, comm: MPI.Comm, sub_meshes: Sequence[SubMesh]) -> fem.Form:
    """Do as ``fem.form``, for a form that may read across ``sub_meshes``. Collective."""
    compile_with: Any = fem.form
    if _BEFORE_0_10:
        maps = dict(sub.map_from(form.ufl_domain()) for sub in sub_meshes)
        return compile_with(_with_sorted_entities(form), entity_maps=maps)
    where = {} if _BEFORE_0_11 else {"jit_comm": comm}
    return compile_with(form, **where, entity_maps=[sub.entity_map for sub in sub_meshes])


def compile_expression(
    expression: ufl.classes.Expr, points: np.ndarray, comm: MPI.Comm, sub_meshes: Sequence[SubMesh]
) -> fem.Expression:
    """Do as ``fem.Expression`` at reference ``points``, also across ``sub_meshes``. Collective."""
    if not sub_meshes:
        return fem.Expression(expression, points, comm=comm)
    if _BEFORE_0_11:
        raise _lacking(
            "A suspect's state, or a value for H(div) or H(curl) elements, that reads a Function "
            "on another mesh",
            "0.11",
            "Write it with Functions on the mesh where it is used.",
        )
    maps = [sub.entity_map for sub in sub_meshes]
    return fem.Expression(expression, points, comm=comm, entity_maps=maps)


def rule_points(cell: str, degree: int, rule: str, elements: list[Any]) -> NDArray[np.float64]:
    """Return FFCx's quadrature points, shape (points, tdim), for arguments in ``elements``.

    ``cell`` names the cell type, and ``rule`` the scheme of that ``degree``.
    """
    return np.asarray(ffcx.element_interface.create_quadrature(cell, degree, rule, elements)[0])


def load_compiled(module: str, objects: list[str], folder: Path) -> Compiled:
    """Load the named ``objects`` from a ``module`` that FFCx has compiled in ``folder``."""
    compiled_objects, loaded = _ffcx_lookup(module, objects, folder, timeout=1)
    return compiled_objects, loaded, (None, None)


def patch_ffcx(
    wrap: Callable[[Compiler], Compiler], before_lookup: Callable[[str, list[str], Path], None]
) -> None:
    """Change how FFCx compiles, for the whole process. A second call does nothing.

    Args:
        wrap: Returns what replaces each of FFCx's two entry points. It must use
            ``functools.wraps``, by which a second call is recognised.
        before_lookup: Called with a module's name, its objects' names and the cache folder, when
            FFCx has worked these out and is about to look in that folder.
    """
    jit: Any = ffcx.codegeneration.jit
    if hasattr(jit.compile_forms, "__wrapped__"):
        return

    def lookup(module: str, objects: list[str], cache_dir: Path, timeout: int) -> object:
        before_lookup(module, objects, cache_dir)
        return _ffcx_lookup(module, objects, cache_dir, timeout)

    jit.get_cached_module = lookup
    jit.compile_forms = wrap(jit.compile_forms)
    jit.compile_expressions = wrap(jit.compile_expressions)


# Assembling and solving


def evaluate(compiled: fem.Expression, mesh: Mesh, entities: NDArray[np.int32]) -> NDArray[Any]:
    """Evaluate at ``entities``: cells, shape (entities,), or (cell, local facet), (entities, 2).

    The result has shape (entities, points, *value shape), and a last axis for the basis of any test
    function.
    """
    if not _BEFORE_0_11:
        return compiled.eval(mesh, entities)
    expression = compiled.ufl_expression
    elements = [test.ufl_function_space().element for test in extract_arguments(expression)]
    shape = (len(compiled.X()), *expression.ufl_shape, *(e.space_dimension for e in elements))
    if any(element.needs_dof_transformations for element in elements):
        # DOF transformations go by a cell's position in the list, so that must be its number.
        every = np.arange(entities.max(initial=-1) + 1, dtype=np.int32)
        values = compiled.eval(mesh, every)[entities]
    else:
        values = compiled.eval(mesh, entities.ravel() if _BEFORE_0_10 else entities)
    return values.reshape(len(entities), *shape)


def _packed(form: fem.Form) -> tuple[Any, Any, Any]:
    """Return a C++ form with its constants and coefficients, as the C++ assemblers take them."""
    inner: Any = form._cpp_object
    return inner, dolfinx.cpp.fem.pack_constants(inner), dolfinx.cpp.fem.pack_coefficients(inner)


def add_to_vector(values: NDArray[np.floating], form: fem.Form) -> None:
    """Add a linear ``form`` to ``values``. ``fem.assemble_vector`` is slow on a small mesh."""
    cpp: Any = dolfinx.cpp.fem
    cpp.assemble_vector(values, *_packed(form))


def add_to_matrix(matrix: Any, form: fem.Form) -> None:
    """Add a bilinear ``form`` to a PETSc ``matrix``, without conditions or Python's overhead."""
    cpp: Any = dolfinx.cpp.fem
    cpp.petsc.assemble_matrix(matrix, *_packed(form), [])


def create_matrix(layer: Any) -> Any:
    """Return a new PETSc matrix for ``layer``: a form, or rows of forms with None for zero."""
    petsc: Any = dolfinx.fem.petsc
    if _BEFORE_0_10 and isinstance(layer, list):
        return petsc.create_matrix_block(layer)
    return petsc.create_matrix(layer)


def add_blocks_to_matrix(matrix: Any, blocks: list[list[fem.Form | None]]) -> None:
    """Add ``blocks``, which are rows of forms, to a PETSc ``matrix``, without conditions."""
    petsc: Any = dolfinx.fem.petsc
    assemble = petsc.assemble_matrix_block if _BEFORE_0_10 else petsc.assemble_matrix
    assemble(matrix, blocks)


def set_line_search(snes: PETSc.SNES, kind: str) -> None:
    """Set the ``kind`` of a SNES's line search. Older petsc4py can only through the options."""
    if hasattr(snes, "getLineSearch"):
        snes.getLineSearch().setType(kind)
    elif snes.getAttr("line_search") != kind:
        options = PETSc.Options(snes.getOptionsPrefix())
        options.setValue("snes_linesearch_type", kind)
        snes.setFromOptions()
        options.delValue("snes_linesearch_type")
        snes.setAttr("line_search", kind)


def is_unread(option: str) -> bool:
    """Say whether PETSc has yet to read an option. Older petsc4py cannot tell, and says no."""
    options = PETSc.Options()
    return hasattr(options, "used") and not options.used(option)


def options_prefix(prefix: str) -> dict[str, Any]:
    """Return the keyword that gives a ``LinearProblem`` its prefix, where it takes one."""
    return {} if _BEFORE_0_10 else {"petsc_options_prefix": prefix}


def solutions_of(problem: object) -> list[fem.Function]:
    """Return the unknowns of ``problem``, if it is a ``LinearProblem`` or ``NonlinearProblem``.

    Any other object may be given, and none of its properties is run.
    """
    is_problem = type(problem).__name__ in ("LinearProblem", "NonlinearProblem")
    held = vars(problem).get("u" if _BEFORE_0_10 else "_u") if is_problem else None
    unknowns = held if isinstance(held, list | tuple) else [held]
    return [function for function in unknowns if isinstance(function, fem.Function)]


def slepc() -> Any:
    """Return SLEPc's module, which not every installation of DOLFINx has."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError("An Eigenproblem needs slepc4py. Install it beside petsc4py.") from None
    return SLEPc


# Collective destructors

#: Files that close in a C++ destructor. The writers need a build with ADIOS2, and Fides needs 0.9.
_FILES: tuple[Any, ...] = tuple(
    getattr(dolfinx.io, name)
    for name in ("XDMFFile", "VTXWriter", "FidesWriter")
    if hasattr(dolfinx.io, name)
)


def patch_collective_classes(
    *, creating: Decorator, solving: Decorator, opening: Decorator
) -> None:
    """Wrap methods of the DOLFINx classes whose destructors are collective, for the whole process.

    Args:
        creating: For each solver's constructor, and for the first use of a vector's ``petsc_vec``.
        solving: For each solver's ``solve``.
        opening: For each file's constructor, whose first argument is ``comm``.
    """
    petsc: Any = dolfinx.fem.petsc
    newton: Any = dolfinx.nls.petsc.NewtonSolver
    for solver in (petsc.LinearProblem, petsc.NonlinearProblem, newton):
        if hasattr(solver, "solve"):  # the NonlinearProblem of 0.9 holds only forms
            solver.__init__, solver.solve = creating(solver.__init__), solving(solver.solve)
    for file in _FILES:
        file.__init__ = opening(file.__init__)
    vector: Any = dolfinx.la.Vector
    create = creating(vector.petsc_vec.fget)
    vector.petsc_vec = property(
        lambda self: create(self) if self._petsc_x is None else self._petsc_x, doc=create.__doc__
    )


def empty_cpp_object(thing: Any) -> None:
    """Do now any collective work of the C++ destructor of ``thing``. Collective."""
    if isinstance(thing, _FILES):
        thing.close()
    elif isinstance(thing, dolfinx.nls.petsc.NewtonSolver):
        thing.krylov_solver.reset()

"""Every private or version-dependent name of DOLFINx, UFL and FFCx that this package uses.

When one of those libraries changes, this is the module to recheck.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import basix.ufl
import dolfinx.cpp.fem
import dolfinx.cpp.mesh
import dolfinx.fem.forms
import dolfinx.jit
import dolfinx.mesh
import ffcx.codegeneration.jit
import ffcx.element_interface
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, Mesh
from numpy.typing import NDArray
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_component_tensors import (
    remove_component_tensors as remove_component_tensors,
)

from fevaldesign.errors import InputError

#: What FFCx's entry points return: the compiled objects, their module, and its C header and source.
Compiled = tuple[list[object], ModuleType, tuple[str | None, str | None]]
#: FFCx's ``compile_forms`` or ``compile_expressions``: ``(sources, options, cache_dir, ...)``.
Compiler = Callable[..., Compiled]

#: Where DOLFINx has FFCx keep compiled forms, unless the user chooses a folder.
DOLFINX_CACHE = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"][0]
_ffcx_lookup = ffcx.codegeneration.jit.get_cached_module


def handle(thing: fem.Function | fem.Constant | fem.FunctionSpace | Mesh) -> Any:
    """Return the C++ object behind a Python one. Wrappers of the same thing share it."""
    return thing._cpp_object


def vector_handle(function: Any) -> Hashable:
    """Return the C++ vector of a Python or C++ Function. ``u.sub(i)`` shares that of ``u``."""
    return getattr(function.x, "_cpp_object", function.x)


def storage(thing: Any) -> Hashable:
    """Return what holds the values of a C++ Function or Constant. Sub-functions share it."""
    return getattr(thing, "x", thing)


def _packed(form: fem.Form) -> tuple[Any, Any, Any]:
    """Return a C++ form with its constants and coefficients, as the C++ assemblers take them."""
    inner: Any = form._cpp_object
    return inner, dolfinx.cpp.fem.pack_constants(inner), dolfinx.cpp.fem.pack_coefficients(inner)


def add_to_vector(values: NDArray[np.floating], form: fem.Form) -> None:
    """Do as ``fem.assemble_vector``, whose Python costs more than a small mesh's arithmetic."""
    cpp: Any = dolfinx.cpp.fem
    cpp.assemble_vector(values, *_packed(form))


def add_to_matrix(matrix: Any, form: fem.Form) -> None:
    """Do as ``fem.petsc.assemble_matrix`` with no boundary conditions, for the same reason."""
    cpp: Any = dolfinx.cpp.fem
    cpp.petsc.assemble_matrix(matrix, *_packed(form), [])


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


def constant_on(mesh: Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a Constant on another mesh that shares a Constant's values."""
    twin: Any = fem.Constant(mesh, constant.value)
    twin._cpp_object = handle(constant)
    return twin


def is_tagging(tags: Any, mesh: Mesh) -> bool:
    """Say whether some MeshTags are those of a mesh."""
    return tags._cpp_object.topology is mesh.topology._cpp_object


def entity_map(part: Mesh, whole: Mesh, entities: Any) -> object:
    """Return DOLFINx's map from the cells of a sub-mesh to some entities of its parent."""
    return dolfinx.mesh.entity_map(whole.topology, part.topology, part.topology.dim, entities)


def real_space(mesh: Mesh) -> fem.FunctionSpace:
    """Return the space of one number for a whole mesh. Collective."""
    return fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell()))


def is_real(function: fem.Function) -> bool:
    """Say whether a Function is in a Real space, and so the same all over its mesh."""
    return bool(function.ufl_element().is_real)


def slepc() -> Any:
    """Return SLEPc's module, which not every installation of DOLFINx has."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError("An Eigenproblem needs slepc4py. Install it beside petsc4py.") from None
    return SLEPc


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """Return the geometry nodes of each local cell, a row for each."""
    return mesh.geometry.dofmaps[0]


def entity_type(cell: CellType, dim: int) -> CellType:
    """Return the shape of a cell's entities of one dimension. They must all be alike."""
    return dolfinx.cpp.mesh.cell_entity_type(cell, dim, 0)


def ghosting_partitioner() -> Callable[..., object]:
    """Return a partitioner that gives each rank a layer of ghost cells, across its facets."""
    cells_at_a_facet = 2
    return dolfinx.cpp.mesh.create_cell_partitioner(GhostMode.shared_facet, cells_at_a_facet)


def solutions_of(problem: object) -> list[fem.Function]:
    """Return what a DOLFINx ``LinearProblem`` or ``NonlinearProblem`` solves for.

    Any other object may be given, and none of its properties is run.
    """
    is_problem = type(problem).__name__ in ("LinearProblem", "NonlinearProblem")
    held = vars(problem).get("_u") if is_problem else None
    found = held if isinstance(held, list | tuple) else [held]
    return [function for function in found if isinstance(function, fem.Function)]


@contextmanager
def watching_constants(observe: Callable[[fem.Constant], None]) -> Iterator[None]:
    """For the length of a block, call a function whenever a Constant is made or given a value."""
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


def symmetry(element: ufl.AbstractFiniteElement) -> dict[tuple[int, ...], int]:
    """Return, for each entry of a symmetric element's value, the sub-element that holds it."""
    pullback: Any = element.pullback
    return pullback._symmetry


def with_operands(node: ufl.classes.Expr, operands: Sequence[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Return a node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def lower_and_differentiate(expression: ufl.classes.Expr) -> ufl.classes.Expr:
    """Write compound operators in index notation, then work out every derivative."""
    return apply_derivatives(apply_algebra_lowering(expression))


def scaling_degree(integral: ufl.Integral) -> int:
    """Return the polynomial degree of the factor that maps an integral to the reference cell."""
    return compute_integrand_scaling_factor(integral)[1]


def rule_points(cell: str, degree: int, rule: str, elements: list[Any]) -> NDArray[np.float64]:
    """Return the points of FFCx's quadrature, for a form with arguments in these elements."""
    return np.asarray(ffcx.element_interface.create_quadrature(cell, degree, rule, elements)[0])


def tagged_entities(kind: fem.IntegralType, tags: Any, numbers: list[int]) -> NDArray[np.int32]:
    """Return what DOLFINx integrates over for some of a measure's tags, in one flat array."""
    domains = dolfinx.fem.forms.get_integration_domains(kind, tags, numbers)
    chosen = [entities.ravel() for number, entities in domains if number in numbers]
    return np.concatenate([np.zeros(0), *chosen]).astype(np.int32)


def load_compiled(module: str, objects: list[str], folder: Path) -> Compiled:
    """Load a module that FFCx has finished compiling in a folder."""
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

"""Every solver that PETSc offers gives MUMPS's gradient on an unsymmetric problem, or fails."""

from fevaldesign import pde

# isort: split
import sys
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import python
from mpi4py import MPI
from pde_zoo import constants, evaluate, left, nominal, scalar
from petsc4py import PETSc
from ufl import dot, dx, grad

from fevaldesign.errors import Error


def kinds(enumeration):
    return sorted(value for name, value in vars(enumeration).items() if name.isupper())


def packages():
    return [name for name in kinds(PETSc.Mat.SolverType) if name == "petsc" or has(name)]


def has(name):
    return PETSc.Sys.hasExternalPackage(name)


#: These take a function or objects that options cannot give. PETSc crashes without them.
NEED_CODE = {"python", "shell", "fetidp", "pipelcg", "tsirm", "patch", "mpi", "bddc", "nn"}
NEED_CODE |= {"pfmg", "smg", "syspfmg", "exotic", "galerkin", "hmg", "composite", "telescope"}
if MPI.COMM_WORLD.size > 1:
    NEED_CODE.add("eisenstat")  # PETSc refuses it in parallel, and then crashes as it is freed
DIRECT = [{"pc_type": "lu", "pc_factor_mat_solver_type": name} for name in packages()]
KRYLOV = [
    {"ksp_type": name, "pc_type": "bjacobi", "ksp_max_it": 300}
    for name in kinds(PETSc.KSP.Type)
    if name not in NEED_CODE
]
PRECONDITIONERS = [
    {"ksp_type": "gmres", "pc_type": name, "ksp_gmres_restart": 200, "ksp_max_it": 300}
    for name in kinds(PETSc.PC.Type)
    if name not in NEED_CODE
]
#: What users are likely to name, and so must give a gradient.
COMMON = {"mumps", "superlu_dist", "gmres", "fgmres", "bcgs", "gamg", "asm", "sor", "jacobi"}


def gradients(comm, all_options):
    """Yield each set of options with its value and adjoint gradient, or with None if it fails."""
    domain, u, v, _ = scalar(comm, 8)
    inputs = constants(domain, k=1, source=1, wind=3)
    k, source, wind = inputs.values()
    residual = (k * dot(grad(u), grad(v)) + wind * u.dx(0) * v - source * v) * dx
    bcs, keys = [pde.Dirichlet(source / 10, facets=left)], {"inputs": inputs, "method": "adjoint"}
    for options in all_options:
        problem = pde.Problem(residual, u, bcs, petsc_options=options)
        model = pde.UFLModel(problem, outputs={"square": u**2 * dx}, **keys)
        try:
            evaluate(model, "square", nominal(model) | {"wind": -1})  # leaves other matrices
            yield options, np.append(*evaluate(model, "square", nominal(model)))
        except Error:
            yield options, None
        model.close()


def compare_with_mumps(comm):
    """Return the options that gave a gradient. Each must be right."""
    ((_, expected),) = gradients(comm, [{"pc_factor_mat_solver_type": "mumps"}])
    working = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for options, found in gradients(comm, DIRECT + KRYLOV + PRECONDITIONERS):
            if found is not None:
                np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=str(options))
                working.append(options)
    return working


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_solver_is_right_or_fails(ranks):
    path = {"PYTHONPATH": ":".join(sys.path)}
    working = python("-m", "mpi4py", __file__, ranks=ranks, env=path, timeout=300).stdout.split()
    assert COMMON - set(working) <= ({"superlu_dist"} if not has("superlu_dist") else set())


def test_fields_of_a_mixed_space_can_be_split():
    domain, scalar_u, _, x = scalar(MPI.COMM_SELF)
    element = basix.ufl.mixed_element([scalar_u.ufl_element()] * 2)
    both, inputs = fem.Function(fem.functionspace(domain, element)), constants(domain, k=3, q=2)
    (a, b), (v, w) = ufl.split(both), ufl.TestFunctions(both.function_space)
    residual = ((inputs["k"] * a - inputs["q"] * x[0]) * v + (b - a) * w) * dx
    options = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "fieldsplit_1_pc_type": "lu"}
    problem = pde.Problem(residual, both, petsc_options=options)
    model = pde.UFLModel(problem, inputs=inputs, outputs={"h": b * dx}, method="adjoint")
    found = np.append(*evaluate(model, "h", nominal(model)))
    np.testing.assert_allclose(found, [1 / 3, -1 / 9, 1 / 6], rtol=1e-9)


if __name__ == "__main__":
    for each in compare_with_mumps(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            print(*each.values())

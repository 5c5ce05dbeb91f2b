"""A large 3D problem gets multigrid, and a direct solver if that does not suit it."""

from fevaldesign import pde

# isort: split
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import python
from mpi4py import MPI
from pde_zoo import constants, evaluate, left, nominal
from ufl import div, dot, dx, grad, inner

from fevaldesign.pde.solvers import multigrid

MUMPS = {"pc_factor_mat_solver_type": "mumps"}


def block(comm, options=None, cubic=False, **values):
    domain = mesh.create_unit_cube(comm, 6, 6, 6)
    space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    inputs = constants(domain, **{"lam": 1, "wind": 0, "inertia": 0} | values)
    lam, wind, inertia = inputs.values()
    elastic = 2 * inner(ufl.sym(grad(u)), grad(v)) + lam * div(u) * div(v)
    spring = dot(u, u) if cubic else 0
    residual = (elastic + dot(wind * u.dx(0) + (spring - inertia) * u, v) - v[2]) * dx(degree=2)
    problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=left)], petsc_options=options)
    return pde.UFLModel(problem, inputs=inputs, outputs={"square": dot(u, u) * dx})


def solved(model):
    """Return the value and the gradient, and the solver that gave them."""
    found = np.append(*evaluate(model, "square", nominal(model)))
    ((solver, *_),) = model._tape.blocks[0].operator._solvers.values()
    return found, solver.ksp


CASES = {
    "elastic": ({}, "gamg"),
    "nonlinear": ({"cubic": True}, "gamg"),
    "unsymmetric": ({"wind": 3}, "lu"),
    "indefinite": ({"inertia": 60}, "lu"),
    "nearly incompressible": ({"lam": 1e6}, "lu"),
    "nonlinear and indefinite": ({"cubic": True, "inertia": 60}, "lu"),
}


def compare(comm, case):
    keys, kind = CASES[case]
    found, ksp = solved(model := block(comm, **keys))
    assert ksp.pc.getType() == kind, case
    expected, users = solved(other := block(comm, MUMPS, **keys))
    assert users.pc.getType() == "lu"
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12, err_msg=case)
    if case == "elastic":
        assert len(ksp.getOperators()[0].getNearNullSpace().getVecs()) == 6
        assert model.counts["factorisations"] == other.counts["factorisations"] == 1


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_mumps(case, monkeypatch):
    monkeypatch.setattr(multigrid, "MANY", 1000)
    monkeypatch.setattr(multigrid, "MANY_IF_FACTORS_LAST", 1000)
    compare(MPI.COMM_SELF, case)


def test_the_same_on_two_ranks():
    python("-m", "mpi4py", __file__, ranks=2, env={"PYTHONPATH": ":".join(sys.path)}, timeout=200)


def test_a_small_problem_keeps_its_direct_solver():
    model = block(MPI.COMM_SELF)
    assert solved(model)[1].pc.getType() == "lu"


if __name__ == "__main__":
    multigrid.MANY = multigrid.MANY_IF_FACTORS_LAST = 1000
    for each in CASES:
        compare(MPI.COMM_WORLD, each)

"""A rod that hangs by its own weight, a coupon of its material, and a program that weighs it."""

import os

import ufl
from dolfinx import fem, mesh

import fevaldesign as fd
from fevaldesign import pde


def rod(comm, cells=12):
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    g, E, density = (fem.Constant(domain, value) for value in (3.0, 2.0, 1.0))
    modulus = E * pde.Suspect("modulus", density * g * (1 - x))
    F = (modulus * u.dx(0) * v.dx(0) - density * g * v) * ufl.dx
    return pde.UFLModel(
        pde.Problem(F, u, [pde.Dirichlet(0.0, facets=lambda x: x[0] < 1e-9, space=V)]),
        inputs={"g": g, "E": E, "density": density},
        outputs={"sag": pde.PointValue(u, at=(1.0,))},
    )


def strain(stress, E, modulus):
    if os.path.exists("calls.log"):
        with open("calls.log", "a") as log:
            log.write(".")
        if os.path.getsize("calls.log") == int(os.environ.get("KILL_AT", 0)):
            os.kill(os.getpid(), 9)
    return stress / (E * modulus(stress))


def weigh(volume, density):
    return {"mass": volume * density}


coupon = fd.FunctionModel({"strain": strain}, suspects=["modulus"], vectorised=False)
scales = fd.Simulator(weigh)

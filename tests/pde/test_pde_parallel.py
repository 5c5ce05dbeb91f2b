"""What goes wrong only on several ranks. Each scene runs this file under mpirun."""

from fevaldesign.pde.context import lifetime

# isort: split
import gc
import itertools
import sys

import basix.ufl
import numpy as np
import pde_zoo
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import python
from mpi4py import MPI
from pde_zoo import columns, evaluate, nominal
from test_pde_failures import bratu, poisson

from fevaldesign.errors import ComputationError, InputError
from fevaldesign.pde.checks.rebuilding import BuildSnapshot, FixedValues, hidden_dependence
from fevaldesign.pde.context.variables import Input

WORLD = MPI.COMM_WORLD


def models_dropped_in_a_loop():
    """Each rank collects its garbage at other moments. Leaks would use up MPI's communicators."""
    gc.disable()
    for turn in range(100):
        domain, u, v, _ = pde_zoo.scalar(WORLD, 2)
        model = poisson(u, v, fem.Constant(domain, 1.0)) if turn % 10 else bratu(WORLD)
        model.cycle = model
        assert evaluate(model, "total", {"k": 1})[0] > 0
        if turn % (3 + 4 * WORLD.rank) == 0:
            gc.collect()
    assert len(lifetime.registry.dropped) < 10
    model.close()
    with pytest.raises(InputError, match="closed"):
        evaluate(model, "total", {"k": 1})


def a_thousand_factorisations():
    """Were each to take a Function's two communicators, MPI's 2,048 would run out."""
    model, k = pde_zoo.one_cell(WORLD), np.linspace(1, 2, 1050)
    values = model.evaluate("total", {"k": k, "edge": np.ones_like(k)}).values
    assert (np.diff(values[:, 0]) < 0).all()


def failures_reach_every_rank():
    model = bratu(WORLD)
    with pytest.raises(ComputationError, match="at k = 50"):
        evaluate(model, "total", {"k": 50})
    expected = evaluate(bratu(MPI.COMM_SELF), "total", {"k": 1})[1]
    np.testing.assert_allclose(evaluate(model, "total", {"k": 1})[1], expected, rtol=1e-10)
    model = pde_zoo.linear(WORLD)
    point = nominal(model)
    with pytest.raises(ComputationError, match=r"k = 800.*not finite"):
        evaluate(model, "mean", point | {"k": 800})  # overflows in a few cells only
    assert np.isfinite(evaluate(model, "mean", point)[1]).all()


def sensors_on_every_vertex_and_just_outside():
    """Some vertices lie where the ranks meet, and the output jumps from cell to cell."""
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, 9)] * 2))
    model, serial = pde_zoo.linear(WORLD), pde_zoo.linear(MPI.COMM_SELF)
    point = columns(nominal(model))
    found, expected = (
        m.evaluate("probe", point, sensors={"x": x, "y": y}, wrt=list(point))
        for m in (model, serial)
    )
    np.testing.assert_allclose(found.values, expected.values, atol=1e-10)
    np.testing.assert_allclose(found.gradients, expected.gradients, atol=1e-10)
    outside = {"x": x + 1e-6, "y": y}
    assert (model.accepts("probe", outside) == (x < 1)).all()
    with pytest.raises(InputError, match="outside the mesh"):
        model.evaluate("probe", point, sensors=outside)


def ranks_evict_alike():
    model, serial = pde_zoo.linear(WORLD, memory=0.03), pde_zoo.linear(MPI.COMM_SELF)
    point = nominal(model)
    for edge in (1, 2, 1):
        batch = columns(*(point | {"k": k, "edge": edge} for k in np.linspace(1, 2, 12)))
        for output in ("mean", "ratio"):
            found, expected = (m.evaluate(output, batch, wrt=list(point)) for m in (model, serial))
            np.testing.assert_allclose(found.gradients, expected.gradients, atol=1e-10)
    assert WORLD.allgather(model.counts) == [model.counts] * WORLD.size


def a_mesh_that_is_split_anew_at_each_build():
    """Only data that follow the input are blamed. From the third build on, cells are reversed."""
    turns = itertools.count()

    def build():
        cells = np.column_stack([np.arange(8), np.arange(1, 9)])[:: 1 if next(turns) < 2 else -1]
        share = slice(None if WORLD.rank == 0 else 0)
        element = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
        rod = mesh.create_mesh(WORLD, cells[share], e=element, x=np.arange(9.0)[share, None])
        k, x = fem.Constant(rod, 2.0), rod.geometry.x[:, 0]
        data = [FixedValues("steady", x**2), FixedValues("following", k.value * x)]
        return BuildSnapshot({"k": Input(k, ())}, data, rod)

    assert hidden_dependence(WORLD, build(), build, ["k"]) == {"k": ["following"]}


SCENES = [
    a_mesh_that_is_split_anew_at_each_build,
    models_dropped_in_a_loop,
    a_thousand_factorisations,
    failures_reach_every_rank,
    sensors_on_every_vertex_and_just_outside,
    ranks_evict_alike,
]


@pytest.mark.parametrize("scene", [scene.__name__ for scene in SCENES])
def test_on_two_ranks(scene):
    done = python("-m", "mpi4py", __file__, scene, ranks=2, timeout=240, env=SEARCH_PATH)
    assert done.stdout.count("done") == 2


SEARCH_PATH = {"PYTHONPATH": ":".join(sys.path)}

if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("done")

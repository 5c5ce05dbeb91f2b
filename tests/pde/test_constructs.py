"""Tables, maxima, singular points and steep switches in UFL models."""

import json

import constructs
import numpy as np
import pytest
import ufl
from constructs import HELD, at, confirm, rod
from dolfinx import fem, mesh
from helpers import python
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import fevaldesign as fd
from fevaldesign import pde
from fevaldesign.columns import as_columns
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.symbolic.pointwise import Pointwise

ALONE = MPI.COMM_SELF
K = {"k": {"distribution": "normal", "mean": 1, "sd": 0.05}}


@pytest.mark.parametrize("case", constructs.CASES)
def test_closed_forms_and_taylor_rates(case):
    case(ALONE)


def test_the_same_on_two_ranks():
    split = json.loads(python("-m", "mpi4py", constructs.__file__, ranks=2).stdout.splitlines()[-1])
    whole = [constructs.drawn_on_a_square(ALONE, cells) for cells in (10, 36)]
    np.testing.assert_allclose(split, whole, rtol=1e-7)


@given(rows=st.integers(2, 40), seed=st.integers(0, 99), order=st.sampled_from([1, -1]))
def test_a_table_is_numpys_interpolation(rows, seed, order):
    rng = np.random.default_rng(seed)
    x, y = 1e6 + rng.uniform(0.1, 2, rows).cumsum(), rng.integers(-2, 3, rows)
    argument = fem.Constant(mesh.create_unit_interval(ALONE, 1), 0.0)
    value = pde.Table(x[::order], y[::order])(argument)
    program = Pointwise([symbolic.expand(value), symbolic.diff_constant(value, argument)])
    places = np.r_[x[0] - 1, (x[1:] + x[:-1]) / 2, x[-1] + 1]
    for tried in (x, places):
        values, slopes = program([tried] * len(program.sources))
        np.testing.assert_allclose(values, np.interp(tried, x, y), atol=1e-9)
    np.testing.assert_allclose(slopes, np.r_[0, np.diff(y) / np.diff(x), 0], atol=1e-9)


def test_a_table_serves_plain_dolfinx_and_may_hold_inputs():
    domain, u, _, x = rod(ALONE, 4)
    top = fem.Constant(domain, 3.0)
    hat = pde.Table([0.25, 0.5, 0.75], [1, top**2, 1])(x)
    assert fem.assemble_scalar(fem.form(hat * ufl.dx)) == pytest.approx(3)
    model = pde.UFLModel(pde.Interpolation(u, hat), inputs={"top": top}, outputs={"a": u * ufl.dx})
    confirm(model, "a", {"top": 2.0}, 1.75, [1])
    assert not model.doubts() and pde.Table([0, 1], [2, 4])(0.25) == 2.5


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [
        ([0, 1, 1, 2], [0, 1, 2, 3], "row 3 has 1 after 1"),
        ([0, 1], [0, 1, 2], "2 x and 3 y"),
        ([0, 1], [0, np.nan], "nan in row 2"),
        ([[0, 1]], [0, 1], "one column"),
    ],
)
def test_a_bad_table_is_refused(x, y, words):
    with pytest.raises(InputError, match=words):
        pde.Table(x, y)


def wall(face, source=lambda t: 0, meant=lambda t: ()):
    domain, u, v, _ = rod(ALONE, 4)
    old, k, t = fem.Function(u.function_space), fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
    residual = ((u - old - source(t)) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(face(t), **HELD)])
    loop = pde.Transient(problem, previous={old: u}, initial={old: 0.0}, times=[0, 1, 2], time=t)
    return pde.UFLModel(loop, inputs={"k": k}, outputs={"heat": u * ufl.dx}, meant=meant(t))


def frozen(t):
    return np.interp(t, [0, 2], [20, 30])


def test_a_number_taken_out_of_the_time_is_noticed():
    assert "pde.Table" in wall(frozen).cautions()[0]
    assert not wall(frozen, meant=lambda t: [t]).cautions()
    for face, passes in [(frozen, False), (pde.Table([0, 2], [20, 30]), True)]:
        model = wall(face, source=ufl.sin)  # the time is in a form too
        model.note_builder(lambda face=face: wall(face, source=ufl.sin))
        result = fd.check(fd.Study(model=model, qoi="heat", parameters=K), progress=False)
        assert result.passed == passes == ("the time" not in result.doubts)


def test_a_table_that_is_written_out_is_refused_with_the_cure():
    with pytest.raises(InputError, match=r"nested too deeply.*pde\.Table"):
        wall(lambda t: sum(ufl.max_value(t - knot, 0) for knot in range(1, 600)))


def test_a_pole_is_refused():
    with pytest.raises(ComputationError, match="a pole such as 1 / r"):
        at(constructs.limit_on_the_axis(ALONE), "pole", {"k": 2.0})


def test_a_steep_tanh_has_a_gradient():
    domain, u, v, x = rod(ALONE, 2000)
    a = fem.Constant(domain, 0.2)
    residual = (u.dx(0) * v.dx(0) - (1 + ufl.tanh((a - x) / 0.001)) / 2 * v) * ufl.dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(0.0, **HELD)])
    model = pde.UFLModel(problem, inputs={"a": a}, outputs={"end": pde.PointValue(u, at=(1.0,))})
    confirm(model, "end", {"a": 0.2}, 0.02, [0.2], rtol=1e-4, step=0.02)


@pytest.mark.parametrize(("tilt", "ties"), [(0, True), (0.1, False)])
def test_a_result_says_where_the_maximum_is_and_warns_of_a_tie(tilt, ties, tmp_path):
    domain, u, _, x = rod(ALONE, 100, degree=2)
    k = fem.Constant(domain, 1.0)
    humps = pde.Interpolation(u, k * ufl.sin(2 * np.pi * x) ** 2 * (1 + tilt * x))
    model = pde.UFLModel(humps, inputs={"k": k}, outputs={"top": pde.Max(u)}, geometry=[2 * x])
    result = fd.influence(fd.Study(model=model, qoi="top", parameters=K), progress=False)
    (peak,) = result.peaks["top"]
    assert peak.value == pytest.approx(1 + tilt * 1.75, rel=1e-3)
    assert ties or peak.place == pytest.approx([1.75], abs=2e-3)
    assert any("ties with" in note for note in result.warnings) == ties
    assert f"The maximum in top is {peak.value:.6g} at (" in fd.save(result, tmp_path).read_text()


@pytest.mark.parametrize("kind", [pde.Max, lambda f: pde.SmoothMax(f, p=60)])
def test_a_maximum_takes_a_suspect(kind):
    """The stress of a bar that is stretched by a given amount is in proportion to its modulus."""
    domain, u, v, x = rod(ALONE, 8)
    k = fem.Constant(domain, 2e11)
    stress = k * pde.Suspect("modulus", u.dx(0)) * u.dx(0)
    ends = pde.Dirichlet(1e-3 * x, facets=lambda x: x[0] > -1)
    problem = pde.Problem((1 + x) * stress * v.dx(0) * ufl.dx, u, [ends])
    model = pde.UFLModel(problem, inputs={"k": k}, outputs={"top": kind(stress)})
    point, named = as_columns([{"k": 2e11}]), {"sensors": {}, "suspect": "modulus"}
    value = model.evaluate("top", point).values.item()
    for model.method in ("adjoint", "tangent"):
        weights = model.state_sensitivity("top", point, knots=5, **named).weights
        assert weights.sum() == pytest.approx(value, rel=1e-8)
    scaled = model.evaluate_scaled("top", point, factors=np.array([1.5]), **named)
    assert scaled == pytest.approx(1.5 * value)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_maximum_over_a_tagged_face_of_a_solid(cell):
    domain = mesh.create_unit_cube(ALONE, 2, 3, 2, mesh.CellType[cell])
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] < 1e-9)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(facets), 3))
    u, k = fem.Function(fem.functionspace(domain, ("Lagrange", 2))), fem.Constant(domain, 1.0)
    x, y, z = ufl.SpatialCoordinate(domain)
    dome = pde.Interpolation(u, k * x - x**2 - (y - 0.3) ** 2 + z)
    model = pde.UFLModel(dome, inputs={"k": k}, outputs={"top": pde.Max(u, ds(3))})
    confirm(model, "top", {"k": 0.6}, 0.09, [0.3], rtol=1e-6, step=0.02)
    with pytest.raises(InputError, match="holds no cell or facet"):
        pde.UFLModel(dome, inputs={"k": k}, outputs={"top": pde.Max(u, ds(4))})


def test_a_periodic_constraint_is_refused_by_name(tmp_path):
    script = """
from fevaldesign import pde
import dolfinx_mpc
from dolfinx import fem, mesh
from mpi4py import MPI

domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
V, k = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
u = fem.Function(V)
def build():
    return pde.UFLModel(pde.Interpolation(u, k), inputs={"k": k}, outputs={"u": pde.Mean(u)})
print(build().cautions())
periodic = dolfinx_mpc.MultiPointConstraint(V)
build()
"""
    if python("-c", "import fevaldesign.pde, dolfinx_mpc", status=None).returncode:
        pytest.skip("dolfinx_mpc is not installed; 'make test-conda' has it")
    done = python("-c", script, status=1)
    assert "dolfinx_mpc is imported" in done.stdout
    assert "has a MultiPointConstraint of dolfinx_mpc" in done.stderr

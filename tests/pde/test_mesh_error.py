"""The mesh's error of UFL models, against closed forms."""

import json

from fevaldesign import pde

# isort: split
import basix.ufl
import numpy as np
import pde_coupled
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import ROOT, command, python
from mpi4py import MPI
from noise_cases import even_noise
from pde_zoo import nominal

import fevaldesign as fd

SERIAL = MPI.COMM_SELF
HOLE = 5.0


def everywhere(x):
    return np.ones(x.shape[1], bool)


def verified(model, data=None, **keys):
    study = fd.Study(model=model, qoi="J", prediction={"load": 1}, **keys)
    return fd.verify(study, data, progress=False)


def square(n=6, cell=mesh.CellType.triangle, comm=SERIAL):
    domain = mesh.create_unit_square(comm, n, n, cell)
    return domain, fem.Constant(domain, 1.0), *ufl.SpatialCoordinate(domain)


def diffusion(comm=SERIAL, n=8, refine=False, nonlinear=False):
    """The solution is a hump at (0.7, 0.3), on a plane, and is 3 at its top."""
    domain, load, x, y = square(n, comm=comm)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    exact = load * (1 + x + y + ufl.exp(-80 * ((x - 0.7) ** 2 + (y - 0.3) ** 2)))

    def flux(w):
        return (1 + w**2 if nonlinear else 1) * ufl.grad(w)

    residual = (ufl.dot(flux(u), ufl.grad(v)) + ufl.div(flux(exact)) * v) * ufl.dx(degree=8)
    return pde.UFLModel(
        pde.Problem(residual, u, [pde.Dirichlet(exact, facets=everywhere)]),
        inputs={"load": load},
        outputs={"J": pde.PointValue(u, at=(0.7, 0.3)), "probe": pde.PointValue(u)},
        refine=(lambda: diffusion(comm, 2 * n, True, nonlinear)) if refine else None,
    )


def assert_effective(estimate, exact, within=0.1):
    assert estimate.error == pytest.approx(exact - estimate.value, rel=within)
    assert abs(estimate.extrapolated - exact) <= estimate.uncertainty


@pytest.mark.parametrize(("refine", "nonlinear"), [(True, False), (False, False), (False, True)])
def test_both_routes_find_the_error_of_a_qoi_and_of_sensors(refine, nonlinear):
    model = diffusion(n=16, refine=refine, nonlinear=nonlinear)
    data = {"load": [2, 3], "x": [0.7, 0.66], "y": [0.3, 0.33], "value": [1, 1]}
    result = verified(model, data, model_error={"refinements": 3})
    assert result.method == ("refinement" if refine else "adjoint")
    exact = [3, 6, 3 * (1.99 + np.exp(-0.2))]
    for estimate, value in zip([result.qoi, *result.experiments], exact, strict=True):
        assert_effective(estimate, value, within=0.15)


@pytest.mark.parametrize("kind", ["constant", "function", "input", "dofs"])
def test_every_kind_of_dirichlet_condition_reaches_the_higher_space(kind):
    """``u = 1 + x (1 - x)`` lies in that space, so the estimate is exact."""
    domain, load, _, _ = square(3, mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, ones = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    ones.x.array[:] = 1
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    condition = {
        "constant": fem.dirichletbc(1.0, dofs, space),
        "function": fem.dirichletbc(ones, dofs),
        "input": fem.dirichletbc(load, dofs, space),
        "dofs": pde.Dirichlet(1, dofs=dofs),
    }[kind]
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 2 * load * v) * ufl.dx
    model = pde.UFLModel(
        pde.Problem(residual, u, [condition]),
        inputs={"load": load},
        outputs={"J": u * ufl.dx},
        fixed=[ones] * (kind == "function"),
    )
    assert verified(model).qoi.extrapolated == pytest.approx(7 / 6)


def test_an_error_is_carried_through_a_chain_of_problems_on_a_mapped_domain():
    """On ``[0, 2]``, ``u = x`` is exact, ``w`` interpolates ``u²``, and ``p`` projects ``w``."""
    domain = mesh.create_unit_interval(SERIAL, 4)
    space, load = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
    (u, w, p), v = (fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
    layers = fem.Function(fem.functionspace(domain, ("DG", 0)))
    (x,) = position = ufl.SpatialCoordinate(domain)
    problems = [
        pde.Interpolation(layers, ufl.conditional(x < 1, load, 3 * load)),
        pde.Problem(u.dx(0) * v.dx(0) * ufl.dx, u, [pde.Dirichlet(x, facets=everywhere)]),
        pde.Interpolation(w, u**2),
        pde.Problem((p - w) * v * ufl.dx, p),
    ]
    outputs = {"J": layers * p * ufl.dx}
    model = pde.UFLModel(problems, inputs={"load": load}, outputs=outputs, geometry=2 * position)
    assert verified(model).qoi.extrapolated == pytest.approx(1 / 3 + 7)


@pytest.mark.parametrize("is_blocked", [False, True])
def test_stokes_flow_in_mixed_and_in_blocked_form(is_blocked):
    """``u = (y³, 0)`` and ``p = x²`` lie one degree above Taylor-Hood's elements."""
    domain, load, x, y = square(3)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    if is_blocked:
        spaces = [fem.functionspace(domain, part) for part in parts]
        unknown = u, p = [fem.Function(space) for space in spaces]
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    else:
        whole = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        unknown, spaces = fem.Function(whole), [whole.sub(0), whole.sub(1)]
        (u, p), (v, q) = ufl.split(unknown), ufl.TestFunctions(whole)
    force = load * (2 * x - 6 * y) * v[0]
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - force) * ufl.dx
    corner = mesh.locate_entities_boundary(domain, 0, lambda at: np.isclose(at[0] + at[1], 0))
    domain.topology.create_connectivity(0, 2)
    bcs = [
        pde.Dirichlet((load * y**3, 0), facets=everywhere, space=spaces[0]),
        pde.Dirichlet(0, dofs=fem.locate_dofs_topological(spaces[1], 0, corner), space=spaces[1]),
    ]
    problem = pde.Problem(residual - q * ufl.div(u) * ufl.dx, unknown, bcs)
    outputs = {"J": (p + y * u[0]) * ufl.dx}
    model = pde.UFLModel(problem, inputs={"load": load}, outputs=outputs)
    assert verified(model).qoi.extrapolated == pytest.approx(1 / 3 + 1 / 5)


@pytest.mark.parametrize("kind", ["multiplier", "boundary_unknown"])
def test_an_exact_solution_has_no_error_with_a_real_space_or_a_sub_mesh(kind):
    model, _ = pde_coupled.KINDS[kind](SERIAL)
    study = fd.Study(model=model, qoi=model.outputs[0], prediction=nominal(model))
    assert fd.verify(study, progress=False).qoi.error == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("kind", "cure"), [("truss", "mesh = false"), ("column", "'refine'")])
def test_where_the_adjoint_cannot_serve_the_result_says_so(kind, cure):
    model, _ = pde_coupled.KINDS[kind](SERIAL)
    study = fd.Study(model=model, qoi=model.outputs[0], prediction=nominal(model))
    result = fd.verify(study, progress=False)
    assert result.qoi.error is None and cure in result.warnings[0]


def test_the_cells_shares_add_up_and_are_largest_at_the_hump():
    model = diffusion(n=16)
    shares = model._discretisation().cell_shares("J", {"load": 1.0})
    places = shares.function_space.tabulate_dof_coordinates()[:, :2]
    assert shares.x.array.sum() == pytest.approx(verified(model).qoi.error, rel=0.01)
    far = np.linalg.norm(places - [0.7, 0.3], axis=1) > 0.3
    assert np.abs(shares.x.array[far]).sum() < 0.02 * np.abs(shares.x.array).sum()


@pytest.mark.parametrize("is_interpolated", [False, True])
def test_an_energy_has_an_error_though_its_first_order_vanishes(is_interpolated):
    """``u = x (1 - x)`` has the energy 1/3, of which four linear elements miss ``h² / 3``."""
    domain = mesh.create_unit_interval(SERIAL, 4)
    space, load = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    residual = (u.dx(0) * v.dx(0) - 2 * load * v) * ufl.dx
    problems, density = [pde.Problem(residual, u, [pde.Dirichlet(0, facets=everywhere)])], None
    if is_interpolated:
        density = fem.Function(fem.functionspace(domain, ("DG", 1)))
        problems.append(pde.Interpolation(density, u.dx(0) ** 2))
    energy = (density if is_interpolated else u.dx(0) ** 2) * ufl.dx
    model = pde.UFLModel(problems, inputs={"load": load}, outputs={"J": energy})
    assert verified(model).qoi.error == pytest.approx(1 / 48)
    if not is_interpolated:
        shares = model._discretisation().cell_shares("J", {"load": 1.0})
        assert shares.x.array == pytest.approx([1 / 192] * 4)


@pytest.mark.parametrize("refine", ["false", "true"])
def test_a_mesh_that_is_split_over_two_ranks_gives_the_same_estimate(tmp_path, refine):
    (tmp_path / "model.py").write_text("import dolfinx\nfrom test_mesh_error import diffusion\n")
    (tmp_path / "study.toml").write_text(
        'model = "model.py:diffusion"\nqoi = "J"\nprediction.load = 1\n'
        f"model_options = {{ n = 10, refine = {refine} }}\nmodel_error.refinements = 2"
    )
    path, errors = {"PYTHONPATH": f"{ROOT}:{ROOT}/tests:{ROOT}/tests/pde"}, []
    for ranks in 1, 2:
        words = ["verify", "study.toml", "--ranks-per-model", ranks]
        command(*words, ranks=ranks, cwd=tmp_path, env=path)
        result = json.loads((tmp_path / "verification.json").read_text())
        errors.append(result["qoi"]["error"])
        page = (tmp_path / "report.html").read_text()
        assert "<img" in page and not result["warnings"]
        assert (tmp_path / "fields/error_shares.pvd").exists() == (refine == "false")
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


def test_a_solve_that_would_not_fit_in_memory_is_declined():
    script = """
import resource
from test_mesh_error import diffusion, verified
model = diffusion(n=60, refine=True)
verified(model, model_error={"refinements": 1})
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 600_000_000,) * 2)
result = verified(model, model_error={"refinements": 6})
print(len(result.qoi.values), abs(result.qoi.extrapolated - 3) < result.qoi.uncertainty)
print(*result.warnings)
"""
    path = {"PYTHONPATH": f"{ROOT}:{ROOT}/tests:{ROOT}/tests/pde"}
    answer, warning = python("-c", script, env=path).stdout.splitlines()
    assert answer == "3 True"
    assert "Refinement 3 of the mesh was left out" in warning and "GB is free" in warning


def cooling(n, steps, refine):
    """``sin(πx)`` decays as ``exp(-π² t)``."""
    domain = mesh.create_unit_interval(SERIAL, n)
    space = fem.functionspace(domain, ("Lagrange", 1))
    load, step = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    residual = ((u - old) / step * v + u.dx(0) * v.dx(0)) * ufl.dx
    loop = pde.Transient(
        pde.Problem(residual, u, [pde.Dirichlet(0, facets=everywhere)]),
        previous={old: u},
        initial={old: load * ufl.sin(np.pi * ufl.SpatialCoordinate(domain)[0])},
        times=np.linspace(0, 0.1, steps + 1),
        step=step,
    )
    finer = refine and (lambda: cooling(refine[0] * n, refine[1] * steps, refine))
    outputs = {"J": pde.PointValue(u, at=[0.5])}
    return pde.UFLModel(loop, inputs={"load": load}, outputs=outputs, refine=finer)


def test_a_time_loop_needs_refine_and_says_what_that_leaves_as_it_is():
    both = verified(cooling(16, 8, (2, 2)))
    assert_effective(both.qoi, np.exp(-0.1 * np.pi**2))
    assert both.qoi.order == pytest.approx(1, abs=0.1) and not both.warnings
    assert [each.time_steps for each in both.meshes[:3]] == [8, 16, 32]
    assert "keeps the time steps" in verified(cooling(16, 8, (2, 1))).warnings[0]
    assert "keeps the cells" in verified(cooling(16, 8, (1, 2))).warnings[0]
    assert "no finer" in verified(cooling(16, 8, (1, 1))).warnings[0]
    without = verified(cooling(16, 8, None))
    assert without.qoi.error is None and "time loop. Give the model 'refine'" in without.warnings[0]


def kirsch(x, y, pull):
    """The stress in an infinite plate with a hole, which is pulled along y."""
    squared = x**2 + y**2
    a, cos2, sin2 = HOLE**2 / squared, (y**2 - x**2) / squared, 2 * x * y / squared
    cos4, sin4 = 2 * cos2**2 - 1, 2 * sin2 * cos2
    along = 1 - a * (1.5 * cos2 + cos4) + 1.5 * a**2 * cos4
    across = -a * (0.5 * cos2 - cos4) - 1.5 * a**2 * cos4
    shear = -a * (0.5 * sin2 + sin4) + 1.5 * a**2 * sin4
    return [[pull * across, pull * shear], [pull * shear, pull * along]]


def true_strain(pull, x):
    (across, _), (_, along) = kirsch(x, 0, pull)
    return 1e6 * (along - 0.3 * across) / 70_000


def plate(n, cell=mesh.CellType.quadrilateral, unit=1.0):
    """A quarter of a ring around that hole, with Kirsch's traction on its outer edge."""
    domain = mesh.create_unit_square(SERIAL, n, n, cell)
    outer = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
    radius, angle = HOLE * 5 ** domain.geometry.x[:, 0], np.pi / 2 * domain.geometry.x[:, 1]
    domain.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(outer), 1))
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    pull, modulus, nu = (fem.Constant(domain, c) for c in (100 * unit, 70_000 * unit, 0.3))
    strain = ufl.sym(ufl.grad(u))
    suspect = pde.Suspect("material", ufl.sqrt(ufl.inner(strain, strain) + 1e-16))
    stress = modulus * suspect / (1 + nu) * (strain + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))
    traction = ufl.as_tensor(kirsch(*ufl.SpatialCoordinate(domain), pull)) * ufl.FacetNormal(domain)
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx - ufl.dot(traction, v) * ds(1, degree=4)
    bcs = [
        pde.Dirichlet(0, facets=lambda x, i=i: abs(x[i]) < 1e-9, space=space.sub(i)) for i in (0, 1)
    ]
    return pde.UFLModel(
        pde.Problem(residual, u, bcs),
        inputs={"pull": pull, "modulus": modulus, "nu": nu},
        outputs={
            "peak": pde.PointValue(1e6 * strain[1, 1], at=(HOLE, 0)),
            "gauge": pde.PointValue(1e6 * strain[1, 1], at=("x", 0)),
        },
        refine=lambda: plate(2 * n, cell, unit),
    )


def plate_study(model, unit=1.0, **keys):
    parameters = {"modulus": 70_000 * unit, "nu": 0.3}
    return fd.Study(
        model=model, qoi="peak", prediction={"pull": 100 * unit}, parameters=parameters, **keys
    )


def test_a_coarse_plate_is_blamed_on_its_mesh_and_a_real_flaw_is_still_found():
    study = plate_study(
        plate(6),
        observables={"gauge": {"noise_sd": "0.5%"}},
        model_error={"tolerance": "3%", "refinements": 3},
    )
    pulls, places = np.repeat([[70, 70, 70, 40, 10], [6, 7, 20, 10, 20]], 6, axis=1)
    exact, peak = true_strain(pulls, places), true_strain(100, HOLE)
    readings = exact * (1 + 0.005 * np.tile(even_noise(6), 5))
    result = fd.predict(study, {"pull": pulls, "x": places, "value": readings}, progress=False)
    assert result.mesh.extrapolated == pytest.approx(peak, rel=2e-3)
    assert result.qoi.median == pytest.approx(peak, rel=0.01)
    assert result.verdict != "adequate" and result.mesh.refine_first
    assert (result.flaw_seen, result.culprits[0].kind) == (False, "mesh")
    softer = {"pull": pulls, "x": places, "value": readings * (1 + exact / 20_000)}
    flawed = fd.predict(study, softer, progress=False)
    assert flawed.flaw_seen and flawed.culprits[0].kind != "mesh"
    assert flawed.qoi.interval[0] > 1.05 * peak
    # A flaw that is smaller than the mesh's error is not put down to the mesh.
    slight = softer | {"value": readings * (1 + exact / 80_000)}
    flawed = fd.predict(study, slight, progress=False)
    assert flawed.flaw_seen and flawed.culprits[0].kind != "mesh"


def test_the_figures_of_check_do_not_depend_on_units():
    checks = [
        fd.check(plate_study(plate(48, unit=unit), unit), progress=False) for unit in (1.0, 1e6)
    ]
    assert not checks[1].warnings
    assert checks[1].mesh_change["peak"] == pytest.approx(checks[0].mesh_change["peak"], rel=1e-3)
    value = checks[0].own_values[0].value
    error = true_strain(100, HOLE) / value - 1
    assert checks[1].mesh_error["peak"] == pytest.approx(abs(error) / 2**0.5, rel=0.2)
    coarse = fd.check(plate_study(plate(6)), progress=False)
    assert any("The mesh's error of 'peak'" in warning for warning in coarse.warnings)


def test_where_cells_meet_a_gradient_is_the_mean_of_theirs():
    domain = mesh.create_unit_interval(SERIAL, 4)
    space, load = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    residual = (u.dx(0) * v.dx(0) - 2 * load * v) * ufl.dx
    model = pde.UFLModel(
        pde.Problem(residual, u, [pde.Dirichlet(0, facets=everywhere)]),
        inputs={"load": load},
        outputs={"slope": pde.PointValue(u.dx(0)), "J": pde.PointValue(u.dx(0), at=[0.25])},
    )
    point, places = {"load": np.array([3.0])}, {"x": np.array([0.24, 0.25, 0.26])}
    for model.method in "auto", "adjoint", "tangent":
        values, gradients = model.evaluate("slope", point, sensors=places, wrt=["load"])
        assert gradients[0, :, 0] == pytest.approx([0.75, 0.5, 0.25])  # u' = load (1 - 2 x)
        assert values[0] == pytest.approx([2.25, 1.5, 0.75])
        assert model.evaluate("J", point).values.item() == pytest.approx(1.5)


def test_a_peak_at_a_vertex_of_triangles_converges():
    result = fd.verify(plate_study(plate(8, mesh.CellType.triangle)), progress=False)
    assert_effective(result.qoi, true_strain(100, HOLE))

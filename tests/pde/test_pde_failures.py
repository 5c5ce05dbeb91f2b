"""Mistakes in a model's definition, hidden dependence, and solves that fail."""

import runpy

import basix.ufl
import numpy as np
import pde_zoo
import pytest
import ufl
from dolfinx import fem
from helpers import python
from mpi4py import MPI
from older_dolfinx import respelt
from pde_zoo import constants, dofs_on, evaluate, left, right, scalar
from petsc4py import PETSc
from ufl import dot, dx, grad

from fevaldesign import pde
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.pde import compat

SELF = MPI.COMM_SELF


def poisson(u, v, k, coefficient=1, bcs=None, options=None, **keywords):
    bcs = [pde.Dirichlet(0, facets=left)] if bcs is None else bcs
    residual = (coefficient * dot(grad(u), grad(v)) - k * v) * dx
    keywords = {"inputs": {"k": k}, "outputs": {"total": u * dx}} | keywords
    return pde.UFLModel(pde.Problem(residual, u, bcs, petsc_options=options), **keywords)


@pytest.fixture
def parts():
    domain, u, v, _ = scalar(SELF)
    return u, v, fem.Constant(domain, 1.0)


def test_data_filled_in_python_are_refused_by_name_until_vouched_for(parts):
    u, v, k = parts
    space = u.function_space
    kappa, wall = fem.Function(space), fem.Function(space)
    kappa.interpolate(fem.Expression(2 * k, compat.interpolation_points(space)))
    double, ambient = constants(space.mesh, double=2, ambient=3).values()
    bcs = [fem.dirichletbc(wall, dofs_on(space, left))]
    bcs += [fem.dirichletbc(ambient, dofs_on(space, right), space)]
    data = {"kappa": kappa, "wall": wall, "double": double, "ambient": ambient}
    for name in data:
        others = [value for other, value in data.items() if other != name]
        with pytest.raises(InputError, match=rf"reads '{name}'.*fixed=\[{name}\].*Interpolation"):
            poisson(u, v, k, kappa * double, bcs, fixed=others)
    assert poisson(u, v, k, kappa * double, bcs, fixed=list(data.values())).outputs == ("total",)


SCRIPT = """
import math, numpy as np, ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from older_dolfinx import respelt
from pde_zoo import dx, pde, scalar

def doubled(constant):
    return 2 * constant.value  # helper

def build(comm):
    domain, u, v, x = scalar(comm)
    V, w = u.function_space, ufl.TrialFunction(u.function_space)
    k, other, kappa = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0), fem.Function(V)
    inputs = {{"k": k, "other": other}}
    def profile(x):
        return k.value * x[0]  # profile
    a = 1
    {line}  # line
    problem = pde.Problem((u - kappa - a * k * other) * v * ufl.dx, u)
    model = pde.UFLModel(problem, inputs=inputs, outputs={{"h": u * ufl.dx}}, fixed=[kappa])
    return model, k.value
"""
FREEZING = {
    "a = np.exp(k.value)": "line",
    "a = math.exp(inputs['k'])": "line",
    "kappa.interpolate(lambda x: float(k) * x[0])": "line",
    "kappa.interpolate(profile)": "profile",
    "a = doubled(k)": "helper",
    "e = fem.Expression(2 * k, V.element.interpolation_points); kappa.interpolate(e)": "line",
    "p = LinearProblem(w * v * dx, k * v * dx, u=kappa, petsc_options_prefix='a')": "line",
    "a = 1 if k.value > 0.5 else 2": "line",
    "if k.value > 0.5: a = 2": "line",
    "for _ in range(int(k.value)): a += 1": "line",
    "domain.geometry.x[:] *= k.value": "line",
    "nodes = domain.geometry.x; nodes *= float(k)": "line",
    "numbers = []; numbers.append(float(k)); a = numbers[0]": "line",
    "np.put(kappa.x.array, [0], k.value)": "line",
    "with kappa.x.petsc_vec.localForm() as own: own.set(float(k))": "line",
    "if k.value <= 0: raise ValueError(k.value)": None,
    "assert k.value > 0": None,
    "peclet = 2 / float(k); print(peclet)": None,
    "a = float(k); a = 3": None,
    "b = np.append([1], k.value); a = np.sqrt(2)": None,
    "np.testing.assert_array_less(0, k.value)": None,
    "log = dict(); log['k'] = float(k)": None,
    "print(k.value); k.value = 2; k.value[...] = 3; text = f'{float(k)}'": None,
    "u.interpolate(fem.Expression(2 * k, V.element.interpolation_points))": None,
    "p = LinearProblem(w * v * dx, k * v * dx, u=u, petsc_options_prefix='a')": None,
}


@pytest.mark.parametrize("line", FREEZING)
def test_a_line_that_freezes_an_input_is_pointed_out_even_if_vouched_for(line, tmp_path):
    source = respelt(SCRIPT.format(line=line))
    (tmp_path / "mine.py").write_text(source)
    doubts = runpy.run_path(str(tmp_path / "mine.py"))["build"](SELF)[0].doubts()
    if FREEZING[line] is None:
        assert doubts == {}
    else:
        number = source[: source.index(f"# {FREEZING[line]}")].count("\n") + 1
        assert list(doubts) == ["k"]
        assert doubts["k"].startswith(f"mine.py, line {number} uses the present value of")


@pytest.mark.parametrize("kind", ["Function", "Constant"])
def test_fixed_data_that_change_later_are_refused(parts, kind):
    u, v, k = parts
    data = (
        fem.Function(u.function_space)
        if kind == "Function"
        else fem.Constant(u.function_space.mesh, 0.0)
    )
    model = poisson(u, v, k, 1 + data, fixed=[data])
    evaluate(model, "total", {"k": 1})
    (data.x.array if kind == "Function" else data.value)[...] = 2
    with pytest.raises(InputError, match="'data' has changed since the model was built"):
        evaluate(model, "total", {"k": 2})


def step(condition):
    return ufl.conditional(condition, 1.0, 0.0)


def upwind(a, u, v):
    flow = dot(ufl.as_vector([a * u, 1]), ufl.FacetNormal(u.function_space.mesh))("+")
    return flow * ufl.conditional(flow > 0, u("+"), u("-")) * ufl.jump(v) * ufl.dS


#: Terms of a residual, and the inputs that move a jump in them. The unknown depends on a and k.
SWITCHES = {
    "heater": ("a", lambda a, x, t, u, v: step(x[0] < a) * v * dx),
    "branch holds a": ("a", lambda a, x, t, u, v: ufl.conditional(x[0] < a, a * u, 0) * v * dx),
    "sign": ("a", lambda a, x, t, u, v: 1e-6 * ufl.sign(x[1] - a) * v * ufl.ds),
    "disc": ("a", lambda a, x, t, u, v: step(dot(x, x) < a**2) * dot(grad(u), grad(v)) * dx),
    "switch-off": ("a", lambda a, x, t, u, v: step(t < 100 * a) * v * dx),
    "melting": ("ak", lambda a, x, t, u, v: (a + step(u > 273)) * u * v * dx),
    "fixed jump": ("", lambda a, x, t, u, v: a * step(ufl.And(x[0] < 0.5, t < 20)) * v * dx),
    "regime": ("", lambda a, x, t, u, v: step(a > 0.3) * x[0] * v * dx),
    "ramp": ("", lambda a, x, t, u, v: ufl.conditional(x[0] < a, ufl.sqrt(a - x[0]), 0) * v * dx),
    "kink": ("", lambda a, x, t, u, v: ufl.conditional(u > 273, u - 273 + a, a) * v * dx),
    "contact": ("", lambda a, x, t, u, v: ufl.derivative(ufl.max_value(u - a, 0) ** 2 * dx, u)),
    "power law": ("", lambda a, x, t, u, v: a * ufl.sign(u) * abs(u) ** 1.5 * v * dx),
    "pole": ("", lambda a, x, t, u, v: ufl.conditional(a / u > 0, (a / u) ** 2, 0) * v * dx),
    "upwind": ("", lambda a, x, t, u, v: upwind(a, u, v)),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_jump_that_an_input_moves_is_pointed_out_and_a_harmless_switch_is_not(name):
    domain, u, v, x = scalar(SELF)
    a, k, t = constants(domain, a=0.4, k=1, t=0).values()
    old, (moved, term) = fem.Function(u.function_space), SWITCHES[name]
    problem = pde.Problem((u - old - k) * v * dx + term(a, x, t, u, v), u)
    loop = pde.Transient(problem, previous={old: u}, initial={old: 0}, times=[0, 60], time=t)
    outputs = {"peak": pde.SmoothMax(u - 1)}
    doubts = pde.UFLModel(loop, inputs={"a": a, "k": k}, outputs=outputs).doubts()
    assert "".join(doubts) == moved
    assert all("moves a jump" in doubt and "tanh" in doubt for doubt in doubts.values())


def test_a_moving_jump_is_found_in_boundary_data_and_in_outputs(parts):
    u, v, k = parts
    edge = step(ufl.SpatialCoordinate(u.function_space.mesh)[1] < k)
    assert "k" in poisson(u, v, k, bcs=[pde.Dirichlet(edge, facets=left)]).doubts()
    assert "k" in poisson(u, v, k, outputs={"area": step(u > 0.2) * dx}).doubts()


def other_mesh(u):
    return scalar(SELF)[1] * dx


MISTAKES = {
    "No output depends on the input 'idle'": lambda u, k: {
        "inputs": {"k": k, "idle": fem.Constant(u.function_space.mesh, 1.0)}
    },
    "'k' is a float": lambda u, k: {"inputs": {"k": 1.0}},
    "Name an entry": lambda u, k: {
        "inputs": {"k": fem.Constant(u.function_space.mesh, (1.0, 2.0))}
    },
    "same Constant": lambda u, k: {"inputs": {"k": k, "again": k}},
    "listed as fixed": lambda u, k: {"fixed": [k]},
    "'h': An output must be one number": lambda u, k: {"outputs": {"h": u}},
    "test or a trial": lambda u, k: {"outputs": {"h": ufl.TestFunction(u.function_space) * dx}},
    "outside the mesh": lambda u, k: {"outputs": {"h": pde.PointValue(u, at=(2, 0))}},
    "needs 2 coordinate": lambda u, k: {"outputs": {"h": pde.PointValue(u, at=("x",))}},
    "both an input and a sensor": lambda u, k: {"outputs": {"h": pde.PointValue(u, at=("k", 0))}},
    "cannot be a Constant": lambda u, k: {"outputs": {"h": pde.PointValue(u, at=(k, 0))}},
    "scalar UFL expression": lambda u, k: {"outputs": {"h": pde.Mean(grad(u))}},
    "need a Transient": lambda u, k: {"outputs": {"h": pde.AtTime(u * dx)}},
    "in place of NumPy's": lambda u, k: {"outputs": {"h": pde.Formula(np.sqrt, u * dx)}},
    "on one mesh": lambda u, k: {"outputs": {"h": other_mesh(u)}},
    "no degree of freedom": lambda u, k: {"bcs": [pde.Dirichlet(0, facets=lambda x: x[0] > 2)]},
    r"has shape \(2,\)": lambda u, k: {"bcs": [pde.Dirichlet((k, 1), facets=left)]},
    "not a function": lambda u, k: {"bcs": [pde.Dirichlet(lambda x: x[0], facets=left)]},
    "their own problem": lambda u, k: {"bcs": [pde.Dirichlet(u, facets=left)]},
    "'geometry' must be a vector": lambda u, k: {"geometry": k},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(parts, message):
    u, v, k = parts
    with pytest.raises(InputError, match=message):
        poisson(u, v, k, **MISTAKES[message](u, k))


def test_mistakes_in_chains_and_loops_are_named(parts):
    u, v, k = parts
    old = fem.Function(u.function_space)
    one = pde.Problem((u - old - k) * v * dx, u)
    loop = {"previous": {old: u}, "initial": {old: 0}, "times": [0, 1, 2]}
    mistakes = {
        "read before it is computed": [one, pde.Interpolation(old, k)],
        "same Function": [one, one],
        "must come last": [pde.Transient(one, **loop), one],
        "not equal": pde.Transient(one, **loop | {"times": [0, 1, 3]}),
        "increasing": pde.Transient(one, **loop | {"times": [1, 0]}),
        "one value for each key": pde.Transient(one, **loop | {"initial": {u: 0}}),
        "not inputs": pde.Transient(one, **loop, step=k),
        "both a trial function and its unknown": pde.Problem(
            ufl.TrialFunction(u.function_space) * v * dx == k * u * v * dx, u
        ),
        "Wrap a residual": one.residual,
    }
    for message, problems in mistakes.items():
        with pytest.raises(InputError, match=message):
            pde.UFLModel(problems, inputs={"k": k}, outputs={"total": u * dx})


def test_a_singular_matrix_is_an_error_and_the_next_point_is_solved(parts):
    u, v, k = parts
    residual = (dot(grad(u), grad(v)) + ufl.sqrt(k) * u * v - v) * dx
    for options in (None, {"pc_factor_mat_solver_type": "mumps"}):
        problem = pde.Problem(residual, u, petsc_options=options)
        model = pde.UFLModel(problem, inputs={"k": k}, outputs={"total": u * dx})
        for value, cause in ((0, "did not converge"), (-1, "not finite")):
            with pytest.raises(ComputationError, match=f"'total' at k = {value}: .*{cause}"):
                evaluate(model, "total", {"k": value})
            assert evaluate(model, "total", {"k": 4 + 5 * value**2})[0][0] == pytest.approx(
                1 / (2 - value)
            )


def test_petsc_options_pass_through_and_an_unconverged_iteration_is_an_error(parts):
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_error_if_not_converged": True}
    expected = evaluate(poisson(*parts), "total", {"k": 2})[0]
    assert evaluate(poisson(*parts, options=options), "total", {"k": 2})[0] == pytest.approx(
        expected
    )
    with pytest.raises(ComputationError, match=r"at k = 2: .*DIVERGED_(MAX_IT|ITS)"):
        evaluate(poisson(*parts, options=options | {"ksp_max_it": 2}), "total", {"k": 2})
    with pytest.raises(InputError, match=r"PETSc refused petsc_options: .*gmers"):
        evaluate(poisson(*parts, options={"ksp_type": "gmers"}), "total", {"k": 2})


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this petsc4py lacks Options.used")
def test_a_misspelt_option_is_pointed_out(parts):
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtl": 1e-3}
    with pytest.warns(UserWarning, match=r"did not use .*ksp_rtl"):
        evaluate(poisson(*parts, options=options), "total", {"k": 2})


def bratu(comm, **keywords):
    """With u = 0 at both ends of the square, there is no solution past k = 3.51."""
    domain, u, v, _ = scalar(comm, 8)
    k = fem.Constant(domain, 1.0)
    residual = (dot(grad(u), grad(v)) - k * ufl.exp(u) * v) * dx
    bcs = [pde.Dirichlet(0, facets=left), pde.Dirichlet(0, facets=right)]
    problem = pde.Problem(residual, u, bcs, **keywords)
    return pde.UFLModel(problem, inputs={"k": k}, outputs={"total": u * dx})


@pytest.mark.parametrize(
    "options",
    [None, {"snes_rtol": 1e-12, "snes_linesearch_type": "bt"}, {"snes_type": "newtontr"}],
)
def test_newton_failing_names_the_inputs_and_leaves_the_model_usable(options):
    model = bratu(SELF, petsc_options=options)
    evaluate(model, "total", {"k": 3.4})
    for value in (5, 1e4):
        with pytest.raises(ComputationError, match=f"at k = {value:g}: Newton's method did not"):
            evaluate(model, "total", {"k": value})
    found, expected = (evaluate(m, "total", {"k": 1}) for m in (model, bratu(SELF)))
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(expected), rtol=1e-9)
    assert evaluate(model, "total", {"k": 0})[0][0] == pytest.approx(0, abs=1e-14)


def test_load_stepping_reaches_what_a_few_newton_steps_cannot(parts):
    u, v, k = parts
    problem = pde.Problem(
        (ufl.exp(u) - k) * v * dx,
        u,
        petsc_options={"snes_max_it": 8, "snes_linesearch_type": "none"},
    )
    model = pde.UFLModel(problem, inputs={"k": k}, outputs={"total": u * dx})
    found = np.column_stack(evaluate(model, "total", {"k": 50}))
    np.testing.assert_allclose(found[0], [np.log(50), 1 / 50], rtol=1e-11)


def test_a_small_field_converges_beside_a_huge_one(parts):
    scalar_u, _, k = parts
    element = basix.ufl.mixed_element([scalar_u.ufl_element()] * 2)
    both = fem.Function(fem.functionspace(scalar_u.function_space.mesh, element))
    (huge, small), (v, w) = ufl.split(both), ufl.TestFunctions(both.function_space)
    residual = ((huge - 1e9) * v + (ufl.exp(1e3 * small) - k) * w) * dx
    model = pde.UFLModel(pde.Problem(residual, both), inputs={"k": k}, outputs={"h": small * dx})
    assert evaluate(model, "h", {"k": 5})[0][0] == pytest.approx(1e-3 * np.log(5), rel=1e-11)


def test_a_pressure_fixed_only_up_to_a_constant_is_refused_unless_allowed_for():
    def cavity(options=None, pinned=False, leak=0):
        domain, scalar_u, _, x = scalar(SELF, 8)
        elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), scalar_u.ufl_element()]
        space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        flow, nu = fem.Function(space), fem.Constant(domain, 0.01)
        (u, p), (v, q) = ufl.split(flow), ufl.TestFunctions(space)
        momentum = nu * ufl.inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * ufl.div(v)
        lid = (16 * x[0] ** 2 * (1 - x[0]) ** 2 * x[1], leak * x[1])
        bcs = [pde.Dirichlet(lid, facets=lambda x: x[0] > -1, space=space.sub(0))]
        if pinned:
            first = space.sub(1).dofmap.list[0, :1]
            bcs.append(pde.Dirichlet(0, dofs=first, space=space.sub(1)))
        problem = pde.Problem((momentum - q * ufl.div(u)) * dx, flow, bcs, petsc_options=options)
        model = pde.UFLModel(problem, inputs={"nu": nu}, outputs={"energy": dot(u, u) * dx})
        return model.evaluate("energy", {"nu": np.linspace(0.01, 0.011, 3)}).values

    allowed = {"mat_mumps_icntl_24": 1}
    np.testing.assert_allclose(cavity(allowed), cavity(pinned=True), rtol=1e-10)
    with pytest.raises(ComputationError, match=r"not unique.*mat_mumps_icntl_24"):
        cavity()
    with pytest.raises(ComputationError, match="did not converge"):
        cavity(allowed, leak=0.1)  # an incompressible flow cannot only leave


def test_an_unloaded_body_converges_from_a_warm_start():
    model = pde_zoo.hyperelastic(SELF)
    loaded = evaluate(model, "gauge", {"shear": 1, "pull": 0.5, "load": 0.1})[0]
    model._context.variables.inputs["load"][0].value[0] = 0
    assert evaluate(model, "gauge", {"shear": 1, "pull": 0, "load": 0})[0] == pytest.approx(1)
    assert loaded.min() > 1.5


def test_without_dolfinx_the_import_says_what_to_install(tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError('not installed')")
    script = (
        "import fevaldesign.errors\n"
        "try: import fevaldesign.pde\n"
        "except ImportError as e: print(isinstance(e, fevaldesign.errors.InputError), e)"
    )
    printed = python("-c", script, cwd=tmp_path).stdout
    assert printed.startswith("True") and "pip install 'fevaldesign[pde]'" in printed

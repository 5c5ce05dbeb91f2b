"""Suspects in UFL models. Run as a script, it does the Taylor tests on the ranks that it has."""

from fevaldesign import pde

# isort: split
import sys
from functools import cache

import basix.ufl
import numpy as np
import pde_zoo
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import python
from mpi4py import MPI
from pde_zoo import left, right
from ufl import dot, grad

from fevaldesign.cases.river import river
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.model.suspects import knots_between
from fevaldesign.pde import compat

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
KNOTS = 5
#: The shape of a flaw: its value at each knot.
SHAPE = np.array([0.9, -0.6, 1.0, 0.3, -0.8])
POINT = {"k": 1.3, "size": 1.2}
SENSORS = {"x": [0.3, 0.85], "y": [0.6, 0.2], "t": [0.13, 0.3]}


class Doubted:
    """The factor of a model that has a suspect."""

    def __init__(self, domain):
        self.inputs = {}

    def __call__(self, state):
        return pde.Suspect("doubt", state)


class Plain(Doubted):
    def __call__(self, state):
        return 1


class Flawed:
    """A factor that really follows the state: ``1 + offset + e * SHAPE``, linear between knots."""

    def __init__(self, domain):
        names = ["e", "offset", *(f"knot{j}" for j in range(KNOTS))]
        self._numbers = fem.Constant(domain, np.arange(len(names), dtype=float))
        self.inputs = {name: self._numbers[index] for index, name in enumerate(names)}

    def __call__(self, state):
        e, offset, *knots = self.inputs.values()
        shape = SHAPE[0]
        for low, high, rise in zip(knots, knots[1:], np.diff(SHAPE), strict=False):
            shape += rise * ufl.max_value(0, ufl.min_value(1, (state - low) / (high - low)))
        return 1 + offset + e * shape


@cache
def steady(kind, shared=False):
    """A problem with no input, an interpolation, then a mixed nonlinear problem under a map."""
    domain, w, v, x = pde_zoo.scalar(WORLD if shared else SELF, 3)
    factor, inputs = kind(domain), pde_zoo.constants(domain, **POINT)
    k, size = inputs.values()
    rule = {"quadrature_degree": 2}
    dx, ds = ufl.dx(domain, metadata=rule), pde_zoo.sides(domain)(2, metadata=rule)
    normal, space = ufl.FacetNormal(domain), w.function_space

    trial = w if kind is Flawed else ufl.TrialFunction(space)
    a, load = factor(trial - 0.1) * dot(grad(trial), grad(v)) * dx, (1 + x[1]) * v * dx
    first = pde.Problem(
        a - load if kind is Flawed else a == load, w, [pde.Dirichlet(0, facets=left)]
    )
    lift, source = ufl.as_vector([size * x[0], x[1] + 0.1 * w]), fem.Function(space)

    linear = basix.ufl.element("Lagrange", "triangle", 1)
    both = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([linear, linear])))
    (u, c), (du, dc) = ufl.split(both), ufl.TestFunctions(both.function_space)
    energy = k * factor(w * k) * dot(grad(u), grad(u)) / 2 * dx
    residual = ufl.derivative(energy, both, ufl.TestFunction(both.function_space))
    residual += ((c - ufl.sin(factor(c) * u)) * dc + (c - source) * du) * dx
    residual += factor(dot(grad(u), normal)) * u * du * ds
    edge = pde.Dirichlet(w + 0.2, facets=left, space=both.function_space.sub(0))
    return pde.UFLModel(
        [first, pde.Interpolation(source, 1 + k * w**2), pde.Problem(residual, both, [edge])],
        inputs=inputs | factor.inputs,
        geometry=lift,
        outputs={
            "flux": pde.Flux(-k * factor(u) * grad(u), ds) / pde.Mean(c, dx),
            "probe": pde.PointValue(factor(u) * c),
        },
    )


@cache
def transient(kind, shared=False, memory=1024):
    """A linear bar, with states that read both time levels, and the time at one end."""
    domain = mesh.create_unit_interval(WORLD if shared else SELF, 6)
    factor, inputs = kind(domain), pde_zoo.constants(domain, **POINT)
    k, size = inputs.values()
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    time, step = fem.Constant(domain, 0.0), fem.Constant(domain, 1.0)
    dx, ds = ufl.dx(degree=2), pde_zoo.sides(domain)(2)
    flux = k * (factor(u) * grad(u) + factor(old) * grad(old)) / 2
    residual = ((u - old) / step * v + dot(flux, grad(v))) * dx + factor(u - time) * u * v * ds
    loop = pde.Transient(
        pde.Problem(residual, u, [pde.Dirichlet(size * time, facets=left)]),
        previous={old: u},
        initial={old: ufl.SpatialCoordinate(domain)[0]},
        times=[0, 0.05, 0.1, 0.2, 0.3, 0.5],
        time=time,
        step=step,
    )
    outputs = {
        "flux": pde.TimeIntegral(pde.Flux(-k * factor(u) * grad(u), ds)),
        "probe": pde.AtTime(pde.PointValue(u)),
    }
    return pde.UFLModel(loop, inputs=inputs | factor.inputs, outputs=outputs, memory=memory)


def pairs(model, output, point=POINT):
    """Return two rows with one point, as a table of points and one of sensors."""
    sensors = {name: np.array(SENSORS[name]) for name in model.sensor_parameters(output)}
    return {name: np.full(2, float(value)) for name, value in point.items()}, sensors


def sensitivity(model, output, point=POINT, method="auto", knots=KNOTS):
    points, sensors = pairs(model, output, point)
    model.method = method
    try:
        return model.state_sensitivity(
            output, points, sensors=sensors, suspect="doubt", knots=knots
        )
    finally:
        model.method = "auto"


def scaled(model, output, factors, point=POINT):
    points, sensors = pairs(model, output, point)
    factors = np.full(2, factors)
    return model.evaluate_scaled(output, points, sensors=sensors, suspect="doubt", factors=factors)


def plain(model, output, point=POINT, wrt=()):
    points, sensors = pairs(model, output, point)
    return model.evaluate_pairs(output, points, sensors=sensors, wrt=wrt)


def flawed(build, output, knots, e=0.0, offset=0.0):
    point = POINT | {"e": e, "offset": offset} | {f"knot{j}": x for j, x in enumerate(knots)}
    return plain(build(Flawed), output, point).values[:, 0]


def taylor_rates(build, output, found):
    base, slope = flawed(build, output, found.states[0]), found.weights @ SHAPE
    steps = 1e-3 / 2.0 ** np.arange(3)
    rest = [flawed(build, output, found.states[0], e) - base - e * slope for e in steps]
    return -np.diff(np.log2(np.abs(rest)), axis=0)


CASES = [(build, output) for build in (steady, transient) for output in ("flux", "probe")]
each_case = pytest.mark.parametrize(("build", "output"), CASES)


@each_case
@pytest.mark.parametrize("method", ["adjoint", "tangent"])
def test_weights_pass_a_taylor_test(build, output, method):
    found = sensitivity(build(Doubted), output, method=method)
    np.testing.assert_allclose(taylor_rates(build, output, found), 2, atol=0.1)


@each_case
def test_a_uniform_factor_gives_the_flawed_models_values(build, output):
    expected = flawed(build, output, np.arange(KNOTS), offset=0.3)
    np.testing.assert_allclose(scaled(build(Doubted), output, 1.3), expected, rtol=1e-9)


def tabulated(model, output, knots):
    points, sensors = pairs(model, output, POINT)
    flaws = {"doubt": (knots, 1 + 0.2 * SHAPE)}
    return model.evaluate_flawed(output, points, sensors=sensors, flaws=flaws)


@each_case
def test_a_tabulated_factor_gives_the_flawed_models_values(build, output):
    model = build(Doubted)
    before, knots = plain(model, output).values, sensitivity(model, output).states[0]
    expected = flawed(build, output, knots, e=0.2)
    np.testing.assert_allclose(tabulated(model, output, knots), expected, rtol=1e-7)
    np.testing.assert_allclose(plain(model, output).values, before, rtol=1e-9)


@each_case
def test_weights_sum_to_the_derivative_for_a_uniform_factor(build, output):
    model, step = build(Doubted), 1e-5
    slope = (scaled(model, output, 1 + step) - scaled(model, output, 1 - step)) / (2 * step)
    for knots in (1, 13):
        weights = sensitivity(model, output, knots=knots).weights
        np.testing.assert_allclose(weights.sum(axis=1), slope, rtol=1e-6)


def test_on_two_ranks():
    environment = {"PYTHONPATH": ":".join(sys.path)}
    done = python("-m", "mpi4py", __file__, ranks=2, timeout=240, env=environment)
    assert done.stdout.count("done") == 2


def test_calls_do_not_disturb_one_another():
    model, other, wrt = transient(Doubted), {"k": 0.7, "size": 2.0}, ["k", "size"]
    calls = [
        lambda model, point: plain(model, "flux", point, wrt).gradients,
        lambda model, point: scaled(model, "flux", 1.7, point),
        lambda model, point: sensitivity(model, "flux", point).weights,
        lambda model, point: sensitivity(model, "probe", point).weights,
    ]
    cases = [(call, point) for call in calls for point in (POINT, other)]
    expected = [call(transient.__wrapped__(Doubted), point) for call, point in cases]
    for each in (model, transient(Doubted, memory=0)):
        for index in np.random.default_rng(0).integers(len(cases), size=40):
            call, point = cases[index]
            np.testing.assert_array_equal(call(each, point), expected[index])


def test_knots_span_all_times_whatever_the_sensors():
    model, point = transient(Doubted), {name: np.array([x]) for name, x in POINT.items()}
    early = {"x": np.array([0.5]), "t": np.array([0.01])}
    found = model.state_sensitivity("probe", point, sensors=early, suspect="doubt", knots=KNOTS)
    np.testing.assert_array_equal(found.states[0], sensitivity(model, "probe").states[0])
    end = model.evaluate("probe", point, sensors={"x": np.ones(1), "t": np.array([0.5])}).values
    assert found.states[0, 0] == pytest.approx(end.item() - 0.5)


CELLS = 8


def bar(state=lambda u, x, k: u, name="doubt", comm=SELF, **keywords):
    """``-(k s u')' = 0``, with ``u(0) = 0`` and a flux ``size`` into the other end."""
    domain = mesh.create_unit_interval(comm, CELLS)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)[0]
    inputs, ds = pde_zoo.constants(domain, **POINT), pde_zoo.sides(domain)
    k, size = inputs.values()
    factor = 1 if state is None else pde.Suspect(name, state(u, x, k))
    residual = k * factor * dot(grad(u), grad(v)) * ufl.dx - size * v * ds(2)
    outputs = {
        "end": pde.PointValue(u, at=[1]),
        "probe": pde.PointValue(u),
        "halves": pde.RegionMeans(k * factor * u.dx(0), pde_zoo.halves(domain)),
        "load": 2 * size,
    }
    problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=left)])
    return pde.UFLModel(problem, inputs=inputs, outputs=outputs, **keywords)


@pytest.mark.parametrize("method", ["adjoint", "tangent"])
def test_a_bar_has_its_closed_form(method):
    """Cell ``i`` adds ``size / (k s_i CELLS)`` to the end's value, with ``s_i`` at its midpoint."""
    model, slope = bar(), POINT["size"] / POINT["k"]
    states = slope * (np.arange(CELLS) + 0.5) / CELLS
    knots = knots_between(states[0], states[-1], KNOTS)
    weights = [-slope * np.interp(states, knots, unit).mean() for unit in np.eye(KNOTS)]
    found = sensitivity(model, "end", method=method)
    np.testing.assert_allclose(found.states, [knots] * 2, rtol=1e-12)
    np.testing.assert_allclose(found.weights, [weights] * 2, rtol=1e-12)
    np.testing.assert_allclose(scaled(model, "end", [0.5, 4]), [2 * slope, slope / 4], rtol=1e-12)

    # The flux is the load, whatever the conductivity: its own term cancels that of the solution.
    model.method, points, halves = method, pairs(model, "end")[0], model.candidates("halves")
    found = model.state_sensitivity("halves", points, sensors=halves, suspect="doubt", knots=KNOTS)
    np.testing.assert_allclose(found.weights, 0, atol=1e-13)
    values = model.evaluate_scaled(
        "halves", points, sensors=halves, suspect="doubt", factors=np.array([2.0, 3.0])
    )
    np.testing.assert_allclose(values, POINT["size"])


@pytest.mark.parametrize(
    ("state", "value"),
    [
        (lambda u, x, k: -k, -POINT["k"]),
        (lambda u, x, k: x.dx(0) - 1, 0),
        (lambda u, x, k: u.dx(0), POINT["size"] / POINT["k"]),
    ],
)
def test_a_constant_state_puts_all_weight_on_the_first_knot(state, value):
    found = sensitivity(bar(state), "end")
    np.testing.assert_allclose(found.states, value)
    np.testing.assert_allclose(found.weights[0], [-POINT["size"] / POINT["k"], 0, 0, 0, 0])


def test_an_output_out_of_reach_feels_nothing():
    model = bar()
    assert not sensitivity(model, "load").weights.any()
    np.testing.assert_allclose(scaled(model, "load", 3.0), 2 * POINT["size"])
    assert not any(model.counts.values())


def test_work_is_shared_and_counted():
    model = bar()
    plain(model, "probe")
    for method, solves in (("auto", 2), ("adjoint", 2), ("tangent", KNOTS)):
        before = model.counts.copy()
        sensitivity(model, "probe", method=method)
        assert model.counts - before == {"solves": solves}
    before = model.counts.copy()
    scaled(model, "probe", 2.0)
    assert model.counts - before == {"factorisations": 1, "solves": 1}
    model.close()
    for call in (lambda: scaled(model, "end", 2.0), lambda: sensitivity(model, "end")):
        with pytest.raises(InputError, match="closed"):
            call()


@pytest.mark.parametrize(
    "build",
    [
        lambda doubted: bar() if doubted else bar(None),
        lambda doubted: transient.__wrapped__(Doubted if doubted else Plain),
    ],
)
def test_a_suspect_changes_no_number_and_no_count(build):
    doubted, without = build(True), build(False)
    assert (doubted.suspects, without.suspects) == (("doubt",), ())
    for output in set(doubted.outputs) - {"halves"}:
        for point in (POINT, POINT | {"size": 2}):
            found, expected = (plain(m, output, point, list(POINT)) for m in (doubted, without))
            np.testing.assert_array_equal(found.values, expected.values)
            np.testing.assert_array_equal(found.gradients, expected.gradients)
        assert doubted.needs_solve(output, ["size"]) == without.needs_solve(output, ["size"])
    assert doubted.counts == without.counts


def test_two_suspects_keep_apart_and_a_state_may_read_more_than_its_term():
    """``w = s`` needs no input, and the reading is ``gauge * w``."""
    domain, w, v, x = pde_zoo.scalar(SELF, 2)
    inputs = pde_zoo.constants(domain, **POINT)
    k, size = inputs.values()
    problem = pde.Problem((w - pde.Suspect("doubt", k * x[0])) * v * ufl.dx, w)
    outputs = {"y": pde.PointValue(pde.Suspect("gauge", x[1]) * w), "z": k * size}
    model = pde.UFLModel(problem, inputs=inputs, outputs=outputs)
    assert (model.suspects, model.arguments("y")) == (("doubt", "gauge"), ("x", "y"))
    plain(model, "y")
    first, second = (sensitivity(model, "y", POINT | {"k": value}) for value in (1, 2))
    assert model.counts["factorisations"] == 1
    np.testing.assert_allclose(second.states, 2 * first.states)
    np.testing.assert_allclose(first.weights.sum(axis=1), 1)
    with pytest.raises(InputError, match="needs a value for 'k'"):
        sensitivity(model, "y", {"size": 1})

    points, sensors = pairs(model, "y")
    gauge = model.state_sensitivity("y", points, sensors=sensors, suspect="gauge", knots=KNOTS)
    np.testing.assert_allclose((gauge.weights * gauge.states).sum(axis=1), sensors["y"])
    np.testing.assert_allclose(scaled(model, "y", [2, 3]), [2, 3])
    values = model.evaluate_scaled("y", points, sensors=sensors, suspect="gauge", factors=[4, 5])
    np.testing.assert_allclose(values, [4, 5])


def test_the_rivers_suspect_predicts_its_manufactured_truth():
    coarse, growth = {"size": 0.1, "inlet_size": 0.05}, 1e-3
    doubted, truth = river(suspect=True, **coarse), river(mixing_growth=growth, **coarse)
    point = pde_zoo.columns({"z0": 0.75, "L": 0.6, "c": 2.0, "k": np.log(0.01)})
    found = doubted.state_sensitivity("far_bank", point, sensors={}, suspect="mixing", knots=49)
    before, after = (model.evaluate("far_bank", point).values.item() for model in (doubted, truth))
    assert (found.weights * growth * found.states**2).sum() == pytest.approx(after - before, 0.01)


def test_the_fingerprint_covers_names_and_states():
    models = [bar(), bar(None), bar(name="other"), bar(lambda u, x, k: x)]
    assert len({model.fingerprint() for model in models}) == len(models)
    assert bar().fingerprint() == models[0].fingerprint()


def test_dolfinx_takes_a_suspect_for_one():
    space = fem.functionspace(mesh.create_unit_interval(SELF, 2), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = pde.Suspect("doubt", u) * u * v * ufl.dx
    solution = LinearProblem(a, 3 * v * ufl.dx, **compat.options_prefix("suspect_")).solve()
    np.testing.assert_allclose(solution.x.array, 3, rtol=1e-4)


def test_bad_calls_are_refused_and_failures_name_the_point():
    model = bar()
    with pytest.raises(InputError, match="no suspect 'doubt'"):
        sensitivity(bar(None), "end")
    with pytest.raises(InputError, match="'knots' is 0"):
        sensitivity(model, "end", knots=0)
    with pytest.raises(ComputationError, match="the factor on 'doubt' = 0"):
        scaled(model, "end", 0.0)
    assert np.isfinite(scaled(model, "end", 2.0)).all()
    with pytest.raises(InputError, match="needs rising states"):
        tabulated(model, "end", np.zeros(KNOTS))
    with pytest.raises(ComputationError, match=r"k = 1\.3.*state of the suspect is not finite"):
        sensitivity(bar(lambda u, x, k: ufl.ln(x - 0.5)), "end")


def test_misplaced_suspects_are_refused():
    domain, u, v, x = pde_zoo.scalar(SELF, 2)
    space, k, dx = u.function_space, fem.Constant(domain, 1.0), ufl.dx
    other, time, residual = fem.Function(space), fem.Constant(domain, 0.0), (u - k) * v * dx
    s, problem = pde.Suspect("doubt", x[0]), pde.Problem(residual, u)
    points = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=5))
    )

    def having(term=0, bcs=()):
        return {"problems": pde.Problem(residual + term, u, bcs)}

    def on(state):
        return having(pde.Suspect("doubt", state) * v * dx(domain))

    def loop(initial):
        step = pde.Problem((other - old - u) * v * dx, other)
        initial = {old: initial}
        return pde.Transient(step, previous={old: other}, initial=initial, times=[0, 1], time=time)

    old, later = fem.Function(space), pde.Problem((other - u) * v * dx, other)
    trial = pde.Suspect("doubt", ufl.TrialFunction(space))
    condition = fem.dirichletbc(s, pde_zoo.dofs_on(space, right), space)
    cases = [
        ("Dirichlet condition 1 cannot", having(bcs=[pde.Dirichlet(2 * s, facets=left)])),
        ("Dirichlet condition 1 cannot", having(bcs=[condition])),
        ("The value for", {"problems": [problem, pde.Interpolation(other, s * u)]}),
        ("The value for", {"problems": [problem, loop(s)]}),
        ("'geometry' cannot", {"geometry": s * x}),
        ("The input 'k' cannot", {"inputs": {"k": s}}),
        ("Output 'y'", {"outputs": {"y": pde.Mean(u) * s}}),
        ("interior_facet", having(s * ufl.avg(v) * ufl.dS)),
        ("spatial derivative", having(ufl.div(s * grad(u)) * v * dx)),
        ("FacetNormal", on(ufl.FacetNormal(domain)[0])),
        ("side of a facet", on(u("+"))),
        ("quadrature space", on(points) | {"fixed": [points]}),
        ("another mesh", on(pde_zoo.scalar(SELF, 2)[3][0])),
        ("before it is computed", {"problems": [on(other)["problems"], later]}),
        ("outside the Transient", {"problems": [on(time)["problems"], loop(0)]}),
        ("could mean 2", {"problems": [problem, later], "outputs": {"y": trial * u * dx}}),
    ]
    usual = {"problems": problem, "inputs": {"k": k}, "outputs": {"y": u * dx}}
    for words, changes in cases:
        with pytest.raises(InputError, match=words) as refusal:
            pde.UFLModel(**usual | changes)
        assert "suspect 'doubt'" in str(refusal.value)
    for words, state in (("fem.Constant", 2.0), ("scalar", x), ("test function", v)):
        with pytest.raises(InputError, match=f"suspect 'doubt'.*{words}"):
            pde.Suspect("doubt", state)
    with pytest.raises(InputError, match="'doubt' is always 1"):
        s.value = 2

    # The guards see a state as they see the forms, but a state does not make an input count.
    with pytest.raises(InputError, match=r"fixed=\[other\]"):
        pde.UFLModel(**usual | on(other))
    with pytest.raises(InputError, match="No output depends on the input 'idle'"):
        pde.UFLModel(**usual | on(time) | {"inputs": {"k": k, "idle": time}})
    model = pde.UFLModel(**usual | on(other), fixed=[other])
    other.x.array[:] = 1
    with pytest.raises(InputError, match="has changed"):
        sensitivity(model, "y")


if __name__ == "__main__":
    for build, output in CASES:
        model, serial = build(Doubted, shared=True), build(Doubted)
        for method in ("adjoint", "tangent"):
            found, expected = (sensitivity(m, output, method=method) for m in (model, serial))
            np.testing.assert_allclose(taylor_rates(build, output, found), 2, atol=0.1)
            np.testing.assert_allclose(found, expected, atol=1e-10)
        np.testing.assert_allclose(scaled(model, output, 1.3), scaled(serial, output, 1.3))
        np.testing.assert_allclose(
            *(tabulated(m, output, found.states[0]) for m in (model, serial))
        )
    with pytest.raises(ComputationError, match="not finite"):  # in one cell, so on one rank
        sensitivity(bar(lambda u, x, k: ufl.ln(x - 0.1), comm=WORLD), "end")
    print("done")

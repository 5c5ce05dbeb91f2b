"""Reuse saves solves where it is valid, and is not applied where it is not."""

import numpy as np
import pde_zoo
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from pde_zoo import columns, constants, evaluate, left, nominal, scalar, sides, taylor_rates
from ufl import dot, dx, grad

from fevaldesign import pde
from fevaldesign.pde.context.store import Store

SELF = MPI.COMM_SELF
POINT = {"k": 1.3, "source": 2, "flux": 0.7, "film": 1.5, "ambient": 0.4, "edge": 1.1}


def cost(model, output, *points, wrt=None, sensors=None):
    """Return the factorisations and solves that one call makes."""
    before = model.counts.copy()
    wrt = list(points[0]) if wrt is None else wrt
    model.evaluate(output, columns(*points), wrt=wrt, sensors=sensors)
    return tuple(model.counts[kind] - before[kind] for kind in ("factorisations", "solves"))


@pytest.fixture(scope="module")
def used():
    return pde_zoo.linear(SELF)


@pytest.fixture(scope="module")
def plain():
    return pde_zoo.linear(SELF, method="adjoint", memory=0)


@pytest.mark.parametrize("output", ["mean", "flux", "spot"])
def test_only_inputs_in_the_operator_cost_a_solve_for_a_linear_output(output):
    model = pde_zoo.linear(SELF)
    assert cost(model, output, POINT) == (1, 3)
    for name in POINT:
        in_operator = name in ("k", "film")  # a coefficient, and a Robin term
        assert model.needs_solve(output, [name]) == in_operator
        assert cost(model, output, POINT | {name: 0.9}) == ((1, 3) if in_operator else (0, 0))
    assert cost(model, output, POINT | {"k": 0.5}, wrt=[]) == (1, 1)


def test_a_nonlinear_output_is_solved_anew_but_factorised_once_for_each_sample():
    model = pde_zoo.linear(SELF)
    assert model.needs_solve("ratio", ["edge"])
    for edge, factorisations in ((1.0, 3), (1.1, 0), (1.2, 0)):
        samples = [POINT | {"edge": edge, "k": k} for k in (1, 2, 3)]
        assert cost(model, "ratio", *samples) == (factorisations, 6)


def test_many_sensors_cost_one_tangent_for_each_input_and_more_cost_nothing():
    model = pde_zoo.linear(SELF)
    first, second = ({"x": x, "y": y} for x, y in np.random.default_rng(0).random((2, 2, 300)))
    assert cost(model, "probe", POINT, sensors=first) == (1, 1 + len(POINT))
    assert not model.needs_solve("probe", ["x", "y"])
    assert cost(model, "probe", POINT, sensors=second) == (0, 0)
    cramped = pde_zoo.linear(SELF, memory=0)
    assert cramped.needs_solve("probe", ["x"])
    assert cost(cramped, "probe", POINT, sensors=columns({"x": 0.5, "y": 0.5})) == (1, 2)


points = st.fixed_dictionaries({name: st.sampled_from([0.5, 1.0, 1.7]) for name in POINT})


@given(
    batch=st.lists(points, min_size=1, max_size=5),
    output=st.sampled_from(["mean", "flux", "ratio"]),
)
def test_any_history_gives_the_plain_result(used, plain, batch, output):
    found = used.evaluate(output, columns(*batch), wrt=list(POINT))
    expected = plain.evaluate(output, columns(*batch), wrt=list(POINT))
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-10)
    np.testing.assert_allclose(found.gradients, expected.gradients, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("output", ["mean", "ratio", "probe"])
def test_a_point_has_the_same_bits_whatever_came_before_it_or_beside_it(used, output):
    sensors = pde_zoo.sensors_for(used, output)
    alone = pde_zoo.linear(SELF).evaluate(output, columns(POINT), sensors=sensors, wrt=list(POINT))
    samples = [POINT | {"k": k} for k in (-7, 9, 0.1)]
    scenarios = [POINT | {"edge": 3, "k": 5}, POINT | {"flux": 2}]
    for model in (used, pde_zoo.linear(SELF, memory=2 if sensors else 0.02)):
        for others in (samples, scenarios):
            batch = model.evaluate(
                output, columns(*others, POINT), sensors=sensors, wrt=list(POINT)
            )
            np.testing.assert_array_equal(batch.values[-1], alone.values[0])
            np.testing.assert_array_equal(batch.gradients[-1], alone.gradients[0])


def test_what_is_kept_stays_within_the_budget():
    model = pde_zoo.linear(SELF, memory=0.1)
    samples = columns(*(POINT | {"k": k} for k in np.linspace(1, 2, 40)))
    for output in ("mean", "ratio", "probe"):
        model.evaluate(output, samples, sensors=pde_zoo.sensors_for(model, output), wrt=list(POINT))
    resources = model._context.resources
    assert 0 < resources.solutions.size <= 25_000
    assert 0 < resources.adjoints.size <= 12_500
    assert len(model._tape.blocks[0].operator._solvers) == 1


def test_a_cycle_of_samples_too_long_to_keep_still_gives_hits():
    store, hits = Store(budget=5), []
    for _ in range(3):
        store.begin(8)
        for sample in range(8):
            hits.append(store.get(sample) is not None)
            if not hits[-1]:
                store.put(sample, "kept", 1)
    assert sum(hits) == 10


@pytest.mark.parametrize("place", ["operator", "source", "boundary"])
def test_a_coefficient_computed_from_an_input_follows_it(place):
    def build(step):
        domain, u, v, x = scalar(SELF)
        inputs = constants(domain, k=0.5, edge=2)
        field = fem.Function(u.function_space) if step else 1 + inputs["k"] ** 2 * x[1]
        at = dict.fromkeys(["operator", "source", "boundary"], 1) | {place: field}
        residual = (at["operator"] * dot(grad(u), grad(v)) - at["source"] * v) * dx
        bcs = [pde.Dirichlet(inputs["edge"] * at["boundary"], facets=left)]
        problems = [pde.Interpolation(field, 1 + inputs["k"] ** 2 * x[1])] if step else []
        problems.append(pde.Problem(residual, u, bcs))
        return pde.UFLModel(problems, inputs=inputs, outputs={"total": u * dx})

    model, direct = build(True), build(False)
    assert model.needs_solve("total", ["k"])
    for point in ({"k": 0.5, "edge": 2}, {"k": 1.5, "edge": 2}, {"k": 1.5, "edge": 3}):
        found, expected = (np.column_stack(evaluate(m, "total", point)) for m in (model, direct))
        np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_switch_on_the_unknown_is_not_taken_for_linear():
    domain, u, v, _ = scalar(SELF)
    edge = fem.Constant(domain, 1.0)
    residual = (dot(grad(u), grad(v)) - ufl.conditional(u > 0.5, 2, 0) * v) * dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(edge, facets=left)], warm_start=False)
    outputs = {"out": pde.Mean(u, sides(domain)(2))}
    model = pde.UFLModel(problem, inputs={"edge": edge}, outputs=outputs)
    assert evaluate(model, "out", {"edge": 1})[0][0] == pytest.approx(2, rel=1e-3)
    assert evaluate(model, "out", {"edge": 0.2})[0][0] == pytest.approx(0.2)


def test_an_earlier_problem_is_solved_again_only_for_its_own_inputs():
    model = pde_zoo.chained(SELF)
    point = nominal(model)
    cost(model, "carried", point)
    assert cost(model, "carried", point | {"dose": 2}) == (0, 0)
    assert cost(model, "carried", point | {"speed": 2})[0] > 2


@pytest.mark.parametrize("kind", ["nonlinear", "hyperelastic"])
def test_warm_starts_save_work_and_leave_no_trace(kind):
    cold, warm = (pde_zoo.KINDS[kind](SELF) for _ in range(2))
    output, point = cold.outputs[0], nominal(cold)
    for factor in (0.3, 2, 1.01):
        evaluate(warm, output, {name: factor * value for name, value in point.items()})
    assert cost(warm, output, point)[0] < cost(cold, output, point)[0]
    found, expected = (np.column_stack(evaluate(m, output, point)) for m in (warm, cold))
    np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert list(taylor_rates(warm, output, point).values()) == pytest.approx([2] * 3, abs=0.1)


def test_a_problem_with_no_input_is_read_from_disk_unless_its_data_differ(tmp_path, monkeypatch):
    def solved(source):
        domain, u, v, _ = scalar(SELF)
        k, data = fem.Constant(domain, 1.0), fem.Constant(domain, source)
        residual = (dot(grad(u), grad(v)) - data * v) * dx
        problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=left)], cache=True)
        model = pde.UFLModel(problem, inputs={"k": k}, outputs={"h": k * u * dx}, fixed=[data])
        return evaluate(model, "h", {"k": 1})[0][0], model.counts["factorisations"]

    monkeypatch.setenv("FEVALDESIGN_CACHE", str(tmp_path))
    first, second, other = solved(1.0), solved(1.0), solved(2.0)
    assert (first[1], second[1], other[1]) == (1, 0, 1)
    assert first[0] == second[0] == pytest.approx(other[0] / 2)


def test_the_fingerprint_follows_the_model_and_not_the_inputs_values():
    def fingerprint(
        n=4, power=2, data=1.0, bump=0.0, edge=0.1, side=left, tag=2, end=1, at=0.5, k=1
    ):
        domain, u, v, x = scalar(SELF, n)
        space = u.function_space
        old, field = fem.Function(space), fem.Function(space)
        field.x.array[:] = 1
        field.x.array[3] += bump
        k, fixed, dt = constants(domain, k=k, fixed=data, dt=1).values()
        residual = ((u - old) / dt * v + k * fixed * field * dot(grad(u), grad(v))) * dx
        bcs = [fem.dirichletbc(edge, pde_zoo.dofs_on(space, side), space)]
        problem = pde.Problem(residual + u**power * v * sides(domain)(tag), u, bcs)
        loop = pde.Transient(
            problem, previous={old: u}, initial={old: x[0]}, times=[0, end], step=dt
        )
        outputs = {"probe": pde.PointValue(u, at=(at, "y"))}
        return pde.UFLModel(
            loop, inputs={"k": k}, outputs=outputs, fixed=[fixed, field]
        ).fingerprint()

    changes = {"n": 5, "power": 3, "data": 1.001, "bump": 1e-4, "edge": 0.2, "side": pde_zoo.right}
    changes |= {"tag": 3, "end": 2, "at": 0.6}
    others = {fingerprint(**{name: value}) for name, value in changes.items()}
    assert len(others | {fingerprint()}) == len(changes) + 1
    assert len({fingerprint(k=k) for k in range(1, 30)}) == 1


def test_old_factors_bring_a_large_nonlinear_problem_to_its_new_solution():
    cold, warm = (pde_zoo.nonlinear(SELF, n=32) for _ in range(2))
    point = nominal(cold)
    evaluate(warm, "square", {name: 1.1 * value for name, value in point.items()})
    assert cost(warm, "square", point)[0] == 1
    found, expected = (np.column_stack(evaluate(m, "square", point)) for m in (warm, cold))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


OPERATORS = {
    "factors": (
        True,
        lambda k, h, x, u, v: dot(k * grad(u), grad(v)) / (1 + h) + (h * x[0] + 1) * u * v,
    ),
    "quotient": (
        True,
        lambda k, h, x, u, v: (k * u.dx(0) / h + u / (h * (1 + x[1]))) * v + u.dx(0) * v.dx(0),
    ),
    "layers": (
        True,
        lambda k, h, x, u, v: ufl.conditional(x[0] < 0.5, k, h * x[1] + 1) * dot(grad(u), grad(v)),
    ),
    "tensor": (
        True,
        lambda k, h, x, u, v: (
            dot(ufl.as_matrix([[k, x[0] / 9], [0, h]]) * grad(u), grad(v)) + u * v * h
        ),
    ),
    "moving interface": (
        False,
        lambda k, h, x, u, v: ufl.conditional(x[0] < k / 3, 1, h) * dot(grad(u), grad(v)),
    ),
    "bound up": (
        False,
        lambda k, h, x, u, v: ufl.exp(k * x[0]) * dot(grad(u), grad(v)) + h * u * v,
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_a_large_matrix_summed_from_fixed_terms_is_the_assembled_one(name, monkeypatch):
    separable, integrand = OPERATORS[name]

    def solved():
        domain, u, v, x = scalar(SELF, 32)
        inputs = constants(domain, k=1, h=1)
        residual = (integrand(*inputs.values(), x, u, v) - v) * dx + u * v * sides(domain)(2)
        problem = pde.Problem(residual, u, [pde.Dirichlet(0.5, facets=left)])
        model = pde.UFLModel(problem, inputs=inputs, outputs={"square": u**2 * dx})
        result = model.evaluate(
            "square", columns({"k": 2, "h": 3}, {"k": 0.4, "h": 7}), wrt=["k", "h"]
        )
        return np.append(*result), model._tape.blocks[0].operator.terms is not None

    found, summed = solved()
    monkeypatch.setattr("fevaldesign.pde.solvers.affine.MOST_TERMS", 0)
    expected, also_summed = solved()
    assert (summed, also_summed) == (separable, False)
    np.testing.assert_allclose(found, expected, rtol=1e-10)

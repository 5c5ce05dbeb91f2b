"""Slips in porting a script fail the check with their cause, and right ports pass in silence."""

from fevaldesign import pde

# isort: split
import linecache
import runpy

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from older_dolfinx import respelt
from pde_zoo import constants, dofs_on, evaluate, left, scalar
from ufl import dot, dx, grad

import fevaldesign as fd
from fevaldesign.errors import ComputationError, InputError

HEAD = """
import numpy as np, scipy.linalg, ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dx
from fevaldesign import pde

rod = mesh.create_unit_interval(MPI.COMM_SELF, 3)
V = fem.functionspace(rod, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
T, T_old, S = fem.Function(V), fem.Function(V), fem.Function(V)
k, q, t = fem.Constant(rod, 2.0), fem.Constant(rod, 1.0), fem.Constant(rod, 0.0)
LU = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}, "petsc_options_prefix": "p"}
"""
STUDY = 'model = "port.py:model"\nqoi = "total"\nparameters.k = 2\nprediction.q = 1\nlab.q = [2, 3]'


def checked(folder, source):
    (folder / "port.py").write_text(respelt(HEAD + source))
    (folder / "study.toml").write_text(STUDY)
    return fd.check(fd.load_study(folder / "study.toml"), progress=False)


def loop_script(before="", step="", source="q", loop="", keys="", total="T", run=True):
    """Return a port of dT/dt = source - k T, which starts from 1 and takes four steps."""
    return f"""
T_old.x.array[:] = 1
first = T_old.copy()
{before}
a, L = (10 + k) * u * v * dx, (10 * T_old + {source}) * v * dx
problem = LinearProblem(a, L, u=T, **LU)
for now in (0.1, 0.2, 0.3, 0.4) if {run} else ():
    {step}
    {"problem.solve()" if run else "pass"}
    T_old.x.array[:] = T.x.array
last = T_old.copy()
keys = dict(previous={{T_old: T}}, initial={{T_old: first}}, times=np.linspace(0, 0.4, 5))
loop = pde.Transient(pde.Problem(a == L, T), **keys | dict({loop}))
others = dict(fixed=[first]) | dict({keys})
model = pde.UFLModel(loop, inputs=dict(k=k, q=q), outputs=dict(total={total} * dx), **others)
"""


def stepped(sources, value=1.0):
    for source in sources:
        value = (10 * value + source) / 12
    return value


TIMES = np.array([0.1, 0.2, 0.3, 0.4])
TIMED = {"step": "t.value = now", "source": "q * ufl.cos(3 * t)"}
#: A script, the cause, and the values of the model and of the script.
MISMATCHES = {
    "forgotten time": (
        loop_script(**TIMED, keys="fixed=[first, t]"),
        "forgotten time=t",
        (stepped([np.cos(1.2)] * 4), stepped(np.cos(3 * TIMES))),
    ),
    "frozen data": (
        loop_script(step="S.x.array[:] = now", source="q + S", keys="fixed=[first, S]"),
        "frozen at their last values ('S')",
        (stepped([1.4] * 4), stepped(1 + TIMES)),
    ),
    "old value": (
        loop_script(total="T_old"),
        "reads 'T_old', which is one step behind",
        (stepped([1] * 3), stepped([1] * 4)),
    ),
    "copy of the last state": (
        loop_script(loop="initial={T_old: last}", keys="fixed=[last]"),
        "starts from 'last', which holds what the script's own loop has computed",
        (stepped([1] * 8), stepped([1] * 4)),
    ),
    "last state as it stands": (
        loop_script(loop="initial={T_old: T_old}"),
        "starts from 'T_old'",
        (stepped([1] * 8), stepped([1] * 4)),
    ),
    "a step too few": (
        loop_script(loop=f"times={TIMES.tolist()}"),
        "other times",
        (stepped([1] * 3), stepped([1] * 4)),
    ),
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_a_model_that_is_not_its_script_fails_with_both_values(name, tmp_path):
    source, cause, values = MISMATCHES[name]
    result = checked(tmp_path, source)
    assert all(test.passed for test in result.tests)
    assert not result.passed and result.matches_script is False
    assert (result.own_values[0].value, result.own_values[0].in_script) == pytest.approx(values)
    assert cause in " ".join(result.doubts.values())


def test_a_script_in_another_file_is_compared_too(tmp_path):
    script, port = MISMATCHES["a step too few"][0].split("keys = ", 1)
    (tmp_path / "original.py").write_text(respelt(HEAD + script))
    result = checked(tmp_path, f"from original import *\nkeys = {port}")
    assert result.own_values[0].in_script == pytest.approx(stepped([1] * 4))
    assert not result.passed


@pytest.mark.parametrize(("load", "matches"), [("q", True), ("2 * q", False)])
def test_a_solution_that_came_by_an_unseen_route_is_compared(load, matches, tmp_path):
    lines = f"""
kept = [None]
kept[0] = LinearProblem(k * u * v * dx, {load} * v * dx, **LU).solve()
T = globals()["kept"][0]"""
    assert checked(tmp_path, steady_script(lines)).matches_script is matches


def steady_script(lines, residual="(k * T - S - q) * v * dx", keys=""):
    return f"""
{lines}
F = {residual}
model = pde.UFLModel(
    pde.Problem(F, T), inputs=dict(k=k, q=q), outputs=dict(total=T * dx), fixed=[S], {keys}
)
"""


#: Scripts whose ports are right, and whether each leaves a solution to compare with.
RIGHT = {
    "loop": (loop_script(**TIMED, loop="time=t"), True),
    "rate": (loop_script(total="(T - T_old)"), True),
    "zero that the script leaves alone": (loop_script(source="q + t"), True),
    "zero that is meant": (loop_script(source="q + t", keys="fixed=[first, t]", run=False), None),
    "old value that is meant": (loop_script(total="T_old", keys="meant=['total']"), True),
    "other run that is meant": (loop_script(loop="times=[0, 0.1]", keys="meant=[T]"), None),
    "start from one solve": (
        loop_script("LinearProblem(u * v * dx, 3 * v * dx, u=T, **LU).solve()", run=False),
        None,
    ),
    "default solver": (
        steady_script("LinearProblem(k*u*v*dx, q*v*dx, u=T, petsc_options_prefix='p').solve()"),
        True,
    ),
    "first guess by a linear solve": (
        steady_script(
            "LinearProblem(k * u * v * dx, q * v * dx, u=T, **LU).solve()",
            "(k * T**3 - S - q) * v * dx",
        ),
        None,
    ),
    "solve that is not run": (
        steady_script(
            "T.x.array[:] = 5\nif __name__ == '__main__':\n"
            "    NonlinearProblem((k * T - q) * v * dx, T, **LU).solve()"
        ),
        None,
    ),
    "names used twice": (
        steady_script(
            "a, L = u * v * dx, 3 * v * dx\nLinearProblem(a, L, u=S, **LU).solve()\n"
            "a, L = k * u * v * dx, (S + q) * v * dx\nLinearProblem(a, L, u=T, **LU).solve()"
        ),
        True,
    ),
    "data filled again": (
        steady_script("LinearProblem(k*u*v*dx, q*v*dx, u=S, **LU).solve()\nS.x.array[:] = 1"),
        None,
    ),
    "a path that is resolved": (
        steady_script("import pathlib\nT.x.array[:] = len(pathlib.Path().resolve().parts)"),
        None,
    ),
    "a guard on an input": (steady_script("if k.value <= 0:\n    raise ValueError('k')"), None),
    "a number that is only reported": (
        steady_script("biot = 0.1 / float(k)\nif biot > 1:\n    print('thick:', biot)"),
        None,
    ),
    "a closed form beside the solution": (
        steady_script(
            "LinearProblem(k * u * v * dx, q * v * dx, u=T, **LU).solve()\n"
            "np.testing.assert_allclose(T.x.array, q.value / k.value)"
        ),
        True,
    ),
    "noise with no seed": (steady_script("S.x.array[:] = np.random.rand(4)"), None),
    "frozen input that is meant": (
        steady_script("S.x.array[:] = k.value", keys="meant=['k']"),
        None,
    ),
    "frozen data that are meant": (steady_script("S.x.array[:] = k.value", keys="meant=[S]"), None),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_port_passes_with_no_warning(name, tmp_path):
    source, matches = RIGHT[name]
    result = checked(tmp_path, source)
    assert result.warnings == ()
    assert result.passed and result.matches_script is matches
    assert result.own_inputs == {"k": 2, "q": 1}


#: With no script to compare with: the warning, and whether it fails the check.
SLIPS = {
    "pass time=t": (loop_script(source="q + t", run=False), True),
    "pass time=age": (
        loop_script("age = fem.Constant(rod, 0.0)", source="q * ufl.exp(-age)", run=False),
        True,
    ),
    "'load' is zero and nothing sets it": (
        loop_script("load = fem.Constant(rod, 0.0)", source="q + load", run=False),
        False,
    ),
    "Write the output on 'T'": (loop_script(total="T_old**2", run=False), True),
    "sets 'S' at each step": (MISMATCHES["frozen data"][0], True),
}


@pytest.mark.parametrize("warning", SLIPS)
def test_a_likely_slip_is_in_every_result(warning, tmp_path):
    source, fails = SLIPS[warning]
    result = checked(tmp_path, source)
    assert result.passed is not fails
    assert warning in " ".join(fd.influence(result.study, progress=False).warnings)


FILLS = {
    "one line": "LinearProblem(k * u * v * dx, v * dx, u=S, **LU).solve()",
    "returned": "S = LinearProblem(k * u * v * dx, v * dx, **LU).solve()",
    "nonlinear": "NonlinearProblem((k * S - 1) * v * dx, S, **LU).solve()",
    "by hand": """
A = petsc.assemble_matrix(fem.form(k * u * v * dx))
A.assemble()
ksp = PETSc.KSP().create(rod.comm)
ksp.setOperators(A)
ksp.solve(petsc.assemble_vector(fem.form(v * dx)), S.x.petsc_vec)""",
    "dense": """
forms = [k * u * v * dx + u.dx(0) * v.dx(0) * dx, u * v * dx]
K, M = (fem.assemble_matrix(fem.form(f)).to_dense() for f in forms)
S.x.array[:] = scipy.linalg.eigh(K, M)[0]""",
    "copied": "P = LinearProblem(k * u * v * dx, v * dx, **LU).solve()\nS.interpolate(P)",
    "own function": """
def project(value):
    result = fem.Function(V)
    LinearProblem(u * v * dx, value * v * dx, u=result, **LU).solve()
    return 7, result
seven, S = project(k**2)""",
    "another file": "from neighbour import fill\nfill(S, k)",
}


@pytest.mark.parametrize("name", FILLS)
def test_data_computed_from_an_input_are_found_as_the_model_is_built(name, tmp_path, monkeypatch):
    (tmp_path / "neighbour.py").write_text("def fill(f, c):\n    f.x.array[:] = c.value\n")
    (tmp_path / "port.py").write_text(respelt(HEAD + steady_script(FILLS[name])))
    monkeypatch.syspath_prepend(tmp_path)
    doubts = runpy.run_path(str(tmp_path / "port.py"))["model"].doubts()
    assert list(doubts) == ["k"]
    assert "which goes into 'S'" in doubts["k"]


HIDDEN = {
    "'S'": steady_script("exec('S.x.array[:] = k.value')"),
    "a number in the forms": steady_script("n = eval('float(k)')", "(k * T - S - q * n) * v * dx"),
    "the mesh": steady_script("k.value = 2.0\nrod.geometry.x[:] *= getattr(k, 'val' + 'ue')"),
}


@pytest.mark.parametrize("label", HIDDEN)
def test_building_again_finds_what_reading_cannot(label, tmp_path):
    leaves_a_file = f"open({str(tmp_path / 'k.txt')!r}, 'w').write(f'{{k.value}}')"
    result = checked(tmp_path, HIDDEN[label] + leaves_a_file)
    assert not result.study.model.doubts()
    assert not result.passed and list(result.doubts) == ["k"]
    assert f"'k' changed, and {label} changed with it" in result.doubts["k"]
    assert (tmp_path / "k.txt").read_text() == "2.0"


def test_a_notebook_s_earlier_cells_count_until_they_are_put_right(monkeypatch):
    names, numbers = {"__name__": "__main__"}, iter(range(100))

    def run(*cells):
        for cell in cells:
            name = f"<port-cell-{next(numbers)}>"
            monkeypatch.setitem(
                linecache.cache, name, (len(cell), None, cell.splitlines(True), name)
            )
            exec(compile(cell, name, "exec"), names)
        return names["model"].doubts()

    build = steady_script("")
    assert run(HEAD, "print(k.value)", "S.x.array[:] = k.value", build)["k"].startswith(
        "<port-cell-2>"
    )
    evaluate(names["model"], "total", {"k": 5, "q": 7})
    assert (names["k"].value, names["q"].value, names["T"].x.array.any()) == (2, 1, False)
    assert run("S.x.array[:] = 3", build) == {}
    assert list(run("n = float(q)", steady_script("", "(k * T - S - q * n) * v * dx"))) == ["q"]


@pytest.fixture
def parts():
    domain, u, v, _ = scalar(MPI.COMM_SELF, 2)
    return u, u.copy(), v, *constants(domain, k=2, t=0).values()


def total(problems, k, u, **keys):
    model = pde.UFLModel(problems, inputs={"k": k}, outputs={"total": u * dx}, **keys)
    return np.append(*model.evaluate("total", {"k": 2.0}, None, ("k",)))


def test_a_loop_starts_from_a_function_as_it_stands(parts):
    u, old, v, k, _ = parts
    u.x.array[:], old.x.array[:] = 5, 3
    problem = pde.Problem((u - k * old) * v * dx, u)
    for value, start in ((old, 3), (u, 5), (k * old, None)):
        loop = pde.Transient(problem, previous={old: u}, initial={old: value}, times=[0, 1, 2])
        assert total(loop, k, u) == pytest.approx([4 * start] * 2 if start else [24, 36])
    assert old.x.array.tolist() == [3] * 9


def test_load_steps_need_no_length(parts):
    u, old, v, k, t = parts
    keys = {"times": [0, 0.7, 1], "time": t}
    history = {"previous": {old: u}, "initial": {old: 0}}
    halved = pde.Problem((u - old - k * t / 2) * v * dx, u)
    with pytest.raises(InputError, match=r"not equal.*step=False"):
        total(pde.Transient(halved, **keys, **history), k, u)
    assert total(pde.Transient(halved, **keys, **history, step=False), k, u) == pytest.approx(
        [1.7, 0.85]
    )
    plain = pde.Problem((u - old - k * t) * v * dx, u)
    assert total(pde.Transient(plain, **keys, **history), k, u) == pytest.approx([3.4, 1.7])
    elastic = pde.Problem((ufl.exp(u) - 1 - 3 * k * t) * v * dx, u)
    assert total(pde.Transient(elastic, **keys, previous={}, initial={}), k, u) == pytest.approx(
        [np.log(7), 3 / 7]
    )


def test_a_steady_condition_on_the_time_holds_the_initial_time(parts):
    u, old, v, k, t = parts
    steady, space = u.copy(), u.function_space
    condition = fem.dirichletbc(t, dofs_on(space, left), space)
    before = pde.Problem(dot(grad(steady), grad(v)) * dx, steady, [condition])
    problem = pde.Problem((u - k * old) * v * dx, u)
    loop = pde.Transient(problem, previous={old: u}, initial={old: steady}, times=[5, 6], time=t)
    assert total([before, loop], k, u) == pytest.approx([10, 5])
    assert t.value == 0


def test_a_root_of_zero_is_named_with_its_cure(parts):
    u, _, v, k, _ = parts
    for small, wall in ((0, [pde.Dirichlet(0, facets=left)]), (1e-20, [])):
        speed = ufl.sqrt(u**2 + small)
        drag = (1 + speed) * u
        problem = pde.Problem((drag - k) * v * dx, u, wall)
        if small:
            assert total(problem, k, u) == pytest.approx([1, 1 / 3])
            continue
        model = pde.UFLModel(problem, inputs={"k": k}, outputs={"total": u * dx})
        with pytest.raises(ComputationError, match=r"first guess\. 'speed' takes a root.*1e-20"):
            evaluate(model, "total", {"k": 2})


def test_messages_use_the_script_s_names(parts):
    u, heat, v, k, _ = parts
    with pytest.raises(InputError, match="'heat' is interpolated from itself"):
        total(pde.Interpolation(heat, k * heat), k, u)
    with pytest.raises(InputError, match=r"'meant' names 'totl'.*Did you mean 'total'"):
        total(pde.Problem((u - k) * v * dx, u), k, u, meant=["totl"])
    with pytest.raises(InputError, match=r"'k' is the Function 'heat'.*heat = pde\.by_region"):
        pde.UFLModel(pde.Problem((u - heat) * v * dx, u), inputs={"k": heat}, outputs={"h": u * dx})

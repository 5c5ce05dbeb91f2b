"""No collective call depends on when a rank collects its garbage.

Automatic collection is off, and one rank collects where the other does not. Each scene runs this
file under mpirun, and a deadlock ends it at the timeout.
"""

from fevaldesign import pde

# isort: split
import gc
import sys
import warnings

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from dolfinx.nls.petsc import NewtonSolver
from helpers import command, python
from mpi4py import MPI
from older_dolfinx import respelt
from petsc4py import PETSc

from fevaldesign.pde import compat
from fevaldesign.pde.versions import RELEASE

WORLD = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# At this timeout mpirun ends the ranks too, which would outlive a killed mpirun.
ENVIRONMENT = {"PYTHONPATH": ":".join(sys.path), "MPIEXEC_TIMEOUT": "120"}


class Script:
    """The variables of a script for ``k u = 1``, in a reference cycle as a module's are."""

    def __init__(self, comm=WORLD, cells=8):
        self.cycle = self
        self.domain = mesh.create_unit_interval(comm, cells)
        space = fem.functionspace(self.domain, ("Lagrange", 1))
        self.k, self.u = fem.Constant(self.domain, 2.0), fem.Function(space)
        v = ufl.TestFunction(space)
        self.a, self.L = self.k * ufl.TrialFunction(space) * v * ufl.dx, v * ufl.dx
        self.F = ufl.action(self.a, self.u) - self.L

    def model(self, **options):
        problem, outputs = pde.Problem(self.a == self.L, self.u), {"total": self.u * ufl.dx}
        return pde.UFLModel(problem, inputs={"k": self.k}, outputs=outputs, **options)


def assert_works(model):
    assert model.evaluate("total", {"k": np.array([4.0])}).values == pytest.approx(0.25)


def collect_on(rank):
    """Collect on one rank. A destructor that waits for the other rank never reaches the barrier."""
    if WORLD.rank == rank:
        gc.collect()
    WORLD.barrier()


def linear_problem(script):
    problem = dolfinx.fem.petsc.LinearProblem(
        script.a, script.L, u=script.u, petsc_options=MUMPS, **compat.options_prefix("linear_")
    )
    problem.solve()
    return problem


def nonlinear_problem(script):
    problem = dolfinx.fem.petsc.NonlinearProblem(
        script.F, script.u, petsc_options=MUMPS, petsc_options_prefix="nonlinear_"
    )
    problem.solve()
    return problem


def use_mumps(ksp):
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")


def newton_solver(script):
    name = "NewtonSolverNonlinearProblem" if RELEASE >= (0, 10) else "NonlinearProblem"
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        problem = getattr(dolfinx.fem.petsc, name)(script.F, script.u)
        solver = NewtonSolver(script.domain.comm, problem)
    use_mumps(solver.krylov_solver)
    solver.solve(script.u)
    solver.cycle = solver
    return solver


def bare_ksp(script, comm=None):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(script.a))
    matrix.assemble()
    ksp = PETSc.KSP().create(comm or script.domain.comm)
    ksp.setOperators(matrix)
    use_mumps(ksp)
    script.load = dolfinx.fem.petsc.assemble_vector(fem.form(script.L))
    ksp.setUp()
    return ksp


def bare_ksp_on_the_world(script):
    return bare_ksp(script, WORLD)


class OwnSolver:
    def __init__(self, script):
        self.script, self.solvers = script, [bare_ksp(script)]

    def __del__(self):
        for ksp in self.solvers:
            ksp.destroy()


def xdmf_file(script, name="open.xdmf"):
    file = io.XDMFFile(script.domain.comm, name, "w")
    file.write_mesh(script.domain)
    return file


def vtx_writer(script):
    file = io.VTXWriter(script.domain.comm, "open.bp", [script.u])
    file.write(0.0)
    return file


def cells_in(name, comm=WORLD):
    with io.XDMFFile(comm, name, "r") as file:
        return file.read_mesh().topology.index_map(1).size_global


SOLVERS = [linear_problem, newton_solver, bare_ksp, bare_ksp_on_the_world, OwnSolver]
SOLVERS += [nonlinear_problem] if RELEASE >= (0, 10) else []
FILES = [xdmf_file, vtx_writer] if dolfinx.has_adios2 else [xdmf_file]


def scripts_dropped_with_their_models():
    for make in SOLVERS + FILES:
        script = Script()
        script.held, script.built = make(script), script.model()
        del script
        for rank in (0, 1):
            collect_on(rank)
            assert_works(Script().model())


def solvers_dropped_in_opposite_orders():
    """Each pair is freed when the next model is built, and the last pair at exit."""
    for make in (linear_problem, newton_solver, newton_solver):
        assert_works(Script().model())
        solvers = [make(Script()), make(Script())]
        for index in (WORLD.rank, 1 - WORLD.rank):
            solvers[index] = None
            gc.collect()


def a_solver_that_a_cycle_keeps_on_one_rank():
    script = Script()
    script.held = problem = linear_problem(script)
    del script
    collect_on(0)
    del problem  # the last reference on rank 0 only
    WORLD.barrier()
    assert_works(Script().model())


def the_last_petsc_vector_of_a_space():
    """PETSc's duplicate of a communicator goes with its last object, and is then made again."""
    script = Script()
    space = script.u.function_space
    script.u.x.petsc_vec.set(1.0)
    del script
    collect_on(0)
    u = fem.Function(space)
    u.x.petsc_vec.set(1.0)
    assert u.x.petsc_vec.sum() == 9


def free_communicators():
    """Return how many more communicators MPI will give, up to 2,048."""
    made = []
    try:
        while len(made) < 2048:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def nothing_accumulates():
    """Each factorisation and each mesh takes communicators, so their count shows a leak."""
    free = []
    for _ in range(3):
        scripts_dropped_with_their_models()
        free.append(free_communicators())
    for _ in range(3 * len(SOLVERS + FILES)):  # as many meshes, of which 0.10 itself leaks one each
        mesh.create_unit_interval(WORLD, 8)
    assert free[1] - free[2] <= max(free[2] - free_communicators(), 0), free


def a_loop_holds_one_factorisation():
    script, free = Script(), []
    for _ in range(5):
        script.held = None
        script.held = linear_problem(script)
        free.append(free_communicators())
    assert len(set(free)) == 1, free


def files_left_open_are_complete():
    xdmf_file(Script(), "at_once.xdmf")
    assert cells_in("at_once.xdmf", MPI.COMM_SELF) == 8
    scripts = [Script(), Script()]
    for index in (0, 1):
        scripts[index].held = xdmf_file(scripts[index], f"at_exit_{index}.xdmf")
    del scripts[WORLD.rank]
    gc.collect()
    scripts.clear()


def groups_of_ranks():
    """A pair builds models while a solver of all three ranks waits to be freed."""
    comm = WORLD.Split(WORLD.rank // 2)
    whole, part = Script(), Script(comm)
    whole.held, part.held = linear_problem(whole), linear_problem(part)
    del whole, part
    for rank in range(3):
        collect_on(rank)
        assert_works(Script(comm).model())
    assert_works(Script().model())


def run(scene, folder, ranks=2):
    arguments = "-m", "mpi4py", __file__, scene.__name__
    done = python(*arguments, ranks=ranks, cwd=folder, env=ENVIRONMENT, timeout=150)
    assert done.stdout.count("done") == ranks
    assert "Exception ignored" not in done.stderr


@pytest.mark.parametrize(
    "scene",
    [
        nothing_accumulates,
        solvers_dropped_in_opposite_orders,
        a_solver_that_a_cycle_keeps_on_one_rank,
        the_last_petsc_vector_of_a_space,
        a_loop_holds_one_factorisation,
    ],
)
def test_on_two_ranks(scene, tmp_path):
    run(scene, tmp_path)


def test_groups_of_ranks(tmp_path):
    run(groups_of_ranks, tmp_path, ranks=3)


def test_files_left_open_are_complete(tmp_path):
    run(files_left_open_are_complete, tmp_path)
    assert [cells_in(tmp_path / f"at_exit_{index}.xdmf") for index in (0, 1)] == [8, 8]


RUN_AGAIN = """
from test_pde_lifetime import *

gc.disable()
collect_on(0)
script = Script()
problem, model = linear_problem(script), script.model()

def keeps_the_module_in_a_cycle(): ...
"""
REFINED = """
from test_pde_lifetime import *

gc.disable()

def finer():
    script = Script(cells=16)
    script.held = linear_problem(script)
    return script.model()

def refine():
    model = finer()
    collect_on(1)
    return model

model = Script().model(refine=refine)
"""
STUDY = """
model = "model.py:model"
qoi = "total"
parameters.k = { distribution = "normal", mean = 2, sd = 0.1 }
"""


@pytest.mark.parametrize("source", [RUN_AGAIN, REFINED], ids=["run_again", "refined"])
def test_check_on_a_split_mesh(source, tmp_path):
    (tmp_path / "model.py").write_text(source)
    (tmp_path / "study.toml").write_text(STUDY)
    arguments = "check", "study.toml", "--ranks-per-model", "2"
    done = command(*arguments, ranks=2, cwd=tmp_path, env=ENVIRONMENT, timeout=150)
    assert "The gradients pass the Taylor test." in done.stdout
    assert ("a finer mesh changes it" in done.stdout) == (source is REFINED)


BEFORE_THE_IMPORT = f"""
import gc
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

gc.disable()
space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
problem = LinearProblem(u * v * ufl.dx, v * ufl.dx, petsc_options={MUMPS}, petsc_options_prefix="a")
problem.solve()
problem.cycle = problem

from test_pde_lifetime import Script, assert_works, collect_on

model = Script().model()
del problem
collect_on(0)
assert_works(model)
print("done")
"""


def test_a_solver_made_before_the_package_is_imported(tmp_path):
    arguments = "-m", "mpi4py", "-c", respelt(BEFORE_THE_IMPORT)
    done = python(*arguments, ranks=2, cwd=tmp_path, env=ENVIRONMENT, timeout=150)
    assert done.stdout.count("done") == 2


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]]()
    print("done")

"""The benchmark problems in dolfinx-adjoint, with fevaldesign's linear solver.

Each builder records a tape once, keeps its problem alive, and returns a function that replays the
tape at a point and gives the value and the gradient.
"""

import problems

# isort: split
import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import ufl

from fevaldesign.pde.solvers.options import solver_options


def _options(dimension, **more):
    options = solver_options(dimension)
    return {"petsc_options": options | more, "adjoint_petsc_options": options}


def _replay(output, inputs, problem):
    controls = [pyadjoint.Control(constant) for constant in inputs.values()]
    functional = pyadjoint.ReducedFunctional(adjoint.assemble_scalar(output), controls)
    with pyadjoint.stop_annotating():
        values = [
            adjoint.Constant(constant.function_space.mesh, 0.0) for constant in inputs.values()
        ]

    def gradient(point, alive=problem):
        for value, name in zip(values, inputs, strict=True):
            value.x.array[:] = point[name]
        return np.array(
            [float(functional(values)), *(g.x.array[0] for g in functional.derivative())]
        )

    return gradient


def river(flow):
    """The peer cannot differentiate Dirichlet data here, so the inlet is held by a penalty."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    sizes = problems.DEFAULT_MESH
    domain, space, form, k = problems.transport(sizes, flow, adjoint.Constant, adjoint.Function)
    inputs = {
        name: adjoint.Constant(domain.mesh, problems.RIVER[name]) for name in ("z0", "L", "c")
    }
    z0, width, c = inputs.values()
    s = (ufl.SpatialCoordinate(domain.mesh)[1] - z0) / width
    plume = ufl.conditional(s * s < 1, c * ufl.exp(1 / (s * s - 1)), 0)
    # Simpson's points are the element's nodes, so the penalty interpolates the plume.
    inlet = domain.ds("inlet", quadrature_rule="GLL", quadrature_degree=3)
    phi, trial, psi = adjoint.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    form, load = form + 1e10 * trial * psi * inlet, 1e10 * plume * psi * inlet
    problem = adjoint.LinearProblem(form, load, u=phi, **_options(2))
    problem.solve()
    return _replay(phi / 0.2 * domain.dx("between_docks"), inputs | {"k": k}, problem)


def beam(lag, solution):
    """Newton's method with full steps, a new Jacobian at every ``lag``-th, and warm starts.

    Full steps diverge from rest, so the tape is recorded from the nominal ``solution``.
    """
    pyadjoint.set_working_tape(pyadjoint.Tape())
    inputs, residual, u, bcs, output = problems.beam(adjoint.Constant, adjoint.Function)
    newton = {"snes_linesearch_type": "none", "snes_rtol": 1e-6, "snes_lag_jacobian": lag}
    newton |= {"snes_atol": 1e-10, "snes_max_it": 12}
    u.x.array[:] = solution
    problem = adjoint.NonlinearProblem(residual, u, bcs=bcs, **_options(3, **newton))
    problem.solve()
    return _replay(output, inputs, problem)


def plate():
    pyadjoint.set_working_tape(pyadjoint.Tape())
    inputs, a, load, u, old, output = problems.plate(adjoint.Constant, adjoint.Function)
    problem = adjoint.LinearProblem(a, load, u=u, **_options(2))
    for _ in range(problems.STEPS):
        problem.solve()
        adjoint.assign(u, old)
    return _replay(output, inputs, problem)

"""Work that a reduced basis serves: ``python many_samples.py JOB [ARGUMENT ...]``.

Each job prints its processor time and its result. It needs only what commit ba74080 offers, so that
``make bench`` can run it with either package.
"""

from fevaldesign import pde

# isort: split
import json
import resource
import sys
import tempfile
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fevaldesign as fd
from fevaldesign import calibrate, design, influence


def measured(model, method, *arguments):
    start = time.process_time()
    result = method(*arguments, progress=False)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, {"time": seconds, "memory": peak / 1000, "counts": dict(model.counts)}


def river(samples, sd=0.2):
    with tempfile.TemporaryDirectory() as folder:
        study = fd.load_study(fd.example("river", folder))
    study = study.replace(
        parameters={"k": {"distribution": "normal", "mean": np.log(0.01), "sd": float(sd)}},
        sampling={"method": "sobol", "samples": int(samples)},
    )
    result, cost = measured(study.model, design, study)
    return cost | {
        "matrix": result.prediction.matrix.tolist(),
        "scenario": result.validation.scenario,
        "distance": result.validation.distance,
        "sensors": [dict(sensor.at) for sensor in result.sensors[:5]],
    }


def tagged(domain, number):
    """Return the measure of cells, each tagged with the ``number`` of its midpoint."""
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    tags = number(mesh.compute_midpoints(domain, dim, cells).T).astype(np.int32)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, tags))


def elastic(samples, cells=24, layers=4, sd=0.05):
    """The influence matrix of the tip of a laminated cantilever. Each layer has its own modulus."""
    n, layers = int(cells), int(layers)
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [3, 1, 1]], [5 * n // 2, n, n])
    space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    dx = tagged(domain, lambda x: x[2] * layers)
    ends = [mesh.locate_entities_boundary(domain, 2, lambda x, at=at: x[0] == at) for at in (0, 3)]
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, ends[1], 1))
    means = {f"E{i}": [70.0, 10.0, 200.0, 30.0][i % 4] for i in range(layers)}
    inputs = {name: fem.Constant(domain, value) for name, value in (means | {"load": 1.0}).items()}
    stress = ufl.sym(ufl.grad(u)) / 1.3 + 0.3 / (1.3 * 0.4) * ufl.div(u) * ufl.Identity(3)
    residual = inputs["load"] * v[2] * ds(1)
    for number, name in enumerate(means):
        residual += inputs[name] * ufl.inner(stress, ufl.grad(v)) * dx(number)
    problem = pde.Problem(residual, u, [pde.Dirichlet((0, 0, 0), facets=ends[0])])
    model = pde.UFLModel(problem, inputs=inputs, outputs={"tip": pde.Mean(u[2], ds(1))})
    study = fd.Study(
        model=model,
        qoi="tip",
        prediction={"load": 1},
        parameters={
            name: {"distribution": "lognormal", "mean": mean, "sd": float(sd) * mean}
            for name, mean in means.items()
        },
        sampling={"method": "sobol", "samples": int(samples)},
    )
    result, cost = measured(model, influence, study)
    unknowns = 3 * space.dofmap.index_map.size_global
    return cost | {"matrix": result.prediction.matrix.tolist(), "unknowns": unknowns}


def chain(cells=96):
    """MCMC for the conductivities of a plate's four quarters, from 16 temperatures."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, int(cells), int(cells))
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, v = fem.Function(space), ufl.TestFunction(space)
    dx = tagged(domain, lambda x: (x[0] > 0.5) + 2 * (x[1] > 0.5))
    truth = {"k0": 1.0, "k1": 2.0, "k2": 0.5, "k3": 1.5}
    inputs = {name: fem.Constant(domain, value) for name, value in truth.items()}
    residual = -v * dx
    for number, k in enumerate(inputs.values()):
        residual += k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(number)
    edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.isfinite(x[0]))
    problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=edge)])
    model = pde.UFLModel(problem, inputs=inputs, outputs={"T": pde.PointValue(u)})
    x, y = np.reshape(np.meshgrid(*[np.linspace(0.2, 0.8, 4)] * 2), (2, -1))
    exact = model.evaluate("T", truth, sensors={"x": x, "y": y}).values[0]
    study = fd.Study(
        model=model,
        parameters={k: {"distribution": "lognormal", "mean": 1.3, "sd": 0.8} for k in truth},
        observables={"T": {"x": [0, 1], "y": [0, 1], "noise_sd": 0.002}},
        calibration={"method": "mcmc"},
    )
    data = {"x": x, "y": y, "T": exact + np.random.default_rng(0).normal(0, 0.002, len(x))}
    result, cost = measured(model, calibrate, study, data)
    means = [result.posterior[name].mean for name in truth]
    return cost | {"means": means, "unknowns": space.dofmap.index_map.size_global}


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (river, elastic, chain)}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))

"""The peak memory of building and solving a UFL model, beside what `verify` expects it to be.

python benchmarks/mesh_error/memory.py
"""

import resource
import subprocess
import sys

from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from known_answers import COMM, PROBLEMS


def block(n: int, degree: int) -> pde.UFLModel:
    domain = mesh.create_unit_cube(COMM, n, n, n)
    space, load = fem.functionspace(domain, ("Lagrange", degree, (3,))), fem.Constant(domain, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(3)
    residual = (ufl.inner(stress, ufl.grad(v)) - load * v[2]) * ufl.dx
    problem = pde.Problem(residual, u, [pde.Dirichlet((0, 0, 0), facets=lambda x: x[0] < 1e-9)])
    return pde.UFLModel(problem, inputs={"load": load}, outputs={"J": u[2] * ufl.dx})


#: Each builds a model from its cells along a side, and has the number that is measured.
CASES = {
    "Poisson, linear": (lambda n: PROBLEMS["Poisson, linear"].model(n, False), 400),
    "Elastic cylinder": (lambda n: PROBLEMS["Elastic cylinder"].model(n, False), 256),
    "Stokes": (lambda n: PROBLEMS["Stokes"].model(n, False), 100),
    "Elastic cube, linear": (lambda n: block(n, 1), 22),
    "Elastic cube, quadratic": (lambda n: block(n, 2), 11),
}


def measure(name: str) -> str:
    (build, cells), peaks = CASES[name], []
    for n in 2, cells:  # the first loads the libraries and compiles the forms
        model = build(n)
        model.evaluate("J", {"load": np.ones(1)})
        peaks.append(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    resolution, used = model._discretisation().resolution, peaks[1] - peaks[0]
    ratio = resolution.bytes_to_solve / used
    return f"| {name} | {resolution.unknowns:,} | {used / 1e6:,.0f} | {ratio:.1f} |"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(measure(sys.argv[1]))
    else:
        print("| Problem | Unknowns | MB | Expected over used |\n|---|---|---|---|", flush=True)
        for name in CASES:
            subprocess.run([sys.executable, __file__, name], check=True)

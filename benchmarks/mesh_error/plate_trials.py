"""How often the interval of `predict` holds on a plate with a hole, on coarse and fine meshes.

    python benchmarks/mesh_error/plate_trials.py [--draws 20] [--first 100]

A quarter of a square plate is pulled, and gauges on its ligament read the strain. The QoI is the
strain at the hole. The model has bilinear elements, and the truth quadratic ones on a far finer
mesh. Each draw has its own noise, and its own true modulus from the study's distribution.
"""

import argparse

from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import fevaldesign as fd
from fevaldesign.columns import as_columns

HOLE, HALF_WIDTH, MODULUS, MODULUS_SD, NOISE = 5.0, 25.0, 70_000.0, 700.0, 0.005
#: The pull and the gauge's place of each experiment, which has six repeats.
PULLS, PLACES = np.repeat([[70, 70, 70, 40, 10], [6, 7, 20, 10, 20]], 6, axis=1).astype(float)
#: The cells a side, and how much the real material softens at a strain of 0.5%.
CASES = [(6, 0.0), (8, 0.0), (24, 0.0), (6, 0.1)]


def plate(n: int, degree: int = 1, softening: float = 0.0) -> pde.UFLModel:
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral)
    outwards, angle = domain.geometry.x[:, 0].copy(), np.pi / 2 * domain.geometry.x[:, 1]
    rays = np.column_stack([np.cos(angle), np.sin(angle)])
    radii = HOLE ** (1 - outwards) * (HALF_WIDTH / rays.max(axis=1)) ** outwards
    domain.geometry.x[:, :2] = radii[:, None] * rays
    end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], HALF_WIDTH))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(end), 1))
    space = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    pull, modulus, nu = (fem.Constant(domain, value) for value in (100.0, MODULUS, 0.33))
    strain = ufl.sym(ufl.grad(u))
    squared = ufl.inner(strain, strain)
    factor = 1 / (1 + softening * squared / 0.005**2)
    if not softening:
        factor = pde.Suspect("material", ufl.sqrt(squared + 1e-16))
    stress = modulus * factor / (1 + nu) * (strain + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2 * degree + 2) - pull * v[1] * ds(1)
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
        refine=lambda: plate(2 * n, degree, softening),
    )


def study_of(n: int, counts_mesh: bool) -> fd.Study:
    modulus = {"distribution": "normal", "mean": MODULUS, "sd": MODULUS_SD}
    return fd.Study(
        model=plate(n),
        qoi="peak",
        prediction={"pull": 100},
        parameters={"modulus": modulus, "nu": 0.33},
        observables={"gauge": {"noise_sd": f"{NOISE:.1%}"}},
        model_error={"tolerance": "5%", "mesh": counts_mesh},
    )


def realities(softening: float, seeds: range) -> list[tuple[dict, float]]:
    """Return the readings and the true QoI of each draw.

    The strain follows the pull over the modulus, so each pull is solved for at two moduli only.
    """
    reality, ends = plate(96, 2, softening), MODULUS + np.array([-2, 2]) * MODULUS_SD
    pulls, places, solved = np.append(PULLS, 100), np.append(PLACES, HOLE), []
    for modulus in ends:
        points = as_columns([{"pull": pull, "modulus": modulus, "nu": 0.33} for pull in pulls])
        solved.append(reality.evaluate_pairs("gauge", points, sensors={"x": places}).values[:, 0])
    draws = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        share = (1 / rng.normal(MODULUS, MODULUS_SD) - 1 / ends[0]) / np.diff(1 / ends)
        *exact, truth = solved[0] + share * (solved[1] - solved[0])
        values = exact * rng.normal(1, NOISE, len(exact))
        draws.append(({"pull": PULLS, "x": PLACES, "value": values}, truth))
    return draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.draws)
    draws = {softening: realities(softening, seeds) for softening in {s for _, s in CASES}}
    print("| Cells | Softening | mesh | Median width | Holds | Flaw seen | Material blamed |")
    print("|---" * 7 + "|")
    for n, softening in CASES:
        for counts_mesh in True, False:
            study, outcomes = study_of(n, counts_mesh), []
            for data, truth in draws[softening]:
                result = fd.predict(study, data, progress=False)
                lower, upper = result.qoi.interval
                is_blamed = result.flaw_seen and result.culprits[0].term == "material"
                holds = lower <= truth <= upper
                outcomes.append([(upper - lower) / truth, holds, result.flaw_seen, is_blamed])
            widths, *events = np.transpose(outcomes)
            counts = np.sum(events, axis=1, dtype=int)
            cells = [n, softening, counts_mesh, f"{np.median(widths):.2%}", *counts]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()

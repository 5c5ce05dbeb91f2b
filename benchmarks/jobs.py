"""The measurements. Each runs in a process of its own: ``python jobs.py NAME [ARGUMENT ...]``."""

import json
import resource
import sys
import tempfile
import time

import problems

# isort: split
import numpy as np
from mpi4py import MPI
from problems import RIVER, gradient

import fevaldesign as fd
from fevaldesign.cases.river import river

MESHES = {"default": problems.DEFAULT_MESH, "fine": problems.FINE_MESH}
AGREEMENT = 1e-5
QOI = "between_docks"
random = np.random.default_rng(0)


def peak():
    """Return the most memory that this process has held, in megabytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def timed(task, *arguments):
    """Return the processor time of a serial task, which other work on the machine hardly moves."""
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start


def medians(tasks, points):
    """Run each task at each point, in turn. The first round only warms them up."""
    times = [[timed(task, point) for task in tasks.values()] for point in points]
    return dict(zip(tasks, np.median(times[1:], axis=0), strict=True))


def near(point, count, spread=0.1):
    """Return points whose inputs all differ from a point's by about a tenth."""
    factors = 1 + spread * random.standard_normal((count, len(point)))
    return [dict(zip(point, row * list(point.values()), strict=True)) for row in factors]


def disagreement(ours, theirs):
    """Return the largest relative difference in the value or in any derivative."""
    return float(np.abs(np.divide(theirs, ours) - 1).max())


def flow(mesh, file):
    """Solve for the flow, or read it from the cache, and save it for the bare solves."""
    model = river(**MESHES[mesh])
    gradient(model, QOI, RIVER)
    # With this, every form that a design needs is in the cache.
    columns = {name: np.array([value]) for name, value in RIVER.items()}
    model.evaluate("cell_mean", columns, sensors=model.candidates("cell_mean"), wrt=list(RIVER))
    np.save(file, problems.flow_of(model))
    return {}


def river_beside_peer(file):
    import peer

    model, velocity = river(), np.load(file)
    theirs, bare = peer.river(velocity), problems.bare_solve(MESHES["default"], velocity)
    cells = model.candidates("cell_mean")

    def search_and_map(point):
        k = np.array([point["k"] + 0.01])
        for z0, width, c in random.uniform([0.1, 0.05, 0.5], [1.9, 0.1, 1], (1000, 3))[..., None]:
            scenario = {"z0": z0, "L": width, "c": c, "k": k}
            model.evaluate(QOI, scenario, wrt=list(RIVER))
        model.evaluate("cell_mean", scenario, sensors=cells, wrt=list(RIVER))

    tasks = {
        "bare": lambda point: bare(point["k"]),
        "peer": theirs,
        "new_k": lambda point: gradient(model, QOI, point),
        "new_scenarios": lambda point: [
            gradient(model, QOI, point | {"z0": z0}) for z0 in np.linspace(0.1, 1.9, 200)
        ],
        "search_and_map": search_and_map,
    }
    result = medians(tasks, near(RIVER, 16))
    return result | {"difference": disagreement(gradient(model, QOI, RIVER), theirs(RIVER))}


def _beside(model, nominal, peers, count):
    """Compare with the fastest of the peer's settings that is right at every point."""
    answers = {name: [] for name in ("ours", *peers)}

    def recorded(name, task):
        return lambda point: answers[name].append(task(point))

    tasks = {"ours": lambda point: gradient(model, "h", point), **peers}
    times = medians(
        {name: recorded(name, t) for name, t in tasks.items()}, near(nominal, count + 1)
    )
    differences = {name: disagreement(answers["ours"], answers[name]) for name in peers}
    best = min(peers, key=lambda name: (not differences[name] < AGREEMENT, times[name]))
    return {
        "ours": times["ours"],
        "peer": times[best],
        "difference": differences[best],
        "unknowns": len(model._tape.functions[0].x.array),
    }


def nonlinear_beside_peer():
    import peer

    model = problems.beam_model()
    gradient(model, "h", problems.BEAM)
    solution = problems.first_solution(model, problems.BEAM).x.array
    peers = {lag: peer.beam(lag, solution) for lag in (1, 2, 3)}
    return _beside(model, problems.BEAM, peers, 11)


def transient_beside_peer():
    import peer

    return _beside(problems.plate_model(), problems.PLATE, {"peer": peer.plate()}, 5)


def bare_alone(mesh, file):
    solve = problems.bare_solve(MESHES[mesh], np.load(file))
    times = medians({"time": lambda point: solve(point["k"])}, near(RIVER, 6))
    return times | {"memory": peak()}


def ours_alone(mesh):
    model = river(**MESHES[mesh])
    times = medians({"time": lambda point: gradient(model, QOI, point)}, near(RIVER, 6))
    return times | {"memory": peak()}


def growth(mesh, file):
    """Time a new k and a bare solve in turn, so that both meet the same conditions."""
    model, solve = river(**MESHES[mesh]), problems.bare_solve(MESHES[mesh], np.load(file))
    tasks = {"bare": lambda p: solve(p["k"]), "ours": lambda p: gradient(model, QOI, p)}
    times = medians(tasks, near(RIVER, 6 if mesh == "fine" else 16))
    return times | {"unknowns": len(model._tape.functions[1].x.array)}


def design(samples, file):
    """Design the river experiment with an uncertain k, on all the ranks of this run."""
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        study = fd.load_study(fd.example("river", comm.bcast(folder)))
        comm.Barrier()
    study = study.replace(
        parameters={"k": {"distribution": "normal", "mean": RIVER["k"], "sd": 0.2}},
        sampling={"method": "sobol", "samples": int(samples)},
    )
    solve = problems.bare_solve(MESHES["default"], np.load(file))
    solve(RIVER["k"])

    def bare():
        """Time bare solves on every rank at once, by the processor and by the clock."""
        comm.Barrier()
        start = time.perf_counter()
        times = [timed(solve, k) for k in np.linspace(-5, -4, 8)]
        comm.Barrier()
        return times, time.perf_counter() - start

    run_design = fd.design  # it is imported at its first use, which is not the design's time
    before = bare()
    start, processor = time.perf_counter(), time.process_time()
    result = run_design(study, progress=False)
    wall, processor = time.perf_counter() - start, time.process_time() - processor
    after = bare()
    return {
        "wall": wall,
        "time": processor,
        "bare": float(np.median(before[0] + after[0])),
        "bare_wall": before[1] + after[1],
        "memory": max(comm.allgather(peak())),
        "z0": result.validation.scenario["z0"],
    }


def sensors():
    """Time the values and gradients of 2,000 and of 20,000 point sensors, at new inputs."""
    from dolfinx import fem

    from fevaldesign import pde

    inputs, a, load, u, old, _ = problems.plate(fem.Constant, fem.Function)
    outputs = {"probe": pde.PointValue(u)}
    model = pde.UFLModel(pde.Problem(a == load, u), inputs=inputs, outputs=outputs, fixed=[old])

    def task(count):
        def run(point):
            places = dict(zip("xy", random.random((2, count)), strict=True))
            columns = {name: np.array([value]) for name, value in point.items()}
            model.evaluate("probe", columns, sensors=places, wrt=list(point))

        return lambda point: run(near(point, 1)[0])

    times = medians({"few": task(2000), "many": task(20000)}, near(problems.PLATE, 6))
    return times | {"memory": peak()}


def thermal_chain():
    import chains

    found = chains.thermal(range(100, 101), scenarios=1)
    return {
        "solves": found.solves[0],
        "effective": found.least_effective[0],
        "error": np.abs(found.scores).max() if found.scores else np.inf,
    }


def parameters(gradients):
    """Design a function of more and more parameters. Differences get 512 samples, not 4,096."""
    from many_parameters import measure

    measure("design", 1, "given", 8)  # so that no import is timed
    samples = None if gradients == "given" else 512
    runs = [measure("design", count, gradients, samples) for count in (5, 20, 50)]
    return {"whole": [whole for whole, _ in runs], "model": [modes.seconds for _, modes in runs]}


def random_field():
    import random_fields

    return random_fields.influence_seconds() | random_fields.expansion()


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))

"""Measure speed and memory beside dolfinx-adjoint, and print the tables of docs/performance.md.

Run it as ``make bench``, which installs the peer. Every figure is a ratio within this run. The exit
status is 1 only if the two programs' gradients disagree; a missed target is marked in the table.
"""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
PEER = HERE.parent / ".venv-peer"
MPIRUN = Path(sys.executable).with_name("mpirun")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
AGREEMENT = 1e-5

PROJECTILE = """
import json, sys, time
start = time.perf_counter()
import fevaldesign as fd
from fevaldesign import *  # every name, since each is imported at its first use
imported = time.perf_counter()
fd.design(fd.load_study(fd.example("projectile", sys.argv[1])), progress=False)
print(json.dumps({"import": imported - start, "design": time.perf_counter() - imported}))
"""


def python(*arguments, ranks=1, **environment):
    """Run Python to its end, and return what it printed and how long it took."""
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    words = [str(word) for word in (*launcher, sys.executable, *arguments)]
    start = time.perf_counter()
    done = subprocess.run(
        words, env=os.environ | ONE_THREAD | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout, time.perf_counter() - start


def printed_result(printed):
    return next(json.loads(line) for line in printed.splitlines() if line.startswith("{"))


def job(name, *arguments, ranks=1):
    """Run one of the measurements in jobs.py. Only those beside the peer can import it."""
    print(f"measuring: {name}", file=sys.stderr, flush=True)
    path = {"PYTHONPATH": str(PEER)} if name.endswith("peer") else {}
    return printed_result(python(HERE / "jobs.py", name, *arguments, ranks=ranks, **path)[0])


def median(results, key):
    return statistics.median(result[key] for result in results)


def ms(seconds):
    return f"{1000 * seconds:,.0f} ms"


def row(work, detail, ratio, unit, *, most=None, least=None):
    """Return a line of the table of targets."""
    bound, met = ("at most", ratio <= most) if least is None else ("at least", ratio >= least)
    target = f"{bound} {most or least:,}{unit}"
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    return work, detail, f"{shown}{unit}", target, "yes" if met else "**no**"


def table(*lines):
    head, *body = ["| " + " | ".join(line) + " |" for line in lines]
    print("\n".join([head, "|---" * len(lines[0]) + "|", *body, ""]), flush=True)


def beside_peer(flow):
    river = job("river_beside_peer", flow)
    others = {kind: job(f"{kind}_beside_peer") for kind in ("nonlinear", "transient")}
    worst = max(result["difference"] for result in (river, *others.values()))
    if not worst < AGREEMENT:
        sys.exit(f"The gradients differ from the peer's by {worst:.1e}: {river}, {others}")
    bare, peer, ours = river["bare"], river["peer"], river["search_and_map"]
    rows = [
        row(
            "River, k known: 1,000 scenario gradients and the 976-cell map",
            f"{ms(ours)}; the peer, 1,976 gradients of {ms(peer)}",
            1976 * peer / ours,
            "x",
            least=300,
        ),
        row(
            "River: one value and gradient at a new k",
            f"{ms(river['new_k'])}; F is {ms(bare)}; the peer takes {peer / bare:.2f} F",
            river["new_k"] / bare,
            " F",
            most=1.35,
        ),
    ]
    for kind, result in others.items():
        work = f"A {kind} model, {result['unknowns']:,} unknowns: one value and gradient"
        detail = f"{ms(result['ours'])}; the peer, {ms(result['peer'])}"
        rows.append(row(work, detail, result["peer"] / result["ours"], "x", least=1.5))
    return rows, worst, river["new_scenarios"] / 200


def designs(flow):
    runs = [[job("design", 64, flow), job("design", 64, flow, ranks=2)] for _ in range(3)]
    serial, parallel = zip(*runs, strict=True)
    if len({result["z0"] for result in serial + parallel}) > 1:
        sys.exit(f"The design depends on the number of ranks: {runs}")
    few, many = job("design", 16, flow), job("design", 160, flow)
    one, two = median(serial, "wall"), median(parallel, "wall")
    cost = statistics.median(result["time"] / 64 / result["bare"] for result in serial)
    limit = 2 * median(serial, "bare_wall") / median(parallel, "bare_wall")
    shared = f"{two:.1f} s against {one:.1f} s; independent bare solves gain {limit:.2f}x"
    work = "River, 64 samples of k: the whole design"
    rows = [
        row(work, f"{median(serial, 'time'):.1f} s", cost, " F a sample", most=2.5),
        row("Its memory", "the process's peak", median(serial, "memory") / 1000, " GB", most=2),
        row("The same on 2 ranks", shared, one / two, "x", least=1.7),
        row(
            "Ten times the samples: time",
            f"{few['time']:.1f} s for 16, {many['time']:.1f} s for 160",
            many["time"] / few["time"],
            "x",
            most=10,
        ),
        row(
            "Ten times the samples: added memory",
            f"{few['memory']:.0f} MB, then {many['memory']:.0f} MB",
            many["memory"] - few["memory"],
            " MB",
            most=1024,
        ),
    ]
    each = (many["time"] - few["time"]) / (160 - 16)
    return rows, each, few["time"] - 16 * each, many["calls"]


def larger(flows, unknowns):
    coarse, fine = (job("growth", mesh, flows[mesh]) for mesh in ("default", "fine"))
    ours, bare = fine["ours"] / coarse["ours"], fine["bare"] / coarse["bare"]
    memory = job("ours_alone", "fine")["memory"], job("bare_alone", "fine", flows["fine"])["memory"]
    work = f"{unknowns['fine'] / unknowns['default']:.1f} times the unknowns"
    sensors = job("sensors")
    return [
        row(
            f"{work}: growth of the time at a new k",
            f"{ours:.1f}-fold; F, {bare:.1f}-fold",
            ours / bare,
            "x F's",
            most=1.2,
        ),
        row(
            f"{work}: memory",
            f"{memory[0]:,.0f} MB; a bare solve, {memory[1]:,.0f} MB",
            memory[0] / memory[1],
            "x",
            most=2,
        ),
        row(
            "Ten times the sensors: time",
            f"{ms(sensors['few'])} for 2,000 points, {ms(sensors['many'])} for 20,000, "
            f"in {sensors['memory']:.0f} MB",
            sensors["many"] / sensors["few"],
            "x",
            most=10,
        ),
    ]


def elasticity(ranks):
    print(f"measuring: elasticity on {ranks} rank(s)", file=sys.stderr, flush=True)
    result = printed_result(python(HERE / "elasticity.py", "both", 38, ranks=ranks)[0])
    work = f"3D elasticity, {result['unknowns']:,} unknowns: one value and gradient"
    return row(
        work if ranks == 1 else f"The same, split over {ranks} ranks",
        f"{result['ours']:.1f} s; a bare solve by CG and GAMG, {result['bare']:.1f} s",
        result["ours"] / result["bare"],
        "x",
        most=1.5,
    )


def projectile(folder):
    runs = [json.loads(python("-c", PROJECTILE, folder)[0]) for _ in range(5)]
    design, imported = median(runs, "design"), median(runs, "import")
    detail = f"{ms(design)}; the import, {ms(imported)}"
    return row("Projectile design, from Python", detail, design / imported, " imports", most=3)


def in_turns(command, module, times, **environment):
    """Return the median times of a command and of a module's import, which take turns."""
    pairs = [
        (python(*command, **environment)[1], python("-c", f"import {module}")[1])
        for _ in range(times)
    ]
    return [statistics.median(each) for each in zip(*pairs, strict=True)]


def commands(folder):
    """Time whole commands, from their start to their report."""
    usage, numpy = in_turns(["-m", "fevaldesign", "--help"], "numpy", 9)
    python("-m", "fevaldesign", "example", "river", "--out", folder)
    words = ["-m", "fevaldesign", "design", folder / "river.toml", "--out", folder / "river"]
    cache = {"FEVALDESIGN_CACHE": str(folder / "cache")}
    cold = python(*words, **cache)[1]
    warm, dolfinx = in_turns(words, "mpi4py.MPI, dolfinx.fem.petsc", 5, **cache)
    return [
        row(
            "`fevaldesign --help`",
            f"{ms(usage)}; the import of NumPy, {ms(numpy)}",
            usage / numpy,
            " imports",
            most=4,
        ),
        row(
            "`fevaldesign design river.toml`, with its report",
            f"{warm:.1f} s, or {cold:.1f} s with an empty cache; DOLFINx's import, {ms(dolfinx)}",
            warm / dolfinx,
            " imports",
            most=6,
        ),
    ]


def scaling(each, serial, calls):
    """Model the river's design on many ranks: see docs/performance.md."""
    counts = (1, 10, 100, 1000)
    lines = [("Samples (modelled)", *(f"{ranks:,} rank{'s' * (ranks > 1)}" for ranks in counts))]
    for samples in (64, 1000, 10_000):
        times = []
        for ranks in counts:
            gather = 20e-6 * (ranks - 1).bit_length() + (ranks > 1) * 40 * samples / 1e9
            times.append(serial + each * -(-samples // ranks) + calls * gather)
        lines.append((f"{samples:,}", *(f"{t:,.1f} s ({times[0] / t:,.0f}x)" for t in times)))
    return lines


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main(folder):
    if not (PEER / "dolfinx_adjoint").is_dir():
        sys.exit("dolfinx-adjoint is not installed in .venv-peer. Run: make bench")
    start, load = time.perf_counter(), os.getloadavg()[0]
    flows = {mesh: folder / f"{mesh}.npy" for mesh in ("default", "fine")}
    unknowns = {mesh: job("flow", mesh, file)["unknowns"] for mesh, file in flows.items()}
    first, difference, scenario = beside_peer(flows["default"])
    second, each, serial, calls = designs(flows["default"])
    rows = [*first, *second, *larger(flows, unknowns), elasticity(1), elasticity(2)]
    rows += [projectile(folder), *commands(folder)]
    print(
        f"Measured on {os.cpu_count()} cores ({processor()}), with a load of {load:.1f} at the "
        f"start, in {(time.perf_counter() - start) / 60:.1f} minutes. The river has "
        f"{unknowns['default']:,} unknowns, and a new scenario costs {1000 * scenario:.2f} ms. "
        f"Values and gradients agree with the peer's to {difference:.0e}.\n"
    )
    table(("Work", "Measured", "Result", "Target", "Met"), *rows)
    print(f"The model's constants: a = {serial:.2f} s, b = {each:.3f} s, n = {calls:,} calls.\n")
    table(*scaling(each, serial, calls))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

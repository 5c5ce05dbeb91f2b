"""Measure speed and memory, for the figures of docs/performance.md.

    make bench [ARGS="GROUP ..."]

That installs the peer, dolfinx-adjoint. Every figure is a ratio or a count within this run. Rows
that pass their bound are listed at the end. The exit status is 1 only if a result is wrong.
"""

import argparse
import json
import os
import platform
import statistics
import sys
import tempfile
import time
from pathlib import Path

import long_runs
from measuring import PEER, elastic_block, flow_file, in_turns, job, median, ms, python, row, table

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


def beside_peer(folder):
    if not (PEER / "dolfinx_adjoint").is_dir():
        sys.exit("dolfinx-adjoint is not installed in .venv-peer. Run: make bench")
    river = job("river_beside_peer", flow_file(folder))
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
    print(
        f"A new scenario of the river costs {1000 * river['new_scenarios'] / 200:.2f} ms. Values "
        f"and gradients agree with the peer's to {worst:.0e}."
    )
    return rows


def samples(folder):
    flow = flow_file(folder)
    runs = [[job("design", 64, flow), job("design", 64, flow, ranks=2)] for _ in range(3)]
    serial, parallel = zip(*runs, strict=True)
    if len({result["z0"] for result in serial + parallel}) > 1:
        sys.exit(f"The design depends on the number of ranks: {runs}")
    few, many = job("design", 16, flow), job("design", 160, flow)
    one, two = median(serial, "wall"), median(parallel, "wall")
    cost = statistics.median(result["time"] / 64 / result["bare"] for result in serial)
    limit = 2 * median(serial, "bare_wall") / median(parallel, "bare_wall")
    shared = f"{one / two:.2f} times as fast; two independent solves, {limit:.2f} times"
    work = "River, 64 samples of k: the whole design"
    rows = [
        row(work, f"{median(serial, 'time'):.1f} s", cost, " F a sample", most=1.2),
        row("Its memory", "the process's peak", median(serial, "memory") / 1000, " GB", most=2),
        row("The same on 2 ranks", shared, one / two / limit, " of their gain", least=0.92),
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
    print(f"Every rank repeats a = {few['time'] - 16 * each:.2f} s; a sample is b = {each:.3f} s.")
    return rows


def larger(folder):
    flows = {mesh: flow_file(folder, mesh) for mesh in ("default", "fine")}
    coarse, fine = (job("growth", mesh, flows[mesh]) for mesh in ("default", "fine"))
    ours, bare = fine["ours"] / coarse["ours"], fine["bare"] / coarse["bare"]
    memory = job("ours_alone", "fine")["memory"], job("bare_alone", "fine", flows["fine"])["memory"]
    work = f"River, {fine['unknowns'] / coarse['unknowns']:.1f} times the unknowns"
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


def elasticity(folder):
    return [elasticity_on(1), elasticity_on(2)]


def elasticity_on(ranks):
    result = elastic_block("both", 38, ranks=ranks)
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


def commands(folder):
    """Time whole commands, from their start to their report."""
    usage, numpy = in_turns(["-m", "fevaldesign", "--help"], "numpy", 9)
    python("-m", "fevaldesign", "example", "river", "--out", folder)
    words = ["-m", "fevaldesign", "design", folder / "river.toml", "--out", folder / "river"]
    cache = {"FEVALDESIGN_CACHE": str(folder / "cache")}
    cold = python(*words, **cache)[1]
    warm, dolfinx = in_turns(words, "mpi4py.MPI, dolfinx.fem.petsc", 5, **cache)
    return [
        projectile(folder),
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


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def fields(folder):
    found = job("random_field")
    return [
        row(
            "An aquifer, 13,741 unknowns, 64 samples: the influence matrix of 200 modes",
            f"{ms(found['200'])}; of 5 modes, {ms(found['5'])}",
            found["200"] / found["5"],
            "x",
            most=1.3,
        ),
        row(
            "The expansion of 100,352 cells in 200 modes: the arrays' peak",
            f"{found['peak'] / 1e6:.0f} MB, in {found['seconds']:.1f} s",
            found["peak"] / found["basis"],
            "x the modes' own size",
            most=4,
        ),
    ]


GROUPS = {
    "peer": beside_peer,
    "samples": samples,
    "larger": larger,
    "elasticity": elasticity,
    "commands": commands,
    "fields": fields,
    "demos": long_runs.demos,
    "reduced": long_runs.reduced,
    "largest": long_runs.largest,
    "chain": long_runs.chain,
    "parameters": long_runs.parameters,
}


def main(groups, folder):
    start, load = time.perf_counter(), os.getloadavg()[0]
    rows = [each for group in groups for each in GROUPS[group](folder)]
    print(
        f"Measured on {os.cpu_count()} cores ({processor()}), with a load of {load:.1f} at the "
        f"start, in {(time.perf_counter() - start) / 60:.1f} minutes.\n"
    )
    table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
    chosen = parser.parse_args().groups or list(GROUPS)
    if unknown := set(chosen) - set(GROUPS):
        parser.error(f"there is no group {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    with tempfile.TemporaryDirectory() as scratch:
        main(chosen, Path(scratch))

"""The rows of ``make bench`` that take minutes each."""

import shutil
import subprocess
import sys

import numpy as np
import whole_designs
from measuring import HERE, elastic_block, flow_file, job, printed_result, python, row

#: The commit that whole designs are held against.
RELEASE = "2db4690"
#: The release that the reduced basis is held against.
WITHOUT_BASIS = "ba74080"
#: No setting of the search was chosen on these.
SEEDS = range(21, 26)
#: For each demo, the largest shares of the release's factorisations and of its time.
DEMO_BOUNDS = {"hyperelastic": (0.4, 0.5), "navier_stokes": (0.4, 0.5), "thermal": (None, 1 / 3)}
UNITS = {"factorisations": " of its factorisations", "time": " of its time"}


def release(folder, commit=RELEASE):
    """Unpack a release from the checkout's history."""
    archive = folder / f"{commit}.tar"
    words = ["git", "archive", "--output", archive, commit]
    if subprocess.run(words, cwd=HERE.parent).returncode:
        sys.exit(f"This group needs a clone whose history holds commit {commit}.")
    shutil.unpack_archive(archive, folder / commit, filter="data")
    return folder / commit


def demos(folder):
    rows, other = [], release(folder)
    for demo, bounds in DEMO_BOUNDS.items():
        print(f"measuring: {demo}", file=sys.stderr, flush=True)
        pairs = whole_designs.in_turns(other, demo, SEEDS)
        if max(whole_designs.ratios(pairs, "distance")) > 1.01:
            sys.exit(f"The design of {demo} is worse than the release's: {pairs}")
        for (key, unit), most in zip(UNITS.items(), bounds, strict=True):
            if most is not None:
                ratios = whole_designs.ratios(pairs, key)
                work = f"The demo `{demo}`, beside {RELEASE}: the worst of {len(SEEDS)} seeds"
                detail = f"{whole_designs.medians(pairs, key)}; the best, {min(ratios):.2f}"
                rows.append(row(work, detail, max(ratios), unit, most=round(most, 3)))
    return rows


def _many_samples(checkout, *arguments):
    print(f"measuring: {arguments} in {checkout.name}", file=sys.stderr, flush=True)
    printed, _ = python("-P", HERE / "many_samples.py", *arguments, PYTHONPATH=str(checkout))
    return printed_result(printed)


def _beside(other, warm_up, *arguments):
    """Run a job of many_samples.py with both packages. Return both results and their difference."""
    for checkout in (HERE.parent, other):
        _many_samples(checkout, *warm_up)  # compiles the forms
    ours, theirs = (_many_samples(checkout, *arguments) for checkout in (HERE.parent, other))
    key = "matrix" if "matrix" in ours else "means"
    gap = np.linalg.norm(np.subtract(ours[key], theirs[key])) / np.linalg.norm(theirs[key])
    # One proposal that is judged otherwise can move a chain's means by a Monte Carlo error.
    is_same = gap < (1e-5 if key == "matrix" else 0.02)
    if "scenario" in ours:
        is_same &= ours["sensors"] == theirs["sensors"]
        is_same &= abs(ours["distance"] - theirs["distance"]) < 1e-6
    if not is_same:
        sys.exit(f"The reduced basis changes a result: {ours}, {theirs}")
    return ours, theirs, f"{key}: {gap:.0e} apart"


def reduced(folder):
    """Set the reduced basis beside the full solves of an earlier release."""
    rows, other = [], release(folder, WITHOUT_BASIS)
    bare = job("design", 2, flow_file(folder))["bare"]
    for samples, most in [(64, 0.8), (1024, 0.2)]:
        ours, theirs, gap = _beside(other, ["river", 32], "river", samples)
        detail = (
            f"{ours['time']:.1f} s in {ours['memory']:.0f} MB; {WITHOUT_BASIS}, "
            f"{theirs['time'] / samples / bare:.2f} F; {gap}"
        )
        work = f"The river's whole design, {samples:,} samples"
        rows.append(row(work, detail, ours["time"] / samples / bare, " F a sample", most=most))
    for work, warm_up, arguments in [
        ("3D elasticity, four layers: 256 samples", ["elastic", 64, 8], ["elastic", 256]),
        ("MCMC for four conductivities", ["chain", 24], ["chain"]),
    ]:
        ours, theirs, gap = _beside(other, warm_up, *arguments)
        detail = (
            f"{ours['time']:.0f} s and {ours['counts']['factorisations']} matrices; "
            f"{WITHOUT_BASIS}, {theirs['time']:,.0f} s and {theirs['counts']['factorisations']:,}; "
            f"{gap}"
        )
        work = f"{work}, {ours['unknowns']:,} unknowns"
        rows.append(row(work, detail, ours["time"] / theirs["time"], " of its time", most=0.2))
    return rows


def largest(folder):
    """Compare the growth of 3D elasticity's time and memory with that of a bare solve."""
    times = [elastic_block("both", 38), elastic_block("both", 83, points=2)]
    memory = [
        {which: elastic_block(which, cells, points=1)["memory"] for which in ("ours", "bare")}
        for cells in (38, 83)
    ]
    rows = []
    for what, unit, (small, large) in (("time", "s", times), ("memory", "MB", memory)):
        ours, bare = (large[which] / small[which] for which in ("ours", "bare"))
        work = f"3D elasticity, {times[1]['unknowns']:,} unknowns: growth of the {what}"
        detail = (
            f"{ours:.1f}-fold, to {large['ours']:,.0f} {unit}; "
            f"the bare solve, {bare:.1f}-fold, to {large['bare']:,.0f} {unit}"
        )
        rows.append(row(work, detail, ours / bare, "x the bare solve's", most=1.2))
    return rows


def chain(folder):
    found = job("thermal_chain")
    if not found["error"] < 4:
        sys.exit(f"The chain's means are not those of the series model: {found}")
    work = "MCMC on the thermal UFL model, with one scenario's data"
    detail = (
        f"{found['effective']:.0f} effective samples; the means are within {found['error']:.1f} "
        "Monte Carlo errors"
    )
    return [row(work, detail, found["solves"], " solves", most=3000)]


def parameters(folder):
    rows = []
    for gradients in ("given", "differences"):
        times = job("parameters", gradients)
        whole, own = times["whole"], times["model"]
        work = f"Design of a function of 5, 20 and 50 parameters; gradients: {gradients}"
        detail = ", ".join(f"{seconds:.1f} s" for seconds in whole)
        growth = max(whole[i] / whole[0] / (own[i] / own[0]) for i in (1, 2))
        rows.append(row(work, detail, growth, "x the function's growth", most=1))
    return rows

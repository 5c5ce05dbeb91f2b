"""What `design-prediction` and `predict` cost on their two demos, beside `design`.

python benchmarks/model_error/costs.py
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fevaldesign as fd
from fevaldesign.columns import as_columns
from fevaldesign.study.distributions import centres

DEMOS = Path(__file__).parents[2] / "demos"
#: With the number of times that each is timed.
STUDIES = {"river/mixing.toml": 3, "thermal/conductivity.toml": 1}


def command_seconds(command: str, path: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        words = [sys.executable, "-m", "fevaldesign", command, path, "--out", out]
        subprocess.run(words, check=True, capture_output=True)
        return time.perf_counter() - start


def function_seconds(command: str, path: Path) -> float:
    """Time the function alone, on a model that is newly built and so has nothing in store."""
    study, start = fd.load_study(path), time.perf_counter()
    getattr(fd, command.replace("-", "_"))(study, progress=False)
    return time.perf_counter() - start


def compare(seconds, path: Path, times: int) -> str:
    runs = [[seconds(name, path) for name in ("design-prediction", "design")] for _ in range(times)]
    ours, paper = (statistics.median(column) for column in zip(*runs, strict=True))
    return f"{ours / paper:.2f} ({ours:.1f} s against {paper:.1f} s)"


def note_solves(model: fd.Model) -> set:
    """Collect the distinct points that are solved, and those whose state sensitivity is found."""
    solves = set()

    def watch(name: str) -> None:
        method = getattr(model, name)

        def call(output, points, **options):
            columns = [points[key] for key in sorted(points)]
            columns += [options["factors"]] if "factors" in options else []
            flaws = tuple(factors.tobytes() for _, factors in options.get("flaws", {}).values())
            solves.update((name, flaws, *point) for point in np.column_stack(columns).tolist())
            return method(output, points, **options)

        setattr(model, name, call)

    for name in ["evaluate_pairs", "evaluate_scaled", "evaluate_flawed", "state_sensitivity"]:
        watch(name)
    return solves


def designed_data(study: fd.Study) -> tuple[dict, int]:
    """Return the designed experiments, read 5% above the model, and their number of scenarios."""
    rows, experiments = [], fd.design_prediction(study, progress=False).experiments
    for each in experiments:
        point = as_columns([{**each.scenario, **centres(study.parameters)}])
        found = study.model.evaluate(each.observable, point, sensors=as_columns([each.at]))
        rows.append({**each.scenario, **each.at, "value": 1.05 * found.values.item()})
    return as_columns(rows), len({tuple(each.scenario.values()) for each in experiments})


def predict_seconds(path: Path, data: dict, counts_mesh: bool) -> float:
    """Time `predict` with the building of its model, whose forms and meshes are in the cache."""
    start, study = time.perf_counter(), fd.load_study(path)
    study = study.replace(model_error={**dict(study.model_error), "mesh": counts_mesh})
    fd.predict(study, data, progress=False)
    return time.perf_counter() - start


def costs_of_predict(path: Path) -> list[str]:
    """Return the solves on the model's own mesh, and the time with the mesh's term over without."""
    study = fd.load_study(path)
    data, scenarios = designed_data(study)
    solves = note_solves(study.model)
    fd.predict(study, data, progress=False)
    counted, without = (predict_seconds(path, data, counts_mesh) for counts_mesh in (True, False))
    return [
        f"{len(solves) / scenarios:.1f} ({len(solves)} for {scenarios})",
        f"{counted / without:.2f} ({counted:.1f} s against {without:.1f} s)",
    ]


if __name__ == "__main__":
    print("| Demo | Solves a scenario | With the mesh | Commands | Functions alone |")
    print("|---" * 5 + "|")
    for name, times in STUDIES.items():
        cells = costs_of_predict(DEMOS / name)  # which also compiles the forms
        cells += [compare(way, DEMOS / name, times) for way in (command_seconds, function_seconds)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

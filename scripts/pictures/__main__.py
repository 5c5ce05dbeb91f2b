"""Make the manual's pictures, from real runs of the demos. `report` needs Chromium.

python scripts/pictures [NAME ...]
"""

import io
import sys
from pathlib import Path

import theory
from PIL import Image
from workflow import workflow

import demos
from fevaldesign.report import page

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "pictures"
#: Each returns a PNG file's bytes.
PICTURES = {
    "workflow": workflow,
    "prediction": demos.prediction,
    "flaw": demos.flaw,
    "limit": demos.limit,
    "rigs": demos.rigs,
    "groundwater": demos.groundwater,
    "report": demos.report,
    "river": demos.river,
    "projectile": demos.projectile,
    "thermal": demos.thermal,
    "hyperelastic": demos.hyperelastic,
    "modal": demos.modal,
    "navier-stokes": demos.navier_stokes,
    "influence-matrix": theory.influence_matrix,
    "sensor-angle": theory.sensor_angle,
    "two-searches": theory.two_searches,
    "metrics": theory.metrics,
    "calibration": theory.calibration,
    "growth": theory.growth,
    "coverage": theory.coverage,
}


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in PICTURES]:
        sys.exit(f"There is no picture '{unknown[0]}'. Choose from {', '.join(PICTURES)}.")
    for name in names or PICTURES:
        with page.drawing():
            image = Image.open(io.BytesIO(PICTURES[name]())).convert("RGB")
        path = FOLDER / f"{name}.png"
        image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)
        print(f"Wrote docs/pictures/{path.name}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Two predictions in one river need two different experiments.

A plume of centre z0, half-width L and strength c enters a Stokes flow v, and its concentration
obeys div(v phi - exp(k) grad phi) = 0. The QoIs are its means between two docks and by the far
bank. Run this with python, or under mpirun.
"""

from pathlib import Path

import fevaldesign as fd

study = fd.load_study(Path(__file__).with_name("between_docks.toml"))

for qoi in ["between_docks", "far_bank"]:
    result = fd.design(study.replace(qoi=qoi))
    fd.save(result, f"results/{qoi}")
    scenario, cell = result.validation, result.sensors[0].at
    print(
        f"{qoi}: release at z0 = {scenario.scenario['z0']:.3f} (distance {scenario.distance:.3f}), "
        f"and sample the cell at ({cell['z1']:.2f}, {cell['z2']:.2f})."
    )

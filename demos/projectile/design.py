"""How high does a small, light sphere fly, if the lab can only launch large, heavy ones?

The model is m u'' + 3 pi l exp(mu) u' = -m g, with uncertain gravity g and log-viscosity mu. The
QoI is the apex. Run this with python, or under mpirun.
"""

import math

from scipy import stats

import fevaldesign as fd
from fevaldesign.cases.projectile import projectile

study = fd.Study(
    model=projectile(),
    qoi="apex",
    parameters={"g": stats.norm(9.81, 0.01), "mu": stats.norm(-5 * math.log(10), 0.5)},
    prediction={"m": 0.05, "l": 0.01, "u0": 1, "v0": 100},
    lab={"m": [1, 5], "l": [0.05, 0.1], "u0": [0, 2], "v0": [10, 120]},
    observables={"altitude": {"t": [0, 20]}, "acceleration": {"t": [0, 20]}},
)
result = fd.design(study)
report = fd.save(result, "results/projectile")

scenario, sensor = result.validation, result.sensors[0]
print(f"Launch at {scenario.scenario['v0']:.2f} m/s, at a distance of {scenario.distance:.5f}.")
print(f"Read the {sensor.observable} after {sensor.at['t']:.2f} s. The report is {report}.")

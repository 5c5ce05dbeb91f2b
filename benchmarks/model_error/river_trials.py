"""How often the interval holds on the river demo under a noise of 1%, and what it costs.

    python benchmarks/model_error/river_trials.py [--draws 20] [--first 0]

With that instrument the design reads the plume's edge, where the flaw moves the solution most.
"""

import argparse

import numpy as np
from costs import DEMOS, note_solves

import fevaldesign as fd
from fevaldesign.cases.river import river
from fevaldesign.columns import as_columns

NOISE = 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed of the noise")
    options = parser.parse_args()
    study = fd.load_study(DEMOS / "river/mixing.toml")
    study = study.replace(observables={"cell_mean": {"noise_sd": f"{NOISE:.0%}"}})
    reality = river(mixing_growth=0.5).refined()

    def true_value(output: str, scenario: dict, at: dict) -> float:
        point = as_columns([{**scenario, **study.parameters}])
        return reality.evaluate(output, point, sensors=as_columns([at])).values.item()

    design = fd.design_prediction(study, progress=False).experiments
    settings = as_columns([{**e.scenario, **e.at} for e in design for _ in range(e.repeats)])
    exact = [true_value(e.observable, e.scenario, e.at) for e in design for _ in range(e.repeats)]
    scenarios = len({tuple(each.scenario.values()) for each in design})
    truth, solves = true_value(study.qoi, study.prediction, {}), note_solves(study.model)
    held, costs = [], []
    for seed in range(options.first, options.first + options.draws):
        solves.clear()
        values = exact * np.random.default_rng(seed).normal(1, NOISE, len(exact))
        lower, upper = fd.predict(study, settings | {"value": values}, progress=False).qoi.interval
        held.append(lower <= truth <= upper)
        costs.append(len(solves) / scenarios)
        print(f"{seed}: {lower:.4f} to {upper:.4f}, {costs[-1]:.1f} solves a scenario", flush=True)
    print(f"The truth is {truth:.4f}. The interval held in {sum(held)} of {len(held)} draws.")
    print(f"A draw took at most {max(costs):.1f} solves for each of the {scenarios} scenarios.")


if __name__ == "__main__":
    main()

"""The method ``influence``: which inputs does the prediction depend on?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import running
from fevaldesign.sensitivity import spectrum
from fevaldesign.sensitivity.spectrum import Settings, Spectrum
from fevaldesign.sensitivity.target import make_target
from fevaldesign.study import Study
from fevaldesign.study.names import require


@dataclass(frozen=True, kw_only=True, eq=False)
class Influence(Result):
    """The result of `influence`."""

    file_stem = "influence"

    inputs: tuple[str, ...]
    prediction: Spectrum
    settings: Settings

    def shown_scenarios(self) -> dict[str, Mapping[str, float]]:
        return {"prediction": self.prediction.scenario}


def influence(study: Study, *, comm: Any = None, progress: bool = True) -> Influence:
    """Return the QoI's influence matrix at the prediction scenario.

    Collective on ``comm``, all ranks by default. Every rank gets the same result.
    """
    require(study, "influence", "qoi", "prediction")
    with running(study.model, comm=comm, progress=progress) as run:
        target = make_target(study, run)
        prediction = spectrum.prediction_spectrum(target)
        return Influence(
            provenance=provenance(study, run.comm.size),
            warnings=tuple(spectrum.prediction_warnings(target, prediction)),
            study=study,
            inputs=study.inputs,
            prediction=prediction,
            settings=spectrum.settings(target),
        )

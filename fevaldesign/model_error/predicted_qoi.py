"""The QoI at the prediction, with the `Normalisation` that all other quantities share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import effort_on
from fevaldesign.model.run import Run
from fevaldesign.model_error import responses
from fevaldesign.model_error.frame import Frame
from fevaldesign.model_error.linearisation import Linearisation, with_mesh_errors
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.quantities import Normalisation, Quantities, state_grid
from fevaldesign.model_error.responses import FailedTrial
from fevaldesign.model_error.scales import Scale, scale_of
from fevaldesign.study import Study
from fevaldesign.verification.estimator import Estimator, no_estimates
from fevaldesign.verification.results import estimate_warnings, fields_of

#: The lab does not feel a term if even the largest flaw in it moves no reading by 1%.
_UNFELT = 0.01 / responses.LAM[-1]
#: The lab can test a term in full if it feels it by this share of its sensitivity.
_WELL_FELT = 0.05


@dataclass(frozen=True, eq=False)
class PredictedQoi:
    """The QoI at the prediction, and how it and the lab feel each term of the model."""

    normalisation: Normalisation
    scale: Scale
    quantities: Quantities
    #: For each of the `ModelTerms`, a typical ``|d error / d lam|``. It gives a flaw its size.
    sensitivities: Array
    #: For each, how well the experiments can test it: from 0, if none feels it, to 1.
    testable: Array
    #: For each but the output, whether the model is run with it changed.
    tried: np.ndarray
    failures: list[FailedTrial]
    #: Gives the discretisation error of any quantity.
    estimator: Estimator
    #: Whether some experiment reads the predicted part itself.
    is_read: bool

    @property
    def study(self) -> Study:
        return self.normalisation.study

    @property
    def terms(self) -> ModelTerms:
        return self.normalisation.qoi.terms

    @property
    def frame(self) -> Frame:
        return self.normalisation.frame

    def mesh_fields(self) -> dict[str, Any]:
        """Return the QoI's discretisation error as the fields of a `MeshOfQoi`."""
        qoi, estimator = self.normalisation.qoi, self.estimator
        estimates = qoi.mesh or no_estimates(qoi.values[:, None])
        return fields_of(estimates, 0, estimator.method) | {"reason": estimator.reason}

    def mesh_warnings(self, experiments: Sequence[Linearisation] = ()) -> list[str]:
        """Warn where the mesh's error of the QoI, or of some experiments, cannot be relied on."""
        return self.estimator.warnings + [
            warning
            for rows in [self.normalisation.qoi, *experiments]
            if rows.mesh is not None
            for warning in estimate_warnings(
                rows.setups, rows.mesh, self.estimator.on_rig(rows.setups.rig).method
            )
        ]

    def describe(self, others: Sequence[Linearisation]) -> tuple[Quantities, list[Scale]]:
        """Return ``others`` as one set, with typical responses, and the scales of each."""
        scales = [scale_of(rows, self.frame) for rows in others]
        first, *rest = map(self.normalisation.describe, others, scales, [None] * len(others))
        return sum(rest, first), scales

    def with_sensors_of(self, others: Sequence[Linearisation]) -> "PredictedQoi":
        """Return this with the sensor coordinates extended to the experiments ``others``."""
        normalisation = replace(self.normalisation, frame=self.frame.with_sensors_of(others))
        sensor = normalisation.sensor_coordinates(normalisation.qoi)
        quantities = replace(self.quantities, sensor=sensor)
        return replace(self, normalisation=normalisation, quantities=quantities)


def predicted_qoi(
    study: Study,
    run: Run,
    qoi: Linearisation,
    frame: Frame,
    experiments: Sequence[Linearisation],
    estimator: Estimator,
    *,
    excess: float = 1.0,
    for_design: bool = False,
) -> PredictedQoi:
    """Run the trials of ``qoi``, sized by how it and ``experiments`` feel each term. Collective.

    Args:
        frame: From `make_frame`.
        experiments: Done or possible, and with a signal above their noise.
        excess: As for `scale_of`.
        for_design: Whether the trials serve a design, which can afford fewer.
    """
    terms, qoi = qoi.terms, with_mesh_errors(study, estimator, qoi)
    own, *of_lab = (
        np.abs(rows.derivatives / scale_of(rows, frame, excess=excess).amplitude[:, None])
        for rows in [qoi, *experiments]
    )
    lab = np.vstack(of_lab)
    # A term that only one article has would vanish from the median of all.
    articles = np.concatenate([[frame.articles.index(e.article)] * len(e) for e in experiments])
    medians = [np.median(lab[articles == index], axis=0) for index in np.unique(articles)]
    typical, largest = np.max([own[0], *medians], axis=0), np.maximum(own[0], lab.max(0))
    felt = lab.max(axis=0) > _UNFELT
    felt[terms.indices("mode")] = False
    is_flawed = felt.copy()
    is_flawed[terms.indices("suspect")] = True
    tried = is_flawed.copy()
    tried[terms.parameters.uncertain] = True
    tried[terms.indices("mode")] = False
    effort = effort_on(study, (rows.setups for rows in [qoi, *experiments]))
    lam = responses.trial_flaws(terms, np.array([typical, largest]), is_flawed, effort, for_design)
    normalisation = Normalisation(study, qoi, frame, state_grid([qoi, *experiments]), lam)
    trials = responses.run_trials(study, run, qoi, lam, tried)
    scale = scale_of(qoi, frame, trials.keep_sign(qoi.values), excess)
    quantities = normalisation.describe(qoi, scale, trials)
    # Near a maximum the slope vanishes, and the secant is what shows that a flaw matters.
    secants = np.nan_to_num(np.abs(quantities.trials[0] / lam)).max(axis=1, initial=0)
    at_maximum = secants > 10 * typical
    sensitivities = np.maximum(np.where(at_maximum, secants, typical), _UNFELT)
    testable = felt * np.minimum(lab.max(axis=0) / (_WELL_FELT * sensitivities), 1)
    return PredictedQoi(
        normalisation,
        scale,
        quantities,
        np.append(sensitivities, 1),
        np.append(testable, 1),
        tried,
        trials.failures,
        estimator,
        is_read=bool((articles == 0).any()),
    )

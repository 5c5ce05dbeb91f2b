"""The prediction's influence matrix, which experiments are measured against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, describe
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.distances import size
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.sensitivity.sampler import GradientSamples, Sampler, outer
from fevaldesign.sensitivity.scaling import is_rounding, scaling_for
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: The Gauss orders, or nodes for each parameter, that are tried in turn.
_ORDERS = (2, 3, 4, 5, 6, 8, 10, 12, 16)
#: The highest order that a study may ask for, far beyond what a smooth gradient needs.
_MAX_ORDER = 100
#: The highest order that is used where no trial has confirmed one.
_MAX_UNCONFIRMED_ORDER = 8
#: With more uncertain parameters, even two nodes for each make over 100,000 samples.
_MAX_GAUSS_PARAMETERS = 16


@dataclass(frozen=True, eq=False)
class Target:
    """A QoI at a prediction scenario, with the samples and scales that a whole search shares."""

    study: Study
    qoi: str
    scenario: Mapping[str, float]
    sampler: Sampler
    gradients: GradientSamples
    matrix: Array
    norm: float  #: of the matrix

    def difference(self, factor: Array) -> Array:
        """Return ``(M - M_pred) / |M_pred|`` for a ``factor`` of shape (..., samples, inputs)."""
        return (outer(factor) - self.matrix) / self.norm

    def distance(self, gradients: GradientSamples) -> float:
        """Return the scenario distance of the QoI's ``gradients`` from the prediction's."""
        return float(size(self.difference(gradients.factor), self.study.norm))

    def finer_sampler(self) -> Sampler:
        """Return the sampler of the next higher Gauss rule."""
        order = self.sampler.rule.order + 1
        return replace(self.sampler, rule=rules.gauss(self.study.parameters, order))

    def sampling_error(
        self, scenario: Mapping[str, float], gradients: GradientSamples
    ) -> float | None:
        """Estimate the relative error of the matrix of ``gradients`` at ``scenario``. Collective.

        A Gauss rule is compared with the next higher one. A random rule gives the standard error
        over its ``r`` replicates, ``sqrt(sum_k |M_k - M|^2 / (r (r - 1))) / |M|``.
        None means that no estimate could be made.
        """
        rule, norm = self.sampler.rule, self.study.norm
        if rule.method == "exact":
            return 0.0
        if rule.replicate is None:
            other = self.finer_sampler().gradient_samples(self.qoi, [scenario], strict=False)[0]
            return None if isinstance(other, str) else _change(gradients, other, norm)
        if rule.replicate[-1] == 0:
            return None
        matrix, replicates = outer(gradients.factor), rule.replicate[-1] + 1
        parts = [rule.replicate == index for index in range(replicates)]
        deviations = [outer(gradients.factor[part]) / part.mean() - matrix for part in parts]
        squares = (size(np.array(deviations) / (size(matrix, norm) or 1), norm) ** 2).sum()
        return float(np.sqrt(squares / (replicates * (replicates - 1))))


def _change(gradients: GradientSamples, finer: GradientSamples, norm: str) -> float:
    matrix = outer(finer.factor)
    return float(size(outer(gradients.factor) - matrix, norm) / (size(matrix, norm) or 1))


def _converged_gauss(study: Study, sampler: Sampler, qoi: str, most: int) -> Rule | None:
    """Return the lowest order that the next one confirms, or else the best that ``most`` allows.

    None means that Gauss rules do not converge here, as for a gradient with a jump.
    """
    effort, count = effort_for(study.model), len(rules.uncertain(study.parameters))

    def attempt(order: int) -> GradientSamples | str:
        trial = replace(sampler, rule=rules.gauss(study.parameters, order))
        return trial.gradient_samples(qoi, [study.prediction], strict=False)[0]

    best, change, noise = 0, np.inf, 0.0
    orders = [n for n in _ORDERS if n**count <= most]
    by_order: dict[int, GradientSamples | str] = {}
    for order in orders[min(effort.first_gauss_order, len(orders) - 1) :]:
        by_order |= {n: attempt(n) for n in (order, order + 1) if n not in by_order}
        gradients, finer = by_order[order], by_order[order + 1]
        if isinstance(gradients, str) or isinstance(finer, str):
            break  # the outer nodes have left the model's range
        best, change = order, _change(gradients, finer, study.norm)
        noise = gradients.noise  # no order can agree with the next more closely than this
        if change < max(effort.converged_change, noise):
            break
    is_tolerable = change < max(effort.tolerable_change, noise)
    return rules.gauss(study.parameters, best) if is_tolerable else None


def choose_rule(study: Study, run: Run) -> Rule:
    """Return the study's rule. "auto" tries Gauss rules on the prediction first. Collective."""
    parameters, method, asked = study.parameters, study.sampling.method, study.sampling.samples
    varying = rules.uncertain(parameters)
    if not varying:
        return rules.gauss(parameters, 1)
    most = asked or effort_for(study.model).samples
    discrete = [name for name, entry in varying.items() if not rules.has_density(entry)]
    if method == "gauss" and discrete:
        raise refuse(
            study,
            "sampling.method",
            f"Gauss quadrature needs a density, which '{discrete[0]}' lacks. Use \"sobol\".",
        )
    if method == "gauss" and asked:
        order = rules.largest_order(asked, len(varying))
        if not 2 <= order <= _MAX_ORDER:
            raise refuse(
                study,
                "sampling.samples",
                f"{asked} samples give {order} Gauss node(s) for each of {len(varying)} uncertain "
                f'parameter(s). Ask for 2 to {_MAX_ORDER} nodes each, or use "sobol".',
            )
        return rules.gauss(parameters, order)
    if method in ("auto", "gauss") and not discrete and not asked:
        rule = None
        if 3 ** len(varying) <= most and study.qoi is not None and study.predicts:
            trial = Sampler(run, rules.gauss(parameters, 1), scaling_for(study, study.prediction))
            with run.progress.stage("Choice of the samples"):
                rule = _converged_gauss(study, trial, study.qoi, most)
        if rule is not None:
            return rule
        if method == "gauss":
            if len(varying) > _MAX_GAUSS_PARAMETERS:
                raise refuse(study, "sampling.method", 'too many parameters. Use "sobol".')
            order = max(2, rules.largest_order(most, len(varying)))
            return rules.gauss(parameters, min(_MAX_UNCONFIRMED_ORDER, order))
    if method == "auto" and (own := rules.given(parameters, most)):
        return own
    return rules.random(parameters, "sobol" if method == "auto" else method, most, study.seed)


def make_target(
    study: Study,
    run: Run,
    rule: Rule | None = None,
    *,
    qoi: str | None = None,
    scenario: Mapping[str, float] | None = None,
) -> Target:
    """Evaluate a prediction over the samples of ``rule``, by default `choose_rule`'s. Collective.

    ``qoi`` and the controls in ``scenario`` replace the study's own.
    """
    qoi = qoi or study.qoi
    assert qoi is not None
    scenario = {**study.prediction, **(scenario or {})}
    with run.progress.stage(f"Influence matrix of {qoi}"):
        sampler = Sampler(run, rule or choose_rule(study, run), scaling_for(study, scenario))
        controls = {name: scenario[name] for name in study.controls}
        try:
            (gradients,) = sampler.gradient_samples(qoi, [controls])
        except ComputationError as error:
            raise ComputationError(f"{study.origin.name}: prediction: {error}") from error
        if isinstance(gradients, str):
            cure = 'Use scaling = "prediction" or a table of scales.'
            raise refuse(study, "scaling", f"{gradients}. {cure}")
    matrix = outer(gradients.factor)
    norm = float(size(matrix, study.norm))
    if norm == 0 or is_rounding(study, sampler.scaling, scenario, matrix, gradients.values.mean()):
        raise refuse(
            study,
            "qoi",
            f"'{qoi}' has zero gradient at the prediction ({describe(scenario)}), so there is no "
            "influence matrix to match. Check that it depends on the inputs there, and is given "
            "with enough digits to show that, or choose another QoI or scenario.",
        )
    return Target(study, qoi, scenario, sampler, gradients, matrix, norm)

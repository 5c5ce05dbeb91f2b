"""Whether the data show a flaw, which term of the model holds it, and what it looks like."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.lab.noise.model import Noise
from fevaldesign.methods.predict.path import Path, band
from fevaldesign.methods.predict.results import Culprit, InferredFlaw, SeenExperiment
from fevaldesign.model_error.decision_rule import DecisionRule
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.scales import scale_of
from fevaldesign.model_error.statistical_model import Conditional
from fevaldesign.model_error.terms.flaws import Flaw, SuspectFlaw
from fevaldesign.model_error.terms.parameter_uncertainty import (
    ParameterChange,
    ParameterUncertainty,
)

#: The significance level of `flaw_seen`.
_SEEN_LEVEL = 0.01


def _changes(
    observations: Observations, posterior: Posterior, quantities: Quantities
) -> Iterator[tuple[np.ndarray, Array, Array]]:
    """Yield how each error term changes a term of the model, in one draw for each particle.

    Each entry has that term's index, of shape (particles, 1), then its ``lam`` from the reference,
    and the ``lam`` that would mean no change, which broadcast to (particles, quantities).
    """
    conditional, terms = posterior.conditional, observations.qoi.terms
    at_means = terms.lam_at(observations.qoi_at_means.terms.values)[0]
    for term in conditional.parametric:
        values, latent = conditional.values[term], posterior.latent[0][:, conditional.places[term]]
        if isinstance(term, Flaw):
            lam = (term.basis(values, quantities) @ latent[..., None])[..., 0]
            yield term.model_term(values)[:, None], lam, np.zeros((1, 1))
        elif isinstance(term, ParameterChange):
            for index, lam in zip(term.indices, term.lam(values, latent)[0].T, strict=True):
                yield np.full((len(lam), 1), index), lam[:, None], at_means[index].reshape(1, 1)


def _discrepancy(posterior: Posterior, quantities: Quantities) -> Array:
    """Return the processes' errors in the same draws. They count as errors of the output."""
    terms = [term for term in posterior.conditional.processes if term.source == "flaws"]
    return posterior.errors(quantities, terms)[..., 0]


def _squared_errors(observations: Observations, posterior: Posterior, is_seen: bool) -> Array:
    """Return how much each term, and last the mesh, errs in the data and the QoI.

    The shape is (particles, terms + 1). A flaw that ``is_seen`` lies beyond the mesh's correction,
    so the mesh then counts only by how far that correction is off.
    """
    quantities = posterior.likelihood.data.quantities + observations.qoi.quantities
    quantities = replace(quantities, pool=np.full(len(quantities), -1))
    particles, terms = np.arange(len(posterior.particles)), len(observations.qoi.terms)
    errors = np.zeros((len(particles), terms + 1, len(quantities)))
    errors[:, -2] = _discrepancy(posterior, quantities)
    if numerical := [term for term in posterior.conditional.values if term.source == "mesh"]:
        errors[:, -1] = posterior.errors(quantities, numerical)[..., 0]
        errors[:, -1] -= is_seen * quantities.mesh[:, 0]
    for index, lam, unchanged in _changes(observations, posterior, quantities):
        change = quantities.respond(index, lam)[0] - quantities.respond(index, unchanged)[0]
        errors[particles, index[:, 0]] += change
    errors[:, observations.qoi.terms.indices("mode")] = 0  # a field's variation is no flaw
    # An error counts by what the data can tell of it, and the QoI's as much as the clearest.
    noise = posterior.conditional.noise_variances(posterior.likelihood.data.quantities)
    precisions = 1 / np.median(noise, axis=0)
    return errors**2 @ np.append(precisions, precisions.max())


def culprits_of(
    observations: Observations,
    posterior: Posterior,
    path: Path,
    decision: DecisionRule,
    is_seen: bool,
) -> tuple[list[Culprit], InferredFlaw]:
    """Rank the model's terms and the mesh by how often each errs most under ``posterior``.

    The second result is the factor on the likeliest term, over its states or along ``path``.
    ``is_seen`` is the result of `flaw_seen`.
    """
    terms, conditional = observations.qoi.terms.all, posterior.conditional
    squares = _squared_errors(observations, posterior, is_seen)
    chances = np.bincount(squares.argmax(axis=1), minlength=len(terms) + 1) / len(squares)
    named: list[tuple[str, str]] = [(term.name, term.kind) for term in terms]
    named += [("mesh", "mesh")] * any(term.source == "mesh" for term in conditional.values)
    culprits = [
        Culprit(term=name, kind=kind, probability=chance)
        for (name, kind), chance in zip(named, chances.tolist(), strict=False)
        if kind != "mode"
    ]
    culprits.sort(key=lambda culprit: -culprit.probability)
    squares[:, observations.qoi.terms.indices("mode")] = -1
    worst = squares[:, :-1].argmax(axis=1)
    first, at, along = int(np.bincount(worst).argmax()), path.at, "path"
    if terms[first].kind == "suspect":
        (flaw,) = (each for each in conditional.of_kind(SuspectFlaw) if each.index == first)
        at, along = np.unique(flaw.grid), "state"
        latent = posterior.latent[0][:, conditional.places[flaw], None]
        logs = log_factor(flaw.over_states(conditional.values[flaw], at) @ latent)[..., 0]
    else:
        logs = _discrepancy(posterior, path.quantities) * (terms[first].kind == "output")
        for index, lam, unchanged in _changes(observations, posterior, path.quantities):
            logs += (index == first) * (log_factor(lam) - log_factor(unchanged))
    factor = band(at, np.exp(np.minimum(logs[worst == first], 30)), decision)
    return culprits, InferredFlaw(term=terms[first].name, along=along, factor=factor)


def flaw_seen(posterior: Posterior) -> bool:
    """Say whether the data of ``posterior`` reject the flawless model: a chi-squared test at 1%."""
    conditional, some = posterior.conditional, slice(None, None, 1 + len(posterior.particles) // 64)
    stated = {
        term: {name: value[some] for name, value in values.items()}
        for term, values in conditional.values.items()
        if isinstance(term, ParameterUncertainty) or term.source == "mesh" or not term.in_truth
    }
    fit = posterior.likelihood.fit(Conditional(stated, len(posterior.particles[some])))
    return bool(stats.chi2.sf(np.median(fit.misfit), len(fit.mode.targets[0])) < _SEEN_LEVEL)


def seen_experiments(
    observations: Observations, noises: Mapping[str, Noise], path: Path
) -> list[SeenExperiment]:
    """Return each of ``observations`` with its ``noises`` and its place along ``path``."""
    seen: list[SeenExperiment] = []
    for readings, scale in zip(observations.readings, observations.scales, strict=True):
        if readings.at_means is not readings.linearisation:
            scale = scale_of(readings.at_means, observations.qoi.frame, scale.logarithmic)
        series, means, noise = readings.series, readings.means, noises[readings.noise.observable]
        deviations = (noise.level or 0) / readings.unit_of_noise * noise.sizes(means)
        with np.errstate(over="ignore"):
            errors = deviations / np.sqrt(readings.repeats.weights) / np.abs(scale.amplitude)
            discrepancies = (means - scale.model) / np.abs(scale.amplitude)
        specimens = None if series.specimens is None else series.specimen_of_experiments.tolist()
        for index, count in enumerate(series.counts):
            seen.append(
                SeenExperiment(
                    **series.setups.fields(index),
                    count=int(count),
                    data_mean=float(means[index]),
                    model=float(scale.model[index]),
                    discrepancy=float(discrepancies[index]),
                    standard_error=float(errors[index]),
                    position=float(path.experiments[len(seen)]),
                    specimen=specimens and specimens[index],
                )
            )
    return seen

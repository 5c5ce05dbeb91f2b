"""The report of ``calibrate``."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import spell
from fevaldesign.methods.calibrate.method import Calibration
from fevaldesign.report import data_figures as shared
from fevaldesign.report.page import COLOURS, Block, PageTable, Picture, Section, picture
from fevaldesign.report.random_fields import of_modes, random_fields_section, without_modes
from fevaldesign.report.terms import counted
from fevaldesign.study import Study, labels
from fevaldesign.study.distributions import Samples, centre, spread

TITLE = "Calibration of the parameters"
_METHODS = {"least_squares": "Least squares", "map": "The maximum of the posterior", "mcmc": "MCMC"}


def _error(error: float) -> str:
    return f"{error:.3g}" if math.isfinite(error) else "undetermined"


def _sized(study: Study, name: str, error: float) -> str:
    """Spell an error or a noise with its unit."""
    return labels.with_unit(study, name, error, ".3g") if math.isfinite(error) else _error(error)


def _value(value: float, error: float) -> str:
    """Spell an estimate with the digits that its error warrants, and at least six."""
    return spell(value, error / 10 if 0 < error < math.inf else None)


def _noise(result: Calibration, name: str) -> str:
    """Spell an observable's noise."""
    study, size, model = result.study, result.noise_sd[name], result.noise[name]
    spelt = size if isinstance(size, str) else _sized(study, name, size)
    if model.floor is not None:
        spelt += f" and {labels.with_unit(study, name, model.floor, '.3g')} in quadrature"
    source = "estimated" if model.estimated else "stated"
    text = f"{spelt} for {name} ({'the median of its rows' if model.kind == 'by row' else source})"
    if model.correlated_along is not None and model.correlation_length is not None:
        length = labels.with_unit(study, model.correlated_along, model.correlation_length, ".3g")
        text += f", correlated along {model.correlated_along} over a length of {length}"
        if white := round(100 * (model.independent_share or 0)):
            text += f" ({white}% of its variance is independent)"
    return text


def _scatter(result: Calibration) -> str:
    spelt = []
    for name, scatter in result.scatter.items():
        lower, upper = scatter.interval
        origin = f"95% interval {lower:.3g} to {upper:.3g}" if scatter.inferred else "stated"
        spelt.append(f"{_sized(result.study, name, scatter.sd)} for {name} ({origin})")
    return (
        f"Those are the population's means, from {counted(len(result.specimens), 'specimen')}. The "
        f"standard deviation between specimens is {', '.join(spelt)}."
    )


def _specimens(result: Calibration) -> list[Block]:
    if not result.specimens:
        return []
    header = ["Specimen", *(labels.label(result.study, name) for name in result.scatter)]
    rows = [[label, *values.values()] for label, values in result.specimens.items()]
    return [
        "Each specimen's own values. Where its readings say little, they lean towards the means.",
        PageTable(header, rows[: shared.MOST_ROWS]),
        *shared.cut_short(len(rows)),
    ]


def answer(result: Calibration) -> list[str]:
    estimates = []
    for name, value in without_modes(result.study, result.estimate).items():
        error = result.standard_error[name]
        spelt = _sized(result.study, name, error)
        estimates.append(f"{name} = {_value(value, error)} \u00b1 {spelt}")
    values = ", ".join([*estimates, *(f"the field {name}" for name in result.random_fields)])
    kind = "standard errors" if result.chain is None else "the posterior's standard deviations"
    method = _METHODS["map" if result.method == "mcmc" and not result.chain else result.method]
    noise = "; ".join(_noise(result, name) for name in result.noise_sd)
    words = [
        f"{method} on {counted(result.readings, 'reading')} gives {values}.",
        (f"The figures after \u00b1 are {kind}. " if estimates else "") + f"The noise is {noise}.",
        *of_modes(result.study, result.standard_error),
    ]
    if result.scatter:
        words.insert(1, _scatter(result))
    if (chain := result.chain) is not None:
        state = "has converged" if chain.converged else "has not converged"
        moves = " with independent proposals" if chain.sampler == "independence" else ""
        words.append(
            f"The chain of {chain.walkers} walkers{moves} {state} in {chain.steps:,} steps."
        )
    if (normal := result.approximation) and normal.logarithmic:
        words.append(
            "The distribution is nearer to normal in the logarithm of "
            f"{', '.join(normal.logarithmic)}. So take intervals from the samples, and not from "
            "the figures after \u00b1."
        )
    if result.samples is not None and result.finished:
        words.append(
            "To design or validate with this result, give each of these parameters as "
            '{ distribution = "samples", file = "calibration.json" }, with the path from the study.'
            + (" The scatter comes with them." if result.scatter else "")
        )
    return words


def _estimates(result: Calibration) -> list[Block]:
    header, rows = ["Parameter", "Estimate", "Standard error", "Prior mean", "Prior sd"], []
    for name, value in without_modes(result.study, result.estimate).items():
        prior, error = result.study.parameters[name], result.standard_error[name]
        label = labels.label(result.study, name)
        rows.append([label, _value(value, error), _error(error), centre(prior), spread(prior)])
    blocks: list[Block] = [PageTable(header, rows)] if rows else []
    own = without_modes(result.study, result.standard_error)
    errors, kept = np.array(list(own.values())), np.isin(list(result.estimate), list(own))
    if 1 < len(errors) <= shared.MOST_PANELS and np.isfinite(errors).all() and errors.all():
        correlations = result.covariance[np.ix_(kept, kept)] / np.outer(errors, errors)
        pairs = zip(own, correlations, strict=True)
        rows = [[name, *(f"{entry:.3f}" for entry in row)] for name, row in pairs]
        blocks.append(PageTable(["Correlation", *own], rows))
    return blocks


def _densities(result: Calibration, samples: Mapping[str, Array]) -> Picture:
    names = list(samples)[: shared.MOST_PANELS]
    figure, every = shared.panels(len(names))
    after = "estimate" if result.method == "least_squares" else "posterior"
    for axes, name in zip(every, names, strict=True):
        prior, values = result.study.parameters[name], samples[name]
        low, high = np.quantile(values, [0.001, 0.999])
        pad = max(high - low, 1e-9 * abs(high), 1e-300) / 10
        axes.hist(values, np.linspace(low - pad, high + pad, 41), density=True, label=after)
        # The view takes in the prior, but never so much that the posterior is a mere line.
        ends = np.array([-2.5, 2.5]) * spread(prior) + centre(prior)
        ends = np.clip(ends, low - 50 * pad, high + 50 * pad)
        x = np.linspace(min(ends[0], low - pad), max(ends[1], high + pad), 400)
        if isinstance(prior, Samples):
            heights, edges = np.histogram(prior.values, 40, density=True)
            axes.stairs(heights, edges, color=COLOURS[1], label="prior")
        else:
            axes.plot(x, np.exp(prior.logpdf(x)), color=COLOURS[1], label="prior")
        label = labels.label(result.study, name)
        axes.set(xlabel=label, ylabel="density", xlim=(x[0], x[-1]), yticks=[])
        axes.locator_params(axis="x", nbins=4)
    every[0].legend()
    caption = "Each parameter's prior against its posterior."
    if result.method == "least_squares":
        caption = "Each parameter's prior, which gave only the start and the bounds, against the "
        caption += "distribution of the estimate."
    return picture(figure, caption)


def _pairs(study: Study, samples: Mapping[str, Array]) -> list[Block]:
    if not (pairs := list(itertools.combinations(list(samples)[:4], 2))):
        return []
    figure, every = shared.panels(len(pairs))
    for axes, (first, second) in zip(every, pairs, strict=True):
        axes.plot(samples[first], samples[second], ".", ms=2, alpha=0.3)
        axes.set(xlabel=labels.label(study, first), ylabel=labels.label(study, second))
        axes.locator_params(nbins=4)
    return [picture(figure, "The joint samples that a study takes from this result.")]


def _residuals(result: Calibration) -> Picture:
    """Draw residuals against the fit, and against a setting along which they drift."""
    study, drawn = result.study, []
    for name, shown in result.residuals.items():
        drawn.append((name, f"fitted {labels.label(study, name)}", shown.fitted))
        if shown.axis:
            drawn.append((name, labels.label(study, shown.axis), shown.positions))
    figure, every = shared.panels(min(len(drawn), shared.MOST_PANELS))
    for axes, (name, label, x) in zip(every, drawn, strict=False):
        shown, unit = result.residuals[name], labels.unit_of(study, name)
        residuals, noise = shown.residuals, shown.noise_sd[0]
        measure = f" [{unit}]" if unit else ""
        if np.ptp(shown.noise_sd) > 0:
            residuals, noise, measure = residuals / shown.noise_sd, 1.0, ", over its noise"
        if math.isfinite(noise):
            axes.axhspan(-2 * noise, 2 * noise, color=COLOURS[6], alpha=0.12, lw=0)
        axes.axhline(0, color=COLOURS[6], lw=0.8)
        axes.plot(x, residuals, ".", color=COLOURS[1])
        axes.set(xlabel=label, ylabel=f"reading minus fit{measure}", title=name)
    count = sum(len(shown.fitted) for shown in result.residuals.values())
    some = f" of {count:,} of the readings" if count < result.readings else ""
    return picture(
        figure,
        f"The residuals{some}, with a band of twice the noise. A funnel means that the size of the "
        "noise is not as assumed. Runs mean that it is correlated, or that the model is wrong.",
    )


def _chain(result: Calibration) -> list[Block]:
    chain, posterior, walks = result.chain, result.posterior, result.walks
    if chain is None or posterior is None or walks is None:
        return []
    shown = [*without_modes(result.study, posterior), *list(result.study.modes)[:1]]
    header = ["Parameter", "2.5%", "Median", "97.5%", "Monte Carlo error", "Effective samples"]
    rows = [
        [
            labels.label(result.study, name),
            *(*m.quantiles, f"{m.monte_carlo_error:.2g}", f"{m.effective_samples:,.0f}"),
            *(f"{m.autocorrelation_time:.1f}", f"{m.r_hat:.3f}"),
        ]
        for name, m in posterior.items()
        if name in shown
    ]
    figure, every = shared.panels(min(len(posterior), shared.MOST_PANELS), 2.2)
    steps = np.arange(0, len(walks), -(-len(walks) // 1000))
    for index, (axes, name) in enumerate(zip(every, posterior, strict=False)):
        axes.plot(steps, walks[steps, :, index], lw=0.4, alpha=0.7)
        axes.axvline(chain.burn_in, color="k", ls="--", lw=0.8)
        axes.set(xlabel="step", ylabel=labels.label(result.study, name))
    return [
        f"{chain.acceptance:.0%} of the proposals were accepted.",
        PageTable([*header, "Autocorrelation time", "R-hat"], rows),
        picture(figure, "A few of the walkers. The steps before the dashed line are left out."),
    ]


def sections(result: Calibration) -> list[Section]:
    samples = without_modes(result.study, result.samples or {})
    return [
        Section("Estimates", _estimates(result)),
        random_fields_section(result),
        Section("The specimens", _specimens(result)),
        Section(
            "Prior and posterior",
            [_densities(result, samples), *_pairs(result.study, samples)] if samples else [],
        ),
        shared.trajectory_section(
            result.study, result.trajectories, "the calibrated parameters, without noise"
        ),
        Section(
            "Residuals", [_residuals(result), *shared.outlier_table(result.study, result.outliers)]
        ),
        Section("The chain", _chain(result)),
        Section("How the data were read", result.notes),
    ]

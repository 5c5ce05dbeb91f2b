"""Influence matrices in words and tables, and the figure of the QoI's distribution."""

from collections.abc import Mapping

from fevaldesign.report.page import PageTable, Picture, new_figure, picture
from fevaldesign.sensitivity.spectrum import Settings, Spectrum
from fevaldesign.study import Study, labels

#: A smaller relative error than this is lost among the digits that a report prints.
_SHOWN_DERIVATIVE_ERROR = 1e-3
_SAMPLING = {
    "exact": "Every parameter is known, so one evaluation gives each matrix.",
    "gauss": "Expectations use Gauss quadrature with {} nodes.",
    "sobol": "Expectations use {} scrambled Sobol samples.",
    "latin_hypercube": "Expectations use {} Latin hypercube samples.",
    "monte_carlo": "Expectations use {} Monte Carlo samples.",
    "samples": "Expectations use all {} of the given samples.",
}
_SCALING = {
    "none": "Gradients are in the study's own units",
    "prediction": "Each input is scaled by its size in the prediction",
    "log": "Gradients are logarithmic, and so dimensionless",
    "table": "Each input is scaled as the study's table says",
}


def method_in_words(settings: Settings) -> str:
    """Say how the matrices were sampled, scaled and compared, by ``settings``."""
    norm = "Frobenius" if settings.norm == "frobenius" else settings.norm
    sampling = _SAMPLING[settings.sampling].format(settings.samples)
    return f"{sampling} {_SCALING[settings.scaling]}, and matrices are compared in the {norm} norm."


def summary(study: Study, spectra: Mapping[str, Spectrum]) -> PageTable:
    """Return a table with a row for each of the labelled ``spectra``."""
    header = ["Scenario", "Controls", "QoI mean", "QoI sd", "Largest eigenvalue"]
    header.append("Relative sampling error")
    rows = [
        [
            label,
            at.scenario,
            labels.with_spread(study, at.qoi.name, at.qoi.mean, at.qoi.sd),
            labels.with_unit(study, at.qoi.name, at.qoi.sd, ".5g"),
            float(at.eigenvalues[0]),
            None if at.sampling_error is None else f"{at.sampling_error:.1g}",
        ]
        for label, at in spectra.items()
    ]
    if any(at.derivative_error > _SHOWN_DERIVATIVE_ERROR for at in spectra.values()):
        header.append("Relative error from the derivatives")
        for cells, at in zip(rows, spectra.values(), strict=True):
            cells.append(f"{at.derivative_error:.1g}")
    return PageTable(header, rows)


def distribution(study: Study, at: Spectrum) -> Picture:
    """Draw the QoI's cumulative distribution ``at`` one scenario."""
    figure = new_figure(6, 2.8)
    axes, qoi = figure.subplots(), at.qoi
    axes.ecdf(qoi.values)
    axes.axvline(qoi.mean, color="0.4", ls="--", lw=0.8)
    axes.set(xlabel=labels.label(study, qoi.name), ylabel="cumulative probability", ylim=(0, 1))
    axes.set_xlim(
        max(qoi.values.min(), qoi.mean - 5 * qoi.sd), min(qoi.values.max(), qoi.mean + 5 * qoi.sd)
    )
    return picture(figure, "The QoI's distribution at the prediction, with its mean dashed.")

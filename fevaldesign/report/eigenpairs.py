"""The figure of influence matrices' eigenvalues and eigenvectors, with their error level."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

from fevaldesign.errors import by_field
from fevaldesign.report.layout import legend_above
from fevaldesign.report.page import COLOURS, Picture, logarithmic, new_figure, picture
from fevaldesign.sensitivity.distances import size
from fevaldesign.sensitivity.spectrum import Settings, Spectrum

#: An eigenvalue below this share of the largest is rounding error.
_ROUNDING = 1e-14
#: Above this share, its eigenvector is more than rounding error too.
_SHOWN_VECTOR = 1e-10
#: The axis reaches this factor below all that is drawn, and an arrow reaches most of that way.
_ROOM_BELOW, _ARROW = 100, 30


def _error_level(at: Spectrum, norm: str) -> float:
    """Return the size below which an eigenvalue cannot be told from the matrix's error.

    By Weyl's inequality, an error in a symmetric matrix moves no eigenvalue by more than its norm.
    If the sampling error is unknown, nothing below the largest eigenvalue is known.
    """
    if at.sampling_error is None:
        return float(at.eigenvalues[0])
    return float((at.sampling_error + at.derivative_error) * size(at.matrix, norm))


def _eigenvalues(axes: Any, spectra: Mapping[str, Spectrum], norm: str) -> list[str]:
    """Draw the spectra, and return the sentences that explain what is drawn."""
    zero = _ROUNDING * max(at.eigenvalues[0] for at in spectra.values())
    shades, has_arrows, has_zeros, lowest = {}, False, False, np.inf
    for number, (label, at) in enumerate(spectra.items()):
        colour, level = COLOURS[number], _error_level(at, norm)
        ranks, values = np.arange(len(at.eigenvalues)) + 1, np.maximum(at.eigenvalues, zero)
        if level > zero and at.sampling_error != 0:
            # A matrix of n samples has at most n eigenvalues above zero, whatever the true one has.
            unknown = values == zero
            for rank in ranks[unknown] + 0.15 * (number - (len(spectra) - 1) / 2):
                axes.plot([rank, rank], [level, level / _ARROW], "-v", markevery=[1], color=colour)
            has_arrows |= unknown.any()
            ranks, values = ranks[~unknown], values[~unknown]
        style = {"marker": "os"[number % 2], "fillstyle": "none" if number else "full"}
        axes.plot(ranks, values, ls=":", label=label, color=colour, **style)
        if len(values) < len(at.eigenvalues) or ((zero < values) & (values < level)).any():
            shade = axes.axhspan(zero / _ROOM_BELOW, level, color=colour, alpha=0.13, lw=0)
            shade.set_label(f"too small to be known ({label})")
            shades[label], lowest = level, min(lowest, level)
        has_zeros |= (values == zero).any()
        lowest = values.min(initial=lowest)
    logarithmic(axes.yaxis)
    highest = max(*shades.values(), *(at.eigenvalues[0] for at in spectra.values()), zero)
    axes.set_ylim(lowest / (_ROOM_BELOW if shades else 3), 5 * highest)
    axes.set(title="Eigenvalues", xlabel="number, largest first")
    axes.set_xlim(0.5, len(at.eigenvalues) + 0.5)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    sentences = []
    if shades:
        sentences.append(_shade_in_words(spectra, shades))
    if has_arrows:
        sentences.append(
            "An arrow stands for one that the samples do not resolve: it may lie anywhere in the "
            "shade, and need not be zero."
        )
    if has_zeros:
        sentences.append(f"Those drawn at {zero:.1g} are zero, to within rounding.")
    return sentences


def _shade_in_words(spectra: Mapping[str, Spectrum], shades: Mapping[str, float]) -> str:
    limits = " and ".join(
        f"not estimated for the {label}"
        if spectra[label].sampling_error is None
        else f"about {level:.1g} for the {label}"
        for label, level in shades.items()
    )
    cause = "sampling error"
    if any(at.derivative_error > (at.sampling_error or 0) for at in spectra.values()):
        cause = "error from its samples and its derivatives"
    return (
        f"Eigenvalues in the shade lie below the matrix's {cause} ({limits}), so their size is "
        "not known."
    )


def _eigenvector(
    axes: Any, index: int, inputs: Sequence[str], spectra: Mapping[str, Spectrum], norm: str
) -> None:
    reference = next(iter(spectra.values())).eigenvectors[index]
    groups = {name: np.isin(inputs, own) for name, own in by_field(inputs).items()}
    inputs = list(groups)
    places, width = np.arange(len(inputs)), 0.8 / len(spectra)
    for number, at in enumerate(spectra.values()):
        vector = at.eigenvectors[index]
        aligned = vector if vector @ reference >= 0 else -vector
        parts = [aligned[group] for group in groups.values()]
        aligned = np.array([part[0] if len(part) == 1 else np.linalg.norm(part) for part in parts])
        offset = (number - (len(spectra) - 1) / 2) * width
        is_uncertain = at.eigenvalues[index] < _error_level(at, norm)
        axes.bar(
            places + offset, aligned, width, color=COLOURS[number], alpha=0.4 if is_uncertain else 1
        )
    axes.axhline(0, color="0.4", lw=0.6)
    axes.set(title=f"Eigenvector {index + 1}", ylim=(-1.05, 1.05))
    axes.set_xticks(places, inputs, rotation=90 if len("".join(inputs)) > 24 else 0)
    if len(inputs) > 16:
        axes.tick_params("x", labelsize=max(3, 150 / len(inputs)))


def eigenpairs(
    inputs: Sequence[str], spectra: Mapping[str, Spectrum], settings: Settings
) -> Picture:
    """Draw the labelled ``spectra`` over ``inputs``: eigenvalues, then leading eigenvectors."""
    first = next(iter(spectra.values()))
    shown = 2 if (first.eigenvalues[1:] > _SHOWN_VECTOR * first.eigenvalues[0]).any() else 1
    figure = new_figure(9, 3.1)
    values, *panels = figure.subplots(1, 1 + shown)
    sentences = _eigenvalues(values, spectra, settings.norm)
    legend_above(figure)
    for index, panel in enumerate(panels):
        _eigenvector(panel, index, inputs, spectra, settings.norm)
    if any(at.eigenvalues[shown - 1] < _error_level(at, settings.norm) for at in spectra.values()):
        sentences.append("Pale bars belong to an eigenvalue in the shade.")
    if len(by_field(inputs)) < len(inputs):
        sentences.append("The bar of a random field is the norm over all its modes.")
    lead = (
        "Eigenvalues and leading eigenvectors of the influence matrix. An eigenvector is a mix of "
        "inputs, and its eigenvalue is the QoI's mean squared slope along that mix."
    )
    return picture(figure, " ".join([lead, *sentences]))

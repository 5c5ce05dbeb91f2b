"""The report of ``influence``."""

import numpy as np

from fevaldesign.errors import describe
from fevaldesign.methods.influence import Influence
from fevaldesign.report import spectra
from fevaldesign.report.fields import fields_section
from fevaldesign.report.page import Block, Section, Table

TITLE = "Influence matrix of the prediction"


def answer(result: Influence) -> list[str]:
    at = result.prediction
    shares = np.diag(at.matrix) / np.trace(at.matrix)
    leading = [f"{result.inputs[i]} ({shares[i]:.1%})" for i in np.argsort(-shares)[:3]]
    return [
        f"At {describe(at.scenario)}, the model predicts {at.qoi.name} = {at.qoi.mean:.6g}, with a "
        f"standard deviation of {at.qoi.sd:.3g}.",
        f"By their share of the matrix's trace, it depends most on {', '.join(leading)}.",
    ]


def sections(result: Influence) -> list[Section]:
    at, inputs = result.prediction, result.inputs
    rows = [[name, *entries] for name, entries in zip(inputs, at.matrix.tolist(), strict=True)]
    named = {"prediction": at}
    blocks: list[Block] = [
        spectra.eigenpairs(inputs, named),
        Table(["", *inputs], rows),
        spectra.summary(named),
    ]
    return [
        Section("Influence matrix", [*blocks, spectra.method_in_words(result.settings)]),
        Section("The QoI", [spectra.distribution(at)] if at.qoi.sd > 0 else []),
        fields_section(result.shown_fields),
    ]

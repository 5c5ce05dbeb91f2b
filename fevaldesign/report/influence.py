"""The report of ``influence``."""

import itertools

import numpy as np

from fevaldesign.errors import by_field
from fevaldesign.methods.influence import Influence
from fevaldesign.report import spectra
from fevaldesign.report.eigenpairs import eigenpairs
from fevaldesign.report.fields import fields_section
from fevaldesign.report.page import Block, PageTable, Section
from fevaldesign.report.random_fields import random_fields_section
from fevaldesign.study import labels

TITLE = "Influence matrix of the prediction"


def answer(result: Influence) -> list[str]:
    at, study = result.prediction, result.study
    lead = f"At {labels.settings(study, at.scenario)}, the" if at.scenario else "The"
    by_input = dict(zip(result.inputs, np.diag(at.matrix) / np.trace(at.matrix), strict=True))
    shares = {name: sum(by_input[n] for n in own) for name, own in by_field(by_input).items()}
    leading = [f"{n} ({shares[n]:.1%})" for n in sorted(shares, key=lambda n: -shares[n])[:3]]
    return [
        f"{lead} model predicts {at.qoi.name} = "
        f"{labels.with_spread(study, at.qoi.name, at.qoi.mean, at.qoi.sd)}, with a standard "
        f"deviation of {labels.with_unit(study, at.qoi.name, at.qoi.sd, '.3g')}.",
        f"By their share of the matrix's trace, it depends most on {', '.join(leading)}.",
    ]


def sections(result: Influence) -> list[Section]:
    at, inputs = result.prediction, result.inputs
    own = ~np.isin(inputs, list(result.study.modes))
    heads = [labels.label(result.study, name) for name in itertools.compress(inputs, own)]
    matrix = at.matrix[np.ix_(own, own)].tolist()
    rows = [[head, *entries] for head, entries in zip(heads, matrix, strict=True)]
    named = {"prediction": at}
    blocks: list[Block] = [
        eigenpairs(inputs, named, result.settings),
        *([PageTable(["", *heads], rows)] if rows else []),
        spectra.summary(result.study, named),
    ]
    return [
        Section("Influence matrix", [*blocks, spectra.method_in_words(result.settings)]),
        random_fields_section(result),
        Section("The QoI", [spectra.distribution(result.study, at)] if at.qoi.sd > 0 else []),
        fields_section(result.shown_fields),
    ]

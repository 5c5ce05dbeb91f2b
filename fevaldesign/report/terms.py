"""The report's vocabulary: the method's terms, for a reader who has no manual, and plurals."""

import re
from collections.abc import Iterable

TERMS = {
    "QoI": "The quantity of interest: the one output of the model that is to be predicted.",
    "Control": "An input that the experimenter sets, such as a load.",
    "Parameter": "An input that nature sets, such as a conductivity. It may be uncertain.",
    "Scenario": "A value for every control.",
    "Observable": "An output of the model that the lab can read.",
    "Rig": "Something that the lab can test, such as a coupon, with its own model and controls.",
    "Sensor": "An observable at one place or time.",
    "Influence matrix": "The mean, over the parameters, of an output's gradient times its own "
    "transpose. It says which inputs the output feels, and how strongly.",
    "Trace": "The sum of a matrix's diagonal. Each input's entry is its mean squared derivative.",
    "Scenario distance": "How unlike the QoI's influence matrix in an experiment is to that at the "
    "prediction. 0 is a perfect match.",
    "Sensor distance": "How unlike a sensor's influence matrix is to the QoI's, once each is "
    "divided by its trace. At 0, the sensor feels the inputs as the QoI does.",
    "Sampling error": "The error of a mean that is taken over a few samples of the parameters.",
    "Setting error": "How far the lab may miss a control, or a sensor's place.",
    "Discrepancy": "A reading minus the model's value.",
    "Tolerance": "The largest error of the model that the study accepts.",
    "Reliability": "The probability that a discrepancy is within the tolerance.",
    "Flaw": "A factor by which one term of the model is wrong.",
    "Suspect": "A term of the model that its author has marked as doubtful. Its state is the local "
    "value, such as a temperature, on which its flaw may depend.",
    "Observed order": "The power of the cells' size by which the mesh's error is seen to fall.",
    "Specimen": "One part or coupon. Its parameters scatter about the means of the population.",
    "Quantile": "The value of the QoI that a given share of the specimens stays within.",
    "Bias": "An error that all readings of one sensor share.",
    "Culprit": "The term of the model that causes the largest error.",
    "Prior": "The distribution of what is unknown, before the data.",
    "Posterior": "The distribution of what is unknown, after the data.",
    "Fisher information": "How sharply readings respond to the parameters, against their noise.",
    "MCMC": "Markov chain Monte Carlo. Its walkers take random steps, and so sample the posterior.",
    "Effective samples": "How many independent samples the chain's correlated steps are worth.",
    "R-hat": "A comparison of the walkers with each other. Near 1, they agree.",
    "sd": "Standard deviation.",
}


def terms_in(texts: Iterable[str]) -> dict[str, str]:
    """Return the terms that some texts use, and those that their meanings use in turn."""
    text, used = " ".join(texts), set[str]()
    while new := {t for t in TERMS.keys() - used if re.search(rf"(?i)\b{t}s?\b", text)}:
        used |= new
        text = " ".join(TERMS[term] for term in new)
    return {term: meaning for term, meaning in TERMS.items() if term in used}


def counted(count: int, noun: str) -> str:
    """Return ``count`` with its ``noun``, in the plural if need be.

    >>> counted(1, "reading"), counted(1200, "reading")
    ('1 reading', '1,200 readings')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

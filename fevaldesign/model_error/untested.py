"""The terms that the prediction depends on, and that no experiment tests."""

from dataclasses import dataclass

from fevaldesign.model_error.articles import exchangeable
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.records import Record

#: The QoI depends on a term whose relative sensitivity is above this.
_MATTERS = 1e-3
#: The lab does not test a term whose `PredictedQoi.testable` is below this.
_UNTESTED = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class UntestedTerm(Record):
    term: str
    #: "parameter" or "suspect". It is "output" for the part's own model, if no rig runs that.
    kind: str


def untested_terms(qoi: PredictedQoi) -> list[UntestedTerm]:
    """Return the model's terms that ``qoi`` depends on, and that the lab hardly feels."""
    is_untested = (qoi.testable < _UNTESTED) & (abs(qoi.quantities.slopes[0]) > _MATTERS)
    is_untested[qoi.terms.indices("mode")] = False  # data never fix a field everywhere
    is_untested[-1] = not qoi.is_read
    pairs = zip(qoi.terms.all, is_untested, strict=True)
    return [UntestedTerm(term=term.name, kind=term.kind) for term, untested in pairs if untested]


def untested_warnings(qoi: PredictedQoi) -> list[str]:
    """Name the `untested_terms` of ``qoi``, and say what the interval assumes of them."""
    names: dict[str, list[str]] = {}
    for each in untested_terms(qoi):
        names.setdefault(each.kind, []).append(f"'{each.term}'")
    notes = []
    if "parameter" in names:
        notes.append(
            f"The QoI depends on {', '.join(names['parameter'])}, which no experiment feels "
            "clearly. The interval takes the stated value or distribution on trust. To test it, "
            "read an observable that feels it."
        )
    if "suspect" in names:
        notes.append(
            f"No experiment tests the suspect(s) {', '.join(names['suspect'])}, so the interval "
            "allows for a flaw there by the prior alone. To narrow it, add a rig whose model has a "
            "suspect of the same name."
        )
    if "output" in names:
        is_tied = len(exchangeable(qoi.study, qoi.frame.articles)[0]) > 1
        assumed = (
            "The interval takes any such flaw to be no likelier and no larger than the rigs' own "
            "unexplained errors. If you doubt one, give it a suspect or an uncertain parameter."
            if is_tied
            else "No rig shares a suspect with it either, so the interval rests on the prior "
            "alone. To carry a flaw from a rig, give both models a suspect of the same name."
        )
        notes.append(
            f"No experiment reads the part that '{qoi.study.qoi}' is predicted for, so a flaw of "
            f"its own, as in a joint or a boundary condition, is not tested. {assumed}"
        )
    return notes

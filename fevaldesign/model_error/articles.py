"""Test articles: the things that are read, of which each has model errors of its own.

The predicted part is one, and goes by None. A rig that does not stage the prediction tests another,
such as a coupon, which goes by the rig's name.
"""

from collections.abc import Sequence

from fevaldesign.study import Study
from fevaldesign.study.names import controls_taken
from fevaldesign.study.sharing import shared_suspects

Article = str | None
#: That of a top-level observable whose controls are all others than the QoI's.
_UNNAMED = ""


def article_of(study: Study, rig: str | None, observable: str) -> Article:
    """Return the article on which ``rig`` reads ``observable``."""
    if not study.stages_prediction(rig):
        return rig
    assert study.qoi is not None
    own, of_qoi = controls_taken(study, observable), controls_taken(study, study.qoi)
    return _UNNAMED if own and of_qoi and set(own).isdisjoint(of_qoi) else None


def has_suspects(study: Study, article: Article) -> bool:
    """Say whether the model of ``article`` has a suspect."""
    return bool(study.on_rig(article or None).model.suspects)


def exchangeable(study: Study, articles: Sequence[Article]) -> list[list[int]]:
    """Group some articles, by index, so that the unnamed errors in a group are exchangeable.

    Articles that share a suspect with the part put one claim to the test: that the suspects hold
    the flaw. So they share the chance and the size of any other error, though not its values. Any
    other article says nothing of the part's own errors, and stands alone.
    """
    tied = [
        i for i, each in enumerate(articles) if each is None or shared_suspects(study, each or None)
    ]
    return [tied, *([index] for index in range(len(articles)) if index not in tied)]

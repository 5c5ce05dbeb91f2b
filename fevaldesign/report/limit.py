"""What the report of ``predict`` says of a limit, of the specimens and of the error budget."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from fevaldesign.methods.predict.results import LimitAnswer, Prediction, Uncertain
from fevaldesign.report.layout import legend_above
from fevaldesign.report.model_error import chance, of_qoi
from fevaldesign.report.page import COLOURS, Block, PageTable, Picture, new_figure, picture
from fevaldesign.study import labels

_SOURCES = {
    "flaws": "Flaws of the model that the data do not rule out",
    "mesh": "The uncertainty of the discretisation error",
    "parameters": "The uncertainty of the parameters' means",
    "specimens": "The sampling error of a few specimens",
    "bias": "The sensors' bias",
    "settings": "The setting errors",
    "noise": "The noise of the readings",
}
_ACTIONS = {
    "mesh": "a finer mesh",
    "bias": "a calibrated sensor",
    "settings": "exact settings",
    "specimens": "as many specimens again",
    "repeats": "as many repeats again",
    "experiment": "another experiment",
}
#: A smaller share of the budget, or of the width, is not worth a word in the answer.
_WORTH_NAMING = 0.03
#: The shares that the axis of a probability plot may mark.
_MARKS = np.array([1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5])


def _percent(share: float) -> str:
    """Spell a share as a percentage, with about two significant digits of ``1 - share``.

    >>> _percent(0.9), _percent(0.99871), _percent(1.0)
    ('90%', '99.87%', 'over 99.9999999%')
    """
    if share > 1 - 1e-9:
        return "over 99.9999999%"
    decimals = max(-1 - math.floor(math.log10(1.0001 - share if share < 0.9 else 1 - share)), 1)
    return f"{100 * share:.{decimals}f}".rstrip("0").rstrip(".") + "%"


def _requirement(result: Prediction) -> str:
    """Return words that follow "The requirement is that"."""
    limit, study = result.limit, result.study
    assert limit is not None
    sides = [("above", limit.above), ("below", limit.below)]
    bounds = [f"{word} {of_qoi(study, f'{x:.10g}')}" for word, x in sides if x is not None]
    text = f"{result.qoi.name} stays {' and '.join(bounds)}"
    if limit.required_share is None:
        return text
    return f"{text} in at least {100 * limit.required_share:.10g}% of the specimens"


def _in_qoi_unit(result: Prediction, value: Uncertain) -> str:
    lower, upper = value.interval
    return f"{of_qoi(result.study, f'{value.median:.4g}')} ({lower:.4g} to {upper:.4g})"


def limit_in_words(result: Prediction) -> list[str]:
    """Return the limit's verdict and the share that meets it, or nothing if there is no limit."""
    limit, level = result.limit, f"{100 * result.confidence:g}%"
    if limit is None:
        return []
    lines = [
        f"Limit: {limit.verdict}. The requirement is that {_requirement(result)}. The probability "
        f"that it holds is {chance(limit.probability)}, and a verdict needs {level} either way."
    ]
    if result.scatter:
        lower, upper = map(_percent, limit.share.interval)
        interval = f", with a {level} interval of {lower} to {upper}" if lower != upper else ""
        words = f"The share that meets it is {_percent(limit.share.median)}{interval}."
        if limit.quantile is not None:
            side = "above" if limit.below is None else "below"
            words += f" The required share stays {side} {_in_qoi_unit(result, limit.quantile)}."
        lines.append(words)
    return lines


def _deciding_budget(result: Prediction) -> tuple[Mapping[str, float], str]:
    """Return the budget that the verdict rests on, and what it is of."""
    if result.limit is not None and result.scatter:
        return result.limit.sources, "the limit's quantile"
    return result.sources, "the true value"


def budget_in_words(result: Prediction) -> str:
    """Name the largest sources of the error budget, and the step that would narrow it most."""
    sources, target = _deciding_budget(result)
    largest = sorted(sources.items(), key=lambda pair: -pair[1])
    named = ", ".join(f"{name} {share:.0%}" for name, share in largest if share >= _WORTH_NAMING)
    text = f"The error budget of {target} is: {named}."
    if not result.remedies or result.remedies[0].narrows < _WORTH_NAMING:
        return text
    best = result.remedies[0]
    return (
        f"{text} What would narrow it most is {_ACTIONS[best.action]}, by about {best.narrows:.0%}."
    )


def budget_blocks(result: Prediction) -> list[Block]:
    """Return the tables of the error budget and of the steps that would narrow it."""
    of_limit, target = _deciding_budget(result)
    rows = [
        [
            *(name, meaning, f"{result.sources[name]:.0%}"),
            None if of_limit is result.sources else f"{of_limit[name]:.0%}",
        ]
        for name, meaning in _SOURCES.items()
    ]
    remedies = [[_ACTIONS[each.action], f"{each.narrows:.0%}"] for each in result.remedies]
    return [
        "Each source's share of the posterior variance. Scatter between specimens is not part of "
        "it, since no experiment narrows that.",
        PageTable(["Source", "Stands for", "Of the true value", "Of the limit's quantile"], rows),
        PageTable(["Step", f"Narrows the interval of {target} by about"], remedies),
    ]


def _mark_shares(axes: Any, limit: LimitAnswer) -> float:
    """Give the y axis a normal probability scale, and return the least share that it shows."""
    required = limit.required_share or 0.5
    least = min(1e-3, min(required, 1 - required) / 10)
    marks = _MARKS[least / 1.01 <= _MARKS]
    marks = np.concatenate([marks, 1 - marks[-2::-1]])
    axes.set_yticks(special.ndtri(marks), [f"{100 * mark:.9g}%" for mark in marks])
    axes.set_ylim(special.ndtri([least, 1 - least]))
    return least


def distribution_figure(result: Prediction) -> Picture:
    """Draw the QoI's distribution over the specimens, with its band and the limit."""
    limit, level = result.limit, f"{100 * result.confidence:g}%"
    assert limit is not None
    band, figure = limit.distribution, new_figure(9, 4.2)
    axes: Any = figure.add_subplot()
    if result.scatter:
        least = _mark_shares(axes, limit) / 10
        lower, median, upper = special.ndtri(
            np.clip([band.lower, band.median, band.upper], least, 1 - least)
        )
        axes.plot(band.at, median, color=COLOURS[0], label="scatter between specimens")
        style = {"color": COLOURS[0], "alpha": 0.2, "lw": 0}
        axes.fill_between(band.at, lower, upper, label=f"{level} credible band", **style)
        axes.set_ylabel("share of the specimens below")
        caption = (
            f"The distribution of {result.qoi.name} over the specimens, on a scale where a normal "
            "one is straight. Its slope is their scatter, and its band is the epistemic "
            "uncertainty, which experiments can narrow."
        )
        if limit.quantile is not None and limit.required_share is not None:
            share = 1 - limit.required_share if limit.below is None else limit.required_share
            bound = limit.above if limit.below is None else limit.below
            axes.plot(bound, special.ndtri(share), "o", color=COLOURS[1], label="requirement")
            side = "below" if limit.below is None else "above"
            caption += f" The requirement holds if the curve passes {side} the dot."
    else:
        axes.hist(result.qoi.values, band.at, color=COLOURS[0], alpha=0.5, label="posterior")
        axes.set(ylabel="density", yticks=[])
        caption = f"The posterior of the true {result.qoi.name}. All specimens are taken as alike."
    for index, bound in enumerate(x for x in (limit.above, limit.below) if x is not None):
        axes.axvline(bound, color=COLOURS[1], ls="--", label=None if index else "limit")
    axes.set(xlabel=labels.label(result.study, result.qoi.name), xlim=band.at[[0, -1]])
    legend_above(figure)
    return picture(figure, caption)

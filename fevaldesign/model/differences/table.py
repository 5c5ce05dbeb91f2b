"""The derivatives of a function for several inputs, at each row of a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fevaldesign.columns import Array, Columns, take
from fevaldesign.model.differences import noisy, search
from fevaldesign.model.differences.line import (
    CENTRAL,
    Derivative,
    Line,
    Mask,
    Probe,
    largest,
    repeated,
)
from fevaldesign.model.differences.search import SearchedDerivative
from fevaldesign.model.differences.settings import Differencing

#: The most rows that are differenced at once, which bounds the memory.
_BLOCK = 2**16
#: Up to this many rows, a call costs more than a copy of them.
_FEW_ROWS = 4096
#: Its multiples, less their whole part, are shares of a step that no stairs are likely to fit.
_GOLDEN = 0.6180339887
#: A move of all inputs may miss what their slopes predict by this share, which curvature explains.
_MOST_MISS = 1e-4
#: A slope's error is taken to be up to this many times that miss.
_MISS_MARGIN = 5


def _from_stated_step(line: Line, step: float) -> SearchedDerivative:
    """Return the central difference, with no call but its two."""
    probe = line.probe(np.full(len(line.values), step), CENTRAL)
    noise = probe.gain * line.printed_unit(probe) + line.rounding(probe)
    truncation, _ = noisy.one_probe_truncation(line, probe, largest(noise))
    return SearchedDerivative.of(Derivative(probe.slope, noise + truncation))


def _from_digits(line: Line) -> SearchedDerivative:
    """Start from the noise that digits or the user give, and search only where that fails."""
    found = SearchedDerivative.of(Derivative(*np.full((2, *line.values.shape), np.nan)))
    done = noisy.looks_printed(line) | (line.precision > 0)
    if done.any():
        known, as_promised = noisy.from_known_noise(line.take(done))
        found.derivative.put(done, known)
        done[done] = as_promised
    if not done.all():
        found.put(~done, search.from_start(line.take(~done)))
    return found


def _joint_miss(lines: Sequence[Line], probes: Sequence[Probe], good: Mask) -> Array:
    """Move all inputs whose probes are ``good`` at once, each so as to change the value alike.

    Returns how far the value then misses what the slopes predict, as a share of one such change.
    """
    changes = np.where(good, [largest(probe.slope) * probe.step for probe in probes], np.inf)
    least, table = changes.min(axis=0), dict(lines[0].table)
    predicted = np.zeros(lines[0].values.shape)
    for index, (line, probe) in enumerate(zip(lines, probes, strict=True)):
        share = (-1) ** index * (0.5 + 0.4 * ((index + 1) * _GOLDEN % 1))
        x = table[line.name]
        table[line.name] = x + np.where(good[index], share * probe.step * least / changes[index], 0)
        predicted += (
            np.where(good[index, :, None], probe.slope, 0) * (table[line.name] - x)[:, None]
        )
    moved = lines[0].call(table)
    return least * np.nan if moved is None else largest(moved - lines[0].values - predicted) / least


def _from_central_probes(lines: Sequence[Line]) -> list[SearchedDerivative]:
    """Take central differences, the most accurate, and confirm them all with one more call.

    They need that, since a rounded function may move by equally many units on both sides.
    """
    probes = [line.probe(search.FIRST_STEP * line.size, CENTRAL) for line in lines]
    good = np.array([search.is_good(*pair) for pair in zip(lines, probes, strict=True)])
    miss = _joint_miss(lines, probes, good) if good.any() else np.zeros(good.shape[1])
    confirmed = miss <= _MOST_MISS * good.sum(axis=0)
    results = []
    for line, probe, looks_good in zip(lines, probes, good, strict=True):
        found = search.from_probe(line, probe)
        doubt = _MISS_MARGIN * np.where(looks_good & confirmed, miss, 0)
        found.derivative.error[...] += doubt[:, None] * np.nan_to_num(np.abs(probe.slope))
        if (rows := looks_good & ~confirmed).any():
            found.put(rows, search.from_start(line.take(rows)))
        results.append(found)
    return results


def _differentiate_block(lines: Sequence[Line], settings: Differencing) -> dict[str, Derivative]:
    free = [line for line in lines if line.name not in settings.steps]
    if settings.frugal or settings.precision:
        results = list(map(_from_digits, free))
    elif len(free) > 1:
        results = _from_central_probes(free)
    else:  # a lopsided probe needs no confirmation, which would add a third to the calls
        results = list(map(search.from_start, free))
    found = {line.name: result for line, result in zip(free, results, strict=True)}
    for line in lines:
        if line.name in settings.steps:
            found[line.name] = _from_stated_step(line, settings.steps[line.name])
    # A function that one input has shown to be exact hides nothing behind a round value.
    in_doubt = ~np.any([each.exact for each in found.values()], axis=0)
    for each in found.values():
        each.derivative.error[in_doubt] += each.hidden[in_doubt]
    return {name: each.derivative for name, each in found.items()}


def _lines(block: Line, names: Sequence[str]) -> list[Line]:
    """Return the line of each input. If that varies anyway, one call may serve both its sides."""
    is_few = 1 < len(block.values) <= _FEW_ROWS
    joined = {name: is_few and block.table[name][0] != block.table[name][-1] for name in names}
    doubled = repeated(block.table, 2) if any(joined.values()) else None
    return [replace(block, name=name, joined=joined[name], doubled=doubled) for name in names]


def differentiate(
    function: Callable[[Columns], Array],
    table: Columns,
    values: Array,
    names: Sequence[str],
    settings: Differencing,
) -> Derivative:
    """Return a function's derivatives at each row of a table. No row affects another.

    Args:
        function: Takes a table, and returns an array of the shape (rows, width).
        values: Its result for ``table``.
        names: The inputs to differentiate for. Those that the table lacks have zero slope.

    Returns:
        Arrays of the shape (rows, width, names).
    """
    slopes, errors = np.zeros((2, *values.shape, len(names)))
    taken = [name for name in dict.fromkeys(names) if name in table]
    for start in range(0, len(values) if taken else 0, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = Line(function, take(table, rows), values[rows], "", settings.precision)
        with np.errstate(all="ignore"):
            found = _differentiate_block(_lines(block, taken), settings)
        for index, name in enumerate(names):
            if name in found:
                slopes[rows, :, index], errors[rows, :, index] = found[name]
    return Derivative(slopes, errors)

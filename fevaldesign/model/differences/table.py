"""The derivatives of a function for several inputs, at each row of a table."""

from collections.abc import Callable, Sequence

import numpy as np

from fevaldesign.columns import Array, Columns, take
from fevaldesign.model.differences import noisy, search
from fevaldesign.model.differences.digits import MOST_DIGITS, shown_digits
from fevaldesign.model.differences.line import CENTRAL, Derivative, Line, Mask, Stencil, max_norm
from fevaldesign.model.differences.search import SearchedDerivative
from fevaldesign.model.differences.settings import Differencing

#: The most rows that are differenced at once, which bounds the memory.
_BLOCK = 2**16
#: Up to this many rows, a call costs more than a copy of them.
_FEW_ROWS = 4096
#: The fractional parts of its multiples are shares of a step that no rounding is likely to fit.
_GOLDEN = 0.6180339887
#: A move of all inputs may miss what their slopes predict by this share, which curvature explains.
_MOST_RESIDUAL = 1e-4
#: A slope's error is taken to be up to this many times that residual.
_RESIDUAL_MARGIN = 5


def _from_stated_step(line: Line, step: float) -> SearchedDerivative:
    """Return the central difference, with no call but its two."""
    stencil = line.stencil(np.full(len(line.values), step), CENTRAL)
    noise = stencil.gain * line.printed_unit(stencil) + line.rounding(stencil)
    truncation, _ = noisy.truncation_from_gap(line, stencil, max_norm(noise))
    return SearchedDerivative.of(Derivative(stencil.slope, noise + truncation))


def _from_digits(line: Line) -> SearchedDerivative:
    """Start from the noise that digits or the user give, and search only where that fails."""
    result = SearchedDerivative.of(Derivative.unknown(line.values.shape))
    done = (max_norm(shown_digits(line.values)) <= MOST_DIGITS) | (line.precision > 0)
    if done.any():
        known, consistent = noisy.from_known_noise(line.take(done))
        result.derivative.put(done, known)
        done[done] = consistent
    if not done.all():
        result.put(~done, search.from_start(line.take(~done)))
    return result


def _directional_residual(
    lines: Sequence[Line], stencils: Sequence[Stencil], accurate: Mask
) -> Array:
    """Test the ``accurate`` slopes, of shape (lines, rows), by one directional difference.

    Each input moves so as to change the value about equally. The result is each row's distance from
    the linear prediction, as a share of one such change.
    """
    changes = np.where(accurate, [max_norm(each.slope) * each.step for each in stencils], np.inf)
    least, table = changes.min(axis=0), dict(lines[0].table)
    predicted = np.zeros(lines[0].values.shape)
    for index, (line, stencil) in enumerate(zip(lines, stencils, strict=True)):
        share = (-1) ** index * (0.5 + 0.4 * ((index + 1) * _GOLDEN % 1))
        x = table[line.name]
        move = np.where(accurate[index], share * stencil.step * least / changes[index], 0)
        table[line.name] = x + move
        slope = np.where(accurate[index, :, None], stencil.slope, 0)
        predicted += slope * (table[line.name] - x)[:, None]
    if (moved := lines[0].call(table)) is None:
        return least * np.nan
    return max_norm(moved - lines[0].values - predicted) / least


def _from_central_stencils(lines: Sequence[Line]) -> list[SearchedDerivative]:
    """Take central differences, the most accurate, and confirm them all with one more call.

    They need that, since a rounded function may move by equally many units on both sides.
    """
    stencils = [line.stencil(search.FIRST_STEP * line.size, CENTRAL) for line in lines]
    accurate = np.array([search.is_accurate(*pair) for pair in zip(lines, stencils, strict=True)])
    residual = np.zeros(accurate.shape[1])
    if accurate.any():
        residual = _directional_residual(lines, stencils, accurate)
    confirmed = residual <= _MOST_RESIDUAL * accurate.sum(axis=0)
    results = []
    for line, stencil, seems_accurate in zip(lines, stencils, accurate, strict=True):
        result = search.from_stencil(line, stencil)
        margin = _RESIDUAL_MARGIN * np.where(seems_accurate & confirmed, residual, 0)
        result.derivative.error[...] += margin[:, None] * np.nan_to_num(np.abs(stencil.slope))
        if (rows := seems_accurate & ~confirmed).any():
            result.put(rows, search.from_start(line.take(rows)))
        results.append(result)
    return results


def _differentiate_block(lines: Sequence[Line], settings: Differencing) -> dict[str, Derivative]:
    free = [line for line in lines if line.name not in settings.steps]
    if settings.frugal or settings.precision:
        results = list(map(_from_digits, free))
    elif len(free) > 1:
        results = _from_central_stencils(free)
    else:  # an asymmetric stencil needs no confirmation, which would add a third to the calls
        results = list(map(search.from_start, free))
    by_name = {line.name: result for line, result in zip(free, results, strict=True)}
    for line in lines:
        if line.name in settings.steps:
            by_name[line.name] = _from_stated_step(line, settings.steps[line.name])
    # A function that one input has shown to be exact hides nothing behind a round value.
    in_doubt = ~np.any([each.exact for each in by_name.values()], axis=0)
    for each in by_name.values():
        each.derivative.error[in_doubt] += each.hidden[in_doubt]
    return {name: each.derivative for name, each in by_name.items()}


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
        Slopes and errors of the shape (rows, width, names).
    """
    slopes, errors = np.zeros((2, *values.shape, len(names)))
    taken = [name for name in dict.fromkeys(names) if name in table]
    for start in range(0, len(values) if taken else 0, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block, lines = take(table, rows), []
        for name in taken:
            # If an input varies anyway, one call may serve both its sides.
            joined = 1 < len(block[name]) <= _FEW_ROWS and block[name][0] != block[name][-1]
            lines.append(Line(function, block, values[rows], name, settings.precision, joined))
        with np.errstate(all="ignore"):
            by_name = _differentiate_block(lines, settings)
        for index, name in enumerate(names):
            if name in by_name:
                slopes[rows, :, index], errors[rows, :, index] = by_name[name]
    return Derivative(slopes, errors)

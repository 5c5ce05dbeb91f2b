"""The outcome of ``check``, as lines of text. It has no page."""

from fevaldesign.errors import describe
from fevaldesign.methods.check import MESH_LIMIT, Check
from fevaldesign.report.registry import model_in_words

#: If a derivative passes at a rate this far from 2, noise has set the rate, which says nothing.
_RATE_TOLERANCE = 0.25


def _script_lines(result: Check) -> list[str]:
    """Return the outputs at the script's own inputs, and whether its solution is the model's."""
    if not result.own_values:
        return []
    lines = [f"At the script's own inputs, {describe(result.own_inputs)}:"]
    for own in result.own_values:
        where = f" at {describe(own.sensor)}" if own.sensor else ""
        other = "" if own.in_script is None else f", but {own.in_script:.7g} in the script"
        lines.append(f"       {own.output}{where}: {own.value:.7g}{other}")
    verdicts = {
        True: "ok     The model's solution is the one that the script left.",
        False: "FAILED The model's solution is not the one that the script left.",
        None: "       The script left no solution to compare with.",
    }
    return [*lines, verdicts[result.matches_script]]


def check_lines(result: Check) -> list[str]:
    """Return the points, a line for each derivative with its rate at each, and the warnings."""
    doubts = result.doubts
    lines = _script_lines(result) + [
        f"Tested at {point}" for point in dict.fromkeys(describe(t.point) for t in result.tests)
    ]
    for output, name in dict.fromkeys((test.output, test.input) for test in result.tests):
        tests = [test for test in result.tests if (test.output, test.input) == (output, name)]
        rates = ", ".join("exact" if test.rate is None else f"{test.rate:.2f}" for test in tests)
        verdict = "ok" if all(test.passed for test in tests) and name not in doubts else "FAILED"
        finding = f"Taylor rate {rates}"
        error = result.derivative_errors.get(output, {}).get(name)
        if (
            verdict == "ok"
            and error
            and any(abs((t.rate or 2) - 2) > _RATE_TOLERANCE for t in tests)
        ):
            finding = f"agrees within its estimated error, {100 * error:.2g}%"
        lines.append(f"{verdict:6} d {output} / d {name}: {finding}")
    for output, error in result.mesh_error.items():
        if error <= MESH_LIMIT:
            lines.append(f"ok     {output}: the mesh's error is about {error:.2%}")
    for output, change in result.mesh_change.items():
        if change <= MESH_LIMIT:
            lines.append(f"ok     d {output}: a finer mesh changes it by {change:.2%}")
    lines += model_in_words(result)
    shown = {
        f"On the rig {rig}: {note}" for rig, each in result.rigs.items() for note in each.warnings
    }
    shown |= set(doubts.values())
    lines += [f"Warning: {note}" for note in result.warnings if note not in shown]
    for rig, each in result.rigs.items():
        lines += ["", f"On the rig {rig}:", *check_lines(each)]
    return lines


def check_faults(result: Check) -> list[str]:
    """Return why a check failed, with the cure."""
    wrong = {(test.output, test.input): test.describe() for test in result.tests if not test.passed}
    cure = "Look for a slip in the derivative, a kink, or a loose solver tolerance."
    of_rigs = [
        f"On the rig {n}: {fault}" for n, rig in result.rigs.items() for fault in check_faults(rig)
    ]
    return [*result.doubts.values(), *wrong.values(), *([cure] if wrong else []), *of_rigs]

"""A result as Jupyter and IPython show it. Showing it evaluates no model, so it has no fields."""

from fevaldesign.methods.check import Check
from fevaldesign.methods.result import Result
from fevaldesign.report.check import check_faults, check_lines
from fevaldesign.report.registry import answer_of


def _check_text(result: Check) -> list[str]:
    verdict = "The check passed." if result.passed else "The check failed."
    return [verdict, *check_faults(result), *check_lines(result)]


def as_text(result: Result) -> str:
    """Return the answer and the warnings, as the command prints them."""
    if isinstance(result, Check):
        return "\n".join(_check_text(result))
    warnings = [f"Warning: {note}" for note in result.warnings]
    return "\n".join([*answer_of(result), *warnings])


def as_html(result: Result) -> str:
    """Return the answer, the warnings and the figures, with the tables folded away below them."""
    from fevaldesign.report import page  # imports Matplotlib, which is slow

    if isinstance(result, Check):
        verdict, *lines = _check_text(result)
        return page.fill("check.html", result, verdict=verdict, lines=lines)
    return page.render(result, "notebook.html")

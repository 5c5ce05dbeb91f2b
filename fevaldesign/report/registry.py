"""Which module writes the report of each kind of result."""

import importlib
from types import ModuleType

from fevaldesign.methods.result import Result

#: By a result's ``file_stem``. Each module has ``TITLE``, ``answer(result)`` for its first
#: paragraphs, and ``sections(result)``. Only the one in use is imported: each imports its method.
REPORTS = {
    "prediction_design": "design_prediction",
    "prediction": "predict",
    "influence": "influence",
    "design": "design",
    "validation": "validate",
    "verification": "verify",
    "ranking": "rank",
    "calibration": "calibrate",
    "calibration_design": "design_calibration",
}


def answer_of(result: Result) -> list[str]:
    """Return a result in words: its own answer, then its maxima and its random fields."""
    return [*report_for(result).answer(result), *model_in_words(result)]


def model_in_words(result: Result) -> list[str]:
    """Say where the outputs' maxima occur, and what the random fields keep."""
    return [
        f"The maximum in {output} is {peak.value:.6g} at {peak.where()}, with the parameters at "
        "their means."
        for output, peaks in result.peaks.items()
        for peak in peaks
    ] + [
        f"The random field {name} keeps {each.variance_share:.1%} of its variance in "
        f"{each.modes} mode(s)."
        for name, each in result.random_fields.items()
    ]


def report_for(result: Result) -> ModuleType:
    """Return a result's own report, or else one that lists its fields."""
    return importlib.import_module(f"fevaldesign.report.{REPORTS.get(result.file_stem, 'generic')}")

"""Which module words and draws each kind of result."""

import importlib
from types import ModuleType

from fevaldesign.methods.result import Result

#: By a result's ``file_stem``. Each module has ``TITLE``, ``answer(result)`` and
#: ``sections(result)``. Only the one in use is imported, since each imports its method.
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


def report_for(result: Result) -> ModuleType:
    """Return a result's own report, or else one that lists its fields."""
    return importlib.import_module(f"fevaldesign.report.{REPORTS.get(result.file_stem, 'generic')}")

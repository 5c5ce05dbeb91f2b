"""Which module words and draws each kind of result."""

from types import ModuleType

from fevaldesign.methods.calibrate import Calibration
from fevaldesign.methods.design import Design
from fevaldesign.methods.design_calibration import CalibrationDesign
from fevaldesign.methods.design_prediction import PredictionDesign
from fevaldesign.methods.influence import Influence
from fevaldesign.methods.predict import Prediction
from fevaldesign.methods.rank import Ranking
from fevaldesign.methods.result import Result
from fevaldesign.methods.validate import Validation
from fevaldesign.report import (
    calibrate,
    design,
    design_calibration,
    design_prediction,
    generic,
    influence,
    predict,
    rank,
    validate,
)

#: Each module has ``TITLE``, ``answer(result)`` and ``sections(result)``.
REPORTS: dict[type[Result], ModuleType] = {
    PredictionDesign: design_prediction,
    Prediction: predict,
    Influence: influence,
    Design: design,
    Validation: validate,
    Ranking: rank,
    Calibration: calibrate,
    CalibrationDesign: design_calibration,
}


def report_for(result: Result) -> ModuleType:
    """Return a result's own report, or else one that lists its fields."""
    return REPORTS.get(type(result), generic)

"""Design the lab experiment that best tests a model's prediction, and judge the model on it.

What this module, `fevaldesign.pde` and the modules of `fevaldesign.cases` list in ``__all__`` is
public. Everything else may change.
"""

# ruff: noqa: E402

from importlib import metadata as _metadata

from fevaldesign.runtime import process as _process

_process.prepare()  # before NumPy, DOLFINx or Matplotlib read the environment

from fevaldesign.errors import ComputationError, InputError, Stopped
from fevaldesign.files.results import save
from fevaldesign.files.studies import load_study
from fevaldesign.methods.calibrate import calibrate
from fevaldesign.methods.check import check
from fevaldesign.methods.design import design
from fevaldesign.methods.design_calibration import design_calibration
from fevaldesign.methods.design_prediction import design_prediction
from fevaldesign.methods.doctor import doctor
from fevaldesign.methods.example import example
from fevaldesign.methods.influence import influence
from fevaldesign.methods.predict import predict
from fevaldesign.methods.rank import rank
from fevaldesign.methods.validate import validate
from fevaldesign.model.base import Evaluation, Field, Model
from fevaldesign.model.function import FunctionModel
from fevaldesign.model.outside.series import Series
from fevaldesign.model.outside.simulator import Simulator
from fevaldesign.model.outside.umbridge import UMBridgeModel
from fevaldesign.study import Study

__version__ = _metadata.version("fevaldesign")
__all__ = [
    "ComputationError",
    "Evaluation",
    "Field",
    "FunctionModel",
    "InputError",
    "Model",
    "Series",
    "Simulator",
    "Stopped",
    "Study",
    "UMBridgeModel",
    "calibrate",
    "check",
    "design",
    "design_calibration",
    "design_prediction",
    "doctor",
    "example",
    "influence",
    "load_study",
    "predict",
    "rank",
    "save",
    "validate",
]

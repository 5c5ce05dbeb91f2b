"""Design the lab experiment that best tests a model's prediction, and judge the model on it.

What this module, `fevaldesign.pde` and the modules of `fevaldesign.cases` list in ``__all__`` is
public. Everything else may change.
"""

# ruff: noqa: E402

from importlib import metadata as _metadata

from fevaldesign.runtime import process as _process

_process.prepare()  # before NumPy, DOLFINx or Matplotlib read the environment

from fevaldesign.calibration.optimal import design_calibration
from fevaldesign.doctor import doctor
from fevaldesign.errors import ComputationError, InputError, Stopped
from fevaldesign.files.results import save
from fevaldesign.files.studies import example, load_study
from fevaldesign.model.function import FunctionModel
from fevaldesign.search.design import design
from fevaldesign.sensitivity.influence import influence
from fevaldesign.study import Study
from fevaldesign.verification import check
from fevaldesign.with_data import calibrate, rank, validate

__version__ = _metadata.version("fevaldesign")
__all__ = [
    "ComputationError",
    "FunctionModel",
    "InputError",
    "Stopped",
    "Study",
    "calibrate",
    "check",
    "design",
    "design_calibration",
    "doctor",
    "example",
    "influence",
    "load_study",
    "rank",
    "save",
    "validate",
]

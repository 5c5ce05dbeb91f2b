"""Design the lab experiments that test a model's prediction, and carry their results to it.

What this module, `fevaldesign.pde` and the modules of `fevaldesign.cases` list in ``__all__`` is
public. Everything else may change.

Each name is imported when it is first used, so that a command loads only what it needs.
"""

import importlib as _importlib
import importlib.util as _importlib_util
from typing import TYPE_CHECKING, Any

from fevaldesign.runtime import display as _display
from fevaldesign.runtime import process as _process

_process.prepare()  # before NumPy, DOLFINx or Matplotlib read the environment
_display.presenter = lambda: _importlib.import_module(f"{__name__}.report.notebook")

if TYPE_CHECKING:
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
    from fevaldesign.methods.verify import verify
    from fevaldesign.model.base import Evaluation, Field, Model
    from fevaldesign.model.function import FunctionModel
    from fevaldesign.model.outside.series import Series
    from fevaldesign.model.outside.simulator import Simulator
    from fevaldesign.model.outside.umbridge import UMBridgeModel
    from fevaldesign.model_error.prior import ErrorPrior
    from fevaldesign.study import Study

    __version__: str

#: The module that defines each public name.
_HOMES = {
    "ComputationError": "errors",
    "ErrorPrior": "model_error.prior",
    "Evaluation": "model.base",
    "Field": "model.base",
    "FunctionModel": "model.function",
    "InputError": "errors",
    "Model": "model.base",
    "Series": "model.outside.series",
    "Simulator": "model.outside.simulator",
    "Stopped": "errors",
    "Study": "study",
    "UMBridgeModel": "model.outside.umbridge",
    "calibrate": "methods.calibrate",
    "check": "methods.check",
    "design": "methods.design",
    "design_calibration": "methods.design_calibration",
    "design_prediction": "methods.design_prediction",
    "doctor": "methods.doctor",
    "example": "methods.example",
    "influence": "methods.influence",
    "load_study": "files.studies",
    "predict": "methods.predict",
    "rank": "methods.rank",
    "save": "files.results",
    "validate": "methods.validate",
    "verify": "methods.verify",
}
__all__ = [
    "ComputationError",
    "ErrorPrior",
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
    "verify",
]


def _find(name: str) -> Any:
    if name in _HOMES:
        return getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version(__name__)
    is_plain = name.isidentifier() and not name.startswith("_")
    if is_plain and name != "pde" and _importlib_util.find_spec(f"{__name__}.{name}"):
        return _importlib.import_module(f"{__name__}.{name}")  # pde may not be installed
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)


if not TYPE_CHECKING:  # which would let any misspelt name pass

    def __getattr__(name: str) -> Any:
        globals()[name] = _find(name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})

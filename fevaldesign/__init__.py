"""Design the lab experiment that best tests a model's prediction, and judge the model on it."""

from fevaldesign.runtime import mpi as _mpi  # noqa: F401

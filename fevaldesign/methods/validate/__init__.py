"""The method ``validate``: does the model agree with the lab?"""

from fevaldesign.methods.validate.method import validate
from fevaldesign.methods.validate.results import JudgedExperiment, Validation

__all__ = ["JudgedExperiment", "Validation", "validate"]

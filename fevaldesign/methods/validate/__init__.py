"""The method ``validate``: does the model agree with the lab?"""

from fevaldesign.methods.validate.method import Validation, validate

__all__ = ["Validation", "validate"]

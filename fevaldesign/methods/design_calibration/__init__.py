"""The method ``design_calibration``: which readings best fix the parameters?"""

from fevaldesign.methods.design_calibration.method import CalibrationDesign, design_calibration

__all__ = ["CalibrationDesign", "design_calibration"]

"""The method ``calibrate``: what do the data say of the parameters?"""

from fevaldesign.methods.calibrate.method import Calibration, calibrate

__all__ = ["Calibration", "calibrate"]

"""The method ``design``: which experiment best stands for the prediction?"""

from fevaldesign.methods.design.method import design
from fevaldesign.methods.design.results import Design

__all__ = ["Design", "design"]

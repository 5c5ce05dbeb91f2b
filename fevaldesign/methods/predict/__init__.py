"""The method ``predict``: how wrong is the prediction, given the lab's data?"""

from fevaldesign.methods.predict.method import predict
from fevaldesign.methods.predict.results import Prediction

__all__ = ["Prediction", "predict"]

import numpy as np

import fevaldesign as fd

model = fd.FunctionModel({"level": lambda t, start, k: start * np.exp(-k * t)})

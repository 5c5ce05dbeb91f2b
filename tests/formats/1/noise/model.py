import numpy as np

import fevaldesign as fd

model = fd.FunctionModel({"level": lambda t, a, k: a * np.exp(-k * t)})

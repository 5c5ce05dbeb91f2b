import numpy as np

import fevaldesign as fd
from fevaldesign.lab import data
from fevaldesign.model.effort import CHEAP
from fevaldesign.model.run import running


def test_experiments_that_go_in_several_requests_keep_their_order(monkeypatch):
    monkeypatch.setattr(CHEAP, "experiments_at_once", 3)
    t, k = np.arange(1.0, 9), np.array([2.0, 5.0])
    with running(fd.FunctionModel({"y": lambda t, k: k * k * t}), progress=False) as run:
        found = data.evaluate_experiments(run, data.Setups("y", {}, {"t": t}), {"k": k}, wrt=["k"])
    np.testing.assert_allclose(found.values, np.outer(k * k, t))
    np.testing.assert_allclose(found.gradients[..., 0], np.outer(2 * k, t), rtol=1e-7)

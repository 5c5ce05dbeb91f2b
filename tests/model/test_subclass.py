import numpy as np
import pytest

import fevaldesign as fd


class Forgetful(fd.Model):
    """Returns one column, however many sensors it is asked for."""

    costly = False
    outputs = ("q", "probe")

    def arguments(self, output):
        return ("x", "t") if output == "probe" else ("x",)

    def evaluate(self, output, points, *, sensors=None, wrt=()):
        x = points["x"][:, None]
        return fd.Evaluation(x, np.ones((len(x), 1, len(wrt))))


def test_a_wrong_shape_is_refused_and_not_broadcast():
    study = fd.Study(
        model=Forgetful(), qoi="q", prediction={"x": 2}, observables={"probe": {"t": [0, 1]}}
    )
    with pytest.raises(fd.InputError, match=r"'probe' values of shape \(1, 1\).*Return \(1, 12\)"):
        fd.check(study, progress=False)

"""Every kind of problem and output: Taylor tests, and agreement between ways and between ranks."""

import json

import numpy as np
import pde_zoo
import pytest
from helpers import python
from mpi4py import MPI


def assert_sound(survey):
    for name, output in survey["outputs"].items():
        adjoint = np.array(output["adjoint"])
        assert np.abs(adjoint[:, 1:]).max() > 1e-3
        for other in ("tangent", "auto"):
            np.testing.assert_allclose(output[other], adjoint, rtol=1e-8, atol=1e-10, err_msg=name)
        for varied, rate in output["rates"].items():
            assert rate == "exact" or rate == pytest.approx(2, abs=0.1), (name, varied)
    # Each input reaches some output, so no rate above is that of a derivative lost altogether.
    largest = np.max([np.abs(o["adjoint"]).max(axis=0) for o in survey["outputs"].values()], axis=0)
    assert largest.min() > 1e-4


@pytest.mark.parametrize("kind", pde_zoo.KINDS)
def test_gradients_are_right_in_serial_and_on_two_ranks(kind):
    serial = pde_zoo.survey(kind, MPI.COMM_SELF)
    assert_sound(serial)
    parallel = json.loads(python(pde_zoo.__file__, kind, ranks=2, timeout=200).stdout)[kind]
    assert_sound(parallel)
    for name, output in serial["outputs"].items():
        found = parallel["outputs"][name]["auto"]
        np.testing.assert_allclose(found, output["auto"], rtol=1e-8, atol=1e-10, err_msg=name)
    if kind != "edge_elements":  # docs/install.md has this limit
        assert parallel["fingerprint"] == serial["fingerprint"]
    assert [size for size, _ in parallel["fields"]] == [size for size, _ in serial["fields"]]
    if kind not in ("edge_elements", "discontinuous"):  # which have no single value at a vertex
        np.testing.assert_allclose(parallel["fields"], serial["fields"], rtol=1e-8)

"""`UMBridgeModel`, against a real server on loopback."""

import json
import math
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import fevaldesign as fd

pytest.importorskip("umbridge")
pytestmark = pytest.mark.usefixtures("cold_cache")

SERVER = """
import functools, sys, time
import numpy as np, umbridge
from aiohttp import web

T = np.linspace(0, 100, 11)

class Heater(umbridge.Model):
    def get_input_sizes(self, config): return {1: [1, 2]}[config.get('level', 1)]
    def get_output_sizes(self, config): return [1, len(T)]
    def supports_evaluate(self): return True
    def supports_gradient(self): return self.name in ("gradient", "both")
    def supports_apply_jacobian(self): return self.name in ("jacobian", "both")

    def note(self, kind):
        with open(sys.argv[2], "a") as log:
            print(kind, file=log)

    def __call__(self, parameters, config):
        self.note("evaluate")
        (power,), (h, c) = parameters
        time.sleep(3 * (power == 99))
        rise = power / h * (1 - np.exp(-h * T / c)) + config.get("start", 0)
        return [[rise[-1]], rise.tolist()]

    def block(self, output, wrt, parameters):
        (power,), (h, c) = parameters
        decay = np.exp(-h * T / c)
        by_h = power / h * (T / c * decay - (1 - decay) / h)
        whole = np.column_stack([(1 - decay) / h, by_h, -power * T / c**2 * decay])
        return whole[[slice(-1, None), slice(None)][output], [slice(1), slice(1, 3)][wrt]]

    def gradient(self, output, wrt, parameters, sens, config):
        self.note("gradient")
        return (sens @ self.block(output, wrt, parameters)).tolist()

    def apply_jacobian(self, output, wrt, parameters, vec, config):
        self.note("jacobian")
        return (self.block(output, wrt, parameters) @ vec).tolist()

# The package would listen on every interface.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
names = ["forward", "gradient", "jacobian", "both"]
umbridge.serve_models(list(map(Heater, names)), int(sys.argv[1]))
"""
NAMES = {
    "inputs": ["power", "h", "c"],
    "outputs": {"final": {}, "probe": {"t": np.linspace(0, 100, 11)}},
}
POINT = {"power": 20, "h": 2, "c": 100}


@contextmanager
def serving(log):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    process = subprocess.Popen([sys.executable, "-c", SERVER, str(port), log])
    try:
        deadline = time.time() + 60
        while True:
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", port)) == 0:
                    break
            assert process.poll() is None and time.time() < deadline
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    log = tmp_path_factory.mktemp("server") / "log"
    with serving(log) as url:
        yield url, log


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("forward", {"evaluate"}),
        ("gradient", {"evaluate", "gradient"}),
        ("jacobian", {"evaluate", "jacobian"}),
        ("both", {"evaluate", "gradient", "jacobian"}),
    ],
)
def test_the_servers_gradients_are_used_if_it_has_any(server, name, kinds):
    url, log = server
    log.write_text("")
    model = fd.UMBridgeModel(url, name, config={"start": 293.15}, **NAMES)
    final = model.evaluate("final", POINT, wrt=["c", "power", "h"])
    slopes = [-0.2 * math.exp(-2), (1 - math.exp(-2)) / 2, -5 + 15 * math.exp(-2)]
    assert final.values.item() == pytest.approx(293.15 + 10 * (1 - math.exp(-2)))
    assert final.gradients.ravel() == pytest.approx(slopes, rel=1e-6)
    assert (final.errors is None) == (name != "forward")
    t = np.array([10, 40, 70])
    probe = model.evaluate("probe", POINT, sensors={"t": t}, wrt=["c"])
    assert probe.gradients.ravel() == pytest.approx(-20 * t / 1e4 * np.exp(-t / 50), rel=1e-6)
    requests = Counter(log.read_text().split())
    assert requests.keys() == kinds
    assert name == "forward" or requests["evaluate"] == 1


def test_a_design(server):
    study = fd.Study(
        model=fd.UMBridgeModel(server[0], "both", **NAMES),
        qoi="final",
        scaling="prediction",
        parameters={"c": {"distribution": "normal", "mean": 100, "sd": 5}},
        prediction={"power": 20, "h": 2},
        lab={"power": [5, 60], "h": 3},
        observables={"probe": {"t": [0, 100]}},
    )
    result = fd.design(study, progress=False)
    assert result.validation.scenario["power"] == pytest.approx(47.6, rel=1e-3)
    assert result.sensors[0].at["t"] == pytest.approx(100)


def test_an_error_or_a_slow_answer_is_a_failed_point(server):
    model = fd.UMBridgeModel(server[0], "gradient", time_limit=1.5, **NAMES)
    with pytest.raises(fd.ComputationError, match="server's model raised"):
        model.evaluate("final", POINT | {"h": 0})
    with pytest.raises(fd.ComputationError, match="time limit"):
        model.evaluate("final", POINT | {"power": 99})
    slope = model.evaluate("final", POINT, wrt=["power"]).gradients.item()
    assert slope == pytest.approx((1 - math.exp(-2)) / 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"name": "forwards"}, "Did you mean 'forward'"),
        ({"inputs": ["power", "h"]}, r"inputs: they name 2.*\[1, 2\]"),
        ({"config": {"level": 3}}, "config: the model 'forward' .* fails"),
        ({"config": {"level": object()}}, "config: .* cannot be sent as JSON"),
        ({"time_limit": -1}, "Give a number of seconds"),
        ({"inputs": ["a", "a", "b"]}, "different Python names"),
        ({"outputs": ["final"]}, r"outputs: they name 1.*\[1, 11\]"),
        ({"outputs": {"probe": ["t"]}}, "outputs: list their names"),
    ],
)
def test_mistakes_are_explained(server, changes, words):
    with pytest.raises(fd.InputError, match=words):
        fd.UMBridgeModel(server[0], **NAMES | changes)


def test_a_server_that_has_gone_ends_the_job(tmp_path):
    with serving(tmp_path / "log") as url:
        model = fd.UMBridgeModel(url, **NAMES)
    for call in [lambda: model.evaluate("final", POINT), lambda: fd.UMBridgeModel(url, **NAMES)]:
        with pytest.raises(fd.InputError, match="no UM-Bridge server answers"):
            call()


@pytest.mark.parametrize("has_folder", [False, True])
def test_only_the_slow_point_fails_on_a_server_that_makes_one_run_at_a_time(
    server, tmp_path, has_folder
):
    folder, config = tmp_path if has_folder else None, {"level": np.int64(1)}
    model = fd.UMBridgeModel(server[0], time_limit=1, folder=folder, config=config, **NAMES)
    with pytest.raises(fd.ComputationError, match="time limit of 1 s"):
        model.evaluate("final", POINT | {"power": 99})
    assert model.evaluate("final", POINT).values.item() == pytest.approx(10 * (1 - math.exp(-2)))


class Gateway(BaseHTTPRequestHandler):
    """Answers the handshake, and then as a load balancer does whose server is down."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(self.server.status if self.path == "/Evaluate" else 200)
        self.end_headers()
        answer = {"protocolVersion": 1.0, "models": ["forward"], "support": {"Evaluate": True}}
        self.wfile.write(json.dumps(answer | {"inputSizes": [1], "outputSizes": [1]}).encode())

    do_POST = do_GET


@pytest.mark.parametrize("status", [502, 503, 504])
def test_an_outage_behind_a_gateway_ends_the_job(status):
    with HTTPServer(("127.0.0.1", 0), Gateway) as gateway:
        gateway.status = status
        threading.Thread(target=gateway.serve_forever, args=[0.01], daemon=True).start()
        model = fd.UMBridgeModel(
            f"http://127.0.0.1:{gateway.server_port}", inputs=["x"], outputs=["y"]
        )
        with pytest.raises(fd.InputError, match=f"no UM-Bridge server answers .status {status}"):
            model.evaluate("y", {"x": 1})
        gateway.shutdown()

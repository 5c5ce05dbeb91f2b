"""A client for models that a UM-Bridge server offers."""

import inspect
import json
import keyword
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, InputError, describe, suggest
from fevaldesign.model.base import Model
from fevaldesign.model.outside.series import Series
from fevaldesign.model.outside.simulator import Place, Simulator, checked_time_limit
from fevaldesign.model.outside.umbridge_requests import Requests, unreachable

#: Each output's coordinates by name. A number has none.
_Grids = dict[str, dict[str, Array]]
_EXAMPLE = 'outputs={"final": {}, "probe": {"t": times}}'


def _grids(outputs: Any) -> _Grids:
    try:
        if isinstance(outputs, list | tuple):
            outputs = {str(name): {} for name in outputs}
        grids = {
            str(name): {str(key): np.asarray(axis, dtype=float) for key, axis in grid.items()}
            for name, grid in outputs.items()
        }
        is_valid = all((np.diff(axis) > 0).all() for g in grids.values() for axis in g.values())
    except (AttributeError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            "outputs: list their names, or give each one's increasing coordinates, as in "
            f"{_EXAMPLE}."
        )
    return grids


def _as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a configuration that JSON can hold, with NumPy's numbers and arrays as plain ones."""
    try:
        return json.loads(json.dumps(dict(config), allow_nan=False, default=lambda x: x.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"config: {config!r:.200} cannot be sent as JSON. Give a dictionary of finite numbers, "
            "text, lists and dictionaries."
        ) from None


def _size(grid: Mapping[str, Array]) -> int:
    return math.prod(map(len, grid.values()))


def _locate(sizes: Sequence[int], index: int) -> tuple[int, list[float]]:
    """Return which of the server's vectors holds an entry, and the unit vector that picks it."""
    vector = int(np.searchsorted(np.cumsum(sizes), index, side="right"))
    unit = [0.0] * sizes[vector]
    unit[index - sum(sizes[:vector])] = 1.0
    return vector, unit


class _Server:
    """One model of a server, as a function of named numbers. Its attributes are hashed."""

    __slots__ = ("__dict__", "_requests")  # a slot is not in __dict__, and so is not hashed

    def __init__(
        self,
        url: str,
        name: str,
        inputs: Sequence[str],
        grids: _Grids,
        config: Mapping[str, Any],
        time_limit: float | None,
    ) -> None:
        try:
            import umbridge
        except ImportError:
            raise InputError(
                "UMBridgeModel needs the package umbridge. Install 'fevaldesign[umbridge]'."
            ) from None
        self.url, self.config, self.grids = url.rstrip("/"), _as_json(config), grids
        self.inputs = list(inputs)
        try:
            if name not in (offered := umbridge.supported_models(self.url)):
                raise InputError(f"{url} has no model '{name}'. {suggest(name, offered)}")
            self.client = umbridge.HTTPModel(self.url, name)
        except InputError:
            raise
        except Exception as error:
            raise unreachable(self.url, type(error).__name__) from None
        untimed = Requests(self.url, name, self.config, None)
        try:
            self.input_sizes = untimed.post("InputSizes", "inputSizes")
            self.output_sizes = untimed.post("OutputSizes", "outputSizes")
        except ComputationError:
            raise InputError(
                f"config: the model '{name}' at {self.url} fails when it is asked for its sizes "
                f"with {self.config!r:.200}. Correct config, or see the server's log."
            ) from None
        self._requests = Requests(self.url, name, self.config, time_limit)
        for key, sizes, count in [
            ("inputs", self.input_sizes, len(inputs)),
            ("outputs", self.output_sizes, sum(map(_size, grids.values()))),
        ]:
            if sum(sizes) != count:
                raise InputError(
                    f"{key}: they name {count} number(s), but '{name}' has vectors of the sizes "
                    f"{sizes}. Name each entry of those, in order."
                )
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(each, inspect.Parameter.KEYWORD_ONLY) for each in inputs]
        )

    def vectors(self, point: Mapping[str, float]) -> list[list[float]]:
        flat = np.array([point[name] for name in self.inputs])
        return [part.tolist() for part in np.split(flat, np.cumsum(self.input_sizes)[:-1])]

    def __call__(self, **point: float) -> dict[str, float | Series]:
        flat, start = np.concatenate(self._requests.post("Evaluate", input=self.vectors(point))), 0
        outputs: dict[str, float | Series] = {}
        for name, grid in self.grids.items():
            part, start = flat[start : start + _size(grid)], start + _size(grid)
            shape = tuple(map(len, grid.values()))
            outputs[name] = Series(value=part.reshape(shape), **grid) if grid else part.item()
        return outputs

    def row(self, point: Mapping[str, float], entry: int) -> Array:
        """Return the derivatives of one entry of the outputs, for all inputs."""
        (vector, unit), at = _locate(self.output_sizes, entry), self.vectors(point)
        return np.concatenate([
            self._requests.post("Gradient", input=at, outWrt=vector, inWrt=wrt, sens=unit)
            for wrt in range(len(self.input_sizes))
        ])  # fmt: skip

    def column(self, point: Mapping[str, float], entry: int) -> Array:
        """Return the derivatives of all outputs, for one entry of the inputs."""
        (vector, unit), at = _locate(self.input_sizes, entry), self.vectors(point)
        return np.concatenate([
            self._requests.post("ApplyJacobian", input=at, outWrt=of, inWrt=vector, vec=unit)
            for of in range(len(self.output_sizes))
        ])  # fmt: skip


class UMBridgeModel(Simulator):
    """A model on a UM-Bridge server. Its gradients are the server's, if that offers any.

    Args:
        url: Such as ``"http://localhost:4242"``.
        name: The model's name on the server.
        inputs: A name for each entry of its input vectors, in order.
        outputs: The same for its output vectors. Or else a dictionary, in which a series takes as
            many entries as it has coordinates: ``{"final": {}, "probe": {"t": times}}``.
        config: Passed on with each request.

    The other arguments are those of `Simulator`.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        inputs: Sequence[str],
        outputs: Mapping[str, Mapping[str, ArrayLike]] | Sequence[str],
        config: Mapping[str, Any] | None = None,
        folder: Place | None = None,
        time_limit: float | None = None,
        precision: float | None = None,
        steps: Mapping[str, float] | None = None,
        refine: Callable[[], Model] | None = None,
    ) -> None:
        names = list(map(str, inputs)) if isinstance(inputs, list | tuple) else [""]
        usable = {each for each in names if each.isidentifier() and not keyword.iskeyword(each)}
        if len(usable) < len(names):
            raise InputError('inputs: list different Python names, as in inputs=["power", "h"].')
        grids = _grids(outputs)
        self._server = _Server(
            str(url), name, names, grids, config or {}, checked_time_limit(time_limit)
        )
        self._answers: dict[tuple[str, str, int], Array] = {}
        super().__init__(
            self._server,
            outputs={output: list(grid) for output, grid in grids.items()},
            folder=folder,
            precision=precision,
            steps=steps,
            refine=refine,
        )

    def _surroundings(self, run: Callable[..., Any]) -> str:
        return uuid.uuid4().hex  # nothing shows whether a server has changed, short of a run

    @property
    def _has_gradients(self) -> bool:
        client = self._server.client
        return client.supports_gradient() or client.supports_apply_jacobian()

    def _runs_for(self, wrt: Sequence[str]) -> int:
        return 1 if self._has_gradients else super()._runs_for(wrt)

    def _answer(self, ask: Callable[..., Array], point: Mapping[str, float], entry: int) -> Array:
        """Return a row or a column of the Jacobian, for which the server is asked only once."""
        key = (self._runs.name(point), ask.__name__, entry)
        if key not in self._answers:
            try:
                self._answers[key] = ask(point, entry)
            except ComputationError as error:
                raise ComputationError(
                    f"the server gave no gradient at {describe(point)}: {error}"
                ) from None
        return self._answers[key]

    def _derivatives(
        self, output: str, point: Mapping[str, float], wrt: Sequence[str], read: NDArray[np.intp]
    ) -> tuple[Array, Array | None]:
        if not self._has_gradients:
            return super()._derivatives(output, point, wrt, read)
        server, client = self._server, self._server.client
        sizes = list(map(_size, server.grids.values()))
        size, start = _size(server.grids[output]), sum(sizes[: self.outputs.index(output)])
        taken = {i: server.inputs.index(name) for i, name in enumerate(wrt) if name in self._inputs}
        slopes = np.zeros((size, len(wrt)))
        by_rows = len(read) <= len(taken) or not client.supports_apply_jacobian()
        if by_rows and client.supports_gradient():
            for entry in read.tolist():
                gradient = self._answer(server.row, point, start + entry)
                slopes[entry, list(taken)] = gradient[list(taken.values())]
        else:
            for index, entry in taken.items():
                slopes[:, index] = self._answer(server.column, point, entry)[start : start + size]
        return slopes, None

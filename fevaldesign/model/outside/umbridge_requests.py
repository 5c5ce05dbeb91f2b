"""Requests to a UM-Bridge server. The package's own client hides the status and has no timeout."""

import multiprocessing
from collections.abc import Mapping
from typing import Any

from fevaldesign.errors import ComputationError, InputError

#: What a proxy or a load balancer answers while its server is down (RFC 9110, 15.6.3 to 15.6.5).
_GATEWAY_ERRORS = (502, 503, 504)
#: The protocol cannot cancel a run, and most servers make one at a time. So the request after a
#: timeout may have to queue, and gets this many times the limit.
_PATIENCE = 30


def unreachable(url: str, cause: str) -> InputError:
    """Return the error for a server at ``url`` that does not answer, which ends the job."""
    return InputError(
        f"{url}: no UM-Bridge server answers ({cause}). Start it, or correct the address, and run "
        "the same command again."
    )


class Requests:
    """Posts to the model ``name`` at ``url``, with its ``config``, within ``limit`` seconds."""

    def __init__(self, url: str, name: str, config: Mapping[str, Any], limit: float | None) -> None:
        self._url, self._limit = url, limit
        self._always: dict[str, Any] = {"name": name, "config": config}
        #: In shared memory, since a run with a folder has a process of its own.
        self._is_busy: Any = multiprocessing.RawValue("b", False)

    def post(self, endpoint: str, key: str = "output", **body: Any) -> Any:
        """Post ``body`` to ``endpoint``, and return the entry ``key`` of the answer.

        Raises:
            ComputationError: The server's model failed, or passed the time limit.
            InputError: The server does not answer.
        """
        import requests  # a dependency of umbridge

        limit = self._limit and self._limit * (_PATIENCE if self._is_busy.value else 1)
        try:
            answer = requests.post(
                f"{self._url}/{endpoint}", json=self._always | body, timeout=limit
            )
        except requests.ReadTimeout:
            if self._is_busy.value:
                cause = f"after a run that passed its time limit, nothing for {limit:g} s"
                raise unreachable(self._url, cause) from None
            self._is_busy.value = True
            raise ComputationError(f"it passed its time limit of {limit:g} s") from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            raise unreachable(self._url, type(error).__name__) from None
        self._is_busy.value = False
        if answer.status_code in _GATEWAY_ERRORS:
            raise unreachable(self._url, f"status {answer.status_code}")
        try:
            reply = answer.json()
        except ValueError:
            reply = {}
        if key not in reply:
            said = f": {reply['error']!s:.200}" if "error" in reply else " or gave NaN"
            raise ComputationError(f"the server's model raised an error{said}")
        return reply[key]

"""One run of NOMAD's mesh adaptive direct search, guarded against the faults of PyNomad 4.6.

PyNomad segfaults on bad bounds, starts and options, on a flat objective with its default
directions, and when nested. It swallows exceptions, repeats seeds only after a reset, and leaves
its own SIGINT handler behind. So it sees only the unit cube, a start inside it, fixed options and
an objective of order one, and its own result is ignored: the caller tracks the best point.
"""

import math
import signal
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import PyNomad

from fevaldesign.columns import Array
from fevaldesign.errors import InputError

_SEEDS = 997  # seeding takes time in proportion to the seed
_INTERRUPTED = -5  # NOMAD's run flag after Ctrl-C
#: NOMAD may ask for this many points for each evaluation: it would never end on cached ones.
_REQUESTS_PER_EVALUATION = 20
#: Values are cut to this size, far above order one and far below what NOMAD takes for infinity.
_LARGEST_VALUE = 1e15
_OPTIONS = [
    "BB_OUTPUT_TYPE OBJ",
    "DISPLAY_DEGREE 0",
    "DIRECTION_TYPE ORTHO 2N",
    "QUAD_MODEL_SEARCH no",
    "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
]


@dataclass
class _State:
    active: bool = False
    evaluating: bool = False
    error: BaseException | None = None


_state = _State()
_lock = threading.RLock()


def _should_stop(block: Any) -> bool:
    """NOMAD keeps this pointer for ever and no reference to it, so it lives at module level."""
    return _state.error is not None


def _listed(values: Sequence[Any]) -> str:
    return "( " + " ".join(map(str, values)) + " )"


def run_nomad(
    objective: Callable[[Array], float],
    start: Array,
    *,
    levels: Sequence[int],
    evaluations: int,
    frame: float,
    precision: float,
    seed: int,
) -> None:
    """Minimise over the unit cube. An exception in ``objective`` ends the run and is raised again.

    Args:
        objective: Of order one, and infinite or NaN where a point fails or is not allowed.
        start: Of shape (variables,), where the objective is finite.
        levels: For each variable, how many evenly spaced values it takes, or 0 if it is continuous.
        evaluations: The most calls of the objective.
        frame: The first frame size, which is the length of a poll's steps.
        precision: The frame size at which to stop.
    """
    if evaluations < 1 or len(levels) == 0:
        return
    assert 1 not in levels and len(start) == len(levels) and 0 < precision < frame <= 1
    stretch = np.array([count - 1 if count else 1 for count in levels], dtype=float)
    first = np.clip(np.nan_to_num(start), 0, 1) * stretch
    first = np.where(levels, first.round(), first)
    frames = [max(1, round(frame * count)) if count else frame for count in levels]
    options = [
        *_OPTIONS,
        f"DIMENSION {len(levels)}",
        f"BB_INPUT_TYPE {_listed(['I' if count else 'R' for count in levels])}",
        f"INITIAL_FRAME_SIZE {_listed(frames)}",
        f"MIN_FRAME_SIZE {_listed(['-' if count else precision for count in levels])}",
        f"MAX_BB_EVAL {evaluations}",
        f"MAX_EVAL {_REQUESTS_PER_EVALUATION * evaluations}",
        f"SEED {1 + seed % _SEEDS}",
    ]
    on_main = threading.current_thread() is threading.main_thread()
    earlier = signal.getsignal(signal.SIGINT)

    def relay(number: int, stack: FrameType | None) -> None:
        """Keep a KeyboardInterrupt that comes between evaluations from being swallowed."""
        try:
            if callable(earlier):
                earlier(number, stack)
            elif earlier != signal.SIG_IGN:
                raise KeyboardInterrupt
        except BaseException as error:
            _state.error = error
            if _state.evaluating:
                raise

    def blackbox(point: Any) -> int:
        if on_main:
            signal.signal(signal.SIGINT, relay)
        if _state.error is not None:
            return 0
        try:
            _state.evaluating = True
            coordinates = np.array([point.get_coord(index) for index in range(len(levels))])
            value = float(objective(np.clip(coordinates / stretch, 0, 1)))
            _state.evaluating = False
        except BaseException as error:
            _state.error, _state.evaluating = error, False
            return 0
        if not math.isfinite(value):
            return 0
        point.setBBO(repr(min(max(value, -_LARGEST_VALUE), _LARGEST_VALUE)).encode())
        return 1

    with _lock:
        if _state.active:
            raise InputError("a search cannot run inside another's model. Run it beforehand.")
        try:
            _state.active, _state.error = True, None
            if on_main:
                signal.signal(signal.SIGINT, relay)
            PyNomad.setSeed(0)
            PyNomad.setCustomMegaIterEndCallback(_should_stop)
            bounds = [0.0] * len(levels), stretch.tolist()
            ending = PyNomad.optimize(blackbox, first.tolist(), *bounds, options)
        finally:
            _state.active = False
            if on_main:
                signal.signal(signal.SIGINT, signal.SIG_DFL if earlier is None else earlier)
        error, _state.error = _state.error, None
    if error is not None:
        raise error
    if ending["run_flag"] == _INTERRUPTED:  # NOMAD's handler took the signal: pass it on
        signal.raise_signal(signal.SIGINT)

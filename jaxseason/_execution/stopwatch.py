"""Timing the compiled code of a call. The rest is the host's share, which no device or core can shorten."""

import contextlib
import time
from collections.abc import Iterator

import jax

from jaxseason._execution.in_turn import Flat

_laps: list[float] | None = None


@contextlib.contextmanager
def stopwatch() -> Iterator[list[float]]:
    """The seconds of each compiled call within. Each is waited for, and all run on the caller's thread."""
    global _laps
    _laps = []
    try:
        yield _laps
    finally:
        _laps = None


def is_running() -> bool:
    return _laps is not None


def timed(call: Flat) -> Flat:
    """The same call, unless the stopwatch is running."""
    if (laps := _laps) is None:
        return call

    def waited_for(*arrays: jax.Array) -> list[jax.Array]:
        start = time.perf_counter()
        found = jax.block_until_ready(call(*arrays))
        laps.append(time.perf_counter() - start)
        return found

    return waited_for

"""Tiles on several threads."""

import threading
import time

import pytest

from jaxseason._execution.threads import in_threads, stop_if_cancelled

DEVICES = ["one", "other"]


def test_later_runs_use_the_same_threads_and_so_the_same_heaps():
    both, seen = threading.Barrier(2), set()

    def tile(*_):
        both.wait(10)
        seen.add(threading.current_thread())

    for _ in range(3):
        in_threads(tile, [0, 1], DEVICES, print)
    assert len(seen) == 2


def test_an_error_stops_the_other_tiles_before_it_is_raised_and_spoils_no_later_run():
    both, running, done = threading.Barrier(2), set(), []

    def tile(_, number, __):
        running.add(number)
        try:
            if number < 2:
                both.wait(10)
            if number == 0:
                raise ValueError("first")
            for _ in range(1000):
                time.sleep(0.01)
                stop_if_cancelled()
            done.append(number)
        finally:
            running.remove(number)

    with pytest.raises(ValueError, match="first"):
        in_threads(tile, list(range(6)), DEVICES, print)
    assert not running and not done
    in_threads(lambda _, number, __: stop_if_cancelled() or done.append(number), [0, 1], DEVICES, print)
    assert sorted(done) == [0, 1]

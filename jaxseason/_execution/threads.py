"""Tiles on several threads, with their progress and their errors brought back to the caller's."""

import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
import numpy as np

from jaxseason._execution import stopwatch
from jaxseason._grid.work import Report

Tile = TypeVar("Tile")

_THIS_THREAD = threading.local()


def stop_if_cancelled() -> None:
    """So that Ctrl-C need not wait for a whole tile."""
    if hasattr(_THIS_THREAD, "cancelled") and _THIS_THREAD.cancelled.is_set():
        raise CancelledError


def in_threads(
    function: Callable[[jax.Device, Tile, Report], None],
    tiles: list[Tile],
    devices: list[jax.Device],
    report: Report,
) -> None:
    """One thread for each entry of `devices`."""
    if min(len(devices), len(tiles)) <= 1 or stopwatch.is_running():
        for tile in tiles:
            function(devices[0], tile, report)
        return
    idle, cancelled = queue.SimpleQueue[jax.Device](), threading.Event()
    news = queue.SimpleQueue[Future[None] | Callable[[], None]]()
    for device in devices:
        idle.put(device)

    def on_idle_device(tile: Tile) -> None:
        _THIS_THREAD.cancelled, device = cancelled, idle.get()
        try:
            function(device, tile, lambda *item: news.put(functools.partial(report, *item)))
        finally:
            idle.put(device)

    futures = []
    try:
        for tile in tiles:
            futures.append(_pool(len(devices)).submit(on_idle_device, tile))
            futures[-1].add_done_callback(news.put)
        for _ in tiles:
            while not isinstance(item := news.get(), Future):
                item()
            item.result()
    finally:
        cancelled.set()
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept, because glibc gives each new thread another heap, and each heap holds on to what a tile freed."""
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxseason")


@functools.cache
def keep_freed_memory() -> None:
    """Spare a tile's arrays their page faults, in which threads also wait for each other.

    glibc gives free memory back once it exceeds twice the largest block yet freed, if that is under 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)

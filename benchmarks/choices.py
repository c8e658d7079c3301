"""Whether what a sweep chooses by itself is ever much worse than the alternative. Run it on a quiet machine.

sections:
  cores       warm sweeps of every size, on two cores and on one
  thresholds  a first sweep, compiling included, on each back end, where the choice changes between them
  dask        a warm grid on one Dask worker of one thread, and in a plain process, both on one core
"""

import argparse
import contextlib
import functools
import itertools
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import worker
from benchmarks.cases import CASES

_SIZES = dict(grid=(10, 32, 65, 129, 200, 257, 513), scattered=(10, 32, 46, 65, 129))  # sides of a square
_LEAST_SECONDS = 0.4  # of each turn
_DASK_SIDE = 1025


@functools.cache
def _client() -> object:
    import distributed

    return distributed.Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def measure(
    kind: str, side: int, gradients: bool = False, back_end: str = "", dask: bool = False
) -> dict[str, float]:
    """A worker's task: the best time of a sweep of `malaria_immunity` at period 12."""
    import jaxseason as js

    os.environ["JAXSEASON_BACK_END"], case = back_end, CASES["immunity_12"]
    points = case.scattered(side**2) if kind == "scattered" else case.grid(side)
    options = dict(gradients="all" if gradients else (), client=_client() if dask else None)
    model, times = case.model(), list[float]()
    while sum(times) < _LEAST_SECONDS:
        start = time.perf_counter()
        js.sweep(model, points, **options)
        times.append(time.perf_counter() - start)
    return dict(seconds=min(times))


def _seconds(ask: worker.Ask, **task: object) -> float:
    answer = ask("choices.measure", **task)
    return sys.exit(answer["failed"]) if "failed" in answer else answer["seconds"]


@contextlib.contextmanager
def _fresh(cores: int) -> Iterator[worker.Ask]:
    with tempfile.TemporaryDirectory() as cache, worker.started(cores, cache=Path(cache)) as ask:
        yield ask


def _best_in_turns(*runs: functools.partial[float]) -> list[float]:
    turns = [[run() for run in runs] for _ in range(worker.TURNS)]
    return [min(times) for times in zip(*turns, strict=True)]


def cores() -> None:
    with _fresh(1) as one, _fresh(2) as two:
        for kind, side in ((kind, side) for kind, sides in _SIZES.items() for side in sides):
            times = _best_in_turns(
                *(functools.partial(_seconds, x, kind=kind, side=side) for x in (one, two))
            )
            _show(f"{kind}, {side**2:,} points: one core, two cores", *times)


def thresholds() -> None:
    from jaxseason._execution.resident.choice import FEWEST_POINTS, Stint

    stints = dict(grid=Stint.NEIGHBOURS, scattered=Stint.COLD_START)
    for kind, gradients in itertools.product(stints, (False, True)):
        count, times = FEWEST_POINTS[stints[kind]][gradients], []
        for back_end in ("host", "device"):
            with _fresh(worker.core_count()) as ask:
                side = math.isqrt(count)
                times.append(_seconds(ask, kind=kind, side=side, gradients=gradients, back_end=back_end))
        _show(f"{kind}{', gradients' * gradients}, {count:,} points: host, device", *times)


def dask() -> None:
    with _fresh(1) as plain, _fresh(1) as cluster:
        run = functools.partial(_seconds, kind="grid", side=_DASK_SIDE)
        times = _best_in_turns(functools.partial(run, plain), functools.partial(run, cluster, dask=True))
        _show(f"grid, {_DASK_SIDE**2:,} points: plain, Dask", *times)


def _show(label: str, first: float, second: float) -> None:
    print(f"| {label} | {first:.3g} s | {second:.3g} s | {first / second:.2f} |", flush=True)


def main() -> None:
    sections = {section.__name__: section for section in (cores, thresholds, dask)}
    parser = argparse.ArgumentParser(
        "python -m benchmarks.choices", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sections", nargs="+", choices=sections, default=sections)
    chosen = parser.parse_args().sections
    print("| work | first | second | first over second |\n|---|---|---|---|")
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()

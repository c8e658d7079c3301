"""The device's back end beside a release: the host's share, the time on one core, and the gain from a second.

The device's back end is used at every size, also where a sweep would not find it worth compiling. The
processes take turns, and the best warm time of each counts. Compiling is timed from an empty cache.
"""

import argparse
import contextlib
import functools
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import revisions, tables, worker
from benchmarks.cases import CASES

RELEASE = "c6faed7"
# The case and the side of its square.
ROWS = dict(grid=("immunity_12", 2049), scattered=("immunity_12", 513), gradients=("immunity_365", 513))
_WARM_UP_SIDE = 129
_HEAD = (
    "work", "one core", "host's share", "the ceiling that it sets", "two cores over one",
    "compiling on one core",
)  # fmt: skip


@functools.cache
def _sweep(row: str, side: int) -> Callable[[], object]:
    import jaxseason as js

    case = CASES[ROWS[row][0]]
    points = case.scattered(side**2) if row == "scattered" else case.grid(side)
    return functools.partial(js.sweep, case.model(), points, gradients="all" if row == "gradients" else ())


def measure(row: str, side: int, split: bool) -> dict[str, float]:
    """A worker's task. With `split`, it also finds the time that is spent outside compiled code."""
    from jaxseason._execution import executor

    os.environ["JAXSEASON_BACK_END"] = "device"
    watch = contextlib.nullcontext([])
    if split:
        from jaxseason._execution.stopwatch import stopwatch

        watch = stopwatch()
    sweep, compiled_before, start = _sweep(row, side), executor.seconds_compiling(), time.perf_counter()
    with watch as laps:
        result = sweep()
    compiling = executor.seconds_compiling() - compiled_before
    seconds = time.perf_counter() - start - compiling
    if result.status.any():
        raise RuntimeError(f"{int((result.status != 0).sum())} points are flagged.")
    return dict(seconds=seconds, host=seconds - sum(laps), compiling=compiling, mean=float(result.r0.mean()))


def _row(row: str, side: int, turns: int, old_tree: Path, scratch: Path) -> list[str]:
    places = [(1, old_tree), (1, worker.ROOT), (2, worker.ROOT)]
    with contextlib.ExitStack() as stack:
        asks = [stack.enter_context(worker.started(*x, Path(tempfile.mkdtemp(dir=scratch)))) for x in places]
        runs = [
            [ask("back_ends.measure", row=row, side=size, split=k == 1) for k, ask in enumerate(asks)]
            for size in [min(side, _WARM_UP_SIDE), *[side] * turns]
        ]
    if failure := next((run["failed"] for turn in runs for run in turn if "failed" in run), None):
        sys.exit(failure)
    old, one, two = (min(own, key=lambda run: run["seconds"]) for own in zip(*runs[1:], strict=True))
    if not all(math.isclose(new["mean"], old["mean"], rel_tol=1e-6) for new in (one, two)):
        sys.exit("The values differ from the release's.")
    compiling = [f"{sum(run['compiling'] for run in own):.0f} s" for own in zip(*runs, strict=True)]
    print(
        f"The revision takes {old['seconds']:.1f} s, or {old['seconds'] / one['seconds']:.2f} times as "
        f"long as the next row, and compiles for {compiling[0]}.",
        file=sys.stderr,
    )
    return [
        f"{ROWS[row][0]}, {row}, {side**2:,} points",
        f"{one['seconds']:.1f} s",
        f"{one['host'] / one['seconds']:.1%}",
        f"{tables.figure(side**2 / one['host'], 2)} points/s",
        f"{one['seconds'] / two['seconds']:.2f}",
        compiling[1],
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.back_ends", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--revision", default=RELEASE)
    parser.add_argument("--turns", type=int, default=worker.TURNS)
    parser.add_argument("--side", type=int, help="of every square, for a quicker run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        old_tree = revisions.export(options.revision, Path(folder, "revision"))
        sides = {row: options.side or ROWS[row][1] for row in options.rows}
        rows = (_row(row, side, options.turns, old_tree, Path(folder)) for row, side in sides.items())
        tables.publish("back_ends", _HEAD, rows)


if __name__ == "__main__":
    main()

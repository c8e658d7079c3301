"""Time js.sweep beside its peers, at the same error of 1e-6. Run it while the machine does nothing else.

sections:
  peers      points a second on one core, on a 257 × 257 grid and on scattered points, against each peer
  plots      the same, with error against time and throughput against grid size for the first case
  cores      two cores against one, on a 513 × 513 grid
  gradients  gradients="all" against the values alone
  command    the whole command for a 200 × 200 plot, cold and with a warm cache, in SciPy points
  scale      time a point and peak memory, from 1e5 to 1e7 points (on the first case only)

--revision times a git revision beside the working tree instead, in CPU time on one core, on these rows:
  first_calls  a fresh process on a user's own model: r0, a sweep, elasticities, a sweep of two other names
  demo         the command of `make demo`, with an empty cache
  grids        large grids, warm
  gradients    the same with gradients="all"
  scattered    a seeded table of points
  map          the whole NCEP grid, from the folder that JAXSEASON_DATA names
  climates     mosquitoes that crash: Aedes on a part of that grid, and larvae with adults; 40 years of days
  large        scattered points of 50 towns, of ages within towns, and of 16 ages
  small        sweeps of 100 and of 1,024 points, on every case
  point        one warm js.r0
A row shows its target only beside the release for which it was set.
"""

import argparse
import functools
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import report, revisions, worker, workloads
from benchmarks.cases import CASES, GRID_SIDE, MAIN_CASES
from benchmarks.references import RESULTS, checked_values

FORMAT_VERSION = 2
PEERS = ("scipy_loop", "plain_jax", "collocation", "reduced_collocation", "c_kernel")
SECTIONS = ("peers", "plots", "cores", "gradients", "command", "scale")
_THIN_SIDE = 65
Result = dict[str, Any]


class Run:
    """The sections, which share the measurements that they have in common."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.seconds = 0.5 if options.quick else 1.5
        self._run: Callable[..., Result] = functools.cache(worker.run)

    def measure(self, task: str, cores: int, **arguments: object) -> Result:
        return self._run(f"measurements.{task}", cores, **arguments)

    def results(self, section: str) -> Iterator[tuple[str, Result]]:
        if section == "revision":
            return self.revision()
        return ((case, getattr(self, section)(case)) for case in self.cases(section))

    def revision(self) -> Iterator[tuple[str, Result]]:
        options = self.options
        batches = workloads.batches(options.rows or workloads.ROWS, options.cases or workloads.CASE_NAMES)
        if options.quick:
            batches = [[work.shrunk() for work in works] for works in batches]
        return revisions.compare(batches, options.revision, options.thin, self.seconds)

    def cases(self, section: str) -> list[str]:
        every = list(CASES) if section == "peers" else list(MAIN_CASES)
        chosen = self.options.cases or (every[:1] if self.options.quick else every)
        chosen = [case for case in chosen if case in CASES]
        return chosen[:1] if section == "scale" else chosen

    def one_core(self, case: str, method: str) -> Result:
        checked_values(CASES[case])
        curve = "plots" in self.options.sections and case == self.cases("peers")[0] and not self.options.quick
        if method == "jaxseason":
            return self.measure("product", 1, case=case, seconds=self.seconds, curve=curve)
        if method == "scattered":
            return self.measure("scattered", 1, case=case, seconds=self.seconds)
        return self.measure("peer", 1, case=case, name=method, seconds=self.seconds, curve=curve)

    def peers(self, case: str) -> Result:
        methods = "jaxseason", "scattered", *self.options.peers
        return {method: self.one_core(case, method) for method in methods}

    def cores(self, case: str) -> Result:
        if not worker.CAN_PIN or worker.core_count() < 2:
            return dict(skipped="it needs two cores, and a system that can pin a process")
        checked_values(CASES[case])
        side = GRID_SIDE if self.options.quick else 2 * GRID_SIDE - 1
        task = dict(task="measurements.product", case=case, seconds=self.seconds, side=side)
        with worker.started(1) as one, worker.started(2) as two:
            turns = [(one(**task), two(**task)) for _ in range(worker.TURNS)]
        best = (max(runs, key=lambda run: run.get("rate", math.inf)) for runs in zip(*turns, strict=True))
        return dict(zip(("one", "two"), best, strict=True))

    def gradients(self, case: str) -> Result:
        return self.measure("gradients", 1, case=case, seconds=self.seconds)

    def command(self, case: str) -> Result:
        if case not in MAIN_CASES:
            return dict(skipped="it is measured on the two main cases")
        with tempfile.TemporaryDirectory() as folder:
            cold, *warm = (_time_command(case, Path(folder)) for _ in range(2 if self.options.quick else 3))
        best = min(warm, key=lambda run: run.get("seconds", 0))
        return dict(cold=cold, warm=best, scipy_loop=self.one_core(case, "scipy_loop"))

    def scale(self, case: str) -> Result:
        sides = (100, 317) if self.options.quick else (317, 3163)
        return self.measure("scale", worker.core_count(), case=case, sides=sides)


def _time_command(case: str, folder: Path) -> Result:
    command = [sys.executable, "-m", "jaxseason", "sweep", CASES[case].model_name]
    command += ["--vary", "alpha_n=0.1:0.9:200", "--vary", "d_v=0.0333:0.125:200"]
    command += ["--plot", str(folder / "x.png")]
    for name, value in CASES[case].overrides.items():
        command += ["--set", f"{name}={value}"]
    environment, start = worker.environment(JAXSEASON_CACHE=str(folder / "cache")), time.perf_counter()
    done = subprocess.run(command, cwd=worker.ROOT, env=environment, capture_output=True, text=True)
    return worker.failure(done) if done.returncode else dict(seconds=time.perf_counter() - start)


def _options() -> argparse.Namespace:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed", description=__doc__, formatter_class=layout
    )
    for name, choices, default in (
        ("sections", SECTIONS, None),
        ("cases", workloads.CASE_NAMES, None),
        ("peers", PEERS, PEERS),
        ("rows", workloads.ROWS, None),
    ):
        listing = f"any of: {', '.join(choices)}"
        parser.add_argument(
            f"--{name}", nargs="+", choices=choices, default=default, metavar="NAME", help=listing
        )
    trees = parser.add_mutually_exclusive_group()
    trees.add_argument(
        "--revision", nargs="?", const=workloads.RELEASE, metavar="REV", help="default: %(const)s"
    )
    trees.add_argument("--alone", action="store_true", help="the same rows, on the working tree alone")
    parser.add_argument(
        "--thin",
        nargs="?",
        type=int,
        const=_THIN_SIDE,
        metavar="SIDE",
        help="time the revision's warm grids and table on about SIDE × SIDE points (default: %(const)s)",
    )
    parser.add_argument(
        "--quick", action="store_true", help="one case, short timings, smaller scale, no plots; tiny rows"
    )
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for JSON, table and plots")
    options = parser.parse_args()
    # On fewer points the padding of the revision's last block would flatter the working tree.
    thinnest = 2 if options.quick else _THIN_SIDE
    if options.thin is not None and not (options.revision and options.thin >= thinnest):
        parser.error(f"--thin goes with --revision, and takes a side of at least {thinnest}")
    if options.revision or options.alone:
        if not workloads.batches(options.rows or workloads.ROWS, options.cases or workloads.CASE_NAMES):
            parser.error("none of these rows has one of these cases")
        options.sections = ["revision", *(options.sections or ())]
    elif options.rows or set(options.cases or ()) - set(CASES):
        others = ", ".join(case for case in workloads.CASE_NAMES if case not in CASES)
        parser.error(f"--rows and the cases {others} go with --revision or --alone")
    options.sections = options.sections or SECTIONS
    return options


def main() -> int:
    options = _options()
    options.output.mkdir(parents=True, exist_ok=True)
    run, machine = Run(options), worker.run("measurements.machine", 1)
    if "failed" in machine:
        return 1
    machine |= dict(cores=worker.core_count(), pinned=worker.CAN_PIN, revision=options.revision)
    results: Result = dict(format_version=FORMAT_VERSION, quick=options.quick, machine=machine, sections={})
    print(report.heading(machine))
    for section in dict.fromkeys("peers" if name == "plots" else name for name in options.sections):
        print(report.table_head(section), flush=True)
        for case, result in run.results(section):
            results["sections"].setdefault(section, {})[case] = result
            print(report.rows(section, case, result), flush=True)
            (options.output / "speed.json").write_text(json.dumps(results, indent=1))
    (options.output / "speed.md").write_text(report.markdown(results), "utf-8")
    report.plot(results, options.output)
    failed = report.problem(results, "failed") is not None
    if not (failed or options.quick or options.cases or options.rows or options.output != RESULTS):
        print("\n## For the manual\n")
        report.for_the_manual(results)
    print(f"\nWritten to {options.output}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

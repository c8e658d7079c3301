"""A git revision beside the working tree: the same work, in turn, in CPU time on one core."""

import compileall
import contextlib
import dataclasses
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

import numpy as np

from benchmarks import worker
from benchmarks.cpu_times import Timing
from benchmarks.workloads import Workload


class Comparison(TypedDict, total=False):
    target: float | None
    new: Timing
    old: Timing
    ratio: float  # of the times a point
    gap: float  # the largest relative gap of R0, where both have one
    elasticity_gap: float  # absolute, since many elasticities are 0
    flagged_by_one: int


def compare(
    batches: list[list[Workload]], revision: str | None, thin: int | None, seconds: float
) -> Iterator[tuple[str, Comparison]]:
    """Each workload's label and result. Without a `revision`, the working tree is measured alone."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        old_tree = None if revision is None else export(revision, scratch / "revision")
        for tree in filter(None, (worker.ROOT, old_tree)):  # or one fresh process would compile its bytecode
            compileall.compile_dir(tree / "jaxseason", quiet=2)
        trees = [worker.ROOT, old_tree] if old_tree else [worker.ROOT]
        commit = "" if revision is None else commit_of(revision)
        for works in batches:
            with contextlib.ExitStack() as stack:
                caches = [Path(tempfile.mkdtemp(dir=scratch)) for _ in trees]
                workers = [
                    stack.enter_context(worker.started(1, *x)) for x in zip(trees, caches, strict=True)
                ]
                for work in works:
                    result = _compared(work, workers, thin, seconds, scratch)
                    yield work.label, Comparison(target=work.target(commit)) | result


def _compared(
    work: Workload, workers: list[worker.Ask], thin: int | None, seconds: float, scratch: Path
) -> Comparison:
    """The trees take turns, and the best time of each counts."""
    # In the release a block costs what its coldest cell does, so a thinned map is slower a point.
    old_work = work.thinned(thin) if thin and work.kind != "map" else work
    turns, folder = 1 if work.is_cold or work.is_long else worker.TURNS, tempfile.mkdtemp(dir=scratch)

    def timed(k: int) -> Timing:
        return workers[k](
            "cpu_times.measure",
            fields=dataclasses.asdict(old_work if k else work),
            file=f"{folder}/{k}.npz",
            seconds=seconds / turns,
            warm_in_full=not k,
        )

    timings = [[timed(k) for k in range(len(workers))] for _ in range(turns)]
    new, *old = (
        min(tree, key=lambda timing: timing.get("seconds", 0)) for tree in zip(*timings, strict=True)
    )
    result = Comparison(new=new)
    if old:
        result |= Comparison(old=old[0]) | _contrast(new, old[0], old_work.stride // work.stride)
    return result


def commit_of(revision: str) -> str:
    """The full hash, or "" for a revision that is no commit."""
    command = ["git", "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}"]
    return subprocess.run(command, cwd=worker.ROOT, capture_output=True, text=True).stdout.strip()


def export(revision: str, folder: Path) -> Path:
    """The package alone, so that both revisions run the working tree's benchmarks."""
    command = ["git", "archive", "--format=tar", "--end-of-options", revision, "jaxseason"]
    done = subprocess.run(command, cwd=worker.ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"Cannot export the revision {revision}: {done.stderr.decode().strip()}")
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=done.stdout, cwd=folder, check=True)
    return folder


def gaps(new: dict[str, np.ndarray], old: dict[str, np.ndarray], stride: int) -> Comparison:
    """At the points that both have. `old` has one in `stride` along each of two axes, or one in stride²."""
    shared = (slice(None, None, stride),) * 2 if new["r0"].ndim == 2 else slice(None, None, stride**2)
    ours, theirs = new["r0"][shared], old["r0"]
    size = np.maximum(ours, theirs)
    found = Comparison(
        gap=_largest((ours - theirs) / np.where(size > 0, size, 1)),
        flagged_by_one=int((np.isnan(ours) != np.isnan(theirs)).sum()),
    )
    if "elasticity" in new:
        found["elasticity_gap"] = _largest(new["elasticity"][shared] - old["elasticity"])
    return found


def _largest(differences: np.ndarray) -> float:
    return float(np.fmax.reduce(abs(differences), axis=None))


def _contrast(new: Timing, old: Timing, stride: int) -> Comparison:
    # The time of a refusal says nothing about that of an answer.
    if any("seconds" not in timing or timing["flagged"] == timing["points"] for timing in (new, old)):
        return Comparison()
    ratio = (old["seconds"] / old["points"]) / (new["seconds"] / new["points"])
    with np.load(new["values"]) as ours, np.load(old["values"]) as theirs:
        return Comparison(ratio=ratio) | gaps(dict(ours), dict(theirs), stride)

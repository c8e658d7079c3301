"""Running one measurement in a process of its own, pinned to its cores before NumPy or JAX loads."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

CAN_PIN = hasattr(os, "sched_setaffinity")
ROOT = Path(__file__).parent.parent


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if CAN_PIN else os.cpu_count() or 1


def environment(**added: str) -> dict[str, str]:
    """This one, without the settings that hold OpenBLAS to an older processor's kernels."""
    slowing = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    return {name: value for name, value in os.environ.items() if name not in slowing} | added


def run(
    task: str, cores: int, tree: Path = ROOT, cache: Path | None = None, **arguments: object
) -> dict[str, Any]:
    """What the function `task`, such as "measurements.machine", returns, or {"failed": why}.

    It runs on the jaxseason in `tree`. With `cache`, it finds no compiled code but in that folder.
    """
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps([task, cores, str(tree), arguments])]
    settings = environment()
    if cache:
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        settings["JAXSEASON_CACHE"] = str(cache)
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    return failure(done) if done.returncode else json.loads(done.stdout.splitlines()[-1])


def failure(done: subprocess.CompletedProcess) -> dict[str, Any]:
    print(done.stderr, file=sys.stderr)
    return dict(failed=(done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1])


def _main() -> None:
    task, cores, tree, arguments = json.loads(sys.argv[1])
    if CAN_PIN:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    sys.path.insert(0, tree)
    if not Path(found := importlib.import_module("jaxseason").__file__).is_relative_to(tree):
        sys.exit(f"jaxseason was imported from {found}, not from {tree}.")
    module, function = task.split(".")
    print(json.dumps(getattr(importlib.import_module(f"benchmarks.{module}"), function)(**arguments)))


if __name__ == "__main__":
    _main()

"""Running one measurement in a process of its own, pinned to its cores before NumPy or JAX loads."""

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


def run(task: str, cores: int, **arguments: Any) -> dict[str, Any]:
    """What the function `task` of measurements.py returns, or {"failed": why}."""
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps([task, cores, arguments])]
    done = subprocess.run(command, cwd=ROOT, env=environment(), capture_output=True, text=True)
    return failure(done) if done.returncode else json.loads(done.stdout.splitlines()[-1])


def failure(done: subprocess.CompletedProcess) -> dict[str, Any]:
    print(done.stderr, file=sys.stderr)
    return dict(failed=(done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1])


def _main() -> None:
    task, cores, arguments = json.loads(sys.argv[1])
    if CAN_PIN:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    from benchmarks import measurements

    print(json.dumps(getattr(measurements, task)(**arguments)))


if __name__ == "__main__":
    _main()

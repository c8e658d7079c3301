"""Running measurements in a process of their own, pinned to its cores before NumPy or JAX loads."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Ask = Callable[..., dict[str, Any]]

_ANSWER = "answer: "
CAN_PIN = hasattr(os, "sched_setaffinity")
TURNS = 4  # that two processes take when they are compared, since a shared machine has long slow spells
ROOT = Path(__file__).parent.parent


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if CAN_PIN else os.cpu_count() or 1


def environment(**added: str) -> dict[str, str]:
    """This one, without the settings that hold OpenBLAS to an older processor's kernels."""
    slowing = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    return {name: value for name, value in os.environ.items() if name not in slowing} | added


def run(task: str, cores: int, tree: Path = ROOT, **arguments: object) -> dict[str, Any]:
    """What the function `task`, such as "measurements.machine", returns, or {"failed": why}."""
    with started(cores, tree) as ask:
        return ask(task, **arguments)


@contextlib.contextmanager
def started(cores: int, tree: Path = ROOT, cache: Path | None = None) -> Iterator[Ask]:
    """A process that takes one task after another, as `run` does, and so keeps what it has compiled.

    It runs on the jaxseason in `tree`. With `cache`, it finds no compiled code but in that folder.
    """
    command, settings = [sys.executable, "-m", "benchmarks.worker", str(cores), str(tree)], environment()
    if cache:
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        settings["JAXSEASON_CACHE"] = str(cache)

    def ask(task: str, **arguments: object) -> dict[str, Any]:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps([task, arguments]).encode() + b"\n")
        if answer := next((line for line in process.stdout if line.startswith(_ANSWER.encode())), None):
            return json.loads(answer[len(_ANSWER) :])
        code = process.wait()
        errors.seek(0)
        return failure(subprocess.CompletedProcess(command, code, stderr=errors.read()))

    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, cwd=ROOT, env=settings, stderr=errors, **pipes) as process,
    ):
        yield ask


def failure(done: subprocess.CompletedProcess) -> dict[str, Any]:
    print(done.stderr, file=sys.stderr)
    return dict(failed=(done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1])


def _main() -> None:
    cores, tree = int(sys.argv[1]), sys.argv[2]
    if CAN_PIN:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    sys.path.insert(0, tree)
    if not Path(found := importlib.import_module("jaxseason").__file__).is_relative_to(tree):
        sys.exit(f"jaxseason was imported from {found}, not from {tree}.")
    for task, arguments in map(json.loads, sys.stdin):
        module, function = task.split(".")
        answer = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**arguments)
        print(f"\n{_ANSWER}{json.dumps(answer)}", flush=True)


if __name__ == "__main__":
    _main()

"""Compile the kernels of each catalogue model's value and gradient for an A100, on a machine that has none.

Nothing is run on a GPU, so this says what one would be asked to do, and nothing of its speed or results.
It fails if a loop over steps has no known length, or if a step of malaria_immunity takes too many launches.
"""

import argparse
import os
import re
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

import jaxseason as js
from benchmarks.cases import CASES
from jaxseason._execution import executor
from jaxseason._execution.executor import Signature
from jaxseason._tracing.layout import Layout

GRIDS = {case.model_name.partition(":")[0]: case.grid(10) for case in CASES.values()}
MOST_LAUNCHES = 15
_STEPPING = ("_propagate", "period_map", "averages", "adjoint")
_A100 = dict(
    threads_per_block_limit=1024,
    threads_per_warp=32,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=163 * 2**10,
    shared_memory_per_core=164 * 2**10,
    threads_per_core_limit=2048,
    core_count=108,
    fpus_per_core=64,
    block_dim_limit_x=2**31 - 1,
    block_dim_limit_y=2**16 - 1,
    block_dim_limit_z=2**16 - 1,
    memory_bandwidth=2039 * 10**9,
    l2_cache_size=40 * 2**20,
    clock_rate_ghz=1.41,
    device_memory_size=85 * 10**9,
    registers_per_core_limit=2**16,
    registers_per_block_limit=2**16,
    cuda_compute_capability="{ major: 8 }",
)


class Loop(NamedTuple):
    length: int | None  # None if it is not known when compiled
    launches: int  # in one turn, those of the inner loops of known length among them
    inner: bool  # it holds other loops


def kernels_of(work: Callable[[], object]) -> list[Signature]:
    """Those that `work` runs."""
    with mock.patch.object(executor, "compiled", wraps=executor.compiled) as compiled:
        work()
    return list(dict.fromkeys(call.args[0] for call in compiled.call_args_list))


def loops_of(program: str) -> list[Loop]:
    """From the text of a compiled program."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))

    def within(text: str) -> list[Loop]:
        found = []
        for name, rest in re.findall(r" while\(.*body=%([\w.-]+)(.*)", text):
            length, inner = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest), within(bodies[name])
            own = len(re.findall(r" (?:fusion|custom-call|copy)\(", bodies[name]))
            launches = own + sum((loop.length or 0) * loop.launches for loop in inner)
            found.append(Loop(length and int(length[1]), launches, bool(inner)))
        return found

    return within(program)


def _a100() -> jax.Device:
    device = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 7 }}'
    )
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[
        0
    ]


def _report(name: str, gpu: jax.Device) -> bool:
    model, good = js.catalogue.load(name), True
    print(f"\n{name}\n  {'':<14}{'CPU s':>6}{'kernels':>9}{'loops':>7}{'unknown':>9}  launches a step")
    for signature in kernels_of(
        lambda: js.sweep(model, GRIDS[name], gradients="all", device="cpu", block=128)
    ):
        start, kernel = time.process_time(), signature.function.__name__
        with jax.enable_x64(True):
            program = executor.lower(signature._replace(layout=Layout.GPU), gpu)[0].compile().as_text()
        loops = loops_of(program)
        steps = [loop.launches for loop in loops if kernel in _STEPPING and (loop.length or 0) >= 16]
        unknown = sum(loop.length is None for loop in loops)
        counts = (
            f"{time.process_time() - start:>6.1f}{program.count(' fusion('):>9}{len(loops):>7}{unknown:>9}"
        )
        print(f"  {kernel:<14}{counts}  {', '.join(map(str, steps))}", flush=True)
        good &= kernel not in _STEPPING or bool(steps)
        good &= (name, kernel) != ("malaria_immunity", "_propagate") or max(steps, default=0) <= MOST_LAUNCHES
    return good


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=js.catalogue.names(), default=js.catalogue.names())
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    models, gpu = parser.parse_args().models, _a100()
    print("A loop of unknown length runs over tiles of steps, over probes or over breakpoints.")
    failed = [name for name in models if not _report(name, gpu)]
    print(f"\nFAILED: {', '.join(failed)}" if failed else "\nPassed")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())

"""Compile the kernels of each catalogue model's value and gradient for an A100, on a machine that has none.

Nothing is run on a GPU, so this says what one would be asked to do, and nothing of its speed or results.
It fails if a loop over steps has no known length, or if a step of malaria_immunity takes too many launches.
Then it compiles the programs of the device's back end, and counts what a whole sweep asks of the GPU.
"""

import argparse
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies
from jaxlib import _jax

import jaxseason as js
from benchmarks.cases import CASES
from jaxseason._execution import executor
from jaxseason._execution.executor import Signature
from jaxseason._execution.resident.station import Station
from jaxseason._tracing.layout import Layout

GRIDS = {case.model_name.partition(":")[0]: case.grid(10) for case in CASES.values()}
MOST_LAUNCHES = 15
_WHOLE_SIDE = 513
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


def kernels_of(work: Callable[[], object]) -> Counter[Signature]:
    """Those that `work` runs, and how often."""
    with mock.patch.object(executor, "compiled", wraps=executor.compiled) as compiled:
        work()
    return Counter(call.args[0] for call in compiled.call_args_list)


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


def _bytes_moved(compiled: jax.stages.Compiled) -> float:
    """By XLA's cost model. Without a GPU only the CPU's client can run that, on the GPU's optimised code."""
    [module] = compiled.runtime_executable().hlo_modules()
    return _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)["bytes accessed"]


def _report_sweep(title: str, points: object, gpu: jax.Device) -> None:
    """The sweep runs on the CPU, in a GPU's layout."""
    with (
        mock.patch.dict(os.environ, JAXSEASON_LAYOUT="gpu", JAXSEASON_BACK_END="device"),
        mock.patch.object(Station, "download", autospec=True, side_effect=Station.download) as downloads,
    ):
        calls = kernels_of(lambda: js.sweep(CASES["immunity_12"].model(), points, device="cpu"))
    print(f"\n{title}\n  {'':<14}{'CPU s':>6}{'calls':>7}{'kernels':>9}{'decisions':>11}{'MB':>9}")
    totals = Counter[str]()
    for signature, count in calls.items():
        if signature.program is None:  # the host steers it, and waits for it
            totals.update(calls=count, waits=count)
            continue
        start = time.process_time()
        with jax.enable_x64(True):
            compiled = executor.lower(signature, gpu)[0].compile()
        text, megabytes = compiled.as_text(), _bytes_moved(compiled) / 1e6
        kernels = text.count(" fusion(")
        decisions = text.count(" conditional(") + sum(loop.length is None for loop in loops_of(text))
        totals.update(
            calls=count, kernels=count * kernels, decisions=count * decisions, megabytes=count * megabytes
        )
        cells = f"{time.process_time() - start:>6.1f}{count:>7}{kernels:>9}{decisions:>11}{megabytes:>9.0f}"
        print(f"  {signature.function.__name__:<14}{cells}", flush=True)
    print(
        f"  In all: {totals['calls']} calls, and {totals['waits'] + downloads.call_count} waits for results. "
        f"If each loop and branch ran once, the programs\n  would launch {totals['kernels']:,} kernels, wait "
        f"for {totals['decisions']:,} decisions, and move {totals['megabytes']:,.0f} MB."
    )


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=js.catalogue.names(), default=js.catalogue.names())
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    models, gpu = parser.parse_args().models, _a100()
    print("A loop of unknown length runs over tiles of steps, over probes or over breakpoints.")
    failed = [name for name in models if not _report(name, gpu)]
    case = CASES["immunity_12"]
    _report_sweep(f"malaria_immunity, {_WHOLE_SIDE} × {_WHOLE_SIDE}", case.grid(_WHOLE_SIDE), gpu)
    _report_sweep("malaria_immunity, 65,536 scattered points", case.scattered(2**16), gpu)
    print(f"\nFAILED: {', '.join(failed)}" if failed else "\nPassed")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())

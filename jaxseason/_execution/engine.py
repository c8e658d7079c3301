"""Running the two passes over points held on the host, on all cores and devices."""

import dataclasses
import queue
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseason._execution.devices import compiled, local_devices, workers
from jaxseason._execution.widths import block_widths
from jaxseason._floquet.batch import Layout
from jaxseason._floquet.blocks import Pass
from jaxseason._floquet.passes import Options, Result, first_pass, second_pass
from jaxseason._floquet.quantities import Quantity
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status
from jaxseason._tracing.system import Inputs, System

Tick = Callable[[int], None]

_BLOCKS_A_CALL = 8  # on a CPU, so that the threads spend little time in Python


class Stage(NamedTuple):
    """What one pass over some points took."""

    name: str
    points: int
    compiling: float
    running: float


@dataclasses.dataclass
class Engine:
    """Computes one quantity of one system, for any values of the swept parameters."""

    system: System
    inputs: Inputs
    quantity: Quantity
    rtol: float
    gradients: Sequence[str] = ()
    device: str | None = None
    block: int | None = None
    boost: float = 0.0
    on_stage: Callable[[Stage], None] = lambda _: None

    def run(self, swept: Mapping[str, Any], count: int, tick: Tick = lambda _: None) -> Result:
        """NumPy results. The leaves of `swept` have a last axis of `count` points; `tick` counts them off."""
        inputs = self.inputs._replace(params={**self.inputs.params, **swept})
        paths, structure = jax.tree.flatten_with_path(inputs)
        names = [path[1].key if path[0].name == "params" else None for path, _ in paths]
        wrt = [names.index(name) for name in self.gradients]
        layout = Layout(self.system, structure, tuple(name in swept for name in names), tuple(sorted(wrt)))
        result = self.run_leaves(layout, [leaf for _, leaf in paths], count, tick)
        return result._replace(gradient=tuple(result.gradient[layout.wrt.index(k)] for k in wrt))

    def run_leaves(
        self, layout: Layout, leaves: Sequence[Any], count: int, tick: Tick = lambda _: None
    ) -> Result:
        """The same for flat inputs. Blocks shrink until they fit the device's memory."""
        devices = local_devices(self.device)
        while True:
            widths = (
                block_widths(self.system, devices[0].platform, self.block) if any(layout.swept) else (1, 1)
            )
            try:
                return _Run(self, layout, leaves, count, devices, tick).both_passes(*widths)
            except jax.errors.JaxRuntimeError as error:
                if not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")):
                    raise
                if widths[0] == 1:
                    raise ModelError(
                        "The device has too little memory for even one point. Free some."
                    ) from error
                self.block = widths[0] // 2


class _Run:
    def __init__(
        self, engine: Engine, layout: Layout, leaves: Sequence[Any], count: int, devices: list, tick: Tick
    ) -> None:
        self.engine, self.layout, self.count, self.devices, self.tick = engine, layout, count, devices, tick
        self.dtype = jax.tree.leaves(engine.inputs.given or engine.inputs.params)[0].dtype
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        gradient = tuple(map(self._empty, layout.gradient_shapes(self.leaves)))
        status, closed = np.full(count, Status.NOT_DONE, np.int8), np.zeros(count, bool)
        self.result = Result(self._empty(), self._empty(), status, self._empty(), closed, gradient)  # type: ignore[arg-type]

    def _empty(self, shape: tuple[int, ...] = ()) -> Any:
        return np.empty((*shape, self.count), self.dtype)

    def both_passes(self, first_width: int, second_width: int) -> Result:
        blocks = _BLOCKS_A_CALL if self.devices[0].platform == "cpu" and any(self.layout.swept) else 1
        everything = np.arange(self.count)
        self._run_pass("first pass", first_pass, everything, first_width, blocks, patient=self.count == 1)
        # The points that would have held up their blocks now go together, like with like.
        deferred = self._unfinished(np.isfinite(self.result.steps))
        deferred = deferred[np.argsort(self.result.steps[deferred], kind="stable")]
        self._run_pass("first pass, slow points", first_pass, deferred, first_width, blocks, patient=True)
        self._run_pass("second pass", second_pass, self._unfinished(True), second_width, 1, patient=True)
        return self.result

    def _unfinished(self, among: Any) -> np.ndarray:
        return np.flatnonzero((self.result.status == Status.NOT_DONE) & among)

    def _run_pass(
        self, name: str, kernel: Pass, points: np.ndarray, width: int, blocks: int, patient: bool
    ) -> None:
        engine, room = self.engine, width * blocks
        options = Options(
            np.asarray(engine.quantity, np.int32),
            np.asarray(engine.rtol, self.dtype),
            np.asarray(patient),
            np.asarray(engine.boost, self.dtype),
        )

        def arguments(chosen: np.ndarray) -> tuple:
            padded = chosen[np.minimum(np.arange(room), len(chosen) - 1)]
            pairs = zip(self.leaves, self.layout.swept, strict=True)
            leaves = tuple(x[..., padded].astype(self.dtype) if swept else x for x, swept in pairs)
            return leaves, np.asarray(len(chosen), np.int32), options

        def call(device: Any, chosen: np.ndarray) -> int:
            with jax.enable_x64(self.dtype == np.float64):
                found = kernels[device](*arguments(chosen))
            for whole, part in zip(jax.tree.leaves(self.result), jax.tree.leaves(found), strict=True):
                whole[..., chosen] = np.asarray(part)[..., : len(chosen)]
            return int((self.result.status[chosen] != Status.NOT_DONE).sum())

        if not len(points):
            return
        threads = workers(self.devices)
        share = width * min(blocks, max(len(points) // (4 * width * len(threads)), 1))
        calls = [points[k : k + share] for k in range(0, len(points), share)]
        threads = threads[: len(calls)]
        start = time.perf_counter()
        with jax.enable_x64(self.dtype == np.float64):
            example = arguments(calls[0])
            kernels = {d: compiled(kernel, self.layout, width, d, example) for d in threads}
        ready = time.perf_counter()
        for finished in _in_threads(call, calls, threads):
            self.tick(finished)
        engine.on_stage(Stage(name, len(points), ready - start, time.perf_counter() - ready))


def _in_threads(function: Callable[[Any, Any], int], tasks: list, devices: list) -> Iterator[int]:
    """`function(device, task)` for each task, with one thread for each entry of `devices`."""
    if len(devices) == 1:
        yield from (function(devices[0], task) for task in tasks)
        return
    idle: queue.SimpleQueue = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_idle_device(task: Any) -> int:
        device = idle.get()
        try:
            return function(device, task)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxseason")
    try:
        yield from pool.map(on_idle_device, tasks)
    finally:
        pool.shutdown(cancel_futures=True)

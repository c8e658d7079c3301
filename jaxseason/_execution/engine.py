"""Solving points held on the host, one tile after another, on all cores and devices."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import diffrax
import jax
import numpy as np

from jaxseason._execution.devices import local_devices, workers
from jaxseason._execution.executor import Blocks, batch_of
from jaxseason._execution.threads import in_threads, keep_freed_memory
from jaxseason._execution.widths import LARGEST_TILE, block_widths, width_for
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.interpolation import coordinates_of, numbers_of
from jaxseason._floquet.loops import put, take
from jaxseason._floquet.outbreak import solve_outbreak
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.request import Quantity, Request, Result, blank_result
from jaxseason._floquet.scattered import Report, fewest_calibrated
from jaxseason._floquet.shapes import Array, host
from jaxseason._floquet.solve import begin, finish
from jaxseason._model.errors import ModelError
from jaxseason._tracing.layout import Layout, layout_of
from jaxseason._tracing.system import Inputs, System

Tick = Callable[[int], None]

_SMALLEST_TILE, _SMALLEST_GUESSED_TILE = 2**9, 2**14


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
    solver: diffrax.AbstractSolver | None = None
    cured: bool = False
    times: tuple[float, ...] = ()
    report: Report = lambda *_: None

    def run(
        self, swept: Mapping[str, object], shape: int | Sequence[int], tick: Tick = lambda _: None
    ) -> Result:
        """NumPy results. The leaves of `swept` have a last axis of points, which fill `shape` in C order."""
        inputs = self.inputs._replace(params={**self.inputs.params, **swept})
        names = [
            path[1].key if path[0].name == "params" else None
            for path, _ in jax.tree.flatten_with_path(inputs)[0]
        ]
        wrt = [names.index(name) for name in self.gradients]
        varying = [k for k, name in enumerate(names) if name in swept]
        result = self.run_leaves(inputs, varying, sorted(wrt), shape, tick)
        return result._replace(gradient=tuple(result.gradient[sorted(wrt).index(k)] for k in wrt))

    def run_leaves(
        self,
        inputs: Inputs,
        swept: Sequence[int],
        wrt: Sequence[int],
        shape: int | Sequence[int],
        tick: Tick = lambda _: None,
    ) -> Result:
        """The same by the places of leaves. Blocks shrink until they fit the device's memory."""
        request = Request(self.quantity, self.rtol, tuple(wrt), self.solver, self.cured, self.times)
        if self.solver is not None and wrt:
            own = dataclasses.replace(self, solver=None).run_leaves(inputs, swept, wrt, shape)
            found = self.run_leaves(inputs, swept, (), shape, tick)
            return found._replace(
                gradient=tuple(host.where(np.isnan(found.value), np.nan, x) for x in own.gradient)
            )
        shape, devices = tuple(np.atleast_1d(shape).tolist()), local_devices(self.device)
        count, layout = math.prod(shape), layout_of(devices[0].platform)
        while True:
            widths = block_widths(self.system, layout, self.block) if swept else (1, 1)
            may_widen = self.block is None and layout is Layout.CPU
            try:
                with jax.enable_x64(self.float64):
                    batches = {
                        d: batch_of(self.system, inputs, swept, count, Blocks(d, *widths, may_widen))
                        for d in devices
                    }
                return self._in_tiles(request, batches, shape, tick)
            except jax.errors.JaxRuntimeError as error:
                if not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")):
                    raise
                if widths[0] == 1:
                    raise ModelError(
                        "The device has too little memory for even one point. Free some."
                    ) from error
                self.block = width_for(count, widths[0], layout) // 2

    @property
    def float64(self) -> bool:
        return jax.tree.leaves(self.inputs.given or self.inputs.params)[0].dtype == np.float64

    def _in_tiles(
        self, request: Request, batches: dict[jax.Device, Batch], shape: tuple[int, ...], tick: Tick
    ) -> Result:
        threads, whole = workers(list(batches)), next(iter(batches.values()))
        result = blank_result(whole, request, host.zeros(whole.lanes, int))
        solver = solve_outbreak if request.quantity is Quantity.OUTBREAK else begin
        hard = list[tuple[Array, Problem]]()

        def run_tile(device: jax.Device, tile: Array, report: Report) -> None:
            points = tile.ravel()
            with jax.enable_x64(self.float64):
                found, groups = solver(request, take(batches[device], points), tile.shape, report)
            put(result, points, found)
            hard.extend((points[group], problem) for group, problem in groups)

        def run_hard(_: jax.Device, group: tuple[Array, Problem], report: Report) -> None:
            with jax.enable_x64(self.float64):
                put(result, group[0], finish(request, group[1], report))

        def report(way: str, finished: int) -> None:
            self.report(way, finished)
            tick(finished)

        if whole.lanes >= _SMALLEST_GUESSED_TILE:
            keep_freed_memory()
        fewest = math.prod(shape) / LARGEST_TILE[whole.executor.layout]
        tiles = _tiles(shape, max(round(fewest), _useful_threads(request, whole, shape, threads)))
        in_threads(run_tile, list(tiles), threads, report)
        # Hard points are often all in one tile, so they are shared out anew.
        in_threads(run_hard, hard, threads, report)
        return result


def single_point(system: System, inputs: Inputs, device: str | None = None) -> Batch:
    return batch_of(system, inputs, (), 1, Blocks(local_devices(device)[0], 1, 1))


def _useful_threads(request: Request, batch: Batch, shape: tuple[int, ...], threads: list[jax.Device]) -> int:
    """How many are worth a tile of their own. `threads` holds the device of each."""
    if not batch.on_cpu:  # a tile that does not fill a block gains nothing from a thread of its own
        return min(len(threads), batch.lanes // batch.executor.width)
    piloted = fewest_calibrated(batch.system)
    if batch.lanes < piloted:
        return min(len(threads), batch.lanes // _SMALLEST_TILE)
    most = min(len(threads), batch.lanes // max(piloted, _SMALLEST_TILE))
    plain = request.quantity is Quantity.R0 and not request.wrt and request.solver is None
    with np.errstate(all="ignore"):
        guessed = plain and coordinates_of(batch.values, shape)
    # Each tile has its own coarsest grid, beside which a few guessed points cost little.
    return min(most, max(len(set(threads)), batch.lanes // _SMALLEST_GUESSED_TILE)) if guessed else most


def _tiles(shape: tuple[int, ...], fewest: int) -> Iterator[Array]:
    """Boxes of the points' numbers, as near to cubes as may be."""
    cuts = [1] * len(shape)
    while math.prod(cuts) < fewest:
        cuts[max(range(len(shape)), key=lambda k: shape[k] / cuts[k])] *= 2
    axes = [host.array_split(host.arange(length), cut) for length, cut in zip(shape, cuts, strict=True)]
    return (numbers_of(box, shape) for box in itertools.product(*axes))

"""Solving points from plain Python, on all cores and devices, by whichever back end suits the job."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxseason._execution.devices import devices_for, workers
from jaxseason._execution.executor import Blocks, first_point, with_lanes
from jaxseason._execution.resident.choice import stays_on_device
from jaxseason._execution.resident.passes import solve_resident
from jaxseason._execution.resident.work import ResidentWork
from jaxseason._execution.threads import in_threads, keep_freed_memory
from jaxseason._execution.tiles import tiles_of
from jaxseason._execution.widths import block_widths, width_for
from jaxseason._floquet import (
    FINEST_R0,
    Array,
    Batch,
    Output,
    Request,
    Results,
    first_pass,
    host,
    namespace,
    put,
    take,
    too_near_to_tell,
)
from jaxseason._grid.box import PointBox
from jaxseason._grid.sizes import SMALLEST_PREDICTED_TILE
from jaxseason._grid.tile import HardPoints, begin, finish
from jaxseason._grid.work import Report
from jaxseason._model.errors import ModelError
from jaxseason._tracing.layout import Layout, layout_of
from jaxseason._tracing.system import Inputs, System

Tick = Callable[[int], None]

_SHARPENING = 1e3  # of R0's tolerance, each time that it is too near 1 to tell its side


class Swept(NamedTuple):
    """The inputs of many points."""

    system: System
    inputs: Inputs
    leaves: tuple[int, ...] = ()  # those whose last axes broadcast to the shape,
    shape: tuple[int, ...] = (1,)  # which the points fill in C order

    @property
    def box(self) -> PointBox:
        leaves = jax.tree.leaves(self.inputs)
        return PointBox(self.shape, {k: host.asarray(leaves[k]) for k in self.leaves})

    def only(self, points: Array) -> "Swept":
        leaves, structure = jax.tree.flatten(self.inputs)
        fewer = dict(enumerate(leaves)) | dict(zip(self.leaves, self.box.at(points), strict=True))
        return self._replace(inputs=jax.tree.unflatten(structure, fewer.values()), shape=(len(points),))

    @property
    def float64(self) -> bool:
        return jax.tree.leaves(self.inputs.given or self.inputs.params)[0].dtype == np.float64


def run(request: Request, points: Swept, report: Report = lambda *_: None) -> Results:
    """NumPy results."""

    def part(own: Request) -> Results:
        # With a user's solver there may be two runs, and only that one counts as progress.
        return _sharpened(own, points, report if own.solver is request.solver else lambda *_: None)

    return with_any_solver(request, part)


def with_any_solver(request: Request, solved: Callable[[Request], Results]) -> Results:
    """A user's solver gives R0 and the growth rate. All else comes from a run of the built-in methods."""
    checked = tuple(x for x in request.outputs if x in (Output.R0, Output.GROWTH))
    if request.solver is None or (checked == request.outputs and not request.wrt):
        return solved(request)
    results = dict(zip(request.outputs, solved(dataclasses.replace(request, solver=None)), strict=True))
    for output, found in zip(
        checked, solved(dataclasses.replace(request, outputs=checked, wrt=())), strict=True
    ):
        xp = namespace(found.value)
        results[output] = found._replace(
            gradient=tuple(xp.where(xp.isnan(found.value), xp.nan, x) for x in results[output].gradient)
        )
    return tuple(results.values())


def _sharpened(request: Request, points: Swept, report: Report) -> Results:
    """With as many digits of R0 as it takes to tell its side of 1, if an output needs that."""
    results, rtol = _within_memory(request, points, report), request.rtol
    while request.turns_on_threshold and rtol > FINEST_R0:
        if not len(near := host.flatnonzero(too_near_to_tell(results[0].value, rtol))):
            break
        rtol = max(rtol / _SHARPENING, FINEST_R0)
        put(
            results,
            near,
            _within_memory(dataclasses.replace(request, r0_rtol=rtol), points.only(near), lambda *_: None),
        )
    return results


def _within_memory(request: Request, points: Swept, report: Report) -> Results:
    """If the device's memory runs short, the host takes over the steering, and then blocks shrink."""
    count, block = math.prod(points.shape), request.block
    devices = devices_for(request.device, request.job_size or count)
    layout = layout_of(devices[0].platform)
    with np.errstate(all="ignore"):
        resident = stays_on_device(request, points.system, points.box)
    while True:
        widths = block_widths(points.system, layout, block) if points.leaves else (1, 1)
        executors = [Blocks(d, *widths, block is None and layout is Layout.CPU) for d in devices]
        try:
            with jax.enable_x64(points.float64):
                return (_on_device if resident else _in_tiles)(request, points, executors, report)
        # A kernel's first call raises the one, and its later calls the other.
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")):
                raise
            if widths[0] == 1:
                raise ModelError("The device has too little memory for even one point. Free some.") from error
            block, resident = block if resident else width_for(count, widths[0], layout) // 2, False


def _on_device(request: Request, points: Swept, executors: list[Blocks], report: Report) -> Results:
    box = points.box
    firsts = {x.device: first_point(points.system, points.inputs, box, x) for x in executors}
    keep_freed_memory()
    with np.errstate(all="ignore"):
        work = ResidentWork.of(request, box, firsts, workers(list(firsts)), report)
    # The host compares the periods of such a field once for like points. A program would do so for each.
    if work.problem.open_ended.any():
        return _in_tiles(request, points, executors, report)
    if len(left := solve_resident(work)):
        put(work.results, left, _in_tiles(request, points.only(left), executors, report))
    return work.results


def _in_tiles(request: Request, points: Swept, executors: list[Blocks], report: Report) -> Results:
    """The host's back end."""
    box, float64 = points.box, points.float64
    values = box.lanes()
    batches = {
        x.device: with_lanes(first_point(points.system, points.inputs, box, x), values, box.size)
        for x in executors
    }
    threads, whole = workers(list(batches)), next(iter(batches.values()))
    results = first_pass(request, whole).without_values(whole, host.zeros(whole.lanes, int))
    hard = list[HardPoints]()

    def run_tile(device: jax.Device, tile: Array, report: Report) -> None:
        places = tile.ravel()
        with jax.enable_x64(float64):
            found, groups = begin(request, take(batches[device], places), tile.shape, len(threads), report)
        put(results, places, found)
        hard.extend(group._replace(places=places[group.places]) for group in groups)

    def run_hard(_: jax.Device, group: HardPoints, report: Report) -> None:
        with jax.enable_x64(float64):
            put(results, group.places, finish(request, group, report))

    if whole.lanes >= SMALLEST_PREDICTED_TILE:
        keep_freed_memory()
    in_threads(run_tile, tiles_of(request, whole, points.shape, threads), threads, report)
    # Hard points are often all in one tile, so they are shared out anew.
    in_threads(run_hard, hard, threads, report)
    return results


def single_point(system: System, inputs: Inputs, device: str | None = None) -> Batch:
    return first_point(system, inputs, PointBox((1,), {}), Blocks(devices_for(device, 1)[0], 1, 1))

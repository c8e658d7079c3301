"""Timing a sweep of a user's model."""

import dataclasses
import time
from collections import Counter
from collections.abc import Iterator

import jax
import numpy as np

from jaxseason._execution.devices import devices_for, local_devices, workers
from jaxseason._execution.executor import seconds_compiling
from jaxseason._execution.resident.choice import Stint, repays
from jaxseason._execution.stopwatch import stopwatch
from jaxseason._execution.widths import LARGEST_TILE
from jaxseason._floquet import Output, Request, Result
from jaxseason._grid.box import thinned_evenly
from jaxseason._grid.interpolation import numbers_of
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.points import Grid, points_of
from jaxseason._sweep.preparation import prepare
from jaxseason._tracing.entries import exposing
from jaxseason._tracing.layout import layout_of

_DEFAULT_POINTS = 4096
_MANY_STEPS = 300
_TILES_ON_THE_DEVICE = 8


@dataclasses.dataclass(frozen=True)
class Timing:
    """Print it for a report."""

    title: str
    tracing: float
    compiling: float
    running: float
    steering: tuple[float, float]  # the seconds outside compiled code, and in all, on one thread
    finished: dict[str, int]  # the points, by the way in which they were solved
    result: Result
    on_cpu: Result | None  # for comparison, if the sweep ran on another device
    rtol: float

    def __str__(self) -> str:
        return "\n".join(
            [self.title, "", *self._once(), "", *self._each_time(), "", *self._advice(), *self._comparison()]
        )

    def _once(self) -> Iterator[str]:
        yield "Once for each model and set of swept names"
        yield f"  {'reading the field':<24}{self.tracing:>9.3f} s"
        yield f"  {'compiling':<24}{self.compiling:>9.3f} s"

    def _each_time(self) -> Iterator[str]:
        count = len(self.result.status)
        yield f"Every sweep: {count / self.running:,.0f} points a second"
        for way, points in self.finished.items():
            yield f"  {way:<24}{points:>9,} points{points / count:>6.0%}"
        host, whole = self.steering
        yield (
            f"The host's share is {host / whole:.0%} of one thread's time, so no device or number of cores "
            f"could pass {count / host:,.0f} points a second."
        )

    def _advice(self) -> Iterator[str]:
        steps = self.result.steps[self.result.status == Status.OK]
        if flagged := len(self.result.status) - len(steps):
            yield f"{flagged:,} points are flagged. `jaxseason sweep` says why."
        if steps.any():
            yield f"Steps a period: median {np.median(steps):,.0f}, most {steps.max():,.0f}."
        if "second pass" in self.finished:
            yield "The second pass takes points that are stiff, that fail, or whose populations crash."
        elif len(steps) and np.median(steps) > _MANY_STEPS:
            yield "The fastest rate, the narrowest seasonal feature and the number of jumps set the steps."

    def _comparison(self) -> Iterator[str]:
        if self.on_cpu is None:
            return
        ours, theirs = self.result.value, self.on_cpu.value
        gaps = abs(ours - theirs) / np.maximum(np.fmax(abs(ours), abs(theirs)), np.finfo(float).tiny)
        gap, differing = (
            np.nanmax(gaps, initial=0),
            np.count_nonzero(self.result.status != self.on_cpu.status),
        )
        yield f"Against the CPU: values differ by at most {gap:.1e}, and {differing:,} statuses differ."
        if gap > 2 * self.rtol or differing:
            yield "That is more than rtol allows. Sweep with --device cpu, and please report it."


def bench(
    model: Model, grid: Grid | None = None, params: Params | None = None, *, rtol: float = 1e-6
) -> Timing:
    """Run a sweep three times. A large grid is thinned evenly; with none, one parameter varies by a tenth."""
    model = exposing(model, grid, params)
    points = points_of(model, grid or _default_grid(model, overridden(model, params)))
    request = Request((Output.R0,), rtol, job_size=points.count)
    chosen, devices = _thinned(points.shape or (1,), request), devices_for(None, points.count)
    start = time.perf_counter()
    call = prepare(model, overridden(model, params) | points.first(), request, varied=points.columns)
    tracing, compiled_before = time.perf_counter() - start, seconds_compiling()
    swept = points.take(chosen.ravel())
    call.run(swept, chosen.shape)
    compiling, finished, start = seconds_compiling() - compiled_before, Counter[str](), time.perf_counter()
    [result] = call.run(swept, chosen.shape, lambda way, count: finished.update({way: count}))
    running, start = time.perf_counter() - start, time.perf_counter()
    with stopwatch() as laps:
        call.run(swept, chosen.shape)
    on_one_thread = time.perf_counter() - start
    steering = on_one_thread - sum(laps), on_one_thread
    on_cpu = call.asking(device="cpu").run(swept, chosen.shape)[0] if _is_accelerated(devices) else None
    title = f"{model.name}: {chosen.size:,} points over {', '.join(points.columns)}, {_hardware(devices)}"
    return Timing(
        title, tracing, compiling, running, steering, dict(+finished), result, on_cpu, call.request.rtol
    )


def _thinned(shape: tuple[int, ...], request: Request) -> np.ndarray:
    """The numbers of the points of a grid of about one tile, or of several if the job stays on the device."""
    tile = LARGEST_TILE[layout_of(local_devices(None)[0].platform)]
    tiles = _TILES_ON_THE_DEVICE if repays(Stint.NEIGHBOURS, request, 1, 1) else 1
    return np.asarray(numbers_of(thinned_evenly(shape, tiles * tile), shape))


def _default_grid(model: Model, params: Params) -> dict[str, np.ndarray]:
    for name, value in params.items():
        if isinstance(value, int | float) and value and name != model.period:
            return {name: value * np.linspace(0.9, 1.1, _DEFAULT_POINTS)}
    raise ModelError("The model has no plain number to vary. Choose a grid with --vary.")


def _is_accelerated(devices: list[jax.Device]) -> bool:
    return devices[0].platform != "cpu"


def _hardware(devices: list[jax.Device]) -> str:
    kind = devices[0].device_kind
    return f"{len(workers(devices))} threads on the CPU" if kind == "cpu" else f"on {len(devices)} × {kind}"

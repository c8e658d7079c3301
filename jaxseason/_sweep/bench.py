"""Timing a sweep of a user's model."""

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxseason._execution.devices import local_devices, workers
from jaxseason._execution.executor import seconds_compiling
from jaxseason._execution.widths import LARGEST_TILE
from jaxseason._floquet import Output, Request, Result
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.points import Grid, points_of
from jaxseason._sweep.preparation import prepare
from jaxseason._tracing.layout import layout_of

_DEFAULT_POINTS = 4096
_MANY_STEPS = 300


@dataclasses.dataclass(frozen=True)
class Timing:
    """Print it for a report."""

    title: str
    tracing: float
    compiling: float
    running: float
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

    def _advice(self) -> Iterator[str]:
        steps = self.result.steps[self.result.status == Status.OK]
        if flagged := len(self.result.status) - len(steps):
            yield f"{flagged:,} points are flagged. `jaxseason sweep` says why."
        if steps.any():
            yield f"Steps a period: median {np.median(steps):,.0f}, most {steps.max():,.0f}."
        if "second pass" in self.finished:
            yield "The second pass takes points that are stiff, that fail, or that swing widely."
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
    """Run a sweep twice. A large grid is thinned evenly; with none, one parameter varies by a tenth."""
    points = points_of(model, grid or _default_grid(model, overridden(model, params)))
    chosen = _thinned(points.shape or (1,))
    start = time.perf_counter()
    call = prepare(
        model, overridden(model, params) | points.first(), Request((Output.R0,), rtol), varied=points.columns
    )
    tracing, compiled_before = time.perf_counter() - start, seconds_compiling()
    swept = points.take(chosen.ravel())
    call.run(swept, chosen.shape)
    compiling, finished, start = seconds_compiling() - compiled_before, Counter[str](), time.perf_counter()
    [result] = call.run(swept, chosen.shape, lambda way, count: finished.update({way: count}))
    running = time.perf_counter() - start
    on_cpu = call.asking(device="cpu").run(swept, chosen.shape)[0] if _is_accelerated() else None
    title = f"{model.name}: {chosen.size:,} points over {', '.join(points.columns)}, {_hardware()}"
    return Timing(title, tracing, compiling, running, dict(+finished), result, on_cpu, call.request.rtol)


def _thinned(shape: tuple[int, ...]) -> np.ndarray:
    """The numbers of the points of a grid of about one tile."""
    lengths, most = list(shape), LARGEST_TILE[layout_of(local_devices(None)[0].platform)]
    while math.prod(lengths) > most:
        longest = int(np.argmax(lengths))
        lengths[longest] = (lengths[longest] + 1) // 2
    axes = [
        np.linspace(0, whole - 1, part).round().astype(int)
        for whole, part in zip(shape, lengths, strict=True)
    ]
    return np.ravel_multi_index(np.ix_(*axes), shape)


def _default_grid(model: Model, params: Params) -> dict[str, np.ndarray]:
    for name, value in params.items():
        if isinstance(value, int | float) and value and name != model.period:
            return {name: value * np.linspace(0.9, 1.1, _DEFAULT_POINTS)}
    raise ModelError("The model has no plain number to vary. Choose a grid with --vary.")


def _is_accelerated() -> bool:
    return local_devices(None)[0].platform != "cpu"


def _hardware() -> str:
    devices = local_devices(None)
    kind = devices[0].device_kind
    return f"{len(workers(devices))} threads on the CPU" if kind == "cpu" else f"on {len(devices)} × {kind}"

"""Timing a sweep of a user's model."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxseason._execution.devices import local_devices, workers
from jaxseason._execution.engine import Engine, Stage
from jaxseason._floquet.quantities import Quantity
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.cautions import reachable_rtol
from jaxseason._sweep.points import Grid, points_of
from jaxseason._tracing.system import bind

_DEFAULT_POINTS = 4096
_MOST_POINTS = 2**16
_MANY_STEPS = 300


@dataclasses.dataclass(frozen=True)
class Timing:
    """Print it for a report."""

    title: str
    tracing: float
    cold: list[Stage]
    warm: list[Stage]
    steps: np.ndarray  # of the last mesh of each point that is ok

    def __str__(self) -> str:
        return "\n".join([self.title, "", *self._once(), "", *self._each_time(), "", *self._advice()])

    def _once(self) -> Iterator[str]:
        yield "Once for each model and set of swept names"
        yield _row("reading the field", self.tracing)
        yield _row("compiling", sum(stage.compiling for stage in self.cold))

    def _each_time(self) -> Iterator[str]:
        seconds = sum(stage.running for stage in self.warm)
        yield f"Every sweep: {self.warm[0].points / seconds:,.0f} points a second"
        for stage in self.warm:
            yield _row(stage.name, stage.running, f"{stage.running / seconds:>6.0%}{stage.points:>9,} points")

    def _advice(self) -> Iterator[str]:
        if flagged := self.warm[0].points - len(self.steps):
            yield f"{flagged:,} points are flagged. `jaxseason sweep` says why."
        if len(self.steps):
            yield f"Steps a period: median {np.median(self.steps):,.0f}, most {self.steps.max():,.0f}."
        if any(stage.name == "second pass" for stage in self.warm):
            yield "The second pass takes points that are stiff, that fail, or that swing widely."
        elif len(self.steps) and np.median(self.steps) > _MANY_STEPS:
            yield "The fastest rate, the narrowest seasonal feature and the number of jumps set the steps."


def bench(
    model: Model, grid: Grid | None = None, params: Params | None = None, *, rtol: float = 1e-6
) -> Timing:
    """Run a sweep twice. A large grid is thinned evenly; with none, one parameter varies by a tenth."""
    points = points_of(model, grid or _default_grid(model, overridden(model, params)))
    chosen = np.linspace(0, points.count - 1, min(points.count, _MOST_POINTS)).round().astype(int)
    start = time.perf_counter()
    with jax.enable_x64(True):
        system, inputs = bind(model, overridden(model, params) | points.first())
        engine = Engine(system, inputs, Quantity.R0, reachable_rtol(model, rtol, ""))
    tracing = time.perf_counter() - start
    runs: tuple[list[Stage], ...] = [], []
    for stages in runs:
        result: Any = dataclasses.replace(engine, on_stage=stages.append).run(
            points.take(chosen), len(chosen)
        )
    title = f"{model.name}: {len(chosen):,} points over {', '.join(points.columns)}, {_hardware()}"
    return Timing(title, tracing, runs[0], runs[1], result.steps[result.status == Status.OK])


def _default_grid(model: Model, params: dict[str, Any]) -> dict[str, np.ndarray]:
    for name, value in params.items():
        if isinstance(value, int | float) and value and name != model.period:
            return {name: value * np.linspace(0.9, 1.1, _DEFAULT_POINTS)}
    raise ModelError("The model has no plain number to vary. Choose a grid with --vary.")


def _hardware() -> str:
    devices = local_devices(None)
    kind = devices[0].device_kind
    return f"{len(workers(devices))} threads on the CPU" if kind == "cpu" else f"on {len(devices)} × {kind}"


def _row(label: str, seconds: float, rest: str = "") -> str:
    return f"  {label:<24}{seconds:>9.3f} s{rest}"

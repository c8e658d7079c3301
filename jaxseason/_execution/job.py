"""A sweep as a piece of work that can be cut into chunks, and sent to another process."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import diffrax
import jax
import numpy as np

from jaxseason._execution.devices import local_devices, workers
from jaxseason._execution.engine import Engine, Tick
from jaxseason._execution.widths import block_widths
from jaxseason._floquet.request import Quantity, Result
from jaxseason._floquet.shapes import host
from jaxseason._model.model import Model
from jaxseason._model.status import Status
from jaxseason._tracing.binding import bind
from jaxseason._tracing.layout import layout_of

Columns = dict[str, np.ndarray]
Shape = tuple[int, ...]
Runner = Callable[[dict[str, Any], Shape, Tick], Columns]
Take = Callable[[range], tuple[dict[str, Any], Shape]]  # the swept parameters in a box of points


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything but the points. It holds no compiled code, so cloudpickle can carry it."""

    model: Model
    params: dict[str, Any]  # with a first value for each swept parameter, which sets its shape
    gradients: tuple[str, ...]
    averaged: bool
    rtol: float
    precision: str
    device: str | None
    block: int | None
    growth_rate: bool
    solver: diffrax.AbstractSolver | None
    outbreak: str | None = None  # the infected entry that holds the first case

    def engine(self, quantity: Quantity = Quantity.R0) -> Engine:
        with jax.enable_x64(self.precision == "float64"):
            system, inputs = bind(self.model, self.params)
        gradients = self.gradients if quantity is Quantity.R0 else ()
        solver = None if quantity in (Quantity.AVERAGED, Quantity.OUTBREAK) else self.solver
        options = gradients, self.device, self.block, solver
        return Engine(system, inputs, quantity, self.rtol, *options)

    def appetite(self) -> int:
        """The fewest points that keep this process's cores or devices busy."""
        devices = local_devices(self.device)
        width = block_widths(self.engine().system, layout_of(devices[0].platform), self.block)[0]
        return 4 * width * len(workers(devices))

    def runner(self) -> Runner:
        """A function from swept values, their shape and a tick to the result's variables, points first.

        The extra columns `closed` and `remarks` are those of `Result`.
        """
        engine = self.engine()
        wanted = dict(
            r0_averaged=(self.averaged, Quantity.AVERAGED), growth_rate=(self.growth_rate, Quantity.GROWTH)
        )
        others = {name: self.engine(quantity) for name, (asked, quantity) in wanted.items() if asked}
        outbreak = None if self.outbreak is None else self.engine(Quantity.OUTBREAK)

        def run(swept: dict[str, Any], shape: Shape, tick: Tick) -> Columns:
            result: Any = engine.run(swept, shape, tick if outbreak is None else lambda _: None)
            chances: Columns = {}
            if outbreak is not None:
                result, chances = self._with_chances(result, outbreak, outbreak.run(swept, shape, tick))
            columns = dict(
                r0=result.value,
                error=result.error,
                status=result.status.astype(np.int8),
                closed=result.closed,
                remarks=result.remarks,
            )
            if self.gradients:
                values = [swept.get(name, engine.inputs.params[name][..., None]) for name in self.gradients]
                with np.errstate(all="ignore"):
                    relative = [g * x / result.value for g, x in zip(result.gradient, values, strict=True)]
                columns |= dict(gradient=_along_wrt(result.gradient), elasticity=_along_wrt(relative))
            columns |= {name: np.asarray(other.run(swept, shape).value) for name, other in others.items()}
            return columns | chances

        return run

    def _with_chances(self, result: Result, engine: Engine, found: Result) -> tuple[Result, Columns]:
        """A point has one status, so it fails as a whole if either R0 or the chance does."""
        status = host.where(result.status == Status.OK, found.status, result.status)
        value, error, gradient, chances = jax.tree.map(
            lambda x: np.where(status == Status.OK, x, np.nan),
            (result.value, result.error, result.gradient, found.chances),
        )
        mean, peak = chances[:, engine.system.labels(engine.system.infected).index(str(self.outbreak))]
        result = result._replace(value=value, error=error, status=status, gradient=gradient)
        return result, dict(outbreak_mean=mean, outbreak_max=peak)


class Local:
    """Runs a job in this process."""

    def __init__(self, job: Job) -> None:
        self.platform: str = local_devices(job.device)[0].platform
        self.appetite, self.run = job.appetite(), job.runner()

    def compute(self, runs: Iterable[range], take: Take, tick: Tick) -> Iterator[tuple[range, Columns]]:
        for points in runs:
            yield points, self.run(*take(points), tick)


def _along_wrt(parts: Any) -> np.ndarray:
    return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]).T

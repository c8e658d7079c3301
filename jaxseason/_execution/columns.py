"""Running a sweep's call on a box of points, into the variables of its result."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxseason._execution.call import Call
from jaxseason._execution.devices import devices_for, platform_for, workers
from jaxseason._execution.engine import Tick
from jaxseason._execution.widths import block_widths
from jaxseason._floquet import Array, Output, host
from jaxseason._model.status import Status
from jaxseason._tracing.entries import exposed_entries, place_of
from jaxseason._tracing.layout import layout_of

Columns = dict[str, np.ndarray]
Shape = tuple[int, ...]
Take = Callable[[range], tuple[dict[str, Any], Shape]]  # the swept parameters in a box of points

_BLOCKS_A_THREAD = 4
APPETITES_A_RUN = 288  # about two whole tiles for each core


def columns_of(call: Call, swept: Mapping[str, np.ndarray], shape: Shape, tick: Tick) -> Columns:
    """Points come first in each. The extra columns `closed` and `remarks` are those of R0's `Result`.

    A point has one status, so it fails as a whole if any of its outputs does.
    """
    found = dict(zip(call.request.outputs, call.run(swept, shape, lambda _, count: tick(count)), strict=True))
    r0 = found[Output.R0]
    status = r0.status
    for output, result in list(found.items())[1:]:
        unstable_mean = output is Output.AVERAGED and result.status == Status.NO_WAY_OUT
        status = host.where(
            status == Status.OK, host.where(unstable_mean, Status.NO_AVERAGED_R0, result.status), status
        )
    columns: dict[str, Array] = dict(r0=r0.value, error=r0.error)
    if call.request.wrt:

        def elasticity(name: str, slope: Array) -> Array:
            value = swept[name] if name in swept else call.inputs.params[name][..., *[None] * len(shape)]
            for key, entry in exposed_entries(call.model).items():
                if entry.array == name and key in swept:
                    value = np.where(
                        place_of(entry, slope.shape[:-1])[..., *[None] * len(shape)], swept[key], value
                    )
            return slope.reshape(*slope.shape[:-1], *shape) * value / r0.value.reshape(shape)

        with np.errstate(all="ignore"):
            relative = list(map(elasticity, call.gradients, r0.gradient))
        columns |= dict(gradient=_along_wrt(r0.gradient, shape), elasticity=_along_wrt(relative, shape))
    named = dict(r0_averaged=Output.AVERAGED, growth_rate=Output.GROWTH)
    columns |= {name: found[output].value for name, output in named.items() if output in found}
    if Output.OUTBREAK in found:
        entry = call.system.labels(call.system.infected).index(str(call.request.first_case))
        columns["outbreak_mean"], columns["outbreak_max"] = found[Output.OUTBREAK].value[:, entry]
    if len(found) > 1:
        columns = {name: host.where(status == Status.OK, x, np.nan) for name, x in columns.items()}
    extras = dict(status=status.astype(np.int8, copy=False), closed=r0.closed, remarks=r0.remarks)
    return {name: np.asarray(x).T for name, x in (columns | extras).items()}


def _along_wrt(parts: Sequence[Array], shape: Shape) -> Array:
    return host.concatenate([part.reshape(-1, math.prod(shape)) for part in parts])


def appetite(call: Call) -> int:
    """The fewest points that keep this process's cores or devices busy."""
    devices = devices_for(call.request.device, call.request.job_size or 1)
    width = block_widths(call.system, layout_of(devices[0].platform), call.request.block)[0]
    return _BLOCKS_A_THREAD * width * len(workers(devices))


class Local:
    """Runs a sweep in this process."""

    processes = 1

    def __init__(self, call: Call) -> None:
        self.appetite = appetite(call)
        self.platform = platform_for(call.request.device, call.request.job_size or 1)

    def compute(
        self, call: Call, runs: Iterable[range], take: Take, tick: Tick
    ) -> Iterator[tuple[range, Columns]]:
        for points in runs:
            yield points, columns_of(call, *take(points), tick)

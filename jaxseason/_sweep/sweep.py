"""R0 and its gradients over many points."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import diffrax
import numpy as np
import xarray as xr

from jaxseason._execution.call import Call
from jaxseason._execution.chunks import Chunks
from jaxseason._execution.client import cpu_if_any
from jaxseason._execution.columns import APPETITES_A_RUN, Columns, Local
from jaxseason._execution.devices import FEWEST_FOR_A_GPU
from jaxseason._execution.placement import placed
from jaxseason._execution.resident.choice import Stint, can_stay, longest_run, repays
from jaxseason._floquet import Output, Request, lost_gradients, needs_no_matrix
from jaxseason._model.arguments import require_count
from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.labels import array_of
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.progress import Progress, Reporter, reporter
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.arrays import about_arrays
from jaxseason._results.provenance import STATUS_ATTRS, provenance
from jaxseason._sweep.draws import spread_draws
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.outbreak import checked_first_case
from jaxseason._sweep.points import Grid, Points, points_of, require_room
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.remarks import Remarker
from jaxseason._sweep.supplement import Supplement
from jaxseason._tracing.entries import exposed_entries, exposing
from jaxseason._tracing.system import System

_LONGEST_RUN = 2**21  # points between two pauses of the threads
_FEWEST_SAVES = 16  # of a sweep to a store
_LONGEST_UNSAVED, _RUNS_A_WORKER = 2**20, 4
_METHOD = (
    "root of the monodromy's spectral radius; Lawson's Runge-Kutta method of order 5, then Radau IIA for "
    "hard points; error from three successive meshes, or on a grid from the departure from such neighbours"
)
_FURTHER = {
    Output.AVERAGED: ["r0_averaged"],
    Output.GROWTH: ["growth_rate"],
    Output.OUTBREAK: ["outbreak_mean", "outbreak_max"],
}
_ATTRS: dict[str, dict[str, Any]] = dict(
    r0={},
    error=dict(long_name="estimated relative error of r0"),
    status=STATUS_ATTRS,
    gradient=dict(long_name="derivative of r0"),
    elasticity=dict(long_name="elasticity of r0"),
    r0_averaged=dict(long_name="reproduction number of the averaged system"),
    growth_rate=dict(long_name="growth rate"),
    outbreak_mean=dict(long_name="mean chance of an outbreak"),
    outbreak_max=dict(long_name="largest chance of an outbreak"),
)


@plain_python
@placed
def sweep(
    model: Model,
    grid: Grid,
    params: Params | None = None,
    *,
    gradients: str | Sequence[str] = (),
    rtol: float = 1e-6,
    store: str | os.PathLike[str] | None = None,
    averaged: bool = False,
    progress: Progress | None = None,
    device: str | None = None,
    block: int | None = None,
    precision: str = "float64",
    client: Any = None,
    growth_rate: bool = False,
    solver: diffrax.AbstractSolver | None = None,
    outbreak: str | None = None,
    _attrs: Mapping[str, object] | None = None,  # of a verb that is built on this one, for its store too
    _supplement: Supplement | None = None,
) -> xr.Dataset:
    """R0 at every point of a grid. A point that fails gets a status, and spoils no other.

    Args:
        model: The model.
        grid: Parameter → values, for their product; a value that is a DataArray broadcasts by its
            dimensions' names instead. Or a DataFrame, with a point in each row. Here, in `params` and in
            `gradients`, a name such as "contacts[2,3]" stands for one entry of an array. Draws, as a Dataset
            on `chain` and `draw`, may be the grid or a value in it, and so may a table: `dict(draw=table)`.
        params: Values that override the model's own, for the parameters that are not swept.
        gradients: The parameters to differentiate by, or "all".
        rtol: The relative error that each point must meet.
        store: A Zarr folder that takes the results chunk by chunk. Running the same sweep again finishes it.
        averaged: Whether to add `r0_averaged`.
        progress: True for a progress bar, or a function to call with the work done and its total.
        device: "cpu" or "gpu". All local devices of the kind are used; by default, `jax.default_device`.
        block: The number of points computed side by side. The default suits the device.
        precision: "float64", or "float32", which reaches an `rtol` of 1e-4.
        client: A Dask client, or a scheduler's address, to compute on a cluster.
        growth_rate: Whether to add `growth_rate`.
        solver: A diffrax solver to integrate with, as for `js.r0`.
        outbreak: An infected compartment, or an entry of one such as "I[2]". Adds `outbreak_mean` and
            `outbreak_max`: the mean and the largest `js.outbreak_probability` of a first case there.

    Returns:
        `r0`, its relative `error`, and `status`, which is 0 where all is well; elsewhere `r0` is NaN.
        With `gradients`, also `gradient` and `elasticity` along `wrt`.
    """
    grid = spread_draws(model, grid)
    model = exposing(model, grid, params)
    asked = dict(growth_rate=growth_rate, outbreak_mean=outbreak, outbreak_max=outbreak)
    points = points_of(model, grid, [*(name for name in _ATTRS if asked.get(name, True)), "wrt"])
    _check_options(precision, block)
    gradients = _without_covered_entries(gradients, points)
    model = exposing(model, gradients, params)
    values = overridden(model, params) | points.first()
    further = {Output.AVERAGED: averaged, Output.GROWTH: growth_rate, Output.OUTBREAK: outbreak is not None}
    outputs = Output.R0, *(output for output, wanted in further.items() if wanted)
    request = Request(
        outputs, rtol, solver=solver, first_case=outbreak, device=device, block=block, job_size=points.count
    )
    call = prepare(model, values, request, varied=points.columns, precision=precision)
    system, inputs, rtol = call.system, call.inputs, call.request.rtol
    if outbreak is not None:
        call = call.asking(first_case=checked_first_case(model, system, outbreak, precision))
    names = _gradient_names(gradients, inputs.params, exposed_entries(model))
    call = call.asking(wrt=tuple(map(call.leaf_names.index, names)))
    shapes = {name: inputs.params[name].shape for name in names}
    wrt = [label for name, shape in shapes.items() for label in system.names.entries(name, shape)]
    with _place(call, client) as place:
        settings = dict(
            method=_method(system, request), rtol=rtol, precision=precision, device=place.platform
        )
        attrs = provenance("sweep", model, params, points.columns, **settings) | dict(_attrs or {}) | settings
        template = _template(call, points, wrt, attrs | about_arrays(system.names, shapes))
        template = _supplement.added_to(template) if _supplement else template
        # Each worker compiles for itself. One with a GPU uses it if the whole job would.
        call = call.asking(job_size=max(points.count // place.processes, min(points.count, FEWEST_FOR_A_GPU)))
        work = _Sweep(
            call,
            points,
            place,
            reporter(progress),
            [name for name in names for _ in range(math.prod(shapes[name]))],
            _supplement,
        )
        if store is not None:
            return work.in_store(store, template)
        result = work.in_memory(template)
    if (result["status"].values == Status.BAD_INDEX.value).all():
        raise ModelError(explanation(Status.BAD_INDEX, model, values))
    return result


def _method(system: System, request: Request) -> str:
    solver = request.solver
    if needs_no_matrix(request, system):
        return (
            "root of the monodromy's spectral radius, bounded in a Krylov space; Runge-Kutta steps of order 5"
        )
    if system.delays:
        return "root of the dominant Floquet multiplier; Radau collocation with five nodes"
    return (
        _METHOD
        if solver is None
        else f"root of the monodromy's spectral radius; diffrax's {type(solver).__name__}"
    )


def _check_options(precision: str, block: int | None) -> None:
    require_known("precision", [precision], ["float64", "float32"])
    if block is not None:
        require_count("block", block, 1, 2**20)


def _without_covered_entries(gradients: str | Sequence[str], points: Points) -> list[str]:
    """An entry gives way to its whole array, if that is swept or asked for too."""
    names = [gradients] if isinstance(gradients, str) else list(gradients)
    whole = (array if (array := array_of(name)) in (*names, *points.columns) else name for name in names)
    return list(dict.fromkeys(whole))


def _gradient_names(names: list[str], params: dict[str, Any], entries: Collection[str]) -> tuple[str, ...]:
    numeric = [name for name, value in params.items() if isinstance(value, np.ndarray)]
    if names == ["all"] and "all" not in params:
        return tuple(name for name in numeric if name not in entries)
    require_known("parameter", names, params)
    if others := [name for name in names if name not in numeric]:
        raise ModelError(
            f"{others[0]!r} is not a number, so a sweep has no gradient by it. "
            "Use jax.grad of js.r0 for a forcing."
        )
    return tuple(names)


def _template(call: Call, points: Points, wrt: list[str], attrs: dict[str, Any]) -> xr.Dataset:
    """The result before any point is done. Its arrays are views of one number, and take no memory."""
    if points.count >= 2**50:
        raise ModelError(f"The grid has {points.count:,} points, which no machine can hold. Use fewer.")
    names = ["r0", "error", "status"] + ["gradient", "elasticity"] * bool(wrt)
    names += [name for output in call.request.outputs[1:] for name in _FURTHER[output]]
    own: dict[str, Mapping[str, str | None]] = dict(
        r0=dict(long_name=call.model._question.number),
        growth_rate=dict(units=f"1/{call.model.time_unit}"),
        outbreak_mean=dict(first_case=call.request.first_case),
        outbreak_max=dict(first_case=call.request.first_case),
    )

    def variable(name: str) -> xr.Variable:
        sizes = points.sizes | (dict(wrt=len(wrt)) if name in ("gradient", "elasticity") else {})
        blank = (
            np.int8(Status.NOT_DONE)
            if name == "status"
            else np.array(np.nan, np.float64 if call.float64 else np.float32)
        )
        about = {**_ATTRS[name], **own.get(name, {})}
        return xr.Variable(tuple(sizes), np.broadcast_to(blank, tuple(sizes.values())), about)

    coords = points.coords | (dict(wrt=xr.Variable("wrt", wrt)) if wrt else {})
    return xr.Dataset({name: variable(name) for name in names}, coords, attrs)


def _place(call: Call, client: Any) -> contextlib.AbstractContextManager[Any]:
    if client is None:
        return contextlib.nullcontext(Local(call))
    from jaxseason._execution.cluster import on_cluster

    return on_cluster(client, call)


@dataclasses.dataclass
class _Sweep:
    call: Call
    points: Points
    place: Any  # a Local or a Cluster
    progress: Reporter | None
    wrt: list[str]  # the parameter behind each entry of the gradient
    supplement: Supplement | None
    done: int = 0

    def in_memory(self, template: xr.Dataset) -> xr.Dataset:
        count, appetite = self.points.count, self.place.appetite
        each = sum(x.nbytes for x in template.data_vars.values()) // count
        require_room(count, each, "Use fewer points, or write to a store (store=, or -o NAME.zarr).")
        whole = {str(name): np.empty(x.shape, x.dtype) for name, x in template.data_vars.items()}
        is_grid = len({x.dims for x in self.points.columns.values() if len(x.dims) == 1}) > 1
        room = (
            APPETITES_A_RUN * appetite if isinstance(self.place, Local) else self.place.share(count, is_grid)
        )
        pieces = 1 if isinstance(self.place, Local) else _RUNS_A_WORKER * self.place.processes
        room = self._room(max(min(room, _LONGEST_RUN), appetite), count // pieces)
        for run, columns in self._computed(Chunks.of(self.points.shape or (1,), room).runs()):
            for name, values in whole.items():
                values.reshape(count, *columns[name].shape[1:])[run.start : run.stop] = columns[name]
        return template.copy(deep=False, data=whole)

    def in_store(self, where: Any, template: xr.Dataset) -> xr.Dataset:
        from jaxseason._sweep.stored_sweep import into_store  # Zarr is slow to import

        return into_store(where, self.call, self.points, template, self._fill, self._tick, self.supplement)

    def _fill(self, store: Any) -> None:
        appetite = self.place.appetite
        # In a larger box, more points have neighbours.
        room = max(min(32 * appetite, self.points.count // _FEWEST_SAVES, _LONGEST_RUN), appetite)
        room = self._room(room, min(self.points.count // _FEWEST_SAVES, _LONGEST_UNSAVED))
        for run, columns in self._computed(store.missing(room)):
            store.write(run, columns)

    def _room(self, usual: int, most: int) -> int:
        """The points of a run: up to `most`, if the job is large enough to keep a grid on the device."""
        call = self.call
        if can_stay(call.request, call.system) and repays(Stint.NEIGHBOURS, call.request, 1, 1):
            return max(min(most, longest_run(call.request, call.system, call.inputs)), usual)
        return usual

    def _computed(self, wanted: Iterable[range]) -> Iterator[tuple[range, Columns]]:
        call = self.call if isinstance(self.place, Local) else self.call.asking(device=cpu_if_any())
        remarker, lost = Remarker(call), dict[str, None]()
        for run, columns in self.place.compute(self.call, wanted, self.points.box, self._tick):
            if self.supplement:
                columns |= self.supplement.columns(self.points, run)
            yield run, columns
            value, remarks = columns["r0"], columns["remarks"]
            remarker.read(value, columns["closed"], remarks, functools.partial(self._point, run))
            if self.wrt:
                lost |= dict.fromkeys(lost_gradients(self.wrt, columns["gradient"].T, value, remarks))
        for message in lost:
            warn(message)

    def _point(self, run: range, places: np.ndarray) -> dict[str, Any]:
        return self.points.take(run.start + places)

    def _tick(self, count: int) -> None:
        self.done = min(self.done + count, self.points.count)
        if self.progress:
            self.progress(self.done, self.points.count)

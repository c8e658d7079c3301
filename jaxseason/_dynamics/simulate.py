"""Trajectories of the full system."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.typing import ArrayLike

from jaxseason._dynamics import datasets
from jaxseason._dynamics.clock import Clock, read_times
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.recipe import Recipe
from jaxseason._dynamics.runs import METHOD, Simulation, explain, receivers
from jaxseason._dynamics.timeline import Timeline, read_timeline
from jaxseason._dynamics.traced_runs import traced_trajectory
from jaxseason._execution.placement import Client, placed
from jaxseason._model.errors import ModelError, require_no_clash, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import as_array, is_traced
from jaxseason._model.progress import Progress
from jaxseason._results.compartments import about_compartments, entry_dims, variable
from jaxseason._sweep.draws import spread_draws
from jaxseason._sweep.points import Grid, Points
from jaxseason._tracing.binding import bind
from jaxseason._tracing.entries import exposing
from jaxseason._tracing.system import System

_OWN_NAMES = ("time", "date")
_TRIED_RTOL = 1e-4


@placed
def simulate(
    model: Model,
    times: Any,
    params: Params | None = None,
    *,
    state: Mapping[str, Any] | None = None,
    climate: xr.Dataset | None = None,
    start: Any = None,
    grid: Grid | None = None,
    rtol: float = 1e-8,
    progress: Progress | None = None,
    device: str | None = None,
    client: Client = None,
) -> Any:
    """Integrate the full system from `times[0]`.

    A compartment that goes negative gives a warning, and a blow-up a `ModelError`, with name and time.

    Args:
        model: The model.
        times: Increasing numbers, in the model's unit of time, or dates.
        params: Values in place of the model's. A function of t, or a Series or DataArray on time or on
            dates, makes its parameter vary in time.
        state: Initial compartments in place of the model's.
        climate: A record from `js.read_climate`, which sets `temperature` and `rainfall` as they happened.
        start: The date of t = 0. If `times` are dates, the default is 1 January of their first year.
        grid: Many parameter sets, as for `js.sweep`. Then nothing raises: each point has a `status`.
        rtol: The error of each step, relative to each compartment's own size.
        progress: For a grid: True for a progress bar, or a function of the points done and their total.
        device: "cpu" or "gpu". The default is JAX's, which `jax.default_device` sets. One device is used.
        client: For a grid: a Dask client, or a scheduler's address, to compute on a cluster.

    Returns:
        A Dataset on `time`: each compartment, and `cumulative_<name>`, the new infections into that
        compartment since `times[0]`. Under `jit`, `vmap`, `grad` or `jacfwd` it is a dict of arrays with the
        same names, which are NaN from where the run fails.
    """
    if grid is not None:
        if is_traced(times, params, state, grid if isinstance(grid, dict) else None):
            raise ModelError(
                "A simulation with a grid cannot run under jit, vmap, grad or jacfwd. Call it from plain "
                "Python, or use jax.vmap of one simulation."
            )
        grid = spread_draws(model, grid)
    model = exposing(model, grid, params)
    if grid is None and client is not None:
        raise ModelError(
            "One simulation cannot be shared among workers. Give a grid (--vary), or leave out client "
            "(--scheduler)."
        )
    times, clock = _read_times(times, model.time_unit, start)
    points = None if grid is None else datasets.read_grid(model, grid, _OWN_NAMES)
    read = functools.partial(read_timeline, model, params, climate, clock)
    timeline = None if is_traced(times, params, state) else _untraced(model, read, points, times[0])
    if timeline is None:  # a transformed run is in the caller's precision
        return traced_trajectory(model, times, read(), state, rtol)
    with jax.enable_x64(True):
        recipe = Recipe(model, timeline, times, state, rtol)
        simulation = recipe.simulation
        counted = receivers(model, simulation.system, simulation.task.inputs)
        require_free_names(simulation.system, counted, points)
        if points is None:
            result = xr.Dataset(trajectory_variables(simulation, _run(simulation, clock), counted, ()))
        else:
            batch = datasets.run_grid(recipe, points, progress, device, client)
            variables = trajectory_variables(simulation, batch.solution, counted, points.dims)
            result = xr.Dataset(variables | batch.statuses, points.coords, dict(device=batch.platform))
    attrs = datasets.attrs(
        "trajectory", model, timeline, points.columns if points else (), method=METHOD, rtol=rtol
    )
    return result.assign_coords(clock.coordinates(times)).assign_attrs(
        attrs | result.attrs | about_compartments(simulation.system)
    )


def _read_times(times: ArrayLike, unit: str, start: object) -> tuple[np.ndarray, Clock]:
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves([times])):
        return read_times(times, unit, start)
    traced = as_array("times", times)
    return traced, read_times(np.arange(traced.size).reshape(traced.shape), unit, start)[1]


def _untraced(
    model: Model, read: Callable[[], Timeline], points: Points | None, start: float
) -> Timeline | None:
    """In float64, or None if the model, or a function among the parameters, holds tracers."""
    with jax.enable_x64(True):
        timeline = read()
        if points is not None:
            return datasets.with_first_point(timeline, points)
        return None if is_traced(bind(model, timeline.params_at(start))[1]) else timeline


def require_free_names(system: System, counted: list[str], points: Points | None) -> None:
    reserved = [*_OWN_NAMES, *(f"cumulative_{name}" for name in counted), *entry_dims(system)]
    require_no_clash(system.shapes, [*reserved, *(datasets.STATUS_NAMES if points else ())], "compartment")
    if points:
        require_no_clash([*points.dims, *points.coords], [*reserved, *system.shapes])


def _run(simulation: Simulation, clock: Clock) -> Solution:
    solution = simulation.run()
    if solution.status != Ending.OK:
        message = explain(solution, simulation.system, simulation.task.inputs, clock)
        if solution.status != Ending.NEGATIVE:
            raise ModelError(
                message + (_looser_rtol(simulation) if solution.status == Ending.TOO_MANY_STEPS else "")
            )
        warn(message)
    return solution


def _looser_rtol(simulation: Simulation) -> str:
    """The advice to loosen rtol, if a trial shows that it helps."""
    looser = dataclasses.replace(simulation, task=simulation.task._replace(rtol=_TRIED_RTOL))
    helps = simulation.task.rtol < _TRIED_RTOL and looser.run().status == Ending.OK
    return f" Or loosen rtol: {_TRIED_RTOL:g} can be met." if helps else ""


def trajectory_variables(
    simulation: Simulation, solution: Solution, counted: list[str], dims: tuple
) -> dict[str, Any]:
    system, along = simulation.system, (*dims, "time")
    variables = {name: variable(system, name, along, solution.states[name]) for name in system.shapes}
    for name in counted:
        total = np.cumsum(np.insert(solution.integrals[name], 0, 0.0, len(dims)), len(dims))
        meaning = f"cumulative new infections into {name}"
        variables[f"cumulative_{name}"] = variable(system, name, along, total, meaning)
    return variables

"""Cumulative infections, peaks and their times, over many parameter sets."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxseason._dynamics import datasets
from jaxseason._dynamics.clock import Clock, read_horizon
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.kernels.simulation import OBSERVED
from jaxseason._dynamics.recipe import Recipe
from jaxseason._dynamics.runs import METHOD, receivers
from jaxseason._dynamics.timeline import read_timeline
from jaxseason._execution.placement import Client, placed
from jaxseason._model.errors import require_no_clash
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress
from jaxseason._model.untraceable import plain_python
from jaxseason._sweep.draws import spread_draws
from jaxseason._sweep.points import Grid
from jaxseason._tracing.entries import exposing, seeing_entries


@plain_python
@placed
def sweep_outcomes(
    model: Model,
    grid: Grid,
    params: Params | None = None,
    *,
    horizon: Any,
    observe: Callable[[Any, Any, Any], Any] | None = None,
    state: Mapping[str, Any] | None = None,
    climate: xr.Dataset | None = None,
    start: Any = None,
    rtol: float = 1e-8,
    progress: Progress | None = None,
    device: str | None = None,
    client: Client = None,
) -> xr.Dataset:
    """Simulate at each point of a grid, and keep the totals and the peaks.

    Args:
        model: The model.
        grid: As for `js.sweep`: a dict of name → values, or a DataFrame with one point a row.
        params, state, climate, start, rtol, progress, device, client: As for `js.simulate`.
        horizon: The time at which to end, from t = 0, or a pair of numbers or dates to begin and end at.
        observe: `observe(t, y, p)` gives a rate of cases, whose outcomes are added under the name `cases`.

    Returns:
        A Dataset over the grid: `cumulative_<name>` for each compartment that takes new infections,
        `peak_<name>` and `peak_time_<name>` for each infected one (an array is summed), and `status`.
        Where that is not 0 the outcomes are NaN, and `status_time` and `status_compartment` say why.
    """
    grid = spread_draws(model, grid)
    model = exposing(model, grid, params)
    observe = observe and seeing_entries(model, observe)
    times, clock = read_horizon(horizon, model.time_unit, start)
    observed = [] if observe is None else [OBSERVED]
    require_no_clash(model.infected, observed, "compartment")
    points = datasets.read_grid(model, grid, ())
    with jax.enable_x64(True):
        timeline = datasets.with_first_point(read_timeline(model, params, climate, clock), points)
        recipe = Recipe(model, timeline, times, state, rtol, outcomes=True, observe=observe)
        simulation = recipe.simulation
        counted = [*observed, *receivers(model, simulation.system, simulation.task.inputs)]
        outcomes = _outcomes(counted, [*observed, *model.infected], clock)
        require_no_clash([*points.dims, *points.coords], outcomes)
        batch = datasets.run_grid(recipe, points, progress, device, client)
    settings = dict(method=METHOD, rtol=rtol, horizon=times, device=batch.platform)
    attrs = datasets.attrs("sweep", model, timeline, points.columns, **settings)
    ok = batch.solution.status == Ending.OK
    variables = {
        name: (points.dims, np.where(ok, pick(batch.solution), np.nan), about)
        for name, (pick, about) in outcomes.items()
    }
    return xr.Dataset(variables | batch.statuses, points.coords, attrs)


def _outcomes(counted: list[str], watched: list[str], clock: Clock) -> dict[str, tuple[Callable, dict]]:
    """Each outcome's name, where a solution holds it, and its attributes."""

    def total(name: str) -> tuple[Callable[[Solution], Any], dict]:
        meaning = "cumulative cases" if name == OBSERVED else f"cumulative new infections into {name}"
        return lambda solution: solution.integrals[name][..., 0], dict(long_name=meaning)

    def peak(name: str) -> tuple[Callable[[Solution], Any], dict]:
        meaning = "highest rate of cases" if name == OBSERVED else f"highest {name}"
        return lambda solution: solution.peaks.value[name], dict(long_name=meaning)

    def peak_time(name: str) -> tuple[Callable[[Solution], Any], dict]:
        return lambda solution: solution.peaks.time[name], dict(
            long_name="time of the peak", units=clock.unit
        )

    kinds = [(total, "cumulative", counted), (peak, "peak", watched), (peak_time, "peak_time", watched)]
    return {f"{prefix}_{name}": outcome(name) for outcome, prefix, names in kinds for name in names}

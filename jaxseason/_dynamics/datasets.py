"""Simulations as xarray variables, at one point or over a grid."""

import dataclasses
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.kernels.record import Record
from jaxseason._dynamics.recipe import Recipe
from jaxseason._dynamics.remote_runs import run_on_cluster
from jaxseason._dynamics.timeline import Timeline
from jaxseason._execution.devices import local_devices
from jaxseason._execution.placement import Client
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model
from jaxseason._model.progress import Progress, reporter
from jaxseason._results.provenance import provenance
from jaxseason._sweep.points import Grid, Points, points_of, require_room
from jaxseason._tracing.system import System

STATUS_NAMES = ("status", "status_time", "status_compartment")
_STATUS_ATTRS = dict(
    long_name="status",
    flag_values=np.array(list(Ending), np.int8),
    flag_meanings=" ".join(ending.name.lower() for ending in Ending),
)


class GridRuns(NamedTuple):
    solution: Solution  # the grid's axes come first
    statuses: dict[str, Any]
    platform: str


def attrs(kind: str, model: Model, timeline: Timeline, swept: Collection[str] = (), **settings: Any) -> dict:
    """`provenance`, with the date of t = 0. A record is only named: it may be very long."""
    given = timeline.fixed | timeline.varying
    params = {name: Record if isinstance(value, Record) else value for name, value in given.items()}
    return provenance(kind, model, params, swept, **settings) | timeline.clock.attrs


def read_grid(model: Model, grid: Grid, reserved: Collection[str]) -> Points:
    points = points_of(model, grid, [*reserved, *STATUS_NAMES])
    if not points.columns:
        raise ModelError("The grid varies no parameter. Give it an axis, as in dict(beta=[0.1, 0.2]).")
    return points


def with_first_point(timeline: Timeline, points: Points) -> Timeline:
    """The first point gives the swept parameters their shapes."""
    for name in points.columns:
        if name in timeline.varying or isinstance(timeline.fixed.get(name), Record):
            raise ModelError(f"{name!r} is swept, and also varies in time. Leave out one of the two.")
    return dataclasses.replace(timeline, fixed=timeline.fixed | points.first())


def run_grid(
    recipe: Recipe, points: Points, progress: Progress | None, device: str | None, client: Client
) -> GridRuns:
    simulation = recipe.simulation
    system = simulation.system
    numbers = len(simulation.task.times) * system.size((*system.shapes, *system.infected * 3))
    require_room(points.count, 8 * numbers, "Use fewer points or times, or keep only js.sweep_outcomes.")
    if client is None:
        flat, platform = simulation.run_many(points, reporter(progress)), local_devices(device)[0].platform
    else:
        flat, platform = run_on_cluster(recipe, points, reporter(progress), device, client)
    solution = jax.tree.map(lambda leaf: leaf.reshape(points.shape + leaf.shape[1:]), flat)
    if failed := np.count_nonzero(solution.status):
        counts = Counter(Ending(code).name.lower() for code in flat.status[flat.status > 0])
        causes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        warn(f"{failed:,} of {points.count:,} simulations did not end well ({causes}). See `status`.")
    return GridRuns(solution, _statuses(system, solution, points.dims), platform)


def _statuses(system: System, solution: Solution, dims: tuple[str, ...]) -> dict[str, Any]:
    labels = np.array([*system.labels(tuple(system.shapes)), "a cumulative count"])
    is_placed = ~np.isin(solution.status, [Ending.OK, Ending.BAD_INPUT])
    culprits = np.where(
        is_placed & (solution.status != Ending.BAD_LAG),
        labels[np.minimum(solution.entry, len(labels) - 1)],
        "",
    )
    return dict(
        status=(dims, solution.status.astype(np.int8), _STATUS_ATTRS),
        status_time=(dims, np.where(is_placed, solution.time, np.nan), dict(long_name="time of the trouble")),
        status_compartment=(dims, culprits, dict(long_name="compartment in trouble")),
    )

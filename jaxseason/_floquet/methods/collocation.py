"""Piecewise polynomials on a mesh of one period, collocated at Radau points (Engelborghs et al. 2001).

A table holds, for each step, the values at its start and at its nodes. A step's polynomial is its own dense
output, so a lag shorter than the step only adds to the step's linear system.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre, polynomial

from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import Shared, is_shared, namespace, unshared
from jaxseason._floquet.batching.shapes import (
    Array,
    Index,
    Integers,
    Reals,
    StageVectors,
    Table,
    Vector,
    host,
)
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.mesh import UniformMesh

NODES = 5  # so the order is 9 at a step's end, and 6 within it
CHUNK = 96  # steps. Every table's room is a multiple of this
_SHORTEST_HISTORY, _ROOM_FOR_ONE_POINT = 12, 16 * CHUNK


def _radau() -> tuple[list[float], list[list[float]], list[float]]:
    """The nodes, the slopes there of the polynomials that are 1 at one node and 0 at 0, and the weights."""
    nodes = (legendre.legroots([0] * (NODES - 1) + [-1, 1]).real + 1) / 2
    nodes[-1], powers = 1, np.arange(1, NODES + 1)
    slopes = powers * nodes[:, None] ** (powers - 1) @ np.linalg.inv(nodes[:, None] ** powers)
    return (
        nodes.tolist(),
        slopes.tolist(),
        np.linalg.solve(polynomial.polyvander(nodes, NODES - 1).T, 1 / powers).tolist(),
    )


FRACTIONS, SLOPES, WEIGHTS = _radau()


class Grid(NamedTuple):
    """A mesh as a list of times. A lane with fewer steps than the others begins with steps of length 0."""

    times: Array | Shared[Array]  # [room + 1, #lanes]; after the last step, the period is repeated
    steps: Shared[Index]
    uniform: Static[bool]

    @property
    def step_count(self) -> int:
        return int(self.steps.value)

    @property
    def lane_steps(self) -> Integers:
        return self.steps.value[None]

    @property
    def room(self) -> int:
        return len(unshared(self.times)) - 1


class Location(NamedTuple):
    """Where some times fall. Each array has their shape."""

    step: Array
    turns: Array  # whole periods, below 0 in the past
    fraction: Array


def room_for(batch: Batch, steps: int, least: int = CHUNK) -> int:
    """Kernels are compiled for each size of table, so there are few sizes."""
    room = least if batch.swept else _ROOM_FOR_ONE_POINT
    while room < steps:
        room *= 4
    return room


def grid_of(batch: Batch, mesh: UniformMesh) -> Grid:
    breakpoints, counts = unshared(mesh.breakpoints), mesh.counts
    steps = int(counts.sum(0).max())
    counts = host.concatenate([steps - counts.sum(0, keepdims=True), counts]).T
    breakpoints = host.concatenate([0 * breakpoints[:1], breakpoints]).T
    pieces = host.repeat(host.arange(counts.size), counts.ravel()).reshape(-1, steps)
    within = (host.arange(steps) - (counts.cumsum(1) - counts).take(pieces)) / counts.take(pieces)
    times = host.empty((room_for(batch, steps) + 1, len(breakpoints)))
    times[:steps] = (breakpoints[:, :-1].take(pieces) + within * host.diff(breakpoints).take(pieces)).T
    times[steps:] = breakpoints[:, -1]
    uniform = is_shared(mesh.breakpoints) and counts.shape[1] == 2
    return Grid(
        Shared(times) if is_shared(mesh.breakpoints) else times, Shared(host.array(steps)), Static(uniform)
    )


def with_room(batch: Batch, history: Table) -> Table:
    """The history, at the end of a table of one of the few sizes."""
    table = host.zeros((room_for(batch, len(history), _SHORTEST_HISTORY), *history.shape[1:]))
    table[-len(history) :] = history
    return table


def node_times(grid: Grid, k: Index) -> tuple[Reals, Array, Array]:
    """A step's length, the times of its nodes, and the same kept off the step's ends, where jumps lie."""
    times = unshared(grid.times)
    start, end, near = times[k], times[k + 1], margin(times[-1])
    exact = start + jnp.array(FRACTIONS)[:, None] * (end - start)
    return end - start, exact, jnp.minimum(jnp.maximum(exact, start + near), end - near)


def locate(grid: Grid, exact: Array, inside: Array) -> Location:
    """The step is that of `inside`, and the fraction of it that of `exact`, which is next to it."""
    xp, times, steps = namespace(exact), unshared(grid.times), grid.steps.value
    period = times[-1] - times[0]
    turns = xp.floor(inside / period)
    inside = inside - turns * period
    if grid.uniform.value:
        step = xp.clip(xp.floor(inside / period * steps), 0, steps - 1).astype(int)
    else:
        step = xp.zeros(inside.shape, int)
        for bit in reversed(range(grid.room.bit_length())):
            further = xp.minimum(step + 2**bit, steps - 1)
            step = xp.where(_at(times, further) <= xp.maximum(inside, 0), further, step)
    start, end = _at(times, step), _at(times, step + 1)
    return Location(step, turns.astype(int), (exact - turns * period - start) / (end - start))


def _at(times: Array, places: Array) -> Array:
    if namespace(places) is np:
        return times[places, host.arange(times.shape[-1])]
    return times.at[places, jnp.arange(times.shape[-1])].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def basis(fraction: Array) -> list[Array]:
    """For each node, the polynomial that is 1 there, and 0 at the start and at the other nodes."""
    polynomials = []
    for node in FRACTIONS:
        value = fraction * (1 / node)
        for other in FRACTIONS:
            value = value if other == node else value * ((fraction - other) * (1 / (node - other)))
        polynomials.append(value)
    return polynomials


def read(table: Table, steps: Array, weights: list[Array]) -> StageVectors:
    """The polynomials of these steps, as [..., rows, lanes]. A constant is read exactly."""
    xp, (_, _, rows, lanes) = namespace(steps), table.shape
    first = (steps[..., None, :] * (1 + NODES) * rows + xp.arange(rows)[:, None]) * lanes + xp.arange(lanes)

    def values(node: int) -> Array:
        if xp is np:
            return table.reshape(-1)[first + node * rows * lanes]
        if steps.shape[-1] == 1:
            return table.at[steps[..., 0], node].get(mode="promise_in_bounds", wrap_negative_indices=False)
        places = first + node * rows * lanes
        return table.reshape(-1).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if not rows:
        return xp.zeros(first.shape)
    start = values(0)
    return start + sum(w[..., None, :] * (values(1 + j) - start) for j, w in enumerate(weights))


def sampled(grid: Grid, table: Table, times: Array) -> StageVectors:
    """A periodic table at times of shape [..., lanes]."""
    place = locate(grid, times, times)
    return read(table, place.step, basis(place.fraction))


def table_times(grid: Grid) -> Array:
    """Those of a table's values, as [steps, 1 + nodes, #lanes]."""
    times = unshared(grid.times)[: grid.step_count + 1]
    return times[:-1, None] + host.array([0, *FRACTIONS])[:, None] * host.diff(times, axis=0)[:, None]


def steps_within(grid: Grid, span: Reals) -> int:
    """The most steps, in any lane, that a look so far back from the period's end can meet."""
    place = locate(grid, -span, -span)
    return int((-place.step - grid.step_count * place.turns).max()) + 1


def constant_history(y: Vector, steps: int = 1) -> Table:
    return host.broadcast_to(y, (steps, 1 + NODES, *y.shape))

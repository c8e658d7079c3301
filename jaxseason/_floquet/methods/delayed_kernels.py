"""The kernels that carry a history through one period: the uninfected, and the two linear flows.

A linear flow is x'(t) = A₀(t) x(t) + Σⱼ Aⱼ(t) x(t − τⱼ). In each step x is a polynomial that meets this at
the Radau nodes, which is one small linear system.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, busy_kernel, kernel
from jaxseason._floquet.batching.loops import Shared, unshared
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Reals, StageVectors, Table, Vector
from jaxseason._floquet.methods.collocation import (
    NODES,
    SLOPES,
    Grid,
    Location,
    basis,
    locate,
    node_times,
    read,
    with_room,
)
from jaxseason._floquet.problem import delayed_field
from jaxseason._floquet.problem.delayed_field import LagMatrices, Rows
from jaxseason._tracing.fence import materialised

TabledOrbit = Table | Shared[Table] | Vector  # the uninfected through the period, or their equilibrium

_MOST_NEWTON_STEPS = 16
_LARGEST_UNROLLED = 20  # unknowns of a step


class Infected(NamedTuple):
    """Which few infected to follow: x = e^(growth × t) φ, with F multiplied by `infection`."""

    infection: Reals
    growth: Reals
    members: Vector  # 1 for the entries that take part, else 0
    folds: Array  # for each lag, the whole periods that are taken off it, since φ is to repeat
    arriving: Array  # [1 + lags, from, lanes]: where the flows of V bring in new infections after a wait


class DelayedFlow(NamedTuple):
    """A linear equation along an orbit: that of a few infected, or of small changes of the uninfected."""

    batch: Batch
    grid: Grid
    orbit: TabledOrbit
    infected: Infected | None = None


class StepNodes(NamedTuple):
    """Those of one step. The last three have axes [lags, nodes, #lanes]."""

    length: Reals
    times: Array
    lags: Array
    place: Location
    weights: list[Array]


class Advanced(NamedTuple):
    history: Table  # as long as the one given, and one period later
    trough: Reals  # the least size of the state
    table: Table | None


def nodes_of(batch: Batch, grid: Grid, k: Index, delayed: bool = True) -> StepNodes:
    length, exact, times = node_times(grid, k)
    # Lanes that share their times and their lags look back together.
    fewer = batch if times.shape[-1] > 1 else batch.distinct(delayed_field.lag_arguments(batch.code))[0]
    lags = fewer.map(jax.vmap(functools.partial(delayed_field.lags, batch.system), (None, 0), 1), times)
    lags = materialised(lags[: len(lags) * delayed])
    place = materialised(locate(grid, exact - lags, times - jnp.maximum(lags, 0)))
    return StepNodes(length, times, lags, place, materialised(basis(place.fraction)))


def periodic_values(orbit: TabledOrbit, k: Index, nodes: StepNodes) -> Rows:
    """At the nodes, and at each lag before them."""
    table = unshared(orbit)
    if table.ndim == 2:
        return [jnp.broadcast_to(table, (NODES, *table.shape))] * (1 + len(nodes.lags))
    return materialised([table[k, 1:], *read(table, nodes.place.step, nodes.weights)])


def coefficients(flow: DelayedFlow, k: Index) -> tuple[StepNodes, LagMatrices]:
    """The flow's matrices at a step's nodes."""
    batch, infected = flow.batch, flow.infected
    nodes = nodes_of(batch, flow.grid, k, infected is not None or delayed_field.is_orbit_delayed(batch.code))
    ys = periodic_values(flow.orbit, k, nodes)
    if infected is None:
        return nodes, delayed_field.disease_free_blocks(batch, nodes.times, ys)
    blocks = materialised(delayed_field.infected_blocks(batch, nodes.times, ys))
    both = infected.members[:, None] * infected.members
    present, *pasts = (
        (infected.infection * infection - jnp.where(arriving, infected.infection, 1.0) * transfer) * both
        for infection, transfer, arriving in zip(*blocks, infected.arriving, strict=True)
    )
    fading = jnp.exp(jnp.minimum(-infected.growth * nodes.lags, jnp.log(jnp.finfo(both.dtype).max) / 2))
    pasts = [share[:, None, None] * past for share, past in zip(materialised(fading), pasts, strict=True)]
    return nodes, materialised([present - infected.growth * lanes.identity(both), *pasts])


def _positions(flow: DelayedFlow, nodes: StepNodes) -> Array:
    """The steps that the lags reach, counted from the start of this period."""
    turns = nodes.place.turns
    if flow.infected is not None:
        turns += flow.infected.folds[:, None]
    return nodes.place.step + flow.grid.steps.value * turns


def _step_matrix(nodes: StepNodes, blocks: LagMatrices, within: Mask) -> Array:
    """Of the linear system for a step's increments. `within` marks the lags that end in the step itself."""
    size, unit = blocks[0].shape[1], jnp.eye(NODES)[:, None, :, None, None]
    shares = materialised(jnp.stack(materialised([weight * within for weight in nodes.weights]), 2))
    reaction = unit * blocks[0][:, :, None]
    for share, block in zip(shares, blocks[1:], strict=True):
        reaction += share[:, None, :, None] * block[:, :, None]
    slopes = jnp.array(SLOPES)[:, None, :, None, None] * jnp.eye(size)[:, None, :, None]
    return (slopes - nodes.length * reaction).reshape(NODES * size, NODES * size, -1)


def _solved(matrix: Array, right: StageVectors) -> StageVectors:
    """Gauss–Jordan elimination. The slopes' matrix needs no pivoting, and decay only adds to its diagonal."""
    column = jnp.broadcast_to(right.reshape(len(matrix), 1, -1), (len(matrix), 1, matrix.shape[-1]))
    if len(matrix) > _LARGEST_UNROLLED:
        return lanes.solve(matrix, column).reshape(*right.shape[:2], -1)
    rows = jnp.concatenate(materialised([matrix, column]), axis=1)
    for k in range(len(matrix)):
        pivot_row = materialised(rows[k, 1:] / rows[k, 0])
        is_pivot = (jnp.arange(len(matrix)) == k)[:, None, None]
        rows = materialised(jnp.where(is_pivot, pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row))
    return rows.reshape(*right.shape[:2], -1)


def applied(blocks: LagMatrices, values: Rows) -> StageVectors:
    """The sum over the present and the lags of each matrix times its values."""
    return lanes.total(lanes.add_up(b * v[:, None] for b, v in zip(blocks, values, strict=True)), 2)


def _march(
    flow: DelayedFlow, history: Table, advance: Callable[[Index, Table, Vector], StageVectors]
) -> tuple[Table, Reals, Table]:
    """`advance` gives a step's increments. It finds the steps before, and its own start, in the record."""
    first, steps = len(history), flow.grid.steps.value

    def one_step(k: Index, state: tuple[Table, Vector, Reals]) -> tuple[Table, Vector, Reals]:
        record, start, trough = state
        values = materialised(start + jnp.pad(advance(k, record, start), ((1, 0), (0, 0), (0, 0))))
        record = lax.dynamic_update_index_in_dim(record, values, first + k, 0, allow_negative_indices=False)
        return record, values[-1], jnp.minimum(trough, lanes.total(abs(values[-1])))

    record = jnp.pad(history, ((0, flow.grid.room), (0, 0), (0, 0), (0, 0)))
    start = record, history[-1, -1], jnp.full(history.shape[-1], jnp.inf)
    record, _, trough = lax.fori_loop(0, steps, one_step, start)
    return lax.dynamic_slice_in_dim(record, steps, first), trough, record[first:]


def _known_past(
    flow: DelayedFlow, nodes: StepNodes, k: Index, record: Table, start: Vector
) -> tuple[Array, Mask]:
    """What the lags read if the step's increments are 0, and which of them end within the step."""
    positions, first = _positions(flow, nodes), len(record) - flow.grid.room
    values = read(record, jnp.clip(first + positions, 0, len(record) - 1), nodes.weights)
    within = positions >= k
    return materialised(jnp.where(within[:, :, None], start, values)), within


@busy_kernel
def _linear_period_map(
    batch: Batch,
    grid: Grid,
    orbit: TabledOrbit,
    infected: Infected | None,
    history: Table,
    whole: Static[bool],
) -> Advanced:
    flow = DelayedFlow(batch, grid, orbit, infected)

    def advance(k: Index, record: Table, start: Vector) -> StageVectors:
        nodes, blocks = coefficients(flow, k)
        pasts, within = _known_past(flow, nodes, k, record, start)
        rates = applied(blocks, [start[None], *pasts])
        return _solved(_step_matrix(nodes, blocks, within), nodes.length * rates)

    history, trough, table = _march(flow, history, advance)
    return Advanced(history, trough, table if whole.value else None)


def linear_period_map(flow: DelayedFlow, history: Table, whole: bool = False) -> Advanced:
    """With `whole`, the period's table is kept."""
    later = _linear_period_map(*flow, with_room(flow.batch, history), Static(whole))
    return later._replace(history=later.history[-len(history) :])


@kernel
def _orbit_period_map(batch: Batch, grid: Grid, history: Table) -> Advanced:
    flow, delayed = DelayedFlow(batch, grid, history), delayed_field.is_orbit_delayed(batch.code)

    def advance(k: Index, record: Table, start: Vector) -> StageVectors:
        nodes = nodes_of(batch, grid, k, delayed)
        pasts, within = _known_past(flow, nodes, k, record, start)

        def newton(state: tuple[StageVectors, Reals, Index]) -> tuple[StageVectors, Reals, Index]:
            increments, _, turn = state
            own = lanes.add_up(
                (w * within)[:, :, None] * x for w, x in zip(nodes.weights, increments, strict=True)
            )
            ys = materialised([start + increments, *(pasts + own)])
            blocks = materialised(delayed_field.disease_free_blocks(batch, nodes.times, ys))
            more = _solved(_step_matrix(nodes, blocks, within), orbit_defect(batch, nodes, ys, increments))
            size = abs(start) + lanes.largest(abs(increments + more), 0)
            return increments + more, lanes.largest(lanes.ratio(abs(more), size)), turn + 1

        enough = 0.1 * lanes.epsilon() ** 0.5  # Newton's method squares what is left
        increments, last, _ = lax.while_loop(
            lambda state: (state[1] > enough).any() & (state[2] < _MOST_NEWTON_STEPS),
            newton,
            (jnp.zeros((NODES, *start.shape)), jnp.ones(start.shape[-1]), jnp.array(0)),
        )
        return jnp.where(last <= enough, increments, jnp.nan)

    return Advanced(*_march(flow, history, advance))


def orbit_period_map(batch: Batch, grid: Grid, history: Table) -> tuple[Table, Table]:
    """The history of the uninfected a period later, and their table."""
    later = _orbit_period_map(batch, grid, with_room(batch, history))
    assert later.table is not None
    return later.history[-len(history) :], later.table


def slopes_of(increments: StageVectors) -> StageVectors:
    """Of the polynomial with these increments, at its nodes, for each unit of the step's length."""
    return lanes.total(jnp.array(SLOPES)[:, :, None, None] * increments, 1)


def orbit_defect(batch: Batch, nodes: StepNodes, ys: Rows, increments: StageVectors) -> StageVectors:
    """What collocation makes 0."""
    return nodes.length * delayed_field.disease_free_rates(batch, nodes.times, ys) - slopes_of(increments)


@kernel
def _adjoint_period_map(
    batch: Batch,
    grid: Grid,
    orbit: TabledOrbit,
    infected: Infected | None,
    closing: Table,
    direct: Table | None,
) -> tuple[Table, Table]:
    flow, first, steps = DelayedFlow(batch, grid, orbit, infected), len(closing), grid.steps.value
    size, count = closing.shape[2:]

    def one_step(turn: Index, state: tuple[Table, Table]) -> tuple[Table, Table]:
        (record, multipliers), k = state, steps - 1 - turn
        nodes, blocks = coefficients(flow, k)
        positions, own = _positions(flow, nodes), record[first + k]
        within = positions >= k
        found = _solved(lanes.transposed(_step_matrix(nodes, blocks, within)), own[1:])
        pulled = nodes.length * lanes.total(jnp.stack(blocks) * found[:, :, None], 2)
        start = lanes.total(own, 0) + lanes.total(
            pulled[0] + lanes.total(within[:, :, None] * pulled[1:], 0), 0
        )
        shares = jnp.stack([1 - lanes.add_up(nodes.weights), *nodes.weights], 2) * ~within[:, :, None]
        places = (
            (first + positions)[:, :, None, None],
            jnp.arange(1 + NODES)[:, None, None],
            jnp.arange(size)[:, None],
            jnp.arange(count),
        )
        record = record.at[places].add(shares[:, :, :, None] * pulled[1:, :, None], mode="clip")
        return record.at[first + k - 1, -1].add(start), multipliers.at[k].set(found)

    record = jnp.zeros((first + grid.room, *closing.shape[1:]))
    record = lax.dynamic_update_slice_in_dim(record, closing, steps, 0)
    record = record if direct is None else record.at[first:].add(direct)
    record, multipliers = lax.fori_loop(
        0, steps, one_step, (record, jnp.zeros((grid.room, NODES, size, count)))
    )
    return record[:first], multipliers


def adjoint_period_map(flow: DelayedFlow, closing: Table, direct: Table | None = None) -> tuple[Table, Table]:
    """The transpose of `linear_period_map`.

    Args:
        closing: The cotangent of the history at the period's end.
        direct: That of the period's table.

    Returns:
        The cotangents of the history at the period's start, and of each step's defect.
    """
    opening, multipliers = _adjoint_period_map(*flow, with_room(flow.batch, closing), direct)
    return opening[-len(closing) :], multipliers

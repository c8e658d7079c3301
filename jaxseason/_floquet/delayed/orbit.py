"""The disease-free orbit of a delayed model, as a table.

Where the uninfected read no past, the search is that of any other model. Where they do, their state is a
history. Each move then follows the linearised map through many periods, in the Krylov space of its slow
modes, as far as the linearisation is trusted. The same space gives the orbit's multipliers.
"""

import functools
from types import SimpleNamespace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes, linearised, orbit
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.delayed import equations, laps
from jaxseason._floquet.delayed.collocation import NODES, Grid, Table, sampled, steps_within, table_times
from jaxseason._floquet.delayed.krylov import Operator, Space, arnoldi, relative, sizes
from jaxseason._floquet.delayed.lags import mesh_leaves
from jaxseason._floquet.delayed.laps import Flow, linear_lap, orbit_lap
from jaxseason._floquet.delayed.problem import LONGEST_STEP, MOST_FIRST_STEPS, Delayed
from jaxseason._floquet.loops import Shared, is_shared, iterate, take, unshared
from jaxseason._floquet.mesh import Mesh
from jaxseason._floquet.method import Method, PeriodMap
from jaxseason._floquet.shapes import Index, Integers, Mask, Reals, Vector, host
from jaxseason._model.status import Status

_MOST_MOVES = 80
_MOST_MISSES = 15  # moves after which the linearisation was far out, as in a population that keeps cycling
_ROUGH_DIMENSIONS = 6  # of the Krylov space, while that is so
_FIRST_RADIUS = 0.25  # the largest relative move that is taken on trust
_FIRST_NUDGE, _NUDGE_DECAY = 0.03, 4.0
_EXTINCT = 1e-3  # a move that leaves less of a population ends it


class Cycle(NamedTuple):
    """An orbit on a grid."""

    table: laps.Orbit
    start: orbit.Orbit  # where the uninfected read their past, its matrices are 0
    closed: Mask
    resolved: Mask  # the steps are short enough for the orbit's stability to show


class Earlier(NamedTuple):
    """What the last mesh gave."""

    grid: Grid
    cycle: Cycle


def find_cycle(problem: Delayed, grid: Grid, earlier: Earlier | None, rtol: float, level: int) -> Cycle:
    """Searched once for each distinct value of the parameters that it depends on."""
    plain, code = problem.plain, problem.batch.code
    delayed = equations.is_orbit_delayed(code)
    if not (delayed or linearised.is_seasonal(plain.batch)):
        if earlier is not None:
            return earlier.cycle
        everyone = host.ones(plain.batch.lanes, bool)
        rest = orbit.resting_orbit(plain, rtol, everyone)
        return Cycle(rest.y, rest, rest.closed, everyone)
    read = linearised.orbit_leaves(plain.batch)
    if delayed or not is_shared(grid.times):
        read |= mesh_leaves(problem.batch)
    fewer, chosen, copies = problem.batch.distinct(read)
    problem, grid, earlier = take((problem, grid, earlier), chosen)
    found = (_delayed_cycle if delayed else _plain_cycle)(problem, grid, earlier, rtol, level)
    if fewer.swept or not is_shared(grid.times):
        return take(found, copies)
    return take(found._replace(table=Shared(cast(Table, found.table))), copies)


def constant_history(y: Vector, steps: int = 1) -> Table:
    return host.broadcast_to(y, (steps, 1 + NODES, *y.shape))


def _nudged_start(problem: Delayed, earlier: Earlier | None, level: int) -> Vector:
    """Where a search for one of several possible orbits begins.

    Each mesh starts afresh, a little to one side of the initial state and then to the other. Meshes then agree
    only if it lies farther from the boundary of its basin than the nudge, which shrinks more slowly than their
    error does.
    """
    start = problem.plain.start
    if earlier is None:
        return start
    uneven = (0.2 + 0.618034 * host.arange(1, 1 + len(start)) ** 2 % 1)[:, None]
    return start * (1 + ~earlier.cycle.closed * uneven * _FIRST_NUDGE * (-1 / _NUDGE_DECAY) ** level)


def _plain_cycle(problem: Delayed, grid: Grid, earlier: Earlier | None, rtol: float, level: int) -> Cycle:
    y, everyone = _nudged_start(problem, earlier, level), host.ones(problem.batch.lanes, bool)
    if earlier is not None and linearised.is_affine(problem.plain.batch):
        y = host.where(earlier.cycle.start.status == Status.OK, earlier.cycle.start.y, y)
    # The search only hands its mesh on to the period map.
    method, mesh = cast(Method, SimpleNamespace(period_map=_period_map)), cast(Mesh, (problem.batch, grid))
    found = orbit.periodic_orbit(method, problem.plain, mesh, y, rtol, everyone)
    found = found._replace(error=found.error + orbit.astray(found, problem.plain.start, found.y))
    return Cycle(orbit_lap(problem.batch, grid, constant_history(found.y))[1], found, found.closed, everyone)


def _period_map(_: Batch, ground: tuple[Batch, Grid], y: Vector) -> PeriodMap:
    """Each column of the derivative is a lane of one lap."""
    (batch, grid), size = ground, len(y)
    history, table = orbit_lap(batch, grid, constant_history(y))
    flow = take(Flow(batch, grid, table), host.tile(host.arange(batch.lanes), size))
    columns = constant_history(host.repeat(host.eye(size), batch.lanes, axis=1))
    end, matrix = history[-1, -1], linear_lap(flow, columns).history[-1, -1].reshape(size, size, -1)
    excess, one = matrix - lanes.identity(y), host.ones(batch.lanes)
    return PeriodMap(end, end - y, matrix, excess, one, y, _is_negative(grid, table))


def _is_negative(grid: Grid, table: Table) -> Mask:
    ends = table[: grid.step_count, -1]
    return lanes.anywhere(ends.min(0) < -1e-6 * ends.max(0))


class _Search(NamedTuple):
    history: Table
    table: Table
    expected: Table  # the change that the linearisation predicts from `history` on
    change: Reals  # the size of the one before
    radius: Reals
    misses: Integers
    error: Reals
    status: Integers


def history_steps(problem: Delayed, grid: Grid) -> int:
    """The length of the uninfected's history."""
    delayed = equations.is_orbit_delayed(problem.batch.code)
    return steps_within(grid, problem.orbit_memory) if delayed else 1


def rounds_of(grid: Grid, history: Table) -> int:
    """The laps that renew a history. Only a map over so many has few slow modes."""
    return max(round(len(history) / grid.step_count), 1)


def repeated(operator: Operator, rounds: int) -> Operator:
    return lambda history: functools.reduce(lambda x, _: operator(x), range(rounds), history)


def _first_search(problem: Delayed, grid: Grid, earlier: Earlier | None, level: int) -> _Search:
    history = constant_history(_nudged_start(problem, earlier, level), history_steps(problem, grid))
    zero, count = host.zeros(problem.batch.lanes), host.zeros(problem.batch.lanes, int)
    radius, table = zero + _FIRST_RADIUS, host.zeros((grid.room, *history.shape[1:]))
    if earlier is not None:
        times, last = table_times(grid)[host.arange(-len(history), 0) % grid.step_count], earlier.cycle
        known = sampled(earlier.grid, unshared(last.table), times + zero)
        # A closed population may depend on its path. Then meshes that take different ones disagree.
        kept = (last.start.status == Status.OK) & last.resolved & ~last.closed
        history = host.where(kept & linearised.is_affine(problem.plain.batch), known, history)
        radius = host.where(last.closed, radius / (1 + level), radius)
    return _Search(history, table, 0 * history, zero + host.nan, radius, count, zero, count + Status.NOT_DONE)


def _delayed_cycle(problem: Delayed, grid: Grid, earlier: Earlier | None, rtol: float, level: int) -> Cycle:
    batch, start, first = problem.batch, problem.plain.start, _first_search(problem, grid, earlier, level)
    rounds = rounds_of(grid, first.history)
    wanted = _resolves(batch, grid, constant_history(start, grid.room))
    end = iterate(functools.partial(_one_move, rounds, rtol), (batch, grid), first, wanted)
    radius, closed, complete = _multipliers(Flow(batch, grid, end.table), end.history, start)
    moved = relative(end.history - start, sizes(end.history) + start) > 0
    faults: list[tuple[Mask, int | Integers]] = [
        ((end.status == Status.NOT_DONE) & (end.change < 1e3 * lanes.epsilon()), Status.TOLERANCE_NOT_MET),
        (end.status == Status.NOT_DONE, Status.NO_ORBIT),
        (end.status != Status.OK, end.status),
        (_is_negative(grid, end.table), Status.NEGATIVE_ORBIT),
        (radius > 1 + _neutral(), host.where(moved, Status.NO_ORBIT, Status.UNSTABLE_ORBIT)),
        (~complete, Status.TOLERANCE_NOT_MET),
    ]
    if rounds > 1:
        change = orbit_lap(batch, grid, end.history)[0] - end.history
        faults.append((relative(change, sizes(end.history)) > rtol, Status.NO_ORBIT))
    status, square = lanes.first_of(faults, Status.OK), host.zeros((len(start), *start.shape))
    margins = host.broadcast_to(-host.log(radius.clip(0.01)) / rounds, (2, *start.shape))
    found = orbit.Orbit(
        end.history[-1, -1], status, square, square, 0 * status, end.error, margins, status < 0
    )
    return Cycle(end.table, found, closed, wanted & _resolves(batch, grid, end.table))


def _resolves(batch: Batch, grid: Grid, table: Table) -> Mask:
    overall, delayed = _paces(batch, grid, table)
    # Fast rates without a delay are mostly decay, which long steps take well.
    return ~(delayed > LONGEST_STEP) & (~(overall > LONGEST_STEP) | (grid.step_count >= MOST_FIRST_STEPS))


@kernel
def _paces(batch: Batch, grid: Grid, table: Table) -> Vector:
    """The most that a step is, times the speed of all the rates, and of the delayed ones.

    A longer step would damp the cycles that a delay sets off.
    """

    def faster(k: Index, paces: Vector) -> Vector:
        nodes, blocks = laps.coefficients(Flow(batch, grid, table), k)
        now, *pasts = (abs(block[-1]) for block in blocks)
        speeds = lanes.speed(now + lanes.add_up(pasts)), lanes.speed(lanes.add_up(pasts))
        return jnp.maximum(paces, nodes.length * jnp.stack(speeds))

    return lax.fori_loop(0, grid.steps.value, faster, jnp.zeros((2, batch.lanes)))


def _neutral() -> float:
    """How near to 1 a multiplier must be to belong to a conserved quantity."""
    return 10 * lanes.epsilon() ** 0.5


def _tangent_map(flow: Flow, history: Table) -> Operator:
    return repeated(lambda x: linear_lap(flow, x).history, rounds_of(flow.grid, history))


def _one_move(
    rounds: int, rtol: float, ground: tuple[Batch, Grid], state: _Search, _: Mask, turn: Index
) -> tuple[_Search, Mask]:
    later = history = state.history
    for _round in range(rounds):
        later, table = orbit_lap(*ground, later)
    change, scale = later - history, sizes(history, later)
    size, least = relative(change, scale), lanes.epsilon() ** 0.38
    miss = relative(change - state.expected, scale) / state.change
    radius = state.radius * host.where(miss < 0.2, 2.0, host.where(miss > 1, 0.5, 1.0))
    radius = host.maximum(host.where(miss > 1, host.minimum(radius, _FIRST_RADIUS), radius), 0.02)

    def enough(space: Space) -> Mask:
        wandering = (miss > 1) & (size > 0.1) & (space.hessenberg.shape[-1] >= _ROUGH_DIMENSIONS)
        return wandering | space.resolves(1 + least, 1e-5)

    space = arnoldi(_tangent_map(Flow(*ground, table), history), change, scale, enough)
    error = relative(space.vector(space.resolved(1 + least)), scale)
    resting = size <= 50 * lanes.epsilon()
    outcomes = [
        (~host.isfinite(size), Status.NO_ORBIT if turn else Status.NOT_FINITE),
        (resting | (error <= 0.01 * rtol) & (size <= 0.01 * rtol), Status.OK),
    ]
    status = lanes.first_of(outcomes, Status.NOT_DONE)
    going = (status == Status.NOT_DONE) & (turn < _MOST_MOVES) & (state.misses < _MOST_MISSES)
    target, expected = _farthest(space, later, radius, least) if going.any() else (later, change)
    history, error = host.where(going, target, history), host.where(resting, size, error)
    return _Search(history, table, expected, size, radius, state.misses + (miss > 1), error, status), going


def _farthest(space: Space, later: Table, radius: Reals, least: float) -> tuple[Table, Table]:
    """An implicit step through ever more periods, for as long as it is small, positive and stable.

    Returns:
        Its end, and the change that the next lap should make there.
    """
    values, _, residuals = space.ritz()
    growth = host.where(residuals < 0.1 * abs(values), values.real - 1, -1).max(1)
    first = host.eye(1, values.shape[1]) * space.size[:, None]
    onward, expected, trusted = 0 * later, space.image(first), host.isfinite(space.size)
    positive = later[:, -1] >= 0
    for pace in host.geomspace(4, least, 24):
        coordinates = space.resolved(1 + pace)
        move = space.image(coordinates)
        trusted &= (pace > 2 * growth) & (relative(move, space.scale) <= radius)
        trusted &= ~lanes.anywhere(positive & ((later + move)[:, -1] < -_EXTINCT * space.scale[:, -1]))
        onward, expected = host.where(trusted, move, onward), host.where(trusted, pace * move, expected)
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    extinct = (abs(later + onward) <= _EXTINCT * space.scale).all((0, 1)) & (onward != 0).any((0, 1))
    return host.where(extinct, 0.0, later + onward), expected


def orbit_scale(history: Table, start: Vector) -> Table:
    """A size for every entry, also for those that have died out."""
    scale = sizes(history)
    return host.where(scale > 0, scale, host.where(start > 0, start, 1.0))


def _multipliers(flow: Flow, history: Table, start: Vector) -> tuple[Reals, Mask, Mask]:
    """The largest that is not 1, whether one is 1, and whether all the large ones were found."""
    scale, shift = orbit_scale(history, start), 1 + _neutral()
    shape = 1 + host.random.default_rng(0).random((*history.shape[:-1], 1))
    tangent, tolerance = _tangent_map(flow, history), lanes.epsilon() ** 0.5
    space = arnoldi(tangent, shape * scale, scale, lambda space: space.resolves(shift, tolerance))
    values, _, residuals = space.ritz()
    neutral = abs(values - 1) <= _neutral()
    radius = host.where((residuals < 1e-3 * abs(values)) & ~neutral, abs(values), 0.0).max(1)
    radius = host.where(host.isfinite(space.size), radius, host.inf)
    return radius, neutral.any(1), space.resolves(shift, tolerance)

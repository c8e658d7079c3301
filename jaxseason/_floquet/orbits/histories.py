"""The disease-free orbit of uninfected that read their own past, so that their state is a history.

This is the Newton–Picard idea (Lust, Roose, Spence & Champneys 1998, SIAM J. Sci. Comput. 19:1188): plain
periods damp the fast modes, and the few slow ones are solved for in a Krylov space. With M the derivative of
the period map P, each pseudo-transient step is

    y ← P(y) + M ((1 + σ) − M)⁻¹ (P(y) − y),

with σ as small as the trust radius allows. The same space gives the orbit's Floquet multipliers.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import iterate, take
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Reals, Table, Vector, host
from jaxseason._floquet.methods.collocation import Grid, constant_history, steps_within
from jaxseason._floquet.methods.delayed import (
    LONGEST_DELAYED_STEP,
    MOST_FIRST_DELAYED_STEPS,
    Collocation,
    DelayedCourse,
    goes_negative,
    lags_of,
)
from jaxseason._floquet.methods.delayed_kernels import (
    DelayedFlow,
    coefficients,
    linear_period_map,
    orbit_period_map,
)
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.orbits.resident import Period, followed, lacks_resident
from jaxseason._floquet.orbits.solver import OrbitSolver, OrbitTrack, nudged_start
from jaxseason._floquet.problem import delayed_field, linearised
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.krylov import Operator, Space, arnoldi, relative, sizes
from jaxseason._model.status import Status

_MOST_STEPS = 80
_MOST_MISSES = 15  # steps after which the linearisation was far out, as in a population that keeps cycling
_ROUGH_DIMENSIONS = 6  # of the Krylov space, while that is so
_FIRST_RADIUS = 0.25  # the largest relative step that is taken on trust
_EXTINCT = 1e-3  # a step that leaves less of a population ends it


class PeriodicHistory(OrbitSolver[Grid, DelayedCourse]):
    """The orbit's matrices are 0, but for a `memory` that marks a closed population."""

    method: Collocation

    def on_mesh(
        self, problem: Problem, mesh: Grid, last: OrbitTrack, wanted: Mask
    ) -> tuple[OrbitTrack, Along[Grid]]:
        _, chosen, copies = problem.batch.distinct(self.method.orbit_leaves(problem.batch, mesh))
        orbit, table = _periodic_history(*take((problem, mesh, last), chosen), self.rtol)
        orbit = take(orbit, copies)
        now = last._replace(
            orbit=orbit,
            meshes=last.meshes + 1,
            steady=~orbit.weaker_than(last.orbit),
            excused=orbit.needs_finer_mesh,
        )
        return now, self.method.along_table(problem.batch, mesh, table, copies)


class _KrylovSearch(NamedTuple):
    history: Table
    table: Table
    expected: Table  # the change that the linearisation predicts from `history` on
    change: Reals  # the size of the one before
    radius: Reals
    misses: Integers
    error: Reals
    status: Integers


def history_steps(problem: Problem, grid: Grid) -> int:
    """The length of the uninfected's history."""
    delayed = delayed_field.is_orbit_delayed(problem.batch.code)
    return steps_within(grid, lags_of(problem).orbit_memory) if delayed else 1


def rounds_of(grid: Grid, history: Table) -> int:
    """The period maps that renew a history. Only a map over so many has few slow modes."""
    return max(round(len(history) / grid.step_count), 1)


def repeated(operator: Operator, rounds: int) -> Operator:
    return lambda history: functools.reduce(lambda x, _: operator(x), range(rounds), history)


def _first_search(problem: Problem, grid: Grid, last: OrbitTrack) -> _KrylovSearch:
    unique = linearised.is_affine(problem.undelayed.batch)
    history = constant_history(
        problem.start if unique else nudged_start(problem, last), history_steps(problem, grid)
    )
    zero, count = host.zeros(problem.batch.lanes), host.zeros(problem.batch.lanes, int)
    # A closed population may depend on its path. Then meshes that take different ones disagree.
    radius = _FIRST_RADIUS / (1 + last.meshes * last.orbit.closed)
    if unique:  # the linearisation is exact, which the first mesh has shown to lead to an orbit
        radius = host.where(
            (last.meshes > 0) & (last.orbit.status == Status.OK) & ~last.orbit.closed, host.inf, radius
        )
    table = host.zeros((grid.room, *history.shape[1:]))
    return _KrylovSearch(
        history, table, 0 * history, zero + host.nan, radius, count, zero, count + Status.NOT_DONE
    )


def _one_period(ground: tuple[Batch, Grid], history: Table, _: Mask) -> Period:
    later, table = orbit_period_map(*ground, history)
    expected = linear_period_map(DelayedFlow(*ground, table), later - history).history
    return Period(later, later - history, expected, goes_negative(ground[1], table))


def _periodic_history(problem: Problem, grid: Grid, last: OrbitTrack, rtol: float) -> tuple[Orbit, Table]:
    batch, start, first = problem.batch, problem.start, _first_search(problem, grid, last)
    rounds, resident = rounds_of(grid, first.history), batch.system.question.resident
    wanted = resolved = _resolves(batch, grid, constant_history(start, grid.room))
    if resident:
        path = followed(_one_period, (batch, grid), first.history, wanted)
        wanted = path.status == Status.OK
        first = first._replace(history=path.y, status=host.where(wanted, first.status, path.status))
    end = iterate(functools.partial(_one_step, rounds, rtol), (batch, grid), first, wanted)
    radius, closed, complete = _multipliers(DelayedFlow(batch, grid, end.table), end.history, start)
    moved = relative(end.history - start, sizes(end.history) + start) > 0
    faults: list[tuple[Mask, int | Integers]] = [
        ((end.status == Status.NOT_DONE) & (end.change < 1e3 * lanes.epsilon()), Status.TOLERANCE_NOT_MET),
        (end.status == Status.NOT_DONE, Status.NO_ORBIT),
        (end.status != Status.OK, end.status),
        (goes_negative(grid, end.table), Status.NEGATIVE_ORBIT),
        (radius > 1 + _neutral(), host.where(moved, Status.NO_ORBIT, Status.UNSTABLE_ORBIT)),
        (~complete, Status.TOLERANCE_NOT_MET),
    ]
    if rounds > 1:
        change = orbit_period_map(batch, grid, end.history)[0] - end.history
        faults.append((relative(change, sizes(end.history)) > rtol, Status.NO_ORBIT))
    y, needs_finer_mesh = end.history[-1, -1], ~(resolved & _resolves(batch, grid, end.table))
    if resident:
        absent = lacks_resident(batch.system, y) & (
            (end.status == Status.OK) | lacks_resident(batch.system, start)
        )
        faults.insert(0, (absent, Status.NO_RESIDENT))
    status = lanes.first_of([(needs_finer_mesh, Status.TOLERANCE_NOT_MET), *faults], Status.OK)
    contraction = host.where((y > 0) | (start > 0), -host.log(radius.clip(0.01)) / rounds, host.nan)
    found = Orbit.at(y)._replace(
        status=status,
        memory=closed * lanes.identity(y),
        error=end.error,
        contraction=host.stack([contraction] * 2),
        needs_finer_mesh=needs_finer_mesh,
    )
    return found, end.table


def _resolves(batch: Batch, grid: Grid, table: Table) -> Mask:
    overall, delayed = _paces(batch, grid, table)
    # Fast rates without a delay are mostly decay, which long steps take well.
    return ~(delayed > LONGEST_DELAYED_STEP) & (
        ~(overall > LONGEST_DELAYED_STEP) | (grid.step_count >= MOST_FIRST_DELAYED_STEPS)
    )


@kernel
def _paces(batch: Batch, grid: Grid, table: Table) -> Vector:
    """The most that a step is, times the speed of all the rates, and of the delayed ones.

    A longer step would damp the cycles that a delay sets off.
    """

    def faster(k: Index, paces: Vector) -> Vector:
        nodes, blocks = coefficients(DelayedFlow(batch, grid, table), k)
        now, *pasts = (abs(block[-1]) for block in blocks)
        speeds = lanes.speed(now + lanes.add_up(pasts)), lanes.speed(lanes.add_up(pasts))
        return jnp.maximum(paces, nodes.length * jnp.stack(speeds))

    return lax.fori_loop(0, grid.steps.value, faster, jnp.zeros((2, batch.lanes)))


def _neutral() -> float:
    """How near to 1 a multiplier must be to belong to a conserved quantity."""
    return 10 * lanes.epsilon() ** 0.5


def _tangent_map(flow: DelayedFlow, history: Table) -> Operator:
    return repeated(lambda x: linear_period_map(flow, x).history, rounds_of(flow.grid, history))


def _one_step(
    rounds: int, rtol: float, ground: tuple[Batch, Grid], state: _KrylovSearch, _: Mask, turn: Index
) -> tuple[_KrylovSearch, Mask]:
    later = history = state.history
    for _round in range(rounds):
        later, table = orbit_period_map(*ground, later)
    change, scale = later - history, sizes(history, later)
    size, least = relative(change, scale), lanes.epsilon() ** 0.38
    miss = relative(change - state.expected, scale) / state.change
    radius = state.radius * host.where(miss < 0.2, 2.0, host.where(miss > 1, 0.5, 1.0))
    radius = host.maximum(host.where(miss > 1, host.minimum(radius, _FIRST_RADIUS), radius), 0.02)

    def enough(space: Space) -> Mask:
        wandering = (miss > 1) & (size > 0.1) & (space.hessenberg.shape[-1] >= _ROUGH_DIMENSIONS)
        return wandering | space.resolves(1 + least, 1e-5)

    space = arnoldi(_tangent_map(DelayedFlow(*ground, table), history), change, scale, enough)
    error = relative(space.vector(space.resolved(1 + least)), scale)
    resting = size <= 50 * lanes.epsilon()
    outcomes = [
        (~host.isfinite(size), Status.NO_ORBIT if turn else Status.NOT_FINITE),
        (resting | (error <= 0.01 * rtol) & (size <= 0.01 * rtol), Status.OK),
    ]
    status = lanes.first_of(outcomes, Status.NOT_DONE)
    going = (status == Status.NOT_DONE) & (turn < _MOST_STEPS) & (state.misses < _MOST_MISSES)
    target, expected = _farthest(space, later, radius, least) if going.any() else (later, change)
    history, error = host.where(going, target, history), host.where(resting, size, error)
    return _KrylovSearch(
        history, table, expected, size, radius, state.misses + (miss > 1), error, status
    ), going


def _farthest(space: Space, later: Table, radius: Reals, least: float) -> tuple[Table, Table]:
    """An implicit step through ever more periods, for as long as it is small, positive and stable.

    Returns:
        Its end, and the change that the next period should make there.
    """
    values, _, residuals = space.ritz()
    growth = host.where(residuals < 0.1 * abs(values), values.real - 1, -1).max(1)
    first = host.eye(1, values.shape[1]) * space.size[:, None]
    onward, expected, trusted = 0 * later, space.image(first), host.isfinite(space.size)
    positive = later[:, -1] >= 0
    for sigma in host.geomspace(4, least, 24):
        coordinates = space.resolved(1 + sigma)
        step = space.image(coordinates)
        trusted &= (sigma > 2 * growth) & (relative(step, space.scale) <= radius)
        trusted &= ~lanes.anywhere(positive & ((later + step)[:, -1] < -_EXTINCT * space.scale[:, -1]))
        onward, expected = host.where(trusted, step, onward), host.where(trusted, sigma * step, expected)
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    extinct = (abs(later + onward) <= _EXTINCT * space.scale).all((0, 1)) & (onward != 0).any((0, 1))
    return host.where(extinct, 0.0, later + onward), expected


def orbit_scale(history: Table, start: Vector) -> Table:
    """A size for every entry, also for those that have died out."""
    scale = sizes(history)
    return host.where(scale > 0, scale, host.where(start > 0, start, 1.0))


def _multipliers(flow: DelayedFlow, history: Table, start: Vector) -> tuple[Reals, Mask, Mask]:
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

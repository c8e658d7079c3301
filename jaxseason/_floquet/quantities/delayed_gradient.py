"""Gradients of a delayed model, by implicit differentiation of the collocation equations.

The left Floquet mode weighs each step's defect. One pull-back of that sum gives its change with every
parameter, with λ or r, and with the orbit's table. The orbit's own periodic adjoint turns the last into
changes with the parameters too. The mesh moves with the field's jumps and with the period.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, gradient_kernel
from jaxseason._floquet.batching.loops import Shared, unshared, where_needed
from jaxseason._floquet.batching.shapes import (
    Array,
    Breakpoints,
    Gradients,
    Index,
    Mask,
    Reals,
    Table,
    Vector,
    host,
)
from jaxseason._floquet.methods.adjoint import breakpoint_leaves, push_of
from jaxseason._floquet.methods.collocation import CHUNK, NODES, WEIGHTS, Grid, constant_history
from jaxseason._floquet.methods.delayed import lags_of
from jaxseason._floquet.methods.delayed_averages import Survey, restricted, survey
from jaxseason._floquet.methods.delayed_kernels import (
    DelayedFlow,
    Infected,
    TabledOrbit,
    adjoint_period_map,
    applied,
    coefficients,
    linear_period_map,
    nodes_of,
    orbit_defect,
    orbit_period_map,
    periodic_values,
)
from jaxseason._floquet.orbits.histories import history_steps, repeated, rounds_of
from jaxseason._floquet.orbits.newton_picard import orbit_scale
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem import delayed_field
from jaxseason._floquet.problem.breakpoints import breakpoint_motion
from jaxseason._floquet.problem.linearised import parted
from jaxseason._floquet.problem.problem import Problem, starting_state
from jaxseason._floquet.quantities.delayed_multiplier import dominant_left_mode, dominant_mode, flat_history
from jaxseason._floquet.quantities.gradient import as_gradients_see_it, outside_period_maps
from jaxseason._floquet.quantities.long_lags import cyclic_modes, has_long_lag
from jaxseason._floquet.quantities.quantity import OnMesh
from jaxseason._floquet.spectral.krylov import arnoldi, sizes
from jaxseason._floquet.spectral.next_generation import averaged_r0
from jaxseason._tracing.reverse import pulled_back
from jaxseason._tracing.system import Inputs


class _Pulled(NamedTuple):
    """The cotangents of a weighted sum of defects."""

    gradients: Gradients
    orbit: TabledOrbit
    knobs: tuple[Reals, ...]  # of `Infected.infection` and `growth`


class PeriodicSolution(NamedTuple):
    """The equation of the infected that has one: with F over this divisor, or less this growth rate."""

    divisor: Reals | None = None
    growth: Reals | None = None
    roots: Vector | None = None  # of each irreducible block; None for the equation of the means


def delayed_gradient(
    wrt: tuple[int, ...], here: OnMesh[Grid], solution: PeriodicSolution, rtol: float
) -> Gradients:
    """Each lane's derivative of the divisor or of the growth rate by the leaves `wrt`."""
    problem, (batch, grid, _), found = here.problem, here.along, survey(*here.along)
    one = host.ones(batch.lanes)
    orbit = unshared(here.along.y) * one
    if not delayed_field.is_orbit_delayed(batch.code) and here.orbit.closed.any():
        y = as_gradients_see_it(problem, here.orbit)[0]
        orbit = y if orbit.ndim == 2 else orbit_period_map(batch, grid, constant_history(y))[1]
    divisor = (
        one if solution.divisor is None else host.where(solution.divisor > 0, solution.divisor, host.nan)
    )
    growth = 0 * one if solution.growth is None else solution.growth
    everyone, folds = host.ones_like(found.reachable[0]), lags_of(problem).folds(problem.period)
    flow = DelayedFlow(batch, grid, orbit, Infected(1 / divisor, growth, everyone, folds, found.arriving))
    if solution.roots is None:
        table, weights = _mean_modes(grid, found)
    else:
        table, weights = _floquet_modes(problem, flow, found, solution.roots, rtol)
    pulled = _pull_back(*flow, problem.partition.breakpoints, Static(wrt), table, weights)
    gradients = map(host.add, pulled.gradients, _through_orbit(wrt, problem, flow, here.orbit, pulled.orbit))
    scale = divisor**2 / pulled.knobs[0] if solution.growth is None else -1 / pulled.knobs[1]
    return tuple(host.where(host.isfinite(scale * x), scale * x, host.nan) for x in gradients)


def _mean_modes(grid: Grid, found: Survey) -> tuple[Table, Table]:
    """For constant vectors, the sum of the defects is that of the means of F and V."""
    mean = averaged_r0(*restricted(found.means, ~found.waiting)[:2])
    real = (host.arange(grid.room) < grid.step_count)[:, None, None, None]
    return constant_history(mean.right, grid.room), real * host.array(WEIGHTS)[:, None, None] * mean.left


def _floquet_modes(
    problem: Problem, flow: DelayedFlow, found: Survey, roots: Vector, rtol: float
) -> tuple[Table, Table]:
    """The periodic solution, and the weights of its defects.

    A parameter that is 0 may link the winning block to another. So the solution runs on into all that the
    block leads to, and the weights back into all that leads to it.
    """
    assert flow.infected is not None
    winner, every = host.nan_to_num(roots, nan=-host.inf).argmax(0), host.arange(flow.batch.lanes)
    lasting = found.waiting & (lanes.diagonal(found.transfer[0]) <= 0)
    after, before = found.reachable[:, winner, every] * ~lasting, found.reachable[winner, :, every].T
    forward, backward = (flow._replace(infected=flow.infected._replace(members=x)) for x in (after, before))
    modes = tuple(host.full((flow.grid.room, rows, *after.shape), host.nan) for rows in (1 + NODES, NODES))
    modes = where_needed(
        has_long_lag(problem, flow), lambda flows, _: cyclic_modes(*flows), (forward, backward), modes
    )
    missing = lanes.add_up(lanes.anywhere(host.isnan(x)) for x in modes)
    return where_needed(
        missing, lambda part, _: _by_period_maps(*part, rtol), (problem, forward, backward), modes
    )


def _by_period_maps(
    problem: Problem, forward: DelayedFlow, backward: DelayedFlow, rtol: float
) -> tuple[Table, Table]:
    assert forward.infected is not None
    tolerance = host.full(problem.batch.lanes, max(0.01 * rtol, 1e3 * lanes.epsilon()))
    right = dominant_mode(forward, flat_history(problem, forward.grid, forward.infected.members), tolerance)
    left = dominant_left_mode(backward, right.history, tolerance)
    weights = adjoint_period_map(backward, left.history)[1]
    table = linear_period_map(forward, right.history, whole=True).table
    assert table is not None
    return table, host.where(host.isfinite(right.log_radius + left.log_radius), weights, host.nan)


def _through_orbit(
    wrt: tuple[int, ...], problem: Problem, flow: DelayedFlow, orbit: Orbit, direct: TabledOrbit
) -> Gradients:
    """What the parameters do by moving the orbit, whose cotangent is `direct`."""
    flow, still = flow._replace(infected=None), host.zeros(flow.batch.lanes)
    direct, table = unshared(direct), unshared(flow.orbit)
    if direct.ndim == 2:
        return outside_period_maps(wrt, problem.undelayed, orbit, direct, still)
    closing = host.zeros((history_steps(problem, flow.grid), *table.shape[1:]))
    opening = adjoint_period_map(flow, closing, direct)[0]
    if delayed_field.is_orbit_delayed(flow.batch.code):
        closing, of_start = _periodic_adjoint(flow, opening, problem.start, orbit.closed)
        outside = _of_start(flow.batch, Static(wrt), of_start)
    else:
        closing[-1, -1] = lanes.apply(
            lanes.transposed(as_gradients_see_it(problem, orbit)[1]), opening[-1, -1]
        )
        outside = outside_period_maps(wrt, problem.undelayed, orbit, opening[-1, -1], still)
    weights = adjoint_period_map(flow, closing, direct)[1]
    pulled = _pull_back(*flow, problem.partition.breakpoints, Static(wrt), None, weights)
    return tuple(map(host.add, outside, pulled.gradients))


def _periodic_adjoint(flow: DelayedFlow, opening: Table, start: Vector, closed: Mask) -> tuple[Table, Vector]:
    """The cotangents of the history at the period's end, and of the initial state."""
    table, nothing = unshared(flow.orbit), host.zeros_like(unshared(flow.orbit))
    history = table[host.arange(-len(opening), 0) % flow.grid.step_count]
    rounds = rounds_of(flow.grid, opening)

    def back(cotangent: Table) -> Table:
        return adjoint_period_map(flow, cotangent, nothing)[0]

    gathered = functools.reduce(lambda total, _: opening + back(total), range(rounds - 1), opening)
    # A faint, lasting pull towards the start stands for what a closed population remembers.
    pull, tolerance = lanes.epsilon() ** 0.6, lanes.epsilon() ** 0.5
    scale = 1 / orbit_scale(history, start)
    space = arnoldi(repeated(back, rounds), gathered, scale, lambda s: s.resolves(1 + pull, tolerance))
    closing = space.vector(space.resolved(1 + pull))
    of_start = closed * pull / rounds * closing.sum((0, 1))
    # If what is conserved has moved, the way that it took may depend on the parameters.
    moved = lanes.total(abs(of_start) * abs(history - start).max((0, 1)))
    known = space.resolves(1 + pull, tolerance) & (moved <= 1e-5 * lanes.total(abs(opening) * sizes(history)))
    return host.where(known, closing, host.nan), of_start


@gradient_kernel
def _of_start(batch: Batch, wrt: Static[tuple[int, ...]], cotangent: Vector) -> Gradients:
    system = batch.system
    parts = parted(system, system.uninfected, cotangent)
    return batch.pull_back(
        lambda inputs, _: starting_state(system, 0.0, inputs), wrt.value, parts, cotangent[0]
    )[0]


@gradient_kernel
def _pull_back(
    batch: Batch,
    grid: Grid,
    orbit: TabledOrbit,
    infected: Infected | None,
    breakpoints: Breakpoints | Shared[Breakpoints],
    wrt: Static[tuple[int, ...]],
    table: Table | None,
    weights: Table,
) -> _Pulled:
    """For the defects of the infected's `table`, or without one for those of the orbit itself."""
    moving = bool(breakpoint_leaves(delayed_field.undelayed(batch).code) & set(wrt.value))
    times = unshared(grid.times) * (jnp.ones(batch.lanes) if moving else 1.0)

    def weighted(
        first: Index, chosen: Gradients, times: Array, orbit: TabledOrbit, knobs: tuple[Reals, ...]
    ) -> Array:
        leaves = dict(zip(batch.swept, batch.values, strict=True)) | dict(zip(wrt.value, chosen, strict=True))
        varied = dataclasses.replace(batch, swept=tuple(leaves), values=tuple(leaves.values()))
        few = infected and infected._replace(infection=knobs[0], growth=knobs[1])
        flow = DelayedFlow(varied, grid._replace(times=times), orbit, few)
        steps = first + jnp.arange(CHUNK)
        defects = jax.vmap(functools.partial(_defect, flow, table))(jnp.minimum(steps, grid.steps.value - 1))
        return (weights[steps] * defects).sum()

    def add_chunk(k: Index, total: tuple) -> tuple:
        added = pulled_back(lambda at: weighted(k * CHUNK, *at), at, jnp.ones(()), batch.code.careful)
        return jax.tree.map(jnp.add, total, added)

    own = dict(zip(batch.swept, batch.values, strict=True))
    chosen = tuple(own.get(k, batch.first.value[k][..., None]) * jnp.ones(batch.lanes) for k in wrt.value)
    at = chosen, times, orbit, infected[:2] if infected else ()
    gradients, of_times, of_orbit, knobs = lax.fori_loop(
        0, -(-grid.steps.value // CHUNK), add_chunk, jax.tree.map(jnp.zeros_like, at)
    )
    if moving:
        gradients = tuple(
            map(jnp.add, gradients, _of_breakpoints(batch, wrt.value, unshared(breakpoints), times, of_times))
        )
    return _Pulled(gradients, of_orbit, knobs)


def _defect(flow: DelayedFlow, table: Table | None, k: Index) -> Array:
    """Of one step. The infected's leaves out the slopes, which depend on nothing that is varied."""
    if table is None:
        batch, orbit = flow.batch, unshared(flow.orbit)
        nodes = nodes_of(batch, flow.grid, k, delayed_field.is_orbit_delayed(batch.code))
        return orbit_defect(batch, nodes, periodic_values(orbit, k, nodes), orbit[k, 1:] - orbit[k, 0])
    nodes, blocks = coefficients(flow, k)
    return nodes.length * applied(blocks, periodic_values(table, k, nodes))


def _of_breakpoints(
    batch: Batch, wrt: tuple[int, ...], breakpoints: Breakpoints, times: Array, cotangent: Array
) -> Gradients:
    """The mesh segments between the field's breakpoints. The last is the first, a period later."""
    system = batch.system.undelayed

    def motion(inputs: Inputs, breakpoints: Array) -> Array:
        last = breakpoints == breakpoints[-1]
        moved = functools.partial(breakpoint_motion, system, inputs, push_of(batch, wrt, inputs))
        return jax.vmap(moved)(jnp.where(last, 0.0, breakpoints)) + last * system.period(inputs)

    def shared_out(_: Inputs, breakpoints: Array, times: Array, cotangent: Array) -> Array:
        return jax.grad(lambda moves: (cotangent * jnp.interp(times, breakpoints, moves)).sum())(breakpoints)

    return batch.pull_back(motion, wrt, batch.map(shared_out, breakpoints, times, cotangent), breakpoints)[0]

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

from jaxseason._floquet import lanes
from jaxseason._floquet.adjoint import edges_move, push_of
from jaxseason._floquet.averages import averaged_r0
from jaxseason._floquet.batch import Batch, Static, gradient_kernel
from jaxseason._floquet.breakpoints import edge_motion
from jaxseason._floquet.delayed import equations, laps
from jaxseason._floquet.delayed.collocation import CHUNK, WEIGHTS, Grid, Table
from jaxseason._floquet.delayed.krylov import arnoldi, sizes
from jaxseason._floquet.delayed.laps import Flow, Infected, Orbit, backward_lap, linear_lap, orbit_lap
from jaxseason._floquet.delayed.multiplier import dominant_left_mode, dominant_mode
from jaxseason._floquet.delayed.orbit import (
    Cycle,
    constant_history,
    history_steps,
    orbit_scale,
    repeated,
    rounds_of,
)
from jaxseason._floquet.delayed.problem import Delayed
from jaxseason._floquet.delayed.quantities import Estimate, flat_history
from jaxseason._floquet.delayed.survey import Survey, restricted
from jaxseason._floquet.features import Features
from jaxseason._floquet.gradient import nudged, outside_laps
from jaxseason._floquet.linearised import parted
from jaxseason._floquet.loops import Shared, unshared
from jaxseason._floquet.problem import starting_state
from jaxseason._floquet.request import Quantity, Request
from jaxseason._floquet.shapes import Array, Edges, Index, Mask, Reals, Slopes, Vector, host
from jaxseason._tracing.reverse import pulled_back
from jaxseason._tracing.system import Inputs


class _Pulled(NamedTuple):
    """The cotangents of a weighted sum of defects."""

    slopes: Slopes
    orbit: Orbit
    knobs: tuple[Reals, ...]  # of `Infected.infection` and `growth`


def gradient(
    request: Request,
    problem: Delayed,
    grid: Grid,
    cycle: Cycle,
    found: Survey,
    value: Estimate,
    features: Features,
) -> Slopes:
    """Each lane's derivative of its value by the leaves `request.wrt`."""
    batch, one, of_growth = problem.batch, host.ones(problem.batch.lanes), request.quantity is Quantity.GROWTH
    orbit, delayed = unshared(cycle.table) * one, equations.is_orbit_delayed(batch.code)
    if not delayed and cycle.closed.any():
        y = nudged(problem.plain, cycle.start)[0]
        orbit = y if orbit.ndim == 2 else orbit_lap(batch, grid, constant_history(y))[1]
    infection = one if of_growth else 1 / host.where(value.value > 0, value.value, host.nan)
    everyone = host.ones_like(found.reach[0])
    infected = Infected(infection, of_growth * value.value, everyone, problem.folds, found.arriving)
    flow = Flow(batch, grid, orbit, infected)
    if request.quantity is Quantity.AVERAGED:
        table, weights = _mean_modes(grid, found)
    else:
        table, weights = _floquet_modes(problem, flow, found, value, request.rtol)
    pulled = _pull_back(*flow, problem.plain.breakpoints.edges, Static(request.wrt), table, weights)
    slopes = map(host.add, pulled.slopes, _through_orbit(request, problem, flow, cycle, pulled.orbit))
    scale = -1 / pulled.knobs[1] if of_growth else value.value**2 / pulled.knobs[0]
    scale = host.where(features.may_jump, host.nan, scale)
    return tuple(host.where(host.isfinite(scale * x), scale * x, host.nan) for x in slopes)


def _mean_modes(grid: Grid, found: Survey) -> tuple[Table, Table]:
    """For constant vectors, the sum of the defects is that of the means of F and V."""
    mean = averaged_r0(restricted(found.means, ~found.waiting))
    real = (host.arange(grid.room) < grid.step_count)[:, None, None, None]
    return constant_history(mean.right, grid.room), real * host.array(WEIGHTS)[:, None, None] * mean.left


def _floquet_modes(
    problem: Delayed, flow: Flow, found: Survey, value: Estimate, rtol: float
) -> tuple[Table, Table]:
    """The periodic solution, and the weights of its defects.

    A parameter that is 0 may link the winning strain to another. So the solution runs on into all that the
    strain leads to, and the weights back into all that leads to it.
    """
    assert flow.infected is not None
    winner, every = host.nan_to_num(value.roots.u, nan=-host.inf).argmax(0), host.arange(flow.batch.lanes)
    lasting = found.waiting & (lanes.diagonal(found.transfer[0]) <= 0)
    after, before = found.reach[:, winner, every] * ~lasting, found.reach[winner, :, every].T
    forward, backward = (flow._replace(infected=flow.infected._replace(members=x)) for x in (after, before))
    tolerance = host.full(len(every), max(0.01 * rtol, 1e3 * lanes.epsilon()))
    right = dominant_mode(forward, flat_history(problem, flow.grid, after), tolerance)
    left = dominant_left_mode(backward, right.history, tolerance)
    weights = backward_lap(backward, left.history)[1]
    table = linear_lap(forward, right.history, whole=True).table
    assert table is not None
    return table, host.where(host.isfinite(right.log_radius + left.log_radius), weights, host.nan)


def _through_orbit(request: Request, problem: Delayed, flow: Flow, cycle: Cycle, direct: Orbit) -> Slopes:
    """What the parameters do by moving the orbit, whose cotangent is `direct`."""
    flow, start, still = flow._replace(infected=None), cycle.start, host.zeros(flow.batch.lanes)
    direct, table = unshared(direct), unshared(flow.orbit)
    if direct.ndim == 2:
        return outside_laps(request, problem.plain, start, direct, still)
    closing = host.zeros((history_steps(problem, flow.grid), *table.shape[1:]))
    opening = backward_lap(flow, closing, direct)[0]
    if equations.is_orbit_delayed(flow.batch.code):
        closing, of_start = _periodic_adjoint(flow, opening, problem.plain.start, cycle.closed)
        outside = _of_start(flow.batch, Static(request.wrt), of_start)
    else:
        closing[-1, -1] = lanes.apply(lanes.transposed(nudged(problem.plain, start)[1]), opening[-1, -1])
        outside = outside_laps(request, problem.plain, start, opening[-1, -1], still)
    weights = backward_lap(flow, closing, direct)[1]
    pulled = _pull_back(*flow, problem.plain.breakpoints.edges, Static(request.wrt), None, weights)
    return tuple(map(host.add, outside, pulled.slopes))


def _periodic_adjoint(flow: Flow, opening: Table, start: Vector, closed: Mask) -> tuple[Table, Vector]:
    """The cotangents of the history at the period's end, and of the initial state."""
    table, nothing = unshared(flow.orbit), host.zeros_like(unshared(flow.orbit))
    history = table[host.arange(-len(opening), 0) % flow.grid.step_count]
    rounds = rounds_of(flow.grid, opening)

    def back(cotangent: Table) -> Table:
        return backward_lap(flow, cotangent, nothing)[0]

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
def _of_start(batch: Batch, wrt: Static[tuple[int, ...]], cotangent: Vector) -> Slopes:
    system = batch.system
    parts = parted(system, system.uninfected, cotangent)
    return batch.pull_back(
        lambda inputs, _: starting_state(system, 0.0, inputs), wrt.value, parts, cotangent[0]
    )[0]


@gradient_kernel
def _pull_back(
    batch: Batch,
    grid: Grid,
    orbit: Orbit,
    infected: Infected | None,
    edges: Edges | Shared[Edges],
    wrt: Static[tuple[int, ...]],
    table: Table | None,
    weights: Table,
) -> _Pulled:
    """For the defects of the infected's `table`, or without one for those of the orbit itself."""
    moving = bool(edges_move(equations.undelayed(batch).code) & set(wrt.value))
    times = unshared(grid.times) * (jnp.ones(batch.lanes) if moving else 1.0)

    def weighted(first: Index, chosen: Slopes, times: Array, orbit: Orbit, knobs: tuple[Reals, ...]) -> Array:
        leaves = dict(zip(batch.swept, batch.values, strict=True)) | dict(zip(wrt.value, chosen, strict=True))
        varied = dataclasses.replace(batch, swept=tuple(leaves), values=tuple(leaves.values()))
        few = infected and infected._replace(infection=knobs[0], growth=knobs[1])
        flow = Flow(varied, grid._replace(times=times), orbit, few)
        steps = first + jnp.arange(CHUNK)
        defects = jax.vmap(functools.partial(_defect, flow, table))(jnp.minimum(steps, grid.steps.value - 1))
        return (weights[steps] * defects).sum()

    def add_chunk(k: Index, total: tuple) -> tuple:
        added = pulled_back(lambda at: weighted(k * CHUNK, *at), at, jnp.ones(()), batch.code.careful)
        return jax.tree.map(jnp.add, total, added)

    own = dict(zip(batch.swept, batch.values, strict=True))
    chosen = tuple(own.get(k, batch.first.value[k][..., None]) * jnp.ones(batch.lanes) for k in wrt.value)
    at = chosen, times, orbit, infected[:2] if infected else ()
    slopes, of_times, of_orbit, knobs = lax.fori_loop(
        0, -(-grid.steps.value // CHUNK), add_chunk, jax.tree.map(jnp.zeros_like, at)
    )
    if moving:
        slopes = tuple(map(jnp.add, slopes, _of_edges(batch, wrt.value, unshared(edges), times, of_times)))
    return _Pulled(slopes, of_orbit, knobs)


def _defect(flow: Flow, table: Table | None, k: Index) -> Array:
    """Of one step. The infected's leaves out the slopes, which depend on nothing that is varied."""
    if table is None:
        batch, orbit = flow.batch, unshared(flow.orbit)
        nodes = laps.nodes_of(batch, flow.grid, k, equations.is_orbit_delayed(batch.code))
        return laps.drift_defect(
            batch, nodes, laps.periodic_values(orbit, k, nodes), orbit[k, 1:] - orbit[k, 0]
        )
    nodes, blocks = laps.coefficients(flow, k)
    return nodes.length * laps.applied(blocks, laps.periodic_values(table, k, nodes))


def _of_edges(batch: Batch, wrt: tuple[int, ...], edges: Edges, times: Array, cotangent: Array) -> Slopes:
    """The mesh stretches between the field's edges. The last is the first, a period later."""
    system = batch.system.undelayed

    def motion(inputs: Inputs, edges: Array) -> Array:
        last = edges == edges[-1]
        edge = functools.partial(edge_motion, system, inputs, push_of(batch, wrt, inputs))
        return jax.vmap(edge)(jnp.where(last, 0.0, edges)) + last * system.period(inputs)

    def shared_out(_: Inputs, edges: Array, times: Array, cotangent: Array) -> Array:
        return jax.grad(lambda moves: (cotangent * jnp.interp(times, edges, moves)).sum())(edges)

    return batch.pull_back(motion, wrt, batch.map(shared_out, edges, times, cotangent), edges)[0]

"""Gradients by implicit differentiation: of the root through the Perron vectors, and of the orbit.

A backward sweep gives the change of ln ρ with every parameter and with the orbit's starting point. A second
one, from the orbit's periodic condition, turns the latter into changes with the parameters too. A jump that
moves adds the difference of the Hamiltonian across it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.mesh import Step
from jaxseason._floquet.quantities import Quantity
from jaxseason._floquet.refinement import Solved
from jaxseason._floquet.screening import starting_state
from jaxseason._floquet.survey import edge_motion, gaps, margin
from jaxseason._model.status import Status
from jaxseason._tracing.moments import Moment, bare
from jaxseason._tracing.system import Inputs

_STORED_STEPS = 128  # longer meshes are swept in stretches, each recomputed from the start
_SLOW = 1e-15  # a pace at which only the means of F and V matter


class Cotangent(NamedTuple):
    y: Array
    x: Array
    taps: tuple[Array, ...]
    infection: Array


class Objective(NamedTuple):
    """leftᵀ W right, for x' = (infection × F − transfer × V) x."""

    infection: Array
    transfer: Array
    left: Array
    right: Array
    slow: Array  # x hardly moves, so it needs no rescaling


def gradient(solved: Solved) -> tuple[Array, ...]:
    """Each lane's derivative of its value by the leaves in `wrt`."""
    found, growth = solved.progress.estimate, solved.quantity == Quantity.GROWTH
    zero = (found.value == 0) & (solved.progress.status == Status.OK) & ~growth
    total = pull_through_orbit(solved, zero)
    slopes = _plus(total.taps, period_slopes(solved.batch, jnp.where(growth, -found.value, 0.0)))
    per_root = found.value / (total.infection * objective(solved, zero, jnp.array(0)).infection)
    scale = jnp.where(growth, 1 / solved.period, per_root)
    # R0 = 0 has no derivative by a parameter that would close a cycle of infection.
    slopes = tuple(jnp.where(zero, jnp.where(x == 0, 0.0, jnp.nan), scale * x) for x in slopes)
    return tuple(jnp.where(found.means.jumping | ~jnp.isfinite(x), jnp.nan, x) for x in slopes)


def objective(solved: Solved, zero: Array, column: Array) -> Objective:
    """Where R0 is 0, the objective is the new infections, from one compartment, that would close a cycle."""
    found, one = solved.progress.estimate, jnp.ones(solved.batch.lanes)
    averaged = solved.quantity == Quantity.AVERAGED
    pace = jnp.where(averaged, _SLOW, one)
    infection = jnp.where(solved.quantity == Quantity.GROWTH, pace, pace / found.value)
    usual = Objective(
        infection, pace, found.spectrum.left * (column == 0), found.spectrum.right, zero | averaged
    )
    right = (jnp.arange(len(usual.right)) == column)[:, None] * one
    links = (found.means.infection != 0) | (found.means.transfer != 0)
    upstream = lax.fori_loop(0, len(right), lambda _, v: jnp.maximum(v, (links * v[:, None]).max(0)), right)
    return lanes.choose(zero, Objective(_SLOW * one, 0 * one, upstream, right, zero), usual)


def pull_through_orbit(solved: Solved, zero: Array) -> Cotangent:
    batch, orbit = solved.batch, solved.progress.orbit
    size = len(solved.progress.estimate.spectrum.right)
    columns, seasonal = jnp.where(zero.any(), size, 1), linearised.is_seasonal(batch)
    # Where the parameters decide how a closed population shares itself out, the start's distance from the
    # orbit acts as a faint, lasting push, which the conserved directions gather for `horizon` periods.
    horizon = lanes.epsilon(orbit.y) ** -0.45
    closed = lanes.largest(jnp.abs(orbit.memory)) > 0
    response = orbit.response - lanes.product(orbit.memory, orbit.response)
    unit_time = 1.0 if seasonal else solved.period
    y = orbit.y + closed * lanes.apply(response, solved.start - orbit.y) / (horizon * unit_time)
    response += horizon * unit_time * orbit.memory

    def sweep(column: Array, state: tuple[Array, Cotangent]) -> tuple[Array, Cotangent]:
        direct, total = state
        periodic = column == columns
        closing = periodic * lanes.apply(lanes.transposed(response), direct)
        total = backward(solved, objective(solved, zero, column), y, total._replace(y=closing))
        return direct + ~periodic * total.y, total

    taps = tuple(jnp.zeros((*batch.first_leaves[k].shape, batch.lanes)) for k in batch.layout.wrt)
    blank = Cotangent(0 * y, jnp.zeros((size, batch.lanes)), taps, jnp.zeros(batch.lanes))
    direct, total = lax.fori_loop(0, columns + seasonal, sweep, (blank.y, blank))
    taps = total.taps
    if len(y):
        taps = _plus(taps, _start_slopes(batch, lanes.apply(lanes.transposed(orbit.memory), direct)))
    if len(y) and not seasonal:
        _, pull = jax.vjp(lambda taps: _tapped_rates(batch, taps)(bare(solved.period / 2), y), blank.taps)
        taps = _plus(taps, *pull(lanes.apply(lanes.transposed(response), direct)))
    return total._replace(taps=taps)


def backward(solved: Solved, aim: Objective, y: Array, total: Cotangent) -> Cotangent:
    """Sweep one period backward from `total.y`, adding to the other cotangents."""
    batch, scheme, mesh = solved.batch, solved.scheme, solved.mesh
    blank_taps = jax.tree.map(jnp.zeros_like, total.taps)
    weight = lanes.anywhere(aim.left != 0)

    def advance(step: Step, y: Array, x: Array, taps: tuple, infection: Array) -> tuple[Array, Array]:
        dynamics = linearised.dynamics_of(dataclasses.replace(batch, taps=taps), infection, aim.transfer)
        nodes = scheme.follow(dynamics, step, y)
        moved = scheme.propagate(dynamics.linear, step, nodes, x[:, None], direction_only=True)
        return y + nodes.change, moved[:, 0]

    def forward(first: Array, k: Array, state: tuple) -> tuple:
        y, x, stored = state
        stored = lax.dynamic_update_index_in_dim(stored, jnp.concatenate([y, x]), (k - first).clip(0), 0)
        y, x = advance(mesh.step(k), y, x, (), aim.infection)
        return y, x * (1 / lanes.total(jnp.abs(x))), stored

    def step_back(first: Array, stored: Array, j: Array, total: Cotangent) -> Cotangent:
        k = jnp.minimum(first + _STORED_STEPS, mesh.steps) - 1 - j
        step, (y, x) = mesh.step(k), jnp.split(stored[k - first], [len(total.y)])
        (_, moved), pull = jax.vjp(functools.partial(advance, step), y, x, blank_taps, aim.infection)
        left = total.x * jnp.where(aim.slow | ~weight, 1.0, 1 / lanes.total(total.x * moved))
        y_bar, x_bar, taps, infection = pull((total.y, left))
        total = Cotangent(y_bar, x_bar, _plus(total.taps, taps), total.infection + infection)
        return _across_edge(solved, aim, step, y, x, total) if moving else total

    def stretch(j: Array, state: tuple[Array, Cotangent]) -> tuple[Array, Cotangent]:
        first = (stretches - 1 - j) * _STORED_STEPS
        last = jnp.minimum(first + _STORED_STEPS, mesh.steps)
        *_, stored = lax.fori_loop(0, last, functools.partial(forward, first), (y, aim.right, state[0]))
        return stored, lax.fori_loop(0, last - first, functools.partial(step_back, first, stored), state[1])

    moving, stretches = _edges_move(batch), -(-mesh.steps // _STORED_STEPS)
    stored = jnp.zeros((_STORED_STEPS, len(y) + len(aim.right), batch.lanes))
    return lax.fori_loop(0, stretches, stretch, (stored, total._replace(x=aim.left)))[1]


def period_slopes(batch: Batch, weight: Array) -> tuple[Array, ...]:
    return batch.pull_back(lambda inputs, _: batch.system.period(inputs), weight, jnp.zeros(1))[0]


def _plus(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return jax.tree.map(jnp.add, a, b)


def _tapped_rates(batch: Batch, taps: tuple[Array, ...]) -> linearised.Rates:
    drift = linearised.drift_of(dataclasses.replace(batch, taps=taps))
    return drift.tapped or drift.rates


def _start_slopes(batch: Batch, cotangent: Array) -> tuple[Array, ...]:
    system = batch.system
    parts = linearised.parted(system, system.uninfected, cotangent)
    return batch.pull_back(
        lambda inputs, _: starting_state(system, jnp.zeros(()), inputs), parts, jnp.zeros(1)
    )[0]


def _edges_move(batch: Batch) -> bool:
    system, marked = batch.system, [k in batch.layout.wrt for k in range(len(batch.leaves))]
    return batch.uses(
        lambda inputs: gaps(system, inputs, system.period(inputs)).sum() + system.period(inputs), marked
    )


def _across_edge(
    solved: Solved, aim: Objective, step: Step, y: Array, x: Array, total: Cotangent
) -> Cotangent:
    """Where a step opens a smooth piece, add what moving that edge does; at t = 0, the period too."""
    batch, system = solved.batch, solved.batch.system
    dynamics = linearised.dynamics_of(batch, aim.infection, aim.transfer)
    opens = (step.start == step.opening) & (step.length > 0)

    def hamiltonian(t: Moment) -> Array:
        spread = (total.x * dynamics.linear(t, y, x[:, None])[:, 0]).sum(0)
        return spread if dynamics.drift is None else spread + (total.y * dynamics.drift.rates(t, y)).sum(0)

    def motion(inputs: Inputs, edge: Array) -> tuple[Array, Array]:
        return edge_motion(system, inputs, _push(batch, inputs), edge), system.period(inputs)

    def slopes() -> tuple[Array, ...]:
        near, origin = margin(solved.period), step.start == 0
        sides = jnp.stack([jnp.where(origin, solved.period, step.start) - near, step.start + near])
        before, after = jax.vmap(hamiltonian)(bare(sides))
        weights = jnp.where(opens, before - after, 0.0), jnp.where(opens & origin, before, 0.0)
        return _plus(total.taps, batch.pull_back(motion, weights, step.start)[0])

    return total._replace(taps=lax.cond(opens.any(), slopes, lambda: total.taps))


def _push(batch: Batch, inputs: Inputs) -> Inputs:
    """A change of all that is differentiated, in which no two parameters cancel."""

    def tangent(k: int, leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.full_like(leaf, (k in batch.layout.wrt) * (1 + 0.618 * k % 1))

    return batch.inputs([tangent(k, leaf) for k, leaf in enumerate(jax.tree.leaves(inputs))])

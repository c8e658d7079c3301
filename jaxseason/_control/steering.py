"""The cost of a schedule of controls, and its gradient.

The adjoint runs back through the Jacobians of the intervals between knots. Given the states at the knots,
those are independent, and are computed side by side: much faster than reversing the steps one by one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxseason._dynamics.kernels.integrate import Solution
from jaxseason._dynamics.kernels.layout import flatten
from jaxseason._dynamics.kernels.simulation import Task, solve
from jaxseason._tracing.system import State, System

Schedules = dict[str, Any]  # each control's values at the evenly spaced `task.times`

_JACOBIAN_ENTRIES = 2**14  # at a time, so that a batch stays in the cache


@functools.partial(jax.jit, static_argnames=("system", "stiff"))
def steer(system: System, task: Task, schedules: Schedules, stiff: bool) -> Solution:
    """The run under the schedules.

    Its integrals are `cost`, `idle` (the cost of the same states with the controls at the model's own
    values) and the `new` infections.
    """
    rate = task.rate
    assert rate is not None

    def integrand(t: jax.Array, y: State, params: dict[str, Any], new: State) -> dict[str, Any]:
        own = {name: task.inputs.params[name] for name in schedules}
        return dict(cost=rate(t, y, params), idle=rate(t, y, params | own), new=new)

    return solve(system, _steered(task, schedules), integrand=integrand, stiff=stiff)


@functools.partial(jax.jit, static_argnames=("system", "stiff"))
def cost_gradient(system: System, task: Task, schedules: Schedules, states: State, stiff: bool) -> Schedules:
    """The derivative of the cost by the schedules, along the `states` that `steer` gave for them."""
    starts = jax.vmap(functools.partial(flatten, system))(states)[:-1]
    intervals = starts, *jax.tree.map(_pairs, (schedules, task.times))
    jacobian = jax.jacfwd(functools.partial(_across, system, task, stiff), argnums=(0, 1))
    batch = _batch(*starts.shape)
    by_state, by_ends = jax.lax.map(
        lambda interval: jacobian(*interval), _filled(intervals, batch), batch_size=batch
    )

    def back(adjoint: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = jnp.append(adjoint, 1.0)
        return (weights[:, None] * slopes).sum(axis=0), weights

    weights = jax.lax.scan(back, jnp.zeros_like(starts[0]), by_state[: len(starts)], reverse=True)[1]
    return jax.tree.map(lambda slopes: _at_knots(weights, slopes[: len(starts)]), by_ends)


def _across(system: System, task: Task, stiff: bool, y: jax.Array, ends: Schedules, times: Any) -> jax.Array:
    """The flat state at the end of one interval, then its cost."""
    rate = task.rate
    assert rate is not None
    task = _steered(task._replace(times=times, state=y), ends)
    run = solve(
        system, task, integrand=lambda t, y, params, new: rate(t, y, params), stiff=stiff, signed=True
    )
    return jnp.append(flatten(system, {name: path[-1] for name, path in run.states.items()}), run.integrals)


def _steered(task: Task, schedules: Schedules) -> Task:
    lines = {name: functools.partial(_between, task.times, values) for name, values in schedules.items()}
    return task._replace(varying=task.varying | lines)


def _between(times: jax.Array, values: jax.Array, t: jax.Array) -> jax.Array:
    """Like a `Record`, but even spacing needs no search."""
    place = jnp.clip((t - times[0]) / (times[-1] - times[0]), 0.0, 1.0) * (len(times) - 1)
    if len(times) > 2:
        before = jnp.minimum(place.astype(jnp.int32), len(times) - 2)
        place, values = place - before, jax.lax.dynamic_slice_in_dim(values, before, 2)
    return (1 - place) * values[0] + place * values[1]


def _pairs(values: jax.Array) -> jax.Array:
    return jnp.stack([values[:-1], values[1:]], axis=1)


def _batch(intervals: int, size: int) -> int:
    batches = -(-intervals * size**2 // _JACOBIAN_ENTRIES)
    return -(-intervals // batches)


def _filled(tree: Any, batch: int) -> Any:
    """Whole batches, since a remainder would be compiled apart."""
    return jax.tree.map(lambda x: jnp.resize(x, (len(x) + -len(x) % batch, *x.shape[1:])), tree)


def _at_knots(weights: jax.Array, slopes: jax.Array) -> jax.Array:
    """A knot ends one interval and begins the next."""
    ends = jnp.einsum("ki,ki...->k...", weights, slopes, precision="highest")
    return jnp.zeros((len(ends) + 1, *ends.shape[2:])).at[:-1].add(ends[:, 0]).at[1:].add(ends[:, 1])

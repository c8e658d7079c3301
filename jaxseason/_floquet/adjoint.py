"""The discrete adjoint of one period: how ln ρ changes with every parameter and with the orbit's start.

A jump that moves adds the difference of the Hamiltonian across it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch, Code
from jaxseason._floquet.breakpoints import edge_motion, gaps, margin
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.mesh import MOST_STEPS, Mesh, Step
from jaxseason._floquet.shapes import Array, Index, Mask, Reals, Slopes, StageVectors, Vector, host
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.system import Inputs

# A step's start comes first among what it saves, and its end last.
Forward = Callable[[Invasion, Step, Vector], StageVectors]
Backward = Callable[[Invasion, tuple[int, ...], Step, StageVectors, Vector, Slopes], tuple[Vector, Slopes]]

_STRETCH = 64  # steps whose stages are held at once. Each stretch is recomputed from a checkpoint


class Objective(NamedTuple):
    """ln(leftᵀ W right), for x' = (infection × F − transfer × V) x."""

    infection: Reals
    transfer: Reals
    left: Vector
    right: Vector
    period: Reals
    slow: Mask  # x hardly moves, so no logarithm is taken


class Cotangent(NamedTuple):
    y: Vector
    x: Vector
    slopes: Slopes
    infection: Reals


class _Sweep(NamedTuple):
    z: Vector
    checkpoints: StageVectors
    saved: Array  # [steps, stages, rows, lanes]
    cotangent: Vector
    slopes: Slopes


def backward_lap(
    batch: Batch,
    mesh: Mesh,
    wrt: tuple[int, ...],
    aim: Objective,
    y: Vector,
    closing: Vector,
    forward: Forward,
    backward: Backward,
) -> Cotangent:
    """From the cotangents `closing` of y and `aim.left` of x at the period's end, back to t = 0."""
    flow, split = Invasion(batch, aim.infection, aim.transfer), len(y)
    infected = (jnp.arange(split + len(aim.right)) >= split)[:, None]
    rescaled = lanes.anywhere(aim.left != 0) & ~aim.slow
    on_cpu = batch.executor.platform == "cpu"

    def step_on(first: Index, k: Index, state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        stages = forward(flow, mesh.step(first + k), state[0])
        z = stages[-1] * jnp.where(infected, 1 / lanes.total(jnp.abs(stages[-1, split:])), 1.0)
        return z, lax.dynamic_update_index_in_dim(state[1], stages, k, 0, allow_negative_indices=False)

    def step_back(
        first: Index, saved: Array, k: Index, state: tuple[Vector, Slopes]
    ) -> tuple[Vector, Slopes]:
        (end, slopes), step, stages = state, mesh.step(first + k), saved[k]
        end *= jnp.where(infected & rescaled, 1 / lanes.total(end[split:] * stages[-1, split:]), 1.0)
        start, slopes = backward(flow, wrt, step, stages, end, slopes)
        if _edges_move(batch.code) & set(wrt):
            slopes = (*_across_edge(flow, wrt, aim.period, step, stages[0], start, slopes[:-1]), slopes[-1])
        return start, slopes

    def sweep(turn: Index, state: _Sweep) -> _Sweep:
        # Out to the last stretch, which sets the checkpoints, and then back.
        beyond = turn - (stretches - 1)
        stretch = stretches - 1 - jnp.abs(beyond)
        first = stretch * _STRETCH
        count = jnp.minimum(_STRETCH, mesh.steps - first) if on_cpu else _STRETCH
        z = jnp.where(beyond > 0, state.checkpoints[stretch], state.z)
        checkpoints = lax.dynamic_update_index_in_dim(
            state.checkpoints, z, stretch, 0, allow_negative_indices=False
        )
        z, saved = lax.fori_loop(0, count, functools.partial(step_on, first), (z, state.saved))

        def back(count: int | Index, carry: tuple[Vector, Slopes]) -> tuple[Vector, Slopes]:
            return lax.fori_loop(
                0, count, lambda j, carry: step_back(first, saved, count - 1 - j, carry), carry
            )

        if on_cpu:
            return _Sweep(z, checkpoints, saved, *back(count * (beyond >= 0), state[3:]))
        return _Sweep(
            z,
            checkpoints,
            saved,
            *lax.cond(beyond >= 0, functools.partial(back, count), lambda x: x, state[3:]),
        )

    stretches, origin = -(-mesh.steps // _STRETCH), jnp.concatenate([y, aim.right])
    stages = jax.eval_shape(lambda: forward(flow, mesh.step(jnp.array(0)), origin))
    slopes = *(jnp.zeros((*batch.code.leaves[k].shape, batch.lanes)) for k in wrt), jnp.zeros(batch.lanes)
    checkpoints, saved = (
        lax.empty((MOST_STEPS // _STRETCH, *origin.shape), origin.dtype),
        lax.empty((_STRETCH, *stages.shape), origin.dtype),
    )
    start = _Sweep(origin, checkpoints, saved, jnp.concatenate([closing, aim.left]), slopes)
    end = lax.fori_loop(0, 2 * stretches - 1, sweep, start)
    return Cotangent(end.cotangent[:split], end.cotangent[split:], end.slopes[:-1], end.slopes[-1])


@functools.lru_cache(maxsize=256)
def _edges_move(code: Code) -> frozenset[int]:
    """The leaves that may move a jump, or the period's end."""

    def edges(*leaves: Array) -> tuple[Array, Array]:
        inputs = code.inputs(leaves)
        period = code.system.period(inputs)
        return gaps(code.system, inputs, period), period

    return arguments_used(edges, *code.leaves)


def _across_edge(
    flow: Invasion,
    wrt: tuple[int, ...],
    period: Reals,
    step: Step,
    z: Vector,
    cotangent: Vector,
    slopes: Slopes,
) -> Slopes:
    """Where a step opens a smooth piece, add what moving that edge does; at t = 0, the period too."""
    batch, system = flow.batch, flow.batch.system
    opens = jnp.broadcast_to((step.start == step.opening) & (step.length > 0), period.shape)

    def motion(inputs: Inputs, edge: Array) -> tuple[Array, Array]:
        return edge_motion(system, inputs, _push(batch, wrt, inputs), edge), system.period(inputs)

    def added() -> Slopes:
        near, origin = margin(period), step.start == 0
        sides = jnp.stack([jnp.where(origin, period, step.start) - near, step.start + near])
        before, after = jax.vmap(lambda t: (cotangent * flow.rates(t, z)).sum(0))(sides)
        weights = jnp.where(opens, before - after, 0.0), jnp.where(opens & origin, before, 0.0)
        return tuple(map(jnp.add, slopes, batch.pull_back(motion, wrt, weights, step.start)[0]))

    return lax.cond(opens.any(), added, lambda: slopes)


def _push(batch: Batch, wrt: tuple[int, ...], inputs: Inputs) -> Inputs:
    """A change of all that is differentiated, in which no two parameters cancel."""

    def tangent(k: int, leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return host.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.full_like(leaf, (k in wrt) * (1 + 0.618 * k % 1))

    return batch.code.inputs([tangent(k, leaf) for k, leaf in enumerate(jax.tree.leaves(inputs))])

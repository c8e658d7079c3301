"""The discrete adjoint of one period: how ln ρ changes with every parameter and with the orbit's start.

The mesh moves with its edges. That gives the effect of a jump's time, and it keeps each node's distance from
the end of a square root, where the derivative at a fixed time is infinite.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes, pulses
from jaxseason._floquet.batch import Batch, Code
from jaxseason._floquet.breakpoints import edge_motion, gaps
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.mesh import MOST_STEPS, Mesh, Step
from jaxseason._floquet.shapes import Array, Index, Mask, Reals, Slopes, StageVectors, Vector, host
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.system import Inputs

# A step's start comes first among what it saves, and its end last.
Forward = Callable[[Invasion, Step, Vector], StageVectors]
Backward = Callable[[Invasion, tuple[int, ...], Step, StageVectors, Vector, Slopes], tuple[Vector, Slopes]]

# Steps whose stages are held at once. Each stretch but the last is recomputed from a checkpoint.
_STRETCH_ON_CPU, _STRETCH_ELSEWHERE = 128, 64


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
    flow, split = (
        Invasion(batch, aim.infection, aim.transfer, bool(edges_move(batch.code) & set(wrt))),
        len(y),
    )
    infected = (jnp.arange(split + len(aim.right)) >= split)[:, None]
    rescaled = lanes.anywhere(aim.left != 0) & ~aim.slow
    on_cpu = batch.on_cpu
    length = _STRETCH_ON_CPU if on_cpu else _STRETCH_ELSEWHERE
    lead = -mesh.steps % length if on_cpu else 0  # so that the short stretch is one that is recomputed
    if batch.system.pulses:
        forward, backward = _after_pulses(forward, backward)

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
        return start, _with_edges(batch, wrt, aim.period, step, slopes) if flow.elastic else slopes

    def sweep(turn: Index, state: _Sweep) -> _Sweep:
        # Out to the last stretch, which sets the checkpoints, and then back.
        beyond = turn - (stretches - 1)
        stretch = stretches - 1 - jnp.abs(beyond)
        first = jnp.maximum(stretch * length - lead, 0)
        count = length - lead * (stretch == 0) if on_cpu else length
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

    stretches, origin = -(-mesh.steps // length), jnp.concatenate([y, aim.right])
    stages = jax.eval_shape(lambda: forward(flow, mesh.step(jnp.array(0)), origin))
    slopes = *(jnp.zeros((*batch.code.leaves[k].shape, batch.lanes)) for k in wrt), jnp.zeros(batch.lanes)
    slopes += (jnp.zeros(batch.lanes),) * 2 * flow.elastic
    checkpoints, saved = (
        lax.empty((MOST_STEPS // length, *origin.shape), origin.dtype),
        lax.empty((length, *stages.shape), origin.dtype),
    )
    start = _Sweep(origin, checkpoints, saved, jnp.concatenate([closing, aim.left]), slopes)
    end = lax.fori_loop(0, 2 * stretches - 1, sweep, start)
    return Cotangent(
        end.cotangent[:split], end.cotangent[split:], end.slopes[: len(wrt)], end.slopes[len(wrt)]
    )


def _after_pulses(forward: Forward, backward: Backward) -> tuple[Forward, Backward]:
    """Steps that begin with the pulses that are due, and save the state before those too."""

    def pulsed_forward(flow: Invasion, step: Step, z: Vector) -> StageVectors:
        opened = pulses.at_opening(flow.batch, step, functools.partial(pulses.both, flow.batch), z)
        return jnp.concatenate([z[None], forward(flow, step, opened)])

    def pulsed_backward(
        flow: Invasion, wrt: tuple[int, ...], step: Step, saved: StageVectors, end: Vector, slopes: Slopes
    ) -> tuple[Vector, Slopes]:
        return pulses.pull_back(flow, wrt, step, saved[0], *backward(flow, wrt, step, saved[1:], end, slopes))

    return pulsed_forward, pulsed_backward


@functools.lru_cache(maxsize=256)
def edges_move(code: Code) -> frozenset[int]:
    """The leaves that may move an edge, or the period's end."""

    def edges(*leaves: Array) -> object:
        inputs = code.inputs(leaves)
        period = code.system.period(inputs)
        return gaps(code.system, inputs, period), period

    return arguments_used(edges, *code.leaves)


def _with_edges(batch: Batch, wrt: tuple[int, ...], period: Reals, step: Step, slopes: Slopes) -> Slopes:
    """Where a step opens a smooth piece, pass the slopes by its ends on to the leaves that move them."""
    system, (*by_leaves, by_infection, by_opening, by_closing) = batch.system, slopes
    opens = jnp.broadcast_to(step.opens, period.shape)

    def motion(inputs: Inputs, edges: Array) -> tuple[Array, Array]:
        moved = functools.partial(edge_motion, system, inputs, push_of(batch, wrt, inputs))
        return jax.vmap(moved)(edges), system.period(inputs)

    def added() -> Slopes:
        # The period's end moves with the period, and with an edge at t = 0.
        last, origin = step.closing == period, step.opening == 0
        edges = jnp.stack([jnp.where(last, 0.0, step.closing), 0 * period])
        weights = jnp.where(opens, jnp.stack([by_closing, origin * by_opening]), 0.0)
        pulled = batch.pull_back(motion, wrt, (weights, last * weights[0]), edges)[0]
        ends = jnp.where(opens, 0.0, by_opening), jnp.where(opens, by_opening, by_closing)
        return *map(jnp.add, by_leaves, pulled), by_infection, *ends

    return lax.cond(opens.any(), added, lambda: slopes)


def push_of(batch: Batch, wrt: tuple[int, ...], inputs: Inputs) -> Inputs:
    """A change of all that is differentiated, in which no two parameters cancel."""

    def tangent(k: int, leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return host.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.full_like(leaf, (k in wrt) * (1 + 0.618 * k % 1))

    return batch.code.inputs([tangent(k, leaf) for k, leaf in enumerate(jax.tree.leaves(inputs))])

"""The discrete adjoint of one period: how ln ρ changes with every parameter and with the orbit's start.

If a step maps z to Φ(z, θ), the cotangent μ goes back through it as μ ← (∂Φ/∂z)ᵀ μ, and the gradient gains
(∂Φ/∂θ)ᵀ μ. That is the exact derivative of the discrete solution (Hager 2000, Numer. Math. 87:247). The
forward solution is kept only at checkpoints, and each segment between two is integrated again on the way
back.

The mesh moves with its breakpoints. That gives the effect of a jump's time, and it keeps each node's distance
from the end of a square root, where the derivative at a fixed time is infinite.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code
from jaxseason._floquet.batching.shapes import (
    Array,
    Gradients,
    Index,
    Mask,
    Reals,
    StageVectors,
    Vector,
    host,
)
from jaxseason._floquet.problem import pulses
from jaxseason._floquet.problem.breakpoints import breakpoint_motion, gaps
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import Linearised, at_opening, before_pulses
from jaxseason._floquet.problem.linearised import free_pulse
from jaxseason._floquet.problem.mesh import Mesh, Step
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.system import Inputs, State

# A step's start comes first among what it saves, and its end last.
ForwardStep = Callable[[Linearised, Step, Vector], StageVectors]
BackwardStep = Callable[
    [Linearised, tuple[int, ...], Step, StageVectors, Vector, Gradients], tuple[Vector, Gradients]
]

# Steps whose stages are held at once. Each segment but the last is recomputed from a checkpoint.
_SEGMENT_ON_CPU, _SEGMENT_ELSEWHERE = 128, 64
SLOW_PACE = 1e-15  # as a factor on F and V, at which only their means matter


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
    gradients: Gradients
    infection: Reals


class _Reversal(NamedTuple):
    z: Vector
    checkpoints: StageVectors
    saved: Array  # [steps, stages, rows, lanes]
    cotangent: Vector
    gradients: Gradients


def adjoint_period(
    orbit: Coordinates,
    mesh: Mesh,
    wrt: tuple[int, ...],
    aim: Objective,
    closing: Vector,
    forward: ForwardStep,
    backward: BackwardStep,
) -> Cotangent:
    """From the cotangents `closing` of the orbit's unknowns and `aim.left` of x, back to t = 0."""
    batch, y = orbit.batch, orbit.origin
    elastic = bool(breakpoint_leaves(batch.code) & set(wrt))
    flow, split = Linearised(orbit.scaled, aim.infection, aim.transfer, elastic), len(y)
    infected = (jnp.arange(split + len(aim.right)) >= split)[:, None]
    rescaled = lanes.anywhere(aim.left != 0) & ~aim.slow
    on_cpu = batch.on_cpu
    length = _SEGMENT_ON_CPU if on_cpu else _SEGMENT_ELSEWHERE
    lead = -mesh.steps % length if on_cpu else 0  # so that the short segment is one that is recomputed
    if batch.system.pulses:
        forward, backward = _after_pulses(forward, backward)

    def step_on(first: Index, k: Index, state: tuple[Vector, Array]) -> tuple[Vector, Array]:
        stages = forward(flow, mesh.step(first + k), state[0])
        z = stages[-1] * jnp.where(infected, 1 / lanes.total(jnp.abs(stages[-1, split:])), 1.0)
        return z, lax.dynamic_update_index_in_dim(state[1], stages, k, 0, allow_negative_indices=False)

    def step_back(
        first: Index, saved: Array, k: Index, state: tuple[Vector, Gradients]
    ) -> tuple[Vector, Gradients]:
        (end, gradients), step, stages = state, mesh.step(first + k), saved[k]
        end *= jnp.where(infected & rescaled, 1 / lanes.total(end[split:] * stages[-1, split:]), 1.0)
        start, gradients = backward(flow, wrt, step, stages, end, gradients)
        return start, _with_breakpoints(
            batch, wrt, aim.period, step, gradients
        ) if flow.elastic else gradients

    def sweep(turn: Index, state: _Reversal) -> _Reversal:
        # Out to the last segment, which sets the checkpoints, and then back.
        beyond = turn - (segments - 1)
        segment = segments - 1 - jnp.abs(beyond)
        first = jnp.maximum(segment * length - lead, 0)
        count = length - lead * (segment == 0) if on_cpu else length
        z = jnp.where(beyond > 0, state.checkpoints[segment], state.z)
        checkpoints = lax.dynamic_update_index_in_dim(
            state.checkpoints, z, segment, 0, allow_negative_indices=False
        )
        z, saved = lax.fori_loop(0, count, functools.partial(step_on, first), (z, state.saved))

        def back(count: int | Index, carry: tuple[Vector, Gradients]) -> tuple[Vector, Gradients]:
            return lax.fori_loop(
                0, count, lambda j, carry: step_back(first, saved, count - 1 - j, carry), carry
            )

        if on_cpu:
            return _Reversal(z, checkpoints, saved, *back(count * (beyond >= 0), state[3:]))
        return _Reversal(
            z,
            checkpoints,
            saved,
            *lax.cond(beyond >= 0, functools.partial(back, count), lambda x: x, state[3:]),
        )

    segments, origin = -(-mesh.steps // length), jnp.concatenate([y, aim.right])
    stages = jax.eval_shape(lambda: forward(flow, mesh.step(jnp.array(0)), origin))
    gradients = *(jnp.zeros((*batch.code.leaves[k].shape, batch.lanes)) for k in wrt), jnp.zeros(batch.lanes)
    gradients += (jnp.zeros(batch.lanes),) * 2 * flow.elastic
    checkpoints, saved = (
        lax.empty((mesh.room // length, *origin.shape), origin.dtype),
        lax.empty((length, *stages.shape), origin.dtype),
    )
    start = _Reversal(origin, checkpoints, saved, jnp.concatenate([closing, aim.left]), gradients)
    end = lax.fori_loop(0, 2 * segments - 1, sweep, start)
    return Cotangent(
        end.cotangent[:split], end.cotangent[split:], end.gradients[: len(wrt)], end.gradients[len(wrt)]
    )


def _after_pulses(forward: ForwardStep, backward: BackwardStep) -> tuple[ForwardStep, BackwardStep]:
    """Steps that begin with the pulses that are due, and save the state before those too."""

    def pulsed_forward(flow: Linearised, step: Step, z: Vector) -> StageVectors:
        return jnp.concatenate([z[None], forward(flow, step, at_opening(flow, step, z))])

    def pulsed_backward(
        flow: Linearised,
        wrt: tuple[int, ...],
        step: Step,
        saved: StageVectors,
        end: Vector,
        gradients: Gradients,
    ) -> tuple[Vector, Gradients]:
        return _across_pulses(
            flow, wrt, step, saved[0], *backward(flow, wrt, step, saved[1:], end, gradients)
        )

    return pulsed_forward, pulsed_backward


@functools.lru_cache(maxsize=256)
def breakpoint_leaves(code: Code) -> frozenset[int]:
    """The leaves that may move a breakpoint, or the period's end."""

    def breakpoints(*leaves: Array) -> object:
        inputs = code.inputs(leaves)
        period = code.system.period(inputs)
        return gaps(code.system, inputs, period), period

    return arguments_used(breakpoints, *code.leaves)


def _with_breakpoints(
    batch: Batch, wrt: tuple[int, ...], period: Reals, step: Step, gradients: Gradients
) -> Gradients:
    """Where a step opens a smooth piece, pass the gradients by its ends on to the leaves that move them."""
    system, (*by_leaves, by_infection, by_opening, by_closing) = batch.system, gradients
    opens = jnp.broadcast_to(step.opens, period.shape)

    def motion(inputs: Inputs, breakpoints: Array) -> tuple[Array, Array]:
        moved = functools.partial(breakpoint_motion, system, inputs, push_of(batch, wrt, inputs))
        return jax.vmap(moved)(breakpoints), system.period(inputs)

    def added() -> Gradients:
        # The period's end moves with the period, and with a breakpoint at t = 0.
        last, origin = step.closing == period, step.opening == 0
        breakpoints = jnp.stack([jnp.where(last, 0.0, step.closing), 0 * period])
        weights = jnp.where(opens, jnp.stack([by_closing, origin * by_opening]), 0.0)
        pulled = batch.pull_back(motion, wrt, (weights, last * weights[0]), breakpoints)[0]
        ends = jnp.where(opens, 0.0, by_opening), jnp.where(opens, by_opening, by_closing)
        return *map(jnp.add, by_leaves, pulled), by_infection, *ends

    return lax.cond(opens.any(), added, lambda: gradients)


def push_of(batch: Batch, wrt: tuple[int, ...], inputs: Inputs) -> Inputs:
    """A change of all that is differentiated, in which no two parameters cancel."""

    def tangent(k: int, leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return host.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.full_like(leaf, (k in wrt) * (1 + lanes.GOLDEN * k % 1))

    return batch.code.inputs([tangent(k, leaf) for k, leaf in enumerate(jax.tree.leaves(inputs))])


def _across_pulses(
    flow: Linearised, wrt: Sequence[int], step: Step, z: Vector, cotangent: Vector, gradients: Gradients
) -> tuple[Vector, Gradients]:
    """Back across the pulses that open this step, to z. `gradients` are as `Linearised` has them.

    A pulse that comes later by dt adds dt times the jump in the Hamiltonian, cotangent · rates. It does not
    move its breakpoint, which a jump of the field or another pulse may share; nor does a breakpoint move it.
    """
    batch, system = flow.batch, flow.batch.system
    timed = flow.elastic or bool(_timing_leaves(batch) & set(wrt))

    def hamiltonian(z: Vector, cotangent: Vector) -> Reals:
        return lanes.total(cotangent * flow.rates(step.time(0.0), z))

    def pulse(k: int, inputs: Inputs, _: Reals, y: State, x: State) -> tuple[State, State]:
        return free_pulse(system, k, inputs, y), pulses.pulsed_infected(system, k, inputs, y, x)

    def time(k: int, inputs: Inputs, _: Reals) -> Array:
        return system.pulse_times(inputs)[k]

    def back(k: int, z: Vector, pulsed: Vector, carry: tuple[Vector, Gradients]) -> tuple[Vector, Gradients]:
        (later, gradients), zero = carry, jnp.zeros(batch.lanes)
        added, parts = batch.pull_back(
            functools.partial(pulse, k), wrt, flow.parts(later), zero, *flow.parts(z)
        )
        earlier, by_time = flow.joined(*parts), zero
        if timed:
            by_time = hamiltonian(z, earlier) - hamiltonian(pulsed, later)
            added = tuple(
                map(jnp.add, added, batch.pull_back(functools.partial(time, k), wrt, by_time, zero)[0])
            )
        return earlier, tuple(map(jnp.add, gradients, (*added, zero, *[-by_time, zero] * flow.elastic)))

    return before_pulses(flow, step, z, (cotangent, gradients), back)


def _timing_leaves(batch: Batch) -> frozenset[int]:
    return arguments_used(
        lambda *leaves: batch.system.pulse_times(batch.code.inputs(leaves)), *batch.code.leaves
    )

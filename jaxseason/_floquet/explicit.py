"""The first pass's method: explicit steps on even meshes. Only the lap of one period is compiled."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet import lanes, lawson, linearised, pulses
from jaxseason._floquet.adjoint import Cotangent, Objective, backward_lap
from jaxseason._floquet.averages import marched_averages, state_strays
from jaxseason._floquet.batch import (
    FEWEST_BUSY_LANES,
    Batch,
    Static,
    busy_kernel,
    gradient_kernel,
    kernel,
    several_blocks,
)
from jaxseason._floquet.features import Features, Path, cubic_path, marched_features
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.loops import Shared, namespace, take
from jaxseason._floquet.mesh import Carry, Mesh, Nodes, Step, march, take_step
from jaxseason._floquet.method import Averages, PeriodMap, marched_period_map
from jaxseason._floquet.perron import Perron, perron
from jaxseason._floquet.shapes import Array, Index, Mask, Matrix, Reals, Slopes, StageVectors, Vector
from jaxseason._model.precision import working_dtype
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised

_TIED = 1e-9  # a smaller gap between the eigenvalues is a tie
_WATCHED = 0, 3  # the stages at the start and in the middle of a step


class Lap(NamedTuple):
    y: Vector
    x: Vector
    floored: Array  # the entries of x that came near the least float, where steps no longer shrink them
    sound: Mask  # the signs of y, F, V and the pulses held


def runge_kutta_step(
    batch: Batch, rates: Callable[[Reals, Carry], Carry], step: Step, z: Carry, busy: bool = False
) -> tuple:
    unrolled = not batch.on_cpu or (busy and batch.lanes >= FEWEST_BUSY_LANES)
    return take_step(lawson.Lawson5(unrolled), rates, step, z)


def lap(batch: Batch, mesh: Mesh, y: Vector, x: Vector, infection: Reals, *, watched: bool = False) -> Lap:
    """One period of the uninfected and of one vector of infected. Only if `watched` does `sound` count."""
    found = _lap(batch, mesh, y, x, infection, Shared(watched))
    return found._replace(
        x=batch.xp.where(lanes.anywhere(found.floored & _regrown(found.x)), np.nan, found.x)
    )


def _floor() -> float:
    return float(np.finfo(working_dtype()).tiny) ** 0.95


def _regrown(x: Array) -> Array:
    """What grows back from the floor is too large."""
    return lanes.epsilon() * abs(x) > _floor()


@busy_kernel
def _lap(batch: Batch, mesh: Mesh, y: Vector, x: Vector, infection: Reals, watched: Shared[bool]) -> Lap:
    flow, seasonal = Invasion(batch, infection), linearised.is_seasonal(batch)
    rates = flow.rates if seasonal else lambda t, x: flow.spread(t, y, x)

    def near_floor(z: Vector) -> Array:
        return (abs(z[-len(x) :]) < _floor()) & (z[-len(x) :] != 0)

    def watch(step: Step, stages: tuple[Vector, ...], sound: Mask) -> Mask:
        times = jnp.stack([step.time(lawson.FRACTIONS[k]) for k in _WATCHED])
        states = jnp.stack([stages[k][: len(y)] if seasonal else y for k in _WATCHED])

        def at_stage(k: Index, sound: Mask) -> Mask:
            t, there = times[k], states[k]
            return sound & linearised.signs_hold(batch, t, there) & ~state_strays(batch, t, there)

        if batch.on_cpu:
            return lax.fori_loop(0, watched.value * len(_WATCHED), at_stage, sound)
        return lax.fori_loop(0, len(_WATCHED), at_stage, sound, unroll=True)

    def advance(step: Step, state: tuple[Vector, Mask, Array]) -> tuple[Vector, Mask, Array]:
        z, sound, floored = state
        end, _, found = runge_kutta_step(batch, rates, step, z, busy=True)
        # Only a point that has neighbours needs watching.
        return (
            end,
            watch(step, found["stages"], sound) if batch.swept else sound,
            floored | near_floor(z),
        )

    def pulse(k: int, state: tuple[Vector, Mask, Array]) -> tuple[Vector, Mask, Array]:
        z, sound, floored = state
        if batch.swept:
            sound &= pulses.status(batch, k, z[: len(y)] if seasonal else y) == Status.OK
        return pulses.both(batch, k, z) if seasonal else pulses.infected(batch, k, y, z), sound, floored

    start, onward = jnp.concatenate([y, x]) if seasonal else x, pulses.before(batch, pulse, advance)
    z, sound, floored = march(batch, mesh, onward, (start, jnp.ones(batch.lanes, bool), near_floor(start)))
    return Lap(z[: len(y)] if seasonal else y, z[-len(x) :], floored, sound)


def monodromy(batch: Batch, mesh: Mesh, y: Vector, infection: Reals) -> Matrix:
    """Each column is a lane of the same kernel."""
    xp, size = batch.xp, batch.system.size(batch.system.infected)
    batch, mesh, y, infection = take((batch, mesh, y, infection), xp.tile(xp.arange(batch.lanes), size))
    x = xp.repeat(xp.eye(size), batch.lanes // size, axis=1)
    found = _lap(batch, mesh, y, x, infection, Shared(False))
    matrix, floored = (part.reshape(size, size, -1) for part in (found.x, found.floored))
    if xp is np and not floored.any():
        return matrix
    # A compartment that has emptied is rightly filled again, unless its whole strain was at the floor.
    in_strain = (matrix != 0) & lanes.transposed(matrix != 0)
    stuck = ~lanes.anywhere(in_strain & ~floored, 0) & _regrown(lanes.diagonal(matrix))
    return xp.where(stuck, np.nan, matrix)


def spectrum(batch: Batch, mesh: Mesh, y: Vector, infection: Reals) -> Perron:
    return spectrum_of(batch, monodromy(batch, mesh, y, infection))


def spectrum_of(batch: Batch, matrix: Matrix) -> Perron:
    found, xp = perron(matrix), namespace(matrix)
    # A zero on the diagonal is an underflow, which may have wiped out the strain that ends up dominant.
    whole = lanes.everywhere(xp.isfinite(found.log_diagonal))
    if batch.system.pulses_change(batch.system.infected):
        # Where pulses send the infected round a cycle of compartments, a tie may be one of size alone.
        whole &= found.gap > _TIED
    return found._replace(log_radius=xp.where(whole, found.log_radius, xp.nan))


@kernel
def period_map(batch: Batch, mesh: Mesh, y: Vector) -> PeriodMap:
    def advance(step: Step, y: Vector, matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
        (end, matrix), _, stages = runge_kutta_step(
            batch, lambda t, z: linearised.variation(batch, t, *z), step, (y, matrix)
        )
        # The last stage is a method of order 2 for the step's end.
        return stages["change"][0], matrix, end - stages["stages"][-1][0]

    return marched_period_map(batch, mesh, y, advance, explicit=True)


@kernel
def averages(batch: Batch, mesh: Mesh, y: Vector) -> Averages:
    return marched_averages(batch, mesh, y, follow)


@kernel
def features(batch: Batch, mesh: Mesh, y: Vector) -> Features:
    return marched_features(batch, mesh, y, _dense_step)


def _dense_step(batch: Batch, step: Step, y: Vector) -> tuple[Vector, Path]:
    """Hermite's cubic, from the values and the slopes at the step's ends."""
    change = follow(batch, step, y).change
    opening, closing = (
        step.length * linearised.drift(batch, step.time(share), y + share * change)
        if linearised.is_seasonal(batch)
        else change
        for share in (0.0, 1.0)
    )
    return change, cubic_path(y, lawson.hermite(change, opening, closing))


def follow(batch: Batch, step: Step, y: Vector) -> Nodes:
    stages, change = (y,) * len(lawson.WEIGHTS), jnp.zeros_like(y)
    if linearised.is_seasonal(batch):
        found = runge_kutta_step(batch, functools.partial(linearised.drift, batch), step, y)[2]
        stages, change = found["stages"], found["change"]
    used = [k for k, weight in enumerate(lawson.WEIGHTS) if weight]
    times = step.time(jnp.array([lawson.FRACTIONS[k] for k in used])[:, None])
    return Nodes(times, jnp.stack([stages[k] for k in used]), tuple(lawson.WEIGHTS[k] for k in used), change)


@gradient_kernel
@several_blocks
def adjoint(
    batch: Batch, mesh: Mesh, wrt: Static[tuple[int, ...]], aim: Objective, y: Vector, closing: Vector
) -> Cotangent:
    return backward_lap(batch, mesh, wrt.value, aim, y, closing, _forward, _backward)


def _forward(flow: Invasion, step: Step, z: Vector) -> StageVectors:
    end, _, found = runge_kutta_step(flow.batch, flow.rates, step, z, busy=True)
    return jnp.stack([*found["stages"], end])


def _backward(
    flow: Invasion, wrt: tuple[int, ...], step: Step, stages: StageVectors, end: Vector, slopes: Slopes
) -> tuple[Vector, Slopes]:
    """The transposed step. Its stages are a rolled loop, so that the field's derivative is compiled once."""
    count = len(lawson.WEIGHTS)

    def stage(j: Index, state: tuple[Array, Slopes]) -> tuple[Array, Slopes]:
        # `later` holds the cotangents of the stages after the first, and of the step's end.
        (later, slopes), i = state, count - 1 - j
        pushed = _pushed(flow.batch, step, i, later)
        t = step.time(jnp.array(lawson.FRACTIONS)[i])
        pulled, added = flow.pull_back(wrt, t, stages[i], materialised(pushed), step.piece)
        return lax.dynamic_update_index_in_dim(later, pulled, i, 0, allow_negative_indices=False), tuple(
            map(jnp.add, slopes, added)
        )

    blank = jnp.concatenate([jnp.zeros((count, *end.shape)), end[None]])
    cotangents, slopes = lax.fori_loop(0, count, stage, (blank, slopes))
    return lanes.total(cotangents, 0), slopes


def _pushed(batch: Batch, step: Step, i: Index, later: StageVectors) -> Vector:
    """The cotangent of the rates at stage i."""
    columns = np.array([*lawson.COUPLING[1:], lawson.WEIGHTS]).T.tolist()

    def summed(shares: Iterable[float | Array]) -> Vector:
        return step.length * lawson.combined(list(shares), list(later[1:]))

    if batch.on_cpu and batch.lanes >= FEWEST_BUSY_LANES:
        # Half the shares are 0, and reading a stage costs more than a branch does.
        return lax.switch(i, [functools.partial(summed, column) for column in columns])
    return summed(jnp.array(columns)[i])

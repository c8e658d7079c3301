"""The kernels of the explicit method: one period of each equation, by Lawson's Runge–Kutta steps."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import (
    FEWEST_BUSY_LANES,
    Batch,
    Static,
    busy_kernel,
    gradient_kernel,
    kernel,
    several_blocks,
)
from jaxseason._floquet.batching.loops import Shared, namespace, take, unshared
from jaxseason._floquet.batching.shapes import (
    Array,
    Gradients,
    Index,
    Mask,
    Matrix,
    Reals,
    StageVectors,
    Vector,
)
from jaxseason._floquet.methods import chebyshev, lawson
from jaxseason._floquet.methods.adjoint import Cotangent, Objective, adjoint_period
from jaxseason._floquet.methods.averages import Averages, marched_averages, state_strays
from jaxseason._floquet.methods.expansion import Centre, Expansion, expansion
from jaxseason._floquet.methods.features import DensePath, Features, cubic_path, marched_features
from jaxseason._floquet.methods.period_map import PeriodMap, marched_period_map
from jaxseason._floquet.methods.sampling import marched_samples
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import (
    DiseaseFree,
    Equation,
    Linearised,
    LinearisedAtRest,
    Variational,
    march,
)
from jaxseason._floquet.problem.mesh import Carry, Mesh, Nodes, Step, UniformMesh, take_step
from jaxseason._floquet.spectral.perron import Perron, perron
from jaxseason._model.precision import working_dtype
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised

_TIED = 1e-9  # a smaller gap between the eigenvalues is a tie
_WATCHED = 0, 3  # the stages at the start and in the middle of a step


class Propagated(NamedTuple):
    """The uninfected and one vector of infected, a period later."""

    y: Vector
    x: Vector
    floored: Array  # the entries of x that came near the least float, where steps no longer shrink them
    sound: Mask  # the signs of y, F, V and the pulses held


def runge_kutta_step(
    batch: Batch, rates: Callable[[Reals, Carry], Carry], step: Step, z: Carry, busy: bool = False
) -> tuple:
    unrolled = not batch.on_cpu or (busy and batch.lanes >= FEWEST_BUSY_LANES)
    return take_step(lawson.Lawson5(unrolled), rates, step, z)


def change_over(
    batch: Batch, rates: Callable[[Reals, Carry], Carry], step: Step, z: Carry, unrolled: bool = False
) -> Carry:
    """Of z in one step: Lawson's, or Chebyshev's on a mesh for a stiff flow."""
    if step.stiffness is not None:
        return chebyshev.change_over(rates, step, z)
    return take_step(lawson.Lawson5(unrolled or not batch.on_cpu), rates, step, z)[2]["change"]


def propagate(
    batch: Batch, mesh: Mesh, y: Vector, x: Vector, infection: Reals, *, watched: bool = False
) -> Propagated:
    """The period map of the linearised system. Only if `watched` does `sound` count."""
    found = _propagate(batch, mesh, y, x, infection, Shared(watched))
    spoilt = lanes.anywhere(found.floored & _regrown(found.x))
    return found._replace(x=batch.xp.where(spoilt, np.nan, found.x))


def _floor() -> float:
    return float(np.finfo(working_dtype()).tiny) ** 0.95


def _regrown(x: Array) -> Array:
    """What grows back from the floor is too large."""
    return lanes.epsilon() * abs(x) > _floor()


@busy_kernel
def _propagate(
    batch: Batch, mesh: Mesh, y: Vector, x: Vector, infection: Reals, watched: Shared[bool]
) -> Propagated:
    flow, seasonal = Linearised(batch, infection), linearised.is_seasonal(batch)
    equation: Equation[Vector] = flow if seasonal else LinearisedAtRest(flow, y)

    def uninfected(z: Vector) -> Vector:
        return z[: len(y)] if seasonal else y

    def near_floor(z: Vector) -> Array:
        return (abs(z[-len(x) :]) < _floor()) & (z[-len(x) :] != 0)

    def watch(step: Step, stages: tuple[Vector, ...], sound: Mask) -> Mask:
        times = jnp.stack([step.time(lawson.FRACTIONS[k]) for k in _WATCHED])
        states = jnp.stack([uninfected(stages[k]) for k in _WATCHED])

        def at_stage(k: Index, sound: Mask) -> Mask:
            t, there = times[k], states[k]
            return sound & linearised.signs_hold(batch, t, there) & ~state_strays(batch, t, there)

        if batch.on_cpu:
            return lax.fori_loop(0, watched.value * len(_WATCHED), at_stage, sound)
        return lax.fori_loop(0, len(_WATCHED), at_stage, sound, unroll=True)

    # Only a point that has neighbours needs watching.
    def advance(step: Step, z: Vector, seen: tuple[Mask, Array]) -> tuple[Vector, tuple[Mask, Array]]:
        end, _, found = runge_kutta_step(batch, equation.rates, step, z, busy=True)
        return end, (
            watch(step, found["stages"], seen[0]) if batch.swept else seen[0],
            seen[1] | near_floor(z),
        )

    def watch_pulse(k: int, z: Vector, _: Vector, seen: tuple[Mask, Array]) -> tuple[Mask, Array]:
        return seen[0] & (pulses.status(batch, k, uninfected(z)) == Status.OK), seen[1]

    start = jnp.concatenate([y, x]) if seasonal else x
    blank = jnp.ones(batch.lanes, bool), near_floor(start)
    z, (sound, floored) = march(equation, mesh, advance, start, blank, watch_pulse if batch.swept else None)
    return Propagated(uninfected(z), z[-len(x) :], floored, sound)


def monodromy(batch: Batch, mesh: Mesh, y: Vector, infection: Reals) -> Matrix:
    """Each column is a lane of the same kernel."""
    xp, size = batch.xp, batch.system.size(batch.system.infected)
    batch, mesh, y, infection = take((batch, mesh, y, infection), xp.tile(xp.arange(batch.lanes), size))
    x = xp.repeat(xp.eye(size), batch.lanes // size, axis=1)
    found = _propagate(batch, mesh, y, x, infection, Shared(False))
    matrix, floored = (part.reshape(size, size, -1) for part in (found.x, found.floored))
    if xp is np and not floored.any():
        return matrix
    # An emptied compartment is rightly filled again, unless its whole irreducible block was at the floor.
    in_block = (matrix != 0) & lanes.transposed(matrix != 0)
    stuck = ~lanes.anywhere(in_block & ~floored, 0) & _regrown(lanes.diagonal(matrix))
    return xp.where(stuck, np.nan, matrix)


def spectrum_of(batch: Batch, matrix: Matrix) -> Perron:
    found, xp = perron(matrix), namespace(matrix)
    # A zero on the diagonal is an underflow, which may have wiped out the block that ends up dominant.
    whole = lanes.everywhere(xp.isfinite(found.log_diagonal))
    if batch.system.pulses_change(batch.system.infected):
        # Where pulses send the infected round a cycle of compartments, a tie may be one of size alone.
        whole &= found.gap > _TIED
    return found._replace(log_radius=xp.where(whole, found.log_radius, xp.nan))


@kernel
def period_map(batch: Batch, mesh: Mesh, y: Vector, gauged: Mask) -> PeriodMap:
    def advance(step: Step, y: Vector, matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
        if step.stiffness is not None:  # it has no estimate of its error
            change, more = change_over(batch, Variational(batch).rates, step, (y, matrix))
            return change, matrix + more, 0 * y
        (end, matrix), _, stages = runge_kutta_step(batch, Variational(batch).rates, step, (y, matrix))
        # The last stage is a method of order 2 for the step's end.
        return stages["change"][0], matrix, end - stages["stages"][-1][0]

    return marched_period_map(Coordinates.plain(batch, y), mesh, y, advance, explicit=True, wanted=gauged)


@kernel
def averages(batch: Batch, mesh: Mesh, y: Vector) -> Averages:
    return marched_averages(Coordinates.plain(batch, y), mesh, follow)


@busy_kernel
def unwatched_averages(batch: Batch, mesh: Mesh, y: Vector) -> Averages:
    """For an orbit along which `propagate` has already watched the signs."""
    return marched_averages(
        Coordinates.plain(batch, y), mesh, functools.partial(follow, busy=True), watched=False
    )


@kernel
def features(batch: Batch, mesh: Mesh, y: Vector) -> Features:
    return marched_features(Coordinates.plain(batch, y), mesh, _dense_step)


def _dense_step(orbit: Coordinates, step: Step, y: Vector) -> tuple[Vector, DensePath]:
    """Hermite's cubic, from the values and the slopes at the step's ends."""
    batch, change = orbit.batch, follow(orbit, step, y).change
    opening, closing = (
        step.length * linearised.disease_free_rates(batch, step.time(share), y + share * change)
        if linearised.is_seasonal(batch)
        else change
        for share in (0.0, 1.0)
    )
    return change, cubic_path(y, lawson.hermite(change, opening, closing))


@kernel
def sampled_orbit(batch: Batch, mesh: Mesh, y: Vector, times: Vector) -> StageVectors:
    return marched_samples(Coordinates.plain(batch, y), mesh, times, follow)


def follow(orbit: Coordinates, step: Step, y: Vector, busy: bool = False) -> Nodes:
    batch, stages, change = orbit.batch, (y,) * len(lawson.WEIGHTS), jnp.zeros_like(y)
    if linearised.is_seasonal(batch) and step.stiffness is not None:
        change = change_over(batch, DiseaseFree(batch).rates, step, y)
        return Nodes(step.time(jnp.array([[0.0], [1.0]])), jnp.stack([y, y + change]), (0.5, 0.5), change)
    if linearised.is_seasonal(batch):
        found = runge_kutta_step(batch, DiseaseFree(batch).rates, step, y, busy)[2]
        stages, change = found["stages"], found["change"]
    used = [k for k, weight in enumerate(lawson.WEIGHTS) if weight]
    times = step.time(jnp.array([lawson.FRACTIONS[k] for k in used])[:, None])
    return Nodes(times, jnp.stack([stages[k] for k in used]), tuple(lawson.WEIGHTS[k] for k in used), change)


@kernel
def expanded(batch: Batch, mesh: UniformMesh, y: Vector, centre: Centre) -> Expansion:
    def advance(_: Coordinates, flow: Linearised, step: Step, z: Vector) -> tuple[Vector, Reals]:
        return runge_kutta_step(batch, flow.rates, step, z)[0], jnp.zeros(batch.lanes)

    return expansion(batch, mesh, unshared(mesh.breakpoints), y, centre, Coordinates.plain, advance)


@gradient_kernel
@several_blocks
def adjoint(
    batch: Batch, mesh: UniformMesh, wrt: Static[tuple[int, ...]], aim: Objective, y: Vector, closing: Vector
) -> Cotangent:
    steps = (_forward, _backward) if mesh.stiffness is None else (chebyshev.forward, chebyshev.backward)
    return adjoint_period(Coordinates.plain(batch, y), mesh, wrt.value, aim, closing, *steps)


def _forward(flow: Linearised, step: Step, z: Vector) -> StageVectors:
    end, _, found = runge_kutta_step(flow.batch, flow.rates, step, z, busy=True)
    return jnp.stack([*found["stages"], end])


def _backward(
    flow: Linearised,
    wrt: tuple[int, ...],
    step: Step,
    stages: StageVectors,
    end: Vector,
    gradients: Gradients,
) -> tuple[Vector, Gradients]:
    """The transposed step. Its stages are a rolled loop, so that the field's derivative is compiled once."""
    count = len(lawson.WEIGHTS)

    def stage(j: Index, state: tuple[Array, Gradients]) -> tuple[Array, Gradients]:
        # `later` holds the cotangents of the stages after the first, and of the step's end.
        (later, gradients), i = state, count - 1 - j
        pushed = _pushed(flow.batch, step, i, later)
        t = step.time(jnp.array(lawson.FRACTIONS)[i])
        pulled, added = flow.pull_back(wrt, t, stages[i], materialised(pushed), step.piece)
        return lax.dynamic_update_index_in_dim(later, pulled, i, 0, allow_negative_indices=False), tuple(
            map(jnp.add, gradients, added)
        )

    blank = jnp.concatenate([jnp.zeros((count, *end.shape)), end[None]])
    cotangents, gradients = lax.fori_loop(0, count, stage, (blank, gradients))
    return lanes.total(cotangents, 0), gradients


def _pushed(batch: Batch, step: Step, i: Index, later: StageVectors) -> Vector:
    """The cotangent of the rates at stage i."""
    columns = np.array([*lawson.COUPLING[1:], lawson.WEIGHTS]).T.tolist()

    def summed(shares: Iterable[float | Array]) -> Vector:
        return step.length * lawson.combined(list(shares), list(later[1:]))

    if batch.on_cpu and batch.lanes >= FEWEST_BUSY_LANES:
        # Half the shares are 0, and reading a stage costs more than a branch does.
        return lax.switch(i, [functools.partial(summed, column) for column in columns])
    return summed(jnp.array(columns)[i])

"""What pulses do to the uninfected y, and to a few infected x: y ← P(y), and x ← M(y) x.

Every mesh has a breakpoint at each pulse, and the pulse acts as the piece after that breakpoint opens. So the
state at t = 0 is that before any pulse at t = 0. M belongs to V: it is not divided by λ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Array, Mask, Matrix, Vector
from jaxseason._floquet.problem import linearised, products
from jaxseason._floquet.problem.linearised import free_pulse, nobody_infected, parted, stacked
from jaxseason._floquet.problem.mesh import Step
from jaxseason._model.status import Status
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import from_above

_FEWEST_SURVIVORS = 1e-3  # as a share, for the start of the root search


def due(batch: Batch, step: Step) -> Array:
    """For each pulse, the lanes in which it comes now. A breakpoint lies within rounding of its pulse."""
    times = batch.map(batch.system.pulse_times) + step.margin / 2
    return step.opens & (step.opening <= times) & (times < step.closing)


def uninfected(batch: Batch, k: int, y: Vector) -> Vector:
    system, names = batch.system, batch.system.uninfected
    new = batch.map(functools.partial(free_pulse, system, k), parted(system, names, y))
    return stacked(system, names, new, batch.lanes)


def infected(batch: Batch, k: int, y: Vector, x: Vector) -> Vector:
    system = batch.system
    if not system.pulse_changes(k, system.infected):
        return x
    parts = parted(system, system.uninfected, y), parted(system, system.infected, x)
    new = batch.map(functools.partial(pulsed_infected, system, k), *parts)
    return stacked(system, system.infected, new, batch.lanes)


def matrix(batch: Batch, k: int, y: Vector) -> Matrix:
    """M(y)."""
    size = batch.system.size(batch.system.infected)
    unit = jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, batch.lanes))
    return jax.vmap(functools.partial(infected, batch, k, y), 1, 1)(unit)


@jax.jit(static_argnums=(0, 1))
def pulsed_infected(system: System, k: int, inputs: Inputs, y: State, x: State) -> State:
    """M(y) x, at one point."""

    def change(inputs: Inputs, y: State, x: State) -> State:
        pulse = functools.partial(from_above, lambda y, z: system.pulsed(k, y | z, inputs), y)
        new = jax.jvp(pulse, (nobody_infected(system),), (x,))[1]
        return {name: new[name] for name in x}

    return pruned(change, inputs, y, x)


def overdraws(batch: Batch, k: int, y: Vector) -> Mask:
    """Whether the pulse takes an uninfected compartment below 0, by more than rounding."""
    y = jnp.maximum(y, 0)
    return lanes.anywhere(uninfected(batch, k, y) < -linearised.ROUNDING * lanes.epsilon() * lanes.largest(y))


def status(batch: Batch, k: int, y: Vector) -> Array:
    """OK, or what is wrong with the pulse at this point of the orbit."""
    system, rounding = batch.system, linearised.ROUNDING * lanes.epsilon()
    negative, infects = overdraws(batch, k, y), jnp.zeros(batch.lanes, bool)
    if system.pulse_changes(k, system.infected):
        y = jnp.maximum(y, 0)
        new = batch.map(
            lambda inputs, y: system.pulsed(k, y | nobody_infected(system), inputs),
            parted(system, system.uninfected, y),
        )
        cases = stacked(system, system.infected, new, batch.lanes)
        infects = lanes.anywhere(cases > rounding * lanes.largest(y))
        negative |= lanes.anywhere(cases < -rounding * lanes.largest(y))
        negative |= _has_entry_below(batch, k, y, -rounding)
    return lanes.first_of([(infects, Status.PULSE_INFECTS), (negative, Status.NEGATIVE_PULSE)], Status.OK)


def _has_entry_below(batch: Batch, k: int, y: Vector, least: float) -> Mask:
    """Of M(y)."""
    system, zero = batch.system, jnp.zeros(batch.lanes)
    if not products.is_large(system):
        return lanes.anywhere(matrix(batch, k, y) < least)

    def lowest(direction: Array) -> Array:
        return infected(batch, k, y, direction[:, None] + zero).min(0)

    return products.least_of_columns((system.size(system.infected),), lowest, zero) < least


class Tally(NamedTuple):
    """Of the pulses along an orbit."""

    status: Array
    # The integral of a V that would do nearly the same. That is enough for the start of the root search.
    transfer: Matrix

    @classmethod
    def begin(cls, batch: Batch) -> "Tally | None":
        size, ok = batch.system.size(batch.system.infected), jnp.full(batch.lanes, Status.OK, int)
        return cls(ok, jnp.zeros((size, size, batch.lanes))) if batch.system.pulses else None

    def added(self, batch: Batch, k: int, y: Vector) -> "Tally":
        survival = matrix(batch, k, jnp.maximum(y, 0))
        staying, unit = jnp.maximum(lanes.diagonal(survival), _FEWEST_SURVIVORS), lanes.identity(survival)
        loss = -jnp.log(staying)
        onward = survival * jnp.where(staying == 1, 1.0, loss / (1 - staying))
        return Tally(
            jnp.maximum(self.status, status(batch, k, y)), self.transfer + jnp.where(unit > 0, loss, -onward)
        )

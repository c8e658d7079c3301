"""What pulses do to the uninfected y, and to a few infected x: y ← P(y), and x ← M(y) x.

Every mesh has an edge at each pulse, and the pulse acts as the piece after that edge opens. So the state at
t = 0 is that before any pulse at t = 0. M belongs to V: it is not divided by λ.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.linearised import Invasion, free_pulse, nobody_infected, parted, stacked
from jaxseason._floquet.loops import choose
from jaxseason._floquet.mesh import Carry, Step
from jaxseason._floquet.shapes import Array, Mask, Matrix, Reals, Slopes, Vector
from jaxseason._model.status import Status
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import from_above

Act = Callable[[int, Carry], Carry]  # what the pulse in some place of the model's list does

_FEWEST_SURVIVORS = 1e-3  # as a share, for a first guess


def at_opening(batch: Batch, step: Step, act: Act[Carry], carry: Carry) -> Carry:
    """The carry after the pulses, if any, with which this step begins."""

    def each(carry: Carry) -> Carry:
        for k, due in enumerate(_due(batch, step)):
            carry = choose(due, act(k, carry), carry)
        return carry

    return _where_opening(batch, step, each, carry)


def before(
    batch: Batch, act: Act[Carry], advance: Callable[[Step, Carry], Carry]
) -> Callable[[Step, Carry], Carry]:
    """`advance`, for a march that meets the pulses."""
    return lambda step, carry: advance(step, at_opening(batch, step, act, carry))


def in_reverse(
    batch: Batch,
    step: Step,
    act: Act[Vector],
    z: Vector,
    back: Callable[[int, Carry, Vector, Vector], Carry],
    carry: Carry,
) -> Carry:
    """The carry taken back across the same pulses. `back` also gets z as it is before and after each."""

    def each(carry: Carry) -> Carry:
        due, states = _due(batch, step), [z]
        for k in range(batch.system.pulses):
            states.append(jnp.where(due[k], act(k, states[k]), states[k]))
        for k in reversed(range(batch.system.pulses)):
            carry = choose(due[k], back(k, carry, states[k], states[k + 1]), carry)
        return carry

    return _where_opening(batch, step, each, carry)


def _where_opening(batch: Batch, step: Step, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if not batch.system.pulses:
        return carry
    if not batch.on_cpu:  # a GPU would wait for the host at every step
        return function(carry)
    return lax.cond(step.opens.any(), function, lambda carry: carry, carry)


def _due(batch: Batch, step: Step) -> Array:
    """For each pulse, the lanes in which it comes now. An edge lies within rounding of its pulse."""
    times = batch.map(batch.system.pulse_times) + step.margin / 2
    return step.opens & (step.opening <= times) & (times < step.closing)


def uninfected(batch: Batch, k: int, y: Vector) -> Vector:
    system, names = batch.system, batch.system.uninfected
    new = batch.map(functools.partial(free_pulse, system, k), parted(system, names, y))
    return stacked(system, names, new, batch.lanes)


def variation(batch: Batch, k: int, y: Vector, columns: Matrix) -> tuple[Vector, Matrix]:
    """P(y), and its Jacobian times these columns."""

    def along(column: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(functools.partial(uninfected, batch, k), (y,), (column,))

    return jax.vmap(along, 1, (None, 1))(columns)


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


def both(batch: Batch, k: int, z: Vector) -> Vector:
    """For y and x, stacked."""
    y, x = jnp.split(z, [batch.system.size(batch.system.uninfected)])
    return jnp.concatenate([uninfected(batch, k, y), infected(batch, k, y, x)])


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
        negative |= lanes.anywhere(matrix(batch, k, y) < -rounding)
    return lanes.first_of([(infects, Status.PULSE_INFECTS), (negative, Status.NEGATIVE_PULSE)], Status.OK)


class Tally(NamedTuple):
    """Of the pulses along an orbit."""

    status: Array
    transfer: Matrix  # like the integral of a V that would do the same, nearly enough for a first guess

    @classmethod
    def begin(cls, batch: Batch) -> "Tally | None":
        size, ok = batch.system.size(batch.system.infected), jnp.full(batch.lanes, Status.OK, int)
        return cls(ok, jnp.zeros((size, size, batch.lanes))) if batch.system.pulses else None

    def added(self, batch: Batch, k: int, y: Vector) -> "Tally":
        moves = matrix(batch, k, jnp.maximum(y, 0))
        staying, unit = jnp.maximum(lanes.diagonal(moves), _FEWEST_SURVIVORS), lanes.identity(moves)
        loss = -jnp.log(staying)
        onward = moves * jnp.where(staying == 1, 1.0, loss / (1 - staying))
        return Tally(
            jnp.maximum(self.status, status(batch, k, y)), self.transfer + jnp.where(unit > 0, loss, -onward)
        )


def pull_back(
    flow: Invasion, wrt: Sequence[int], step: Step, z: Vector, cotangent: Vector, slopes: Slopes
) -> tuple[Vector, Slopes]:
    """From after the pulses that open this step, back to z before them. `slopes` are as `Invasion` has them.

    A pulse that comes later by dt adds dt times the jump in the Hamiltonian, cotangent · rates. It does not
    move its edge, which a jump of the field or another pulse may share; nor does an edge move it.
    """
    batch, system = flow.batch, flow.batch.system
    timed = flow.elastic or bool(_timing_leaves(batch) & set(wrt))

    def hamiltonian(z: Vector, cotangent: Vector) -> Reals:
        return lanes.total(cotangent * flow.rates(step.time(0.0), z))

    def pulse(k: int, inputs: Inputs, _: Reals, y: State, x: State) -> tuple[State, State]:
        return free_pulse(system, k, inputs, y), pulsed_infected(system, k, inputs, y, x)

    def time(k: int, inputs: Inputs, _: Reals) -> Array:
        return system.pulse_times(inputs)[k]

    def back(k: int, carry: tuple[Vector, Slopes], z: Vector, pulsed: Vector) -> tuple[Vector, Slopes]:
        (later, slopes), zero = carry, jnp.zeros(batch.lanes)
        added, parts = batch.pull_back(
            functools.partial(pulse, k), wrt, flow.parts(later), zero, *flow.parts(z)
        )
        earlier, by_time = flow.joined(*parts), zero
        if timed:
            by_time = hamiltonian(z, earlier) - hamiltonian(pulsed, later)
            added = tuple(
                map(jnp.add, added, batch.pull_back(functools.partial(time, k), wrt, by_time, zero)[0])
            )
        return earlier, tuple(map(jnp.add, slopes, (*added, zero, *[-by_time, zero] * flow.elastic)))

    return in_reverse(batch, step, functools.partial(both, batch), z, back, (cotangent, slopes))


def _timing_leaves(batch: Batch) -> frozenset[int]:
    return arguments_used(
        lambda *leaves: batch.system.pulse_times(batch.code.inputs(leaves)), *batch.code.leaves
    )

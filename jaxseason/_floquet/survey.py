"""Where one point's field jumps or kinks within a period, and how fine its smooth features are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes
from jaxseason._tracing.signals import Signals, signals, signature
from jaxseason._tracing.system import Inputs, State, System

SAMPLES = 1024  # so that a feature a thousandth of the period wide holds at least one
MOST_UNDECLARED = 1100
_WIDTHS_PER_STEP = 4.0


class Survey(NamedTuple):
    edges: Array  # 0, the times at which the field is not smooth, then the period repeated
    segments: Array  # the number of smooth pieces
    complete: Array  # false if there were more edges than room
    longest_step: Array  # whose nodes still see the narrowest smooth feature


def survey(system: System, inputs: Inputs, room: int = MOST_UNDECLARED) -> Survey:
    """Find the declared jumps, and up to `room` others. Nothing here is differentiated."""
    inputs = lax.stop_gradient(inputs)
    period = system.period(inputs)
    times = (jnp.arange(SAMPLES) + 0.382) / SAMPLES * period
    marks, curves = lanes.materialised(jax.vmap(lambda t: sample(system, inputs, t))(times))
    longest_step = _WIDTHS_PER_STEP * period / SAMPLES / jnp.sqrt(_sharpness(curves, marks))
    if not timed_signals(system, inputs, times[0]).timed:
        return Survey(jnp.stack([0 * period, period]), jnp.array(1), jnp.array(True), longest_step)
    capacity = system.jumps(inputs).size + room + 1
    edges, segments, complete = _walk(system, inputs, times, marks, capacity)
    return Survey(edges, segments, complete, longest_step)


def margin(period: Array) -> Array:
    """How far from an edge the field is surely on one side of it."""
    return (256 if period.dtype == jnp.float64 else 8) * lanes.epsilon(period) * period


def ordinary_state(system: System, inputs: Inputs) -> State:
    """A state like the initial one at which no compartment is empty and no rate vanishes by design."""
    state = system.state(inputs)
    smallest = jnp.concatenate([jnp.where(y > 0, y, jnp.inf).ravel() for y in state.values()]).min()
    filler = 0.01 * jnp.where(jnp.isfinite(smallest), smallest, 1.0)
    return {name: y * (0.9 - 0.3 * (0.618 * k % 1)) + filler for k, (name, y) in enumerate(state.items())}


def timed_signals(system: System, inputs: Inputs, t: Array) -> Signals:
    return signals(system, inputs, t, ordinary_state(system, inputs))


@jax.jit(static_argnums=0)
def sample(system: System, inputs: Inputs, t: Array) -> tuple[Array, list[Array]]:
    """All that the survey reads of the field at one time."""
    found = timed_signals(system, inputs, t)
    return signature(found.timed), found.curves


def _sharpness(curves: list[Array], marks: Array) -> Array:
    """The largest second difference of a curve within a smooth piece, as a share of the curve's range."""
    smooth = ((marks[:-2] == marks[1:-1]) & (marks[1:-1] == marks[2:]))[:, None]
    sharpest = jnp.zeros(())
    for curve in curves:
        values = curve.reshape(SAMPLES, -1)
        finite = jnp.isfinite(values)
        top, bottom = jnp.where(finite, values, -jnp.inf).max(0), jnp.where(finite, values, jnp.inf).min(0)
        bend = jnp.abs(values[:-2] - 2 * values[1:-1] + values[2:])
        bend = jnp.where(smooth & jnp.isfinite(bend), bend, 0.0).max(0)
        noise = 16 * lanes.epsilon(values) * jnp.maximum(jnp.abs(top), jnp.abs(bottom))
        sharpest = jnp.maximum(sharpest, jnp.where(bend > noise, bend / (top - bottom), 0.0).max(initial=0))
    return sharpest


def _walk(system: System, inputs: Inputs, times: Array, marks: Array, capacity: int) -> tuple[Array, ...]:
    """From 0, find each next time at which the signature changes."""
    period = system.period(inputs)
    near = margin(period)

    def mark(t: Array) -> Array:
        return sample(system, inputs, t)[0]

    def next_edge(state: tuple) -> tuple:
        edges, count, edge = state
        start, here = edge + near, mark(edge + near)
        differing = jnp.where((times > start) & (marks != here), times, period - near).min()

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return lanes.choose(mark(middle) == here, (middle, ends[1]), (ends[0], middle))

        ends = jnp.maximum(start, differing - period / SAMPLES), differing
        _, found = lax.fori_loop(0, jnp.finfo(period.dtype).nmant - 8, halve, ends)
        found = jnp.where(found < period - 2 * near, found, period)
        return jnp.where(jnp.arange(capacity + 1) == count + 1, found, edges), count + 1, found

    edges, count, last = lax.while_loop(
        lambda state: (state[2] < period) & (state[1] < capacity),
        next_edge,
        (jnp.full(capacity + 1, period).at[0].set(0), jnp.array(0), 0 * period),
    )
    return edges, count, ~(last < period)


def gaps(system: System, inputs: Inputs, t: Array) -> Array:
    """For each switch that may make the field jump, a number that passes through 0 when it does."""
    switches = timed_signals(system, inputs, t).timed
    parts = [s.gap.ravel() for s in switches if s.gap is not None and not s.continuous]
    return jnp.concatenate([jnp.zeros(0), *parts])


def edge_motion(system: System, inputs: Inputs, push: Inputs, edge: Array) -> Array:
    """A function of `inputs` whose derivative is that of the time of this edge.

    Where several switches share the edge, it follows the one that a change along `push` moves most.
    """
    fixed = lax.stop_gradient(inputs)
    near = margin(system.period(fixed))
    t = edge + near
    gap, pace = jax.jvp(lambda t: gaps(system, fixed, t), (t,), (jnp.ones_like(t),))
    _, pushed = jax.jvp(lambda inputs: gaps(system, inputs, t), (fixed,), (push,))
    here = (jnp.abs(gap) <= 3 * near * jnp.abs(pace)) & (pace != 0)
    motion = jnp.where(here, jnp.abs(pushed / pace), -1.0)
    leading = here & (motion == motion.max(initial=-1.0))
    return (jnp.where(leading, -1 / (pace * leading.sum()), 0.0) * gaps(system, inputs, t)).sum()

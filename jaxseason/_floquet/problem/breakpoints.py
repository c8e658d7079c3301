"""The breakpoints at which a field jumps or kinks within a period, and how fine its smooth parts are.

A Runge–Kutta method keeps its order only if no step holds a breakpoint (Hairer, Nørsett & Wanner, Solving
Ordinary Differential Equations I, §II.6). The outcomes of the field's switches are hashed at even samples of
the period, and each change of the hash is located by bisection.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code, Static, kernel, once_for_equals
from jaxseason._floquet.batching.loops import Shared, choose, is_shared, namespace, take, unshared
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Integers, Mask, Reals, Scalar
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.switches import Roughness, Switch, gaps_of, roughness, signature
from jaxseason._tracing.system import Inputs, State, System

SAMPLES = 1024  # so that a feature a thousandth of the period wide holds at least one
_MOST_UNDECLARED = 1100
_USUAL_ROOM = 24  # for undeclared breakpoints, where each lane needs its own list
# The steps of a first mesh, in widths of a curve's sharpest bend. Where that lies within a smooth piece, the
# error of longer steps swings with where they fall on it, and three meshes may agree by chance.
_WIDTHS_AT_AN_END, WIDTHS_WITHIN = 4.0, 1.25
_ROOTS = "sqrt", "cbrt", "pow", "asin", "acos"


class Partition(NamedTuple):
    """Of the period into smooth pieces."""

    # 0, the times at which the field is not smooth, then the period repeated.
    breakpoints: Breakpoints | Shared[Breakpoints]
    pieces: Integers  # the number of smooth ones
    complete: Mask  # false if there were more breakpoints than room
    longest_step: Reals  # whose nodes still see the narrowest smooth feature


def partition_of(batch: Batch, roomy: bool) -> Partition:
    """Searched once for each distinct value of the parameters that shape the seasons."""
    fewer, _, copies = batch.distinct(seasonal_leaves(batch.code))
    room = _MOST_UNDECLARED if roomy or not fewer.swept else _USUAL_ROOM
    found = _search(fewer.narrowed(), Static(room))
    breakpoints = unshared(found.breakpoints)
    usual = len(breakpoints) - room + _USUAL_ROOM
    if batch.xp is np and found.pieces.max() < usual < len(breakpoints):
        breakpoints = breakpoints[:usual]  # every step looks through the whole list
        found = found._replace(breakpoints=breakpoints)
    # With one list of breakpoints the lanes share their times, and all that depends on time alone.
    if not fewer.swept or (
        batch.xp is np
        and (breakpoints == breakpoints[:, :1])[:, breakpoints[-1] > 0].all()
        and breakpoints[-1, 0] > 0
    ):
        found = found._replace(breakpoints=Shared(breakpoints[:, :1]))
    return take(found, copies)


def partition_like(batch: Batch, sample: Partition) -> Partition:
    """Under a trace, where no number can tell whether lanes share their breakpoints: as a sample's do.

    `sample` has one lane. A lane that departs from its shared breakpoints is not `complete`.
    """
    seasonal = seasonal_leaves(batch.code)
    if seasonal.isdisjoint(batch.swept):
        return take(sample, jnp.zeros(batch.lanes, int))
    found = once_for_equals(
        lambda some, _: _search(some.narrowed(), Static(_USUAL_ROOM)),
        batch,
        seasonal,
        jnp.ones(batch.lanes, bool),
    )
    if not is_shared(sample.breakpoints):
        return found
    common = unshared(sample.breakpoints)
    same = lanes.everywhere(abs(unshared(found.breakpoints) - common) <= margin(common[-1]) / 8)
    return found._replace(breakpoints=sample.breakpoints, complete=found.complete & same)


@functools.lru_cache(maxsize=256)
def seasonal_leaves(code: Code) -> frozenset[int]:
    """The leaves on which the breakpoints depend."""

    def seasons(*leaves: Array) -> object:
        inputs = code.inputs(leaves)
        period = code.system.period(inputs)
        return period, _sample(code.system, inputs, period)

    return arguments_used(seasons, *code.leaves)


@kernel
def _search(batch: Batch, room: Static[int]) -> Partition:
    return batch.map(functools.partial(_search_one, batch.system, room.value))


def _search_one(system: System, room: int, inputs: Inputs) -> Partition:
    """The declared jumps and the pulses, and up to `room` others."""
    period = system.period(inputs)
    times = sample_times(period)
    marks, curves = materialised(jax.vmap(lambda t: _sample(system, inputs, t))(times))
    longest_step = period / SAMPLES * _samples_a_step(curves, marks)
    if not _timed_roughness(system, inputs, times[0]).timed:
        return Partition(jnp.stack([0 * period, period]), jnp.array(1), jnp.array(True), longest_step)
    declared = system.jumps(inputs).size + system.pulses
    breakpoints, pieces, complete = _walk(system, inputs, times, marks, declared + room + 1)
    return Partition(breakpoints, pieces, complete, longest_step)


def is_like_a_jump(longest_step: Reals, period: Reals) -> Mask:
    """A feature as narrow as the samples may be a jump that could not be located."""
    return ~(longest_step > 2 * WIDTHS_WITHIN * period / SAMPLES)


def sample_times(period: Scalar) -> Array:
    return (namespace(period).arange(SAMPLES) + 0.382) / SAMPLES * period


def margin(period: Reals) -> Reals:
    """How far from a breakpoint the field is surely on one side of it."""
    return (256 if lanes.in_float64() else 8) * lanes.epsilon() * period


def ordinary_state(system: System, inputs: Inputs) -> State:
    """A state like the initial one at which no compartment is empty and no rate vanishes by design."""
    state = system.state(inputs)
    smallest = jnp.concatenate([jnp.where(y > 0, y, jnp.inf).ravel() for y in state.values()]).min()
    filler = 0.01 * jnp.where(jnp.isfinite(smallest), smallest, 1.0)
    return {name: y * (0.9 - 0.3 * (0.618 * k % 1)) + filler for k, (name, y) in enumerate(state.items())}


def _timed_roughness(system: System, inputs: Inputs, t: Scalar) -> Roughness:
    found = roughness(system, inputs, t, ordinary_state(system, inputs))
    if system.pulses:  # with no gap, since a gradient moves a pulse without moving its breakpoint
        found.timed.append(Switch(t >= system.pulse_times(inputs), None))
    return found


@jax.jit(static_argnums=0)
def _sample(system: System, inputs: Inputs, t: Array) -> tuple[Array, list[Array]]:
    """All that the search reads of the field at one time."""

    def read(inputs: Inputs, t: Array) -> tuple[Array, list[Array]]:
        found = _timed_roughness(system, inputs, t)
        return signature(found.timed), found.curves

    return pruned(read, inputs, t)


def _samples_a_step(curves: list[Array], marks: Array) -> Array:
    """The most that a step may span. A bend's width is the root of the curve's range over its curvature."""
    smooth = ((marks[:-2] == marks[1:-1]) & (marks[1:-1] == marks[2:]))[:, None]
    values = jnp.concatenate([jnp.zeros((SAMPLES, 0)), *(curve.reshape(SAMPLES, -1) for curve in curves)], 1)
    values = materialised(values)  # side by side, the curves are compiled as one
    finite = jnp.isfinite(values)
    top, bottom = jnp.where(finite, values, -jnp.inf).max(0), jnp.where(finite, values, jnp.inf).min(0)
    bend = jnp.abs(values[:-2] - 2 * values[1:-1] + values[2:])
    bend = materialised(jnp.where(smooth & jnp.isfinite(bend), bend, jnp.nan))
    crest = (bend >= jnp.roll(bend, 1, 0)) & (bend >= jnp.roll(bend, -1, 0))
    noise = 16 * lanes.epsilon() * jnp.maximum(jnp.abs(top), jnp.abs(bottom))
    allowed = jnp.where(crest, WIDTHS_WITHIN, _WIDTHS_AT_AN_END)
    sharpness = jnp.where(bend > noise, bend / allowed**2, 0.0).max(0)
    return 1 / jnp.sqrt(lanes.ratio(sharpness, top - bottom).max(initial=0))


def _walk(system: System, inputs: Inputs, times: Array, marks: Array, capacity: int) -> tuple[Array, ...]:
    """From 0, find each next time at which the signature changes."""
    period = system.period(inputs)
    near = margin(period)

    def mark(t: Array) -> Array:
        return _sample(system, inputs, t)[0]

    def next_breakpoint(state: tuple) -> tuple:
        breakpoints, count, time = state
        start, here = time + near, mark(time + near)
        differing = jnp.where((times > start) & (marks != here), times, period - near).min()

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return choose(mark(middle) == here, (middle, ends[1]), (ends[0], middle))

        ends = jnp.maximum(start, differing - period / SAMPLES), differing
        _, found = lax.fori_loop(0, jnp.finfo(period.dtype).nmant - 8, halve, ends)
        found = jnp.where(found < period - 2 * near, found, period)
        return jnp.where(jnp.arange(capacity + 1) == count + 1, found, breakpoints), count + 1, found

    breakpoints, count, last = lax.while_loop(
        lambda state: (state[2] < period) & (state[1] < capacity),
        next_breakpoint,
        (jnp.full(capacity + 1, period).at[0].set(0), jnp.array(0), 0 * period),
    )
    return breakpoints, count, ~(last < period)


@jax.jit(static_argnums=0)
def gaps(system: System, inputs: Inputs, t: Array) -> tuple[Array, Array]:
    """Those of the switches that may make the field jump, and of those at which a root may end."""
    rooted = not system.primitives.isdisjoint(_ROOTS)

    def read(inputs: Inputs, t: Array) -> tuple[Array, Array]:
        timed = _timed_roughness(system, inputs, t).timed
        jumps, kinks = ([s for s in timed if s.continuous == kind] for kind in (False, True))
        return gaps_of(jumps), gaps_of(kinks if rooted else [])

    return pruned(read, inputs, t)


def breakpoint_motion(system: System, inputs: Inputs, push: Inputs, time: Array) -> Array:
    """A function of `inputs` whose derivative is that of the time of this time.

    Where several switches share the time, it follows the jump that a change along `push` moves most.
    """
    fixed = lax.stop_gradient(inputs)
    near = margin(system.period(fixed))
    t = time + near

    def every_gap(inputs: Inputs, t: Array) -> tuple[Array, Array]:
        jumps, kinks = gaps(system, inputs, t)
        return jnp.concatenate([jumps, kinks]), jnp.arange(jumps.size + kinks.size) < jumps.size

    gap, pace, jumps = jax.jvp(lambda t: every_gap(fixed, t), (t,), (jnp.ones_like(t),), has_aux=True)
    _, pushed, _ = jax.jvp(lambda inputs: every_gap(inputs, t), (fixed,), (push,), has_aux=True)
    here = (jnp.abs(gap) <= 3 * near * jnp.abs(pace)) & (pace != 0) & jnp.isfinite(pace)
    here &= jumps | ~(here & jumps).any()
    motion = jnp.where(here, jnp.abs(pushed / pace), -1.0)
    leading = here & (motion == motion.max(initial=-1.0))
    return jnp.where(
        leading, -every_gap(inputs, t)[0] / jnp.where(leading, pace * leading.sum(), 1.0), 0.0
    ).sum()

"""The breakpoints at which a field jumps or kinks within a period, and how fine its smooth parts are.

A Runge–Kutta method keeps its order only if no step holds a breakpoint (Hairer, Nørsett & Wanner, Solving
Ordinary Differential Equations I, §II.6). The outcomes of the field's switches are hashed at even samples of
the period, and each change of the hash is located by bisection. A period that holds many breakpoints, such as
decades of daily weather, is searched in windows, so the time is in proportion to its length.
"""

import functools
import math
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
from jaxseason._tracing.system import Inputs, State, System, longest_table

SAMPLES = 1024  # so that a feature a thousandth of the period wide holds at least one
MOST_BREAKPOINTS = 500_000
_WINDOW_ROOM = 1100  # for the undeclared breakpoints of one window
_MOST_IN_ONE_WINDOW, _A_WINDOW = 1536, 512  # breakpoints: of a period that is one window, and else of each
_CROWDED = 400  # breakpoints among a window's samples
_MOST_KEPT = 2**23  # breakpoints of all the lanes, in the first pass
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
    longest_adaptive_step: Reals  # the same under error control, which sees a bend at a piece's end by itself

    @property
    def windows(self) -> int:
        return windows_for(len(unshared(self.breakpoints)))


def windows_for(breakpoints: int) -> int:
    """Into which a period is cut that has room for so many."""
    return 1 if breakpoints <= _MOST_IN_ONE_WINDOW else -(-breakpoints // _A_WINDOW)


def partition_of(batch: Batch, roomy: bool) -> Partition:
    """Searched once for each distinct value of the parameters that shape the seasons."""
    fewer, _, copies = batch.distinct(seasonal_leaves(batch.code))
    roomy = roomy or not fewer.swept
    if batch.xp is np:
        found = _with_enough_room(fewer.narrowed(), roomy)
    else:
        for_tables = min(2 * longest_table(batch.code.inputs(batch.first.value)), MOST_BREAKPOINTS)
        found = _search(fewer.narrowed(), Static(max(_WINDOW_ROOM, for_tables) if roomy else _USUAL_ROOM))[0]
    breakpoints = unshared(found.breakpoints)
    # With one list of breakpoints the lanes share their times, and all that depends on time alone.
    if not fewer.swept or (
        batch.xp is np
        and (breakpoints == breakpoints[:, :1])[:, breakpoints[-1] > 0].all()
        and breakpoints[-1, 0] > 0
    ):
        found = found._replace(breakpoints=Shared(breakpoints[:, :1]))
    return take(found, copies)


def _with_enough_room(batch: Batch, roomy: bool) -> Partition:
    """A search that runs out of room tells about how much it needs."""
    room = _WINDOW_ROOM if roomy else _USUAL_ROOM
    while True:
        found, needs = _search(batch, Static(room))
        # With under three samples a piece, more breakpoints may hide between them (aliasing).
        crowded = found.pieces > _CROWDED * found.windows
        if crowded.any():
            crowded = found.pieces - _declared(batch) > _CROWDED * found.windows
        need = float(needs[(crowded | ~found.complete) & (needs <= 1.01 * MOST_BREAKPOINTS)].max(initial=0))
        affordable = roomy or (need > _WINDOW_ROOM and need * batch.lanes <= _MOST_KEPT)
        if not (need and affordable and room < MOST_BREAKPOINTS):
            break
        room = min(_WINDOW_ROOM * math.ceil(max(1.5 * need, 2 * room) / _WINDOW_ROOM), MOST_BREAKPOINTS)
    breakpoints = unshared(found.breakpoints)
    usual = len(breakpoints) - room + _USUAL_ROOM
    # Every step looks through the whole list.
    return found._replace(breakpoints=breakpoints[:usual]) if found.pieces.max() < usual else found


def partition_like(batch: Batch, sample: Partition) -> Partition:
    """Under a trace, where no number can tell whether lanes share their breakpoints: as a sample's do.

    `sample` has one lane. A lane that departs from its shared breakpoints is not `complete`.
    """
    seasonal = seasonal_leaves(batch.code)
    if seasonal.isdisjoint(batch.swept):
        return take(sample, jnp.zeros(batch.lanes, int))
    room = Static(len(unshared(sample.breakpoints)) - _declared(batch) - 2)
    everywhere = jnp.ones(batch.lanes, bool)
    found = once_for_equals(lambda some, _: _search(some.narrowed(), room)[0], batch, seasonal, everywhere)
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


def _declared(batch: Batch) -> int:
    """The number of declared jumps and of pulses."""
    return batch.system.jumps(batch.code.inputs(batch.first.value)).size + batch.system.pulses


@kernel
def _search(batch: Batch, room: Static[int]) -> tuple[Partition, Reals]:
    """The declared jumps and the pulses, and up to `room` others; and about how many there are in all."""
    return batch.map(functools.partial(_search_one, batch.system, _declared(batch) + room.value + 1))


def _search_one(system: System, capacity: int, inputs: Inputs) -> tuple[Partition, Scalar]:
    period, windows = system.period(inputs), windows_for(capacity + 1)
    if windows == 1:
        return _search_window(system, capacity, inputs, 0 * period, period)
    # No breakpoint is likely to lie on a window's end.
    ends = period * jnp.arange(lanes.GOLDEN / SAMPLES, windows + 1).at[0].set(0).clip(max=windows) / windows
    found, needs = lax.map(
        lambda span: _search_window(system, _MOST_IN_ONE_WINDOW, inputs, *span), (ends[:-1], ends[1:])
    )
    within = jnp.where(found.breakpoints < ends[1:, None], found.breakpoints, period)[:, 1:]
    times = jnp.sort(jnp.concatenate([jnp.zeros(1), within.ravel(), system.jumps(inputs).ravel() % period]))
    apart = (jnp.diff(times, prepend=-jnp.inf) > 2 * margin(period)) & (times < period - 2 * margin(period))
    breakpoints, pieces = jnp.sort(jnp.where(apart, times, period))[: capacity + 1], apart.sum()
    complete = found.complete.all() & (pieces <= capacity)
    longest = found.longest_step.min(), found.longest_adaptive_step.min()
    return Partition(breakpoints, jnp.minimum(pieces, capacity), complete, *longest), needs.sum()


def _search_window(
    system: System, capacity: int, inputs: Inputs, opening: Scalar, closing: Scalar
) -> tuple[Partition, Scalar]:
    length = closing - opening
    times = opening + sample_times(length)
    marks, curves = materialised(jax.vmap(lambda t: _sample(system, inputs, t))(times))
    longest = length / SAMPLES * _samples_a_step(curves, marks)
    if not _timed_roughness(system, inputs, times[0]).timed:
        return Partition(
            jnp.stack([opening, closing]), jnp.array(1), jnp.array(True), *longest
        ), 1 + 0 * length
    breakpoints, pieces = _walk(system, inputs, times, marks, capacity, (opening, closing))
    last = breakpoints[-1]
    return Partition(breakpoints, pieces, ~(last < closing), *longest), pieces * length / (last - opening)


def is_like_a_jump(longest_step: Reals, window: Reals) -> Mask:
    """A feature as narrow as the samples may be a jump that could not be located."""
    return ~(longest_step > 2 * WIDTHS_WITHIN * window / SAMPLES)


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
        # So many declared jumps would be read at every time. The windows' breakpoints are merged with them.
        many = (declared := system.jumps(inputs)).size > _MOST_IN_ONE_WINDOW
        timed = [
            x for x in found.timed if not (many and x.source is None and x.outcome.shape == declared.shape)
        ]
        return signature(timed), found.curves

    return pruned(read, inputs, t)


def _samples_a_step(curves: list[Array], marks: Array) -> Array:
    """The most that each kind of step may span. A bend's width is √(the curve's range / its curvature)."""
    smooth = (marks[:-2] == marks[1:-1]) & (marks[1:-1] == marks[2:])
    # Side by side, the curves are compiled as one. The samples lie along the axis that is vectorised.
    rows = [jnp.zeros((0, SAMPLES)), *(curve.reshape(SAMPLES, -1).T for curve in curves)]
    values = materialised(jnp.concatenate(rows))
    finite = jnp.isfinite(values)
    top, bottom = jnp.where(finite, values, -jnp.inf).max(1), jnp.where(finite, values, jnp.inf).min(1)
    bend = jnp.abs(values[:, :-2] - 2 * values[:, 1:-1] + values[:, 2:])
    bend = materialised(jnp.where(smooth & jnp.isfinite(bend), bend, jnp.nan))
    noise = 16 * lanes.epsilon() * jnp.maximum(jnp.abs(top), jnp.abs(bottom))[:, None]
    inner = bend[:, 1:-1]
    crest = (inner >= bend[:, :-2]) & (inner >= bend[:, 2:]) & (inner > noise)
    within = jnp.where(crest, inner, 0.0).max(1) / WIDTHS_WITHIN**2
    anywhere = jnp.where(bend > noise, bend, 0.0).max(1) / _WIDTHS_AT_AN_END**2
    sharpness = jnp.stack([jnp.maximum(anywhere, within), within])
    return 1 / jnp.sqrt(lanes.ratio(sharpness, top - bottom).max(1, initial=0))


def _walk(
    system: System, inputs: Inputs, times: Array, marks: Array, capacity: int, window: tuple[Scalar, Scalar]
) -> tuple[Array, Array]:
    """From the window's opening, each next time at which the signature changes; and the number of pieces."""
    near, (opening, closing) = margin(system.period(inputs)), window

    def mark(t: Array) -> Array:
        return _sample(system, inputs, t)[0]

    def next_breakpoint(state: tuple) -> tuple:
        breakpoints, count, time = state
        start, here = time + near, mark(time + near)
        differing = jnp.where((times > start) & (marks != here), times, closing - near).min()

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return choose(mark(middle) == here, (middle, ends[1]), (ends[0], middle))

        ends = jnp.maximum(start, differing - (closing - opening) / SAMPLES), differing
        _, found = lax.fori_loop(0, jnp.finfo(closing.dtype).nmant - 8, halve, ends)
        found = jnp.where(found < closing - 2 * near, found, closing)
        return jnp.where(jnp.arange(capacity + 1) == count + 1, found, breakpoints), count + 1, found

    return lax.while_loop(
        lambda state: (state[2] < closing) & (state[1] < capacity),
        next_breakpoint,
        (jnp.full(capacity + 1, closing).at[0].set(opening), jnp.array(0), opening),
    )[:2]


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
    """A function of `inputs` whose derivative is that of the breakpoint at this time.

    Where several switches share the time, it follows the jump that a change along `push` moves most.
    """
    fixed = lax.stop_gradient(inputs)
    near = margin(system.period(fixed))

    def every_gap(inputs: Inputs, t: Array) -> tuple[Array, Array]:
        jumps, kinks = gaps(system, inputs, t)
        return jnp.concatenate([jumps, kinks]), jnp.arange(jumps.size + kinks.size) < jumps.size

    def turning(t: Array) -> tuple[Array, Array]:
        gap, pace, jumps = jax.jvp(lambda t: every_gap(fixed, t), (t,), (jnp.ones_like(t),), has_aux=True)
        here = (jnp.abs(gap) <= 3 * near * jnp.abs(pace)) & (pace != 0) & jnp.isfinite(pace)
        return here & (jumps | ~(here & jumps).any()), pace

    # A gap that is made from a root, as in `fmax(sqrt(x), 0)`, shows on only one side.
    sides = time + jnp.stack([near, -near])
    both = jax.vmap(turning)(sides)
    t, here, pace = (jnp.where(both[0][0].any(), after, before) for after, before in (sides, *both))
    _, pushed, _ = jax.jvp(lambda inputs: every_gap(inputs, t), (fixed,), (push,), has_aux=True)
    motion = jnp.where(here, jnp.abs(pushed / pace), -1.0)
    leading = here & (motion == motion.max(initial=-1.0))
    return jnp.where(
        leading, -every_gap(inputs, t)[0] / jnp.where(leading, pace * leading.sum(), 1.0), 0.0
    ).sum()

"""Each point's lags through the period, and the kinks into which they turn the field's jumps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.breakpoints import SAMPLES, margin, seasonal_leaves
from jaxseason._floquet.delayed import equations
from jaxseason._floquet.delayed.collocation import room_for
from jaxseason._floquet.features import feature_leaves, may_switch
from jaxseason._floquet.linearised import orbit_leaves
from jaxseason._floquet.loops import Shared, choose, is_shared, take, unshared
from jaxseason._floquet.shapes import Array, Edges, Integers, Mask, Reals, Scalar, Vector, host
from jaxseason._model.status import Status
from jaxseason._tracing.system import Inputs

# Each pass through a lag makes a kink smoother by one order. Later ones are left to the refinement.
_GENERATIONS = 3
_MOST_EDGES = 2200
_SCANNED = 128  # times, at which to look for those that reach back to an edge


class Lags(NamedTuple):
    """Bounds, with a row for each lag."""

    shortest: Vector
    longest: Vector
    status: Integers  # NOT_DONE where nothing is wrong


def mesh_leaves(batch: Batch) -> frozenset[int]:
    """Those on which the lags, the field's own edges and the orbit's crossings depend."""
    plain = equations.undelayed(batch)
    crossings = feature_leaves(batch) | orbit_leaves(plain) if may_switch(batch) else frozenset()
    return equations.lag_arguments(batch.code) | seasonal_leaves(plain.code) | crossings


def survey_lags(batch: Batch, rtol: float) -> Lags:
    fewer, _, copies = batch.distinct(mesh_leaves(batch))
    return take(_survey_lags(fewer.narrowed(), Shared(rtol)), copies)


def _vary(batch: Batch) -> bool:
    return len(batch.code.leaves) in equations.lag_arguments(batch.code)


@kernel
def _survey_lags(batch: Batch, rtol: Shared[float]) -> Lags:
    system, count = batch.system, SAMPLES if _vary(batch) else 1

    def in_lane(inputs: Inputs) -> tuple[Array, Array, Mask, Mask]:
        period, sample = system.period(inputs), jax.vmap(functools.partial(equations.lags, system, inputs))
        times = (jnp.arange(count) + 0.382) / count * period
        lags, later = sample(times), sample(times + period)
        low, high = lags.min(0), lags.max(0)
        allowed = (
            jnp.maximum(3 * rtol.value, 1e3 * lanes.epsilon()) * (high - low) + 100 * lanes.epsilon() * high
        )
        unseen = 0.02 * (high - low)  # between the samples
        usable = (low >= -margin(period)) & jnp.isfinite(high)
        return jnp.maximum(low - unseen, 0), high + unseen, usable.all(), (abs(later - lags) > allowed).any()

    shortest, longest, usable, aperiodic = batch.map(in_lane)
    faults = [(~usable, Status.BAD_LAG), (aperiodic, Status.NOT_PERIODIC)]
    return Lags(shortest, longest, lanes.first_of(faults, Status.NOT_DONE))


def rough_times(own: Edges | Shared[Edges], batch: Batch, lags: Lags) -> Edges | Shared[Edges]:
    """The field's own edges, and the times whose lags reach back to one, or to such a time."""
    if len(unshared(own)) == 2:  # the field has no switch
        return own
    fewer, chosen, copies = batch.distinct(mesh_leaves(batch))
    edges = host.broadcast_to(unshared(take(own, chosen)), (len(unshared(own)), fewer.lanes))
    period = edges[-1]
    edges = newest = known = _compact(host.where(edges < period, edges, host.inf))
    for generation in range(_GENERATIONS):
        if _vary(batch):
            newest = _arrivals(fewer, edges, newest, period)
        else:
            newest = ((newest + lags.longest[:, None, chosen]) % period).reshape(-1, fewer.lanes)
        newest = _unknown(newest, known, period)
        room = generation == 0 or host.isfinite(known).sum(0) + host.isfinite(newest).sum(0) <= _MOST_EDGES
        newest = _compact(host.where(room, newest, host.inf))
        known = _compact(host.concatenate([known, newest]))
    known = host.concatenate([host.minimum(known, period), period[None]])
    return Shared(known) if is_shared(own) and not fewer.swept else known[:, copies]


def _compact(times: Array) -> Array:
    """Each lane's in order. Infinity stands for none."""
    times = host.sort(times, axis=0)
    return times[: max(host.isfinite(times).sum(0).max(), 1)]


def _rank(table: Array, values: Array, period: Reals) -> Array:
    """How many of its lane's times each value has reached."""
    offsets = host.arange(table.shape[1])
    flat = (host.minimum(table / period, 1.5) + 2 * offsets).T.ravel()
    return (
        host.searchsorted(flat, host.minimum(values / period, 1.25) + 2 * offsets, "right")
        - len(table) * offsets
    )


def _unknown(times: Array, known: Array, period: Reals) -> Array:
    """Without those that are next to a known time, or to each other."""
    times, near = _compact(host.where(host.isfinite(times), times, host.inf)), lanes.epsilon() ** 0.6 * period
    fresh = _rank(known, times - near, period) == _rank(known, times + near, period)
    fresh &= (times < period - near) & (host.diff(times, axis=0, prepend=-host.inf) > near)
    return host.where(fresh, times, host.inf)


def _arrivals(batch: Batch, edges: Array, sources: Array, period: Reals) -> Array:
    """Every time t at which t − lag(t) passes a source, though the lag may jump, or outrun the time."""
    near, count = margin(period), host.isfinite(sources).sum(0)
    edges, even = host.minimum(edges, period), host.linspace(0, 1, _SCANNED + 1)[:, None] * period
    times = host.sort(host.concatenate([even, edges - near, edges + near]).clip(near, period - near), axis=0)
    owners = host.tile(host.arange(batch.lanes), len(times))
    origins = _in_lanes(_origins, batch, owners, times.ravel()).reshape(-1, *times.shape)
    passed = (origins // period).astype(int) * count + _rank(sources, origins % period, period)
    crossings = abs(host.diff(passed, axis=1)) * (host.diff(times, axis=0) > 4 * near)
    cells = host.repeat(host.arange(crossings.size), crossings.ravel())
    if not len(cells):
        return host.full((1, batch.lanes), host.inf)
    which, row, lane = host.unravel_index(cells, crossings.shape)
    number = host.minimum(passed[which, row, lane], passed[which, row + 1, lane]) + _ordinals(cells)
    goal = sources[number % count[lane], lane] + number // count[lane] * period[lane]
    found = _in_lanes(_bisected, batch, lane, which, goal, times[row, lane], times[row + 1, lane])
    order = host.argsort(lane, kind="stable")
    arrivals = host.full((host.bincount(lane).max(), batch.lanes), host.inf)
    arrivals[_ordinals(lane[order]), lane[order]] = found[order]
    return arrivals


def _ordinals(labels: Array) -> Array:
    """Each one's place among its equals, for labels in order."""
    return host.arange(len(labels)) - host.searchsorted(labels, labels)


def _in_lanes(function: Callable[..., Array], batch: Batch, owners: Integers, *args: Array) -> Array:
    """A kernel, with a lane for each owner. For a single point it is compiled for each number of those."""
    padded = host.arange(len(owners) if batch.swept else room_for(batch, len(owners))) % len(owners)
    return function(take(batch, owners[padded]), *take(args, padded))[..., : len(owners)]


@kernel
def _origins(batch: Batch, t: Reals) -> Vector:
    return t - batch.map(functools.partial(equations.lags, batch.system), t)


@kernel
def _bisected(batch: Batch, which: Integers, goal: Reals, low: Reals, high: Reals) -> Reals:
    """The time between these at which this lag reaches back to the goal."""

    def in_lane(inputs: Inputs, which: Scalar, goal: Scalar, low: Scalar, high: Scalar) -> Scalar:
        def short(t: Scalar) -> Mask:
            return t - equations.lags(batch.system, inputs, t)[which] < goal

        def halve(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            return choose(short(middle) == short(low), (middle, ends[1]), (ends[0], middle))

        return lax.fori_loop(0, jnp.finfo(low.dtype).nmant - 8, halve, (low, high))[1]

    return batch.map(in_lane, which, goal, low, high)

"""The kinks into which lags turn a field's jumps.

If the solution has a kink at s, the right-hand side has one at every t with t − lag(t) = s, and the solution
a milder one there (Bellen & Zennaro 2003, Numerical Methods for Delay Differential Equations, ch. 2). A mesh
needs a breakpoint at the first few generations of these.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared, choose, is_shared, take, unshared
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Integers, Mask, Reals, Scalar, Vector, host
from jaxseason._floquet.methods.collocation import room_for
from jaxseason._floquet.methods.features import feature_leaves, may_switch
from jaxseason._floquet.problem import delayed_field, linearised
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.lags import Lags, lag_leaves, lags_vary
from jaxseason._tracing.system import Inputs

# Each pass through a lag makes a kink smoother by one order. Later ones are left to the refinement.
_GENERATIONS = 3
_MOST_BREAKPOINTS = 2200
_SCANNED = 128  # times, at which to look for those that reach back to a breakpoint


def delayed_mesh_leaves(batch: Batch) -> frozenset[int]:
    """Those on which the lags, the field's own breakpoints and the orbit's crossings depend."""
    if not may_switch(batch):
        return lag_leaves(batch)
    return lag_leaves(batch) | feature_leaves(batch) | linearised.orbit_leaves(delayed_field.undelayed(batch))


def propagated(
    own: Breakpoints | Shared[Breakpoints], batch: Batch, lags: Lags
) -> Breakpoints | Shared[Breakpoints]:
    """These breakpoints, and the times whose lags reach back to one, or to such a time."""
    if len(unshared(own)) == 2:  # the field has no switch
        return own
    fewer, chosen, copies = batch.distinct(delayed_mesh_leaves(batch))
    breakpoints = host.broadcast_to(unshared(take(own, chosen)), (len(unshared(own)), fewer.lanes))
    period = breakpoints[-1]
    breakpoints = newest = known = _compact(host.where(breakpoints < period, breakpoints, host.inf))
    for generation in range(_GENERATIONS):
        if lags_vary(batch):
            newest = _arrivals(fewer, breakpoints, newest, period)
        else:
            newest = ((newest + lags.longest[:, None, chosen]) % period).reshape(-1, fewer.lanes)
        newest = _unknown(newest, known, period)
        room = (
            generation == 0 or host.isfinite(known).sum(0) + host.isfinite(newest).sum(0) <= _MOST_BREAKPOINTS
        )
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


def _arrivals(batch: Batch, breakpoints: Array, sources: Array, period: Reals) -> Array:
    """Every time t at which t − lag(t) passes a source, though the lag may jump, or outrun the time."""
    near, count = margin(period), host.isfinite(sources).sum(0)
    breakpoints, even = host.minimum(breakpoints, period), host.linspace(0, 1, _SCANNED + 1)[:, None] * period
    times = host.sort(
        host.concatenate([even, breakpoints - near, breakpoints + near]).clip(near, period - near), axis=0
    )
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
    return t - batch.map(functools.partial(delayed_field.lags, batch.system), t)


@kernel
def _bisected(batch: Batch, which: Integers, goal: Reals, low: Reals, high: Reals) -> Reals:
    """The time between these at which this lag reaches back to the goal."""

    def in_lane(inputs: Inputs, which: Scalar, goal: Scalar, low: Scalar, high: Scalar) -> Scalar:
        def short(t: Scalar) -> Mask:
            return t - delayed_field.lags(batch.system, inputs, t)[which] < goal

        def halve(_: Array, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            return choose(short(middle) == short(low), (middle, ends[1]), (ends[0], middle))

        return lax.fori_loop(0, jnp.finfo(low.dtype).nmant - 8, halve, (low, high))[1]

    return batch.map(in_lane, which, goal, low, high)

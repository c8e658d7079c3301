"""The `features` along the orbit of a delayed model, and mesh edges that close in on its crossings."""

import functools

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.breakpoints import SAMPLES, margin
from jaxseason._floquet.delayed import equations
from jaxseason._floquet.delayed.collocation import Grid, sampled
from jaxseason._floquet.delayed.laps import Orbit
from jaxseason._floquet.features import Features, Scan, may_have_features, no_features, regime
from jaxseason._floquet.loops import Shared, choose, unshared
from jaxseason._floquet.mesh import Step
from jaxseason._floquet.shapes import Array, Edges, Index, Mask, Reals, Vector, host

MOST_CROSSINGS = 24  # in a period. Later ones get no edges, so their meshes seldom come to agree
# Shares of the period on either side of a crossing, which is known only as well as the last mesh knew it.
_GRADING = [16.0**-k / 512 for k in range(7)]


def features_of(batch: Batch, grid: Grid, orbit: Orbit, edges: Edges | Shared[Edges]) -> Features:
    return _features(batch, grid, orbit, edges) if may_have_features(batch) else no_features(batch)


def _states(batch: Batch, grid: Grid, orbit: Orbit, t: Reals) -> list[Vector]:
    """The uninfected at t, and at each lag before it."""
    table, t = unshared(orbit), jnp.broadcast_to(t, (batch.lanes,))
    times = [t, *(t - batch.map(functools.partial(equations.lags, batch.system), t))]
    if table.ndim == 2:
        return [table] * len(times)
    return [jnp.maximum(sampled(grid, table, time), 0) for time in times]


@kernel
def _features(batch: Batch, grid: Grid, orbit: Orbit, own_edges: Edges | Shared[Edges]) -> Features:
    edges = unshared(own_edges)
    period, near = edges[-1], margin(edges[-1])
    longest = lanes.largest(jnp.diff(unshared(grid.times), axis=0))

    def one_piece(k: Index, scan: Scan) -> Scan:
        piece = Step(edges[k], edges[k + 1] - edges[k], edges[k], edges[k + 1], near)
        return scan.through(
            batch, piece, period, lambda share: _states(batch, grid, orbit, piece.time(share)), longest
        )

    blank = Scan.begin(batch, near, _states(batch, grid, orbit, near))
    return lax.fori_loop(0, len(edges) - 1, one_piece, blank).features()


@kernel
def crossing_times(batch: Batch, grid: Grid, orbit: Orbit) -> Vector:
    """Those at which a switch of the state turns, and then the period repeated."""
    period = jnp.broadcast_to(unshared(grid.times)[-1], (batch.lanes,))
    times = jnp.clip(jnp.linspace(0, period, SAMPLES + 1), margin(period), period - margin(period))

    def regime_at(t: Reals) -> Array:
        return regime(batch, t, *_states(batch, grid, orbit, t))

    def bisected(ends: tuple[Reals, Reals]) -> Reals:
        def halve(_: Index, ends: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
            middle = (ends[0] + ends[1]) / 2
            return choose((regime_at(middle) == opening).all(0), (middle, ends[1]), (ends[0], middle))

        opening = regime_at(ends[0])
        return lax.fori_loop(0, jnp.finfo(period.dtype).nmant - 8, halve, ends)[1]

    regimes = lax.map(regime_at, times)
    turns: Mask = (regimes[1:] != regimes[:-1]).any(1)
    first = jnp.argsort(~turns, axis=0, stable=True)[:MOST_CROSSINGS]
    low, high, real = (jnp.take_along_axis(x, first, 0) for x in (times[:-1], times[1:], turns))
    return jnp.where(real, lax.map(bisected, (low, high)), period)


def closing_in(crossings: Vector, period: Reals) -> Vector:
    """Times ever nearer to each crossing, on both sides."""
    offsets = host.outer([*_GRADING, *(-x for x in _GRADING)], period)[:, None]
    return host.where(crossings < period, (crossings + offsets) % period, period).reshape(-1, len(period))

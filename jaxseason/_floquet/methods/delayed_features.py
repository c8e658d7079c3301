"""The `features` along the orbit of a delayed model, and mesh breakpoints that close in on its crossings."""

import functools

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared, choose, unshared
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Index, Mask, Reals, Vector, host
from jaxseason._floquet.methods.collocation import Grid, sampled
from jaxseason._floquet.methods.delayed_kernels import TabledOrbit
from jaxseason._floquet.methods.features import Features, Scan, regime
from jaxseason._floquet.problem import delayed_field
from jaxseason._floquet.problem.breakpoints import SAMPLES, margin
from jaxseason._floquet.problem.mesh import Step

MOST_CROSSINGS = 24  # in a period. Later ones get no breakpoints, so their meshes seldom come to agree
# Shares of the period on either side of a crossing, which is known only as well as the last mesh knew it.
_GRADING = [16.0**-k / 512 for k in range(7)]


def _states(batch: Batch, grid: Grid, orbit: TabledOrbit, t: Reals) -> list[Vector]:
    """The uninfected at t, and at each lag before it."""
    table, t = unshared(orbit), jnp.broadcast_to(t, (batch.lanes,))
    times = [t, *(t - batch.map(functools.partial(delayed_field.lags, batch.system), t))]
    if table.ndim == 2:
        return [table] * len(times)
    return [jnp.maximum(sampled(grid, table, time), 0) for time in times]


@kernel
def tabled_features(
    batch: Batch, grid: Grid, orbit: TabledOrbit, own_breakpoints: Breakpoints | Shared[Breakpoints]
) -> Features:
    breakpoints = unshared(own_breakpoints)
    period, near = breakpoints[-1], margin(breakpoints[-1])
    longest = lanes.largest(jnp.diff(unshared(grid.times), axis=0))

    def one_piece(k: Index, scan: Scan) -> Scan:
        piece = Step(
            breakpoints[k], breakpoints[k + 1] - breakpoints[k], breakpoints[k], breakpoints[k + 1], near
        )
        return scan.through(
            batch, piece, period, lambda share: _states(batch, grid, orbit, piece.time(share)), longest
        )

    blank = Scan.begin(batch, near, _states(batch, grid, orbit, near))
    return lax.fori_loop(0, len(breakpoints) - 1, one_piece, blank).features()


@kernel
def crossing_times(batch: Batch, grid: Grid, orbit: TabledOrbit) -> Vector:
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

"""Whether a field repeats with its period, where its code does not prove that: by comparing periods."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared, iterate, take, unshared
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Index, Mask, Reals, Scalar, Vector, host
from jaxseason._floquet.problem.breakpoints import SAMPLES, ordinary_state, sample_times, seasonal_leaves
from jaxseason._tracing.repetition import Repetition
from jaxseason._tracing.system import Inputs

_SUSPECTS = 8
_MOST_PERIODS = 400  # of a cycle that is longer than the period
# Each of the first, and then ever fewer, which show only a change that lasts.
_LATER_PERIODS = [*range(1, 101), *np.geomspace(128, 2**15, 28).round().tolist()]


class _LookAhead(NamedTuple):
    periods: Reals  # by which the next one looks ahead
    refused: Mask


def allowed_drift(rtol: Scalar | float) -> Scalar:
    """The share by which a forcing's period may be off, as when π is typed to seven digits."""
    return jnp.maximum(rtol, 64 * lanes.epsilon())


def aperiodic(
    batch: Batch, breakpoints: Breakpoints | Shared[Breakpoints], found: Repetition, rtol: float, wanted: Mask
) -> Mask:
    """A field that differs from the next period, but not from the one before, changes once: that stands."""
    xp = batch.xp

    def compare(context: tuple, state: _LookAhead, _: Mask, __: Index) -> tuple[_LookAhead, Mask]:
        batch, breakpoints, found = context
        differs = _differs(batch, breakpoints, state.periods, rtol)
        back = differs & found.open_ended & (state.periods == 1)
        onward = xp.where(back, -1.0, abs(state.periods) + 1)
        within_cycle = onward < xp.minimum(found.cycle / unshared(breakpoints)[-1] - 1e-3, _MOST_PERIODS)
        return _LookAhead(onward, differs & ~back), back | (~differs & within_cycle)

    start = _LookAhead(xp.ones(batch.lanes), xp.zeros(batch.lanes, bool))
    return iterate(
        compare, (batch, breakpoints, found), start, wanted & (found.open_ended | (found.cycle > 0))
    ).refused


def later_change(point: Batch, rtol: float) -> float | None:
    """The first time after its first period at which one point's field departs from that period."""

    def departures(times: Array, periods: list[float]) -> Array:
        batch, periods = take(point, host.zeros(len(periods), int)), host.array(periods, float)
        return _excess(batch, Shared(times[:, None]), periods, Shared(rtol)) > 0

    period = host.float64(point.system.period(point.code.inputs(point.first.value)))
    times = sample_times(period)
    differing = departures(times, _LATER_PERIODS).any(0)
    if not differing.any():
        return None
    low, high = [0, *_LATER_PERIODS][differing.argmax() :][:2]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if departures(times, [middle]).any() else (middle, high)
    closer = times[departures(times, [high]).argmax()] - (period - times) / SAMPLES
    closer[-1] += (period - times[-1]) / SAMPLES
    return float(high * period + closer[departures(closer, [high]).argmax()])


def _differs(
    batch: Batch, breakpoints: Breakpoints | Shared[Breakpoints], periods: Reals, rtol: float
) -> Mask:
    """One point of each season is searched for suspect times, at which all its fellows are then compared."""
    seasonal = seasonal_leaves(batch.code)
    fewer, chosen, copies = batch.distinct(seasonal)
    # Moved off any special value, such as an amplitude of 0, that its fellows may not share.
    first = [
        _generic(x) if k in batch.swept and k not in seasonal else x for k, x in enumerate(batch.first.value)
    ]
    fewer = dataclasses.replace(fewer, first=Shared(tuple(first))).narrowed()
    suspects, differs = _suspects(fewer, *take((breakpoints, periods), chosen), Shared(rtol))
    if fewer.swept == batch.swept:
        return take(differs, copies)
    return lanes.anywhere(_excess(batch, take(suspects, copies), periods, Shared(rtol)) > 0)


def _generic(value: Array) -> Array:
    xp = jnp if isinstance(value, jax.core.Tracer) else np
    value = xp.nan_to_num(xp.asarray(value), nan=0.0, posinf=0.0, neginf=0.0)
    return xp.where(value == 0, 0.0137, 0.93 * value).astype(value.dtype)


@kernel
def _suspects(
    batch: Batch, breakpoints: Breakpoints | Shared[Breakpoints], periods: Reals, rtol: Shared
) -> tuple[Vector, Mask]:
    def in_lane(inputs: Inputs, breakpoints: Array, periods: Scalar) -> tuple[Array, Mask]:
        times = jnp.concatenate([sample_times(breakpoints[-1]), (breakpoints[1:] + breakpoints[:-1]) / 2])
        times = jnp.pad(times, (0, -len(times) % _SUSPECTS), "edge").reshape(_SUSPECTS, -1)
        excess = _excess_at(batch, inputs, times.ravel(), periods, rtol.value).reshape(times.shape)
        excess = jnp.where(times < breakpoints[-1], excess, 0.0)
        return times[jnp.arange(_SUSPECTS), excess.argmax(1)], (excess > 0).any()

    return batch.map(in_lane, unshared(breakpoints), periods)


@kernel
def _excess(batch: Batch, times: Vector | Shared[Vector], periods: Reals, rtol: Shared) -> Vector:
    return batch.map(
        lambda inputs, t, ahead: _excess_at(batch, inputs, t, ahead, rtol.value), unshared(times), periods
    )


def _excess_at(batch: Batch, inputs: Inputs, times: Array, periods: Scalar, rtol: Scalar) -> Array:
    """By how much each time's rates lie outside those so many periods later, beyond what is allowed."""
    system, eps = batch.system, lanes.epsilon()
    y, ahead = ordinary_state(system, inputs), periods * system.period(inputs)

    def flows(t: Scalar) -> Array:
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(system.rates(t, y, inputs))])

    drift = allowed_drift(rtol)
    values = jax.vmap(jax.vmap(flows))(times + ahead * jnp.stack([0.0, 1 - drift, 1.0, 1 + drift])[:, None])
    finite = jnp.isfinite(values)
    high, low = (
        jnp.where(finite, values, -jnp.inf).max((0, 1)),
        jnp.where(finite, values, jnp.inf).min((0, 1)),
    )
    outside = jnp.maximum(values[0] - values[1:].max(0), values[1:].min(0) - values[0])
    allowed = jnp.maximum(3 * rtol, 1e3 * eps) * (high - low) + 100 * eps * jnp.maximum(high, -low)
    allowed += abs(values[1] - 2 * values[2] + values[3])  # a peak may lie between them
    return jnp.where(outside > allowed, outside / (high - low), 0.0).max(1)

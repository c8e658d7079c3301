"""Each point's lags through the period."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared, take
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Reals, Vector, host
from jaxseason._floquet.problem import delayed_field
from jaxseason._floquet.problem.breakpoints import SAMPLES, margin, seasonal_leaves
from jaxseason._model.status import Status
from jaxseason._tracing.system import Inputs

_LONGEST_MEMORY = 100  # periods


class Lags(NamedTuple):
    """Bounds on the lags, with a row for each, and the histories that they call for."""

    shortest: Vector
    longest: Vector
    status: Integers  # NOT_DONE where nothing is wrong
    orbit_memory: Reals  # the length of the history of the uninfected; 0 if they read no past

    def folds(self, period: Reals) -> Array:
        """The whole periods that can be taken off each lag where the solution is to be periodic."""
        return (self.shortest // period).astype(int)

    def infected_memory(self, period: Reals) -> Reals:
        return lanes.largest(self.longest - self.shortest // period * period)

    def memory(self, period: Reals) -> Reals:
        return host.maximum(self.infected_memory(period), self.orbit_memory)

    def status_beside(self, own: Integers, period: Reals) -> Integers:
        """From that of the same points without their delays."""
        # Rounding would shift the season of so long a lag.
        blurred = lanes.anywhere(self.longest * lanes.epsilon() ** 0.5 > period)
        too_long = blurred | (self.memory(period) > _LONGEST_MEMORY * period)
        faults: list[tuple[Mask, int | Integers]] = [
            ((own == Status.MISSING_INPUT) | (own == Status.BAD_SETUP), own),
            (self.status != Status.NOT_DONE, self.status),
            ((own == Status.NOT_DONE) & too_long, Status.TOLERANCE_NOT_MET),
        ]
        return lanes.first_of(faults, own)


def lag_leaves(batch: Batch) -> frozenset[int]:
    """Those on which the lags and the field's own breakpoints depend."""
    return delayed_field.lag_arguments(batch.code) | seasonal_leaves(delayed_field.undelayed(batch).code)


def survey_lags(batch: Batch, rtol: float) -> Lags:
    fewer, _, copies = batch.distinct(lag_leaves(batch))
    return take(_survey_lags(fewer.narrowed(), Shared(rtol)), copies)


def lags_vary(batch: Batch) -> bool:
    """With time."""
    return len(batch.code.leaves) in delayed_field.lag_arguments(batch.code)


@kernel
def _survey_lags(batch: Batch, rtol: Shared[float]) -> Lags:
    system, count = batch.system, SAMPLES if lags_vary(batch) else 1

    def in_lane(inputs: Inputs) -> tuple[Array, Array, Mask, Mask]:
        period, sample = (
            system.period(inputs),
            jax.vmap(functools.partial(delayed_field.lags, system, inputs)),
        )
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
    orbit_memory = lanes.largest(longest) * delayed_field.is_orbit_delayed(batch.code)
    return Lags(shortest, longest, lanes.first_of(faults, Status.NOT_DONE), orbit_memory)

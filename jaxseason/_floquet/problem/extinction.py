"""Populations that die out: a quick forecast of it, and which of them have taken R0 to 0."""

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import take
from jaxseason._floquet.batching.shapes import Reals, Scalar, Vector, host
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.breakpoints import ordinary_state, sample_times
from jaxseason._floquet.problem.populations import scaled_entries
from jaxseason._floquet.problem.remarks import extinction_bits
from jaxseason._floquet.spectral import blocks

_SAMPLES, _SQUARINGS = 24, 8


@kernel
def growth_of_few(batch: Batch, period: Reals, start: Vector) -> Vector:
    """At even times, the rate at which the most thriving population would grow from a few, times the period.

    Each is the rate that the season would give if it lasted for ever, so their mean is only a forecast.
    """
    scaled = scaled_entries(batch.code)
    few = jnp.where(scaled[:, None], lanes.epsilon() * start, start)

    def frozen(share: Scalar) -> Reals:
        jacobian = (
            period
            * linearised.disease_free_jacobian(batch, share * period, few)[1].dense()[scaled][:, scaled]
        )
        pace, one_block = blocks.safe_pace(jacobian), jnp.ones((*jacobian.shape[:2], 1))
        return blocks.frozen_growth(jacobian, pace, one_block, _SQUARINGS)[0]

    return jax.lax.map(frozen, (jnp.arange(_SAMPLES) + 0.5) / _SAMPLES)


def missed_populations(point: Batch, remarks: int) -> list[str]:
    """The compartments that have died out and fed some infection, if they take a route of it with them."""
    system, names = point.system, point.system.uninfected
    extinct = host.array(extinction_bits(system.size(names)), int) & remarks > 0
    owner = host.repeat(host.arange(len(names)), [system.size((name,)) for name in names])
    # With all of them, with none, and without each in turn.
    gone = extinct[:, None] & host.column_stack(
        [owner < 0, owner >= 0, owner[:, None] == host.arange(len(names))]
    )
    whole, without_all, *without_one = _infections(take(point, host.zeros(len(names) + 2, int)), 1.0 - gone).T
    if not ((whole > 0) & ~(without_all > 0)).any():
        return []
    return [name for name, left in zip(names, without_one, strict=True) if not (left >= whole).all()]


@kernel
def _infections(batch: Batch, present: Vector) -> Vector:
    """The entries of F, summed over the period, with only those uninfected that are `present`."""
    system = batch.system
    ordinary = batch.map(lambda inputs: ordinary_state(system, inputs))
    y = present * linearised.stacked(system, system.uninfected, ordinary, batch.lanes)
    times = batch.map(lambda inputs: sample_times(system.period(inputs)))
    return jnp.sum(jax.lax.map(lambda t: linearised.infection_and_transfer(batch, t, y)[0].entries, times), 0)

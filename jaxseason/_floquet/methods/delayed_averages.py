"""F and V along the orbit of a delayed model: their means, their signs and their irreducible blocks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, busy_kernel
from jaxseason._floquet.batching.loops import unshared
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Matrix, Vector, host
from jaxseason._floquet.methods.averages import Averages, state_strays
from jaxseason._floquet.methods.collocation import WEIGHTS, Grid
from jaxseason._floquet.methods.delayed_kernels import TabledOrbit, nodes_of, periodic_values
from jaxseason._floquet.problem import delayed_field
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.linearised import ROUNDING
from jaxseason._floquet.spectral import blocks
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.ties import residue


class _Sums(NamedTuple):
    """The matrices have axes [1 + lags, to, from, lanes]."""

    infection: Array
    transfer: Array
    lags: Vector
    lowest_infection: Array
    highest_transfer: Array
    negative_lag: Mask
    stray: Mask  # an index has been out of range


class Survey(NamedTuple):
    infection: Array  # the means of F, for the present and for each lag
    transfer: Array
    lags: Vector  # their means
    means: Averages  # summed over the lags
    reachable: Matrix  # see `blocks`
    # E' = new(t) − survivors of new(t − lag) − μE breaks the signs of V, but only counts those who wait out
    # the lag. Unless such an entry leads to new infections, it takes no part in R0.
    waiting: Array
    arriving: Array  # see `Infected`. The means above count these as new

    @property
    def together(self) -> Array:
        """For each entry, the members of its irreducible block."""
        return (self.reachable * lanes.transposed(self.reachable) > 0) & ~self.waiting


def survey(batch: Batch, grid: Grid, orbit: TabledOrbit) -> Survey:
    sums, slack = _sums(batch, grid, orbit), lanes.epsilon() ** 0.6
    infection, transfer = sums.infection, sums.transfer
    reachable = blocks.reachability(abs(infection).sum(0), abs(transfer).sum(0))
    draining = sums.highest_transfer > slack * abs(transfer) + residue()
    draining[0] &= lanes.identity(reachable) == 0
    flows = host.where(abs(transfer) > slack * abs(infection), host.sign(transfer), 0)
    waiting = (draining[1:] | (flows[1:] > 0)).any((0, 2)) & ~_leads_on(infection, reachable)
    arriving, unclear = _arrivals(infection.any(0), flows * waiting[:, None])
    faults = [
        (sums.negative_lag, Status.BAD_LAG),
        (sums.stray, Status.BAD_INDEX),
        (~host.isfinite(infection + transfer), Status.NOT_FINITE),
        (sums.lowest_infection < -slack * abs(infection) - residue(), Status.NEGATIVE_INFECTION),
        (draining & ~waiting[:, None] | unclear, Status.NEGATIVE_TRANSFER),
    ]
    status = lanes.first_of([(lanes.anywhere(fault), status) for fault, status in faults], Status.OK)
    infection, transfer = infection - arriving[:, None] * transfer, ~arriving[:, None] * transfer
    means = Averages(infection.sum(0), transfer.sum(0), status)
    return Survey(infection, transfer, sums.lags, means, reachable, waiting, arriving)


def _leads_on(infection: Array, reachable: Matrix) -> Array:
    """The entries from which a new infection can follow."""
    return lanes.anywhere((reachable > 0) & infection.any((0, 1))[:, None], 0)


def _arrivals(infection: Array, flows: Array) -> tuple[Array, Mask]:
    """Which delayed terms bring in those whose infection was counted as new when they began to wait.

    Args:
        infection: Where F is not 0.
        flows: The signs of V, in the rows of the waiting.

    Returns:
        `Infected.arriving`, and whether the same term brings in others too.
    """
    gains, losses, arriving = flows < 0, flows > 0, host.zeros_like(flows[:, 0], bool)
    losses[0] = False
    for _ in range(len(flows) - 1):  # one wait may follow another
        new = infection | (gains & arriving[:, None]).any(0)
        arriving = (losses & new).any(1)
    old = (gains & ~arriving[:, None]).any(0)
    return arriving, lanes.anywhere(losses & arriving[:, None] & (old | ~new))


def restricted(means: Averages, members: Array) -> Averages:
    """As if the other entries were cut off, and emptied at some rate."""
    both = members[:, None] & members
    transfer = host.where(both, means.transfer, lanes.identity(means.transfer))
    return means._replace(infection=both * means.infection, transfer=transfer)


@busy_kernel
def _sums(batch: Batch, grid: Grid, orbit: TabledOrbit) -> _Sums:
    period, plain = unshared(grid.times)[-1], delayed_field.undelayed(batch)

    def add_step(k: Index, sums: _Sums) -> _Sums:
        nodes = nodes_of(batch, grid, k)
        # A polynomial may stray below an orbit that does not.
        ys = [jnp.maximum(y, 0) for y in periodic_values(orbit, k, nodes)]
        infection, transfer = materialised(
            tuple(map(jnp.stack, delayed_field.infected_blocks(batch, nodes.times, ys)))
        )
        weights = jnp.array(WEIGHTS)[:, None] * (nodes.length / period)
        beyond_rounding = transfer - ROUNDING * lanes.epsilon() * abs(infection)
        return _Sums(
            sums.infection + lanes.total(weights[:, None, None] * infection, 1),
            sums.transfer + lanes.total(weights[:, None, None] * transfer, 1),
            sums.lags + lanes.total(weights * nodes.lags, 1),
            jnp.minimum(sums.lowest_infection, -lanes.highest(-_merged(infection, nodes.lags), 1)),
            jnp.maximum(sums.highest_transfer, lanes.highest(_merged(beyond_rounding, nodes.lags), 1)),
            sums.negative_lag | lanes.anywhere(~(nodes.lags >= -margin(period))),
            sums.stray | state_strays(plain, nodes.times[2], ys[0][2]),
        )

    size = batch.system.size(batch.system.infected)
    zeros = jnp.zeros((1 + batch.system.delays, size, size, batch.lanes))
    no = jnp.zeros(batch.lanes, bool)
    blank = _Sums(zeros, zeros, zeros[1:, 0, 0], zeros, zeros, no, no)
    return lax.fori_loop(0, grid.steps.value, add_step, blank)


def _merged(blocks: Array, lags: Array) -> Array:
    """With what acts through a lag of 0 counted as of the present."""
    instant = jnp.where((lags == 0)[:, :, None, None], blocks[1:], 0.0)
    return jnp.concatenate([(blocks[0] + lanes.total(instant, 0))[None], blocks[1:] - instant])

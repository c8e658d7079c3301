"""The means of F and V over the disease-free orbit, the signs that the theory needs, and ρ(⟨F⟩⟨V⟩⁻¹)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet import lanes, linearised, pulses
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.features import may_switch
from jaxseason._floquet.linearised import Sparse
from jaxseason._floquet.loops import namespace
from jaxseason._floquet.mesh import Mesh, Nodes, Step, march
from jaxseason._floquet.method import Averages
from jaxseason._floquet.perron import perron, rough_radius, shares
from jaxseason._floquet.shapes import Array, Mask, Reals, Vector
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.ties import residue


class AveragedR0(NamedTuple):
    value: Reals
    stable: Mask  # whether ⟨V⟩ is
    right: Vector  # the null vectors of ⟨F⟩/value − ⟨V⟩
    left: Vector
    turnover: Reals  # the growth rate gained for each unit of ln F
    rounding: Reals


class Quadrature(NamedTuple):
    """Sums over nodes along the orbit. The matrices are `Sparse` entries."""

    time: Reals
    infection: Vector
    transfer: Vector
    lowest_infection: Vector
    highest_transfer: Vector
    stray: Mask  # an index has been out of range
    tally: pulses.Tally | None

    @classmethod
    def begin(cls, batch: Batch, t: Reals, y: Vector) -> "Quadrature":
        infection, transfer = (
            jnp.zeros_like(m.entries) for m in linearised.infection_and_transfer(batch, t, y)
        )
        zero, tally = jnp.zeros(batch.lanes), pulses.Tally.begin(batch)
        return cls(zero, infection, transfer, infection, transfer, zero > 0, tally)

    def pulsed(self, batch: Batch, k: int, y: Vector) -> "Quadrature":
        return self._replace(tally=self.tally and self.tally.added(batch, k, y))

    def added(self, batch: Batch, times: Vector, states: Array, weights: Vector) -> "Quadrature":
        def add_node(sums: Quadrature, node: tuple[Reals, Vector, Reals]) -> tuple[Quadrature, None]:
            t, y, weight = node
            y = jnp.maximum(y, 0)  # a stage may stray below an orbit that does not
            infection, transfer = (
                m._replace(entries=materialised(m.entries))
                for m in linearised.infection_and_transfer(batch, t, y)
            )
            return sums._replace(
                time=sums.time + weight,
                infection=sums.infection + weight * infection.entries,
                transfer=sums.transfer + weight * transfer.entries,
                lowest_infection=jnp.minimum(sums.lowest_infection, infection.entries),
                highest_transfer=jnp.maximum(sums.highest_transfer, _beyond_rounding(infection, transfer)),
                stray=sums.stray | state_strays(batch, t, y),
            ), None

        return lax.scan(add_node, self, (times, states, weights))[0]

    def averages(self, batch: Batch, y: Vector) -> Averages:
        infection, transfer = linearised.infection_and_transfer(batch, self.time, y)  # only for their places
        infection = infection._replace(entries=self.infection / self.time)
        transfer = transfer._replace(entries=self.transfer / self.time)
        slack, off_diagonal = lanes.epsilon() ** 0.6, (transfer.rows != transfer.columns)[:, None]
        faults = [
            (self.stray[None], Status.BAD_INDEX),
            (~jnp.isfinite(jnp.concatenate([self.infection, self.transfer])), Status.NOT_FINITE),
            (self.lowest_infection < -slack * abs(infection.entries) - residue(), Status.NEGATIVE_INFECTION),
            (
                off_diagonal & (self.highest_transfer > slack * abs(transfer.entries) + residue()),
                Status.NEGATIVE_TRANSFER,
            ),
        ]
        status = lanes.first_of([(fault.any(0), status) for fault, status in faults], Status.OK)
        means = Averages(infection.dense(), transfer.dense(), status)
        if self.tally is None:
            return means
        spread = self.tally.transfer / self.time
        status = jnp.where(lanes.anywhere(~jnp.isfinite(spread)), Status.NOT_FINITE, status)
        status = jnp.where(self.tally.status == Status.OK, status, self.tally.status)
        return means._replace(transfer=means.transfer + spread, status=status, pulses=spread)


def marched_averages(
    batch: Batch, mesh: Mesh, y: Vector, follow: Callable[[Batch, Step, Vector], Nodes]
) -> Averages:
    def advance(step: Step, state: tuple[Vector, Quadrature]) -> tuple[Vector, Quadrature]:
        y, sums = state
        nodes = follow(batch, step, y)
        weights = jnp.array(nodes.weights)[:, None] * step.length
        return y + nodes.change, sums.added(batch, nodes.times, nodes.states, weights)

    def pulse(k: int, state: tuple[Vector, Quadrature]) -> tuple[Vector, Quadrature]:
        y, sums = state
        return pulses.uninfected(batch, k, y), sums.pulsed(batch, k, y)

    blank = Quadrature.begin(batch, mesh.step(jnp.array(0)).time(0.0), y)
    return march(batch, mesh, pulses.before(batch, pulse, advance), (y, blank))[1].averages(batch, y)


def state_strays(batch: Batch, t: Reals, y: Vector) -> Mask:
    """Only a switch of the state can move an index that was in range at the start of the search."""
    movable = batch.system.look_ups and may_switch(batch)
    return linearised.index_strays(batch, t, y) if movable else jnp.zeros(batch.lanes, bool)


def averaged_r0(means: Averages) -> AveragedR0:
    xp, unit = namespace(means.transfer), lanes.identity(means.transfer)
    transfer = xp.minimum(means.transfer, xp.where(unit > 0, xp.inf, 0))
    stay = lanes.solve(transfer, unit)
    # Only the compartments that receive new infections matter (Diekmann, Heesterbeek & Roberts 2010).
    entries = (
        np.flatnonzero(means.infection.any((1, 2)))
        if xp is np and means.infection.any()
        else np.arange(len(unit))
    )
    infection = xp.maximum(means.infection[entries], 0)
    onward = lanes.product(infection, stay)
    generation = onward.take(entries, 1)  # indexing would leave the lanes far apart in memory
    rounding = lanes.epsilon() * (
        lanes.trace_of_product(abs(transfer), abs(stay)) + lanes.total(abs(lanes.diagonal(generation)))
    )
    stable = lanes.everywhere(stay >= 0) & lanes.everywhere(lanes.diagonal(stay) > 0) & (rounding < 0.1)
    scale = rough_radius(generation, len(generation).bit_length() + 2)
    # The shift gives a dominant eigenvalue to a matrix that alternates between hosts and vectors.
    found = perron(lanes.identity(generation) + xp.where(scale > 0, generation / scale, 1.0))
    value = xp.where(scale > 0, scale * xp.expm1(found.log_radius), scale)
    right, left = (
        lanes.apply(stay.take(entries, 1), found.right),
        lanes.apply(lanes.transposed(onward), found.left),
    )
    turnover = lanes.total(left[entries] * found.right) / lanes.total(left * right)
    return AveragedR0(
        value, stable, shares(right), xp.where(scale > 0, shares(left), 1.0), turnover, 4 * rounding
    )


def _beyond_rounding(infection: Sparse, transfer: Sparse) -> Vector:
    return transfer.entries - linearised.ROUNDING * lanes.epsilon() * abs(
        infection.at(transfer.rows, transfer.columns)
    )

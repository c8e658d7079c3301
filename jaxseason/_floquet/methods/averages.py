"""The means of F and V over the disease-free orbit, and the signs that the theory needs of them.

The means use the quadrature of the Runge–Kutta method itself, so they converge at its order. At each node F ≥
0 is tested, and V ≤ 0 off its diagonal (Wang & Zhao 2008, assumptions A1 and A2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Matrix, Reals, Vector
from jaxseason._floquet.batching.sparse import Sparse
from jaxseason._floquet.methods.features import may_switch
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.coordinates import Coordinates, Follow
from jaxseason._floquet.problem.equations import DiseaseFree, march
from jaxseason._floquet.problem.mesh import Mesh, Step
from jaxseason._model.status import Status
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.ties import residue


class Averages(NamedTuple):
    """F and V, averaged along the orbit."""

    infection: Matrix
    transfer: Matrix
    status: Integers  # OK, or the first of the theory's assumptions that fails
    pulses: Matrix | None = None  # the part of `transfer` that stands in for them: see `Tally`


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

    def added_unwatched(self, batch: Batch, times: Vector, states: Array, weights: Vector) -> "Quadrature":
        """With no test of the signs, and all the nodes in one piece of code."""
        infection, transfer = linearised.weighted_sums(batch, times, jnp.maximum(states, 0), weights)
        return self._replace(
            time=self.time + lanes.add_up(weights),
            infection=self.infection + infection.entries,
            transfer=self.transfer + transfer.entries,
        )

    def averages(self, batch: Batch, y: Vector) -> Averages:
        infection, transfer = linearised.infection_and_transfer(batch, self.time, y)  # only for their places
        infection = infection._replace(entries=self.infection / self.time)
        transfer = transfer._replace(entries=self.transfer / self.time)
        slack, off_diagonal = (
            lanes.epsilon() ** 0.6,
            (transfer.pattern.rows != transfer.pattern.columns)[:, None],
        )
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


def marched_averages(orbit: Coordinates, mesh: Mesh, follow: Follow, watched: bool = True) -> Averages:
    batch, y = orbit.batch, orbit.uninfected(orbit.origin)
    added = Quadrature.added if watched else Quadrature.added_unwatched

    def advance(step: Step, z: Vector, sums: Quadrature) -> tuple[Vector, Quadrature]:
        nodes = follow(orbit, step, z)
        weights = jnp.array(nodes.weights)[:, None] * step.length
        return z + nodes.change, added(sums, batch, nodes.times, orbit.at_nodes(nodes), weights)

    def on_pulse(k: int, before: Vector, after: Vector, sums: Quadrature) -> Quadrature:
        return tally_pulse(batch, k, orbit.uninfected(before), after, sums)

    blank = Quadrature.begin(batch, mesh.step(jnp.array(0)).time(0.0), y)
    return march(DiseaseFree(orbit.scaled), mesh, advance, orbit.origin, blank, on_pulse)[1].averages(
        batch, y
    )


def tally_pulse(batch: Batch, k: int, before: Vector, _: Vector, sums: Quadrature) -> Quadrature:
    return sums._replace(tally=sums.tally and sums.tally.added(batch, k, before))


def state_strays(batch: Batch, t: Reals, y: Vector) -> Mask:
    """Only a switch of the state can move an index that was in range at the start of the search."""
    movable = batch.system.look_ups and may_switch(batch)
    return linearised.index_strays(batch, t, y) if movable else jnp.zeros(batch.lanes, bool)


def _beyond_rounding(infection: Sparse, transfer: Sparse) -> Vector:
    return transfer.entries - linearised.ROUNDING * lanes.epsilon() * abs(infection.at(transfer.pattern))

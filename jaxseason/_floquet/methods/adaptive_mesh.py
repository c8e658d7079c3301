"""A mesh that is each lane's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared, take
from jaxseason._floquet.batching.shapes import (
    Breakpoints,
    Index,
    Integers,
    Matrix,
    Reals,
    Vector,
)
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.mesh import Step, room_for_steps, row_of, rows_reached
from jaxseason._tracing.fence import materialised


class AdaptiveMesh(NamedTuple):
    breakpoints: Breakpoints
    # The ends of the steps, with a column for each lane of a block. It is large, so it stays on the device.
    times: Shared[Vector]
    columns: Integers  # each lane's column of `times`
    counts: Integers
    reachable: Matrix  # of the irreducible `blocks` that it follows apart; all ones if it follows them as one
    tolerance: Reals  # of a step
    log_floor: Reals  # see `Frame`
    neglected: Vector  # each infected entry's relative error at the period's end, from the absolute tolerance

    @property
    def lane_steps(self) -> Integers:
        return self.counts

    @property
    def steps(self) -> Index:
        return self.counts.max()

    @property
    def room(self) -> int:
        return room_for_steps(self.breakpoints)

    def step(self, k: Index) -> Step:
        period, ends = (
            self.breakpoints[-1],
            take(lax.dynamic_slice_in_dim(self.times.value, k, 2), self.columns),
        )
        start, end = materialised(jnp.where(k < self.counts, ends, period))
        piece = jnp.where(start < period, rows_reached(self.breakpoints[1:], start), 0)
        return step_in(self.breakpoints, piece, start, end - start)

    def coordinates(self, batch: Batch, y: Vector) -> Coordinates:
        return Coordinates.with_scales(batch, y, self.log_floor)


def step_in(breakpoints: Breakpoints, piece: Integers, start: Reals, length: Reals) -> Step:
    return materialised(
        Step(
            start, length, row_of(breakpoints, piece), row_of(breakpoints[1:], piece), margin(breakpoints[-1])
        )
    )

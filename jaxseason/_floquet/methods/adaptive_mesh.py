"""A mesh that is each lane's own."""

from typing import NamedTuple

from jaxseason._floquet.batching.shapes import (
    Array,
    Breakpoints,
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    Vector,
)
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.mesh import Step, row_of
from jaxseason._tracing.fence import materialised


class AdaptiveMesh(NamedTuple):
    breakpoints: Breakpoints
    times: Vector  # after a lane's last step, the period repeated
    pieces: Array  # for each step, the smooth piece that holds it
    counts: Integers
    reachable: Matrix  # of the irreducible `blocks` that it follows apart; all ones if it follows them as one
    tolerance: Reals  # of a step
    sliding: Mask  # it was given up, since the state crossed a switch again and again

    @property
    def lane_steps(self) -> Integers:
        return self.counts

    @property
    def steps(self) -> Index:
        return self.counts.max()

    def step(self, k: Index) -> Step:
        start = self.times[k]
        return step_in(self.breakpoints, self.pieces[k], start, self.times[k + 1] - start)


def step_in(breakpoints: Breakpoints, piece: Integers, start: Reals, length: Reals) -> Step:
    return materialised(
        Step(
            start, length, row_of(breakpoints, piece), row_of(breakpoints[1:], piece), margin(breakpoints[-1])
        )
    )

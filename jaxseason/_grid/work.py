"""The points of one tile, and their results so far."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

from jaxseason._floquet import (
    Array,
    Mask,
    Plan,
    Problem,
    Reals,
    Results,
    first_pass,
    host,
    is_shared,
    lanes,
    put,
    take,
)
from jaxseason._grid.sizes import fewest_calibrated, sample_size
from jaxseason._model.status import Status

Report = Callable[[str, int], None]  # takes a way of solving, and the points that it has just finished


@dataclasses.dataclass(frozen=True)
class Work:
    plan: Plan  # of the first pass
    problem: Problem
    results: Results
    report: Report

    def record(self, way: str, points: Array, found: Results) -> None:
        put(self.results, points, found)
        self.report(way, int((~is_unfinished(found)).sum()))

    def part(self, points: Array) -> Problem:
        return take(self.problem, points)

    def unfinished(self) -> Array:
        return host.flatnonzero(is_unfinished(self.results))

    def plan_for(self, points: Array, *, for_neighbours: bool = False) -> Plan:
        """With vectors, if these points' matrices would take more than a few calls of a kernel."""
        batch = self.problem.batch
        many = (
            bool(batch.swept)
            and len(points) * batch.system.size(batch.system.infected) > 2 * self.sample_size
        )
        return first_pass(self.plan.request, batch, many=many, for_neighbours=for_neighbours)

    @functools.cached_property
    def steps_needed(self) -> Reals:
        return self.plan.method.steps_needed(self.problem)

    @property
    def own_times(self) -> bool:
        """Whether the points differ in their breakpoints, so that no two lanes share their times."""
        return not is_shared(self.problem.partition.breakpoints)

    @property
    def sample_size(self) -> int:
        return sample_size(self.problem.batch.system, self.own_times)

    def repays_calibration(self, count: int) -> bool:
        """Under a user's own solver it never does, since diffrax chooses the steps."""
        batch = self.problem.batch
        return (
            bool(batch.swept)
            and self.plan.request.solver is None
            and count >= fewest_calibrated(batch.system, self.own_times)
        )


def is_unfinished(results: Results) -> Mask:
    return lanes.add_up(result.status == Status.NOT_DONE for result in results)


def spread(points: Array, most: int) -> Array:
    return points[host.linspace(0, len(points) - 1, min(len(points), most)).astype(int)]


def pieces_of(points: Array, size: int) -> Iterator[Array]:
    return (points[start : start + size] for start in range(0, len(points), size))

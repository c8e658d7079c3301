"""The points of one tile, their results so far, and what a walk over them needs of a back end."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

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
from jaxseason._grid.box import PointBox
from jaxseason._grid.sizes import fewest_calibrated, sample_size
from jaxseason._model.status import Status

Report = Callable[[str, int], None]  # takes a way of solving, and the points that it has just finished
Returned = TypeVar("Returned")


class Spacing(Protocol):
    """First meshes of any fineness, on which the discrete solutions of a family are one smooth function."""

    def steps(self, fineness: float) -> int: ...

    def course(self, problem: Problem, fineness: float) -> object:
        """That of the first pass's discretisation."""


class Family(NamedTuple):
    """Points that share their meshes."""

    joining: Mask  # of the surveyed points
    spacing: Spacing


@dataclasses.dataclass(frozen=True)
class Work:
    """On the host's back end, which surveys every point. The device's overrides what follows from that."""

    plan: Plan  # of the first pass
    box: PointBox
    problem: Problem  # of the surveyed points
    results: Results
    report: Report

    def record(self, way: str, points: Array, found: Results) -> None:
        put(self.results, points, found)
        self.report(way, int((~is_unfinished(found)).sum()))

    @property
    def surveyed(self) -> list[Array]:
        """Their indices along each axis."""
        return list(map(host.arange, self.box.shape))

    def part(self, points: Array) -> Problem:
        return take(self.problem, points)

    def members(self, family: Family, points: Array) -> Array:
        """Those of these points that belong to it."""
        return points[family.joining[points]]

    def each(
        self, function: Callable[[Array], Returned], points: Array, most: int
    ) -> Iterable[tuple[Array, Returned]]:
        """Pieces of at most so many points, and the function of each."""
        return ((piece, function(piece)) for piece in pieces_of(points, most))

    def unfinished(self) -> Array:
        return host.flatnonzero(is_unfinished(self.results))

    def plan_for(self, points: Array, *, for_neighbours: bool = False, cold_points: int = 0) -> Plan:
        """With vectors, if these points' matrices would take more than a few calls of a kernel."""
        batch = self.problem.batch
        many = (
            bool(batch.swept)
            and len(points) * batch.system.size(batch.system.infected) > 2 * self.sample_size
        )
        return first_pass(
            self.plan.request, batch, many=many, for_neighbours=for_neighbours, cold_points=cold_points
        )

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
    return points[_spread_places(len(points), most)]


def sample_and_rest(points: Array, most: int) -> tuple[Array, Array]:
    places = _spread_places(len(points), most)
    return points[places], host.delete(points, places)


def _spread_places(count: int, most: int) -> Array:
    return host.linspace(0, count - 1, min(count, most)).astype(int)


def pieces_of(points: Array, size: int) -> Iterator[Array]:
    return (points[start : start + size] for start in range(0, len(points), size))

"""A box of points on the device's back end. The host surveys a few, and poses no other unless it must."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

from jaxseason._execution.executor import Inline, with_lanes
from jaxseason._execution.resident.station import LaunchSpan, Station
from jaxseason._execution.threads import in_threads
from jaxseason._execution.widths import width_for
from jaxseason._floquet import (
    Array,
    Batch,
    Partition,
    Plan,
    Problem,
    Request,
    Results,
    Static,
    first_pass,
    host,
    lanes,
    put,
    take,
)
from jaxseason._grid.box import PointBox, thinned_evenly
from jaxseason._grid.grading import Grading
from jaxseason._grid.interpolation import numbers_of
from jaxseason._grid.sizes import SMALLEST_TILE, SURVEYED
from jaxseason._grid.work import Family, Report, Work, is_unfinished, pieces_of
from jaxseason._model.status import Status

Returned = TypeVar("Returned")

_FEWEST_WHOLE_PIECES = 8  # for each thread. With fewer, pieces are cut so that the threads end together


@dataclasses.dataclass(frozen=True)
class ResidentWork(Work):
    stations: dict[jax.Device, Station]
    threads: list[jax.Device]  # the device of each

    @classmethod
    def of(
        cls,
        request: Request,
        box: PointBox,
        points: dict[jax.Device, Batch],
        threads: list[jax.Device],
        report: Report,
    ) -> "ResidentWork":
        """`points` holds the box's first point on each device."""
        stations = {device: Station.of(device, point, box) for device, point in points.items()}
        plan, survey = (
            first_pass(request, points[threads[0]]),
            numbers_of(thinned_evenly(box.shape, SURVEYED), box.shape).ravel(),
        )
        problem = plan.posed(with_lanes(points[threads[0]], box.at(survey), len(survey)))
        return cls(
            plan, box, problem, _unwritten(plan, points[threads[0]], box.size), report, stations, threads
        )

    @property
    def surveyed(self) -> list[Array]:
        return thinned_evenly(self.box.shape, SURVEYED)

    def part(self, points: Array) -> Problem:
        return self.plan.posed(
            with_lanes(self.stations[self.threads[0]].point, self.box.at(points), len(points))
        )

    def members(self, family: Family, points: Array) -> Array:
        def suited(piece: Array) -> Array:
            problem = self.part(piece)
            assert isinstance(family.spacing, Grading)
            return piece[family.spacing.cuts(problem, 1.0).suits(problem)]

        return host.concatenate(
            [points[:0], *(found for _, found in self.each(suited, points, 16 * SURVEYED))]
        )

    def each(
        self, function: Callable[[Array], Returned], points: Array, most: int
    ) -> Iterable[tuple[Array, Returned]]:
        return self.shared_out(lambda _, piece, __: function(piece), points, most, SMALLEST_TILE)

    def shared_out(
        self, function: Callable[[Station, Array, Report], Returned], points: Array, most: int, unit: int
    ) -> list[tuple[Array, Returned]]:
        """As `each`, with each thread's station. Pieces are multiples of `unit`."""
        rounds = max(math.ceil(len(points) / most / len(self.threads)), 1)
        even = unit * max(math.ceil(len(points) / (rounds * len(self.threads)) / unit), 1)
        pieces = list(pieces_of(points, most if rounds >= _FEWEST_WHOLE_PIECES else min(even, most)))
        found, float64 = dict[int, Returned](), lanes.in_float64()

        def run(device: jax.Device, k: int, report: Report) -> None:
            with jax.enable_x64(float64), host.errstate(all="ignore"):
                found[k] = function(self.stations[device], pieces[k], report)

        in_threads(run, list(range(len(pieces))), self.threads, self.report)
        return [(piece, found[k]) for k, piece in enumerate(pieces)]

    def fetch(self, station: Station, way: str, points: Array, results: Results, report: Report) -> Array:
        """Record what a program has found, and give the points that it has finished."""
        found = station.download(results, len(points))
        put(self.results, points, found)
        unfinished = is_unfinished(found)
        finished = points[~unfinished] if unfinished.any() else points
        report(way, len(finished))
        return finished

    @property
    def question(self) -> Static[Request]:
        """All of the request that a program depends on."""
        return Static(dataclasses.replace(self.plan.request, device=None, block=None, job_size=None))

    @property
    def sample(self) -> Partition:
        """For `partition_like`."""
        return take(self.problem.partition, host.zeros(1, int))

    def span(self, blocks: int, groups: int = 1, *, narrow: bool = False) -> LaunchSpan:
        """With so many blocks in each group."""
        point = self.stations[self.threads[0]].point
        layout, narrow_width = point.executor.layout, point.narrowed().executor.width
        width = width_for(self.box.size, narrow_width if narrow else point.executor.width, layout)
        return LaunchSpan(Inline(layout, width, min(width, narrow_width), packs=True), blocks * width, groups)


def _unwritten(plan: Plan, point: Batch, count: int) -> Results:
    """Every point is written in the end, so only the statuses need a first value."""
    return tuple(
        jax.tree.map(lambda x: host.empty((*x.shape[:-1], count), x.dtype), blank)._replace(
            status=host.full(count, Status.NOT_DONE, "int8"),
            steps=host.empty(count, "int32"),
            remarks=host.empty(count, "int32"),
        )
        for blank in plan.without_values(point, host.zeros(1, int))
    )

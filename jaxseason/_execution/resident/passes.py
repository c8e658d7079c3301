"""The passes over a box, each on the device if it has enough points to repay the compiling."""

import functools

from jaxseason._execution.resident import programs
from jaxseason._execution.resident.choice import Stint, repays
from jaxseason._execution.resident.nodes import DeviceNodes
from jaxseason._execution.resident.station import Station, padded
from jaxseason._execution.resident.work import ResidentWork
from jaxseason._execution.widths import cold_span
from jaxseason._floquet import Array, Reals, Shared, Static, host, passes
from jaxseason._grid.cold_start import common_factor
from jaxseason._grid.walker import walk
from jaxseason._grid.work import Report, sample_and_rest


@host.errstate(all="ignore")
def solve_resident(work: ResidentWork) -> Array:
    """Gives the points that are left to the host."""
    request, count = work.plan.request, work.box.size
    untried = walk(work, functools.partial(DeviceNodes, work))
    if not repays(Stint.COLD_START, request, len(untried), count):
        hard = host.setdiff1d(work.unfinished(), untried, assume_unique=True)
    else:
        _from_cold(work, untried, first=True)
        hard = work.unfinished()
    if repays(Stint.SECOND_PASS, request, len(hard), count):
        _from_cold(work, hard, first=False)
    return work.unfinished()


def _from_cold(work: ResidentWork, points: Array, *, first: bool) -> None:
    """In the first pass a sample goes ahead, and shows how fine a first mesh pays."""
    blocks, blocks_together = cold_span(work.problem.batch.executor.layout, first)
    span = work.span(blocks, narrow=not first)
    together, way = (
        blocks_together * span.kernels.width,
        passes(work.plan.request, work.problem.batch)[not first].method.name,
    )

    def solved(factor: float, is_sample: bool, station: Station, piece: Array, report: Report) -> Reals:
        numbers = padded(piece.astype("int32"), span.lanes)
        numbers, *shared = station.upload((numbers, work.sample if first else None, host.float64(factor)))
        values = station.on_tables(programs.points_at, span, Shared(station.axes), numbers)
        results, wishes = station.on_points(
            programs.from_cold,
            span,
            values,
            len(piece),
            work.question,
            Static(together),
            *map(Shared, shared),
        )
        work.fetch(station, way, piece, results, report)
        return station.download(wishes, len(piece)) if is_sample else host.zeros(0)

    factor = 1.0
    if first and len(points) > span.lanes:
        sample, points = sample_and_rest(points, together)
        factor = common_factor(solved(factor, True, work.stations[work.threads[0]], sample, work.report))
    work.shared_out(functools.partial(solved, factor, False), points, span.lanes, together)

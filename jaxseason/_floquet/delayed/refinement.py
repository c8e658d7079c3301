"""Error control for a delayed model: solve the whole problem on finer meshes until three in a row agree.

The error depends on where in their steps the lags end, so it does not fall evenly from mesh to mesh.
Nothing is extrapolated, and the error is at least the last change.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.delayed.collocation import NODES, Grid, grid_of, room_for
from jaxseason._floquet.delayed.features import MOST_CROSSINGS, crossing_times, features_of
from jaxseason._floquet.delayed.gradient import gradient
from jaxseason._floquet.delayed.orbit import Cycle, Earlier, find_cycle
from jaxseason._floquet.delayed.problem import Delayed
from jaxseason._floquet.delayed.quantities import Estimate, blank_roots, estimate
from jaxseason._floquet.delayed.survey import Survey, survey
from jaxseason._floquet.features import Features
from jaxseason._floquet.loops import put, take
from jaxseason._floquet.mesh import GAIN, MOST_STEPS, REFINEMENT, EvenMesh
from jaxseason._floquet.refinement import MOST_FAILURES
from jaxseason._floquet.request import Remark, Request, Result, blank_result, extinction_bits
from jaxseason._floquet.root import Root
from jaxseason._floquet.scattered import pieces_of
from jaxseason._floquet.shapes import Array, Integers, Mask, Reals, StageVectors, Vector, host
from jaxseason._model.status import Status

_TABLE_ENTRIES = 2**22  # of all the lanes that are solved at once
TRUSTED_STEPS = 40  # a failure on a coarser mesh may be the mesh's own, and does not count
_SEARCH_SHARE = 0.1  # of rtol, for the root


class Solution(NamedTuple):
    """All that one mesh gives."""

    problem: Delayed
    grid: Grid
    cycle: Cycle
    survey: Survey
    estimate: Estimate
    features: Features


class Solved(NamedTuple):
    """Each point's result, and what it can tell its neighbours."""

    result: Result
    roots: Root
    first_steps: Reals  # asked of the first mesh
    level: Integers  # of the last
    log_clearance: Reals  # see `Features`


class _Progress(NamedTuple):
    value: Reals  # NaN after a mesh that failed
    change: Reals
    error: Reals
    failures: Integers  # meshes in a row that gave no value
    margins: StageVectors  # of the orbit
    roots: Root
    log_clearance: Reals
    crossings: Vector  # see `crossing_times`


def blank_solved(request: Request, problem: Delayed) -> Solved:
    result = blank_result(problem.batch, request, problem.status)
    return Solved(
        result, blank_roots(problem.batch), 0.0 * result.steps, 0 * result.steps, 0.0 * result.steps
    )


def on_mesh(
    request: Request, problem: Delayed, grid: Grid, known: Root, earlier: Earlier | None, level: int
) -> Solution:
    cycle = find_cycle(problem, grid, earlier, request.rtol, level)
    found = survey(problem.batch, grid, cycle.table)
    status = host.where(cycle.start.status == Status.OK, found.means.status, cycle.start.status)
    value = Estimate(
        host.nan * status, status, host.nan * status, host.nan * status, blank_roots(problem.batch)
    )
    if len(ready := host.flatnonzero(status == Status.OK)):
        context = problem, grid, cycle.table, found, known
        context = context if len(ready) == len(status) else take(context, ready)
        put(value, ready, estimate(request.quantity, *context, _SEARCH_SHARE * request.rtol))
    features = features_of(problem.batch, grid, cycle.table, problem.plain.breakpoints.edges)
    return Solution(problem, grid, cycle, found, value, features)


def record(
    request: Request,
    into: Solved,
    points: Integers,
    found: Solution,
    good: Integers,
    error: Reals,
    level: int,
) -> None:
    """The `good` lanes meet rtol, and are these points."""
    value, error, closed, roots = take(
        (found.estimate.value, error, found.cycle.closed, found.estimate.roots), good
    )
    slopes, ok = gradient(request, *take(found, good)) if request.wrt else (), host.full(len(good), Status.OK)
    put(
        into.result,
        points,
        Result(value, error, ok, ok + found.grid.step_count, closed, slopes, _remarks(found)[good]),
    )
    put(
        (into.roots, into.level, into.log_clearance),
        points,
        (roots, level, found.features.log_clearance[good]),
    )


def _remarks(found: Solution) -> Integers:
    extinct = (found.cycle.start.y == 0) & (found.problem.plain.start > 0)
    bits = host.array(extinction_bits(len(extinct)), int)[:, None]
    return host.bitwise_or.reduce(extinct * bits) | found.features.may_jump * int(Remark.JUMPING)


def affordable(problem: Delayed, mesh: EvenMesh) -> Iterator[Array]:
    """The lanes, in groups whose tables fit in memory."""
    batch, system = problem.batch, problem.batch.system
    periods = 1 + 8 * (problem.memory / problem.plain.period).max()  # Arnoldi's method keeps many histories
    entries = room_for(batch, int(mesh.steps)) * periods * (1 + NODES) * system.size(tuple(system.shapes))
    return pieces_of(host.arange(batch.lanes), max(2 ** int(host.log2(_TABLE_ENTRIES / entries).clip(0)), 1))


def refine(request: Request, problem: Delayed, points: Integers, into: Solved) -> None:
    """Solve these points from nothing, on the same meshes."""
    problem, nan = take(problem, points), host.full(len(points), host.nan)
    into.first_steps[points] = steps = problem.steps_needed.max()
    margins = host.full((2, *problem.plain.start.shape), host.nan)
    crossings = host.tile(problem.plain.period, (MOST_CROSSINGS, 1))
    blank = _Progress(nan, nan, nan, 0 * points, margins, blank_roots(problem.batch), nan, crossings)
    waiting: list[tuple[int, tuple]] = [(0, (points, problem, problem.first_mesh(steps), blank, None))]
    while waiting:
        level, task = waiting.pop()
        for group in affordable(task[1], task[2].at_level(level)):
            if onward := _one_level(request, into, level, *take(task, group)):
                waiting.append((level + 1, onward))


def _one_level(
    request: Request,
    into: Solved,
    level: int,
    points: Integers,
    problem: Delayed,
    first: EvenMesh,
    last: _Progress,
    earlier: Earlier | None,
) -> tuple | None:
    """Record the lanes that end on this mesh, and give the arguments for the others' next."""
    mesh = first.at_level(level)
    if mesh.steps * (problem.memory / problem.plain.period / 4).max(initial=1) > MOST_STEPS:
        into.result.status[points] = Status.TOLERANCE_NOT_MET
        return None
    grid = grid_of(problem.batch, mesh)
    found = on_mesh(request, problem, grid, last.roots, earlier, level)
    now = _judged(last, found, found.cycle.resolved & (mesh.lane_steps >= TRUSTED_STEPS))
    # A gradient has no estimate of its own, and is less accurate than the value. So it gets one more mesh.
    allowed = host.where((last.error <= request.rtol) | (not request.wrt), request.rtol, request.rtol / GAIN)
    done, failed = host.flatnonzero(now.error <= allowed), now.failures >= MOST_FAILURES
    if len(done):
        record(request, into, points[done], found, done, now.error, level)
    into.result.status[points[failed]] = found.estimate.status[failed]
    going = host.flatnonzero(~(now.error <= allowed) & ~failed)
    if len(going) and found.features.crossed.any():
        times = crossing_times(problem.batch, grid, found.cycle.table)
        now = now._replace(crossings=host.where(found.features.crossed, times, now.crossings))
        first = problem.first_mesh(into.first_steps[points[0]], now.crossings)
    return take((points, problem, first, now, Earlier(grid, found.cycle)), going) if len(going) else None


def _judged(last: _Progress, found: Solution, trusted: Mask) -> _Progress:
    value, orbit = found.estimate, found.cycle.start
    worked = value.status == Status.OK
    # Meshes can agree exactly on an orbit, such as extinction, that finer ones would show to repel.
    weakening = lanes.anywhere(last.margins - orbit.margins > abs(orbit.margins) / 2)
    change = host.where(
        worked & found.cycle.resolved & ~weakening & found.features.agrees_with(last.log_clearance),
        abs(lanes.ratio(value.value - last.value, value.unit)),
        host.nan,
    )
    # Two meshes can agree by chance, so the change before counts too. Where the orbit crosses a switch, the
    # order is low, and it counts in full.
    error = host.maximum(change, last.change / host.where(found.features.crossed, 1, GAIN / 2))
    # A rough field converges so slowly that more is to come than just came.
    error *= host.where(last.change < REFINEMENT**2 * change, 2, 1)
    return _Progress(
        host.where(worked & found.cycle.resolved, value.value, host.nan),
        change,
        host.where(found.features.resolved, error + value.slack + orbit.error, host.inf),
        host.where(worked, 0, last.failures + trusted),
        orbit.margins,
        value.roots,
        found.features.log_clearance,
        last.crossings,
    )

"""The chance of an outbreak: the largest periodic solution of the equation in `branching`, to rtol.

A backward lap is a rising, concave map of the chances. So from any point at which it contracts, a step of
Newton's method lands above its largest fixed point, and further steps descend to that one, and not to 0.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from jaxseason._floquet import (
    adaptive,
    branching,
    explicit,
    implicit,
    lanes,
    linearised,
    passes,
    resident,
    scattered,
)
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.branching import Lap
from jaxseason._floquet.loops import Shared, iterate, put, take
from jaxseason._floquet.mesh import GAIN, MOST_STEPS, Mesh, even_mesh
from jaxseason._floquet.orbit import Orbit, distance, features_of, periodic_orbit, resting_orbit
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.refinement import MOST_FAILURES, MOST_LEVELS
from jaxseason._floquet.request import Quantity, Request, Result, blank_result
from jaxseason._floquet.shapes import Index, Integers, Mask, Reals, StageVectors, Vector, host
from jaxseason._floquet.solve import Begun, solve
from jaxseason._model.status import Status

_FINEST = 1e-12  # of R0. Near 1 the chance is about R0 − 1, so this is its least absolute error
_SMALLEST_SHARE = 1e-6  # a chance is held to its own size, down to this share of its largest in the period
_FEWEST_STEPS = 24
_MOST_LAPS = 60  # near R0 = 1, each only halves the chance
_FIRST_TOLERANCE, _TIGHTENING = 1e-3, 8.0  # of an implicit step


class _Task(NamedTuple):
    problem: Problem
    times: Shared[Vector]
    rtol: Reals
    margin: Reals  # an error in R0 over this is one in the chance
    spreads: Mask  # R0 > 1. Elsewhere one lap only tests the flows


class _Level(NamedTuple):
    """Each lane's results on its latest mesh."""

    orbit: Orbit
    start: Vector  # the chance at t = 0
    chances: StageVectors  # see `Result`
    change: Reals
    error: Reals
    failures: Integers
    status: Integers
    log_clearance: Reals


class _Newton(NamedTuple):
    start: Vector
    lap: Lap
    move: Reals


def solve_outbreak(request: Request, batch: Batch, shape: Sequence[int], report: scattered.Report) -> Begun:
    """NumPy results, whose value is R0. The arguments are those of `begin`, and no group is left."""
    threshold = _sharp_r0(dataclasses.replace(request, quantity=Quantity.R0), batch, shape)
    with host.errstate(all="ignore"):
        problem = pose(batch, request.rtol)
        status = host.where(threshold.status == Status.OK, problem.status, threshold.status)
        problem = resident.settled_explicitly(request, problem._replace(status=status))
        work = scattered.Work(request, problem, passes.unsolved(request, problem), report)
        report("flagged at once", batch.lanes - len(work.unfinished()))
        for group in scattered.groups(work, work.unfinished()):
            found = _refined(request, work.part(group), threshold.value[group], fitted=False)
            work.record("first pass", group, found)
        for group, part in scattered.hard_groups(work):
            part = scattered.for_second_pass(request, part)
            found = _refined(request, part, threshold.value[group], fitted=True)
            work.record("second pass", group, passes.finished(found))
    return Begun(work.result, [])


def _sharp_r0(request: Request, batch: Batch, shape: Sequence[int]) -> Result:
    """With as many digits as it takes to tell its side of 1."""
    result, rtol = solve(request, batch, shape), request.rtol
    while rtol > _FINEST and len(near := host.flatnonzero(abs(result.value - 1) <= 3 * rtol)):
        rtol = max(rtol / 1e3, _FINEST)
        finer = dataclasses.replace(request, rtol=rtol)
        put(result, near, solve(finer, take(batch, near), near.shape))
    return result


def _refined(request: Request, problem: Problem, threshold: Reals, fitted: bool) -> Result:
    """On ever finer meshes. The status is NOT_DONE where they do not come to agree."""
    spreads, going = threshold > 1 + 3 * _FINEST, problem.status == Status.NOT_DONE
    margin = host.where(spreads, host.minimum(threshold - 1, 1), 1.0)
    task = _Task(
        problem,
        Shared(host.array(request.times).reshape(-1, 1)),
        host.maximum(request.rtol, _FINEST / margin),
        margin,
        spreads,
    )
    # An error in the orbit acts as one in R0 does.
    orbit_rtol = max(request.rtol * margin.min(), _FINEST)
    blank, inf = blank_result(problem.batch, request, problem.status), margin + host.inf
    assert blank.chances is not None
    start = spreads + host.zeros(blank.chances.shape[1:])
    orbit = resting_orbit(problem, orbit_rtol, going)
    first = _Level(orbit, start, blank.chances, inf, inf, 0 * problem.status, problem.status, 0 * margin)
    end = iterate(functools.partial(_on_next_mesh, fitted, orbit_rtol), task, first, going)
    value, error, chances = (
        host.where(end.status == Status.OK, x, host.nan)
        for x in (threshold, end.error, end.chances.clip(0, 1))
    )
    return blank._replace(
        value=value, error=error, status=end.status, closed=end.orbit.closed, chances=chances
    )


def _on_next_mesh(
    fitted: bool, orbit_rtol: float, task: _Task, last: _Level, going: Mask, level: Index
) -> tuple[_Level, Mask]:
    problem, orbit, method = task.problem, last.orbit, implicit if fitted else explicit
    y = host.where(orbit.status == Status.OK, orbit.y, problem.start)
    mesh, usable = adaptive.orbit_mesh(problem, y, level, going) if fitted else _even_mesh(problem, level)
    if linearised.is_seasonal(problem.batch) and (going & usable).any():
        orbit = periodic_orbit(method, problem, mesh, y, orbit_rtol, going & usable)
    features = features_of(method, problem.batch, mesh, orbit.y, going & usable)
    usable = usable & (fitted | ~passes.needs_fitting(features, problem.period))
    if not (ready := going & usable & (orbit.status == Status.OK)).any():
        failures = last.failures + 1
        return last._replace(orbit=orbit, failures=failures), usable & (failures < MOST_FAILURES)
    tolerance = max(_FIRST_TOLERANCE * _TIGHTENING ** -int(level), 20 * lanes.epsilon()) if fitted else None
    goal = host.maximum(task.rtol / 20, host.minimum(last.change / GAIN**3, 1e-4))
    found = _fixed_point(task, mesh, orbit.y, tolerance, last.start, goal, ready)
    seen = features.resolved & features.agrees_with(last.log_clearance)
    last = last._replace(
        orbit=orbit, log_clearance=features.log_clearance, change=host.where(seen, last.change, host.inf)
    )
    now = _judged(task, last, found, ready)
    # Next to R0 = 1, meshes may be too coarse to show that infection spreads at all.
    patient = ready & host.isfinite(found.move)
    goes_on = usable & (patient | (now.failures < MOST_FAILURES)) & (not fitted or level + 1 < MOST_LEVELS)
    return now, goes_on & (now.status == Status.NOT_DONE)


def _even_mesh(problem: Problem, level: Index) -> tuple[Mesh, Mask]:
    steps = host.maximum(passes.steps_needed(problem), _FEWEST_STEPS)
    mesh = even_mesh(problem.breakpoints.edges, steps).at_level(level)
    return mesh, host.full(len(steps), mesh.steps <= MOST_STEPS)


def _fixed_point(
    task: _Task, mesh: Mesh, y: Vector, tolerance: float | None, start: Vector, goal: Reals, wanted: Mask
) -> _Newton:
    """The last lap, and by how much its start was off. The steps are explicit without a `tolerance`."""

    def one_lap(context: tuple, last: _Newton, _: Mask, turn: Index) -> tuple[_Newton, Mask]:
        (batch, mesh, y, goal, spreads), p = context, last.start
        if tolerance is None:
            lap = branching.explicit_lap(batch, mesh, y, p, task.times)
        else:
            lap = branching.implicit_lap(batch, mesh, y, p, task.times, tolerance + 0 * goal)
        unit = lanes.identity(p)
        total = lanes.solve(unit - lap.matrix, unit)
        target = lap.chance + lanes.apply(lap.matrix, lanes.apply(total, lap.chance - p))
        # A strain that cannot spread must reach 0 itself.
        target = host.where(target <= lanes.epsilon() ** 0.57 * abs(lap.chance), 0.0, host.minimum(target, 1))
        contracts = lanes.everywhere(lanes.total(total, 1) > 0)
        move = host.where(contracts, distance(target - p, p, target), host.inf)
        restart = ~contracts & (turn == 0) & lanes.anywhere(p < 1)
        noise = (move < 0.1) & (move >= 0.9 * last.move)
        going = spreads & (restart | (contracts & (move > goal) & ~noise)) & (turn + 1 < _MOST_LAPS)
        return _Newton(spreads * host.where(contracts, target, 1.0), lap, move), going

    no, samples = host.zeros(len(goal), bool), host.zeros((len(task.times.value), *start.shape))
    blank = Lap(start, host.zeros((len(start), *start.shape)), start, start, samples, no, no.astype(int))
    context = task.problem.batch, mesh, y, goal, task.spreads
    return iterate(one_lap, context, _Newton(start, blank, goal + host.inf), wanted)


def _judged(task: _Task, last: _Level, found: _Newton, ready: Mask) -> _Level:
    lap = found.lap
    chances = host.concatenate([[lap.integral / task.problem.period, lap.peak], lap.samples])
    worked = ready & host.isfinite(found.move) & lanes.anywhere(found.start > 0)
    chances = host.where(worked, chances, host.nan)
    sizes = host.maximum(abs(chances), _SMALLEST_SHARE * lap.peak)
    change = host.nan_to_num(lanes.largest(lanes.ratio(abs(chances - last.chances), sizes)), nan=host.inf)
    # Two meshes can agree by chance, so the change before counts too, at what it predicts for this one.
    error = host.maximum(change, last.change / (2 * GAIN)) + found.move + last.orbit.error / task.margin
    outcomes = [(ready & lap.creates, Status.NEGATIVE_TRANSFER), (ready & ~task.spreads, Status.OK)]
    return last._replace(
        start=found.start,
        chances=host.where(task.spreads, chances, 0.0),
        change=change,
        error=host.where(task.spreads, error, 0.0),
        failures=host.where(worked, 0, last.failures + 1),
        status=lanes.first_of([*outcomes, (error <= task.rtol, Status.OK)], Status.NOT_DONE),
    )

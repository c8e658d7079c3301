"""Letting a resident strain settle, before the search for the orbit along which another one invades.

A seasonal epidemic often has several orbits that attract, and its first waves decide between them. So the
resident is followed period by period, until the period map is nearly linear along its path. Only from there
can the search's long moves be trusted to end where the path does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxseason._floquet import adaptive, explicit, implicit, lanes, linearised, passes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import iterate, namespace, repeat
from jaxseason._floquet.mesh import EvenMesh
from jaxseason._floquet.method import PeriodMap
from jaxseason._floquet.orbit import (
    Orbit,
    distance,
    once_for_equals,
    periodic_leaves,
    periodic_orbit,
    resting_orbit,
)
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.request import Request
from jaxseason._floquet.shapes import Index, Integers, Mask, Vector
from jaxseason._model.status import Status

Ground = TypeVar("Ground")

_LEVEL = 4  # of the coarser mesh that follows the resident
_PERIODS_AT_ONCE = 12  # after which a cycle of 2, 3, 4 or 6 periods is back where it was
_MOST_TURNS = 84
_NEARLY_LINEAR, _CALM_PERIODS = 1e-3, 4
_SAME_STATE, _SAME_ORBIT = 1e-6, 0.05


class _Path(NamedTuple):
    y: Vector
    status: Integers  # OK once it is calm, NO_ORBIT if it never is, NOT_FINITE if the method fails


class _Fate(NamedTuple):
    start: Vector  # for the search
    orbit: Vector  # NaN if none is known
    status: Integers  # as that of a path, or NO_RESIDENT


class _Periods(NamedTuple):
    y: Vector
    expected: Vector  # the next period's change, if the map were linear
    calm: Integers  # the periods in a row in which it nearly was
    broken: Mask


def settled_explicitly(request: Request, problem: Problem) -> Problem:
    """For the first pass. A lane that its method cannot follow is made too stiff for it."""
    if not problem.batch.system.question.resident or not linearised.is_seasonal(problem.batch):
        return _at_rest(request, problem)
    batch, xp = problem.batch, problem.batch.xp
    able = xp.isfinite(passes.steps_needed(problem))

    def follow(batch: Batch, wanted: Mask, mesh: EvenMesh, y: Vector) -> _Path:
        return _followed(lambda ground, y, _: explicit.period_map(*ground, y), (batch, mesh), y, wanted)

    def fate(level: Index, wanted: Mask) -> _Fate:
        mesh = passes.first_mesh(problem).at_level(level)
        path = once_for_equals(follow, batch, periodic_leaves(batch), able & wanted, mesh, problem.start)
        path = path._replace(status=xp.where(able & wanted, path.status, Status.NOT_FINITE))
        orbit = periodic_orbit(explicit, problem, mesh, path.y, request.rtol, path.status == Status.OK)
        return _fate(request, problem, path, orbit)

    found = _on_two_meshes(problem, fate)
    pace = xp.where(found.status == Status.NOT_FINITE, xp.inf, problem.fastest_rate)
    return _with_fate(problem._replace(fastest_rate=pace), found)


def settled_implicitly(request: Request, problem: Problem) -> Problem:
    """For the second pass, which goes on to say what is wrong with a lane that cannot be followed."""
    if not problem.batch.system.question.resident or not linearised.is_seasonal(problem.batch):
        return _at_rest(request, problem)

    def fate(level: Index, wanted: Mask) -> _Fate:
        def one_period(problem: Problem, y: Vector, going: Mask) -> PeriodMap:
            mesh, whole = adaptive.orbit_mesh(problem, y, level, going)
            there = implicit.period_map(problem.batch, mesh, y)
            return there._replace(negative=there.negative | ~whole)

        path = _followed(one_period, problem, problem.start, wanted & (problem.status == Status.NOT_DONE))
        calm = path.status == Status.OK
        mesh = adaptive.orbit_mesh(problem, path.y, level, calm)[0]
        return _fate(
            request, problem, path, periodic_orbit(implicit, problem, mesh, path.y, request.rtol, calm)
        )

    return _with_fate(problem, _on_two_meshes(problem, fate))


def _at_rest(request: Request, problem: Problem) -> Problem:
    """Without seasons, the search for an equilibrium itself begins with short steps."""
    if not problem.batch.system.question.resident:
        return problem
    path = _Path(problem.start, problem.batch.xp.full_like(problem.status, Status.OK))
    orbit = resting_orbit(problem, request.rtol, problem.status == Status.NOT_DONE)
    return _with_fate(problem, _fate(request, problem, path, orbit))


def _fate(request: Request, problem: Problem, path: _Path, orbit: Orbit) -> _Fate:
    xp, system, calm = problem.batch.xp, problem.batch.system, path.status == Status.OK

    def lacks_resident(y: Vector) -> Mask:
        parts = linearised.parted(system, system.uninfected, y)
        held = [
            lanes.anywhere(part > 0)
            for name, part in parts.items()
            if name in problem.batch.system.question.resident
        ]
        return ~lanes.add_up([xp.zeros_like(calm), *held])

    found = calm & (orbit.status == Status.OK)
    absent = calm & lacks_resident(orbit.y) & (found | lacks_resident(problem.start))
    status = lanes.first_of([(absent, Status.NO_RESIDENT)], path.status)
    return _Fate(xp.where(calm, path.y, problem.start), xp.where(found, orbit.y, xp.nan), status)


def _on_two_meshes(problem: Problem, fate: Callable[[Index, Mask], _Fate]) -> _Fate:
    """If they lead to different orbits, the first waves are chaotic, and no orbit is the start's own."""
    xp = problem.batch.xp

    def finer(turn: Index, last: _Fate) -> _Fate:
        restless = last.status == Status.NO_ORBIT
        found = fate(_LEVEL + turn, ~restless)
        apart = distance(found.orbit - last.orbit, found.orbit, last.orbit) > _SAME_ORBIT
        torn = apart & (found.status == Status.OK)
        return found._replace(status=lanes.first_of([(restless | torn, Status.NO_ORBIT)], found.status))

    return repeat(2, finer, _Fate(problem.start, problem.start + xp.nan, xp.zeros(problem.batch.lanes, int)))


def _with_fate(problem: Problem, fate: _Fate) -> Problem:
    final = (fate.status == Status.NO_ORBIT) | (fate.status == Status.NO_RESIDENT)
    status = lanes.first_of([(final & (problem.status == Status.NOT_DONE), fate.status)], problem.status)
    return problem._replace(start=fate.start, status=status)


def _followed(
    one_period: Callable[[Ground, Vector, Mask], PeriodMap], ground: Ground, start: Vector, wanted: Mask
) -> _Path:
    xp = namespace(wanted)

    def some_periods(ground: Ground, path: _Path, going: Mask, turn: Index) -> tuple[_Path, Mask]:
        def onward(_: Index, last: _Periods) -> _Periods:
            there = one_period(ground, last.y, going & ~last.broken)
            linear = distance(there.change - last.expected, last.y, there.end) <= _NEARLY_LINEAR
            broken = last.broken | there.negative | ~lanes.everywhere(xp.isfinite(there.end))
            y = xp.where(there.end < lanes.least_size(), 0.0, there.end)
            return _Periods(y, lanes.apply(there.matrix, there.change), linear * (last.calm + 1), broken)

        end = repeat(_PERIODS_AT_ONCE, onward, _Periods(path.y, path.y + xp.nan, 0 * path.status, ~going))
        outcomes = [(end.broken, Status.NOT_FINITE), (end.calm >= _CALM_PERIODS, Status.OK)]
        status = lanes.first_of(outcomes, Status.NO_ORBIT)
        cycling = distance(end.y - path.y, path.y, end.y) <= _SAME_STATE
        return _Path(end.y, status), (status == Status.NO_ORBIT) & ~cycling & (turn + 1 < _MOST_TURNS)

    return iterate(some_periods, ground, _Path(start, xp.full(len(wanted), Status.NOT_FINITE, int)), wanted)

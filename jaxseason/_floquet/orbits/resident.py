"""Letting a resident strain settle, before the search for the orbit along which another one invades.

A seasonal epidemic often has several orbits that attract, and its first waves decide between them. So the
resident is followed period by period, until the period map is nearly linear along its path. Only from there
can the search's long steps be trusted to end where the path does.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import Context, iterate, namespace, repeat
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Vector
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.problem import Problem
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

_PERIODS_AT_ONCE = 12  # after which a cycle of 2, 3, 4 or 6 periods is back where it was
_MOST_TURNS = 84
_NEARLY_LINEAR, _CALM_PERIODS = 1e-3, 4
_SAME_STATE, _SAME_ORBIT = 1e-6, 0.05


class Period(NamedTuple):
    """One period of a state, which is a vector or a history."""

    end: Array
    change: Array
    expected: Array  # the next period's change, if the period map were linear
    broken: Mask


class Transient(NamedTuple):
    y: Array  # where it has got to
    status: Integers  # OK once it is calm, NO_ORBIT if it never is, NOT_FINITE if the method fails


class Fate(NamedTuple):
    start: Vector  # for the search
    orbit: Vector  # NaN if none is known
    status: Integers  # as that of a transient, or NO_RESIDENT


def followed(
    one_period: Callable[[Context, Array, Mask], Period], context: Context, start: Array, wanted: Mask
) -> Transient:
    xp = namespace(wanted)

    def some_periods(context: Context, path: Transient, going: Mask, turn: Index) -> tuple[Transient, Mask]:
        def onward(_: Index, state: tuple[Period, Integers]) -> tuple[Period, Integers]:
            last, calm = state
            now = one_period(context, last.end, going & ~last.broken)
            linear = lanes.distance(now.change - last.expected, last.end, now.end) <= _NEARLY_LINEAR
            broken = last.broken | now.broken | ~lanes.everywhere(xp.isfinite(now.end))
            end = xp.where(now.end < lanes.least_size(), 0.0, now.end)
            return now._replace(end=end, broken=broken), linear * (calm + 1)

        unknown = path.y + xp.nan
        last, calm = repeat(
            _PERIODS_AT_ONCE, onward, (Period(path.y, unknown, unknown, ~going), 0 * path.status)
        )
        status = lanes.first_of(
            [(last.broken, Status.NOT_FINITE), (calm >= _CALM_PERIODS, Status.OK)], Status.NO_ORBIT
        )
        cycling = lanes.distance(last.end - path.y, path.y, last.end) <= _SAME_STATE
        return Transient(last.end, status), (status == Status.NO_ORBIT) & ~cycling & (turn + 1 < _MOST_TURNS)

    return iterate(
        some_periods, context, Transient(start, xp.full(len(wanted), Status.NOT_FINITE, int)), wanted
    )


def lacks_resident(system: System, y: Vector) -> Mask:
    parts = linearised.parted(system, system.uninfected, y)
    held = [
        lanes.anywhere(part > lanes.least_size())
        for name, part in parts.items()
        if name in system.question.resident
    ]
    return ~lanes.add_up([namespace(y).zeros(y.shape[-1], bool), *held])


def fate_of(problem: Problem, path: Transient, orbit: Orbit) -> Fate:
    xp, system, calm = problem.batch.xp, problem.batch.system, path.status == Status.OK
    found = calm & (orbit.status == Status.OK)
    absent = calm & lacks_resident(system, orbit.y) & (found | lacks_resident(system, problem.start))
    status = lanes.first_of([(absent, Status.NO_RESIDENT)], path.status)
    return Fate(xp.where(calm, path.y, problem.start), xp.where(found, orbit.y, xp.nan), status)


def on_two_meshes(problem: Problem, fate: Callable[[Index, Mask], Fate]) -> Fate:
    """If they lead to different orbits, the first waves are chaotic, and no orbit is the start's own."""
    xp = problem.batch.xp

    def finer(turn: Index, last: Fate) -> Fate:
        restless = last.status == Status.NO_ORBIT
        found = fate(turn, ~restless)
        apart = lanes.distance(found.orbit - last.orbit, found.orbit, last.orbit) > _SAME_ORBIT
        torn = apart & (found.status == Status.OK)
        return found._replace(status=lanes.first_of([(restless | torn, Status.NO_ORBIT)], found.status))

    return repeat(2, finer, Fate(problem.start, problem.start + xp.nan, xp.zeros(problem.batch.lanes, int)))


def with_fate(problem: Problem, fate: Fate) -> Problem:
    """A lane that the method could not follow is left as it is, for the loop over meshes to say why."""
    final = (fate.status == Status.NO_ORBIT) | (fate.status == Status.NO_RESIDENT)
    status = lanes.first_of([(final & (problem.status == Status.NOT_DONE), fate.status)], problem.status)
    return problem._replace(start=fate.start, status=status)

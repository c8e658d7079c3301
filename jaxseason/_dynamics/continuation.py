"""Following an orbit along a parameter by pseudo-arclength steps, which pass around folds."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxseason._dynamics.doubling import doubles_a_shorter_cycle
from jaxseason._dynamics.orbits import EndemicOrbit, Shooter, moved, solve_regular

FOLD, DOUBLING, BRANCH_POINT = "fold", "period doubling", "branch point"
_POSITION_WEIGHT = 12.0  # a longest step crosses 1/40 of the bounds
_LONGEST_STEP, _LONGEST_FAINT_STEP, _SHORTEST_STEP = 0.3, 2.0, 1e-6
_WIDEST_TURN = 0.25  # radians
_NEARING = 0.75  # a gap from 1 that shrinks to this share in one step may close in the next
_APART = 1e-4  # two orbits, far beyond the error of either
_FAINT_STEPS = 8
_MOST_POINTS = 3000


class Point(NamedTuple):
    orbit: EndemicOrbit
    tangent: np.ndarray
    event: str = ""
    is_offshoot: bool = False  # the tip of a pitchfork, where it leaves another branch

    @property
    def is_faint(self) -> bool:
        """Whether a population is so nearly gone that its size no longer bears on anything."""
        return abs(self.tangent[-1]) < 1e-3 and np.abs(self.orbit.multipliers - 1).min() < 1e-6

    @property
    def growth(self) -> float:
        """Above 0 if the orbit is unstable."""
        return float(np.abs(self.orbit.multipliers[0]) - 1)

    @property
    def parity(self) -> int:
        """Changes when a real multiplier passes 1. Complex ones come in pairs, and leave it as it is."""
        return int(np.count_nonzero(self.orbit.multipliers.real > 1)) % 2


class Trail(NamedTuple):
    points: list[Point]
    end: str  # "bound", "faint", "loop" or "lost"


class _LostError(Exception):
    """Newton's method failed between two points of the branch."""


def follow(shooter: Shooter, orbit: EndemicOrbit, heading: np.ndarray) -> Trail:
    """From an orbit, the way in which its unknowns change along `heading`, until the branch ends."""
    points, length = [Point(orbit, _tangent(orbit, heading))], _LONGEST_STEP / 4
    while length > _SHORTEST_STEP and len(points) < _MOST_POINTS and np.isfinite(points[0].tangent).all():
        point = _step(shooter, points[-1], length)
        turn = np.inf if point is None else _angle(points[-1].tangent, point.tangent)
        if point is None or not turn <= _WIDEST_TURN or _has_strayed(shooter, points, point):
            length /= 2
            continue
        points.append(point)
        if end := _end_of(points, length):
            return Trail([*points, points[0]] if end == "loop" else points, end)
        longest = _LONGEST_FAINT_STEP if point.is_faint else _LONGEST_STEP
        length = min(longest, length * np.clip(_WIDEST_TURN / 2 / max(turn, 1e-3), 0.5, 2.0))
    return Trail(points, "lost")


def _has_strayed(shooter: Shooter, points: list[Point], point: Point) -> bool:
    """A step past the tip of a pitchfork can land on the other branch, and a step back then stays on it."""
    gaps = [np.abs(each.orbit.multipliers - 1).prod() for each in points[-2:]]
    if points[-1].is_faint or not gaps[-1] < _NEARING * gaps[0]:
        return False
    left, back = points[-1].orbit.unknowns, point._replace(tangent=-point.tangent)
    found = _across(shooter, back, _normal(back.tangent) @ (left - point.orbit.unknowns))
    return found is not None and _length(found.orbit.unknowns - left) > _APART


def _end_of(points: list[Point], length: float) -> str | None:
    first, last = points[0], points[-1]
    if not (last.is_faint or 0 < last.orbit.position < 1):
        return "bound"
    faded = len(list(itertools.takewhile(lambda point: point.is_faint, reversed(points))))
    if _FAINT_STEPS <= faded < len(points):
        return "faint"
    ahead = first.orbit.unknowns - last.orbit.unknowns
    return "loop" if _length(ahead) < length and _angle(ahead, first.tangent) < 2 * _WIDEST_TURN else None


def _step(shooter: Shooter, point: Point, length: float) -> Point | None:
    """The next point, or the one on a bound if the step would cross it."""
    if point.is_faint:  # it hardly moves, and R0 = 1 may lie on the bound itself
        return _across(shooter, point, length)
    position, slope = point.orbit.position, point.tangent[-1]
    bound = float(np.clip(position + length * slope, 0.0, 1.0))
    if bound == position + length * slope:
        found = _across(shooter, point, length)
        return found if found and 0 < found.orbit.position < 1 else None
    guess, _ = moved(point.orbit.state, position, (bound - position) / slope * point.tangent)
    return _onward(point, shooter.correct(guess, bound, tries=8), length)


def _across(shooter: Shooter, point: Point, length: float) -> Point | None:
    guess = moved(point.orbit.state, point.orbit.position, length * point.tangent)
    return _onward(point, shooter.correct(*guess, normal=_normal(point.tangent), tries=8), length)


def _onward(point: Point, orbit: EndemicOrbit | None, length: float) -> Point | None:
    if orbit is None or _length(orbit.unknowns - point.orbit.unknowns) > 1.2 * length + _SHORTEST_STEP:
        return None
    return Point(orbit, _tangent(orbit, _normal(point.tangent)))


def with_events(shooter: Shooter, points: list[Point]) -> Iterator[Point]:
    """The points, and between them each turn and each change of stability.

    At a fold, a multiplier passes 1. A turn at which none does is the tip of a pitchfork.
    """
    yield from points[:1]
    for before, after in itertools.pairwise(points):
        if before.tangent[-1] * after.tangent[-1] < 0:
            point = _locate(shooter, before, after, lambda point: point.tangent[-1])
            if before.parity != after.parity:
                yield point._replace(event=FOLD)
            else:
                yield point._replace(event=_crossing(shooter, point.orbit), is_offshoot=True)
        elif before.growth * after.growth < 0:
            point = _locate(shooter, before, after, lambda point: point.growth)
            yield point._replace(event=_kind(shooter, point.orbit))
        yield after


def _locate(shooter: Shooter, before: Point, after: Point, test: Callable[[Point], float]) -> Point:
    length = _normal(before.tangent) @ (after.orbit.unknowns - before.orbit.unknowns)
    found = {0.0: before, length: after}

    def tested(distance: float) -> float:
        point = found.get(distance) or _across(shooter, before, distance)
        if point is None:
            raise _LostError
        return test(found.setdefault(distance, point))

    try:
        return found[brentq(tested, 0.0, length, xtol=1e-7)]
    except _LostError:  # Newton's matrix is singular just where two branches cross
        return min(found.values(), key=lambda point: abs(test(point)))


def _kind(shooter: Shooter, orbit: EndemicOrbit) -> str:
    multiplier = orbit.multipliers[0]
    if abs(multiplier.imag) > 1e-6:
        return "torus"
    return DOUBLING if multiplier.real < 0 else _crossing(shooter, orbit)


def _crossing(shooter: Shooter, orbit: EndemicOrbit) -> str:
    """The event at an orbit with a multiplier of 1, through which two branches pass."""
    return DOUBLING if doubles_a_shorter_cycle(shooter, orbit) else BRANCH_POINT


def _tangent(orbit: EndemicOrbit, heading: np.ndarray) -> np.ndarray:
    tangent = solve_regular(np.vstack([orbit.matrix, heading]), np.append(np.zeros(len(orbit.matrix)), 1.0))
    return tangent / _length(tangent)


def _normal(vector: np.ndarray) -> np.ndarray:
    """The vector times the metric, which weighs the position against the mean square of the logarithms."""
    return np.append(vector[:-1] / (len(vector) - 1), vector[-1] * _POSITION_WEIGHT**2)


def _length(vector: np.ndarray) -> float:
    return float(np.sqrt(_normal(vector) @ vector))


def _angle(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.arccos(np.clip(_normal(one) @ other / (_length(one) * _length(other)), -1.0, 1.0)))

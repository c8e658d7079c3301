"""Finding the pieces of the endemic branch within a parameter's bounds."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxseason._dynamics import seeds
from jaxseason._dynamics.clock import Clock
from jaxseason._dynamics.continuation import Point, Trail, follow, with_events
from jaxseason._dynamics.orbits import EndemicOrbit, Shooter
from jaxseason._model.errors import ModelError, warn

FORWARD, BACKWARD = "forward", "backward"
_SCAN = np.linspace(0.0, 1.0, 65)
_SAME = 1e-4  # in position, or in the logarithm of a compartment
_SAME_CROSSING = 1e-2  # Newton's method is singular there, and stops short of it


@dataclasses.dataclass
class Diagram:
    shooter: Shooter
    r0_at: Callable[[np.ndarray], np.ndarray]  # of positions
    clock: Clock
    progress: Callable[[int, int], None] | None
    found: list[list[Point]] = dataclasses.field(default_factory=list)

    def pieces(self) -> list[list[Point]]:
        r0 = self.r0_at(_SCAN)
        starts = [(self._from_threshold, position) for position in self._crossings(r0)]
        starts += [(self._from_bound, 1.0), (self._from_bound, 0.0)]
        starts += [(self._from_inside, _SCAN[1 + np.argmax(np.nan_to_num(r0[1:-1]))])]
        for done, (begin, position) in enumerate(starts, 1):
            begin(position)
            if self.progress:
                self.progress(done, len(starts))
        if not self.found:
            raise ModelError(self._nothing_found(r0))
        return [[point for point in piece if not self._is_repeat(point)] for piece in self.found]

    def _is_repeat(self, point: Point) -> bool:
        """A pitchfork is one event, which belongs to the branch that runs through it, if that was found."""
        return point.is_offshoot and any(
            other.event == point.event
            and not other.is_offshoot
            and abs(other.orbit.position - point.orbit.position) < _SAME_CROSSING
            and np.allclose(other.orbit.state, point.orbit.state, rtol=_SAME_CROSSING, atol=0.0)
            for piece in self.found
            for other in piece
        )

    def _crossings(self, r0: np.ndarray) -> list[float]:
        """Positions near which R0 passes through 1. A leap across 1, as where vectors die out, is none."""
        crossings = []
        for cell in _cells_across_one(r0):
            positions = np.linspace(_SCAN[cell], _SCAN[cell + 1], len(_SCAN))
            finer = self.r0_at(positions)
            for i in (i for i in _cells_across_one(finer) if finer[i : i + 2].min() > 0):
                crossings.append(
                    positions[i]
                    + (positions[i + 1] - positions[i]) * (1 - finer[i]) / (finer[i + 1] - finer[i])
                )
        return crossings

    def _from_threshold(self, position: float) -> None:
        orbit = seeds.threshold_orbit(self.shooter, position)
        if orbit is None:
            warn(f"R0 crosses 1 near {self._name(position)}, but no branch could be started there.")
        elif not any(
            end.is_faint and abs(end.orbit.position - orbit.position) < _SAME for end in self._ends()
        ):
            self._add(self._follow(orbit, np.append(self.shooter.infected[orbit.state > 0], 0.0)).points)

    def _from_bound(self, position: float) -> None:
        orbit = seeds.attracting_orbit(self.shooter, position)
        if orbit and not any(_is_same(orbit, point.orbit) for point in self._ends()):
            self._add(self._follow(orbit, _along(orbit, 1 - 2 * position)).points)

    def _from_inside(self, position: float) -> None:
        """From the highest R0, unless a piece passes there."""
        reaches = [[point.orbit.position for point in piece] for piece in self.found]
        if any(min(reach) <= position <= max(reach) for reach in reaches):
            return
        if orbit := seeds.attracting_orbit(self.shooter, position):
            up = self._follow(orbit, _along(orbit, 1.0))
            down = [] if up.end == "loop" else self._follow(orbit, _along(orbit, -1.0)).points[:0:-1]
            self._add([point._replace(tangent=-point.tangent) for point in down] + up.points)

    def _follow(self, orbit: EndemicOrbit, heading: np.ndarray) -> Trail:
        self.shooter.trouble = None
        trail = follow(self.shooter, orbit, heading)
        if trail.end == "lost":
            position = trail.points[-1].orbit.position
            cause = self.shooter.explain(position, self.clock) or "Narrow the bounds to leave that part out."
            warn(f"The branch could not be followed beyond {self._name(position)}. {cause}")
        return trail

    def _add(self, points: list[Point]) -> None:
        """Of a stretch of faint orbits at either end, keep only the last, which stands for R0 = 1."""
        clear = [index for index, point in enumerate(points) if not point.is_faint]
        if clear:
            body = points[clear[0] : clear[-1] + 1]
            head = [self._as_threshold(points[0], body[0])] if clear[0] > 0 else []
            tail = [self._as_threshold(points[-1], body[-1])] if clear[-1] < len(points) - 1 else []
            self.found.append([*head, *with_events(self.shooter, body), *tail])

    def _as_threshold(self, faint: Point, clear: Point) -> Point:
        """The multiplier that is 1 at R0 = 1 falls below 1 on a forward branch, and rises otherwise."""
        infected = self.shooter.infected & (faint.orbit.state > 0)
        if (faint.orbit.state[infected] > 0.1 * clear.orbit.state[infected]).any():
            return faint  # something else dies out, such as one strain of two
        critical = clear.orbit.multipliers[np.argmin(np.abs(clear.orbit.multipliers - 1))]
        return faint._replace(event=FORWARD if abs(critical) < 1 else BACKWARD)

    def _ends(self) -> list[Point]:
        return [piece[end] for piece in self.found for end in (0, -1)]

    def _name(self, position: float) -> str:
        return f"{self.shooter.span.name} = {self.shooter.span.value(position):.6g}"

    def _nothing_found(self, r0: np.ndarray) -> str:
        known = r0[np.isfinite(r0)]
        reach = (
            f"runs from {known.min():.4g} to {known.max():.4g}"
            if known.size
            else "is not defined (see js.r0)"
        )
        cause = self.shooter.explain(0.5, self.clock) or (
            "Widen the bounds to take in R0 = 1, and check that susceptibles are renewed and that no "
            "compartment only counts."
        )
        return f"No endemic orbit was found within these bounds, where R0 {reach}. {cause}"


def is_stable(point: Point) -> bool:
    """An event lies on the edge of stability, and counts as unstable."""
    return not point.event and not point.is_faint and point.growth < 0


def _cells_across_one(r0: np.ndarray) -> np.ndarray:
    return np.flatnonzero((r0[:-1] < 1) & (r0[1:] >= 1) | (r0[:-1] >= 1) & (r0[1:] < 1))


def _along(orbit: EndemicOrbit, direction: float) -> np.ndarray:
    return np.append(np.zeros(np.count_nonzero(orbit.state)), direction)


def _is_same(one: EndemicOrbit, other: EndemicOrbit) -> bool:
    return one.position == other.position and np.allclose(one.state, other.state, rtol=_SAME, atol=0.0)

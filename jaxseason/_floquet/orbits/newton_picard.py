"""The fixed point of a period map whose derivative M can only be applied to a vector.

This is the Newton–Picard idea (Lust, Roose, Spence & Champneys 1998, SIAM J. Sci. Comput. 19:1188): plain
periods damp the fast modes, and the slow ones are solved for in a Krylov space. With P the period map, each
pseudo-transient step is

    y ← P(y) + M ((1 + σ) − M)⁻¹ (P(y) − y),

with σ as small as the trust radius allows. Another such space gives the orbit's Floquet multipliers. The
state is a history, as [steps, nodes, rows, lanes]. Without delays it has one step and one node.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import iterate
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Reals, Table, Vector, host
from jaxseason._floquet.methods.discretisation import CourseKind, MeshKind
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.orbits.solver import OrbitSolver, OrbitTrack
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.krylov import Operator, Space, arnoldi, relative, sizes
from jaxseason._model.status import Status

Ground = TypeVar("Ground")  # what differs between lanes, such as their batch and mesh
Path = TypeVar("Path")  # what a period leaves behind for its derivative

FIRST_RADIUS = 0.25  # the largest relative step that is taken on trust
_MOST_STEPS = 80
_MOST_MISSES = 15  # steps after which the linearisation was far out, as in a population that keeps cycling
_ROUGH_DIMENSIONS = 6  # of the Krylov space, while that is so
_EXTINCT = 1e-3  # a step that leaves less of a population ends it
_GOAL, _RESIDUAL_GOAL = 1e-2, 1e-4  # of rtol, for the orbit, and for what a linear solve leaves of its change


class KrylovSolver(OrbitSolver[MeshKind, CourseKind]):
    """One whose orbits are `without_matrices`."""

    def first(self, problem: Problem, wanted: Mask) -> OrbitTrack:
        return OrbitTrack.begin(Orbit.without_matrices(problem.start, wanted & False), problem.start)


class KrylovSearch(NamedTuple, Generic[Path]):
    history: Table
    path: Path  # of the period from there
    expected: Table  # the change that the linearisation predicts from `history` on
    change: Reals  # the size of the one before
    radius: Reals
    misses: Integers
    error: Reals
    status: Integers

    @classmethod
    def begin(cls, history: Table, path: Path, radius: Reals) -> "KrylovSearch[Path]":
        zero, count = host.zeros(len(radius)), host.zeros(len(radius), int)
        return cls(history, path, 0 * history, zero + host.nan, radius, count, zero, count + Status.NOT_DONE)


class Stability(NamedTuple):
    """What the Floquet multipliers say of an orbit."""

    radius: Reals  # the largest that is not 1
    closed: Mask  # one is 1
    complete: Mask  # all the large ones were found


@dataclasses.dataclass(frozen=True)
class NewtonPicard(Generic[Ground, Path]):
    """What is the same in all lanes of a search."""

    advance: Callable[[Ground, Table], tuple[Table, Path]]
    tangent: Callable[[Ground, Path, Table], Operator]
    rtol: float
    finest: float = 1e-5  # the share of a change that a linear solve may always leave
    dimensions: int = 64  # the most of a Krylov space

    def search(self, ground: Ground, first: KrylovSearch[Path], wanted: Mask) -> KrylovSearch[Path]:
        return iterate(self._one_step, ground, first, wanted)

    def _one_step(
        self, ground: Ground, state: KrylovSearch[Path], going: Mask, turn: Index
    ) -> tuple[KrylovSearch[Path], Mask]:
        history = state.history
        later, path = self.advance(ground, history)
        change, scale = later - history, sizes(history, later)
        size, least = relative(change, scale), lanes.epsilon() ** 0.38
        miss = relative(change - state.expected, scale) / state.change
        radius = state.radius * host.where(miss < 0.2, 2.0, host.where(miss > 1, 0.5, 1.0))
        radius = host.maximum(host.where(miss > 1, host.minimum(radius, FIRST_RADIUS), radius), 0.02)
        resting = size <= 50 * lanes.epsilon()
        tolerance = host.clip(_RESIDUAL_GOAL * self.rtol / size, self.finest, 0.1)

        def enough(space: Space) -> Mask:
            wandering = (miss > 1) & (size > 0.1) & (space.hessenberg.shape[-1] >= _ROUGH_DIMENSIONS)
            return ~going | resting | wandering | space.resolves(1 + least, tolerance)

        space = arnoldi(self.tangent(ground, path, history), change, scale, enough, self.dimensions)
        error = relative(space.vector(space.resolved(1 + least)), scale)
        outcomes = [
            (~host.isfinite(size), Status.NO_ORBIT if turn else Status.NOT_FINITE),
            (resting | (host.maximum(error, size) <= _GOAL * self.rtol), Status.OK),
        ]
        status = lanes.first_of(outcomes, Status.NOT_DONE)
        going = going & (status == Status.NOT_DONE) & (turn < _MOST_STEPS) & (state.misses < _MOST_MISSES)
        target, expected = _farthest(space, later, radius, least) if going.any() else (later, change)
        history, error = host.where(going, target, history), host.where(resting, size, error)
        return KrylovSearch(
            history, path, expected, size, radius, state.misses + (miss > 1), error, status
        ), going

    def stability(
        self, ground: Ground, end: KrylovSearch[Path], start: Vector, tolerance: float
    ) -> Stability:
        """A multiplier can be missed only if its mode has under `tolerance` of a random positive vector."""
        scale, shift = orbit_scale(end.history, start), 1 + _neutral()
        shape = 1 + host.random.default_rng(0).random((*end.history.shape[:-1], 1))
        tangent = self.tangent(ground, end.path, end.history)

        def enough(space: Space) -> Mask:
            return (end.status != Status.OK) | space.resolves(shift, tolerance)

        space = arnoldi(tangent, shape * scale, scale, enough, self.dimensions)
        values, _, residuals = space.ritz()
        neutral = abs(values - 1) <= _neutral()
        radius = host.where((residuals < 1e-3 * abs(values)) & ~neutral, abs(values), 0.0).max(1)
        radius = host.where(host.isfinite(space.size), radius, host.inf)
        return Stability(radius, neutral.any(1), space.resolves(shift, tolerance))

    def orbit(
        self,
        end: KrylovSearch[Path],
        stability: Stability,
        start: Vector,
        of_path: Integers,
        periods: int = 1,
    ) -> Orbit:
        """`of_path` is OK, or what went wrong within a period. `advance` spans so many `periods`."""
        moved = relative(end.history - start, sizes(end.history) + start) > 0
        unfinished = end.status == Status.NOT_DONE
        faults: list[tuple[Mask, int | Integers]] = [
            (unfinished & (end.change < 1e3 * lanes.epsilon()), Status.TOLERANCE_NOT_MET),
            (unfinished, Status.NO_ORBIT),
            (end.status != Status.OK, end.status),
            (of_path != Status.OK, of_path),
            (stability.radius > 1 + _neutral(), host.where(moved, Status.NO_ORBIT, Status.UNSTABLE_ORBIT)),
            (~stability.complete, Status.TOLERANCE_NOT_MET),
        ]
        y, decay = end.history[-1, -1], -host.log(stability.radius.clip(0.01))
        # The slowest mode may lie in what the last linear solve left.
        unseen = host.minimum(end.change, _RESIDUAL_GOAL * self.rtol) / host.clip(decay, _neutral(), 1)
        contraction = host.where((y > 0) | (start > 0), decay / periods, host.nan)
        return Orbit.without_matrices(y, stability.closed)._replace(
            status=lanes.first_of(faults, Status.OK),
            error=host.maximum(end.error, unseen),
            contraction=host.stack([contraction] * 2),
        )


def _neutral() -> float:
    """How near to 1 a multiplier must be to belong to a conserved quantity."""
    return 10 * lanes.epsilon() ** 0.5


def _farthest(space: Space, later: Table, radius: Reals, least: float) -> tuple[Table, Table]:
    """An implicit step through ever more periods, for as long as it is small, positive and stable.

    Returns:
        Its end, and the change that the next period should make there.
    """
    values, _, residuals = space.ritz()
    growth = host.where(residuals < 0.1 * abs(values), values.real - 1, -1).max(1)
    first = host.eye(1, values.shape[1]) * space.size[:, None]
    onward, expected, trusted = 0 * later, space.image(first), host.isfinite(space.size)
    positive = later[:, -1] >= 0
    for sigma in host.geomspace(4, least, 24):
        coordinates = space.resolved(1 + sigma)
        step = space.image(coordinates)
        trusted &= (sigma > 2 * growth) & (relative(step, space.scale) <= radius)
        trusted &= ~lanes.anywhere(positive & ((later + step)[:, -1] < -_EXTINCT * space.scale[:, -1]))
        onward, expected = host.where(trusted, step, onward), host.where(trusted, sigma * step, expected)
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    extinct = (abs(later + onward) <= _EXTINCT * space.scale).all((0, 1)) & (onward != 0).any((0, 1))
    return host.where(extinct, 0.0, later + onward), expected


def orbit_scale(history: Table, start: Vector) -> Table:
    """A size for every entry, also for those that have died out."""
    scale = sizes(history)
    return host.where(scale > 0, scale, host.where(start > 0, start, 1.0))

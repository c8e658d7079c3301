"""Solving points from nothing, from plain Python: like goes with like, so that none holds up the others."""

import dataclasses
from collections.abc import Callable, Iterator

from jaxseason._floquet import passes, resident
from jaxseason._floquet.loops import is_shared, put, take
from jaxseason._floquet.mesh import GAIN, ORDER, even_mesh
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.refinement import FEWEST_LEVELS
from jaxseason._floquet.request import Request, Result
from jaxseason._floquet.shapes import Array, host
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

Report = Callable[[str, int], None]  # takes a way of solving, and the points that it has just finished

_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_ENTRIES = 16, 256, 2**16  # points; entries of their matrices
_POINTS_A_SAMPLE = 8  # with fewer, each extra call of a kernel costs more than calibration or neighbours save
_SERVED = 0.85  # the share of the points for which three meshes are to be enough
_MOST_ADDED = 3.0
_AIMED_SHARE = 0.8  # of the error that is allowed
_STEPS_A_GROUP = 10  # one more group costs about as much as one more block with this many more steps
_GROUP_ENTRIES = 2**18  # of a matrix, times lanes: enough to hide Python's overhead, and still in cache


def sample_size(system: System, own_times: bool = False) -> int:
    """The points that go ahead to calibrate the meshes: fewer where each costs more, on any device."""
    size = max(system.size(system.infected), system.size(system.uninfected))
    affordable = 2 ** (_SAMPLED_ENTRIES // size**2).bit_length() // 2
    return min(max(affordable, _FEWEST_SAMPLED), _MOST_SAMPLED // 2 if own_times else _MOST_SAMPLED)


def fewest_calibrated(system: System) -> int:
    """The points from which calibration and neighbours pay."""
    return _POINTS_A_SAMPLE * sample_size(system)


@dataclasses.dataclass(frozen=True)
class Work:
    """Points, and their results so far."""

    request: Request
    problem: Problem
    result: Result
    report: Report

    def record(self, way: str, points: Array, found: Result) -> None:
        put(self.result, points, found)
        self.report(way, int((found.status != Status.NOT_DONE).sum()))

    def part(self, points: Array) -> Problem:
        return take(self.problem, points)

    def unfinished(self) -> Array:
        return host.flatnonzero(self.result.status == Status.NOT_DONE)

    @property
    def sample_size(self) -> int:
        return sample_size(self.problem.batch.system, not is_shared(self.problem.breakpoints.edges))

    def repays_calibration(self, count: int) -> bool:
        return count >= _POINTS_A_SAMPLE * self.sample_size

    @property
    def group_size(self) -> int:
        system, width = self.problem.batch.system, self.problem.batch.executor.width
        size = max(system.size(system.infected), system.size(system.uninfected), 6)
        return width * max(_GROUP_ENTRIES // size**2 // width, 1)

    def wants_vectors(self, points: Array) -> bool:
        """Whether the columns of their matrices would take more than a few calls of a kernel."""
        batch = self.problem.batch
        return (
            bool(batch.swept)
            and len(points) * batch.system.size(batch.system.infected) > 2 * self.sample_size
        )


def first_pass(work: Work, points: Array) -> None:
    """Of many points, a few go ahead, and show how fine the first mesh had better be."""
    factor = 1.0
    if work.problem.batch.swept and work.repays_calibration(len(points)):
        pilots, wishes = spread(points, work.sample_size), list[float]()
        allowed = _AIMED_SHARE * work.request.rtol / (GAIN if work.request.wrt else 1)
        for group in groups(work, pilots):
            found, used = _solved(work, group, factor)
            wishes.extend(filter(host.isfinite, used * wished_steps(found, allowed)))
        factor = float(host.quantile(wishes, _SERVED).clip(1, _MOST_ADDED)) if wishes else factor
        points = host.setdiff1d(points, pilots, assume_unique=True)
    for group in groups(work, points):
        _solved(work, group, factor)


def _solved(work: Work, group: Array, factor: float) -> tuple[passes.FirstPass, Array]:
    """With at least `factor` times the fewest steps. Also gives the factor that each point got."""
    problem = work.part(group)
    needed = passes.steps_needed(problem)
    mesh = even_mesh(problem.breakpoints.edges, factor * needed)
    found = passes.first_pass(work.request, problem, mesh, by_vectors=work.wants_vectors(group))
    work.record("first pass", group, found.result)
    return found, mesh.lane_steps / needed


def wished_steps(found: passes.FirstPass, error: float) -> Array:
    """For each point, the first mesh with which the third would have left this error.

    It is given as a multiple of the first mesh that was used, and is NaN for a point that was not solved.
    """
    extra = found.progress.level - FEWEST_LEVELS
    excess = host.maximum(found.progress.error / error, (extra > 0) / GAIN) * GAIN**extra
    solved = (found.result.status == Status.OK) & (found.result.value > 0)
    return host.where(solved, excess ** (1 / ORDER), host.nan)


def spread(points: Array, most: int) -> Array:
    return points[host.linspace(0, len(points) - 1, min(len(points), most)).astype(int)]


def hard_groups(work: Work) -> Iterator[tuple[Array, Problem]]:
    """The unfinished points, a narrow block at a time, for a method that fits a mesh to each."""
    problem, points = work.problem._replace(batch=work.problem.batch.narrowed()), work.unfinished()
    points = points[host.argsort(problem.fastest_rate[points], kind="stable")]
    return ((group, take(problem, group)) for group in pieces_of(points, problem.batch.executor.width))


def for_second_pass(request: Request, problem: Problem) -> Problem:
    if not problem.breakpoints.complete.all():
        problem = pose(problem.batch, request.rtol, roomy=True, cured=request.cured)
    return resident.settled_implicitly(request, problem)


def pieces_of(points: Array, size: int) -> Iterator[Array]:
    return (points[start : start + size] for start in range(0, len(points), size))


def groups(work: Work, points: Array) -> Iterator[Array]:
    """A block takes as long as its most demanding lane. But each group costs time in Python too."""
    needed = passes.steps_needed(work.problem)[points] + work.problem.breakpoints.pieces[points]
    order = host.argsort(needed, kind="stable")[: host.isfinite(needed).sum()]
    points, needed, width = points[order], needed[order], work.problem.batch.executor.width
    while len(points):
        size = min(len(points), work.group_size)
        if is_shared(work.problem.breakpoints.edges):  # then the whole group has one mesh
            size = width * _blocks_together(host.maximum.reduceat(needed[:size], range(0, size, width)))
        yield points[:size]
        points, needed = points[size:], needed[size:]


def _blocks_together(steps: Array) -> int:
    """How many of the first blocks had best share a mesh, from the rising steps that each needs."""
    saved = host.arange(1, len(steps) + 1) * (steps[-1] - steps) - (steps + _STEPS_A_GROUP)
    return _blocks_together(steps[: saved.argmax() + 1]) if saved.max() > 0 else len(steps)

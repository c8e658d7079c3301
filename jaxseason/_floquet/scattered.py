"""Solving points from nothing, from plain Python: like goes with like, so that none holds up the others."""

import dataclasses
from collections.abc import Callable, Iterator

from jaxseason._floquet import passes
from jaxseason._floquet.loops import is_shared, put, take
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.request import Request, Result
from jaxseason._floquet.shapes import Array, host
from jaxseason._model.status import Status

_GROUP_ENTRIES = 2**18  # of a matrix, times lanes: enough to hide Python's overhead, and still in cache


@dataclasses.dataclass(frozen=True)
class Work:
    """Points, and their results so far."""

    request: Request
    problem: Problem
    result: Result
    report: Callable[[str, int], None]  # takes a way of solving, and the points that it has just finished

    def record(self, way: str, points: Array, found: Result) -> None:
        put(self.result, points, found)
        self.report(way, int((found.status != Status.NOT_DONE).sum()))

    def part(self, points: Array) -> Problem:
        return take(self.problem, points)

    def unfinished(self) -> Array:
        return host.flatnonzero(self.result.status == Status.NOT_DONE)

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
            and len(points) * batch.system.size(batch.system.infected) > 2 * batch.executor.width
        )


def first_pass(work: Work, points: Array) -> None:
    for group in _groups(work, points):
        problem = work.part(group)
        found = passes.first_pass(
            work.request, problem, passes.first_mesh(problem), by_vectors=work.wants_vectors(group)
        )
        work.record("first pass", group, found.result)


def second_pass(work: Work) -> None:
    points, width = work.unfinished(), work.problem.batch.executor.narrowed().width
    points = points[host.argsort(work.problem.fastest_rate[points], kind="stable")]
    for group in pieces_of(points, width):
        problem = work.part(group)
        problem = problem._replace(batch=problem.batch.narrowed())
        if not problem.breakpoints.complete.all():
            problem = pose(problem.batch, work.request.rtol, roomy=True, cured=work.request.cured)
        work.record("second pass", group, passes.second_pass(work.request, problem))


def pieces_of(points: Array, size: int) -> Iterator[Array]:
    return (points[start : start + size] for start in range(0, len(points), size))


def _groups(work: Work, points: Array) -> Iterator[Array]:
    """A block takes as long as its most demanding lane. But each group costs time in Python too."""
    needed = passes.steps_needed(work.problem)[points] + work.problem.breakpoints.pieces[points]
    order = host.argsort(needed, kind="stable")[: host.isfinite(needed).sum()]
    points, needed, width = points[order], needed[order], work.problem.batch.executor.width
    while len(points):
        size = min(len(points), work.group_size)
        if is_shared(work.problem.breakpoints.edges):  # then the whole group has one mesh
            idle_steps = host.arange(1, size + 1) * needed[:size] - host.cumsum(needed[:size])
            size = int((idle_steps <= width * (needed[:size] + 10)).sum())
        yield points[:size]
        points, needed = points[size:], needed[size:]

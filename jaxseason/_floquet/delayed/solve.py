"""The whole job for a model with delays: a coarse grid from nothing, and the other points from neighbours.

A point with neighbours is solved in full too, but on their finest mesh alone, and from their guess of its
root. Its error is that of the mesh, which they measured, plus all by which it departs from the guess.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.collocation import grid_of
from jaxseason._floquet.delayed.problem import Delayed, pose_delayed
from jaxseason._floquet.delayed.refinement import Solved, affordable, blank_solved, on_mesh, record, refine
from jaxseason._floquet.interpolation import (
    Stencils,
    coordinates_of,
    interpolated,
    largest_nearby,
    nested_grids,
    numbers_of,
    stages,
)
from jaxseason._floquet.loops import take
from jaxseason._floquet.request import Quantity, Request
from jaxseason._floquet.root import Root
from jaxseason._floquet.scattered import Report, Work, pieces_of
from jaxseason._floquet.shapes import Array, Integers, Reals, host
from jaxseason._model.status import Status

_WIDEST_NEED = 2.0  # among points that share their meshes, the most steps needed over the fewest
_LARGEST_GROUP = 4096


class _Guess(NamedTuple):
    value: Reals
    roots: Root
    mesh_error: Reals
    first_steps: Reals
    level: Integers
    pace: Reals  # the fastest rate times the period
    log_clearance: Reals


def solve_delayed(request: Request, batch: Batch, shape: Sequence[int], report: Report) -> Work:
    """For points that fill `shape`. The work is returned finished."""
    problem = pose_delayed(request, batch)
    work = _Points(request, problem, blank_solved(request, problem), host.zeros(batch.lanes), report)
    report("flagged at once", int((problem.status != Status.NOT_DONE).sum()))
    coordinates = coordinates_of(batch.values, shape)
    grids = nested_grids(shape, list(coordinates))
    known = numbers_of(grids[0], shape)
    work.from_nothing(known.ravel())
    for stage in stages(grids, coordinates):
        points = numbers_of(stage.fine, shape)
        work.from_neighbours(points.ravel(), work.guess(known, stage.place, stage.along))
        work.from_nothing(points.ravel())
        known = points
    return Work(request, problem.plain, work.solved.result, report)


@dataclasses.dataclass(frozen=True)
class _Points:
    request: Request
    problem: Delayed
    solved: Solved
    departures: Reals  # the part of each error that is not the mesh's
    report: Report

    def from_nothing(self, points: Integers) -> None:
        points = points[self.solved.result.status[points] == Status.NOT_DONE]
        # A long history is paid for by every point of a group, so those that have one go apart.
        periods = host.ceil(self.problem.memory / self.problem.plain.period)[points].clip(1)
        for length in host.unique(periods):
            self._like_with_like(points[periods == length])

    def _like_with_like(self, points: Integers) -> None:
        needed = self.problem.steps_needed[points]
        points, needed = points[host.argsort(needed, kind="stable")], host.sort(needed)
        while len(points):
            size = min(host.searchsorted(needed, _WIDEST_NEED * needed[0], "right"), _LARGEST_GROUP)
            refine(self.request, self.problem, points[:size], self.solved)
            self.report("from nothing", int(size))
            points, needed = points[size:], needed[size:]

    def guess(self, known: Array, place: int, along: Stencils) -> _Guess:
        """For the grid that is finer than that of the `known` points along one axis."""
        result, nearest = self.solved.result, known.take(along.nearest, place).ravel()

        def finer(values: Array) -> Array:
            return interpolated(values[:, known], place + 1, along).reshape(len(values), -1)

        def worst_nearby(values: Array) -> Array:
            return largest_nearby(values[known], place).take(along.nearest, place).ravel()

        if self.request.quantity is Quantity.GROWTH:
            value = finer(result.value[None])[0]
        else:
            value = host.exp(finer(host.log(result.value)[None])[0])
        u = finer(self.solved.roots.u)
        return _Guess(
            value,
            take(self.solved.roots, nearest)._replace(u=u, centre=u),
            worst_nearby(result.error - self.departures),
            worst_nearby(self.solved.first_steps),
            worst_nearby(self.solved.level),
            self._pace(nearest),
            self.solved.log_clearance[nearest],
        )

    def from_neighbours(self, points: Integers, guess: _Guess) -> None:
        # Where all is much slower than next door, any guess would seem to hold.
        alike = abs(host.log(lanes.ratio(self._pace(points) + 1, guess.pace + 1))) < 1
        wanted = alike & host.isfinite(guess.value) & (self.solved.result.status[points] == Status.NOT_DONE)
        meshes = guess.first_steps + 1j * guess.level
        for mesh in host.unique(meshes[wanted]):
            for places in pieces_of(host.flatnonzero(wanted & (meshes == mesh)), _LARGEST_GROUP):
                self._on_their_mesh(points[places], take(guess, places))

    def _on_their_mesh(self, points: Integers, guess: _Guess) -> None:
        problem, level = take(self.problem, points), int(guess.level[0])
        mesh = problem.first_mesh(guess.first_steps[0]).at_level(level)
        for group in affordable(problem, mesh):
            part, own_mesh, own = take((problem, mesh, guess), group)
            found = on_mesh(self.request, part, grid_of(part.batch, own_mesh), own.roots, None, level)
            value = found.estimate
            departure = abs(value.value - own.value) / value.unit + value.slack + found.cycle.start.error
            error = own.mesh_error + departure
            plain = (
                found.features.resolved
                & found.features.agrees_with(own.log_clearance)
                & ~found.features.crossed
            )
            good = host.flatnonzero(
                (value.status == Status.OK) & plain & found.cycle.resolved & (error <= self.request.rtol)
            )
            if len(good):
                chosen = points[group[good]]
                record(self.request, self.solved, chosen, found, good, error, level)
                self.departures[chosen], self.solved.first_steps[chosen] = departure[good], own.first_steps[0]
                self.report("from neighbours", len(good))

    def _pace(self, points: Integers) -> Reals:
        return self.problem.plain.fastest_rate[points] * self.problem.plain.period[points]

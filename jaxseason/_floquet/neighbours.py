"""Solving a grid from coarse to fine, each point from a guess that the points of the last grid give."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax

from jaxseason._floquet import passes, scattered
from jaxseason._floquet.breakpoints import seasonal_leaves
from jaxseason._floquet.confirmation import LEVEL, Exact, Guess, confirm, own_orbit, scouted
from jaxseason._floquet.grading import Layout, even_layout
from jaxseason._floquet.interpolation import (
    Stage,
    Stencils,
    coordinates_of,
    interpolated,
    largest_nearby,
    nested_grids,
    numbers_of,
    stages,
    straight,
)
from jaxseason._floquet.loops import put, take
from jaxseason._floquet.mesh import even_mesh
from jaxseason._floquet.orbit import Orbit, periodic_leaves
from jaxseason._floquet.pilots import CommonMeshes, choose_meshes, is_served
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.scattered import Work, pieces_of, spread
from jaxseason._floquet.shapes import Array, host
from jaxseason._model.status import Status

_WIDEST_NEED = 6.0  # times the median: points that need more steps keep to themselves
_SMALLEST_FAMILY = 128
_FEWEST_CONFIRMED = 0.1  # as a share, for guessing to pay
_FEWEST_SHARING = 8  # points an orbit, for one whole search to cost less than the short ones of all stages
_NODE_SHARE = 0.15  # of rtol, for the departure of a point from which others are guessed


def solve_grid(work: Work, shape: Sequence[int]) -> None:
    """The first pass over points that fill this shape, in C order."""
    batch = work.problem.batch
    if not work.repays_calibration(batch.lanes):
        scattered.first_pass(work, work.unfinished())
        return
    coordinates, tried = coordinates_of(batch.values, shape), host.zeros(batch.lanes, bool)
    seasonal = coordinates_of(
        [x for k, x in zip(batch.swept, batch.values, strict=True) if k in seasonal_leaves(batch.code)], shape
    )
    # Along a parameter of the seasons kinks come and go, and R0 is not smooth there.
    order = sorted(coordinates, key=lambda k: k not in seasonal)
    for joining, layout in _families(work.problem) if len(nested_grids(shape, order)) > 1 else ():
        grids = _grids_around(joining.reshape(shape), order)
        if len(grids) == 1:
            continue
        grid, known = _Grid.coarsest(work, shape, grids[0], layout, joining, tried)
        for stage in stages(grids, coordinates):
            known = grid.finer(known, stage, last=stage.fine is grids[-1])
    scattered.first_pass(work, host.flatnonzero(~tried))


def _families(problem: Problem) -> Iterator[tuple[Array, Layout]]:
    """Masks of the points that have as many smooth pieces and like needs, and the meshes that they share."""
    needed = passes.steps_needed(problem)
    pieces = host.where(host.isfinite(needed), problem.breakpoints.pieces, 0)
    for count in host.flatnonzero(host.bincount(pieces)[1:] >= max(_SMALLEST_FAMILY, len(needed) // 100)) + 1:
        joining = (pieces == count) & (needed <= _WIDEST_NEED * host.median(needed[pieces == count]))
        mesh = even_mesh(problem.breakpoints.edges, host.where(joining, needed, host.inf))
        yield joining, even_layout(mesh.counts.max(1)[:count])


def _grids_around(family: Array, order: list[int]) -> list[list[Array]]:
    """`nested_grids` in the smallest box that holds the family, since other points are of no use as nodes."""
    corner, ends = zip(*((places.min(), places.max()) for places in host.nonzero(family)), strict=True)
    grids = nested_grids(host.subtract(ends, corner) + 1, order)
    return [list(map(host.add, corner, axes)) for axes in grids]


def _shared_orbits(work: Work, meshes: CommonMeshes, joining: Array) -> tuple[Orbit, Array] | None:
    """The distinct orbits of these points, and the number of each point's. None if there are too many."""
    points, batch = host.flatnonzero(joining), work.problem.batch
    _, chosen, copies = take(batch, points).distinct(periodic_leaves(batch))
    if _FEWEST_SHARING * len(chosen) > len(points):
        return None
    problem, numbers = work.part(points[chosen]), host.zeros(batch.lanes, int)
    numbers[points] = copies
    return own_orbit(work.request, problem, meshes.scouting(problem), None), numbers


@dataclasses.dataclass
class _Grid:
    """The points that join share their meshes, so their discrete solutions are one smooth function."""

    work: Work
    shape: Sequence[int]
    meshes: CommonMeshes
    joining: Array
    tried: Array  # by the first pass
    shared_orbits: tuple[Orbit, Array] | None
    guessable: set[int] = dataclasses.field(default_factory=set)  # the axes along which guessing has paid

    @classmethod
    def coarsest(
        cls, work: Work, shape: Sequence[int], axes: list[Array], layout: Layout, joining: Array, tried: Array
    ) -> tuple["_Grid", Guess]:
        """Solve these points from nothing, and choose the meshes by what they turn out to need."""
        points = numbers_of(axes, shape).ravel()
        places = host.flatnonzero(joining[points])
        # A family may lie between the nodes.
        pilots = points[places] if len(places) else host.flatnonzero(joining)
        pilots = spread(pilots, work.sample_size // (1 if len(places) else 4))
        weights = _areas(axes)[host.searchsorted(points, pilots)] if len(places) else host.ones(len(pilots))
        meshes, found, guess = choose_meshes(work, layout, pilots, weights)
        grid = cls(work, shape, meshes, joining, tried, _shared_orbits(work, meshes, joining))
        known = _blank(guess, len(points))
        if len(places):
            grid._record(pilots, found)
            put(known, host.searchsorted(points, pilots), guess)
        grid._from_nothing(points, known)
        return grid, known

    def finer(self, known: Guess, stage: Stage, last: bool) -> Guess:
        """Confirm what can be. On all but the last grid, solve the rest from nothing on the same meshes."""
        points, guess, place = numbers_of(stage.fine, self.shape).ravel(), _guessed(known, stage), stage.place
        waiting = self.joining[points] & ~self.tried[points]
        places = host.flatnonzero(waiting & is_served(self.work.request, guess))
        if len(places) and place not in self.guessable:
            # First a sample from all over the grid, to see whether guessing pays along this axis.
            sample = spread(places, 2 * self.work.sample_size)
            if self._confirm(points, sample, guess, last) > _FEWEST_CONFIRMED:
                self.guessable.add(place)
            places = host.setdiff1d(places, sample, assume_unique=True)
        for part in pieces_of(places, 4 * self.work.group_size) if place in self.guessable else ():
            self._confirm(points, part, guess, last)
        if not last:
            guess.exact.u[~self.joining[points]] = host.nan
            put(guess, host.searchsorted(points, numbers_of(stage.coarse, self.shape).ravel()), known)
            self._from_nothing(points, guess)
        return guess

    def _confirm(self, points: Array, places: Array, guess: Guess, last: bool) -> float:
        """The share that is confirmed. Their guesses are improved in place."""
        request, chosen = self.work.request, points[places]
        allowed = request.rtol * (1 if last else _NODE_SHARE)
        problem, guessed = self.work.part(chosen), take(guess, places)
        if self.shared_orbits is None:
            orbit = own_orbit(request, problem, self.meshes.scouting(problem), guessed)
        else:
            orbits, numbers = self.shared_orbits
            orbit = take(orbits, numbers[chosen])
        found = confirm(request, problem, orbit, self.meshes.first(problem).at_level(LEVEL), guessed, allowed)
        good = host.flatnonzero(found.result.status == Status.OK)
        put(self.work.result, chosen[good], take(found.result, good))
        self.work.report("from neighbours", len(good))
        self.tried[chosen[good]] = True
        if not last:
            put(guess, places[good], take(found.better, good))
        return len(good) / len(chosen)

    def _from_nothing(self, points: Array, known: Guess) -> None:
        for part in pieces_of(
            host.flatnonzero(self.joining[points] & ~self.tried[points]), self.work.group_size
        ):
            found, guess = self.meshes.solve(self.work, points[part])
            self._record(points[part], found)
            problem = self.work.part(points[part])
            put(known, part, scouted(self.work.request, problem, self.meshes.scouting(problem), guess))

    def _record(self, points: Array, found: passes.FirstPass) -> None:
        self.work.record("first pass", points, found.result)
        self.tried[points] = True


def _areas(axes: list[Array]) -> Array:
    """How many points each node of a grid stands for."""
    widths = [host.gradient(axis) if len(axis) > 1 else host.ones(1) for axis in axes]
    return functools.reduce(host.multiply.outer, widths).ravel()


def _blank(like: Guess, count: int) -> Guess:
    return jax.tree.map(lambda x: host.full((*x.shape[:-1], count), host.nan), like)


def _guessed(known: Guess, stage: Stage) -> Guess:
    shape, place, along = tuple(map(len, stage.coarse)), stage.place, stage.along

    def finer(values: Array, along: Stencils = along) -> Array:
        rows = values.shape[:-1]
        if not values.size:
            return host.zeros((*rows, len(nearest)))
        return interpolated(values.reshape(-1, *shape), place + 1, along).reshape(*rows, -1)

    usable = host.isfinite(known.exact.u)
    nearest = host.arange(len(usable)).reshape(shape).take(along.nearest, place).ravel()
    # Populations span decades, and are smoother as logarithms.
    positive = (known.exact.y[:, usable] > 0).all(1)[:, None]
    exact = Exact(
        *map(finer, known.exact._replace(y=host.where(positive, host.log(known.exact.y), known.exact.y)))
    )
    host.exp(exact.y, out=exact.y, where=positive)
    # A mesh's error can pass through 0 at one node.
    errors = largest_nearby(
        host.where(usable, known.rough.mesh_error, host.nan).reshape(shape), place
    ).ravel()
    tails = tuple(finer(tail, straight(along)) for tail in known.slope_tails)
    return Guess(exact, take(known.rough._replace(mesh_error=errors), nearest), tails)

"""Solving a grid from coarse to fine, each point from a guess that the points of the last grid give."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import jax

from jaxseason._floquet import passes, scattered
from jaxseason._floquet.breakpoints import seasonal_leaves
from jaxseason._floquet.confirmation import LEVEL, Exact, Guess, confirm, guess_from, own_orbit, scouted
from jaxseason._floquet.grading import Layout, even_layout, graded
from jaxseason._floquet.interpolation import (
    Stencils,
    interpolated,
    largest_nearby,
    nested_grids,
    stencils,
    straight,
)
from jaxseason._floquet.loops import put, take
from jaxseason._floquet.mesh import MOST_STEPS, REFINEMENT, even_mesh
from jaxseason._floquet.scattered import FEWEST_PILOTED_BLOCKS, Work, pieces_of, spread
from jaxseason._floquet.shapes import Array, host
from jaxseason._model.status import Status

_WIDEST_NEED = 6.0  # times the median: points that need more steps keep to themselves
_SMALLEST_FAMILY = 128
_MOST_TRIALS = 3
_MOST_SHARED_STEPS = 0.9 * MOST_STEPS / REFINEMENT ** (LEVEL + 1)  # which leaves room for a fourth mesh
_FEWEST_CONFIRMED = 0.1  # as a share, for guessing to pay
_WORTH_GRADING = 1.3  # times the fewest steps
_UNSERVED_LAPS = 12  # about what a point costs when the common mesh is too coarse for it
_SEARCH_LAPS = 2  # and what its search for the orbit costs
_MESH_SHARE = 0.6  # of rtol, for the mesh's error. The rest is for the departure from the guess
_NODE_SHARE = 0.15  # of rtol, for the departure of a point from which others are guessed


def solve_grid(work: Work, shape: Sequence[int]) -> None:
    """The first pass over points that fill this shape, in C order."""
    batch, needed = work.problem.batch, passes.steps_needed(work.problem)
    if batch.lanes < FEWEST_PILOTED_BLOCKS * batch.executor.width:
        scattered.first_pass(work, work.unfinished())
        return
    coordinates, tried = coordinates_of(batch.values, shape), host.zeros(len(needed), bool)
    seasonal = coordinates_of(
        [x for k, x in zip(batch.swept, batch.values, strict=True) if k in seasonal_leaves(batch.code)], shape
    )
    # Along a parameter of the seasons kinks come and go, and R0 is not smooth there.
    order = sorted(coordinates, key=lambda k: k not in seasonal)
    for joining in _families(work, needed) if len(nested_grids(shape, order)) > 1 else ():
        grids = _grids_around(joining.reshape(shape), order)
        if len(grids) == 1:
            continue
        grid = _Grid(work, tuple(shape), _common_layout(work, needed, joining), joining, tried)
        known = grid.coarsest(grids[0])
        for coarse, fine in itertools.pairwise(grids):
            place = next(k for k in coordinates if len(coarse[k]) < len(fine[k]))
            along = stencils(coordinates[place][coarse[place]], coordinates[place][fine[place]])
            known = grid.finer(known, coarse, fine, place, along, last=fine is grids[-1])
    scattered.first_pass(work, host.flatnonzero(~tried))


def _families(work: Work, needed: Array) -> Iterator[Array]:
    """Masks of the points that can share meshes: they have as many smooth pieces, and like needs."""
    pieces = host.where(host.isfinite(needed), work.problem.breakpoints.pieces, 0)
    for count in host.flatnonzero(host.bincount(pieces)[1:] >= max(_SMALLEST_FAMILY, len(needed) // 100)) + 1:
        yield (pieces == count) & (needed <= _WIDEST_NEED * host.median(needed[pieces == count]))


def _grids_around(family: Array, order: list[int]) -> list[list[Array]]:
    """`nested_grids` in the smallest box that holds the family, since other points are of no use as nodes."""
    corner, ends = zip(*((places.min(), places.max()) for places in host.nonzero(family)), strict=True)
    grids = nested_grids(host.subtract(ends, corner) + 1, order)
    return [list(map(host.add, corner, axes)) for axes in grids]


def _common_layout(work: Work, needed: Array, joining: Array) -> Layout:
    mesh = even_mesh(work.problem.breakpoints.edges, host.where(joining, needed, host.inf))
    return even_layout(mesh.counts.max(1)[: work.problem.breakpoints.pieces[joining.argmax()]])


def coordinates_of(values: Sequence[Array], shape: Sequence[int]) -> dict[int, Array]:
    """For each axis along which the values run in order, rising numbers in which they are smooth."""
    coordinates = {}
    for place, length in enumerate(shape):
        line = slice(None), *(slice(None) if k == place else 0 for k in range(len(shape)))
        lines = host.concatenate([host.zeros((0, length)), *(x.reshape(-1, *shape)[line] for x in values)])
        moving = lines[(lines != lines[:, :1]).any(1)]
        steps = host.diff(moving)
        if len(moving) and ((steps > 0).all(1) | (steps < 0).all(1)).all():
            geometric = host.allclose(moving[0, 1:] / moving[0, :-1], moving[0, 1] / moving[0, 0])
            coordinates[place] = (
                host.arange(float(length)) if geometric else moving[0] * host.sign(steps[0, 0])
            )
    return coordinates


@dataclasses.dataclass
class _Grid:
    """The points that join share their meshes, so their discrete solutions are one smooth function."""

    work: Work
    shape: tuple[int, ...]
    layout: Layout
    joining: Array
    tried: Array  # by the first pass
    fineness: float = 1.0  # of the first mesh
    scouting: float = 1.0  # that of the mesh on which each point searches for its orbit
    guessable: set[int] = dataclasses.field(
        default_factory=set
    )  # axes. A finer grid's guesses are only better

    def coarsest(self, axes: list[Array]) -> Guess:
        """Solve these points from nothing, and choose the meshes by what they turn out to need."""
        points = self._numbers(axes)
        places = host.flatnonzero(self.joining[points])
        # A family may lie between the nodes.
        pilots = points[places] if len(places) else host.flatnonzero(self.joining)
        pilots = spread(pilots, self.work.problem.batch.executor.width // (1 if len(places) else 4) or 1)
        weights = _areas(axes)[host.searchsorted(points, pilots)] if len(places) else host.ones(len(pilots))
        found, guess = self._choose_fineness(pilots, weights)
        guess = self._choose_scouting(pilots, guess)
        known = _blank(guess, len(points))
        if len(places):
            self._record(pilots, found)
            put(known, host.searchsorted(points, pilots), guess)
        self._from_nothing(points, known)
        return known

    def finer(
        self,
        known: Guess,
        coarse: list[Array],
        fine: list[Array],
        place: int,
        along: Stencils,
        last: bool,
    ) -> Guess:
        """Confirm what can be. On all but the last grid, solve the rest from nothing on the same meshes."""
        points, guess = self._numbers(fine), _guessed(known, tuple(map(len, coarse)), place, along)
        places = host.flatnonzero(self.joining[points] & ~self.tried[points] & self._serves(guess))
        if len(places) and place not in self.guessable:
            # First a sample from all over the grid, to see whether guessing pays along this axis.
            sample = spread(places, 2 * self.work.problem.batch.executor.width)
            if self._confirm(points, sample, guess, last) > _FEWEST_CONFIRMED:
                self.guessable.add(place)
            places = host.setdiff1d(places, sample, assume_unique=True)
        for part in pieces_of(places, 2 * self.work.group_size) if place in self.guessable else ():
            self._confirm(points, part, guess, last)
        if not last:
            guess.exact.u[~self.joining[points]] = host.nan
            put(guess, host.searchsorted(points, self._numbers(coarse)), known)
            self._from_nothing(points, guess)
        return guess

    def _confirm(self, points: Array, places: Array, guess: Guess, last: bool) -> float:
        """The share that is confirmed. Their guesses are improved in place."""
        request, chosen = self.work.request, points[places]
        allowed = request.rtol * (1 if last else _NODE_SHARE)
        problem = self.work.part(chosen)
        meshes = (
            self.layout.mesh(problem, self.scouting),
            self.layout.mesh(problem, self.fineness).at_level(LEVEL),
        )
        found = confirm(request, problem, *meshes, take(guess, places), allowed)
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
            found, guess = self._solved(points[part])
            self._record(points[part], found)
            problem = self.work.part(points[part])
            put(
                known,
                part,
                scouted(self.work.request, problem, self.layout.mesh(problem, self.scouting), guess),
            )

    def _solved(self, points: Array) -> tuple[passes.FirstPass, Guess]:
        request, problem = self.work.request, self.work.part(points)
        found = passes.first_pass(
            request,
            problem,
            self.layout.mesh(problem, self.fineness),
            by_vectors=self.work.wants_vectors(points),
            sharp=True,
        )
        return found, guess_from(request, problem, *found)

    def _record(self, points: Array, found: passes.FirstPass) -> None:
        self.work.record("first pass", points, found.result)
        self.tried[points] = True

    def _serves(self, guess: Guess) -> Array:
        room = passes.MOST_MESH_SHARE * self.work.request.rtol
        return host.isfinite(guess.exact.u) & (guess.rough.mesh_error <= room)

    def _choose_fineness(self, pilots: Array, weights: Array) -> tuple[passes.FirstPass, Guess]:
        """The errors on one set of meshes foretell those on another only roughly, so they are tried again."""
        request, (found, guess) = self.work.request, self._solved(pilots)
        for turn in range(_MOST_TRIALS):
            wishes = scattered.wished_steps(found, _MESH_SHARE * request.rtol)
            if turn:
                wishes = host.where(self._serves(guess), host.minimum(wishes, 1), host.maximum(wishes, 1.05))
            layout, fineness = self.layout, self.fineness * _cheapest(wishes, weights)
            # A gradient may need any season, however little that adds to the error of R0.
            if not turn and fineness > _WORTH_GRADING and not request.wrt:
                counted = weights * (wishes <= fineness)
                layout, fineness = graded(layout, fineness, self.work.part(pilots), guess, counted)
            while fineness > self.fineness and layout.steps(fineness) > _MOST_SHARED_STEPS:
                fineness /= 1.05
            if layout is self.layout and fineness <= self.fineness:
                break
            self.layout, self.fineness = layout, max(fineness, self.fineness)
            found, guess = self._solved(pilots)
        return found, guess

    def _choose_scouting(self, pilots: Array, guess: Guess) -> Guess:
        """Telling which orbit attracts a point takes fewer steps than its R0 does."""
        request, problem, served = self.work.request, self.work.part(pilots), self._serves(guess)
        fineness, lap, least = 1.0, REFINEMENT**LEVEL * self.layout.steps(self.fineness), host.inf
        while least == host.inf or self.layout.steps(fineness) < min(least / _SEARCH_LAPS, lap):
            mesh = self.layout.mesh(problem, fineness)
            tried = scouted(request, problem, mesh, guess)
            lost = served & ~own_orbit(request, problem, mesh, tried)[1]
            cost = _SEARCH_LAPS * self.layout.steps(fineness) + _UNSERVED_LAPS * lap * lost.mean()
            if cost < least:
                least, self.scouting, best = cost, fineness, tried
            fineness *= REFINEMENT
        return best

    def _numbers(self, axes: list[Array]) -> Array:
        return host.ravel_multi_index(host.ix_(*axes), self.shape).ravel()


def _areas(axes: list[Array]) -> Array:
    """How many points each node of a grid stands for."""
    widths = [host.gradient(axis) if len(axis) > 1 else host.ones(1) for axis in axes]
    return functools.reduce(host.multiply.outer, widths).ravel()


def _cheapest(wishes: Array, weights: Array) -> float:
    """The factor on the steps at which the work is least, where points that wish for more pay dearly."""
    wishes, weights = (x[host.isfinite(wishes)] for x in (wishes, weights))
    factors = host.append(1.0, wishes[wishes > 1])
    unserved = (wishes > factors[:, None]) @ (weights * wishes)
    return float(factors[(factors * weights.sum() + _UNSERVED_LAPS * unserved).argmin()])


def _blank(like: Guess, count: int) -> Guess:
    return jax.tree.map(lambda x: host.full((*x.shape[:-1], count), host.nan), like)


def _guessed(known: Guess, shape: tuple[int, ...], place: int, along: Stencils) -> Guess:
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

"""The one walker of grids: from coarse to fine, by a predictor and a corrector.

The coarsest grid has a cold start. Each finer one is `predicted` from the last, and each of its points is
then corrected by its own integration. Whatever that leaves, and any points that form no grid, have a cold
start too.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax

from jaxseason._floquet import (
    Array,
    Explicit,
    Orbit,
    Prediction,
    Problem,
    Solved,
    coarse_orbit,
    correct,
    host,
    put,
    seasonal_leaves,
    take,
)
from jaxseason._grid.calibration import CommonMeshes, calibrated, is_served
from jaxseason._grid.cold_start import solve_cold
from jaxseason._grid.grading import Spacing, families
from jaxseason._grid.interpolation import Stage, coordinates_of, nested_grids, numbers_of, stages
from jaxseason._grid.predictor import predicted
from jaxseason._grid.sizes import FEWEST_SHARING, group_size
from jaxseason._grid.work import Work, pieces_of, spread
from jaxseason._model.status import Status

_FEWEST_CONFIRMED = 0.1  # as a share, for prediction to pay
_NODE_SHARE = 0.15  # of rtol, for the departure of a point from which others are predicted
_GROUPS_AT_ONCE = 4  # the corrector holds no matrices, so it can take more points than a cold start


def solve_grid(work: Work, shape: Sequence[int]) -> None:
    """The first pass over points that fill this shape, in C order."""
    batch = work.problem.batch
    if not work.repays_calibration(batch.lanes):
        solve_cold(work, work.unfinished())
        return
    coordinates, tried = coordinates_of(batch.values, shape), host.zeros(batch.lanes, bool)
    of_seasons = seasonal_leaves(work.problem.undelayed.batch.code)
    seasonal = coordinates_of(
        [x for k, x in zip(batch.swept, batch.values, strict=True) if k in of_seasons], shape
    )
    # Along a parameter of the seasons kinks come and go, and R0 is not smooth there.
    order = sorted(coordinates, key=lambda k: k not in seasonal)
    for joining, spacing in families(work) if len(nested_grids(shape, order)) > 1 else ():
        grids = _grids_around(joining.reshape(shape), order)
        if len(grids) == 1:
            continue
        family, known = _Family.coarsest(work, shape, grids[0], spacing, joining, tried)
        for stage in stages(grids, coordinates):
            known = family.finer(known, stage, last=stage.fine is grids[-1])
    solve_cold(work, host.flatnonzero(~tried))


def _grids_around(family: Array, order: list[int]) -> list[list[Array]]:
    """`nested_grids` in the smallest box that holds the family, since other points are of no use as nodes."""
    corner, ends = zip(*((places.min(), places.max()) for places in host.nonzero(family)), strict=True)
    grids = nested_grids(host.subtract(ends, corner) + 1, order)
    return [list(map(host.add, corner, axes)) for axes in grids]


@dataclasses.dataclass
class _Family:
    """Points that share their meshes, so that their discrete solutions are one smooth function."""

    work: Work
    shape: Sequence[int]
    meshes: CommonMeshes
    joining: Array
    tried: Array  # by the first pass
    predictable: set[int] = dataclasses.field(default_factory=set)  # the axes along which prediction has paid

    @classmethod
    def coarsest(
        cls,
        work: Work,
        shape: Sequence[int],
        axes: list[Array],
        spacing: Spacing,
        joining: Array,
        tried: Array,
    ) -> tuple["_Family", Prediction]:
        """Solve these points from a cold start, and choose the meshes by what they turn out to need."""
        points = numbers_of(axes, shape).ravel()
        if on_nodes := joining[points].any():
            sample = spread(points[joining[points]], work.sample_size)
            weights = _areas(axes)[host.searchsorted(points, sample)]
        else:  # a family may lie between the nodes
            sample = spread(host.flatnonzero(joining), work.sample_size // 4)
            weights = host.ones(len(sample))
        meshes, solved, prediction = calibrated(work, spacing, sample, weights)
        family = cls(work, shape, meshes, joining, tried)
        known = jax.tree.map(lambda x: host.full((*x.shape[:-1], len(points)), host.nan), prediction)
        if on_nodes:
            family._record(sample, solved)
            put(known, host.searchsorted(points, sample), prediction)
        family._cold_start(points, known)
        return family, known

    def finer(self, known: Prediction, stage: Stage, last: bool) -> Prediction:
        """Correct what can be. On all but the last grid, give the rest a cold start on the same meshes."""
        points, prediction = numbers_of(stage.fine, self.shape).ravel(), predicted(known, stage)
        waiting = self.joining[points] & ~self.tried[points]
        places = host.flatnonzero(waiting & is_served(self.work.plan.request, prediction))
        if len(places) and stage.place not in self.predictable:
            # First a sample from all over the grid, to see whether prediction pays along this axis.
            sample = spread(places, 2 * self.work.sample_size)
            if self._correct(points, sample, prediction, last) > _FEWEST_CONFIRMED:
                self.predictable.add(stage.place)
            places = host.setdiff1d(places, sample, assume_unique=True)
        if stage.place in self.predictable:
            for part in pieces_of(places, _GROUPS_AT_ONCE * group_size(self.work.problem.batch)):
                self._correct(points, part, prediction, last)
        if not last:
            prediction.forecasts[0].value[..., ~self.joining[points]] = host.nan
            put(prediction, host.searchsorted(points, numbers_of(stage.coarse, self.shape).ravel()), known)
            self._cold_start(points, prediction)
        return prediction

    def _correct(self, points: Array, places: Array, prediction: Prediction, last: bool) -> float:
        """The share that is confirmed. Their predictions are improved in place."""
        work, chosen = self.work, points[places]
        plan, problem, own = (
            work.plan_for(chosen[:0], for_neighbours=True),
            work.part(chosen),
            take(prediction, places),
        )
        found = correct(
            plan,
            problem,
            self.meshes.first(problem),
            own,
            self._coarse_orbits(chosen, problem, own),
            1 if last else _NODE_SHARE,
        )
        good = host.flatnonzero(found.results[0].status == Status.OK)
        work.record("from neighbours", chosen[good], take(found.results, good))
        self.tried[chosen[good]] = True
        if not last:
            put(prediction, places[good], take(found.better, good))
        return len(good) / len(chosen)

    def _coarse_orbits(self, points: Array, problem: Problem, prediction: Prediction) -> Orbit | None:
        if self.meshes.coarse_fineness is None:
            return None
        if self._shared_orbits is None:
            return coarse_orbit(self.work.plan, problem, self.meshes.coarse(problem), prediction.coarse_orbit)
        orbits, numbers = self._shared_orbits
        return take(orbits, numbers[points])

    @functools.cached_property
    def _shared_orbits(self) -> tuple[Orbit, Array] | None:
        """The family's distinct coarse orbits, and the number of each point's. None if there are too many."""
        points, batch = host.flatnonzero(self.joining), self.work.problem.batch
        _, chosen, copies = take(batch, points).distinct(Explicit().orbit_leaves(batch))
        if FEWEST_SHARING * len(chosen) > len(points):
            return None
        problem, numbers = self.work.part(points[chosen]), host.zeros(batch.lanes, int)
        numbers[points] = copies
        return coarse_orbit(self.work.plan, problem, self.meshes.coarse(problem), None), numbers

    def _cold_start(self, points: Array, known: Prediction) -> None:
        waiting = host.flatnonzero(self.joining[points] & ~self.tried[points])
        for part in pieces_of(waiting, group_size(self.work.problem.batch)):
            solved, prediction = self.meshes.solve(self.work, points[part])
            self._record(points[part], solved)
            put(known, part, prediction)

    def _record(self, points: Array, solved: Solved) -> None:
        self.work.record(self.work.plan.method.name, points, solved.results)
        self.tried[points] = True


def _areas(axes: list[Array]) -> Array:
    """How many points each node of a grid stands for."""
    widths = [host.gradient(axis) if len(axis) > 1 else host.ones(1) for axis in axes]
    return functools.reduce(host.multiply.outer, widths).ravel()

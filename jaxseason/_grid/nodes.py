"""The walker's `GridNodes` on the host's back end."""

import functools

import jax

from jaxseason._floquet import (
    Array,
    Explicit,
    Orbit,
    Prediction,
    Problem,
    coarse_orbit,
    correct,
    host,
    is_served,
    put,
    take,
)
from jaxseason._grid.calibration import CommonMeshes
from jaxseason._grid.interpolation import Stage, numbers_of
from jaxseason._grid.predictor import Known, WholeGrid, predicted
from jaxseason._grid.sizes import FEWEST_SHARING, group_size
from jaxseason._grid.walker import Grids
from jaxseason._grid.work import Family, Work, pieces_of
from jaxseason._model.status import Status

_GROUPS_AT_ONCE = 4  # the corrector holds no matrices, so it can take more points than a cold start


class HostNodes:
    """Each point of the latest grid has a prediction, which its own solution then replaces."""

    def __init__(
        self, work: Work, family: Family, meshes: CommonMeshes, grids: Grids, like: Prediction
    ) -> None:
        self._work, self._family, self._meshes, self._last = work, family, meshes, grids[-1]
        self._places = host.zeros(work.box.size, int)  # of each point in the latest grid
        count = len(self._numbered(grids[0]))
        self._prediction = jax.tree.map(lambda x: host.full((*x.shape[:-1], count), host.nan), like)

    def _numbered(self, axes: list[Array]) -> Array:
        points = numbers_of(axes, self._work.box.shape).ravel()
        self._places[points] = host.arange(len(points))
        return points

    def put(self, points: Array, found: Prediction) -> None:
        put(self._prediction, self._places[points], found)

    def refine(self, stage: Stage) -> Array:
        coarser, self._prediction = self._prediction, predicted(Known.of(self._prediction), WholeGrid(stage))
        points = self._numbered(stage.fine)
        joining, period = self._family.joining[points], self._work.problem.period[points]
        served = points[joining & is_served(self._work.plan, self._prediction, period)]
        if stage.fine is not self._last:
            self._prediction.forecasts[0].value[..., ~joining] = host.nan
            self.put(numbers_of(stage.coarse, self._work.box.shape).ravel(), coarser)
        return served

    def correct(self, points: Array, share: float, keep: bool) -> Array:
        pieces = pieces_of(points, _GROUPS_AT_ONCE * group_size(self._work.problem.batch))
        return host.concatenate([self._confirmed(piece, share, keep) for piece in pieces])

    def _confirmed(self, points: Array, share: float, keep: bool) -> Array:
        work, everyone = self._work, host.ones(len(points), bool)
        plan, problem = work.plan_for(points[:0], for_neighbours=True), work.part(points)
        own = take(self._prediction, self._places[points])
        coarse = self._coarse_orbits(points, problem, own)
        found = correct(plan, problem, self._meshes.first(problem), own, coarse, share, everyone)
        good = host.flatnonzero(found.results[0].status == Status.OK)
        work.record("from neighbours", points[good], take(found.results, good))
        if keep:
            self.put(points[good], take(found.better, good))
        return points[good]

    def _coarse_orbits(self, points: Array, problem: Problem, prediction: Prediction) -> Orbit | None:
        if self._meshes.coarse_fineness is None:
            return None
        if self._shared_orbits is None:
            return self._searched(problem, prediction)
        orbits, numbers = self._shared_orbits
        return take(orbits, numbers[points])

    def _searched(self, problem: Problem, prediction: Prediction | None = None) -> Orbit:
        heading, everyone = (
            prediction.coarse_orbit if prediction else None,
            host.ones(problem.batch.lanes, bool),
        )
        return coarse_orbit(self._work.plan, problem, self._meshes.coarse(problem), heading, everyone)

    @functools.cached_property
    def _shared_orbits(self) -> tuple[Orbit, Array] | None:
        """The family's distinct coarse orbits, and the number of each point's. None if there are too many."""
        points, batch = host.flatnonzero(self._family.joining), self._work.problem.batch
        _, chosen, copies = take(batch, points).distinct(Explicit().orbit_leaves(batch))
        if FEWEST_SHARING * len(chosen) > len(points):
            return None
        numbers = host.zeros(batch.lanes, int)
        numbers[points] = copies
        return self._searched(self._work.part(points[chosen])), numbers

"""The one walker of grids: from coarse to fine, by a predictor and a corrector.

The coarsest grid has a cold start. Each finer one is predicted from the last, and each of its points is then
corrected by its own integration. The walker only says which points come when. Its `GridNodes` do the work, on
the host or on the device.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

from jaxseason._floquet import Array, Prediction, Results, host, seasonal_leaves
from jaxseason._grid.calibration import CommonMeshes, calibrated
from jaxseason._grid.grading import families
from jaxseason._grid.interpolation import Stage, nested_grids, numbers_of, stages
from jaxseason._grid.sizes import group_size
from jaxseason._grid.work import Family, Work, sample_and_rest, spread

Grids = list[list[Array]]  # as `nested_grids` gives them

_FEWEST_CONFIRMED = 0.1  # as a share, for prediction to pay
_NODE_SHARE = 0.15  # of rtol, for the departure of a point from which others are predicted


class GridNodes(Protocol):
    """What is known on a family's latest grid."""

    def put(self, points: Array, found: Prediction, /) -> None:
        """What a cold start has found at some of its points."""

    def refine(self, stage: Stage, /) -> Array:
        """Go on to the next grid. Gives the points that may have a prediction, in the best order."""

    def correct(self, points: Array, share: float, keep: bool, /) -> Array:
        """Record their results, and give those that are confirmed.

        `share` is as for the corrector. With `keep`, they become nodes.
        """


# From the family, its meshes and grids, and any points' predictions, for their shapes.
MakeNodes = Callable[[Family, CommonMeshes, Grids, Prediction], GridNodes]


def walk(work: Work, make_nodes: MakeNodes) -> Array:
    """The first pass wherever neighbours can help. Gives the points that it has not tried."""
    box, tried = work.box, host.zeros(work.box.size, bool)
    coordinates = box.coordinates()
    seasonal = box.coordinates(seasonal_leaves(work.problem.undelayed.batch.code))
    # Along a parameter of the seasons kinks come and go, and R0 is not smooth there.
    order = sorted(coordinates, key=lambda k: k not in seasonal)
    for family in families(work) if len(nested_grids(box.shape, order)) > 1 else ():
        if len(grids := _grids_around(work, family, order)) > 1:
            progress = _GridWalk.coarsest(work, family, grids, make_nodes, tried)
            for stage in stages(grids, coordinates):
                progress.finer(stage, last=stage.fine is grids[-1])
    return host.flatnonzero(~tried)


def _grids_around(work: Work, family: Family, order: list[int]) -> Grids:
    """`nested_grids` in the smallest box that holds the family, since other points are of no use as nodes."""
    places = host.nonzero(family.joining.reshape([len(axis) for axis in work.surveyed]))
    corner, ends = zip(
        *(axis[[k.min(), k.max()]] for axis, k in zip(work.surveyed, places, strict=True)), strict=True
    )
    grids = nested_grids(host.subtract(ends, corner) + 1, order)
    return [list(map(host.add, corner, axes)) for axes in grids]


@dataclasses.dataclass
class _GridWalk:
    """Of one family."""

    work: Work
    family: Family
    meshes: CommonMeshes
    nodes: GridNodes
    tried: Array  # by the first pass
    predictable: set[int] = dataclasses.field(default_factory=set)  # the axes along which prediction has paid

    @classmethod
    def coarsest(
        cls, work: Work, family: Family, grids: Grids, make_nodes: MakeNodes, tried: Array
    ) -> "_GridWalk":
        """Solve the first grid from a cold start, and choose the meshes by what it turns out to need."""
        points = numbers_of(grids[0], work.box.shape).ravel()
        sample = spread(work.members(family, points), work.sample_size)
        if on_nodes := len(sample) > 0:
            weights = _areas(grids[0])[host.searchsorted(points, sample)]
        else:  # a family may lie between the nodes
            sample = spread(
                numbers_of(work.surveyed, work.box.shape).ravel()[family.joining], work.sample_size // 4
            )
            weights = host.ones(len(sample))
        meshes, solved, prediction = calibrated(work, family.spacing, sample, weights)
        begun = cls(work, family, meshes, make_nodes(family, meshes, grids, prediction), tried)
        if on_nodes:
            begun._record(sample, solved.results, prediction)
        begun._cold_start(points)
        return begun

    def finer(self, stage: Stage, last: bool) -> None:
        """Correct what can be. On all but the last grid, give the rest a cold start on the same meshes."""
        points = self._untried(self.nodes.refine(stage))
        if len(points) and stage.place not in self.predictable:
            # First a sample from all over the grid, to see whether prediction pays along this axis.
            sample, points = sample_and_rest(points, 2 * self.work.sample_size)
            if self._correct(sample, last) > _FEWEST_CONFIRMED * len(sample):
                self.predictable.add(stage.place)
        if len(points) and stage.place in self.predictable:
            self._correct(points, last)
        if not last:
            self._cold_start(numbers_of(stage.fine, self.work.box.shape).ravel())

    def _untried(self, points: Array) -> Array:
        tried = self.tried[points]
        return points[~tried] if tried.any() else points

    def _correct(self, points: Array, last: bool) -> int:
        """How many are confirmed."""
        confirmed = self.nodes.correct(points, 1.0 if last else _NODE_SHARE, not last)
        self.tried[confirmed] = True
        return len(confirmed)

    def _cold_start(self, points: Array) -> None:
        def solved(piece: Array) -> tuple[Results, Prediction]:
            found, prediction = self.meshes.solve(self.work, piece)
            return found.results, prediction

        waiting = self.work.members(self.family, self._untried(points))
        for piece, found in self.work.each(solved, waiting, group_size(self.work.problem.batch)):
            self._record(piece, *found)

    def _record(self, points: Array, results: Results, prediction: Prediction) -> None:
        self.work.record(self.work.plan.method.name, points, results)
        self.nodes.put(points, prediction)
        self.tried[points] = True


def _areas(axes: list[Array]) -> Array:
    """How many points each node of a grid stands for."""
    widths = [host.gradient(axis) if len(axis) > 1 else host.ones(1) for axis in axes]
    return functools.reduce(host.multiply.outer, widths).ravel()

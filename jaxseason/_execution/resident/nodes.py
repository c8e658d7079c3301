"""The walker's `GridNodes` on the device's back end."""

import functools
import math

import jax

from jaxseason._execution.resident import programs
from jaxseason._execution.resident.programs import Axes, Refinement, Setting
from jaxseason._execution.resident.station import Station, padded, room_for
from jaxseason._execution.resident.work import ResidentWork
from jaxseason._execution.widths import corrector_span
from jaxseason._floquet import Array, Explicit, Prediction, Shared, feature_leaves, host, take
from jaxseason._grid.calibration import CommonMeshes
from jaxseason._grid.grading import Grading
from jaxseason._grid.interpolation import Stage, strides_of
from jaxseason._grid.predictor import Known, OwnNodes
from jaxseason._grid.walker import Grids
from jaxseason._grid.work import Family, Report, pieces_of

_STENCIL_ROOM = 8  # stencils are padded to a multiple of this, so that few sizes are compiled for


class DeviceNodes:
    """Each device holds one table for the last grid but one, since the nodes of every stage lie on that."""

    def __init__(
        self, work: ResidentWork, _: Family, meshes: CommonMeshes, grids: Grids, like: Prediction
    ) -> None:
        self._work, self._meshes, batch = work, meshes, work.problem.batch
        self._span = work.span(*corrector_span(batch.executor.layout, bool(work.plan.request.wrt)))
        # Points that share an orbit follow each other, so that a group holds few orbits.
        slow = work.box.axes_of(Explicit().orbit_leaves(batch) | feature_leaves(batch))
        self._order = sorted(range(len(work.box.shape)), key=lambda k: k not in slow)
        nodes = [len(grids[-2][k]) for k in self._order]
        # What each index along each axis adds to a node's place in the table.
        self._slots = host.zeros((len(nodes), room_for(max(work.box.shape))), "int32")
        for k, stride in zip(self._order, strides_of(nodes), strict=True):
            self._slots[k, grids[-2][k]] = stride * host.arange(len(grids[-2][k]))
        whole = self._span._replace(group=room_for(math.prod(nodes)), groups=1)
        self._tables: dict[jax.Device, tuple[Known, Axes, Array]] = {}
        self._stage: dict[jax.Device, Refinement] = {}
        for device, station in work.stations.items():
            known = station.on_tables(
                programs.no_nodes, whole, Shared(station.upload(take(like, host.zeros(1, int))))
            )
            self._tables[device] = known, station.axes, station.upload(self._slots)

    def put(self, points: Array, found: Prediction) -> None:
        for some in pieces_of(host.arange(len(points)), self._span.lanes):
            self._write(points[some], padded(take(found, some), self._span.lanes))

    def _write(self, points: Array, found: Prediction) -> None:
        for device, station in self._work.stations.items():
            tables = self._tables[device]
            count, *args = station.upload((host.int32(len(points)), self._numbers(points), found))
            known = station.on_tables(
                programs.with_nodes,
                self._span,
                Shared(tables),
                Shared(count),
                *args,
                donated=len(jax.tree.leaves(tables[0])),
            )
            self._tables[device] = known, *tables[1:]

    def _numbers(self, points: Array) -> Array:
        return padded(points.astype("int32"), self._span.lanes)

    def refine(self, stage: Stage) -> Array:
        refinement = Refinement(host.int32(stage.place), self._stencils(stage))
        self._stage = {device: station.upload(refinement) for device, station in self._work.stations.items()}
        new = [
            host.setdiff1d(x, stage.coarse[k]) if k == stage.place else x for k, x in enumerate(stage.fine)
        ]
        strides = strides_of(self._work.box.shape)
        return functools.reduce(host.add.outer, [new[k] * strides[k] for k in self._order]).ravel()

    def _stencils(self, stage: Stage) -> OwnNodes:
        along, places = stage.along, self._slots[stage.place, stage.coarse[stage.place]]
        count = len(along.weights)
        rows = host.arange(_STENCIL_ROOM * math.ceil(count / _STENCIL_ROOM))[:, None]
        own = OwnNodes(
            places[along.first + rows % count],
            host.pad(along.weights, [(0, len(rows) - count), (0, 0)]),
            places[along.before + host.array([[0], [1]])],
            host.stack([1 - along.share, along.share]),
            places.take(along.nearest + host.array([[-1], [0], [1]]), mode="clip"),
        )
        fine = stage.fine[stage.place]
        return take(own, host.searchsorted(fine, host.arange(self._slots.shape[1])).clip(max=len(fine) - 1))

    def correct(self, points: Array, share: float, keep: bool) -> Array:
        work, span, (spacing, *finenesses) = self._work, self._span, self._meshes
        assert isinstance(spacing, Grading)
        first, coarse = (None if x is None else spacing.cuts(work.problem, x) for x in finenesses)
        assert first is not None
        setting = Setting(work.sample, first, coarse, host.float64(share))
        settings = {device: Shared(station.upload(setting)) for device, station in work.stations.items()}

        def confirmed(station: Station, piece: Array, report: Report) -> tuple[Array, Prediction | None]:
            device, numbers = station.device, station.upload(self._numbers(piece))
            tables = Shared(self._tables[device]), Shared(self._stage[device])
            values, prediction = station.on_tables(programs.predictions, span, *tables, numbers)
            results, better = station.on_points(
                programs.corrected, span, values, len(piece), work.question, settings[device], prediction
            )
            return work.fetch(station, "from neighbours", piece, results, report), better if keep else None

        done = work.shared_out(confirmed, points, span.lanes, span.kernels.width)
        # Only now, when no thread reads the table, can it be written in place.
        for piece, (_, better) in done:
            if better is not None:
                self._write(piece, better)
        finished = [found for _, (found, _) in done]
        return points if sum(map(len, finished)) == len(points) else host.concatenate(finished)

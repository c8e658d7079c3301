"""The infections that one case leads to: the periodic solution of a linear equation in `branching`.

Its backward period map is p ↦ A p + b. One period from 0 gives A and b, and a second, from (1 − A)⁻¹ b, the
solution at every time.
"""

import dataclasses
from typing import Generic

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared, where_needed
from jaxseason._floquet.batching.shapes import Mask, Reals, host
from jaxseason._floquet.methods.branching import Tallied
from jaxseason._floquet.methods.discretisation import Along, CourseKind, MeshKind, RungeKutta
from jaxseason._floquet.quantities.outbreak import too_near_to_tell
from jaxseason._floquet.quantities.quantity import ErrorBudget, OnMesh, Quantity, Trend
from jaxseason._floquet.quantities.views import SMALLEST_SHARE, Viewed
from jaxseason._model.status import Status
from jaxseason._tracing.system import System


@dataclasses.dataclass(frozen=True)
class ExpectedCases(Quantity[MeshKind, Viewed], Generic[MeshKind, CourseKind]):
    """It must be asked for after R0. A total is infinite unless that is surely below 1."""

    method: RungeKutta[MeshKind, CourseKind]
    tallied: Tallied
    r0_rtol: float
    times: tuple[float, ...]  # within the period

    extrapolates = False

    def shape(self, system: System) -> tuple[int, ...]:
        return len(self.times), system.size(system.infected)

    def blank(self, batch: Batch) -> Viewed:
        nan = host.full((*self.shape(batch.system), batch.lanes), host.nan)
        return Viewed(nan, nan, host.full(batch.lanes, Status.NOT_DONE, int))

    def _is_finite(self, r0: Reals) -> Mask:
        return ((r0 < 1) & ~too_near_to_tell(r0, self.r0_rtol)) | (self.tallied is Tallied.SECONDARY)

    def estimate(self, here: OnMesh[MeshKind], last: Viewed, trend: Trend, wanted: Mask) -> Viewed:
        status = host.where(host.isfinite(here.r0), Status.OK, Status.TOLERANCE_NOT_MET)
        endless = Viewed(host.full_like(last.value, host.inf), host.ones_like(last.value), status)
        return where_needed(wanted & self._is_finite(here.r0), self._periodic, here.along, endless)

    def _periodic(self, along: Along[MeshKind], _: Mask) -> Viewed:
        batch, times = along.batch, Shared(host.array(self.times).reshape(-1, 1))
        nobody = host.zeros((batch.system.size(batch.system.infected), batch.lanes))
        first, unit = self.method.branching(along, self.tallied, nobody, times), lanes.identity(nobody)
        resolvent = lanes.solve(unit - first.matrix, unit)
        line = self.method.branching(along, self.tallied, lanes.apply(resolvent, first.p), times)
        found = lanes.everywhere(lanes.total(resolvent, 1) > 0) & lanes.everywhere(
            host.isfinite(line.samples)
        )
        return Viewed(
            host.maximum(line.samples, 0),
            host.maximum(abs(line.samples), SMALLEST_SHARE * line.peak),
            host.where(found, Status.OK, Status.TOLERANCE_NOT_MET),
        )

    def uncertainty(self, here: OnMesh[MeshKind], now: Viewed, before: Viewed) -> ErrorBudget:
        if self.tallied is Tallied.SECONDARY:
            return self._uncertainty(here.orbit.error)
        margin = host.where(self._is_finite(here.r0), 1 - here.r0, host.inf)
        # Next to R0 = 1, a mesh may be too coarse to show that infection dies out at all.
        return self._uncertainty((here.orbit.error + lanes.epsilon()) / margin)._replace(
            conclusive=here.r0_is_final, excused=now.status == Status.TOLERANCE_NOT_MET
        )

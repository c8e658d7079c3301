"""Second derivatives of R0 and of the growth rate, refined over meshes as any value is."""

import dataclasses
from typing import Generic, NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import where_needed
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Reals, Vector
from jaxseason._floquet.methods.discretisation import CourseKind, Direction, MeshKind, RungeKutta
from jaxseason._floquet.methods.expansion import Centre, Expansion
from jaxseason._floquet.quantities.quantity import ErrorBudget, OnMesh, Quantity, Trend
from jaxseason._floquet.quantities.thresholds import Growth, Reproduction, Spectral
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

HESSIAN_TOLERANCE = 30  # in units of rtol
_SMALLEST_ELASTICITY = 0.01  # a second derivative that is smaller is held to the absolute error of this one
_LARGEST_DEFECT = 1e-4  # for a change of each parameter by its own size


class Curvature(NamedTuple):
    value: Array  # as in an `Expansion`. All infinite where there is no second derivative
    unit: Array
    status: Integers
    spectral: Spectral


def natural_sizes(entries: Vector) -> Vector:
    """What a change of each parameter is measured against."""
    return abs(entries) + (entries == 0)


@dataclasses.dataclass(frozen=True)
class Hessian(Quantity[MeshKind, Curvature], Generic[MeshKind, CourseKind]):
    method: RungeKutta[MeshKind, CourseKind]
    of: Reproduction | Growth
    twice: tuple[tuple[int, int], ...]  # as in a `Request`

    extrapolates = False

    def shape(self, system: System) -> tuple[int, ...]:
        entries = sum(size for _, size in self.twice)
        return 1 + entries, entries

    def blank(self, batch: Batch) -> Curvature:
        spectral = self.of.blank(batch)
        nan = batch.xp.full((*self.shape(batch.system), batch.lanes), batch.xp.nan)
        return Curvature(nan, nan, spectral.status, spectral)

    def estimate(self, here: OnMesh[MeshKind], last: Curvature, trend: Trend, wanted: Mask) -> Curvature:
        batch, xp = here.problem.batch, here.problem.batch.xp
        # The error of the Perron vectors enters in full, so the root is sought as closely as it ever is.
        closely = trend._replace(change=xp.zeros_like(trend.change))
        found = self.of.estimate(here, last.spectral._replace(status=last.status), closely, wanted)
        zero = (found.value == 0) & self.of.logarithmic
        rough = (
            (found.multiplier.perron.gap < HESSIAN_TOLERANCE * self.rtol)
            | ~xp.isfinite(found.value)
            | self.method.features(here.along, here.problem.partition, wanted).crossed
        )
        if (reachable := self.method.reachable(here.along)) is not None:
            rough |= ~lanes.everywhere(reachable > 0)
        rough = xp.where(zero, ~lanes.anywhere(here.orbit.extinct), rough)
        blank = xp.zeros_like(last.value)
        value, defect = where_needed(
            wanted & (found.status == Status.OK) & ~zero & ~rough,
            lambda context, _: self._expansion(*context),
            (here, found),
            Expansion(blank, blank),
        )
        sizes = natural_sizes(
            xp.concatenate(
                [batch.leaf(k).reshape(size, -1) + xp.zeros(batch.lanes) for k, size in self.twice]
            )
        )
        products = xp.concatenate([sizes[None], sizes[:, None] * sizes])
        rough |= lanes.anywhere(abs(defect) * products > _LARGEST_DEFECT)
        diagonal = xp.sqrt(abs(lanes.diagonal(value[1:])))
        unit = abs(value) + _SMALLEST_ELASTICITY * found.unit / products
        unit += xp.concatenate([0 * diagonal[None], diagonal[:, None] * diagonal])
        lost = (found.status == Status.OK) & ~rough & ~lanes.everywhere(xp.isfinite(value))
        status = xp.where(lost, Status.NOT_FINITE, found.status)
        return Curvature(xp.where(rough, xp.inf, value), xp.where(rough | zero, 1.0, unit), status, found)

    def _expansion(self, here: OnMesh[MeshKind], found: Spectral) -> Expansion:
        is_rate, perron = isinstance(self.of, Growth), found.multiplier.perron
        infection: Reals = found.unit * 0 + 1 if is_rate else 1 / found.value
        wrt = Static(tuple(k for k, _ in self.twice))
        centre = Centre(wrt, Static(is_rate), infection, perron.right, perron.left, here.orbit.memory)
        return self.method.expansion(here.along, centre)

    def uncertainty(self, here: OnMesh[MeshKind], now: Curvature, before: Curvature) -> ErrorBudget:
        errors = self.of.uncertainty(here, now.spectral, before.spectral)
        return errors._replace(tolerance=HESSIAN_TOLERANCE * errors.tolerance)

    def direction(self, found: Curvature, trend: Trend) -> Direction:
        return self.of.direction(found.spectral, trend._replace(meshes=0 * trend.meshes))

"""Arrays that show one point's workings: the orbit at chosen times, the means of F and V, and W(1)."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import (
    Array,
    Integers,
    Mask,
    Matrix,
    Reals,
    StageMatrices,
    StageVectors,
    Vector,
    host,
)
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.discretisation import Along, Direction, MeshKind
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.quantities.quantity import ErrorBudget, OnMesh, Quantity, Trend
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

SMALLEST_SHARE = 1e-6  # an entry is held to its own size, down to this share of the largest of its kind


class Viewed(NamedTuple):
    value: Array
    unit: Array
    status: Integers


@dataclasses.dataclass(frozen=True)
class Inspection(Quantity[MeshKind, Viewed]):
    extrapolates = False

    @abc.abstractmethod
    def _measured(self, here: OnMesh[MeshKind]) -> Array: ...

    def _largest_of_its_kind(self, sizes: Array) -> Array:
        """Set by an entry's row and its column, so that the compartments' units do not matter."""
        return host.minimum(sizes.max(-3, keepdims=True), sizes.max(-2, keepdims=True))

    def blank(self, batch: Batch) -> Viewed:
        nan = host.full((*self.shape(batch.system), batch.lanes), host.nan)
        return Viewed(nan, nan, host.full(batch.lanes, Status.NOT_DONE, int))

    def estimate(self, here: OnMesh[MeshKind], last: Viewed, trend: Trend, wanted: Mask) -> Viewed:
        if not wanted.any():
            return last
        value = self._measured(here)
        unit = host.maximum(abs(value), SMALLEST_SHARE * self._largest_of_its_kind(abs(value)))
        return Viewed(
            value, unit, host.where(lanes.everywhere(host.isfinite(value)), Status.OK, Status.NOT_FINITE)
        )

    def uncertainty(self, here: OnMesh[MeshKind], now: Viewed, before: Viewed) -> ErrorBudget:
        return self._uncertainty(0 * here.orbit.error)


@dataclasses.dataclass(frozen=True)
class OrbitSamples(Inspection[MeshKind]):
    sampled: Callable[[Along[MeshKind], Vector], StageVectors]
    shares: tuple[float, ...]  # of the period

    def shape(self, system: System) -> tuple[int, ...]:
        return len(self.shares), system.size(system.uninfected)

    def _measured(self, here: OnMesh[MeshKind]) -> StageVectors:
        if not linearised.is_seasonal(here.problem.batch):
            return host.broadcast_to(here.orbit.y, (len(self.shares), *here.orbit.y.shape))
        return self.sampled(here.along, host.outer(self.shares, here.problem.period))

    def _largest_of_its_kind(self, sizes: Array) -> Array:
        return sizes.max(0)


@dataclasses.dataclass(frozen=True)
class Means(Inspection[MeshKind]):
    """⟨F⟩, ⟨V⟩ without pulses, and what stands in for those."""

    averages: Callable[[Along[MeshKind]], Averages]

    def shape(self, system: System) -> tuple[int, ...]:
        return 3, system.size(system.infected), system.size(system.infected)

    def _measured(self, here: OnMesh[MeshKind]) -> StageMatrices:
        means = self.averages(here.along)
        pulses = host.zeros_like(means.transfer) if means.pulses is None else means.pulses
        return host.stack([means.infection, means.transfer - pulses, pulses])

    def _largest_of_its_kind(self, sizes: Array) -> Array:
        """An entry of V that is only the rounding of F is held to nothing finer."""
        return sizes[:2].max((0, 1, 2))


@dataclasses.dataclass(frozen=True)
class Monodromy(Inspection[MeshKind]):
    monodromy: Callable[[Along[MeshKind], Reals], Matrix]

    def shape(self, system: System) -> tuple[int, ...]:
        return system.size(system.infected), system.size(system.infected)

    def _measured(self, here: OnMesh[MeshKind]) -> Matrix:
        return self.monodromy(here.along, host.ones_like(here.r0))

    def direction(self, found: Viewed, trend: Trend) -> Direction:
        return Direction(host.ones_like(found.value[0]), host.ones_like(found.value[0, 0]))

"""The interface between the loop over meshes and something that is computed along the orbit."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import namespace, where_needed
from jaxseason._floquet.batching.shapes import Array, Gradients, Integers, Mask, Reals, Vector
from jaxseason._floquet.methods.discretisation import Along, Direction, MeshKind
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem.problem import Problem
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

NEAR_MISS = 3e-4  # a point that its prediction misses by less is like its neighbours, so their mesh serves it


class Estimate(Protocol):
    """A quantity on one mesh: a tree of arrays with lanes, which holds whatever the next mesh starts from."""

    @property
    def value(self) -> Array:
        """It may have more axes than the lanes."""

    @property
    def unit(self) -> Array:
        """What the value's errors are relative to."""

    @property
    def status(self) -> Integers: ...

    def _replace(self, *, status: Integers) -> Self: ...


EstimateKind = TypeVar("EstimateKind", bound=Estimate)


class OnMesh(NamedTuple, Generic[MeshKind]):
    """All that a quantity may read."""

    problem: Problem
    along: Along[MeshKind]
    orbit: Orbit
    r0: Reals  # the latest estimate, or NaN, for a quantity that is asked for after it
    r0_is_final: Mask


class Trend(NamedTuple):
    """How the value has moved so far."""

    shift: Reals  # relative, from the mesh before the last to the last
    change: Reals  # its size; infinite until two meshes can be compared
    meshes: Integers


class ErrorBudget(NamedTuple):
    """What an estimate may be off by, relative to its unit, beyond the error of the mesh."""

    slack: Reals  # what the search's last step was. A change between meshes shows nothing below this
    rounding: Reals  # which no finer mesh would mend
    residual: Reals  # what the search has left, if that comes on top
    rival: Reals  # the error if another irreducible block overtook the dominant one on a finer mesh
    tolerance: Reals  # that all of these must meet
    conclusive: Mask  # false if the estimate must not be accepted yet, whatever its error
    excused: Mask  # a failure may be the mesh's own, and does not count
    exact: Mask | bool = False  # no finer mesh could change the value
    sensitivity: Reals | float = 0.0  # the error for each unit of error in ln ρ; 0 if ρ does not enter


class Gradient(NamedTuple):
    by_leaf: Gradients
    closing: Vector  # the periodic cotangent of the orbit


def no_gradients(batch: Batch, wrt: tuple[int, ...]) -> Gradients:
    return tuple(batch.xp.full((*batch.code.leaves[k].shape, batch.lanes), np.nan) for k in wrt)


def no_gradient(problem: Problem, wrt: tuple[int, ...]) -> Gradient:
    return Gradient(no_gradients(problem.batch, wrt), problem.batch.xp.zeros_like(problem.start))


class Forecast(NamedTuple):
    """Of one quantity on the mesh that a grid's points share, by how each field is interpolated."""

    # To high order. The value is in the quantity's `coordinate`, and NaN where there is no forecast.
    value: Array
    correction: Array  # Richardson's: what finer meshes would add to that
    smooth: tuple[Array, ...]
    # From the nearest nodes.
    mesh_error: Reals  # times the quantity's `leniency`
    rough: tuple[Array, ...]
    # Along straight lines: what finer meshes add to the gradient, over the value's unit.
    gradient_corrections: Gradients


class Corrected(NamedTuple):
    """What a point's own integration makes of a forecast."""

    forecast: Forecast
    # What the value may still be off by on this mesh. Infinite where the forecast has failed.
    departure: Reals
    unit: Array
    y: Vector  # the orbit
    gradient: Gradients


@dataclasses.dataclass(frozen=True)
class Quantity(abc.ABC, Generic[MeshKind, EstimateKind]):
    """A value and its gradient on one mesh, along a known orbit. Only the abstract methods must be given."""

    rtol: float
    wrt: tuple[int, ...]  # the leaves to differentiate by

    # The value is one number, whose error falls regularly wherever the method's does.
    extrapolates: ClassVar[bool] = True
    # It is smoother along a grid as a logarithm.
    logarithmic: ClassVar[bool] = False

    def shape(self, system: System) -> tuple[int, ...]:
        """Of one point's value."""
        return ()

    @abc.abstractmethod
    def blank(self, batch: Batch) -> EstimateKind:
        """Before the first mesh."""

    @abc.abstractmethod
    def estimate(
        self, here: OnMesh[MeshKind], last: EstimateKind, trend: Trend, wanted: Mask
    ) -> EstimateKind:
        """On this mesh, starting from what the last one gave."""

    @abc.abstractmethod
    def uncertainty(self, here: OnMesh[MeshKind], now: EstimateKind, before: EstimateKind) -> ErrorBudget: ...

    def _uncertainty(self, rounding: Reals) -> ErrorBudget:
        """That of an estimate that has no other error."""
        zero = namespace(rounding).zeros_like(rounding)
        return ErrorBudget(zero, rounding, zero, zero, zero + self.rtol, zero == 0, zero > 0)

    def gradient(self, here: OnMesh[MeshKind], found: EstimateKind, wanted: Mask) -> Gradient:
        """Each lane's derivative of its value by the leaves `wrt`."""
        return no_gradient(here.problem, self.wrt)

    def direction(self, found: EstimateKind, trend: Trend) -> Direction | None:
        """The infected that an adaptive mesh should follow, if any."""
        return None

    # The rest lets the points of a grid start from their neighbours.

    @property
    def corrects_orbit(self) -> bool:
        """Whether `corrected` can take a predicted orbit in place of one that a search has found."""
        return False

    @property
    def spare_levels(self) -> int:
        """The finer meshes on which `corrected` can go on alone, where the neighbours' is too coarse."""
        return 0

    def leniency(self, value: Array, period: Reals) -> Reals | float:
        """For a value that may pass through 0: the scale of its relative error, over that scale's floor.

        The relative error peaks at the zero, which may lie between nodes. Times this factor it becomes an
        absolute error, which is smooth enough to take from the nodes.
        """
        return 1.0

    def coordinate(self, value: Array) -> Array:
        return namespace(value).log(value) if self.logarithmic else value

    def relative(self, change: Array, unit: Array) -> Reals:
        """The largest relative change of the value that this change of its `coordinate` makes."""
        return lanes.largest(abs(change) if self.logarithmic else lanes.ratio(abs(change), unit))

    def summary(self, found: EstimateKind, gradient: Gradient) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The `smooth` and the `rough` of a forecast."""
        return (), ()

    def resumed(self, batch: Batch, forecast: Forecast) -> EstimateKind:
        """An estimate to start from."""
        return self.blank(batch)

    def corrected(self, here: OnMesh[MeshKind], forecast: Forecast, room: Reals, wanted: Mask) -> Corrected:
        """On the neighbours' mesh alone. A departure above `room` is of no use."""
        xp = here.problem.batch.xp
        zero = xp.zeros(len(wanted))
        found = self.estimate(
            here, self.resumed(here.problem.batch, forecast), Trend(zero, zero, zero.astype(int) + 2), wanted
        )
        errors, value = self.uncertainty(here, found, found), self.coordinate(found.value)
        miss = self.relative(value - forecast.value, found.unit)
        good = wanted & (found.status == Status.OK) & errors.conclusive & (miss < NEAR_MISS)
        departure = xp.where(good, errors.slack + errors.rounding + errors.residual, xp.inf)
        gradient = no_gradient(here.problem, self.wrt)
        if self.wrt:
            gradient = where_needed(
                departure <= room,
                lambda context, mask: self.gradient(*context, mask),
                (here, found),
                gradient,
            )
        smooth = self.summary(found, gradient)[0]
        return Corrected(
            forecast._replace(value=value, smooth=smooth),
            departure,
            found.unit,
            here.along.y,
            gradient.by_leaf,
        )

"""What R0 needs of a way to integrate. `explicit`, `implicit` and `any_solver` each provide it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, cast

import jax.numpy as jnp

from jaxseason._floquet import lanes, pulses
from jaxseason._floquet.basin import Conditioning, Gauge
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.features import Features
from jaxseason._floquet.linearised import is_affine, is_seasonal
from jaxseason._floquet.mesh import Mesh, Step, march
from jaxseason._floquet.perron import Perron
from jaxseason._floquet.shapes import Integers, Mask, Matrix, Reals, Vector

MeshKind = TypeVar("MeshKind", bound=Mesh, contravariant=True)


class PeriodMap(NamedTuple):
    """One application of the Poincaré map of the uninfected, from some y."""

    end: Vector
    change: Vector  # end − y, without the cancellation
    matrix: Matrix  # the map's derivative
    excess: Matrix  # matrix − identity, likewise
    duration: Reals
    swing: Vector  # the scale of the rounding in `change`
    negative: Mask
    overdrawn: Mask | None = None  # by a pulse, if the orbit meets any
    conditioning: Conditioning | None = None  # if there may be several orbits, and the method measures it


class Averages(NamedTuple):
    """F and V, averaged along the orbit."""

    infection: Matrix
    transfer: Matrix
    status: Integers  # OK, or the first of the theory's assumptions that fails
    pulses: Matrix | None = None  # the part of `transfer` that stands in for them: see `Tally`


class Method(Protocol[MeshKind]):
    def period_map(self, batch: Batch, mesh: MeshKind, y: Vector, /) -> PeriodMap: ...

    def averages(self, batch: Batch, mesh: MeshKind, y: Vector, /) -> Averages: ...

    def features(self, batch: Batch, mesh: MeshKind, y: Vector, /) -> Features: ...

    def monodromy(self, batch: Batch, mesh: MeshKind, y: Vector, infection: Reals, /) -> Matrix:
        """Of x' = (infection × F − V) x."""

    def spectrum(self, batch: Batch, mesh: MeshKind, y: Vector, infection: Reals, /) -> Perron:
        """That of the monodromy, however large or small its entries are."""


class _Path(NamedTuple):
    y: Vector
    matrix: Matrix
    change: Vector
    low: Vector
    high: Vector
    overdrawn: Mask | None
    gauge: Gauge | None

    def moved(self, change: Vector, matrix: Matrix) -> "_Path":
        low, high = jnp.minimum(self.low, self.y), jnp.maximum(self.high, self.y)
        return _Path(self.y + change, matrix, self.change + change, low, high, self.overdrawn, self.gauge)


def marched_period_map(
    batch: Batch,
    mesh: Mesh,
    y: Vector,
    advance: Callable[[Step, Vector, Matrix], tuple[Vector, Matrix, Vector]],
    *,
    explicit: bool,
) -> PeriodMap:
    """`advance` gives the change of y over a step, the next derivative, and an estimate of the step's error."""

    def one_step(step: Step, path: _Path) -> _Path:
        change, matrix, error = advance(step, path.y, path.matrix)
        path = path.moved(change, matrix)
        return path._replace(gauge=path.gauge and path.gauge.after(y, path.y, path.high, matrix, error))

    def pulse(k: int, path: _Path) -> _Path:
        y, matrix = pulses.variation(batch, k, path.y, path.matrix)
        overdrawn = pulses.overdraws(batch, k, path.y) | cast(Mask, path.overdrawn)
        return path.moved(y - path.y, matrix)._replace(y=y, overdrawn=overdrawn)

    unit = jnp.broadcast_to(lanes.identity(y), (len(y), *y.shape))
    start = _Path(
        y, unit, jnp.zeros_like(y), y, y, not_overdrawn(batch), None if is_affine(batch) else Gauge.begin(y)
    )
    end, matrix, change, low, high, overdrawn, gauge = march(
        batch, mesh, pulses.before(batch, pulse, one_step), start
    )
    found = period_map_of(y, end, change, matrix, jnp.minimum(low, end), jnp.maximum(high, end), overdrawn)
    return found._replace(conditioning=gauge.conditioning(explicit) if gauge else None)


def not_overdrawn(batch: Batch) -> Mask | None:
    return batch.xp.zeros(batch.lanes, bool) if batch.system.pulses and is_seasonal(batch) else None


def period_map_of(
    y: Vector, end: Vector, change: Vector, matrix: Matrix, low: Vector, high: Vector, overdrawn: Mask | None
) -> PeriodMap:
    calm, negative = high - low < y / 2, lanes.anywhere(low < -1e-6 * high)
    change, swing = jnp.where(calm, change, end - y), jnp.where(calm, high - low, y)
    if overdrawn is not None:  # a pulse gives new values, whose rounding is that of the whole compartment
        swing, negative = jnp.maximum(swing, abs(y)), negative | overdrawn
    excess = matrix - lanes.identity(y)
    return PeriodMap(end, change, matrix, excess, jnp.ones(y.shape[-1]), swing, negative, overdrawn)

"""What R0 needs of a way to integrate. `explicit`, `implicit` and `any_solver` each provide it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch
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


class Averages(NamedTuple):
    """F and V, averaged along the orbit."""

    infection: Matrix
    transfer: Matrix
    status: Integers  # OK, or the first of the theory's assumptions that fails
    kinked: Mask  # the orbit crosses a switch of the state
    jumping: Mask  # and the field may jump there


class Method(Protocol[MeshKind]):
    def period_map(self, batch: Batch, mesh: MeshKind, y: Vector, /) -> PeriodMap: ...

    def averages(self, batch: Batch, mesh: MeshKind, y: Vector, /) -> Averages: ...

    def monodromy(self, batch: Batch, mesh: MeshKind, y: Vector, infection: Reals, /) -> Matrix:
        """Of x' = (infection × F − V) x."""

    def spectrum(self, batch: Batch, mesh: MeshKind, y: Vector, infection: Reals, /) -> Perron:
        """That of the monodromy, however large or small its entries are."""


def marched_period_map(
    batch: Batch, mesh: Mesh, y: Vector, advance: Callable[[Step, Vector, Matrix], tuple[Vector, Matrix]]
) -> PeriodMap:
    """`advance` gives the change of y over a step, and the next derivative."""

    def one_step(step: Step, state: tuple[Vector, Matrix, Vector, Vector, Vector]) -> tuple:
        y, matrix, total, low, high = state
        change, matrix = advance(step, y, matrix)
        return y + change, matrix, total + change, jnp.minimum(low, y), jnp.maximum(high, y)

    unit = jnp.broadcast_to(lanes.identity(y), (len(y), *y.shape))
    end, matrix, change, low, high = march(batch, mesh, one_step, (y, unit, jnp.zeros_like(y), y, y))
    return period_map_of(y, end, change, matrix, jnp.minimum(low, end), jnp.maximum(high, end))


def period_map_of(
    y: Vector, end: Vector, change: Vector, matrix: Matrix, low: Vector, high: Vector
) -> PeriodMap:
    calm, negative = high - low < y / 2, lanes.anywhere(low < -1e-6 * high)
    change, swing = jnp.where(calm, change, end - y), jnp.where(calm, high - low, y)
    return PeriodMap(end, change, matrix, matrix - lanes.identity(y), jnp.ones(y.shape[-1]), swing, negative)

"""Arnoldi's method, in all lanes at once, for the few slow modes of a period map.

It builds an orthonormal basis Q of the Krylov space of an operator A, with A Qₖ = Qₖ₊₁ H. The small
Hessenberg matrix H then gives A's outer eigenvalues and solves shifted systems (Saad 2011, Numerical Methods
for Large Eigenvalue Problems, ch. 6). A vector is an array of any shape, with the lanes last.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Array, Mask, Reals, Table, host

Operator = Callable[[Table], Table]

_TESTED_AGAIN = 1.25  # when the space has grown by this factor


class Space(NamedTuple):
    """A Krylov space of k dimensions, in units of `scale`. Lanes come first here, as LAPACK wants them."""

    basis: Array  # [lanes, k + 1, entries]
    hessenberg: Array  # [lanes, k + 1, k]
    size: Reals  # of the first vector
    scale: Table

    def vector(self, coordinates: Array) -> Table:
        flat = (coordinates[:, None] @ self.basis[:, : coordinates.shape[1]])[:, 0]
        return flat.T.reshape(self.scale.shape) * self.scale

    def image(self, coordinates: Array) -> Table:
        """The operator times that vector."""
        return self.vector((self.hessenberg @ coordinates[..., None])[..., 0])

    def resolved(self, shift: float | Reals) -> Array:
        """The coordinates of (shift − operator)⁻¹ times the first vector."""
        unit = host.eye(self.hessenberg.shape[-1])
        matrix = host.reshape(shift, (-1, 1, 1)) * unit - self.hessenberg[:, :-1]
        singular = host.linalg.slogdet(matrix).sign == 0  # to rounding, beside a vast multiplier
        found = host.linalg.solve(host.where(singular[:, None, None], unit, matrix), unit[0])
        return found * host.where(singular, host.nan, self.size)[:, None]

    def resolves(self, shift: float | Reals, tolerance: float | Reals) -> Mask:
        """Whether the residual of `resolved` is this small a share of the first vector."""
        return ~(abs(self.hessenberg[:, -1, -1] * self.resolved(shift)[:, -1]) > tolerance * self.size)

    def largest_residual(self, coordinates: Array) -> Reals:
        """Of any entry, in units of its scale, for what `resolved` gave."""
        return abs(self.hessenberg[:, -1, -1] * coordinates[:, -1]) * abs(self.basis[:, -1]).max(1)

    def ritz(self) -> tuple[Array, Array, Array]:
        """The estimates of eigenvalues, their coordinates as columns, and their residuals."""
        values, vectors = host.linalg.eig(self.hessenberg[:, :-1])
        return values, vectors, abs(self.hessenberg[:, -1, -1:] * vectors[:, -1])


def arnoldi(
    operator: Operator, first: Table, scale: Table, enough: Callable[[Space], Mask], most: int = 64
) -> Space:
    """Grown until it is `enough` in every lane. Where the operator is not finite, the size is NaN."""
    scale, finite = host.broadcast_to(scale, first.shape), host.ones(first.shape[-1], bool)

    def flat(table: Table) -> Array:
        nonlocal finite
        rows = lanes.ratio(table, scale).reshape(-1, table.shape[-1]).T
        finite &= host.isfinite(rows * rows).all(1)
        return host.where(finite[:, None], rows, 0.0)

    vector = flat(first)
    size = host.linalg.norm(vector, axis=1)
    room, hessenberg, tested = (
        host.empty((most + 1, *vector.shape)).swapaxes(0, 1),
        host.zeros((len(size), 1, 0)),
        0,
    )
    room[:, 0] = lanes.ratio(vector, size[:, None])
    for k in range(1, most + 1):
        basis, smaller, hessenberg = room[:, :k], hessenberg, host.zeros((len(size), k + 1, k))
        vector = flat(operator(basis[:, -1].T.reshape(first.shape) * scale))
        before, hessenberg[:, :-1, :-1] = host.linalg.norm(vector, axis=1), smaller
        for _ in range(2):  # the second time takes out the rounding of the first
            overlaps = basis @ vector[..., None]
            vector -= (overlaps.swapaxes(1, 2) @ basis)[:, 0]
            hessenberg[:, :-1, -1] += overlaps[..., 0]
        rest = host.linalg.norm(vector, axis=1)
        hessenberg[:, -1, -1] = rest = host.where(rest > 4 * lanes.epsilon() * before, rest, 0.0)
        room[:, k] = vector * host.where(rest > 0, 1 / rest, 0.0)[:, None]
        space = Space(room[:, : k + 1], hessenberg, host.where(finite, size, host.nan), scale)
        if k >= min(_TESTED_AGAIN * tested, most):
            if (enough(space) | ~finite).all():
                break
            tested = k
    return space


def sizes(*histories: Table) -> Table:
    """Each entry's in each step, since a history may span many decades."""
    return host.maximum.reduce([abs(history).max(1, keepdims=True) for history in histories])


def relative(change: Table, scale: Table) -> Reals:
    return lanes.largest(lanes.ratio(abs(change).max(1, keepdims=True), scale))

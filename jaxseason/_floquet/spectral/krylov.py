"""Arnoldi's method, in all lanes at once, for the few slow modes of a period map.

It builds an orthonormal basis Q of the Krylov space of an operator A, with A Qₖ = Qₖ₊₁ H. The small
Hessenberg matrix H then gives A's outer eigenvalues and solves shifted systems (Saad 2011, Numerical Methods
for Large Eigenvalue Problems, ch. 6). A vector is an array of shape [steps, nodes, rows, lanes].
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Array, Mask, Reals, Table, host

Operator = Callable[[Table], Table]

MOST_DIMENSIONS = 64
_TESTED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # dimensions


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

    def resolved(self, shift: float) -> Array:
        """The coordinates of (shift − operator)⁻¹ times the first vector."""
        unit = host.eye(self.hessenberg.shape[-1])
        matrix = shift * unit - self.hessenberg[:, :-1]
        singular = host.linalg.slogdet(matrix).sign == 0  # to rounding, beside a vast multiplier
        found = host.linalg.solve(host.where(singular[:, None, None], unit, matrix), unit[0])
        return found * host.where(singular, host.nan, self.size)[:, None]

    def resolves(self, shift: float, tolerance: float) -> Mask:
        """Whether the residual of `resolved` is this small a share of the first vector."""
        return ~(abs(self.hessenberg[:, -1, -1] * self.resolved(shift)[:, -1]) > tolerance * self.size)

    def ritz(self) -> tuple[Array, Array, Array]:
        """The estimates of eigenvalues, their coordinates as columns, and their residuals."""
        values, vectors = host.linalg.eig(self.hessenberg[:, :-1])
        return values, vectors, abs(self.hessenberg[:, -1, -1:] * vectors[:, -1])


def arnoldi(operator: Operator, first: Table, scale: Table, enough: Callable[[Space], Mask]) -> Space:
    """Grown until it is `enough` in every lane. Where the operator is not finite, the size is NaN."""
    scale, finite = host.broadcast_to(scale, first.shape), host.ones(first.shape[-1], bool)

    def flat(table: Table) -> Array:
        nonlocal finite
        rows = lanes.ratio(table, scale).reshape(-1, table.shape[-1]).T
        finite &= host.isfinite(rows * rows).all(1)
        return host.where(finite[:, None], rows, 0.0)

    vector = flat(first)
    size = host.linalg.norm(vector, axis=1)
    basis, hessenberg = lanes.ratio(vector, size[:, None])[:, None], host.zeros((len(size), 1, 0))
    for k in range(1, MOST_DIMENSIONS + 1):
        vector = flat(operator(basis[:, -1].T.reshape(first.shape) * scale))
        before, hessenberg = host.linalg.norm(vector, axis=1), host.pad(hessenberg, ((0, 0), (0, 1), (0, 1)))
        for _ in range(2):  # the second time takes out the rounding of the first
            overlaps = basis @ vector[..., None]
            vector -= (overlaps.swapaxes(1, 2) @ basis)[:, 0]
            hessenberg[:, :-1, -1] += overlaps[..., 0]
        rest = host.linalg.norm(vector, axis=1)
        hessenberg[:, -1, -1] = rest = host.where(rest > 4 * lanes.epsilon() * before, rest, 0.0)
        basis = host.concatenate(
            [basis, host.where(rest[:, None] > 0, vector / rest[:, None], 0.0)[:, None]], 1
        )
        space = Space(basis, hessenberg, host.where(finite, size, host.nan), scale)
        if k in _TESTED and (enough(space) | ~finite).all():
            break
    return space


def sizes(*histories: Table) -> Table:
    """Each entry's in each step, since a history may span many decades."""
    return host.maximum.reduce([abs(history).max(1, keepdims=True) for history in histories])


def relative(change: Table, scale: Table) -> Reals:
    return lanes.largest(lanes.ratio(abs(change).max(1, keepdims=True), scale))

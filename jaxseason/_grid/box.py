"""Points that fill a shape, held by the axes along which each of their values varies."""

import math
from collections.abc import Collection
from typing import NamedTuple

from jaxseason._floquet import Array, host
from jaxseason._grid.interpolation import coordinates_of


class PointBox(NamedTuple):
    """Points are numbered in C order. A product grid takes no memory for each."""

    shape: tuple[int, ...]
    # By the number of each swept leaf. Its last axes are those of the shape, or 1 where it does not vary.
    values: dict[int, Array]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def own_shape(self, leaf: int) -> tuple[int, ...]:
        return self.values[leaf].shape[-len(self.shape) :]

    def _filled(self, leaf: int) -> Array:
        values = self.values[leaf]
        return host.broadcast_to(values, (*values.shape[: -len(self.shape)], *self.shape))

    def lanes(self) -> tuple[Array, ...]:
        """The leaves, with a last axis of all the points."""
        return tuple(
            self._filled(k).reshape(*x.shape[: -len(self.shape)], self.size) for k, x in self.values.items()
        )

    def at(self, points: Array) -> tuple[Array, ...]:
        """The same for some."""
        indices = host.unravel_index(points, self.shape)
        return tuple(self._filled(k)[..., *indices] for k in self.values)

    def coordinates(self, leaves: Collection[int] | None = None) -> dict[int, Array]:
        """As `coordinates_of`, for these leaves or for all."""
        return coordinates_of(
            [self._filled(k) for k in self.values if leaves is None or k in leaves], self.shape
        )

    def axes_of(self, leaves: Collection[int]) -> set[int]:
        """Those along which any of these leaves may vary."""
        return {
            axis
            for k in self.values
            if k in leaves
            for axis, length in enumerate(self.own_shape(k))
            if length > 1
        }


def thinned_evenly(shape: tuple[int, ...], most: int) -> list[Array]:
    """The indices along each axis, both ends among them, of a grid of at most about so many points."""
    lengths = list(shape)
    while math.prod(lengths) > most:
        longest = lengths.index(max(lengths))
        lengths[longest] = (lengths[longest] + 1) // 2
    return [
        host.linspace(0, whole - 1, part).round().astype(int)
        for whole, part in zip(shape, lengths, strict=True)
    ]

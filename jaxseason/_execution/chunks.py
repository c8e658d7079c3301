"""Cutting a grid into boxes, each of which is also a run of consecutive points."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**15
_SHARES = 32  # so that a small sweep too is shared among workers, and loses little in a crash


def chunk_size(count: int) -> int:
    """How many of `count` points are stored, or sent to a worker, together."""
    return min(max(2 ** (count // _SHARES).bit_length() // 2, _FEWEST_POINTS), _MOST_POINTS)


def box_of(grid: tuple[int, ...], points: range) -> tuple[int, ...]:
    """The shape of a run of points that is a box."""
    first, last = (np.unravel_index(point, grid or (1,)) for point in (points[0], points[-1]))
    return tuple(int(end - start + 1) for start, end in zip(first, last, strict=True))


@dataclasses.dataclass(frozen=True)
class Chunks:
    """A box spans the last axes, a part of the axis before them, and one value of each other axis.

    Chunks are numbered in C order, as points are.
    """

    grid: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of(cls, grid: tuple[int, ...], room: int | None = None) -> "Chunks":
        """Of at most `room` points each."""
        room, box = room or chunk_size(math.prod(grid)), []
        for length in reversed(grid):
            box.append(math.ceil(length / math.ceil(length / room)))
            room = max(room // length, 1)
        return cls(grid, tuple(reversed(box)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // side) for length, side in zip(self.grid, self.box, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def index(self, chunk: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(chunk, self.counts)))

    def number(self, index: Sequence[Any]) -> int:
        return int(np.ravel_multi_index(index, self.counts))

    def region(self, chunk: int) -> tuple[slice, ...]:
        axes = zip(self.index(chunk), self.box, self.grid, strict=True)
        return tuple(slice(k * side, min((k + 1) * side, length)) for k, side, length in axes)

    def shape(self, chunk: int) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(chunk))

    def points(self, chunk: int) -> range:
        start = int(np.ravel_multi_index([part.start for part in self.region(chunk)], self.grid))
        return range(start, start + math.prod(self.shape(chunk)))

    def runs(self) -> Iterator[range]:
        return map(self.points, range(len(self)))

    def holding(self, points: range) -> range:
        """The chunks in which these points lie."""
        return range(self._chunk_at(points[0]), self._chunk_at(points[-1]) + 1)

    def _chunk_at(self, point: int) -> int:
        index = [k // side for k, side in zip(np.unravel_index(point, self.grid), self.box, strict=True)]
        return self.number(index)

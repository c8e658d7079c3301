"""Local polynomial interpolation from a coarse grid to a finer one, for any number of axes."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxseason._floquet import Array, host

_STRIDE, _STENCIL = 4, 8  # on a long axis
_LONGEST_SHORT_AXIS = 100
_SHORT_SHARE, _SHORT_STENCIL = 0.36, 16  # on a short one, whose nodes are Chebyshev's
SHORTEST_THINNED = 12
_MOST_COARSEST_POINTS = 700
_NEGLIGIBLE = 1e-10


class Stencils(NamedTuple):
    """For each fine point of one axis."""

    first: Array  # its first node
    weights: Array  # [nodes, points]
    before: Array  # the node on its one side,
    share: Array  # and its share of the way to the next

    @property
    def nearest(self) -> Array:
        return self.before + (self.share >= 0.5)


class Stage(NamedTuple):
    """From one of the `nested_grids` to the next."""

    coarse: list[Array]
    fine: list[Array]
    place: int  # of the axis along which they differ
    along: Stencils


def coordinates_of(values: Sequence[Array], shape: Sequence[int]) -> dict[int, Array]:
    """For each axis along which the values run in order, rising numbers in which they are smooth."""
    coordinates = {}
    for place, length in enumerate(shape):
        line = slice(None), *(slice(None) if k == place else 0 for k in range(len(shape)))
        lines = host.concatenate([host.zeros((0, length)), *(x.reshape(-1, *shape)[line] for x in values)])
        moving = lines[(lines != lines[:, :1]).any(1)]
        steps = host.diff(moving)
        if length > 1 and len(moving) and ((steps > 0).all(1) | (steps < 0).all(1)).all():
            geometric = host.allclose(moving[0, 1:] / moving[0, :-1], moving[0, 1] / moving[0, 0])
            coordinates[place] = (
                host.arange(float(length)) if geometric else moving[0] * host.sign(steps[0, 0])
            )
    return coordinates


def nested_grids(shape: Sequence[int], order: Sequence[int]) -> list[list[Array]]:
    """The indices along each axis of ever finer grids, of which the last is the whole.

    Each grid is finer than the last along one axis. Only the axes in `order` are thinned. Each is filled in
    before the next, so what cannot be predicted along an early one is solved at only a few nodes of the rest.
    """
    ladders = [[host.arange(length)] for length in shape]
    while math.prod(len(ladder[0]) for ladder in ladders) > _MOST_COARSEST_POINTS:
        long = [k for k in order if len(ladders[k][0]) >= SHORTEST_THINNED]
        if not long:
            break
        longest = max(len(ladders[k][0]) for k in long)
        for k in [k for k in long if 3 * len(ladders[k][0]) > longest]:
            ladders[k].insert(0, _thinned(ladders[k][0]))
    grids = [[ladder[0] for ladder in ladders]]
    for k in order:
        grids += [[axis if j == k else last for j, last in enumerate(grids[-1])] for axis in ladders[k][1:]]
    return grids


def numbers_of(axes: Sequence[Array], shape: Sequence[int]) -> Array:
    """Those of the points at these indices along each axis, in the shape that they fill."""
    return functools.reduce(host.add.outer, map(host.multiply, axes, strides_of(shape)))


def strides_of(shape: Sequence[int]) -> Array:
    """What one step along each axis adds to a point's number."""
    return host.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])


def stages(grids: list[list[Array]], coordinates: dict[int, Array]) -> Iterator[Stage]:
    for coarse, fine in itertools.pairwise(grids):
        k = next(k for k in coordinates if len(coarse[k]) < len(fine[k]))
        yield Stage(coarse, fine, k, stencils(coordinates[k][coarse[k]], coordinates[k][fine[k]]))


def _thinned(axis: Array) -> Array:
    """The nodes stand closer at the ends, where a polynomial through even ones would swing."""
    last = len(axis) - 1
    if len(axis) <= _LONGEST_SHORT_AXIS:
        angles = host.linspace(
            0, host.pi / 2, max(round(_SHORT_SHARE * len(axis)), min(round(0.6 * len(axis)), 17))
        )
        wishes = axis[0] + (axis[-1] - axis[0]) * host.sin(angles) ** 2
        return axis[host.unique(abs(axis[:, None] - wishes).argmin(0))]
    even = host.linspace(0, last, math.ceil(last / _STRIDE) + 1).round().astype(int)
    return axis[host.union1d(even, [even[1] // 2, (even[-2] + last + 1) // 2])]


def stencils(nodes: Array, points: Array) -> Stencils:
    """Lagrange's weights. Both arguments are rising coordinates."""
    count = min(_SHORT_STENCIL if len(points) <= _LONGEST_SHORT_AXIS else _STENCIL, len(nodes))
    after = host.searchsorted(nodes, points).clip(1, len(nodes) - 1)
    first = (after - count // 2).clip(0, len(nodes) - count)
    around = nodes[first + host.arange(count)[:, None]]
    factors = (points - around)[None] / (around[:, None] - around[None])
    factors[host.arange(count), host.arange(count)] = 1
    weights = _exact_for_logarithm(factors.prod(1), around, points)
    share = (points - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
    return Stencils(first, weights, after - 1, share)


def straight(axis: Stencils) -> Stencils:
    """Lines from node to node, which never overshoot."""
    return axis._replace(first=axis.before, weights=host.stack([1 - axis.share, axis.share]))


def _exact_for_logarithm(weights: Array, nodes: Array, points: Array) -> Array:
    """Trade the highest power for ln x, where polynomials miss it. R0 is often like a power of a rate."""
    logs, tilt = host.log(nodes / points), weights * (nodes - points)  # `tilt` ignores the lower powers
    miss = (weights * logs).sum(0)
    traded = weights - tilt * (miss / (tilt * logs).sum(0))
    return host.where((abs(miss) > _NEGLIGIBLE) & host.isfinite(traded).all(0), traded, weights)


def largest_nearby(values: Array, place: int) -> Array:
    """Each value, or that of a node next to it along this axis if that is larger."""
    nodes = host.arange(values.shape[place])
    return host.fmax.reduce([values.take(nodes + shift, place, mode="clip") for shift in (-1, 0, 1)])


def interpolated(values: Array, place: int, axis: Stencils) -> Array:
    """Along one axis of `values`. A NaN spoils the points whose stencil holds it."""
    count, points = axis.weights.shape
    moved = host.moveaxis(values, place, 0)
    flat = host.ascontiguousarray(moved, float).reshape(len(moved), -1)
    if flat.shape[1] < 64:
        result = host.einsum("kp,kpf->pf", axis.weights, flat[axis.first + host.arange(count)[:, None]])
    else:
        result = host.empty((points, flat.shape[1]))
        for point, first in enumerate(axis.first):
            host.dot(axis.weights[:, point], flat[first : first + count], out=result[point])
    return host.moveaxis(result.reshape(points, *moved.shape[1:]), 0, place)

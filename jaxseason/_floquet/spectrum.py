"""ρ(W(λ)) on one mesh: from the whole monodromy matrix, or from one vector where a matrix nearby is known.

For any positive x, ρ lies between the least and the largest entry of W x / x (Collatz 1942, Wielandt 1950).
So one lap of a good guess of the Perron vector both gives ρ and vouches for it.
"""

from typing import NamedTuple

from jaxseason._floquet import explicit, lanes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import namespace, where_needed
from jaxseason._floquet.mesh import Mesh
from jaxseason._floquet.method import Method
from jaxseason._floquet.perron import Perron, shares
from jaxseason._floquet.shapes import Index, Mask, Matrix, Reals, Vector

_FARTHEST_MATRIX = 0.15  # in ln λ
_MOST_LAPS = 7
_WIDEST_SPREAD = 0.7


class Along(NamedTuple):
    """A disease-free orbit on a mesh."""

    batch: Batch
    mesh: Mesh
    y: Vector


class Deflation(NamedTuple):
    """What a matrix leaves behind for improving a vector."""

    u: Reals  # its ln λ
    resolvent: Matrix  # (1 − W/ρ)⁻¹ off the Perron vector
    log_ratios: Vector  # of W x / ρ x at the last lap; below 0 only in a strain that loses
    spoilt: Mask  # vectors have failed here


class Spectrum(NamedTuple):
    perron: Perron
    spread: Reals  # the most by which its `log_radius` may be off
    deflation: Deflation | None  # None if the right vector needs no `inoculum`, and is never lapped


def blank_spectrum(batch: Batch, by_vectors: bool, inoculated: bool) -> Spectrum:
    xp, size = batch.xp, batch.system.size(batch.system.infected)
    nan, vector = xp.full(batch.lanes, xp.nan), xp.zeros((size, batch.lanes))
    deflation = Deflation(nan, xp.zeros((size, *vector.shape)), vector, xp.full(batch.lanes, not by_vectors))
    return Spectrum(
        Perron(nan, vector, vector, nan, vector),
        xp.zeros(batch.lanes),
        deflation if by_vectors or inoculated else None,
    )


def spectrum_at(
    method: Method, along: Along, u: Reals, last: Spectrum, wanted: Mask, turn: Index
) -> Spectrum:
    """At λ = eᵘ."""
    if last.deflation is None:
        return last._replace(perron=method.spectrum(*along, namespace(u).exp(-u)))
    near = wanted & ~last.deflation.spoilt & (abs(u - last.deflation.u) <= _FARTHEST_MATRIX)
    found = where_needed(near & (turn < _MOST_LAPS), _by_vector, (along, u, last), last)
    failed = near & ~((turn < _MOST_LAPS) & (found.spread < _WIDEST_SPREAD))
    return where_needed(
        wanted & (~near | failed), _by_matrix, (along, u, last.deflation.spoilt | failed), found
    )


def inoculum() -> float:
    """What a lap adds to each entry of a vector that sums to 1, so that a losing strain is still seen."""
    return lanes.epsilon() ** 2


def collatz_wielandt(x: Vector, moved: Vector, left: Vector) -> tuple[Reals, Reals]:
    """ln ρ, with an error of second order in those of x and `left`, and the most by which it may be off."""
    xp = namespace(x)
    radius = lanes.total(left * moved) / lanes.total(left * x)
    ratios = (moved / radius + inoculum()) / x
    spread = xp.maximum(xp.log(lanes.highest(ratios)), -xp.log(-lanes.highest(-ratios)))
    return xp.log(radius), xp.where(lanes.everywhere(x > 0), spread, xp.nan)


def _by_matrix(context: tuple[Along, Reals, Mask], _: Mask) -> Spectrum:
    along, u, spoilt = context
    xp = namespace(u)
    matrix = explicit.monodromy(*along, xp.exp(-u))
    found, unit = explicit.spectrum_of(matrix), lanes.identity(matrix)
    matrix = matrix * xp.exp(-found.log_radius)
    projection = found.right[:, None] * (found.left / lanes.total(found.left * found.right))
    resolvent = lanes.solve(unit - matrix + projection, unit)
    x = found.right + inoculum() * abs(lanes.total(resolvent, 1))
    deflation = Deflation(u, resolvent, xp.log(abs(lanes.apply(matrix, x)) / x), spoilt)
    return Spectrum(found._replace(right=x), xp.zeros_like(u), deflation)


def _by_vector(context: tuple[Along, Reals, Spectrum], _: Mask) -> Spectrum:
    along, u, (last, _, deflation) = context
    assert deflation is not None
    xp, x = namespace(u), last.right
    moved = explicit.lap(*along, x, xp.exp(-u)).x
    log_radius, spread = collatz_wielandt(x, moved, last.left)
    moved = moved * xp.exp(-log_radius)
    log_ratios = xp.log(abs(moved) / x)
    losing = xp.maximum(log_ratios, deflation.log_ratios) < -_WIDEST_SPREAD
    threatened = ~(rise(losing * log_ratios, losing * deflation.log_ratios) < 0.05)
    better = shares(x + lanes.apply(deflation.resolvent, moved + inoculum() - x))
    found = last._replace(log_radius=log_radius, right=better)
    return Spectrum(found, xp.where(threatened, xp.inf, spread), deflation._replace(log_ratios=log_ratios))


def rise(logs: Vector, before: Vector) -> Reals:
    """What these numbers gain in all if each logarithm moves again as far as it has just moved."""
    xp, shift = namespace(logs), logs - before
    return lanes.total(xp.exp(logs + xp.where(shift > 0, shift, xp.minimum(-shift, 1))) - xp.exp(logs))

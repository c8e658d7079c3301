"""ρ(W(λ)) on one mesh: from the whole monodromy matrix, or from one vector where a matrix nearby is known.

For any positive x, ρ lies between the least and the largest entry of W x / x (Collatz 1942, Wielandt 1950).
So one lap of a good guess of the Perron vector both gives ρ and vouches for it.
"""

import functools
from typing import NamedTuple

from jaxseason._floquet import explicit, lanes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import namespace, where_needed
from jaxseason._floquet.mesh import GAIN, Mesh
from jaxseason._floquet.method import Method
from jaxseason._floquet.perron import Perron, shares
from jaxseason._floquet.shapes import Index, Mask, Matrix, Reals, Vector

_FARTHEST_MATRIX = 0.15  # in ln λ
_MOST_LAPS = 7
_WIDEST_SPREAD = 0.7
_FEWEST_GENERATIONS = 4.0  # in a period, for a wide gap to be likely
_WIDEST_WARM_SPREAD = 0.02
_LEAST_SECANT = 1e-3  # in ln λ


class Along(NamedTuple):
    """A disease-free orbit on a mesh."""

    batch: Batch
    mesh: Mesh
    y: Vector


class Deflation(NamedTuple):
    """What a matrix leaves behind for improving a vector, and what the laps since have shown."""

    u: Reals  # its ln λ
    resolvent: Matrix  # (1 − W/ρ)⁻¹ off the Perron vector
    log_ratios: Vector  # of W x / ρ x at the last lap; below 0 only in a strain that loses
    spoilt: Mask  # vectors have failed on this mesh
    wide: Mask  # the gap seems so wide that a lap alone brings any vector to the Perron vector
    last_u: Reals
    tangent: Vector  # of the vector's logarithm, by ln λ
    mesh_shift: Vector  # what the last refinement of the mesh did to that logarithm


class Spectrum(NamedTuple):
    perron: Perron
    spread: Reals  # the most by which its `log_radius` may be off
    deflation: Deflation | None  # None if the right vector needs no `inoculum`, and is never lapped


def blank_spectrum(batch: Batch, by_vectors: bool, inoculated: bool) -> Spectrum:
    xp, size = batch.xp, batch.system.size(batch.system.infected)
    nan, vector = xp.full(batch.lanes, xp.nan), xp.zeros((size, batch.lanes))
    square, lapped = xp.zeros((size, *vector.shape)), xp.full(batch.lanes, by_vectors)
    deflation = Deflation(nan, square, vector, ~lapped, lapped & (size > 2), nan, vector, vector)
    return Spectrum(
        Perron(nan, vector, vector, nan, vector),
        xp.zeros(batch.lanes),
        deflation if by_vectors or inoculated else None,
    )


def on_finer_mesh(last: Spectrum) -> Spectrum:
    """Vectors get another chance."""
    assert last.deflation is not None
    return last._replace(deflation=last.deflation._replace(spoilt=last.deflation.spoilt & False))


def spectrum_at(
    method: Method, along: Along, root: tuple[Reals, Reals], last: Spectrum, wanted: Mask, turn: Index
) -> Spectrum:
    """At λ = eᵘ. `root` holds u, and an estimate of the slope of ln ρ by u."""
    u, slope = root
    if last.deflation is None:
        return last._replace(perron=method.spectrum(*along, namespace(u).exp(-u)))
    lapped = wanted & ~last.deflation.spoilt & (turn < _MOST_LAPS)
    near = lapped & (abs(u - last.deflation.u) <= _FARTHEST_MATRIX)
    warmed = lapped & ~near & last.deflation.wide & (slope < -_FEWEST_GENERATIONS)
    found = where_needed(warmed, _warmed_up, (along, u, last), last)
    found = where_needed(near | warmed, functools.partial(_by_vector, turn == 0), (along, u, found), found)
    good = (near & (found.spread < _WIDEST_SPREAD)) | (warmed & (found.spread < _WIDEST_WARM_SPREAD))
    spoilt = last.deflation.spoilt | near | ~lapped
    return where_needed(wanted & ~good, _by_matrix, (along, u, spoilt), found)


def inoculum() -> float:
    """What a lap adds to each entry of a vector that sums to 1, so that a losing strain is still seen."""
    return lanes.epsilon() ** 2


def collatz_wielandt(along: Along, u: Reals, x: Vector, moved: Vector, left: Vector) -> tuple[Reals, Reals]:
    """ln ρ, with an error of second order in those of x and `left`, and the most by which it may be off."""
    xp = namespace(x)
    radius = lanes.total(left * moved) / lanes.total(left * x)
    ratios = (moved / radius + inoculum()) / x
    spread = xp.maximum(xp.log(lanes.highest(ratios)), -xp.log(-lanes.highest(-ratios)))
    # What the inoculum keeps up may seed another strain in its trough. The rest must do without it.
    sown = x < inoculum() / lanes.epsilon() ** 0.7
    context = along, u, x, sown, radius
    spread = xp.maximum(
        spread, where_needed(lanes.anywhere(sown), _shortfall, context, xp.zeros_like(spread))
    )
    return xp.log(radius), xp.where(lanes.everywhere(x > 0), spread, xp.nan)


def _shortfall(context: tuple[Along, Reals, Vector, Vector, Reals], _: Mask) -> Reals:
    along, u, x, sown, radius = context
    xp, x = namespace(x), x * ~sown
    moved = explicit.lap(*along, x, xp.exp(-u)).x
    return lanes.largest(xp.where(x > 0, xp.log(radius * x / abs(moved)), 0.0))


def _by_matrix(context: tuple[Along, Reals, Mask], _: Mask) -> Spectrum:
    along, u, spoilt = context
    xp = namespace(u)
    matrix = explicit.monodromy(*along, xp.exp(-u))
    found, unit = explicit.spectrum_of(along.batch, matrix), lanes.identity(matrix)
    matrix = matrix * xp.exp(-found.log_radius)
    projection = found.right[:, None] * (found.left / lanes.total(found.left * found.right))
    resolvent = lanes.solve(unit - matrix + projection, unit)
    x = found.right + inoculum() * abs(lanes.total(resolvent, 1))
    log_ratios = xp.log(abs(lanes.apply(matrix, x)) / x)
    deflation = Deflation(u, resolvent, log_ratios, spoilt, spoilt & False, u, 0 * x, 0 * x)
    return Spectrum(found._replace(right=x), xp.zeros_like(u), deflation)


def _warmed_up(context: tuple[Along, Reals, Spectrum], _: Mask) -> Spectrum:
    """One step of the power method, in place of a matrix."""
    along, u, (last, spread, deflation) = context
    assert deflation is not None
    xp, x = namespace(u), last.right + inoculum()
    moved = shares(explicit.lap(*along, x, xp.exp(-u)).x)
    unit, zero = xp.broadcast_to(lanes.identity(x), deflation.resolvent.shape), xp.zeros_like(x)
    deflation = deflation._replace(
        u=u, resolvent=unit, log_ratios=zero, last_u=u, tangent=zero, mesh_shift=zero
    )
    return Spectrum(last._replace(right=moved + inoculum()), spread, deflation)


def _by_vector(new_mesh: Mask, context: tuple[Along, Reals, Spectrum], _: Mask) -> Spectrum:
    along, u, (last, _, deflation) = context
    assert deflation is not None
    xp, span = namespace(u), u - deflation.last_u
    expected = new_mesh * deflation.mesh_shift / GAIN
    x = shares(last.right * xp.exp(span * deflation.tangent + expected))
    moved = explicit.lap(*along, x, xp.exp(-u)).x
    log_radius, spread = collatz_wielandt(along, u, x, moved, last.left)
    moved = moved * xp.exp(-log_radius)
    log_ratios = xp.log(abs(moved) / x)
    losing = xp.maximum(log_ratios, deflation.log_ratios) < -_WIDEST_SPREAD
    threatened = ~(rise(losing * log_ratios, losing * deflation.log_ratios) < 0.05)
    better = shares(x + lanes.apply(deflation.resolvent, moved + inoculum() - x))
    surprise = xp.log(better / x)
    deflation = deflation._replace(
        log_ratios=log_ratios,
        last_u=u,
        tangent=deflation.tangent
        + surprise * xp.where(new_mesh | (abs(span) < _LEAST_SECANT), 0.0, 1 / span),
        mesh_shift=xp.where(new_mesh, surprise + expected, deflation.mesh_shift),
    )
    found = last._replace(log_radius=log_radius, right=better)
    return Spectrum(found, xp.where(threatened, xp.inf, spread), deflation)


def rise(logs: Vector, before: Vector) -> Reals:
    """What these numbers gain in all if each logarithm moves again as far as it has just moved."""
    xp, shift = namespace(logs), logs - before
    return lanes.total(xp.exp(logs + xp.where(shift > 0, shift, xp.minimum(-shift, 1))) - xp.exp(logs))

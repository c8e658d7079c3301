"""ρ(W(λ)) on one mesh: from the whole monodromy matrix, or from one vector where a matrix nearby is known.

For any positive x, ρ lies between the least and the largest entry of W x / x (Collatz 1942, Wielandt 1950).
So carrying a good estimate of the Perron vector round the period both gives ρ and vouches for it. The last
matrix then improves that vector by one step of inverse iteration, with its dominant eigenvalue deflated.
"""

import functools
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import namespace, where_needed
from jaxseason._floquet.batching.shapes import Index, Mask, Matrix, Reals, Vector
from jaxseason._floquet.methods import explicit_kernels
from jaxseason._floquet.methods.discretisation import Along, MatrixDiscretisation
from jaxseason._floquet.problem.mesh import ERROR_RATIO, UniformMesh
from jaxseason._floquet.spectral.perron import Perron, shares
from jaxseason._floquet.spectral.root import Root

_FARTHEST_MATRIX = 0.15  # in ln λ
_MOST_VECTORS = 7
_WIDEST_SPREAD = 0.7
_FEWEST_GENERATIONS = 4.0  # in a period, for a wide gap to be likely
_WIDEST_WARM_SPREAD = 0.02
_LEAST_SECANT = 1e-3  # in ln λ


class Deflation(NamedTuple):
    """What a matrix leaves behind for improving a vector, and what the vectors since have shown."""

    u: Reals  # its ln λ
    resolvent: Matrix  # (1 − W/ρ)⁻¹ off the Perron vector
    log_ratios: Vector  # of W x / ρ x for the last vector; below 0 only in a block that is not dominant
    spoilt: Mask  # vectors have failed on this mesh
    wide: Mask  # the gap seems so wide that one period alone brings any vector to the Perron vector
    last_u: Reals
    tangent: Vector  # of the vector's logarithm, by ln λ
    mesh_shift: Vector  # what the last refinement of the mesh did to that logarithm


class Multiplier(NamedTuple):
    """The dominant Floquet multiplier of the infected."""

    perron: Perron
    spread: Reals  # the most by which its `log_radius` may be off
    # None if the right vector needs no `perron_floor`, and is never carried alone.
    deflation: Deflation | None

    @property
    def log_radius(self) -> Reals:
        return self.perron.log_radius


def blank_multiplier(batch: Batch, by_vectors: bool, floored: bool) -> Multiplier:
    xp, size = batch.xp, batch.system.size(batch.system.infected)
    nan, vector = xp.full(batch.lanes, xp.nan), xp.zeros((size, batch.lanes))
    square, by_vector = xp.zeros((size, *vector.shape)), xp.full(batch.lanes, by_vectors)
    deflation = Deflation(nan, square, vector, ~by_vector, by_vector & (size > 2), nan, vector, vector)
    return Multiplier(
        Perron(nan, vector, vector, nan, vector),
        xp.zeros(batch.lanes),
        deflation if by_vectors or floored else None,
    )


def on_finer_mesh(last: Multiplier) -> Multiplier:
    """A vector that has failed on one mesh may serve on the next, so it is tried again there."""
    assert last.deflation is not None
    return last._replace(deflation=last.deflation._replace(spoilt=last.deflation.spoilt & False))


def multiplier_at(
    method: MatrixDiscretisation, along: Along, root: Root, last: Multiplier, wanted: Mask, turn: Index
) -> Multiplier:
    """At λ = exp(`root.u`). Vectors are for the explicit method alone."""
    u, slope = root.u, root.slope
    if last.deflation is None:
        return last._replace(perron=method.spectrum(along, namespace(u).exp(-u)))
    by_vector = wanted & ~last.deflation.spoilt & (turn < _MOST_VECTORS)
    near = by_vector & (abs(u - last.deflation.u) <= _FARTHEST_MATRIX)
    warmed = by_vector & ~near & last.deflation.wide & (slope < -_FEWEST_GENERATIONS)
    found = where_needed(warmed, _warmed_up, (along, u, last), last)
    found = where_needed(near | warmed, functools.partial(_by_vector, turn == 0), (along, u, found), found)
    good = (near & (found.spread < _WIDEST_SPREAD)) | (warmed & (found.spread < _WIDEST_WARM_SPREAD))
    spoilt = last.deflation.spoilt | near | ~by_vector
    return where_needed(wanted & ~good, _by_matrix, (along, u, spoilt), found)


def perron_floor() -> float:
    """What is added to each entry of a vector that sums to 1, so that every irreducible block is seen."""
    return lanes.epsilon() ** 2


def collatz_wielandt(
    along: Along[UniformMesh], u: Reals, x: Vector, moved: Vector, left: Vector
) -> tuple[Reals, Reals]:
    """ln ρ, with an error of second order in those of x and `left`, and the most by which it may be off."""
    xp = namespace(x)
    radius = lanes.total(left * moved) / lanes.total(left * x)
    ratios = (moved / radius + perron_floor()) / x
    spread = xp.maximum(xp.log(lanes.highest(ratios)), -xp.log(-lanes.highest(-ratios)))
    # An entry that only the floor keeps up may seed another block in its trough, which would overrate that
    # block. So the other entries must reach ρ without it.
    at_floor = x < perron_floor() / lanes.epsilon() ** 0.7
    context = along, u, x, at_floor, radius
    spread = xp.maximum(
        spread, where_needed(lanes.anywhere(at_floor), _shortfall, context, xp.zeros_like(spread))
    )
    return xp.log(radius), xp.where(lanes.everywhere(x > 0), spread, xp.nan)


def _shortfall(context: tuple[Along[UniformMesh], Reals, Vector, Vector, Reals], _: Mask) -> Reals:
    along, u, x, at_floor, radius = context
    xp, x = namespace(x), x * ~at_floor
    moved = explicit_kernels.propagate(*along, x, xp.exp(-u)).x
    return lanes.largest(xp.where(x > 0, xp.log(radius * x / abs(moved)), 0.0))


def _by_matrix(context: tuple[Along[UniformMesh], Reals, Mask], _: Mask) -> Multiplier:
    along, u, spoilt = context
    xp = namespace(u)
    matrix = explicit_kernels.monodromy(*along, xp.exp(-u))
    found, unit = explicit_kernels.spectrum_of(along.batch, matrix), lanes.identity(matrix)
    matrix = matrix * xp.exp(-found.log_radius)
    projection = found.right[:, None] * (found.left / lanes.total(found.left * found.right))
    resolvent = lanes.solve(unit - matrix + projection, unit)
    x = found.right + perron_floor() * abs(lanes.total(resolvent, 1))
    log_ratios = xp.log(abs(lanes.apply(matrix, x)) / x)
    deflation = Deflation(u, resolvent, log_ratios, spoilt, spoilt & False, u, 0 * x, 0 * x)
    return Multiplier(found._replace(right=x), xp.zeros_like(u), deflation)


def _warmed_up(context: tuple[Along[UniformMesh], Reals, Multiplier], _: Mask) -> Multiplier:
    """One step of the power method, in place of a matrix."""
    along, u, (last, spread, deflation) = context
    assert deflation is not None
    xp, x = namespace(u), last.right + perron_floor()
    moved = shares(explicit_kernels.propagate(*along, x, xp.exp(-u)).x)
    unit, zero = xp.broadcast_to(lanes.identity(x), deflation.resolvent.shape), xp.zeros_like(x)
    deflation = deflation._replace(
        u=u, resolvent=unit, log_ratios=zero, last_u=u, tangent=zero, mesh_shift=zero
    )
    return Multiplier(last._replace(right=moved + perron_floor()), spread, deflation)


def _by_vector(new_mesh: Mask, context: tuple[Along[UniformMesh], Reals, Multiplier], _: Mask) -> Multiplier:
    along, u, (last, _, deflation) = context
    assert deflation is not None
    xp, span = namespace(u), u - deflation.last_u
    expected = new_mesh * deflation.mesh_shift / ERROR_RATIO
    x = shares(last.right * xp.exp(span * deflation.tangent + expected))
    moved = explicit_kernels.propagate(*along, x, xp.exp(-u)).x
    log_radius, spread = collatz_wielandt(along, u, x, moved, last.left)
    moved = moved * xp.exp(-log_radius)
    log_ratios = xp.log(abs(moved) / x)
    losing = xp.maximum(log_ratios, deflation.log_ratios) < -_WIDEST_SPREAD
    threatened = ~(rise(losing * log_ratios, losing * deflation.log_ratios) < 0.05)
    better = shares(x + lanes.apply(deflation.resolvent, moved + perron_floor() - x))
    surprise = xp.log(better / x)
    deflation = deflation._replace(
        log_ratios=log_ratios,
        last_u=u,
        tangent=deflation.tangent
        + surprise * xp.where(new_mesh | (abs(span) < _LEAST_SECANT), 0.0, 1 / span),
        mesh_shift=xp.where(new_mesh, surprise + expected, deflation.mesh_shift),
    )
    found = last._replace(log_radius=log_radius, right=better)
    return Multiplier(found, xp.where(threatened, xp.inf, spread), deflation)


def rise(logs: Vector, before: Vector) -> Reals:
    """What these numbers gain in all if each logarithm moves again as far as it has just moved."""
    xp, shift = namespace(logs), logs - before
    return lanes.total(xp.exp(logs + xp.where(shift > 0, shift, xp.minimum(-shift, 1))) - xp.exp(logs))

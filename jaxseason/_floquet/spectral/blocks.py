"""Irreducible blocks: the groups of infected compartments within which each can infect or become every other.

In the Frobenius normal form the monodromy matrix is block triangular, so its eigenvalues are those of the
blocks, each taken apart from the rest. Competing strains are the usual case. Together, a block that dips by
hundreds of decades below another for a season needs more steps than a mesh has. Apart, each one's growth is
integrated exactly.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import namespace, repeat
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Matrix, Reals, Vector


def reachability(infection: Matrix, transfer: Matrix) -> Matrix:
    """1 where a column's compartment leads to a row's by any path through F and V, else 0."""
    links = (infection != 0) | (transfer != 0)
    reachable = namespace(links).maximum(links, lanes.identity(links))
    return repeat(len(links).bit_length(), lambda _, r: lanes.product(r, r).clip(max=1), reachable)


def has_cycle_of_infection(infection: Matrix, flows: Matrix) -> Mask:
    """Whether some new infection leads back to its own source. If none does, R0 is 0."""
    return lanes.anywhere(infection * lanes.transposed(reachability(infection, flows)) > 0)


def apart(entries: Array, reachable: Matrix, places: tuple[np.ndarray, ...] = ()) -> Array:
    """A matrix, or its entries at some `places`, without the flows between blocks.

    A flow that `reachable` does not know of gives NaN.
    """
    return jnp.where(
        (reachable[places] == 0) & (entries != 0), jnp.nan, entries * together(reachable)[places]
    )


def totals(vector: Vector, reachable: Matrix) -> Vector:
    """For each compartment, the sum over its block."""
    return lanes.apply(together(reachable), vector)


def _radii(matrix: Matrix, reachable: Matrix, squarings: int | Index) -> Vector:
    """For each compartment, the spectral radius of its block in a non-negative matrix that is `apart`."""

    def normalised(power: Matrix) -> Matrix:
        return power / totals(lanes.diagonal(power), reachable)[:, None]

    power = lax.fori_loop(0, squarings, lambda _, p: normalised(lanes.product(p, p)), normalised(matrix))
    return totals(lanes.total(matrix * lanes.transposed(power), 1), reachable)


def safe_pace(matrix: Matrix) -> Reals:
    return 1.1 * lanes.speed(matrix) + 1


def frozen_growth(matrix: Matrix, pace: Reals, reachable: Matrix, squarings: int | Index) -> Vector:
    """For each compartment, the growth rate of its block under x' = matrix x, which is `apart`.

    At a `safe_pace`, 1 + matrix / pace is non-negative, and its radius gives that rate.
    """
    return pace * (_radii(abs(lanes.identity(matrix) + matrix / pace), reachable, squarings) - 1)


def together(reachable: Matrix) -> Matrix:
    """1 where a row's compartment and a column's are in one block."""
    return reachable * lanes.transposed(reachable)

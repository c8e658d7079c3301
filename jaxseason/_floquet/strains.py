"""Strains: the groups of infected compartments within which each can infect or become every other.

The monodromy's eigenvalues are those of the strains, each taken apart from the rest. Together, a strain that
dips by hundreds of decades below another for a season needs more steps than a mesh has. Apart, each one's
own growth is integrated exactly.
"""

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes
from jaxseason._floquet.loops import namespace, repeat
from jaxseason._floquet.shapes import Array, Index, Matrix, Vector


def reach_of(infection: Matrix, transfer: Matrix) -> Matrix:
    """1 where a column's compartment leads to a row's by any path through F and V, else 0."""
    links = (infection != 0) | (transfer != 0)
    reach = namespace(links).maximum(links, lanes.identity(links))
    return repeat(len(links).bit_length(), lambda _, r: lanes.product(r, r).clip(max=1), reach)


def apart(matrices: Array, reach: Matrix) -> Array:
    """Without the flows between strains. A flow that `reach` does not know of gives NaN."""
    return jnp.where((reach == 0) & (matrices != 0), jnp.nan, matrices * _together(reach))


def totals(vector: Vector, reach: Matrix) -> Vector:
    """For each compartment, the sum over its strain."""
    return lanes.apply(_together(reach), vector)


def radii(matrix: Matrix, reach: Matrix, squarings: Index) -> Vector:
    """For each compartment, the spectral radius of its strain in a non-negative matrix that is `apart`."""

    def normalised(power: Matrix) -> Matrix:
        return power / totals(lanes.diagonal(power), reach)[:, None]

    power = lax.fori_loop(0, squarings, lambda _, p: normalised(lanes.product(p, p)), normalised(matrix))
    return totals(lanes.total(matrix * lanes.transposed(power), 1), reach)


def _together(reach: Matrix) -> Matrix:
    return reach * lanes.transposed(reach)

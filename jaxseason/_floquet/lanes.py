"""Small dense algebra on arrays whose last axis is the batch.

It is written as elementwise operations, which vectorise along the lanes on any device, where `dot` and
LAPACK would take one small matrix at a time.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

_LARGEST_UNROLLED = 12


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def add_up(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def choose(mask: Array, chosen: Tree, other: Tree) -> Tree:
    """Lane by lane, one tree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def first_of(cases: Sequence[tuple[Array, Any]], otherwise: Any) -> Array:
    """Lane by lane, the whole number that goes with the first mask that holds."""
    for mask, number in reversed(cases):
        otherwise = jnp.where(mask, number, otherwise)
    return otherwise.astype(int)


def materialised(tree: Tree) -> Tree:
    """The same values, computed once: XLA would otherwise recompute them inside each of their readers."""
    return jax.tree.map(lax.optimization_barrier, tree)


@jax.jit(static_argnums=(0, 1, 3), inline=True)
def _fold(join: Callable[[Array, Array], Array], empty: Any, values: Array, axis: int | None) -> Array:
    """A reduction over one axis, or over all but the lanes. XLA's own is far slower on short axes."""
    for k in [0] * (values.ndim - 1) if axis is None else [axis]:
        if 0 < values.shape[k] <= _LARGEST_UNROLLED:
            parts = [lax.slice_in_dim(values, j, j + 1, axis=k) for j in range(values.shape[k])]
            values = functools.reduce(join, parts).squeeze(k)
        else:
            values = lax.reduce(values, np.array(empty, values.dtype), join, [k])
    return materialised(values)


def total(values: Array, axis: int | None = None) -> Array:
    return _fold(lax.add, 0.0, values, axis)


def highest(values: Array, axis: int | None = None) -> Array:
    return _fold(lax.max, -np.inf, values, axis)


def largest(sizes: Array) -> Array:
    """The largest of each lane's sizes, and 0 where there is none."""
    return jnp.maximum(highest(sizes), 0.0)


def anywhere(mask: Array) -> Array:
    return _fold(lax.bitwise_or, False, mask, None)


def everywhere(mask: Array) -> Array:
    return ~anywhere(~mask)


def identity(size: int, lanes: int) -> Array:
    return jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, lanes))


def diagonal(matrix: Array) -> Array:
    size, _, lanes = matrix.shape
    return matrix.reshape(size * size, lanes)[:: size + 1]


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def trace_of_product(a: Array, b: Array) -> Array:
    return total(a * transposed(b))


@jax.jit(inline=True)
def product(a: Array, b: Array) -> Array:
    if not 0 < b.shape[0] <= _LARGEST_UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", a, b, precision=lax.Precision.HIGHEST)
    a, b = materialised((a, b))
    return add_up(a[:, j, None] * b[None, j] for j in range(b.shape[0]))


def apply(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector[None], 1)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return jnp.where(numerator == 0, 0.0, numerator / denominator)


def speed(matrix: Array) -> Array:
    """A rough bound on the size of the eigenvalues that does not depend on the compartments' units."""
    return largest(total(jnp.sqrt(jnp.abs(matrix * transposed(matrix))), 1))


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, without pivoting: that suits M-matrices, ignores units and keeps zeros exact."""
    return lax.custom_linear_solve(
        lambda x: product(matrix, x),
        right,
        solve=lambda _, b: _eliminate(matrix, b),
        transpose_solve=lambda _, b: _eliminate(transposed(matrix), b),
    )


def _eliminate(matrix: Array, right: Array) -> Array:
    size = matrix.shape[0]

    def clear_column(k: Array, rows: Array) -> Array:
        column = lax.dynamic_slice_in_dim(rows, k, 1, axis=1)
        pivot_row = lax.dynamic_slice_in_dim(rows, k, 1) / lax.dynamic_slice_in_dim(column, k, 1)
        column, pivot_row = materialised((column, pivot_row))
        return jnp.where((jnp.arange(size) == k)[:, None, None], pivot_row, rows - column * pivot_row)

    return lax.fori_loop(0, size, clear_column, jnp.concatenate([matrix, right], axis=1))[:, size:]

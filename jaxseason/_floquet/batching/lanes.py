"""Small dense algebra on NumPy or JAX arrays whose last axis is the lanes.

It is written as elementwise operations, which vectorise along the lanes on any device, where `dot` and
LAPACK would take one small matrix at a time.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Matrix, Reals, Vector, host
from jaxseason._tracing.fence import materialised

GOLDEN = 0.618034  # its multiples, modulo 1, are spread evenly and never coincide
_LARGEST_UNROLLED = 12
_LARGEST_FOR_EINSUM = 4
_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


def in_float64() -> bool:
    return bool(jax.enable_x64.value)


def epsilon() -> float:
    """The rounding of the precision in which the kernels compute."""
    return _DOUBLE if in_float64() else _SINGLE


def least_size() -> float:
    """Not far below this, the steps of an integration no longer shrink a number."""
    return float(np.finfo(np.float64 if in_float64() else np.float32).tiny) ** 0.9


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def first_of(cases: Sequence[tuple[Mask, int | Integers]], otherwise: int | Integers) -> Integers:
    """Lane by lane, the whole number that goes with the first mask that holds."""
    xp = namespace(cases[0][0])
    for mask, number in reversed(cases):
        # NumPy takes long to find that a member of an enum is a number.
        otherwise = xp.where(mask, int(number) if isinstance(number, int) else number, otherwise)
    return xp.asarray(otherwise, int)


@jax.jit(static_argnums=(0, 1, 3), inline=True)
def _fold(join: Callable[[Array, Array], Array], empty: float, values: Array, axis: int | None) -> Array:
    """XLA's own reduction is far slower on short axes."""
    for k in [0] * (values.ndim - 1) if axis is None else [axis]:
        if 0 < values.shape[k] <= _LARGEST_UNROLLED:
            parts = [lax.slice_in_dim(values, j, j + 1, axis=k) for j in range(values.shape[k])]
            values = functools.reduce(join, parts).squeeze(k)
        else:
            values = lax.reduce(values, np.array(empty, values.dtype), join, [k])
    return materialised(values)


def _reduction(
    on_host: np.ufunc, join: Callable[[Array, Array], Array], empty: float
) -> Callable[..., Array]:
    def reduce(values: Array, axis: int | None = None) -> Array:
        """Over one axis, or over all but the lanes."""
        if isinstance(values, np.ndarray):
            return on_host.reduce(
                values, tuple(range(values.ndim - 1)) if axis is None else axis, initial=empty
            )
        return _fold(join, empty, values, axis)

    return reduce


total = _reduction(np.add, lax.add, 0.0)
highest = _reduction(np.maximum, lax.max, -np.inf)
largest = _reduction(np.maximum, lax.max, 0.0)  # of sizes, which are not negative
anywhere = _reduction(np.logical_or, lax.bitwise_or, False)
everywhere = _reduction(np.logical_and, lax.bitwise_and, True)


def identity(like: Vector | Matrix) -> Matrix:
    """With as many rows as `like`, and one lane."""
    return _host_identity(len(like)) if namespace(like) is np else jnp.eye(len(like))[:, :, None]


@functools.cache
def _host_identity(size: int) -> Matrix:
    return host.broadcast_to(np.eye(size)[:, :, None], (size, size, 1))  # which cannot be written to


def diagonal(matrix: Matrix) -> Vector:
    if namespace(matrix) is np:
        return matrix.diagonal().T
    size, _, lanes = matrix.shape
    return matrix.reshape(size * size, lanes)[:: size + 1]


def transposed(matrix: Matrix) -> Matrix:
    return matrix.swapaxes(0, 1)


def trace_of_product(a: Matrix, b: Matrix) -> Reals:
    return total(a * transposed(b))


def product(a: Matrix, b: Matrix) -> Matrix:
    if namespace(a) is jnp:
        return _traced_product(a, b)
    if len(b) <= _LARGEST_FOR_EINSUM:
        return namespace(a).einsum("ij...,jk...->ik...", a, b)
    # The result keeps BLAS's order in memory, so that squaring it again copies nothing.
    left = host.ascontiguousarray(a.transpose(2, 0, 1))
    right = left if b is a else host.ascontiguousarray(b.transpose(2, 0, 1))
    return (left @ right).transpose(1, 2, 0)


def fourth_power(matrix: Matrix) -> Matrix:
    square = product(matrix, matrix)
    return materialised(product(square, square))


@jax.jit(inline=True)
def _traced_product(a: Matrix, b: Matrix) -> Matrix:
    if not 0 < len(b) <= _LARGEST_UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", a, b, precision=lax.Precision.HIGHEST)
    a, b = materialised((a, b))
    return add_up(a[:, j, None] * b[None, j] for j in range(len(b)))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    if namespace(matrix) is np:
        return namespace(matrix).einsum("ij...,j...->i...", matrix, vector)
    return total(matrix * vector[None], 1)


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return namespace(numerator).where(numerator == 0, 0.0, numerator / denominator)


def distance(change: Array, a: Array, b: Array) -> Reals:
    """The largest change of an entry, relative to the larger of its sizes in a and b."""
    return largest(ratio(abs(change), namespace(a).maximum(abs(a), abs(b))))


def uneven(like: Vector) -> Vector:
    """A weight between 0.5 and 1.5 for each row, such that no simple sum of rows cancels."""
    return 0.5 + GOLDEN * host.arange(1, 1 + len(like), dtype=like.dtype)[:, None] % 1


def speed(matrix: Matrix) -> Reals:
    """A rough bound on the size of the eigenvalues that does not depend on the compartments' units."""
    return largest(total(namespace(matrix).sqrt(abs(matrix * transposed(matrix))), 1))


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """matrix⁻¹ right, without pivoting: that suits M-matrices, ignores units and keeps zeros exact."""
    xp, size = namespace(matrix), len(matrix)
    rows = xp.concatenate([matrix, xp.broadcast_to(right, (*right.shape[:2], matrix.shape[-1]))], axis=1)
    if xp is np:
        for k in range(size):
            pivot_row = rows[k, k + 1 :] / rows[k, k]
            rows[:, k + 1 :] -= rows[:, k, None] * pivot_row
            rows[k, k + 1 :] = pivot_row
        return rows[:, size:]

    def clear_column(k: Index, rows: Matrix) -> Matrix:
        column = lax.dynamic_slice_in_dim(rows, k, 1, axis=1)
        pivot_row = lax.dynamic_slice_in_dim(rows, k, 1) / lax.dynamic_slice_in_dim(column, k, 1)
        column, pivot_row = materialised((column, pivot_row))
        return jnp.where((jnp.arange(size) == k)[:, None, None], pivot_row, rows - column * pivot_row)

    return lax.fori_loop(0, size, clear_column, rows)[:, size:]

"""Gaussian elimination on a sparse matrix of small square blocks, written out when it is compiled.

Most compartments touch only one or two others, so this is many times less work than a dense solve (Duff,
Erisman & Reid, Direct Methods for Sparse Matrices, ch. 5). Like `lanes.solve`, it does not pivot.
"""

import itertools
from collections.abc import Callable, Collection, Sequence

import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Matrix
from jaxseason._tracing.fence import materialised

Place = tuple[int, int]


def products_needed(places: Collection[Place], size: int) -> int:
    """The products of blocks that factorising and one solve take, with the fill-in."""
    filled, count = set(places), 0
    for k in range(size):
        below, right = _beyond(filled, k)
        filled.update(itertools.product(below, right))
        count += (len(below) + ((k, k) in filled)) * (len(right) + 1) + len(right)
    return count


def factorised(blocks: dict[Place, Matrix], size: int) -> Callable[[Sequence[Matrix]], list[Matrix]]:
    """The solver of (1 + blocks) x = b, where b and x have one matrix for each row of blocks."""
    blocks, inverses = dict(blocks), dict[int, Matrix]()
    for k in range(size):
        below, right = _beyond(blocks, k)
        if (k, k) in blocks:
            inverses[k] = _inverse(lanes.identity(blocks[k, k]) + blocks[k, k])
            blocks |= {(k, j): lanes.product(inverses[k], blocks[k, j]) for j in right}
        for i, j in itertools.product(below, right):
            blocks[i, j] = blocks.get((i, j), 0.0) - lanes.product(blocks[i, k], blocks[k, j])

    def solve(b: Sequence[Matrix]) -> list[Matrix]:
        x = list(b)
        for k in range(size):
            x[k] = lanes.product(inverses[k], x[k]) if k in inverses else x[k]
            for i in _beyond(blocks, k)[0]:
                x[i] = x[i] - lanes.product(blocks[i, k], x[k])
        for k in reversed(range(size)):
            for j in _beyond(blocks, k)[1]:
                x[k] = x[k] - lanes.product(blocks[k, j], x[j])
        return x

    return solve


def _beyond(places: Collection[Place], k: int) -> tuple[list[int], list[int]]:
    """The rows of the blocks below the pivot k, and the columns of those to its right."""
    return sorted(i for i, j in places if j == k < i), sorted(j for i, j in places if i == k < j)


def _inverse(matrix: Matrix) -> Matrix:
    """By Gauss and Jordan's exchange steps."""
    for k, is_k in enumerate(np.eye(len(matrix), dtype=bool)):
        matrix = materialised(matrix)
        in_row, in_column, reciprocal = is_k[:, None, None], is_k[:, None], materialised(1 / matrix[k, k])
        row = jnp.where(in_column, 1.0, matrix[k]) * reciprocal
        matrix = jnp.where(in_row, row, jnp.where(in_column, 0.0, matrix) - matrix[:, k, None] * row)
    return matrix

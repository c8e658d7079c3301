"""Matrices in lanes, of which only the entries that are not always 0 are kept."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.batching.shapes import Array, Matrix
from jaxseason._tracing.fence import materialised


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where those entries lie."""

    size: int
    rows: np.ndarray
    columns: np.ndarray


class Sparse(NamedTuple):
    pattern: Pattern
    entries: Array  # [entries, lanes], or with a first axis for the nodes of a step

    def at(self, other: Pattern) -> Array:
        """Its entries in the places of another matrix."""
        return self._at(other.rows, other.columns)

    def dense(self) -> Matrix:
        return self._at(*np.indices((self.pattern.size,) * 2))

    def diagonal(self) -> Array:
        return self._at(*[np.arange(self.pattern.size)] * 2)

    def at_node(self, k: int | slice) -> "Sparse":
        return self._replace(entries=self.entries[k])

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        own = self.pattern
        places = np.full((own.size, own.size), len(own.rows), np.int32)
        places[own.rows, own.columns] = np.arange(len(own.rows))
        padded = materialised(jnp.pad(self.entries, ((0, 1), (0, 0))))
        return padded.at[places[rows, columns]].get(mode="promise_in_bounds", wrap_negative_indices=False)

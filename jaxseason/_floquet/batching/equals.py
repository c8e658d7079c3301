"""Finding the lanes that hold equal numbers, by a hash, which is many times as fast as sorting them."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Vector

_SLOTS_A_LANE = 4
# 2⁶⁴ and 2³² over the golden ratio, which mix the bits well (Knuth's multiplicative hashing).
_MIXER, _SHORT_MIXER = np.uint64(0x9E3779B97F4A7C15), np.uint32(0x9E3779B1)


def distinct_lanes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` along the lanes: one lane of each kind, and each lane's place among those."""
    bits = np.ascontiguousarray(rows, float).view(np.uint64)
    weights = np.arange(1, len(bits) + 1, dtype=np.uint64)[:, None] ** 3 * _MIXER
    hashes = ((bits ^ (bits >> np.uint64(29))) * (weights | np.uint64(1))).sum(0)
    _, chosen, copies = np.unique(hashes, return_index=True, return_inverse=True)
    if len(chosen) < len(copies) and (bits.take(chosen[copies], axis=1) == bits).all():
        return chosen, copies
    return np.arange(len(copies)), np.arange(len(copies))


def first_equals(rows: Vector, wanted: Mask) -> Integers:
    """Under a trace: for each wanted lane the first that equals it, or itself if their hash is another's too.

    A lane that is not wanted gets the first that is.
    """
    count, own = len(wanted), jnp.arange(len(wanted))
    words = lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), count, -1)
    words = jnp.moveaxis(words, -1, 0).reshape(-1, count)
    salts = np.arange(len(words), dtype=np.uint32)[:, None] * _SHORT_MIXER
    slot_bits = (_SLOTS_A_LANE * count).bit_length()
    slots = (_mixed(_mixed(words + salts).sum(0, dtype=jnp.uint32)) >> (32 - slot_bits)).astype(int)
    firsts = jnp.full(2**slot_bits, count - 1).at[slots].min(jnp.where(wanted, own, count - 1))[slots]
    return jnp.where(
        wanted, jnp.where(lanes.everywhere(rows[:, firsts] == rows), firsts, own), wanted.argmax()
    )


def _mixed(words: Array) -> Array:
    for _ in range(2):
        words = (words ^ (words >> 15)) * _SHORT_MIXER
    return words

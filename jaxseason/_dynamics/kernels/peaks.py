"""The highest value that a quantity takes, between the solver's steps too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_FRACTIONS = np.linspace(0.0, 1.0, 5)
_TO_QUARTIC = np.linalg.inv(np.vander(_FRACTIONS))


class Peaks(NamedTuple):
    value: jax.Array
    time: jax.Array


def with_step(peaks: Peaks, watched: Callable[[jax.Array], jax.Array], t: jax.Array, h: jax.Array) -> Peaks:
    """The peaks after one more step. `watched` gives the quantities at a fraction of that step."""
    value, fraction = _highest(jax.vmap(watched)(jnp.array(_FRACTIONS.tolist())))
    higher = value > peaks.value
    return Peaks(jnp.where(higher, value, peaks.value), jnp.where(higher, t + fraction * h, peaks.time))


def _highest(samples: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The top of the quartic through each column of samples, by Newton's method from the best sample."""
    rise = samples - samples[0]
    a, b, c, d = (sum(float(w) * row for w, row in zip(ws, rise, strict=True)) for ws in _TO_QUARTIC[:4])
    x = jnp.argmax(samples, axis=0) * float(_FRACTIONS[1])
    for _ in range(2):
        slope, bend = ((4 * a * x + 3 * b) * x + 2 * c) * x + d, (12 * a * x + 6 * b) * x + 2 * c
        x = jnp.clip(jnp.where(bend < 0, x - slope / bend, x), 0.0, 1.0)
    return samples[0] + (((a * x + b) * x + c) * x + d) * x, x

"""Values in time that do not repeat."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Record(NamedTuple):
    """Straight lines through at least two points, and level beyond them. The values may be arrays."""

    times: Any
    values: Any

    def __call__(self, t: Any) -> jax.Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        after = jnp.clip(jnp.searchsorted(times, t), 1, len(times) - 1)
        weight = jnp.clip((t - times[after - 1]) / (times[after] - times[after - 1]), 0.0, 1.0)
        return values[after - 1] + weight * (values[after] - values[after - 1])

"""Compartments as one vector, in their author's order, as `System.labels` lists them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._tracing.system import State, System


def flatten(system: System, state: State) -> jax.Array:
    return jnp.concatenate([jnp.ravel(state[name]) for name in system.shapes])


def unflatten(system: System, flat: Any) -> dict[str, Any]:
    """The compartments of a NumPy or JAX array whose last axis is the vector."""
    ends = np.cumsum([system.size((name,)) for name in system.shapes])
    return {
        name: flat[..., start:end].reshape(flat.shape[:-1] + shape)
        for (name, shape), start, end in zip(system.shapes.items(), [0, *ends], ends, strict=False)
    }


def infected_entries(system: System) -> np.ndarray:
    return np.concatenate([np.full(system.size((name,)), name in system.infected) for name in system.shapes])

"""Which precision a call computes in."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxseason._model.errors import ModelError

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)


def is_traced(*trees: Any) -> bool:
    """Whether this call runs under one of the user's own transformations."""
    # Under `jit` even a constant becomes a tracer, though no argument need be one. Naming it runs no XLA.
    probe = checkpoint_name(np.int32(0), "probe")
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((trees, probe)))


def precision_for(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """Float64 for a call from plain Python; the user's own setting under a transformation."""
    return contextlib.nullcontext() if is_traced(*trees) else jax.enable_x64(True)


def working_dtype() -> np.dtype:
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def as_array(what: str, value: Any) -> Any:
    """`value` in the working precision: a NumPy array, unless it is traced."""
    if type(value) is float:
        return np.array(value, working_dtype())
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves([value], lambda x: x is None)):
        return jnp.asarray(value, working_dtype())
    try:
        if np.asarray(value).dtype.kind in "biuf":
            return np.array(value, working_dtype())
    except ValueError:
        pass
    raise ModelError(f"{what} must be a real number or an array of them, not {value!r}.")

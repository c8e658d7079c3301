"""Sines and cosines that a CPU can vectorise.

XLA calls the C library for one number at a time. Where each point has its own times, that would be most of
the cost of a seasonal field.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching

from jaxseason._tracing.layout import lower_by_layout

_FEWEST_VECTORISED = 8
# π in parts whose products with a small whole number are exact (Cody & Waite 1980).
_PI_HEAD = float(np.float32(math.pi))
_PI_PARTS = _PI_HEAD, math.pi - _PI_HEAD, math.sin(math.pi)
_TAYLOR = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]

_sine = core.Primitive("sine")


def sine(x: Array, quarters: int = 0) -> Array:
    """sin(x + quarters × π/2). So one quarter gives the cosine."""
    return _sine.bind(x, quarters=quarters % 4)


def _by_library(x: Array, *, quarters: int) -> Array:
    value = lax.cos(x) if quarters % 2 else lax.sin(x)
    return -value if quarters > 1 else value


def _by_polynomial(x: Array, *, quarters: int) -> Array:
    if x.size < _FEWEST_VECTORISED or x.dtype != np.float64:
        return _by_library(x, quarters=quarters)
    if x.ndim > 1 and x.shape[-1] < _FEWEST_VECTORISED:  # only the last axis is vectorised
        # XLA would write the result over an operand of the same size, and such a loop is not vectorised.
        flat = lax.optimization_barrier(jnp.pad(x.ravel(), (0, 1)))[:-1]
        return lax.optimization_barrier(_by_polynomial(flat, quarters=quarters)).reshape(x.shape)
    turns = lax.floor(x * (1 / math.pi) + (quarters + 1) / 2)
    for part in _PI_PARTS:
        x -= (turns - quarters / 2) * part
    series = 0.0
    for coefficient in _TAYLOR:
        series = (series + coefficient) * (x * x)
    sign = 1 - 2 * (turns - 2 * lax.floor(turns / 2))
    return sign * jnp.clip(x + x * series, -1.0, 1.0)


_sine.def_impl(_by_library)
_sine.def_abstract_eval(lambda x, *, quarters: x)
ad.defjvp(_sine, lambda tangent, x, *, quarters: tangent * sine(x, quarters + 1))
batching.defvectorized(_sine)
lower_by_layout(_sine, cpu=_by_polynomial, gpu=_by_library)

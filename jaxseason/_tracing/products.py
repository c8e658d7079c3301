"""Products that a GPU would round: by default, it multiplies float32 matrices with 10 bits of mantissa."""

import numpy as np
from jax import lax
from jax.extend import core

from jaxseason._tracing.control_flow import equations
from jaxseason._tracing.fingerprint import with_rules

_PRODUCTS = ("dot_general", "conv_general_dilated")
_FULL = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def has_rounded_product(jaxpr: core.Jaxpr) -> bool:
    return any(_is_rounded(equation) for code in with_rules(jaxpr) for equation in equations(code))


def _is_rounded(equation: core.JaxprEqn) -> bool:
    return (
        equation.primitive.name in _PRODUCTS
        and equation.params["precision"] != _FULL
        and any(x.aval.dtype in (np.float32, np.complex64) for x in equation.invars)  # type: ignore[attr-defined]
    )

"""One step of an explicit and of an implicit method, for a flat state."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import Radau5

Field = Callable[[jax.Array, jax.Array], jax.Array]


class TrialStep(NamedTuple):
    end: jax.Array
    error: jax.Array
    at: Callable[[jax.Array], jax.Array]  # the state at a fraction of the step


def explicit_step(field: Field, t: jax.Array, h: jax.Array, y: jax.Array) -> TrialStep:
    """Diffrax's Tsit5, with its stages unrolled so that they fuse, and pass forward derivatives."""
    tableau = diffrax.Tsit5.tableau
    slopes = [h * field(t, y)]
    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        end = y + _combine(weights, slopes)
        slopes.append(h * field(t + float(node) * h, end))
    curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=y, y1=end, k=jnp.stack(slopes))
    return TrialStep(end, _combine(tableau.b_error, slopes), curve.evaluate)


def _combine(weights: np.ndarray, slopes: list[jax.Array]) -> jax.Array:
    return sum((float(w) * slope for w, slope in zip(weights, slopes, strict=True)), jnp.zeros(()))


def implicit_step(
    field: Field, t: jax.Array, h: jax.Array, y: jax.Array, reversible: bool = False
) -> TrialStep:
    """The solver that R0 uses for stiff points."""
    end, error, dense, *_ = Radau5(reversible=reversible).step(
        diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y)), t, t + h, y, None
    )
    return TrialStep(
        end, error, Radau5.interpolation_cls(t0=jnp.zeros(()), t1=jnp.ones(()), **dense).evaluate
    )

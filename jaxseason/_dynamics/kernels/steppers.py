"""One step of an explicit and of an implicit method, for a flat state."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

Field = Callable[[jax.Array, jax.Array], jax.Array]


class Step(NamedTuple):
    end: jax.Array
    error: jax.Array
    at: Callable[[jax.Array], jax.Array]  # the state at a fraction of the step


def explicit_step(field: Field, t: jax.Array, h: jax.Array, y: jax.Array) -> Step:
    """Diffrax's Tsit5, with its stages unrolled so that they fuse, and pass forward derivatives."""
    tableau = diffrax.Tsit5.tableau
    slopes = [h * field(t, y)]
    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        end = y + _combine(weights, slopes)
        slopes.append(h * field(t + float(node) * h, end))
    curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=y, y1=end, k=jnp.stack(slopes))
    return Step(end, _combine(tableau.b_error, slopes), curve.evaluate)


def _combine(weights: np.ndarray, slopes: list[jax.Array]) -> jax.Array:
    return sum((float(w) * slope for w, slope in zip(weights, slopes, strict=True)), jnp.zeros(()))


# Radau IIA of order 5 and its error estimate: Hairer & Wanner, Solving Ordinary Differential Equations II.
_NODES = np.array([0.4 - 0.1 * 6**0.5, 0.4 + 0.1 * 6**0.5, 1.0])
_POWERS = np.arange(1, 4)
_TO_POLYNOMIAL = np.linalg.inv(_NODES[:, None] ** _POWERS)
_TO_SLOPES = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ _TO_POLYNOMIAL
_REAL_EIGENVALUE = 3 + 9 ** (1 / 3) - 3 ** (1 / 3)
_NEWTON_ITERATIONS = 5


def implicit_step(field: Field, t: jax.Array, h: jax.Array, y: jax.Array) -> Step:
    """Radau IIA. Diffrax's implicit solvers need an absolute tolerance, which a deep trough defeats."""
    slope = h * field(t, y)
    # In units of each entry's own size, pivoting mixes no rounding error of a large entry into a tiny one.
    size = jax.lax.stop_gradient(jnp.abs(y) + jnp.abs(slope) + jnp.finfo(y.dtype).tiny ** 0.5)
    jacobian = jax.lax.stop_gradient(h * jax.jacfwd(field, 1)(t, y) * size / size[:, None])
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
    stages, unconverged = _collocate(lambda node, z: h * field(t + node * h, y + size * z) / size, jacobian)
    coefficients = _times(_fresh(_TO_POLYNOMIAL), stages)
    defect = slope / size - coefficients[0]
    error = jnp.linalg.solve(_REAL_EIGENVALUE * jnp.eye(y.size) - jacobian, jax.lax.stop_gradient(defect))
    return Step(
        y + size * stages[-1],
        size * (jnp.abs(error) + unconverged),
        lambda fraction: y + size * _times(fraction ** _fresh(_POWERS), coefficients),
    )


def _collocate(slope: Field, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The change of the state at each node, by simplified Newton steps, and the size of the last one."""
    n = len(jacobian)
    factors = lu_factor(jnp.kron(_fresh(_TO_SLOPES), jnp.eye(n)) - jnp.kron(jnp.eye(3), jacobian))

    def iterate(stages: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        residual = jax.vmap(slope)(_fresh(_NODES), stages) - _times(_fresh(_TO_SLOPES), stages)
        correction = lu_solve(factors, residual.ravel()).reshape(3, n)
        return stages + correction, jnp.abs(correction).max(axis=0)

    stages, corrections = jax.lax.scan(iterate, jnp.zeros((3, n)), length=_NEWTON_ITERATIONS)
    return stages, corrections[-1]


def _fresh(constant: np.ndarray) -> jax.Array:
    """JAX may hand a shared NumPy array to a trace in the precision of an earlier one."""
    return jnp.array(constant.tolist())


def _times(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")

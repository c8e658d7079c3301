"""The dominant eigenvalue and eigenvectors of non-negative matrices, by repeated squaring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes

_MOST_SQUARINGS = 44


class Perron(NamedTuple):
    log_radius: Array
    right: Array
    left: Array
    gap: Array  # a low estimate of 1 − |second eigenvalue| / radius
    log_diagonal: Array  # of the matrix, over its radius


def perron(matrix: Array) -> Perron:
    """For matrices with a positive diagonal. A tie uses all the squarings, and is then off by 2⁻ᵏ."""
    scale = lanes.total(jnp.abs(lanes.diagonal(matrix)))
    tolerance = 10 * lanes.epsilon(matrix) ** 0.5

    def square(state: tuple) -> tuple:
        power, _, needed, count = state
        # The trace is 1, so the square's trace is 1 once a single eigenvalue is left.
        squared = lanes.materialised(lanes.product(power, power))
        trace = lanes.total(lanes.diagonal(squared))
        mixed = jnp.abs(trace - 1) > tolerance
        return squared * (1 / trace), mixed.any(), needed + mixed, count + 1

    unit = matrix * (1 / scale)
    power, _, needed, _ = lax.while_loop(
        lambda state: state[1] & (state[3] < _MOST_SQUARINGS),
        square,
        (unit, jnp.array(True), jnp.zeros_like(scale), jnp.array(0)),
    )
    radius = lanes.trace_of_product(unit, power)
    return Perron(
        log_radius=jnp.log(radius) + jnp.log(scale),
        right=_shares(lanes.total(power, 1)),
        left=_shares(lanes.total(power, 0)),
        gap=jnp.minimum(0.5, 4 * jnp.exp2(-needed)),
        log_diagonal=jnp.log(jnp.abs(lanes.diagonal(unit)) / radius),
    )


def perron_of_logs(logs: Array) -> Perron:
    """The same for a matrix given by the logarithms of its entries, which may span any range."""

    def balance(_: Array, potential: Array) -> Array:
        balanced = logs - potential[:, None] + potential[None]
        return potential + (lanes.highest(balanced, 1) - lanes.highest(balanced, 0)) / 2

    potential = lax.fori_loop(0, 4, balance, jnp.zeros_like(logs[0]))
    balanced = logs - potential[:, None] + potential[None]
    top = lanes.highest(balanced)
    found = perron(jnp.exp(balanced - top))
    log_radius = found.log_radius + top
    return found._replace(
        log_radius=log_radius,
        right=_shares_of_logs(jnp.log(found.right) + potential),
        left=_shares_of_logs(jnp.log(found.left) - potential),
        log_diagonal=lanes.diagonal(logs) - log_radius,
    )


def rough_radius(matrix: Array) -> Array:
    """The radius of any non-negative matrix to within a modest factor; exactly 0 if it is nilpotent."""

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log_radius = state
        norm = lanes.total(power)
        unit = power * jnp.where(norm == 0, 0.0, 1 / norm)
        return lanes.product(unit, unit), log_radius + jnp.log(norm) * jnp.exp2(-k.astype(norm.dtype))

    squarings = matrix.shape[0].bit_length() + 2
    return jnp.exp(lax.fori_loop(0, squarings, square, (matrix, jnp.zeros_like(matrix[0, 0])))[1])


def _shares(vector: Array) -> Array:
    return jnp.abs(vector) / lanes.total(jnp.abs(vector))


def _shares_of_logs(logs: Array) -> Array:
    return _shares(jnp.exp(logs - lanes.highest(logs)))

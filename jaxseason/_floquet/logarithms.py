"""Matrices whose entries span more decades than a float can."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxseason._floquet import lanes

_LOG_OF_ZERO = -1e30


class LogMatrix(NamedTuple):
    logs: Array
    signs: Array  # a long implicit step has small negative entries, on which its accuracy depends

    def scaled(self, log_factor: Array) -> "LogMatrix":
        return self._replace(logs=self.logs + log_factor)

    def times(self, other: "LogMatrix") -> "LogMatrix":
        a, b = lanes.materialised((self, other))
        terms = a.logs[:, :, None] + b.logs[None]
        top = lanes.highest(terms, 1)
        shares = a.signs[:, :, None] * b.signs[None] * jnp.exp(terms - top[:, None])
        logs, signs = log_matrix(lanes.total(shares, 1))
        return lanes.materialised(LogMatrix(jnp.maximum(top + logs, _LOG_OF_ZERO), signs))


def log_matrix(matrix: Array) -> LogMatrix:
    return LogMatrix(jnp.maximum(jnp.log(jnp.abs(matrix)), _LOG_OF_ZERO), jnp.sign(matrix))

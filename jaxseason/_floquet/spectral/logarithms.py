"""Matrices whose entries span more decades than a float can."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Array, Matrix
from jaxseason._tracing.fence import materialised

LOG_OF_ZERO = -1e30


class LogMatrix(NamedTuple):
    logs: Matrix
    signs: Matrix  # a long implicit step has small negative entries, on which its accuracy depends

    def scaled(self, log_factor: Array) -> "LogMatrix":
        return self._replace(logs=self.logs + log_factor)

    def times(self, other: "LogMatrix") -> "LogMatrix":
        a, b = materialised((self, other))
        terms = a.logs[:, :, None] + b.logs[None]
        top = lanes.highest(terms, 1)
        shares = a.signs[:, :, None] * b.signs[None] * jnp.exp(terms - top[:, None])
        logs, signs = log_matrix(lanes.total(shares, 1))
        return materialised(LogMatrix(jnp.maximum(top + logs, LOG_OF_ZERO), signs))


def log_matrix(matrix: Matrix) -> LogMatrix:
    return LogMatrix(jnp.maximum(jnp.log(jnp.abs(matrix)), LOG_OF_ZERO), jnp.sign(matrix))

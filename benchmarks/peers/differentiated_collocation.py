"""Reduced collocation in JAX, with the gradient by every parameter from `jax.grad`."""

from collections.abc import Callable
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from benchmarks.cases import Case, each_point
from benchmarks.equations import SCALARS
from benchmarks.peers import Solver, collocation
from benchmarks.peers.plain_jax import JAX

SETTINGS = collocation.SETTINGS
Arrays = dict[str, np.ndarray]


def solver(case: Case, nodes: int) -> Solver:
    solve = with_gradients(case, nodes)
    return lambda points: solve(points)[0]


def with_gradients(case: Case, nodes: int) -> Callable[[Arrays], tuple[np.ndarray, Arrays]]:
    model, derivative = case.equations, collocation.derivative_matrix(nodes)
    F, _ = model.linearised(0.0, 1.0, SimpleNamespace(**next(each_point(case.points(2)))), SCALARS)
    receiving = F.any(1)

    def r0(params: dict[str, jax.Array]) -> jax.Array:
        p = SimpleNamespace(**params)
        t, D = jnp.arange(nodes) * (model.period(p) / nodes), derivative / model.period(p)
        source, loss = model.orbit(t, p, JAX)
        z = jnp.linalg.solve(D + jnp.diag(loss), source)
        F, V = jax.vmap(lambda t, z: model.linearised(t, z, p, JAX))(t, z)
        transitions = block_diag(*V) + jnp.kron(D, np.eye(model.size))
        arrivals = np.kron(np.eye(nodes), np.eye(model.size)[:, receiving])
        generation = block_diag(*F[:, receiving]) @ jnp.linalg.solve(transitions, arrivals)
        return abs(jnp.linalg.eigvals(generation)).max()

    batch = jax.jit(jax.vmap(jax.value_and_grad(r0)))

    def solve(points: Arrays) -> tuple[np.ndarray, Arrays]:
        columns = np.broadcast_arrays(*(np.asarray(value, float) for value in points.values()))
        with jax.enable_x64(True):
            return jax.device_get(batch(dict(zip(points, columns, strict=True))))

    return solve

"""`vmap` of adaptive Tsit5, 22 bisections of ln λ, and `eigvals`."""

from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cases import Case
from benchmarks.equations import Entries, Equations, backend
from benchmarks.peers import Solver

SETTINGS = (1e-7, 1e-8, 1e-9)  # Tsit5's rtol
BISECTIONS = 22  # leave at most 5.5e-7 of a bracket that spans a factor of 100


def _matrix(size: int, entries: Entries) -> jax.Array:
    return jnp.array([[entries.get((row, column), 0.0) for column in range(size)] for row in range(size)])


JAX = backend(jnp, jnp.maximum, _matrix, jnp.multiply)


def solver(case: Case, rtol: float) -> Solver:
    @jax.jit
    def batch(swept: dict[str, Any], fixed: dict[str, Any]) -> jax.Array:
        return jax.vmap(lambda point: _r0(case, SimpleNamespace(**point, **fixed), rtol))(swept)

    def solve(points: dict[str, Any]) -> np.ndarray:
        swept = {name: value for name, value in points.items() if np.ndim(value)}
        with jax.enable_x64(True):
            return np.asarray(batch(swept, {name: points[name] for name in points.keys() - swept.keys()}))

    return solve


def _r0(case: Case, p: Any, rtol: float) -> jax.Array:
    model = case.equations
    start = jnp.eye(model.size), _orbit_start(model, p, rtol)

    def rates(t: jax.Array, y: tuple, weight: jax.Array) -> tuple:
        X, z = y
        F, V = model.linearised(t, z, p, JAX)
        source, loss = model.orbit(t, p, JAX) if model.orbit else (0.0, 0.0)
        return (weight * F - V) @ X, source - loss * z

    def bisect(_: int, ends: jax.Array) -> jax.Array:
        middle = ends.mean()
        monodromy, _ = _integrate(rates, start, model.period(p), rtol, jnp.exp(-middle))
        grows = jnp.abs(jnp.linalg.eigvals(monodromy)).max() > 1
        return jnp.where(grows, ends.at[0].set(middle), ends.at[1].set(middle))

    return jnp.exp(jax.lax.fori_loop(0, BISECTIONS, bisect, jnp.log(jnp.array(case.bracket))).mean())


def _orbit_start(model: Equations, p: Any, rtol: float) -> jax.Array:
    def rates(t: jax.Array, y: tuple, _: None) -> tuple:
        source, loss = model.orbit(t, p, JAX)
        return source - loss * y[0], loss

    if model.orbit is None:
        return jnp.zeros(())
    end, decay = _integrate(rates, (jnp.zeros(()), jnp.zeros(())), model.period(p), rtol)
    return end / -jnp.expm1(-decay)


def _integrate(rates: Any, start: tuple, period: Any, rtol: float, args: Any = None) -> tuple:
    options = dict(stepsize_controller=diffrax.PIDController(rtol, rtol / 100), adjoint=diffrax.ForwardMode())
    term, method = diffrax.ODETerm(rates), diffrax.Tsit5()
    solution = diffrax.diffeqsolve(term, method, 0.0, period, None, start, args, throw=False, **options)
    return jax.tree.map(lambda saved: saved[0], solution.ys)

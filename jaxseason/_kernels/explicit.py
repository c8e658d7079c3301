"""The first pass's method: Lawson's explicit Runge–Kutta method of order 5.

Its stability interval, 5.6, is long for six stages, and stability is what sets the step over a long period.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._kernels import lanes
from jaxseason._kernels.linearised import Drift, Dynamics, Linear
from jaxseason._kernels.mesh import Mesh, Nodes, Step, march
from jaxseason._kernels.perron import Perron, perron

LONGEST_STABLE_STEP = 4.5  # times the fastest rate

_COUPLING = (
    (),
    (1 / 2,),
    (3 / 16, 1 / 16),
    (0, 0, 1 / 2),
    (0, -3 / 16, 6 / 16, 9 / 16),
    (1 / 7, 4 / 7, 6 / 7, -12 / 7, 8 / 7),
)
_WEIGHTS = (7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90)
_FRACTIONS = (0, 1 / 2, 1 / 4, 1 / 2, 3 / 4, 1)


def follow(drift: Drift | None, step: Step, y: Array) -> Nodes:
    """One step of the uninfected."""
    times = tuple(step.time(fraction) for fraction in _FRACTIONS)
    if drift is None:
        return Nodes(times, (y,) * len(times), _WEIGHTS, jnp.zeros_like(y))
    rates = drift.tapped or drift.rates
    states, change = _stages(lambda i, y: rates(times[i], y), step, y)
    return Nodes(times, states, _WEIGHTS, change)


def propagate(linear: Linear, step: Step, nodes: Nodes, x: Array, *, direction_only: bool = False) -> Array:
    """One step of x' = linear(t, y, x), with y at these nodes."""
    return x + _stages(lambda i, x: linear(nodes.times[i], nodes.states[i], x), step, x)[1]


def monodromy(dynamics: Dynamics, mesh: Mesh, y: Array, size: int) -> Perron:
    def advance(step: Step, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, x = state
        nodes = follow(dynamics.drift, step, y)
        return y + nodes.change, propagate(dynamics.linear, step, nodes, x)

    found = perron(march(mesh, advance, (y, lanes.identity(size, y.shape[-1])))[1])
    # A zero on the diagonal is an underflow, which may have wiped out the strain that ends up dominant.
    whole = jnp.isfinite(found.log_diagonal).all(0)
    return found._replace(log_radius=jnp.where(whole, found.log_radius, jnp.nan))


def _stages(rates: Callable[[int, Array], Array], step: Step, z: Array) -> tuple[tuple[Array, ...], Array]:
    """The value of z at each stage, and its change over the step."""
    values: list[Array] = []
    slopes: list[Array] = []

    def blend(weights: Sequence[float]) -> Array:
        return step.length * lanes.add_up(w * slope for w, slope in zip(weights, slopes, strict=True) if w)

    for i, weights in enumerate(_COUPLING):
        # The barriers keep XLA from recomputing every earlier stage inside each later one.
        values.append(lax.optimization_barrier(z + blend(weights)) if weights else z)
        slopes.append(lax.optimization_barrier(rates(i, values[i])))
    return tuple(values), blend(_WEIGHTS)

"""The first pass's method: Lawson's explicit Runge–Kutta method of order 5.

Its stability interval, 5.6, is long for six stages, and stability is what sets the step over a long period.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseason._floquet import lanes
from jaxseason._floquet.linearised import Dynamics, Linear
from jaxseason._floquet.marching import march
from jaxseason._floquet.mesh import Mesh, Nodes, Step
from jaxseason._floquet.perron import Perron, perron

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


def follow(dynamics: Dynamics, step: Step, y: Array) -> Nodes:
    """One step of the uninfected."""
    drift, distinct = dynamics.drift, sorted(set(_FRACTIONS))
    moments = dynamics.moments([step.time(fraction) for fraction in distinct])
    times = tuple(moments[distinct.index(fraction)] for fraction in _FRACTIONS)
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
        nodes = follow(dynamics, step, y)
        return y + nodes.change, propagate(dynamics.linear, step, nodes, x)

    found = perron(march(mesh, advance, (y, lanes.identity(size, y.shape[-1])))[1])
    # A zero on the diagonal is an underflow, which may have wiped out the strain that ends up dominant.
    whole = lanes.everywhere(jnp.isfinite(found.log_diagonal))
    return found._replace(log_radius=jnp.where(whole, found.log_radius, jnp.nan))


def _recursion() -> list[tuple[list[float], float]]:
    """The method in Shu and Osher's form: each move from the earlier moves and the newest slope alone."""
    table = np.array([[*row, *[0] * (len(_WEIGHTS) - len(row))] for row in (*_COUPLING[1:], _WEIGHTS)])
    shares = [np.linalg.solve(table[:i, :i].T, row[:i]).tolist() for i, row in enumerate(table)]
    return list(zip(shares, table.diagonal().tolist(), strict=True))


_RECURSION = _recursion()


def _stages(rates: Callable[[int, Array], Array], step: Step, z: Array) -> tuple[tuple[Array, ...], Array]:
    """The value of z at each stage, and its change over the step. No slope is stored: a stage is one loop."""
    values: list[Array] = []
    moves: list[Array] = []
    for i, (shares, weight) in enumerate(_RECURSION):
        moves[-1:] = lanes.materialised(moves[-1:])
        values.append(z + moves[-1] if moves else z)
        earlier = [share * move for share, move in zip(shares, moves, strict=True) if abs(share) > 1e-12]
        moves.append(lanes.add_up([*earlier, weight * step.length * rates(i, values[i])]))
    return tuple(values), moves[-1]

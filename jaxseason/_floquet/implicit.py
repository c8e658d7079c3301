"""The second pass's method: Radau IIA of order 5, for stiff fields and for swings that would overflow."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseason._floquet import lanes, strains
from jaxseason._floquet.linearised import Drift, Dynamics, Linear, Rates, matrix_of
from jaxseason._floquet.logarithms import LogMatrix, log_matrix
from jaxseason._floquet.marching import march
from jaxseason._floquet.mesh import Mesh, Nodes, Step
from jaxseason._floquet.perron import Perron, perron_of_logs
from jaxseason._tracing.moments import Moment

_FRACTIONS = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = _FRACTIONS[:, None] ** np.arange(1, 4)
# A collocation method: each row integrates the polynomial through the nodes.
_COUPLING = (_POWERS / np.arange(1, 4)) @ np.linalg.inv(_POWERS / _FRACTIONS[:, None])
_OPENING_SLOPE = np.linalg.inv(_POWERS)[0]
_FILTER = 0.2749  # the real eigenvalue of the coupling
_NEWTON_STEPS = 12


def follow(dynamics: Dynamics, step: Step, y: Array) -> Nodes:
    """One step of the uninfected."""
    drift, times = dynamics.drift, tuple(dynamics.moments([step.time(float(share)) for share in _FRACTIONS]))
    moves = jnp.zeros((3, *y.shape)) if drift is None else _nonlinear_moves(drift, step, times, y)
    return Nodes(times, tuple(y + moves), tuple(_COUPLING[-1].tolist()), moves[-1])


def propagate(linear: Linear, step: Step, nodes: Nodes, x: Array, *, direction_only: bool = False) -> Array:
    """One step of x' = linear(t, y, x). With `direction_only`, the result is off by a positive factor."""
    matrices = matrices_at(linear, nodes, x.shape[0])
    return stages(without_growth(matrices, step, None)[0] if direction_only else matrices, step, x)[-1]


def monodromy(dynamics: Dynamics, mesh: Mesh, y: Array, size: int) -> Perron:
    """The product is kept as logarithms, so that no strain is lost however far it dips."""
    unit = lanes.identity(size, y.shape[-1])

    def advance(step: Step, state: tuple[Array, LogMatrix, Array]) -> tuple[Array, LogMatrix, Array]:
        y, so_far, log_scale = state
        nodes = follow(dynamics, step, y)
        matrices, growth = without_growth(matrices_at(dynamics.linear, nodes, size), step, mesh.reach)
        factor, fastest = log_matrix(stages(matrices, step, unit)[-1]), lanes.highest(growth)
        so_far = factor.scaled((growth - fastest)[:, None] * step.length).times(so_far)
        top = lanes.highest(so_far.logs)
        return y + nodes.change, so_far.scaled(-top), log_scale + top + fastest * step.length

    _, whole, log_scale = march(mesh, advance, (y, log_matrix(unit), jnp.zeros(y.shape[-1])))
    found = perron_of_logs(whole.logs)
    return found._replace(log_radius=found.log_radius + log_scale)


def matrices_at(linear: Linear, nodes: Nodes, size: int) -> Array:
    return _at_nodes(lambda t, y: matrix_of(linear, t, y, size), nodes.times, nodes.states)


def without_growth(matrices: Array, step: Step, reach: Array | None) -> tuple[Array, Array]:
    """The matrices less each strain's growth rate in mid-step, and those rates, which are integrated exactly.

    Nothing then grows within the step, so the method, which damps all that is fast, damps only what decays.
    """
    reach = jnp.ones_like(matrices[0, ..., :1]) if reach is None else reach
    matrices = strains.apart(matrices, reach)
    middle = lax.stop_gradient(matrices[1])
    unit = lanes.identity(middle.shape[0], 1)
    pace = 1.1 * lanes.speed(middle) * step.length + 1
    squarings = jnp.log2(jnp.where(jnp.isfinite(pace), pace, 1.0).max()) + 6
    radius = strains.radii(
        jnp.abs(unit + middle * step.length / pace), reach, jnp.ceil(squarings).astype(int)
    )
    growth = lax.stop_gradient(jnp.where(step.length > 0, (radius - 1) * pace / step.length, 0.0))
    return matrices - growth[:, None] * unit, growth


def stages(matrices: Array, step: Step, x: Array) -> Array:
    """x at the three nodes."""
    return _solve_stages(matrices, step, jnp.broadcast_to(x, (3, *x.shape)))


def local_error(matrix: Array, step: Step, slope: Array, moves: Array) -> Array:
    """Hairer and Wanner's estimate: the defect at the step's opening, with its stiff parts filtered out."""
    defect = step.length * slope - lanes.add_up(float(w) * moves[i] for i, w in enumerate(_OPENING_SLOPE))
    damper = lanes.identity(matrix.shape[0], 1) - _FILTER * step.length * matrix
    return _FILTER * lanes.solve(damper, defect[:, None])[:, 0]


def _at_nodes(function: Rates, times: tuple[Moment, ...], states: Iterable[Array]) -> Array:
    """Not by `vmap`, under which JAX 0.10 counts a `custom_vjp`'s constant results once for each node."""
    return jnp.stack([function(t, y) for t, y in zip(times, states, strict=True)])


def _coupling() -> Array:
    """From a list: JAX remembers an array's conversion, even when the precision has changed since."""
    return jnp.array(_COUPLING.tolist())


def _solve_stages(matrices: Array, step: Step, right: Array) -> Array:
    _, size, columns, width = right.shape
    blocks = _coupling()[:, None, :, None, None] * matrices.swapaxes(0, 1)[None]
    system = lanes.identity(3 * size, 1) - step.length * blocks.reshape(3 * size, 3 * size, width)
    return lanes.solve(system, right.reshape(3 * size, columns, width)).reshape(right.shape)


def _nonlinear_moves(drift: Drift, step: Step, times: tuple[Moment, ...], y: Array) -> Array:
    """Each stage less y, by Newton's method; NaN where that fails."""

    def residual(y: Array, moves: Array, rates: Rates) -> Array:
        slopes = _at_nodes(rates, times, y + moves)
        return moves - step.length * lanes.total(_coupling()[:, :, None, None] * slopes[None], 1)

    def correction(moves: Array, residual: Array) -> Array:
        jacobians = _at_nodes(lambda t, y: matrix_of(drift.derivative, t, y, len(y)), times, fixed + moves)
        return _solve_stages(jacobians, step, residual[:, :, None])[:, :, 0]

    def iterate(state: tuple) -> tuple:
        moves, _, count = state
        change = correction(moves, residual(fixed, moves, drift.rates))
        reach = lanes.highest(jnp.abs(moves - change), 0)
        size = lanes.largest(lanes.ratio(jnp.abs(change), jnp.abs(fixed) + reach))
        return moves - change, size > 0.1 * lanes.epsilon(y) ** 0.5, count + 1

    fixed = lax.stop_gradient(y)
    start = jnp.zeros((3, *y.shape)), jnp.ones(y.shape[-1], bool), jnp.array(0)
    moves, unsettled, _ = lax.while_loop(lambda s: s[1].any() & (s[2] < _NEWTON_STEPS), iterate, start)
    if drift.tapped is not None:
        # One more step from the solution leaves it as it is, and carries its implicit derivative.
        moves -= correction(moves, residual(y, moves, drift.tapped))
    return jnp.where(unsettled, jnp.nan, moves)

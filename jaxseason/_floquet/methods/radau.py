"""Radau IIA of order 5, as a diffrax solver (Hairer & Wanner, Solving Ordinary Differential Equations II).

The three stages solve Yᵢ = y + h Σⱼ aᵢⱼ f(t + cⱼ h, Yⱼ), and the last is the step's end. The method is
L-stable.
"""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.shapes import Index, Mask, Matrix, Reals, StageMatrices, StageVectors, Vector
from jaxseason._tracing.fence import materialised

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = _NODES[:, None] ** np.arange(1, 4)
# Lists, since JAX remembers an array's conversion even when the precision has changed since.
FRACTIONS: list[float] = _NODES.tolist()
# A collocation method: each row integrates the polynomial through the nodes.
COUPLING: list[list[float]] = (
    (_POWERS / np.arange(1, 4)) @ np.linalg.inv(_POWERS / _NODES[:, None])
).tolist()
_TO_POLYNOMIAL: list[list[float]] = np.linalg.inv(_POWERS).tolist()
_FILTER = 0.2749  # the real eigenvalue of the coupling
_NEWTON_STEPS = 12


class Cubic(diffrax.AbstractLocalInterpolation):
    """The cubic through a step's start and its three stages."""

    t0: Reals  # type: ignore[misc]
    t1: Reals  # type: ignore[misc]
    y0: PyTree
    increments: PyTree  # each stage less y0, along a first axis

    def evaluate(self, t0: Reals, t1: Reals | None = None, left: bool = True) -> PyTree:  # type: ignore[override]
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = lanes.ratio(jnp.asarray(t0 - self.t0), self.t1 - self.t0)

        def value(y0: Vector, increments: StageVectors) -> Vector:
            return y0 + lanes.add_up(share ** (k + 1) * c for k, c in enumerate(coefficients(increments)))

        return jax.tree.map(value, self.y0, self.increments)


class Radau5(diffrax.AbstractAdaptiveSolver):
    """An implicit solver whose Newton iteration needs no absolute tolerance.

    diffrax's implicit solvers need an absolute tolerance, which a deep trough defeats. Here Newton's method
    holds each entry to its own size, and the step is NaN where it fails.

    Attributes:
        in_lanes: The state is an array of [rows, lanes], in which each lane is a system of its own, with its
        own
            times. Otherwise it is any array or tree of them.
    """

    in_lanes: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Cubic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(self, *_: object) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Reals, y0: Vector, args: PyTree) -> Vector:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: diffrax.AbstractTerm, t0: Reals, t1: Reals, y0: PyTree, args: PyTree, *_: object
    ) -> tuple:
        length = terms.contr(t0, t1)
        if self.in_lanes:
            increments, error = _stages(lambda t, y: terms.vf(t, y, args), t0, t1, length, y0)
        else:
            flat, unravel = ravel_pytree(y0)

            def rates(t: Reals, y: Vector) -> Vector:
                return ravel_pytree(terms.vf(t, unravel(y[:, 0]), args))[0][:, None]

            increments, error = _stages(rates, t0, t1, length, flat[:, None])
            increments, error = jax.vmap(unravel)(increments[..., 0]), unravel(error[:, 0])
        y1 = jax.tree.map(lambda y, increments: y + increments[-1], y0, increments)
        return y1, error, dict(y0=y0, increments=increments), None, diffrax.RESULTS.successful


def _stages(
    rates: Callable[[Reals, Vector], Vector], t0: Reals, t1: Reals, length: Reals, y0: Vector
) -> tuple[StageVectors, Vector]:
    """Each stage less y0, and the step's estimated error."""

    def with_jacobian(t: Reals, y: Vector) -> tuple[Vector, Matrix]:
        unit = materialised(jnp.broadcast_to(lanes.identity(y), (len(y), *y.shape)))
        along = jax.vmap(lambda column: jax.jvp(lambda y: rates(t, y), (y,), (column,)), 1, (None, 1))
        slope, jacobian = along(unit)
        return slope, lax.stop_gradient(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))

    times = jnp.stack([t0 + fraction * (t1 - t0) for fraction in FRACTIONS])
    increments = _newton(lambda states: jax.vmap(with_jacobian)(times, states), length, y0)
    slope, jacobian = with_jacobian(t0, y0)
    return increments, local_error(jacobian, length, slope, increments)


def coefficients(increments: StageVectors) -> tuple[Vector, ...]:
    """Of θ, θ² and θ³ in the cubic through the stages, where θ is the share of the step."""
    return tuple(_weighted(row, increments) for row in _TO_POLYNOMIAL)


def linear_stages(matrices: StageMatrices, length: Reals, x: Matrix) -> StageMatrices:
    """The stages of x' = A x, given A at the three nodes."""
    return solve_stages(stage_matrix(matrices, length), jnp.broadcast_to(x, (3, *x.shape)))


def stage_matrix(matrices: StageMatrices, length: Reals) -> Matrix:
    """The matrix of the equations for all three stages."""
    _, size, _, width = matrices.shape
    blocks = jnp.array(COUPLING)[:, None, :, None, None] * matrices.swapaxes(0, 1)[None]
    return jnp.eye(3 * size)[:, :, None] - length * blocks.reshape(3 * size, 3 * size, width)


def solve_stages(system: Matrix, right: StageMatrices) -> StageMatrices:
    solved = lanes.solve(system, right.reshape(len(system), *right.shape[2:]))
    return solved.reshape(*right.shape[:3], -1)


def local_error(matrix: Matrix, length: Reals, slope: Vector, increments: StageVectors) -> Vector:
    """Hairer and Wanner's estimate: the defect at the step's opening, with its stiff parts filtered out."""
    defect = lax.stop_gradient(length * slope - _weighted(_TO_POLYNOMIAL[0], increments))
    damper = lanes.identity(matrix) - _FILTER * lax.stop_gradient(length) * matrix
    return _FILTER * lanes.solve(damper, defect[:, None])[:, 0]


def _weighted(weights: list[float], stages: StageVectors) -> Vector:
    return lanes.add_up(weight * stages[i] for i, weight in enumerate(weights))


def _newton(
    linearised: Callable[[StageVectors], tuple[StageVectors, StageMatrices]], length: Reals, y: Vector
) -> StageVectors:
    """Each stage less y."""

    def improve(state: tuple[StageVectors, Mask, Index]) -> tuple[StageVectors, Mask, Index]:
        increments, _, count = state
        slopes, jacobians = linearised(y + increments)
        residual = increments - length * jnp.stack([_weighted(row, slopes) for row in COUPLING])
        change = solve_stages(stage_matrix(jacobians, lax.stop_gradient(length)), residual[:, :, None])[
            :, :, 0
        ]
        increments -= change
        change, scale = lax.stop_gradient((change, jnp.abs(y) + jnp.abs(increments).max(0)))
        size = lanes.largest(lanes.ratio(jnp.abs(change), scale))
        return increments, size > 0.1 * lanes.epsilon() ** 0.5, count + 1

    start = jnp.zeros((3, *y.shape)), jnp.ones(y.shape[-1], bool), jnp.array(0)
    increments, unsettled, _ = lax.while_loop(lambda s: s[1].any() & (s[2] < _NEWTON_STEPS), improve, start)
    return jnp.where(unsettled, jnp.nan, increments)

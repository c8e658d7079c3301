"""Radau IIA of order 5, as a diffrax solver (Hairer & Wanner, Solving Ordinary Differential Equations II).

The three stages solve Yᵢ = y + h Σⱼ aᵢⱼ f(t + cⱼ h, Yⱼ), and the last is the step's end. The method is
L-stable.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import FEWEST_BUSY_LANES
from jaxseason._floquet.batching.shapes import Index, Mask, Matrix, Reals, StageMatrices, StageVectors, Vector
from jaxseason._floquet.batching.sparse import Sparse
from jaxseason._floquet.methods import elimination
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
_VALUES, _VECTORS = np.linalg.eig(COUPLING)
_REAL = abs(_VALUES.imag).argmin()
_FILTER = float(_VALUES[_REAL].real)  # the real eigenvalue of the coupling,
_FILTER_VECTOR: list[float] = (_VECTORS[:, _REAL] / _VECTORS[-1, _REAL]).real.tolist()  # and its vector
_NEWTON_STEPS = 12
_MOST_UNROLLED_PRODUCTS = 64  # of blocks. More take too long to compile

Jacobians = Sparse | StageMatrices  # at the three nodes
JacobianKind = TypeVar("JacobianKind", bound=Jacobians)
# From b to the Z that solves Zᵢ − h Σⱼ aᵢⱼ Jⱼ Zⱼ = bᵢ, for each column.
StageSolver = Callable[[StageMatrices], StageMatrices]


class Damping(NamedTuple):
    """For unknowns that are logarithms, where a full step of Newton's method could overshoot by far."""

    unit: Vector  # 1 for those, else 0
    ceiling: Vector  # an increment beyond which a move of d is cut to 2 d / (2 + d)
    most_steps: int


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
            own times. Otherwise it is any array or tree of them.
        reversible: Differentiate the stages' equations, and not the iteration, as reverse mode needs.
    """

    in_lanes: bool = eqx.field(static=True, default=False)
    reversible: bool = eqx.field(static=True, default=False)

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
            increments, error = _stages(
                lambda t, y: terms.vf(t, y, args), t0, t1, length, y0, self.reversible
            )
        else:
            flat, unravel = ravel_pytree(y0)

            def rates(t: Reals, y: Vector) -> Vector:
                return ravel_pytree(terms.vf(t, unravel(y[:, 0]), args))[0][:, None]

            increments, error = _stages(rates, t0, t1, length, flat[:, None], self.reversible)
            increments, error = jax.vmap(unravel)(increments[..., 0]), unravel(error[:, 0])
        y1 = jax.tree.map(lambda y, increments: y + increments[-1], y0, increments)
        return y1, error, dict(y0=y0, increments=increments), None, diffrax.RESULTS.successful


def _stages(
    rates: Callable[[Reals, Vector], Vector],
    t0: Reals,
    t1: Reals,
    length: Reals,
    y0: Vector,
    reversible: bool,
) -> tuple[StageVectors, Vector]:
    """Each stage less y0, and the step's estimated error."""

    def with_jacobian(t: Reals, y: Vector) -> tuple[Vector, Matrix]:
        unit = materialised(jnp.broadcast_to(lanes.identity(y), (len(y), *y.shape)))
        along = jax.vmap(lambda column: jax.jvp(lambda y: rates(t, y), (y,), (column,)), 1, (None, 1))
        slope, jacobian = along(unit)
        return slope, lax.stop_gradient(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))

    times = jnp.stack([t0 + fraction * (t1 - t0) for fraction in FRACTIONS])
    at_nodes = functools.partial(jax.vmap(with_jacobian), times)
    if reversible:
        found, jacobians = newton(lambda y: lax.stop_gradient(at_nodes(y)), *lax.stop_gradient((length, y0)))
        # One more step of Newton's method has the derivative of the solution itself.
        increments, slopes = jnp.nan_to_num(found), jax.vmap(rates)(times, y0 + jnp.nan_to_num(found))
        defect = length * jnp.stack([_weighted(row, slopes) for row in COUPLING]) - increments
        increments = found + stage_solver(jacobians, lax.stop_gradient(length))(defect[:, :, None])[:, :, 0]
    else:
        increments = newton(at_nodes, length, y0)[0]
    slope, jacobian = with_jacobian(t0, y0)
    damper = lanes.identity(jacobian) - _FILTER * lax.stop_gradient(length) * jacobian
    return increments, lanes.solve(damper, _defect(length, slope, increments)[:, None])[:, 0]


def coefficients(increments: StageVectors) -> tuple[Vector, ...]:
    """Of θ, θ² and θ³ in the cubic through the stages, where θ is the share of the step."""
    return tuple(_weighted(row, increments) for row in _TO_POLYNOMIAL)


def linear_stages(solve: StageSolver, x: Matrix) -> StageMatrices:
    """The stages of x' = J x."""
    return solve(jnp.broadcast_to(x, (3, *x.shape)))


def stage_solver(jacobians: Jacobians, length: Reals) -> StageSolver:
    if isinstance(jacobians, Sparse):
        size, (_, count, width) = jacobians.pattern.size, jacobians.entries.shape
        if width >= FEWEST_BUSY_LANES and count <= _MOST_UNROLLED_PRODUCTS:
            places = list(
                zip(jacobians.pattern.rows.tolist(), jacobians.pattern.columns.tolist(), strict=True)
            )
            if elimination.products_needed(places, size) <= _MOST_UNROLLED_PRODUCTS:
                return _sparse_solver(
                    dict(zip(places, jacobians.entries.swapaxes(0, 1), strict=True)), size, length
                )
        jacobians = jax.vmap(Sparse.dense)(jacobians)
    return functools.partial(solve_stages, stage_matrix(jacobians, length))


def _sparse_solver(entries: dict[elimination.Place, Vector], size: int, length: Reals) -> StageSolver:
    """Each entry of the Jacobian makes one block, over the stages."""
    coupling = jnp.array(COUPLING)[:, :, None]
    solve = elimination.factorised({place: -length * x * coupling for place, x in entries.items()}, size)
    return lambda right: jnp.stack(materialised(solve(list(right.swapaxes(0, 1)))), 1)


def stage_matrix(matrices: StageMatrices, length: Reals) -> Matrix:
    """The matrix of the equations for all three stages."""
    _, size, _, width = matrices.shape
    blocks = jnp.array(COUPLING)[:, None, :, None, None] * matrices.swapaxes(0, 1)[None]
    return jnp.eye(3 * size)[:, :, None] - length * blocks.reshape(3 * size, 3 * size, width)


def solve_stages(system: Matrix, right: StageMatrices) -> StageMatrices:
    solved = lanes.solve(system, right.reshape(len(system), *right.shape[2:]))
    return solved.reshape(*right.shape[:3], -1)


def local_error(solve: StageSolver, length: Reals, slope: Vector, increments: StageVectors) -> Vector:
    """Hairer and Wanner's estimate: the defect at the step's opening, with its stiff parts filtered out.

    Along the coupling's real eigenvector, solving for the stages applies their filter (1 − γ h J)⁻¹.
    """
    defect = _defect(length, slope, increments)
    return solve(jnp.stack([share * defect for share in _FILTER_VECTOR])[:, :, None])[-1, :, 0]


def _defect(length: Reals, slope: Vector, increments: StageVectors) -> Vector:
    return _FILTER * lax.stop_gradient(length * slope - _weighted(_TO_POLYNOMIAL[0], increments))


def _weighted(weights: list[float], stages: StageVectors) -> Vector:
    return lanes.add_up(weight * stages[i] for i, weight in enumerate(weights))


class _Iterate(NamedTuple, Generic[JacobianKind]):
    increments: StageVectors
    jacobians: JacobianKind
    unsettled: Mask
    turns: Index


def newton(
    linearised: Callable[[StageVectors], tuple[StageVectors, JacobianKind]],
    length: Reals,
    y: Vector,
    damping: Damping | None = None,
) -> tuple[StageVectors, JacobianKind]:
    """Each stage less y, or NaN where the iteration fails; and the Jacobians there."""

    def improve(state: _Iterate) -> _Iterate:
        slopes, jacobians = linearised(y + state.increments)
        wished = length * jnp.stack([_weighted(row, slopes) for row in COUPLING])
        solve = stage_solver(jacobians, lax.stop_gradient(length))
        change = solve((wished - state.increments)[:, :, None])[:, :, 0]
        increments = state.increments + change
        if damping is not None:
            excess = jnp.maximum(increments - jnp.maximum(state.increments, damping.ceiling), 0)
            increments -= excess * excess / (excess + 2)
        change, scale = lax.stop_gradient((change, unit + jnp.abs(y) + lanes.largest(jnp.abs(increments), 0)))
        size = lanes.largest(lanes.ratio(jnp.abs(change), scale))
        return _Iterate(increments, jacobians, size > 0.1 * lanes.epsilon() ** 0.5, state.turns + 1)

    most, unit = (damping.most_steps, damping.unit) if damping else (_NEWTON_STEPS, 0.0)
    zero = jnp.zeros((3, *y.shape))
    linearised = jax.jit(linearised)  # so that finding the shapes does not trace it a second time
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), linearised.eval_shape(y + zero)[1])
    start = _Iterate(zero, blank, jnp.ones(y.shape[-1], bool), jnp.array(0))
    end = lax.while_loop(lambda state: state.unsettled.any() & (state.turns < most), improve, start)
    return jnp.where(end.unsettled, jnp.nan, end.increments), end.jacobians

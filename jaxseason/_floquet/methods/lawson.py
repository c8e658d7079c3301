"""Lawson's explicit Runge–Kutta method of order 5, as a diffrax solver."""

import operator
from collections.abc import Callable, Sequence
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxseason._floquet.batching import lanes
from jaxseason._tracing.fence import materialised

COUPLING = (
    (0, 0, 0, 0, 0, 0),
    (1 / 2, 0, 0, 0, 0, 0),
    (3 / 16, 1 / 16, 0, 0, 0, 0),
    (0, 0, 1 / 2, 0, 0, 0),
    (0, -3 / 16, 6 / 16, 9 / 16, 0, 0),
    (1 / 7, 4 / 7, 6 / 7, -12 / 7, 8 / 7, 0),
)
WEIGHTS = (7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90)
FRACTIONS = (0, 1 / 2, 1 / 4, 1 / 2, 3 / 4, 1)
LONGEST_STABLE_STEP = 4.5  # times the fastest rate


def _shu_osher_form() -> list[tuple[list[float], float]]:
    """Each stage's increment from the earlier ones and the newest slope alone, so no slope is stored."""
    table = np.array([*COUPLING[1:], WEIGHTS])
    shares = [np.linalg.solve(table[:i, :i].T, row[:i]).tolist() for i, row in enumerate(table)]
    return list(zip(shares, table.diagonal().tolist(), strict=True))


_RECURSION = _shu_osher_form()


class Stages(diffrax.LocalLinearInterpolation):
    """The values at a step's stages, and its change, beside diffrax's straight line between the ends."""

    stages: tuple[PyTree, ...]
    change: PyTree


class Lawson5(diffrax.AbstractSolver):
    """Six stages, and a stability interval of 5.6 (Lawson 1966, SIAM J. Numer. Anal. 3:593).

    That is long for their number, and stability is what sets the step over a long period. It has no error
    estimate. The times may be arrays that broadcast against the last axis of the state.

    Attributes:
        unrolled: Compile the field once for each stage, and not once for all. On a CPU that runs up
            to twice as fast, but compiles three times as long. On a GPU it spares most launches.
    """

    unrolled: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Stages

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def init(self, *_: object) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Array, y0: PyTree, args: PyTree) -> PyTree:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, y0: PyTree, args: PyTree, *_: object
    ) -> tuple:
        def push(fraction: float | Array, y: PyTree, weight: float) -> PyTree:
            return terms.vf_prod(t0 + fraction * (t1 - t0), y, args, weight * terms.contr(t0, t1))

        stages, change = (_unrolled if self.unrolled else _rolled)(push, y0)
        y1 = jax.tree.map(jnp.add, y0, change)
        return y1, None, dict(y0=y0, y1=y1, stages=stages, change=change), None, diffrax.RESULTS.successful


def _unrolled(push: Callable[..., PyTree], y0: PyTree) -> tuple[tuple[PyTree, ...], PyTree]:
    # With an increment of 0 the first stage is the same code as the others, which XLA then compiles once.
    stages, increments = list[PyTree](), [jax.tree.map(jnp.zeros_like, y0)]
    for fraction, (shares, weight) in zip(FRACTIONS, _RECURSION, strict=True):
        increments[-1] = materialised(increments[-1])
        stages.append(jax.tree.map(jnp.add, y0, increments[-1]))
        increments.append(combined([0, *shares, 1], [*increments, push(fraction, stages[-1], weight)]))
    return (y0, *stages[1:]), increments[-1]


def _rolled(push: Callable[..., PyTree], y0: PyTree) -> tuple[tuple[PyTree, ...], PyTree]:
    def each(pushes: PyTree) -> list[PyTree]:
        return [jax.tree.map(operator.itemgetter(k), pushes) for k in range(len(WEIGHTS))]

    def stage(i: Array, pushes: PyTree) -> PyTree:
        fraction, *shares = jnp.array([[c, *row[:-1]] for c, row in zip(FRACTIONS, COUPLING, strict=True)])[i]
        y = materialised(combined([1, *shares], [y0, *each(pushes)[:-1]]))
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, i, 0, allow_negative_indices=False),
            pushes,
            push(fraction, y, 1),
        )

    blank = jax.tree.map(lambda y: jnp.zeros_like(y, shape=(len(WEIGHTS), *y.shape)), y0)
    pushes = each(lax.fori_loop(0, len(WEIGHTS), stage, blank))
    return tuple(combined([1, *row], [y0, *pushes]) for row in COUPLING), combined(WEIGHTS, pushes)


def hermite(change: Array, opening: Array, closing: Array) -> tuple[Array, Array, Array]:
    """The coefficients of θ, θ² and θ³ in the cubic that has this change, and these slopes at 0 and 1."""
    return opening, 3 * change - 2 * opening - closing, opening + closing - 2 * change


def combined(shares: Sequence[float | Array], trees: list[PyTree]) -> PyTree:
    """Their weighted sum, without those whose share is known to be 0."""
    used = [k for k, share in enumerate(shares) if not isinstance(share, float | int) or abs(share) > 1e-12]
    return jax.tree.map(lambda *leaves: lanes.add_up(shares[k] * leaves[k] for k in used), *trees)

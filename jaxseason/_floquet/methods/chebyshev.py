"""An explicit step of order 5 for stiff flows, which needs only the rates, and solves no linear system.

An Euler–Chebyshev step of s stages multiplies each mode of x' = k x by Tₛ(w₀ + w₁ h k) / Tₛ(w₀), where Tₛ is
Chebyshev's polynomial. So it is stable along the negative real axis out to a multiple of s² (van der Houwen &
Sommeijer 1980, ZAMM 60:479). It has order 1. Five chains, of one to five such steps, are extrapolated to
order 5 (Martín-Vaquero & Kleefeld 2016, J. Comput. Phys. 326:141). The cost grows with the square root of
the fastest rate. Travel and diffusion suit it. A fast flow in one direction, whose modes are far from real,
does not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching.shapes import Gradients, Index, Reals, Scalar, StageVectors, Vector
from jaxseason._floquet.problem.equations import Linearised
from jaxseason._floquet.problem.mesh import ORDER, Carry, Step
from jaxseason._tracing.fence import materialised

MOST_STAGES = 256
_DAMPING = math.acosh(10)  # Tₛ(w₀) = 10, so that the extrapolated step leaves 6 % of a fast mode at most
_INTERVAL = 2 * math.tanh(_DAMPING) / _DAMPING  # of stability, over s²
LONGEST_STABLE_STEP = _INTERVAL * MOST_STAGES**2  # times the fastest rate
_CHAINS = range(1, ORDER + 1)
_WEIGHTS = [math.prod(n / (n - other) for other in _CHAINS if other != n) for n in _CHAINS]


class _Stage(NamedTuple):
    """It moves the state by d ← momentum × d + push × rates(time)."""

    time: Reals
    momentum: Scalar
    push: Reals


def _stage_count(step: Step) -> Index:
    assert step.stiffness is not None
    needed = jnp.sqrt(jnp.nanmax(step.length * step.stiffness) / _INTERVAL)
    return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 2, MOST_STAGES).astype(int)


def _stage(step: Step, stages: Index, links: Index, k: Index) -> _Stage:
    """The one in this place of a chain of so many `links`. With w₀ = cosh θ, Tⱼ(w₀) is cosh jθ."""
    link, j, angle = k // stages, k % stages, _DAMPING / stages
    unit = 1 / (stages * math.tanh(_DAMPING))
    before, now, after = (jnp.cosh((j + shift) * angle) for shift in (-1, 0, 1))
    push = jnp.where(j == 0, 1, 2) * unit * jnp.sinh(angle) * now / after
    time = step.time((link + unit * j * jnp.tanh(j * angle)) / links)
    return materialised(_Stage(time, jnp.where(j == 0, 0.0, before / after), push * step.length / links))


def _moved(rates: Callable[[Reals, Carry], Carry], stage: _Stage, z: Carry, move: Carry) -> Carry:
    slopes = rates(stage.time, materialised(z))
    return jax.tree.map(lambda d, slope: stage.momentum * d + stage.push * slope, move, slopes)


def change_over(rates: Callable[[Reals, Carry], Carry], step: Step, z: Carry) -> Carry:
    """Of z, in one step."""
    stages, zero = _stage_count(step), jax.tree.map(jnp.zeros_like, z)

    def add_chain(links: Index, total: Carry) -> Carry:
        def one_stage(k: Index, state: tuple[Carry, Carry]) -> tuple[Carry, Carry]:
            change, move = state
            move = _moved(rates, _stage(step, stages, links, k), jax.tree.map(jnp.add, z, change), move)
            return jax.tree.map(jnp.add, change, move), move

        change = lax.fori_loop(0, links * stages, one_stage, (zero, zero))[0]
        return jax.tree.map(lambda a, b: a + jnp.array(_WEIGHTS)[links - 1] * b, total, change)

    return lax.fori_loop(1, ORDER + 1, add_chain, zero)


def forward(flow: Linearised, step: Step, z: Vector) -> StageVectors:
    """The stages are too many to keep, so `backward` computes them again."""
    return jnp.stack([z, z + change_over(flow.rates, step, z)])


def backward(
    flow: Linearised, wrt: tuple[int, ...], step: Step, saved: StageVectors, end: Vector, gradients: Gradients
) -> tuple[Vector, Gradients]:
    """The transposed step, a chain at a time."""
    stages, zero = _stage_count(step), jnp.zeros_like(end)

    def add_chain(
        links: Index, state: tuple[Vector, Gradients, StageVectors]
    ) -> tuple[Vector, Gradients, StageVectors]:
        total, gradients, path = state

        def onward(
            k: Index, state: tuple[Vector, Vector, StageVectors]
        ) -> tuple[Vector, Vector, StageVectors]:
            z, move, path = state
            move = _moved(flow.rates, _stage(step, stages, links, k), z, move)
            return (
                z + move,
                move,
                lax.dynamic_update_index_in_dim(path, z, k, 0, allow_negative_indices=False),
            )

        def back(turn: Index, state: tuple[Vector, Vector, Gradients]) -> tuple[Vector, Vector, Gradients]:
            (of_z, of_move, gradients), k = state, links * stages - 1 - turn
            stage, of_move = _stage(step, stages, links, k), of_move + of_z
            pulled, added = flow.pull_back(
                wrt, stage.time, path[k], materialised(stage.push * of_move), step.piece
            )
            return of_z + pulled, stage.momentum * of_move, tuple(map(jnp.add, gradients, added))

        path = lax.fori_loop(0, links * stages, onward, (saved[0], zero, path))[2]
        of_end = jnp.array(_WEIGHTS)[links - 1] * end
        of_start, _, gradients = lax.fori_loop(0, links * stages, back, (of_end, zero, gradients))
        return total + of_start, gradients, path

    path = lax.empty((ORDER * MOST_STAGES, *end.shape), end.dtype)
    return lax.fori_loop(1, ORDER + 1, add_chain, (zero, gradients, path))[:2]

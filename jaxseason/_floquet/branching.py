"""One period of the branching process that a few cases start, integrated backward in time.

The chance p_j(t) that the line of one case in compartment j never dies out obeys, as a row,
p' = p V − (1 − p) ∘ (p F). That is stable only backward, and the uninfected only
forward. So they go first, and leave checkpoints. Back across a pulse, p becomes p M: each case is moved or
removed by itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import explicit, implicit, lanes, lawson, linearised, pulses, radau
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.loops import Shared, choose
from jaxseason._floquet.mesh import MOST_STEPS, Mesh, Nodes, Step, take_step
from jaxseason._floquet.shapes import Array, Index, Integers, Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._tracing.fence import materialised

_STRETCH = 64  # steps between two checkpoints
_MOST_TRIES = 8 * MOST_STEPS
_UNBALANCED = 1e-6  # of a compartment's flows: more than constants that were rounded can create


class Lap(NamedTuple):
    """From the period's end back to some time."""

    chance: Vector
    matrix: Matrix  # its derivative by the chance at the end
    integral: Vector
    peak: Vector
    samples: StageVectors
    creates: Mask  # a column of V sums to less than 0, or one of a pulse's M to more than 1
    tries: Integers


class _Flows(NamedTuple):
    """Fᵀ and Vᵀ at one time."""

    infection: Matrix
    transfer: Matrix

    @classmethod
    def at(cls, batch: Batch, t: Reals, y: Vector) -> "_Flows":
        both = linearised.infection_and_transfer(batch, t, jnp.maximum(y, 0))
        return cls(*materialised([lanes.transposed(part.dense()) for part in both]))

    def slope(self, p: Vector) -> Vector:
        """In reversed time."""
        return (1 - p) * lanes.apply(self.infection, p) - lanes.apply(self.transfer, p)

    def jacobian(self, p: Vector) -> Matrix:
        saturation = lanes.apply(self.infection, p) * lanes.identity(p)
        return (1 - p)[:, None] * self.infection - self.transfer - saturation

    def creates(self) -> Mask:
        rounding = linearised.ROUNDING * lanes.epsilon() * self.infection + _UNBALANCED * abs(self.transfer)
        return lanes.anywhere(lanes.total(self.transfer + rounding, 1) < 0)


@kernel
def explicit_lap(batch: Batch, mesh: Mesh, y: Vector, p: Vector, times: Shared[Vector]) -> Lap:
    """Within a step, the uninfected go backward too, from where they are known to end."""
    seasonal = linearised.is_seasonal(batch)

    def rates(s: Reals, z: tuple[Vector, Vector, Matrix]) -> tuple[Vector, Vector, Matrix]:
        y, p, matrix = z
        flows, drift = _Flows.at(batch, -s, y), linearised.drift(batch, -s, y) if seasonal else 0 * y
        return -drift, flows.slope(p), lanes.product(flows.jacobian(p), matrix)

    def back(step: Step, first: Vector, last: Vector, lap: Lap) -> Lap:
        backward = _reversed(step)
        (_, p, matrix), _, found = explicit.runge_kutta_step(
            batch, rates, backward, (last, lap.chance, lap.matrix)
        )
        # Hermite's cubic. The second stage is half a step along the opening slope.
        change, opening = found["change"][1], 2 * (found["stages"][1][1] - lap.chance)
        closing = step.length * _Flows.at(batch, step.time(0.0), first).slope(p)
        cubic = lawson.hermite(change, opening, closing)
        return _advanced(lap, backward, cubic, times.value, p)._replace(matrix=matrix)

    return _backward(batch, mesh, y, p, times.value, explicit.follow, back)


@kernel
def implicit_lap(
    batch: Batch, mesh: Mesh, y: Vector, p: Vector, times: Shared[Vector], tolerance: Reals
) -> Lap:
    """The chance has fast layers of its own, as before a jump. So each step is cut by local error control."""

    def back(step: Step, first: Vector, _: Vector, lap: Lap) -> Lap:
        moves = implicit.follow(batch, step, first).states - first
        orbit = radau.Collocation(t0=step.start, t1=step.start + step.length, y0=first, moves=moves)
        whole = _reversed(step)

        def flows(s: Reals) -> _Flows:
            return _Flows.at(batch, -s, orbit.evaluate(-s))

        def try_part(state: tuple[Lap, Reals, Reals]) -> tuple[Lap, Reals, Reals]:
            lap, left, wish = state
            length = left / jnp.ceil(left / jnp.maximum(wish, step.margin) - 1e-3).clip(1)
            part = whole._replace(start=whole.start + (step.length - left), length=length)
            further, error = _radau_step(flows, part, lap, times.value)
            excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
            lost = (lap.tries >= _MOST_TRIES) | ~lanes.everywhere(jnp.isfinite(lap.chance))
            taken = (left > 0) & ((excess <= 1) | (wish <= step.margin))
            lap = choose(taken, further, lap)._replace(tries=lap.tries + (left > 0))
            return (
                lap._replace(chance=jnp.where(lost, jnp.nan, lap.chance)),
                jnp.where(lost, 0.0, left - taken * length),
                length * jnp.clip(0.85 * excess**-0.25, 0.1, 5),
            )

        return lax.while_loop(lambda state: (state[1] > 0).any(), try_part, (lap, step.length, step.length))[
            0
        ]

    return _backward(batch, mesh, y, p, times.value, implicit.follow, back)


def _radau_step(flows: Callable[[Reals], _Flows], step: Step, lap: Lap, times: Vector) -> tuple[Lap, Reals]:
    """The lap after this step, and the step's relative error."""
    p, error, found = take_step(radau.Radau5(), lambda s, p: flows(s).slope(p), step, lap.chance)
    nodes = step.time(jnp.array(radau.FRACTIONS)[:, None])
    jacobians = jax.vmap(lambda s, p: flows(s).jacobian(p))(nodes, lap.chance + found["moves"])
    matrix = radau.linear_stages(jacobians, step.length, lap.matrix)[-1]
    sizes = jnp.maximum(abs(p), abs(lap.chance))
    floor = 1e-12 * lanes.largest(sizes) + 1e-12 * lanes.least_size()
    # The method damps fast growth, which the estimate misses in a chance under the floor.
    surge = 1e-3 * lanes.largest(step.length * lanes.diagonal(jacobians[1]) * (sizes < floor)) ** 4
    further = _advanced(lap, step, radau.coefficients(found["moves"]), times, p)._replace(matrix=matrix)
    return further, jnp.maximum(lanes.largest(abs(error) / (sizes + floor)), surge)


def _reversed(step: Step) -> Step:
    return step._replace(start=-(step.start + step.length), opening=-step.closing, closing=-step.opening)


def _advanced(lap: Lap, step: Step, cubic: tuple[Vector, ...], times: Vector, end: Vector) -> Lap:
    """With a reversed step added, on which the chance moves by a θ + b θ² + c θ³ as θ goes from 0 to 1."""
    a, b, c = cubic

    def chance(share: Array) -> Array:
        share = jnp.clip(jnp.nan_to_num(share), 0, 1)
        return lap.chance + share * (a + share * (b + share * c))

    crest = chance(a / (jnp.sqrt(b**2 - 3 * a * c) - b))
    shares = ((-times - step.start) / step.length)[:, None]
    size = lanes.largest(abs(end))
    return lap._replace(
        # What grows back from an underflow is too large.
        chance=jnp.where((size > 0) & (size < lanes.least_size()), jnp.nan, end),
        integral=lap.integral + step.length * (lap.chance + a / 2 + b / 3 + c / 4),
        peak=jnp.maximum(lap.peak, jnp.maximum(crest, end)),
        # A time that lies further back is written again by a later step.
        samples=jnp.where((shares >= 0) & (step.length > 0), chance(shares), lap.samples),
    )


def _before_pulses(batch: Batch, step: Step, y: Vector, lap: Lap, times: Vector) -> Lap:
    """Back across those that open this step. A case at the very time of a pulse meets it."""

    def pulse(k: int, lap: Lap, y: Vector, _: Vector) -> Lap:
        moves = lanes.transposed(pulses.matrix(batch, k, y))
        chance = lanes.apply(moves, lap.chance)
        return lap._replace(
            chance=chance,
            matrix=lanes.product(moves, lap.matrix),
            peak=jnp.maximum(lap.peak, chance),
            samples=jnp.where((times <= step.opening + step.margin)[:, None], chance, lap.samples),
            creates=lap.creates | lanes.anywhere(lanes.total(moves, 1) > 1 + _UNBALANCED),
        )

    if not batch.system.pulses_change(batch.system.infected):
        return lap
    onward = functools.partial(pulses.uninfected, batch)
    return pulses.in_reverse(batch, step, onward, y, pulse, lap)


def _backward(
    batch: Batch,
    mesh: Mesh,
    y: Vector,
    p: Vector,
    times: Vector,
    follow: Callable[[Batch, Step, Vector], Nodes],
    back: Callable[[Step, Vector, Vector, Lap], Lap],
) -> Lap:
    """`back` takes a step, the uninfected at its two ends, and the lap so far."""
    stretches = -(-mesh.steps // _STRETCH)

    def opened(step: Step, y: Vector) -> Vector:
        return pulses.at_opening(batch, step, functools.partial(pulses.uninfected, batch), y)

    def step_on(first: Index, k: Index, ys: StageVectors) -> StageVectors:
        step = mesh.step(first + k)
        y = opened(step, ys[k])
        return ys.at[k + 1].set(y + follow(batch, step, y).change)

    def step_back(first: Index, last: Index, ys: StageVectors, j: Index, lap: Lap) -> Lap:
        step, k = mesh.step(first + last - j), last - j
        y = opened(step, ys[k])
        creates = (step.length > 0) & _Flows.at(batch, step.time(0.0), y).creates()
        lap = back(step, y, ys[k + 1], lap._replace(creates=lap.creates | creates))
        return _before_pulses(batch, step, ys[k], lap, times)

    def one_stretch(turn: Index, state: tuple[StageVectors, Lap]) -> tuple[StageVectors, Lap]:
        # Out to the last stretch, which sets the checkpoints, and then back.
        (checkpoints, lap), beyond = state, turn - (stretches - 1)
        stretch = stretches - 1 - abs(beyond)
        first = stretch * _STRETCH
        count = jnp.minimum(_STRETCH, mesh.steps - first)
        ys = jnp.broadcast_to(checkpoints[stretch], (_STRETCH + 1, *y.shape))
        ys = lax.fori_loop(0, count, functools.partial(step_on, first), ys)
        lap = lax.fori_loop(0, count * (beyond >= 0), functools.partial(step_back, first, count - 1, ys), lap)
        return checkpoints.at[stretch + 1].set(ys[count]), lap

    unit, samples = (
        jnp.broadcast_to(lanes.identity(p), (len(p), *p.shape)),
        jnp.stack([p]).repeat(len(times), 0),
    )
    start = Lap(p, unit, 0 * p, p, samples, jnp.zeros(batch.lanes, bool), jnp.zeros(batch.lanes, int))
    checkpoints = jnp.zeros((MOST_STEPS // _STRETCH + 1, *y.shape)).at[0].set(y)
    return lax.fori_loop(0, 2 * stretches - 1, one_stretch, (checkpoints, start))[1]

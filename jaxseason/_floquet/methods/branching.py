"""One period of the branching process that a few cases start, integrated backward in time.

A row p(t) says what one case in each compartment comes to:

    the chance that its line never dies out      p' = p V − (1 − p) ∘ (p F)
    the infections that it causes itself         p' = p V − 1ᵀF
    those of all later generations too           p' = p V − (1ᵀ + p) F

The first is from Bacaër & Ait Dads 2014 (J. Math. Biol. 68:533). Each is stable only backward, and the
uninfected only forward. So they go first, and leave checkpoints. Back across a pulse, p becomes p M: each
case is moved or removed by itself.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, kernel
from jaxseason._floquet.batching.loops import Shared, choose
from jaxseason._floquet.batching.shapes import (
    Array,
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    StageVectors,
    Vector,
)
from jaxseason._floquet.methods import explicit_kernels, lawson, orbit_step, radau
from jaxseason._floquet.methods.adaptive import step_factor
from jaxseason._floquet.methods.adaptive_mesh import AdaptiveMesh
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.coordinates import Coordinates, Follow
from jaxseason._floquet.problem.equations import DiseaseFree, at_opening, before_pulses
from jaxseason._floquet.problem.mesh import Mesh, Step, take_step
from jaxseason._tracing.fence import materialised

_SEGMENT = 64  # steps between two checkpoints
_TRIES_A_STEP = 8  # for each that a mesh has room for
_UNBALANCED = 1e-6  # of a compartment's flows: more than constants that were rounded can create


class Tallied(enum.Enum):
    """What p is."""

    SURVIVAL = enum.auto()
    SECONDARY = enum.auto()
    TOTAL = enum.auto()


class Lineage(NamedTuple):
    """p, from the period's end back to some time."""

    p: Vector
    matrix: Matrix  # its derivative by p at the end
    integral: Vector
    peak: Vector
    samples: StageVectors
    creates: Mask  # a column of V sums to less than 0, or one of a pulse's M to more than 1
    tries: Integers


class _Transposed(NamedTuple):
    """Fᵀ and Vᵀ at one time."""

    infection: Matrix
    transfer: Matrix

    @classmethod
    def at(cls, batch: Batch, t: Reals, y: Vector) -> "_Transposed":
        both = linearised.infection_and_transfer(batch, t, jnp.maximum(y, 0))
        return cls(*materialised([lanes.transposed(part.dense()) for part in both]))

    def slope(self, tallied: Tallied, p: Vector) -> Vector:
        """In reversed time."""
        if tallied is Tallied.SURVIVAL:
            gain = (1 - p) * lanes.apply(self.infection, p)
        else:
            gain = lanes.apply(self.infection, 1 + (tallied is Tallied.TOTAL) * p)
        return gain - lanes.apply(self.transfer, p)

    def jacobian(self, tallied: Tallied, p: Vector) -> Matrix:
        if tallied is not Tallied.SURVIVAL:
            return (tallied is Tallied.TOTAL) * self.infection - self.transfer
        saturation = lanes.apply(self.infection, p) * lanes.identity(p)
        return (1 - p)[:, None] * self.infection - self.transfer - saturation

    def creates(self) -> Mask:
        rounding = linearised.ROUNDING * lanes.epsilon() * self.infection + _UNBALANCED * abs(self.transfer)
        return lanes.anywhere(lanes.total(self.transfer + rounding, 1) < 0)


@kernel
def explicit_period_map(
    batch: Batch, mesh: Mesh, y: Vector, tallied: Static[Tallied], p: Vector, times: Shared[Vector]
) -> Lineage:
    """Within a step, the uninfected go backward too, from where they are known to end."""
    seasonal = linearised.is_seasonal(batch)

    def rates(s: Reals, z: tuple[Vector, Vector, Matrix]) -> tuple[Vector, Vector, Matrix]:
        y, p, matrix = z
        flows = _Transposed.at(batch, -s, y)
        disease_free = linearised.disease_free_rates(batch, -s, y) if seasonal else 0 * y
        return (
            -disease_free,
            flows.slope(tallied.value, p),
            lanes.product(flows.jacobian(tallied.value, p), matrix),
        )

    def back(step: Step, first: Vector, last: Vector, line: Lineage) -> Lineage:
        backward = _reversed(step)
        (_, p, matrix), _, found = explicit_kernels.runge_kutta_step(
            batch, rates, backward, (last, line.p, line.matrix)
        )
        # Hermite's cubic. The second stage is half a step along the opening slope.
        change, opening = found["change"][1], 2 * (found["stages"][1][1] - line.p)
        closing = step.length * _Transposed.at(batch, step.time(0.0), first).slope(tallied.value, p)
        cubic = lawson.hermite(change, opening, closing)
        return _advanced(line, backward, cubic, times.value, p)._replace(matrix=matrix)

    return _backward(Coordinates.plain(batch, y), mesh, p, times.value, explicit_kernels.follow, back)


@kernel
def implicit_period_map(
    batch: Batch,
    mesh: AdaptiveMesh,
    y: Vector,
    tallied: Static[Tallied],
    p: Vector,
    times: Shared[Vector],
    tolerance: Reals,
) -> Lineage:
    """p has fast layers of its own, as before a jump. So each step is cut by local error control."""
    orbit = mesh.coordinates(batch, y)

    def back(step: Step, first: Vector, _: Vector, line: Lineage) -> Lineage:
        path, whole = orbit_step.dense_step(orbit, step, first)[1], _reversed(step)

        def flows(s: Reals) -> _Transposed:
            return _Transposed.at(batch, -s, path(lanes.ratio(-s - step.start, step.length))[0])

        def try_part(state: tuple[Lineage, Reals, Reals]) -> tuple[Lineage, Reals, Reals]:
            line, left, wish = state
            length = left / jnp.ceil(left / jnp.maximum(wish, step.margin) - 1e-3).clip(1)
            part = whole._replace(start=whole.start + (step.length - left), length=length)
            further, error = _radau_step(flows, tallied.value, part, line, times.value)
            excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
            lost = (line.tries >= _TRIES_A_STEP * mesh.room) | ~lanes.everywhere(jnp.isfinite(line.p))
            taken = (left > 0) & ((excess <= 1) | (wish <= step.margin))
            line = choose(taken, further, line)._replace(tries=line.tries + (left > 0))
            return (
                line._replace(p=jnp.where(lost, jnp.nan, line.p)),
                jnp.where(lost, 0.0, left - taken * length),
                length * step_factor(excess),
            )

        return lax.while_loop(lambda state: (state[1] > 0).any(), try_part, (line, step.length, step.length))[
            0
        ]

    return _backward(orbit, mesh, p, times.value, orbit_step.follow, back)


def _radau_step(
    flows: Callable[[Reals], _Transposed], tallied: Tallied, step: Step, line: Lineage, times: Vector
) -> tuple[Lineage, Reals]:
    """The line after this step, and the step's relative error."""
    p, error, found = take_step(
        radau.Radau5(in_lanes=True), lambda s, p: flows(s).slope(tallied, p), step, line.p
    )
    nodes = step.time(jnp.array(radau.FRACTIONS)[:, None])
    jacobians = jax.vmap(lambda s, p: flows(s).jacobian(tallied, p))(nodes, line.p + found["increments"])
    matrix = radau.linear_stages(radau.stage_solver(jacobians, step.length), line.matrix)[-1]
    sizes = jnp.maximum(abs(p), abs(line.p))
    floor = 1e-12 * lanes.largest(sizes) + 1e-12 * lanes.least_size()
    # The method damps fast growth, which the estimate misses in an entry under the floor.
    surge = 1e-3 * lanes.largest(step.length * lanes.diagonal(jacobians[1]) * (sizes < floor)) ** 4
    further = _advanced(line, step, radau.coefficients(found["increments"]), times, p)._replace(matrix=matrix)
    return further, jnp.maximum(lanes.largest(abs(error) / (sizes + floor)), surge)


def _reversed(step: Step) -> Step:
    return step._replace(start=-(step.start + step.length), opening=-step.closing, closing=-step.opening)


def _advanced(line: Lineage, step: Step, cubic: tuple[Vector, ...], times: Vector, end: Vector) -> Lineage:
    """With a reversed step added, on which p moves by a θ + b θ² + c θ³ as θ goes from 0 to 1."""
    a, b, c = cubic

    def on_cubic(share: Array) -> Array:
        share = jnp.clip(jnp.nan_to_num(share), 0, 1)
        return line.p + share * (a + share * (b + share * c))

    crest = on_cubic(a / (jnp.sqrt(b**2 - 3 * a * c) - b))
    shares = ((-times - step.start) / step.length)[:, None]
    size = lanes.largest(abs(end))
    return line._replace(
        # What grows back from an underflow is too large.
        p=jnp.where((size > 0) & (size < lanes.least_size()), jnp.nan, end),
        integral=line.integral + step.length * (line.p + a / 2 + b / 3 + c / 4),
        peak=jnp.maximum(line.peak, jnp.maximum(crest, end)),
        # A time that lies further back is written again by a later step.
        samples=jnp.where((shares >= 0) & (step.length > 0), on_cubic(shares), line.samples),
    )


def _across_pulses(orbit: Coordinates, step: Step, z: Vector, line: Lineage, times: Vector) -> Lineage:
    """Back across those that open this step. A case at the very time of a pulse meets it."""
    batch = orbit.batch

    def pulse(k: int, z: Vector, _: Vector, line: Lineage) -> Lineage:
        survival = lanes.transposed(pulses.matrix(batch, k, orbit.uninfected(z)))
        p = lanes.apply(survival, line.p)
        return line._replace(
            p=p,
            matrix=lanes.product(survival, line.matrix),
            peak=jnp.maximum(line.peak, p),
            samples=jnp.where((times <= step.opening + step.margin)[:, None], p, line.samples),
            creates=line.creates | lanes.anywhere(lanes.total(survival, 1) > 1 + _UNBALANCED),
        )

    if not batch.system.pulses_change(batch.system.infected):
        return line
    return before_pulses(DiseaseFree(orbit.scaled), step, z, line, pulse)


def _backward(
    orbit: Coordinates,
    mesh: Mesh,
    p: Vector,
    times: Vector,
    follow: Follow,
    back: Callable[[Step, Vector, Vector, Lineage], Lineage],
) -> Lineage:
    """`back` takes a step, the orbit's unknowns at its two ends, and the line so far."""
    batch, y, segments = orbit.batch, orbit.origin, -(-mesh.steps // _SEGMENT)

    def opened(step: Step, y: Vector) -> Vector:
        return at_opening(DiseaseFree(orbit.scaled), step, y)

    def step_on(first: Index, k: Index, ys: StageVectors) -> StageVectors:
        step = mesh.step(first + k)
        y = opened(step, ys[k])
        return ys.at[k + 1].set(y + follow(orbit, step, y).change)

    def step_back(first: Index, last: Index, ys: StageVectors, j: Index, line: Lineage) -> Lineage:
        step, k = mesh.step(first + last - j), last - j
        y = opened(step, ys[k])
        creates = (step.length > 0) & _Transposed.at(batch, step.time(0.0), orbit.uninfected(y)).creates()
        line = back(step, y, ys[k + 1], line._replace(creates=line.creates | creates))
        return _across_pulses(orbit, step, ys[k], line, times)

    def one_segment(turn: Index, state: tuple[StageVectors, Lineage]) -> tuple[StageVectors, Lineage]:
        # Out to the last segment, which sets the checkpoints, and then back.
        (checkpoints, line), beyond = state, turn - (segments - 1)
        segment = segments - 1 - abs(beyond)
        first = segment * _SEGMENT
        count = jnp.minimum(_SEGMENT, mesh.steps - first)
        ys = jnp.broadcast_to(checkpoints[segment], (_SEGMENT + 1, *y.shape))
        ys = lax.fori_loop(0, count, functools.partial(step_on, first), ys)
        line = lax.fori_loop(
            0, count * (beyond >= 0), functools.partial(step_back, first, count - 1, ys), line
        )
        return checkpoints.at[segment + 1].set(ys[count]), line

    unit = jnp.broadcast_to(lanes.identity(p), (len(p), *p.shape))
    samples = jnp.stack([p]).repeat(len(times), 0)
    start = Lineage(p, unit, 0 * p, p, samples, jnp.zeros(batch.lanes, bool), jnp.zeros(batch.lanes, int))
    checkpoints = jnp.zeros((mesh.room // _SEGMENT + 1, *y.shape)).at[0].set(y)
    return lax.fori_loop(0, 2 * segments - 1, one_segment, (checkpoints, start))[1]

"""A method made of any diffrax solver under diffrax's own step control, for checking a result.

Its "meshes" are ever tighter tolerances, so a result is accepted by the same rule as any other.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import explicit, lanes, linearised, passes, pulses
from jaxseason._floquet.averages import Quadrature
from jaxseason._floquet.batch import Batch, Static, kernel
from jaxseason._floquet.breakpoints import SAMPLES, Breakpoints, margin
from jaxseason._floquet.features import Features, may_have_features, no_features
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.loops import namespace, take, unshared
from jaxseason._floquet.mesh import GAIN, MOST_STEPS, REFINEMENT, Step
from jaxseason._floquet.method import Averages, PeriodMap, not_overdrawn, period_map_of
from jaxseason._floquet.perron import Perron, perron_with_zeros
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.refinement import Plan, Progress, refine
from jaxseason._floquet.request import Request, Result
from jaxseason._floquet.shapes import Array, Index, Mask, Matrix, Reals, Scalar, Vector

Carry = TypeVar("Carry")

_FEWEST_STEPS = 16
_SAMPLES = 32  # of the orbit in each smooth piece
_FLOOR = 1e-9  # of an entry's scale, below which its error is absolute


class Control(NamedTuple):
    solver: Static[diffrax.AbstractSolver]
    breakpoints: Breakpoints
    tolerance: Reals
    longest_step: Reals

    @property
    def steps(self) -> Index:
        """Only diffrax knows them."""
        return namespace(self.tolerance).ones((), int)

    @property
    def lane_steps(self) -> Index:
        return self.steps


class _Extremes(NamedTuple):
    low: Vector
    high: Vector
    overdrawn: Mask | None


def solve(request: Request, solver: diffrax.AbstractSolver, problem: Problem) -> Result:
    def control(problem: Problem, _: Progress, __: Vector, level: Index, going: Mask) -> tuple[Control, Mask]:
        xp, period = problem.batch.xp, problem.period
        tolerance = xp.maximum(min(request.rtol, 1e-4) / GAIN**level, 50 * lanes.epsilon()) + 0 * period
        longest = xp.minimum(period / _FEWEST_STEPS, problem.breakpoints.longest_step)
        if may_have_features(problem.batch):  # so that a step ends in each, wherever the orbit puts it
            longest = xp.minimum(longest, period / SAMPLES)
        if not _is_adaptive(solver):
            longest = xp.minimum(longest, 1 / problem.fastest_rate) / REFINEMENT**level
        return Control(Static(solver), problem.breakpoints, tolerance, longest / REFINEMENT**level), going

    plan = Plan(_Method, control)  # type: ignore[arg-type]
    return passes.finished(refine(request, plan, problem).result)


def _is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


class _Method:
    @staticmethod
    def period_map(batch: Batch, control: Control, y: Vector) -> PeriodMap:
        return _period_map(batch, control, y)

    @staticmethod
    def averages(batch: Batch, control: Control, y: Vector) -> Averages:
        return _averages(batch, control, y)

    @staticmethod
    def features(batch: Batch, control: Control, y: Vector) -> Features:
        return no_features(batch)

    @staticmethod
    def spectrum(batch: Batch, control: Control, y: Vector, infection: Reals) -> Perron:
        matrix, log_scale = _scaled_monodromy(batch, control, y, infection)
        if batch.system.pulses_change(batch.system.infected):
            found = perron_with_zeros(batch.xp.log(abs(matrix)))
        else:
            found = explicit.spectrum_of(batch, matrix)
        return found._replace(log_radius=found.log_radius + log_scale)


def _lane_by_lane(function: Callable[..., Carry]) -> Callable[..., Carry]:
    """A kernel in which each lane takes its own steps. `function` sees a batch of one."""

    def mapped(*args: object) -> Carry:
        lanes = jnp.arange(args[0].lanes)[:, None]  # type: ignore[attr-defined]
        found = lax.map(lambda lane: function(*take(args, lane)), lanes)
        return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), found)

    mapped.__name__ = function.__name__
    return kernel(mapped)


def _through_period(
    batch: Batch,
    control: Control,
    rates: Callable[[Reals, Array], Array],
    pulse: pulses.Act[tuple[Array, Carry]],
    z: Array,
    scale: Array,
    watch: Callable[[Carry, Vector, Array, Reals], Carry],
    seen: Carry,
) -> tuple[Array, Carry]:
    """z after one period, or NaN, integrated in units of `scale`. `watch` takes samples of each piece."""
    edges, solver = unshared(control.breakpoints.edges)[:, 0], control.solver.value
    tolerance, longest, near = control.tolerance[0], control.longest_step[0], margin(edges[-1])
    controller: diffrax.AbstractStepSizeController
    if _is_adaptive(solver):
        controller = diffrax.PIDController(
            tolerance, _FLOOR * tolerance, dtmax=longest, norm=lambda e: abs(e).max()
        )
    else:
        controller = diffrax.ConstantStepSize()

    def field(t: Scalar, z: Array, piece: tuple[Scalar, Scalar]) -> Array:
        return rates(jnp.clip(t, piece[0] + near, piece[1] - near)[None], z * scale) / scale

    def one_piece(k: Index, state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        opening, closing = edges[k], edges[k + 1]
        whole = Step(*jnp.stack([opening, closing - opening, opening, closing, near])[:, None])
        state = pulses.at_opening(batch, whole, pulse, state)
        times = opening + (jnp.arange(_SAMPLES) + 0.5) / _SAMPLES * (closing - opening)
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]
            solver,
            opening,
            closing,
            (closing - opening) / jnp.ceil((closing - opening) / longest),
            state[0] / scale,
            (opening, closing),
            saveat=diffrax.SaveAt(ts=times, t1=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=8 * MOST_STEPS,
            throw=False,
        )
        values = jnp.where(found.result == diffrax.RESULTS.successful, found.ys * scale, jnp.nan)
        return values[-1], watch(state[1], times[:, None], values[:-1], whole.length / _SAMPLES)

    return lax.fori_loop(0, control.breakpoints.pieces[0], one_piece, (z, seen))


def _sizes(y: Vector) -> Vector:
    return jnp.where(y > 0, y, jnp.where(lanes.largest(y) > 0, lanes.largest(y), 1.0))


@_lane_by_lane
def _period_map(batch: Batch, control: Control, y: Vector) -> PeriodMap:
    def rates(t: Reals, z: Matrix) -> Matrix:
        drift, change = linearised.variation(batch, t, z[:, 0], z[:, 1:])
        return jnp.concatenate([drift[:, None], change], axis=1)

    def watch(seen: _Extremes, _: Vector, z: Array, __: Reals) -> _Extremes:
        ys = z[:, :, 0]
        return seen._replace(low=jnp.minimum(seen.low, ys.min(0)), high=jnp.maximum(seen.high, ys.max(0)))

    def pulse(k: int, state: tuple[Matrix, _Extremes]) -> tuple[Matrix, _Extremes]:
        z, seen = state
        y, matrix = pulses.variation(batch, k, z[:, 0], z[:, 1:])
        overdrawn = pulses.overdraws(batch, k, z[:, 0]) | cast(Mask, seen.overdrawn)
        return jnp.concatenate([y[:, None], matrix], axis=1), seen._replace(overdrawn=overdrawn)

    sizes = _sizes(y)
    scale = jnp.concatenate([sizes[:, None], 1e6 * sizes[:, None] / sizes], axis=1)
    z, seen = jnp.concatenate([y[:, None], lanes.identity(y)], 1), _Extremes(y, y, not_overdrawn(batch))
    z, seen = _through_period(batch, control, rates, pulse, z, scale, watch, seen)
    return period_map_of(y, z[:, 0], z[:, 0] - y, z[:, 1:], *seen)


@_lane_by_lane
def _averages(batch: Batch, control: Control, y: Vector) -> Averages:
    """By the midpoint rule. They give only the first guess, and the signs."""

    def watch(sums: Quadrature, times: Vector, z: Array, length: Reals) -> Quadrature:
        return sums.added(batch, times, z[:, :-1], jnp.broadcast_to(length, times.shape))

    def rates(t: Reals, z: Vector) -> Vector:
        return jnp.pad(linearised.drift(batch, t, z[:-1]), ((0, 1), (0, 0))) * linearised.is_seasonal(batch)

    def pulse(k: int, state: tuple[Vector, Quadrature]) -> tuple[Vector, Quadrature]:
        z, sums = state
        return z.at[:-1].set(pulses.uninfected(batch, k, z[:-1])), sums.pulsed(batch, k, z[:-1])

    blank = Quadrature.begin(batch, margin(unshared(control.breakpoints.edges)[-1]), y)
    z = jnp.concatenate([y, jnp.ones((1, 1))])  # diffrax cannot take an empty state
    return _through_period(batch, control, rates, pulse, z, _sizes(z), watch, blank)[1].averages(batch, y)


@_lane_by_lane
def _scaled_monodromy(batch: Batch, control: Control, y: Vector, infection: Reals) -> tuple[Matrix, Reals]:
    """The matrix keeps its sum, and its growth is integrated as a logarithm, so nothing overflows."""
    flow, size = Invasion(batch, infection), batch.system.size(batch.system.infected)

    def parts(z: Vector) -> tuple[Vector, Matrix, Reals]:
        return z[: len(y)], z[len(y) : -1].reshape(size, size, 1), z[-1]

    def rates(t: Reals, z: Vector) -> Vector:
        y, matrix, _ = parts(z)
        change = lanes.product(flow.matrix(t, y), matrix)
        growth = lanes.ratio(change.sum((0, 1)), matrix.sum((0, 1)))
        drift = linearised.drift(batch, t, y) * linearised.is_seasonal(batch)
        return jnp.concatenate([drift, (change - growth * matrix).reshape(-1, 1), growth[None]])

    def pulse(k: int, state: tuple[Vector, None]) -> tuple[Vector, None]:
        y, matrix, log_scale = parts(state[0])
        matrix = lanes.product(pulses.matrix(batch, k, y), matrix)
        share = jnp.where(matrix.any(), abs(matrix).sum() / size, 1.0)
        rest = (matrix / share).reshape(-1, 1), (log_scale + jnp.log(share))[None]
        return jnp.concatenate([pulses.uninfected(batch, k, y), *rest]), None

    start = jnp.concatenate([y, jnp.eye(size).reshape(-1, 1), jnp.zeros((1, 1))])
    scale = jnp.concatenate([_sizes(y), jnp.ones((size**2, 1)), jnp.full((1, 1), 1 / _FLOOR)])
    return parts(_through_period(batch, control, rates, pulse, start, scale, lambda *_: None, None)[0])[1:]

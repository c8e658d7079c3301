"""A discretisation made of any diffrax solver under diffrax's own step control, for checking a result.

Its "meshes" are ever tighter tolerances, so a result is accepted by the same rule as any other.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, kernel
from jaxseason._floquet.batching.loops import Tree, namespace, take, unshared
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Matrix, Reals, Scalar, Vector
from jaxseason._floquet.methods import explicit_kernels
from jaxseason._floquet.methods.averages import Averages, Quadrature, tally_pulse
from jaxseason._floquet.methods.discretisation import Along, MatrixDiscretisation
from jaxseason._floquet.methods.features import Features, may_have_features, no_features
from jaxseason._floquet.methods.period_map import Excursion, PeriodMap, note_pulse
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.breakpoints import SAMPLES, Partition, margin
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import (
    DiseaseFree,
    Equation,
    Linearised,
    PulseWatcher,
    Seen,
    Unknown,
    Variational,
    after_pulses,
)
from jaxseason._floquet.problem.mesh import ERROR_RATIO, MOST_STEPS, REFINEMENT, Step
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.perron import Perron, perron_with_zeros

_FEWEST_STEPS = 16
_SAMPLES = 32  # of the orbit in each smooth piece
_FLOOR = 1e-9  # of an entry's scale, below which its error is absolute
_MOST_TRICKLE = 0.01  # of the total at the end of the period; see `_Fundamental`
_LOOSEST_TOLERANCE = 1e-4
_DERIVATIVE_SLACK = 1e6  # the period map's derivative only steers a search, so its scale is this much laxer


class StepControl(NamedTuple):
    solver: Static[diffrax.AbstractSolver]
    partition: Partition
    tolerance: Reals
    longest_step: Reals

    @property
    def lane_steps(self) -> Integers:
        """Only diffrax knows them."""
        return namespace(self.tolerance).ones(1, int)


class AnySolver(MatrixDiscretisation[StepControl, None]):
    gauges_conditioning = False

    def __init__(self, solver: diffrax.AbstractSolver, rtol: float) -> None:
        self.solver, self.rtol, self.name = solver, rtol, type(solver).__name__

    def first_course(self, problem: Problem, steps: Reals) -> None:
        return None

    def mesh(
        self, problem: Problem, course: None, y: Vector, level: Index, wanted: Mask
    ) -> tuple[StepControl, Integers]:
        xp, period = problem.batch.xp, problem.period
        tolerance = xp.maximum(min(self.rtol, _LOOSEST_TOLERANCE) / ERROR_RATIO**level, 50 * lanes.epsilon())
        longest = xp.minimum(period / _FEWEST_STEPS, problem.partition.longest_step)
        if may_have_features(problem.batch):  # so that a step ends in each, wherever the orbit puts it
            longest = xp.minimum(longest, period / SAMPLES)
        if not _is_adaptive(self.solver):
            longest = xp.minimum(longest, 1 / problem.fastest_rate) / REFINEMENT**level
        control = StepControl(
            Static(self.solver), problem.partition, tolerance + 0 * period, longest / REFINEMENT**level
        )
        return control, 0 * problem.status

    def period_map(self, batch: Batch, mesh: StepControl, y: Vector, gauged: Mask) -> PeriodMap:
        return _period_map(batch, mesh, y)

    def averages(self, along: Along[StepControl]) -> Averages:
        return _averages(*along)

    def _features(self, along: Along[StepControl], partition: Partition) -> Features:
        """diffrax's step control finds them by itself."""
        return no_features(along.batch)

    def spectrum(self, along: Along[StepControl], infection: Reals) -> Perron:
        (matrix, log_scale), batch = _scaled_monodromy(*along, infection), along.batch
        if batch.system.pulses_change(batch.system.infected):
            found = perron_with_zeros(batch.xp.log(abs(matrix)))
        else:
            found = explicit_kernels.spectrum_of(batch, matrix)
        return found._replace(log_radius=found.log_radius + log_scale)


def _is_adaptive(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def _lane_by_lane(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A kernel in which each lane takes its own steps. `function` sees a batch of one."""

    def mapped(batch: Batch, *args: object) -> Tree:
        found = lax.map(lambda lane: function(*take((batch, *args), lane)), jnp.arange(batch.lanes)[:, None])
        return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), found)

    mapped.__name__ = function.__name__
    return kernel(mapped)


class _WithFloors(diffrax.PIDController):
    """With an absolute tolerance for each entry. An implicit solver's iteration keeps the plain `atol`."""

    floors: Array = dataclasses.field(kw_only=True)

    def adapt_step_size(self, *args: object, **options: object) -> tuple:
        own = diffrax.PIDController(self.rtol, self.floors, self.norm, dtmin=self.dtmin, dtmax=self.dtmax)
        return own.adapt_step_size(*args, **options)  # type: ignore[arg-type]


def _largest_error(errors: Array) -> Array:
    """A step that overflows must be shortened, which an error of NaN would not do."""
    return jnp.where(jnp.isnan(errors), jnp.inf, abs(errors)).max()


def _through_period(
    equation: Equation[Unknown],
    control: StepControl,
    z: Unknown,
    scale: Unknown,
    seen: Seen,
    watch: Callable[[Seen, Vector, Unknown, Reals], Seen] | None = None,
    on_pulse: PulseWatcher[Unknown, Seen] | None = None,
    floors: Unknown | None = None,
) -> tuple[Unknown, Seen]:
    """What `march` does, for diffrax. z is integrated in units of `scale`, and is NaN if the solver fails.

    `watch` takes the times and the values of even samples of each piece, and their spacing. Below its
    entry of `floors`, which by default is a small share of `scale`, the error of z is absolute.
    """
    breakpoints, solver = unshared(control.partition.breakpoints)[:, 0], control.solver.value
    tolerance, longest, near = control.tolerance[0], control.longest_step[0], margin(breakpoints[-1])
    units, unravel = ravel_pytree(scale)
    shares = jnp.full_like(units, _FLOOR) if floors is None else ravel_pytree(floors)[0] / units
    controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
    if _is_adaptive(solver):
        controller = _WithFloors(
            tolerance,
            _FLOOR * tolerance,
            norm=_largest_error,
            # A step this short is accepted whatever its error, so that it can cross a switch of the state.
            dtmin=lanes.epsilon() * breakpoints[-1],
            dtmax=longest,
            floors=tolerance * jnp.append(shares, 1.0),
        )

    def packed(z: Unknown) -> Array:
        return jnp.append(ravel_pytree(z)[0] / units, 0.0)  # diffrax cannot take an empty state

    def unpacked(flat: Array) -> Unknown:
        return unravel(flat[:-1] * units)

    def field(t: Scalar, flat: Array, piece: tuple[Scalar, Scalar]) -> Array:
        return packed(equation.rates(jnp.clip(t, piece[0] + near, piece[1] - near)[None], unpacked(flat)))

    def one_piece(k: Index, state: tuple[Unknown, Seen]) -> tuple[Unknown, Seen]:
        opening, closing = breakpoints[k], breakpoints[k + 1]
        whole = Step(*jnp.stack([opening, closing - opening, opening, closing, near])[:, None])
        z, seen = after_pulses(equation, whole, *state, on_pulse)
        times = opening + (jnp.arange(_SAMPLES) + 0.5) / _SAMPLES * (closing - opening)
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]
            solver,
            opening,
            closing,
            (closing - opening) / jnp.ceil((closing - opening) / longest),
            packed(z),
            (opening, closing),
            saveat=diffrax.SaveAt(ts=times, t1=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            event=diffrax.Event(lambda t, y, args, **_: ~jnp.isfinite(y).all()),
            max_steps=8 * MOST_STEPS,
            throw=False,
        )
        values = jnp.where(found.result == diffrax.RESULTS.successful, found.ys, jnp.nan)
        if watch is not None:
            seen = watch(seen, times[:, None], jax.vmap(unpacked)(values[:-1]), whole.length / _SAMPLES)
        return unpacked(values[-1]), seen

    return lax.fori_loop(0, control.partition.pieces[0], one_piece, (z, seen))


def _sizes(y: Vector) -> Vector:
    return jnp.where(y > 0, y, jnp.where(lanes.largest(y) > 0, lanes.largest(y), 1.0))


def _orbit_rates(batch: Batch, t: Reals, y: Vector) -> Vector:
    """An equilibrium is held still, so that its rounding does not grow."""
    return linearised.disease_free_rates(batch, t, y) * linearised.is_seasonal(batch)


@_lane_by_lane
def _period_map(batch: Batch, control: StepControl, y: Vector) -> PeriodMap:
    def watch(seen: Excursion, _: Vector, z: tuple[Array, Array], __: Reals) -> Excursion:
        return seen._replace(low=jnp.minimum(seen.low, z[0].min(0)), high=jnp.maximum(seen.high, z[0].max(0)))

    sizes, blank = _sizes(y), Excursion.begin(batch, y)
    scale, on_pulse = (
        (sizes, _DERIVATIVE_SLACK * sizes[:, None] / sizes),
        functools.partial(note_pulse, Coordinates.plain(batch, y)),
    )
    (end, matrix), seen = _through_period(
        Variational(batch), control, (y, lanes.identity(y)), scale, blank, watch, on_pulse
    )
    return seen._replace(change=end - y).period_map(y, end, matrix)


class _HeldAtRest(DiseaseFree):
    def rates(self, t: Reals, y: Vector) -> Vector:
        return _orbit_rates(self.batch, t, y)


@_lane_by_lane
def _averages(batch: Batch, control: StepControl, y: Vector) -> Averages:
    """By the midpoint rule. They give only the start of the root search, and the signs."""

    def watch(sums: Quadrature, times: Vector, ys: Array, length: Reals) -> Quadrature:
        return sums.added(batch, times, ys, jnp.broadcast_to(length, times.shape))

    blank = Quadrature.begin(batch, margin(unshared(control.partition.breakpoints)[-1]), y)
    on_pulse = functools.partial(tally_pulse, batch)
    return _through_period(_HeldAtRest(batch), control, y, _sizes(y), blank, watch, on_pulse)[1].averages(
        batch, y
    )


class _Fundamental(NamedTuple):
    y: Vector
    matrix: Matrix  # of the infected, over exp(`log_scale`)
    sums: Vector  # s: its row sums, plus a tiny source term, the trickle, that prevents underflow
    log_scale: Reals


class _Scaled(NamedTuple):
    """The linearised system, scaled so that the total of its `sums` stays fixed.

    With A = infection × F − V: W' = (A − g) W and s' = (A − g) s + trickle, for the growth rate g of Σ s.

    The matrix has zeros, so its error must be absolute. But a row that is tiny now may be the one that
    outlasts a season without transmission. The sums are positive, so their error can be relative, and the
    steps then follow every row.
    """

    flow: Linearised
    trickle: Reals

    @property
    def batch(self) -> Batch:
        return self.flow.batch

    def rates(self, t: Reals, z: _Fundamental) -> _Fundamental:
        net = self.flow.matrix(t, z.y)
        of_matrix, of_sums = lanes.product(net, z.matrix), lanes.apply(net, z.sums) + self.trickle
        growth = lanes.ratio(of_sums.sum(0), z.sums.sum(0))
        return _Fundamental(
            _orbit_rates(self.batch, t, z.y), of_matrix - growth * z.matrix, of_sums - growth * z.sums, growth
        )

    def pulsed(self, k: int, z: _Fundamental) -> _Fundamental:
        survival = pulses.matrix(self.batch, k, z.y)
        matrix, sums = lanes.product(survival, z.matrix), lanes.apply(survival, z.sums)
        sums = jnp.where(sums.any(), sums, 1.0)  # where none survive, any total will do
        share = abs(sums).mean()
        return _Fundamental(
            pulses.uninfected(self.batch, k, z.y), matrix / share, sums / share, z.log_scale + jnp.log(share)
        )


@_lane_by_lane
def _scaled_monodromy(
    batch: Batch, control: StepControl, y: Vector, infection: Reals
) -> tuple[Matrix, Reals]:
    unit, least = jnp.eye(batch.system.size(batch.system.infected))[:, :, None], lanes.least_size() ** 0.9
    ones, period = jnp.ones_like(unit[0]), unshared(control.partition.breakpoints)[-1]
    start = _Fundamental(y, unit, ones, jnp.zeros(1))
    scale = _Fundamental(_sizes(y), jnp.ones_like(unit), ones, jnp.full(1, 1 / _FLOOR))
    floors = jax.tree.map(lambda x: _FLOOR * x, scale)._replace(sums=least * ones)
    equation = _Scaled(Linearised(batch, infection), least / period)
    end = _through_period(equation, control, start, scale, None, floors=floors)[0]
    # Where even the trickle has grown to matter, so may a row of the matrix that underflowed.
    lost = end.matrix.any() & (abs(end.matrix.sum() / end.sums.sum() - 1) > _MOST_TRICKLE)
    return jnp.where(lost, jnp.nan, end.matrix), end.log_scale

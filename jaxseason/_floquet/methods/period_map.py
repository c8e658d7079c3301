"""The period map, or Poincaré map, of the uninfected, with its derivative from the variational equation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import choose, namespace
from jaxseason._floquet.batching.shapes import Mask, Matrix, Reals, Vector, host
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import Variational, march
from jaxseason._floquet.problem.mesh import Mesh, Step

_WILD_STEP = 0.5  # as a relative error
NEGATIVE_SHARE = 1e-6  # as a share of its peak, how far below 0 a compartment may dip by the method's error


class Conditioning(NamedTuple):
    """How one period treats errors, relative to each entry of y."""

    amplification: Vector  # the most by which an error at the period's start has grown at any time
    amplified_error: Reals  # the most that amplification has added to the error of a step, at any time
    end_error: Vector  # what the steps' errors leave at the period's end

    @classmethod
    def of_error(cls, error: Vector) -> "Conditioning":
        """For a map that amplifies nothing on the way."""
        xp = namespace(error)
        return cls(xp.ones_like(error), xp.zeros_like(error[0]), error)


class Gauge(NamedTuple):
    """Measures the `Conditioning` step by step, for each column of the period map's derivative."""

    size: Vector  # of the column, relative to y, and over that at the start
    amplification: Vector
    error: Vector  # the largest of any step so far, times its growth since
    plain_error: Vector  # the same, had it never grown
    amplified_error: Reals

    @classmethod
    def begin(cls, y: Vector) -> "Gauge":
        one, zero = jnp.ones_like(y), jnp.zeros_like(y)
        return cls(one, one, zero, zero, zero[0])

    def after(
        self, start: Vector, y: Vector, peak: Vector, matrix: Matrix, error: Vector, explicit: bool
    ) -> "Gauge":
        """A step with this estimated error has ended at y, with this derivative by the period's `start`."""
        # Only feedback makes basins, so one compartment's sway over another counts by its geometric mean with
        # the answer. A compartment that starts empty does not count, since it is exactly empty.
        mutual = (
            (matrix != 0)
            & (lanes.transposed(matrix) != 0)
            & (abs(y) > lanes.least_size())[:, None]
            & (start > 0)
        )
        sway = jnp.sqrt(jnp.where(mutual, abs(matrix) * start / abs(y)[:, None], 0.0))
        size = lanes.largest(sway * lanes.transposed(sway), 0)
        growth = jnp.where(self.size > 0, size / self.size, 0.0)
        relative = jnp.where(
            start > 0, abs(error) / (abs(y) + 1e-9 * peak + 1e-15 * lanes.largest(peak)), 0.0
        )
        own = lanes.largest(jnp.where(mutual, relative[:, None], 0.0), 0)
        grown, plain = growth * self.error, jnp.minimum(growth, 1) * self.plain_error
        # An explicit step that is far off may have landed anywhere.
        added = jnp.maximum(lanes.largest(grown - plain), explicit & (lanes.largest(relative) > _WILD_STEP))
        return Gauge(
            size,
            jnp.maximum(self.amplification, size),
            jnp.maximum(grown, own),
            jnp.maximum(plain, own),
            jnp.maximum(self.amplified_error, added),
        )

    @property
    def conditioning(self) -> Conditioning:
        return Conditioning(self.amplification, self.amplified_error, self.error)


class PeriodMap(NamedTuple):
    """One application of the Poincaré map of the uninfected, from some y."""

    end: Vector
    change: Vector  # end − y, without the cancellation
    matrix: Matrix  # the map's derivative
    excess: Matrix  # matrix − identity, likewise
    duration: Reals
    swing: Vector  # the scale of the rounding in `change`
    negative: Mask
    overdrawn: Mask | None = None  # by a pulse, if the orbit meets any
    conditioning: Conditioning | None = None  # if there may be several orbits, and the method measures it


class Excursion(NamedTuple):
    """What y has done so far in the period."""

    change: Vector
    low: Vector
    high: Vector
    overdrawn: Mask | None
    gauge: Gauge | None

    @classmethod
    def begin(cls, batch: Batch, y: Vector, gauge: Gauge | None = None) -> "Excursion":
        return cls(jnp.zeros_like(y), y, y, not_overdrawn(batch), gauge)

    def moved(self, y: Vector, change: Vector) -> "Excursion":
        return self._replace(
            change=self.change + change, low=jnp.minimum(self.low, y), high=jnp.maximum(self.high, y)
        )

    def period_map(self, y: Vector, end: Vector, matrix: Matrix) -> PeriodMap:
        low, high = jnp.minimum(self.low, end), jnp.maximum(self.high, end)
        negative = lanes.anywhere(low < -NEGATIVE_SHARE * high)
        # Where y hardly moves, the sum of its steps has less rounding than the difference of its ends.
        calm = high - low < y / 2
        change, swing = jnp.where(calm, self.change, end - y), jnp.where(calm, high - low, y)
        if (
            self.overdrawn is not None
        ):  # a pulse gives new values, whose rounding is that of the whole compartment
            swing, negative = jnp.maximum(swing, abs(y)), negative | self.overdrawn
        excess, duration = matrix - lanes.identity(y), jnp.ones(y.shape[-1])
        return PeriodMap(end, change, matrix, excess, duration, swing, negative, self.overdrawn)


def note_pulse(
    orbit: Coordinates, k: int, before: tuple[Vector, Matrix], after: tuple[Vector, Matrix], seen: Excursion
) -> Excursion:
    assert seen.overdrawn is not None
    overdrawn = seen.overdrawn | pulses.overdraws(orbit.batch, k, orbit.uninfected(before[0]))
    return seen.moved(before[0], after[0] - before[0])._replace(overdrawn=overdrawn)


def marched_period_map(
    orbit: Coordinates,
    mesh: Mesh,
    y: Vector,
    advance: Callable[[Step, Vector, Matrix], tuple[Vector, Matrix, Vector]],
    *,
    explicit: bool,
    wanted: Mask | None = None,
) -> PeriodMap:
    """From y, where `orbit` begins. `advance` gives a step's change of z, its derivative, and its error.

    The conditioning need be measured only in the lanes where it is `wanted`, if those are given.
    """
    size, unit, gauged = orbit.size, lanes.identity(orbit.origin), ~orbit.is_stage
    # To the gauge a population is its scale alone. So where there are any, it has further columns of the
    # derivative to itself, in which the stages are held still.
    columns = unit = jnp.broadcast_to(unit, (len(unit), *orbit.origin.shape))
    if orbit.has_scales:
        columns = jnp.concatenate([orbit.entry_derivative(y), unit[:, gauged]], 1)
    first_gauged = size if orbit.has_scales else 0
    moving = (gauged[:, None] | (host.arange(columns.shape[1]) < first_gauged))[:, :, None]
    start = jnp.where(orbit.is_scale, orbit.is_alive, orbit.origin)[gauged]

    def one_step(
        step: Step, state: tuple[Vector, Matrix], seen: Excursion
    ) -> tuple[tuple[Vector, Matrix], Excursion]:
        change, matrix, error = advance(step, *state)
        seen, z = seen.moved(state[0], change), state[0] + change
        if seen.gauge is None:
            return (z, matrix), seen
        sizes, peak = (jnp.where(orbit.is_scale, 1.0, x)[gauged] for x in (z, seen.high))

        def measured(last: Gauge) -> Gauge:
            return last.after(start, sizes, peak, matrix[gauged, first_gauged:], error[gauged], explicit)

        if wanted is None or not orbit.batch.on_cpu:  # at a branch, a GPU would wait for the host
            gauge = measured(seen.gauge)
        else:
            gauge = lax.cond(wanted.any(), measured, lambda last: last, seen.gauge)
        return (z, jnp.where(moving, matrix, 0.0)), seen._replace(gauge=gauge)

    gauge = None if linearised.is_affine(orbit.batch) else Gauge.begin(start)
    blank, on_pulse = Excursion.begin(orbit.batch, orbit.origin, gauge), functools.partial(note_pulse, orbit)
    (z, matrix), seen = march(
        Variational(orbit.scaled), mesh, one_step, (orbit.origin, columns), blank, on_pulse
    )
    if orbit.has_scales:
        return _out_of_scales(orbit, y, seen, z, matrix[:, :size])
    return seen.period_map(y, z, matrix)._replace(
        conditioning=seen.gauge.conditioning if seen.gauge else None
    )


def _out_of_scales(orbit: Coordinates, y: Vector, seen: Excursion, z: Vector, by_y: Matrix) -> PeriodMap:
    """`by_y` is the derivative of z by the y at t = 0."""
    size, peak = orbit.size, jnp.maximum(seen.high, z)
    in_w = Excursion(seen.change[:size], seen.low[:size], seen.high[:size], seen.overdrawn, None)

    def closed(column: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda z: orbit.closed(z, peak), (z,), (column,))

    end, matrix = jax.vmap(closed, 1, (None, 1))(by_y)
    plain = in_w.period_map(orbit.origin[:size], z[:size], matrix)
    # The rounding of a logarithm is in proportion to its size.
    logarithms = orbit.by_entry(1 + peak - jnp.minimum(seen.low, z))
    swing = y * (logarithms + abs(jnp.log(jnp.maximum(y, lanes.least_size()))))
    change, swing = choose(
        jnp.asarray(orbit.is_stage[:size, None]), (end - y, swing), (plain.change, plain.swing)
    )
    assert seen.gauge is not None  # a population limits itself, so its map is not affine
    amplification, amplified_error, error = seen.gauge.conditioning

    def by_entry(rows: Vector) -> Vector:
        return orbit.by_entry(jnp.zeros_like(z).at[~orbit.is_stage].set(rows))

    conditioning = Conditioning(by_entry(amplification), amplified_error, by_entry(error))
    return plain._replace(end=end, change=change, swing=swing, conditioning=conditioning)


def not_overdrawn(batch: Batch) -> Mask | None:
    return (
        batch.xp.zeros(batch.lanes, bool) if batch.system.pulses and linearised.is_seasonal(batch) else None
    )

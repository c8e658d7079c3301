"""Jumps, kinks and bumps that reach the field through a compartment, as in `where(y.W > level, …)`.

`breakpoints` finds those that time alone causes. These lie where the orbit puts them, so each mesh's orbit is
sampled as densely as time is there, between the mesh's nodes too. The samples tell three things:

- whether a switch of the state turns, which a uniform mesh has no node for;
- whether the steps resolve every bump;
- how near the orbit comes to turning a switch. Until meshes agree on that, a finer one may yet turn it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Code
from jaxseason._floquet.batching.loops import choose
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Reals, Scalar, Vector, host
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.breakpoints import SAMPLES, WIDTHS_WITHIN
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import DiseaseFree, march
from jaxseason._floquet.problem.mesh import REFINEMENT, Mesh, Step
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.switches import Roughness, gaps_of, roughness, signature
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import very_few

# From a share of a step to the uninfected there, and then at each lag before it.
DensePath = Callable[[Reals], Sequence[Vector]]
# From a step and the orbit's unknowns at its start, to their change over it and the path between.
DenseStep = Callable[[Coordinates, Step, Vector], tuple[Vector, DensePath]]

_WIDTHS_A_STEP = WIDTHS_WITHIN / REFINEMENT**2  # on a third mesh
# An orbit that only just stays beyond a level for a thousandth of the period passes it by about this share
# of its range. A smaller clearance counts as none.
_LEAST_CLEARANCE = 1e-6


class Features(NamedTuple):
    """What the samples of one mesh's orbit show."""

    crossed: Mask  # a switch turns within a smooth piece
    may_jump: Mask  # and it is one that can make the field jump, not only kink
    resolved: Mask  # the steps are short enough for every bump
    longest_step: Reals  # of a first mesh that would see to that
    log_clearance: Reals  # summed over the switches, of the gap at the nearest point where it turns back

    def stand_out(self, period: Reals) -> Mask:
        """Whether there is any to speak of."""
        return self.crossed | (self.longest_step < period / 8)

    def agrees_with(self, log_clearance: Reals) -> Mask:
        """Whether another mesh, or a neighbour, finds about the same clearance."""
        return abs(self.log_clearance - log_clearance) < np.log(1.5)


def no_features(batch: Batch) -> Features:
    no, zero = batch.xp.zeros(batch.lanes, bool), batch.xp.zeros(batch.lanes)
    return Features(no, no, ~no, zero + np.inf, zero)


class _Sample(NamedTuple):
    """Of the field at one point of the orbit."""

    regime: Array  # hashes of the outcomes of the switches that make kinks, and of the others
    gaps: Vector  # each passes through 0 where a switch turns, or comes near it where a bump rises
    bumps: Vector


class _Census(NamedTuple):
    """What a field's code says of its features."""

    switches: bool
    jumps: bool
    bumps: bool
    leaves: frozenset[int]  # those that they depend on


def may_have_features(batch: Batch) -> bool:
    return _census(batch.code).switches or _census(batch.code).bumps


def may_have_traps(batch: Batch) -> bool:
    """Whether the field may act quite otherwise in some narrow range of the uninfected."""
    found = _census(batch.code, moving=True)
    return found.switches or found.bumps


def may_switch(batch: Batch) -> bool:
    return _census(batch.code).switches


def may_jump(batch: Batch) -> bool:
    return _census(batch.code).jumps


def feature_leaves(batch: Batch) -> frozenset[int]:
    return _census(batch.code).leaves


@functools.lru_cache(maxsize=256)
def _census(code: Code, moving: bool = False) -> _Census:
    system, found, moving = code.system, list[Roughness](), moving or linearised.orbit_moves(code)

    def read(*leaves: Array) -> _Sample:
        inputs = code.inputs(leaves)
        y = {name: jnp.ones(system.shapes[name]) for name in system.uninfected}
        found.append(_along_orbit(system, moving, inputs, system.period(inputs), [y] * (1 + system.delays)))
        return _reading(found[0])

    leaves = arguments_used(read, *code.leaves)
    switches = found[0].gated
    return _Census(bool(switches), not all(s.continuous for s in switches), bool(found[0].bumps), leaves)


def _along_orbit(system: System, moving: bool, inputs: Inputs, t: Scalar, ys: list[State]) -> Roughness:
    """With a very few infected, without whom `maximum(0, (y.W - level) * y.I)` would never turn."""
    few = {name: host.full(system.shapes[name], very_few(), working_dtype()) for name in system.infected}
    now, *pasts = (y | few for y in ys)
    return roughness(system, inputs, t, now, pasts, system.uninfected if moving else ())


def _reading(found: Roughness) -> _Sample:
    kinds = ([s for s in found.gated if s.continuous == kind] for kind in (True, False))
    # A function such as exp or tanh changes over about 1 of its argument, and is flat to rounding far off.
    gaps = [gaps_of(found.gated), *(1 + abs(jnp.ravel(bump.argument)) for bump in found.bumps)]
    bumps = [jnp.zeros(0), *(jnp.ravel(bump.value) for bump in found.bumps)]
    return _Sample(jnp.stack(list(map(signature, kinds))), jnp.concatenate(gaps), jnp.concatenate(bumps))


@jax.jit(static_argnums=(0, 1))
def _read_point(system: System, moving: bool, inputs: Inputs, t: Scalar, ys: list[State]) -> _Sample:
    return pruned(lambda *point: _reading(_along_orbit(system, moving, *point)), inputs, t, ys)


def _read(batch: Batch, t: Reals, ys: Sequence[Vector]) -> _Sample:
    system, moving = batch.system, linearised.orbit_moves(batch.code)
    parts = [linearised.parted(system, system.uninfected, y) for y in ys]
    return batch.map(functools.partial(_read_point, system, moving), t, parts)


def regime(batch: Batch, t: Reals, *ys: Vector) -> Array:
    """Two hashes that change when a switch of the state turns: one for kinks, and one for possible jumps."""
    return _read(batch, t, ys).regime


def cubic_path(y: Vector, coefficients: Sequence[Vector], signed: Array | bool = False) -> DensePath:
    """y + a θ + b θ² + c θ³, kept positive between positive ends, where a cubic through a crash would dip.

    The rows that are `signed`, such as logarithms, are left as they are.
    """
    a, b, c = coefficients
    least = jnp.where(signed, -jnp.inf, 1e-3 * jnp.maximum(jnp.minimum(y, y + a + b + c), 0))
    return lambda share: [jnp.maximum(y + share * (a + share * (b + share * c)), least)]


def crosses(batch: Batch, step: Step, period: Reals, path: DensePath) -> Mask:
    """Whether a switch turns within the step, even if it turns back before the step ends."""
    if not may_switch(batch):
        return jnp.zeros(batch.lanes, bool)
    count = jnp.ceil(SAMPLES * jnp.nanmax(step.length / period)).astype(int)

    def regime_at(share: Reals) -> Array:
        return regime(batch, step.time(share), *path(share))

    def look(k: Index, crossed: Mask) -> Mask:
        return crossed | (regime_at((k + 1) / count) != opening).any(0)

    opening = regime_at(jnp.zeros(()))
    return lax.fori_loop(0, count, look, jnp.zeros(batch.lanes, bool))


class Scan(NamedTuple):
    """The state of a walk along the samples. Each smooth piece has even ones, with one at either end."""

    place: Integers  # of the next sample, within its piece
    before: _Sample  # the last sample but one
    last: _Sample
    crossed: Array  # for each hash of the regime
    nearest: Vector  # the least size of each gap where it turns back, or where a piece ends
    low: Vector  # of each gap, and then of each bump
    high: Vector
    blur: Vector  # what a change of the state in its last eight digits does to each gap
    curvature: Vector  # the largest of each bump
    bend: Vector  # the largest of that times the square of the step

    @classmethod
    def begin(cls, batch: Batch, t: Reals, ys: Sequence[Vector]) -> "Scan":
        first = _read(batch, t, ys)
        nudged = _read(batch, t, [y * (1 + lanes.epsilon() ** 0.5 * lanes.uneven(y)) for y in ys])
        unknown = jnp.full((len(first.gaps) + len(first.bumps), batch.lanes), jnp.nan)
        return cls(
            place=jnp.zeros(batch.lanes, int),
            before=first,
            last=first,
            crossed=jnp.zeros(first.regime.shape, bool),
            nearest=unknown[: len(first.gaps)],
            low=unknown,
            high=unknown,
            blur=jnp.nan_to_num(abs(nudged.gaps - first.gaps)),
            curvature=jnp.zeros_like(first.bumps),
            bend=jnp.zeros_like(first.bumps),
        )

    def through(self, batch: Batch, step: Step, period: Reals, path: DensePath, mesh_step: Reals) -> "Scan":
        """After the samples that lie within this span, in which the mesh's steps are at most `mesh_step`."""
        intervals = jnp.maximum(jnp.ceil(SAMPLES * (step.closing - step.opening) / period), 1)
        spacing = (step.closing - step.opening) / intervals

        def time_of(scan: Scan) -> Reals:
            return step.opening + scan.place * spacing

        def is_due(scan: Scan) -> Mask:
            within = time_of(scan) <= step.start + step.length + step.margin
            return within & (scan.place <= intervals) & (step.length > 0)

        def take_sample(scan: Scan) -> Scan:
            share = jnp.clip((time_of(scan) - step.start) / step.length, 0, 1)
            now = _read(batch, step.inside(time_of(scan)), path(share))
            return choose(is_due(scan), scan._with(now, intervals, spacing, mesh_step), scan)

        start = self._replace(place=jnp.where(step.opens, 0, self.place))
        return lax.while_loop(lambda scan: is_due(scan).any(), take_sample, start)

    def _with(self, now: _Sample, intervals: Reals, spacing: Reals, step_length: Reals) -> "Scan":
        before, last, in_a_row = self.before, self.last, self.place >= 2
        turns_back = in_a_row & (jnp.sign(now.gaps - last.gaps) * jnp.sign(last.gaps - before.gaps) <= 0)
        at_an_end = (self.place == 0) | (self.place == intervals)
        nearest = jnp.fmin(self.nearest, jnp.where(turns_back, abs(last.gaps), jnp.nan))
        smooth = in_a_row & ((before.regime == last.regime) & (last.regime == now.regime)).all(0)
        difference = abs(before.bumps - 2 * last.bumps + now.bumps)
        counts = smooth & jnp.isfinite(difference) & (difference > lanes.epsilon() ** 0.7 * abs(last.bumps))
        curvature = jnp.where(counts, difference / spacing**2, 0.0)
        values = jnp.concatenate([now.gaps, now.bumps])
        values = jnp.where(jnp.isfinite(values), values, jnp.nan)
        return self._replace(
            place=self.place + 1,
            before=last,
            last=now,
            crossed=self.crossed | ((self.place > 0) & (now.regime != last.regime)),
            nearest=jnp.fmin(nearest, jnp.where(at_an_end, abs(now.gaps), jnp.nan)),
            low=jnp.fmin(self.low, values),
            high=jnp.fmax(self.high, values),
            curvature=jnp.maximum(self.curvature, curvature),
            bend=jnp.maximum(self.bend, curvature * step_length**2),
        )

    def features(self) -> Features:
        gap_ranges, bump_ranges = jnp.split(jnp.nan_to_num(self.high - self.low), [len(self.nearest)])
        clearance = self.nearest + self.blur + max(_LEAST_CLEARANCE, 100 * lanes.epsilon()) * gap_ranges
        logs = jnp.log(clearance)
        return Features(
            crossed=self.crossed.any(0),
            may_jump=self.crossed[1],
            resolved=lanes.everywhere(self.bend <= _WIDTHS_A_STEP**2 * bump_ranges),
            longest_step=WIDTHS_WITHIN / jnp.sqrt(lanes.largest(lanes.ratio(self.curvature, bump_ranges))),
            log_clearance=lanes.total(jnp.where(jnp.isfinite(logs), logs, 0.0)),
        )


def marched_features(orbit: Coordinates, mesh: Mesh, dense_step: DenseStep) -> Features:
    batch = orbit.batch
    period = batch.map(batch.system.period)

    def advance(step: Step, z: Vector, scan: Scan) -> tuple[Vector, Scan]:
        change, path = dense_step(orbit, step, z)
        return z + change, scan.through(batch, step, period, path, step.length)

    blank = Scan.begin(batch, mesh.step(jnp.array(0)).time(0.0), [orbit.uninfected(orbit.origin)])
    return march(DiseaseFree(orbit.scaled), mesh, advance, orbit.origin, blank)[1].features()

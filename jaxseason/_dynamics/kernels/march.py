"""Adaptive steps under a purely relative tolerance, which stop at every jump and every output time.

`diffrax.diffeqsolve` needs an absolute tolerance and a finite list of jumps, and watches nothing between
its outputs, so the loop is written here.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxseason._dynamics.kernels import peaks
from jaxseason._dynamics.kernels.derivatives import Mode, turned, unknown_impulse
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.reversible_loop import reversible_loop
from jaxseason._dynamics.kernels.steppers import Field, TrialStep, explicit_step, implicit_step
from jaxseason._tracing.switches import jumps_in

_MOST_LIFTS = 15  # down to about 1e-900. Following a fast decay for ever would use up the steps


class Walker(NamedTuple):
    """What one step hands to the next."""

    t: jax.Array
    y: jax.Array  # the compartments, then the integrals since the last output
    h: jax.Array
    passed: jax.Array  # the latest jump
    steps: jax.Array  # those that no jump, output or limit cut short
    largest: jax.Array  # of each entry so far
    lifts: jax.Array  # see `Integrator._lifted`
    peaks: peaks.Peaks
    stopped: jax.Array  # an Ending
    culprit: jax.Array
    negative_time: jax.Array
    negative_entry: jax.Array
    memory: object = None  # see `DelayedIntegrator` and `PulsedIntegrator`
    outcomes: list[jax.Array] | None = None  # of the field's jumps, in a run that is differentiated


@dataclasses.dataclass(frozen=True)
class Integrator:
    """An initial value problem, and how to step through it."""

    field: Callable[..., jax.Array]
    watch: Field | None
    infected: np.ndarray  # a mask of the compartments
    period: jax.Array
    next_jump: Callable[[jax.Array], jax.Array]
    start: jax.Array
    max_step: jax.Array
    rtol: Any
    patience: Any  # steps a period
    stiff: bool
    strict: bool
    mode: Mode | None
    room: int  # for the steps between two outputs, in reverse mode

    def begin(self, y: jax.Array, usable: jax.Array) -> Walker:
        watched = jnp.zeros(0) if self.watch is None else stop_gradient(self.watch(self.start, y))
        never, nobody = jnp.full_like(self.start, jnp.nan), jnp.int32(0)
        return Walker(
            t=self.start,
            y=y,
            h=stop_gradient(jnp.minimum(1e-4 * self.period, self.max_step)),
            passed=stop_gradient(self.start),
            steps=jnp.int32(0),
            largest=stop_gradient(jnp.abs(y)),
            lifts=jnp.int32(0),
            peaks=peaks.Peaks(watched, jnp.full_like(watched, stop_gradient(self.start))),
            stopped=jnp.where(usable, Ending.OK, Ending.BAD_INPUT).astype(jnp.int32),
            culprit=nobody,
            negative_time=never,
            negative_entry=nobody,
            outcomes=[x.outcome for x in jumps_in(self.field, self.start, y)] if self.mode else None,
        )

    def advance(self, walker: Walker, end: jax.Array) -> tuple[Walker, jax.Array]:
        """Go on to the next output, and give the state there and the integrals since the last one."""
        loop: Callable[..., Walker] = jax.lax.while_loop
        if self.mode is Mode.REVERSE:
            loop = functools.partial(reversible_loop, room=self.room)
        walker = loop(
            lambda w: (w.t < end) & (w.stopped == Ending.OK), lambda w: self._attempt(w, end), walker
        )
        output = jnp.where(walker.stopped == Ending.OK, self._true(walker.y, walker.lifts), jnp.nan)
        return walker._replace(y=walker.y.at[self.infected.size :].set(0.0)), output

    def _attempt(self, walker: Walker, end: jax.Array) -> Walker:
        t, blur = walker.t, self._blur(walker.t)
        jump = self.next_jump(walker.passed + 2 * blur)
        # A jump at an output time gets a step of length 0 after it, which carries the jump's derivative.
        stop = jnp.where(jump < end, jump, end)
        arrives = t + walker.h >= stop
        later = jnp.where(arrives, stop, t + walker.h)

        def inside(time: jax.Array) -> jax.Array:
            return time + stop_gradient(jnp.clip(time, walker.passed + blur, jump - blur) - time)

        step = self._step(walker, later - t, inside)
        accepted, forced, judged = self._judge(walker, step, later - t, arrives)
        moved = self._watched(judged, step, later - t, inside)
        moved = self._checked_for_sign(moved, stop_gradient(step.end), stop_gradient(later), forced)
        passed = stop_gradient(jnp.where(arrives & (jump < end), jump, walker.passed))
        moved = moved._replace(t=later, y=step.end, passed=passed)
        moved = self._lifted(self._checked_for_jumps(walker, moved, inside) if self.mode else moved)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, judged)

    def _step(self, walker: Walker, h: jax.Array, inside: Callable[[jax.Array], jax.Array]) -> TrialStep:
        implicit = functools.partial(implicit_step, reversible=self.mode is Mode.REVERSE)
        stepper: Callable[..., TrialStep] = implicit if self.stiff else explicit_step
        return stepper(lambda time, y: self.field(inside(time), y), walker.t, h, walker.y)

    def _blur(self, t: jax.Array) -> jax.Array:
        """How far rounding, as in `t % period`, may move a jump."""
        return stop_gradient(4 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + self.period))

    def _judge(
        self, walker: Walker, step: TrialStep, h: jax.Array, cut: jax.Array
    ) -> tuple[Any, Any, Walker]:
        """Whether to accept the step, whether only because none is shorter, and the next step's length."""
        t, y, end, error, h = stop_gradient((walker.t, walker.y, step.end, jnp.abs(step.error), h))
        size = jnp.maximum(jnp.abs(y), jnp.abs(end)).at[self.infected.size :].max(self._integrals(walker))
        # Radau's estimate is that of a method of order 3, far above the true error.
        rtol, order = (0.1 * self.rtol ** (2 / 3), 4) if self.stiff else (self.rtol, 5)
        excess = error / (rtol * size + jnp.finfo(y.dtype).tiny ** 0.9)
        excess = jnp.where((size < jnp.finfo(y.dtype).max ** 0.9) & jnp.isfinite(excess), excess, jnp.inf)
        worst, shortest = excess.max(), 64 * self._blur(t)
        # An entry that starts from 0 has no relative accuracy at first, however short the step.
        harmless = jnp.isfinite(worst) & (error[: self.infected.size].max() <= rtol * size.max())
        cornered = (worst > 1) & (jnp.minimum(h, walker.h) <= shortest)
        accepted = (worst <= 1) | (cornered & harmless)
        proposal = h * jnp.clip(0.9 * worst ** (-1 / order), 0.1, 10.0)
        proposal = jnp.where(cut & accepted, jnp.maximum(proposal, walker.h), proposal)
        steps = walker.steps + ~(accepted & (cut | (walker.h >= self.max_step)))
        spent = steps > self.patience * (1 + (t - self.start) / self.period)
        stopped = jnp.select(
            [cornered & ~harmless, spent], [Ending.BLOW_UP, Ending.TOO_MANY_STEPS], Ending.OK
        )
        return (
            accepted,
            cornered,
            walker._replace(
                h=stop_gradient(jnp.maximum(jnp.minimum(proposal, self.max_step), shortest)),
                steps=steps,
                stopped=stopped.astype(jnp.int32),
                culprit=jnp.argmax(excess).astype(jnp.int32),
            ),
        )

    def _integrals(self, walker: Walker) -> jax.Array:
        return walker.largest[self.infected.size :]

    def _watched(self, walker: Walker, step: TrialStep, h: jax.Array, inside: Callable) -> Walker:
        if (watch := self.watch) is None:
            return walker

        def watched(fraction: jax.Array) -> jax.Array:
            y = self._true(step.at(fraction), walker.lifts)
            return stop_gradient(watch(inside(walker.t + fraction * h), y))

        return walker._replace(peaks=peaks.with_step(walker.peaks, watched, *stop_gradient((walker.t, h))))

    def _checked_for_sign(self, walker: Walker, end: jax.Array, later: jax.Array, forced: Any) -> Walker:
        """Note the first compartment to fall below 0 by more than the tolerance explains."""
        n = self.infected.size
        t, before, after, largest = *stop_gradient((walker.t, walker.y[:n])), end[:n], walker.largest[:n]
        negative = (after < -self.rtol * (largest + 1e-12 * largest.max())) & (after < before) & ~forced
        crossing = jnp.where(negative, jnp.maximum(before, 0.0) / (before - after), jnp.inf)
        first = negative.any() & jnp.isnan(walker.negative_time)
        return walker._replace(
            stopped=jnp.where(first & self.strict, jnp.int32(Ending.NEGATIVE), walker.stopped),
            largest=jnp.maximum(walker.largest, jnp.abs(end)),
            negative_time=jnp.where(first, t + crossing.min() * (later - t), walker.negative_time),
            negative_entry=jnp.where(first, jnp.argmin(crossing).astype(jnp.int32), walker.negative_entry),
        )

    def _checked_for_jumps(self, before: Walker, after: Walker, inside: Callable) -> Walker:
        """Spoil the derivatives that a jump of the field would change, unless that jump is declared."""
        assert before.outcomes is not None
        opening, closing = (jumps_in(self.field, stop_gradient(inside(w.t)), w.y) for w in (before, after))
        declared, outcomes = before.passed >= before.t - self._blur(before.t), [x.outcome for x in opening]
        last = [jnp.where(declared, new, old) for new, old in zip(outcomes, before.outcomes, strict=True)]
        impulse = unknown_impulse(closing, turned(last, closing))
        return after._replace(y=after.y + impulse, outcomes=stop_gradient([x.outcome for x in closing]))

    def _lifted(self, walker: Walker) -> Walker:
        """Keep a trough from underflowing. So few infected behave linearly, so they may be scaled up."""
        unit = _lift_unit(walker.y)
        level = stop_gradient(jnp.abs(jnp.where(self._mask(walker.y), walker.y, 0.0)).max())
        imported = level > unit**2  # no step of growth reaches this from a lifted level
        up = (level > 0) & (level < unit**5) & (walker.lifts < _MOST_LIFTS)
        down = (level > unit**3) & (walker.lifts > 0) & ~imported
        factor = jnp.select([up, down], [1 / unit, unit], 1.0)
        lifts = jnp.where(imported, 0, walker.lifts + up - down)
        return walker._replace(y=jnp.where(self._mask(walker.y), walker.y * factor, walker.y), lifts=lifts)

    def _true(self, y: jax.Array, lifts: jax.Array) -> jax.Array:
        return jnp.where(self._mask(y), y * _lift_unit(y) ** lifts.astype(y.dtype), y)

    def _mask(self, y: jax.Array) -> np.ndarray:
        return np.pad(self.infected, (0, y.size - self.infected.size))


def _lift_unit(y: jax.Array) -> float:
    return 2.0 ** (jnp.finfo(y.dtype).minexp // 7)

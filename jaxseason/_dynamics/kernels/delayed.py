"""Steps for equations with delays, which read the polynomials of earlier steps.

Before the start, the state is the initial one. Steps also end where a lag reaches back to a jump or to the
start, since the rates have a kink there (Bellen & Zennaro 2003).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.march import Integrator, Walker
from jaxseason._dynamics.kernels.steppers import TrialStep, explicit_step, implicit_step
from jaxseason._tracing.fence import materialised

_FRACTIONS = np.linspace(0.0, 1.0, 5).tolist()  # at which a step's quartic is kept
_TO_QUARTIC = np.linalg.inv(np.vander(_FRACTIONS)).tolist()
_MOST_STEPS, _FEWEST_STEPS, _HISTORY_ENTRIES = 2**16, 2**13, 2**20
_MOST_KINKS, _GENERATIONS = 512, 3
_MOST_REPEATS = 12


class PastSteps(NamedTuple):
    """Two rings: the latest steps, and the latest times at which the state is not smooth."""

    initial: Array
    starts: Array
    lengths: Array
    curves: Array  # [steps, fractions, entries]
    steps: Array  # so far
    kinks: Array
    generations: Array  # the lags through which each kink has come
    kink_count: Array


def _on_curve(curve: Array, fraction: Array) -> Array:
    weights = materialised(jnp.polyval(jnp.array(_TO_QUARTIC), fraction, unroll=len(_FRACTIONS)))
    return curve[0] + (weights[:, None] * (curve - curve[0])).sum(0)


def _recalled(history: PastSteps, start: Array, t: Array) -> Array:
    room = len(history.starts)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        reached = history.starts[middle % room] <= t
        return jnp.where(reached, middle, ends[0]), jnp.where(reached, ends[1], middle)

    kept = jnp.maximum(history.steps - room + 1, 0), history.steps
    slot = lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, kept)[0] % room
    fraction = (t - history.starts[slot]) / history.lengths[slot]
    begun = (t > start) & (history.steps > 0)
    return jnp.where(begun, _on_curve(history.curves[slot], fraction), history.initial)


@dataclasses.dataclass(frozen=True)
class DelayedIntegrator(Integrator):
    """`field(t, y, *pasts)` also takes the compartments at each of `lags(t)` before."""

    lags: Callable[[Array], Array]
    history: PastSteps | None = None  # during an attempt. Between them, the walker has it

    def begin(self, y: Array, usable: Array) -> Walker:
        initial, none = y[: self.infected.size], jnp.int32(0)
        room = int(np.clip(_HISTORY_ENTRIES >> initial.size.bit_length(), _FEWEST_STEPS, _MOST_STEPS))
        steps = jnp.zeros(room), jnp.ones(room), jnp.zeros((room, len(_FRACTIONS), initial.size))
        kinks = jnp.full(_MOST_KINKS, -jnp.inf).at[0].set(self.start), jnp.zeros(_MOST_KINKS, jnp.int32)
        return super().begin(y, usable)._replace(memory=PastSteps(initial, *steps, none, *kinks, none + 1))

    def _attempt(self, walker: Walker, end: Array) -> Walker:
        history, t = walker.memory, walker.t
        assert isinstance(history, PastSteps)
        kink, generation = self._next_kink(history, walker)
        blank = walker._replace(memory=jnp.zeros_like(history.curves[0]))
        after = Integrator._attempt(dataclasses.replace(self, history=history), blank, jnp.minimum(end, kink))
        slot, jumped = history.steps % len(history.starts), after.passed > walker.passed
        rough = jumped | ((after.t >= kink - self._near(t)) & (generation < _GENERATIONS))
        kink_slot = history.kink_count % _MOST_KINKS
        history = PastSteps(
            history.initial,
            history.starts.at[slot].set(t),
            history.lengths.at[slot].set(after.t - t),
            history.curves.at[slot].set(after.memory),
            history.steps + (after.t > t),
            history.kinks.at[kink_slot].set(jnp.where(rough, after.t, -jnp.inf)),
            history.generations.at[kink_slot].set(jnp.where(jumped, 0, generation)),
            history.kink_count + rough,
        )
        return after._replace(memory=history, stopped=self._ending(history, walker, after))

    def _ending(self, history: PastSteps, before: Walker, after: Walker) -> Array:
        room, lags = len(history.starts), self.lags((before.t + after.t) / 2)
        forgotten = (history.steps + 2 >= room) & (
            after.t - lags.max() < history.starts[(history.steps + 2) % room]
        )
        usable = ((lags >= -self._blur(after.t)) & jnp.isfinite(lags)).all()
        endings = jnp.select([~usable, forgotten], [Ending.BAD_LAG, Ending.TOO_MANY_STEPS], after.stopped)
        return endings.astype(jnp.int32)

    def _near(self, t: Array) -> Array:
        return 1e5 * self._blur(t)

    def _next_kink(self, history: PastSteps, walker: Walker) -> tuple[Array, Array]:
        """The first time in this step at which a lag reaches back to a kink, and that time's generation."""
        near = self._near(walker.t)
        first = walker.t + near
        last = jnp.minimum(
            walker.t + walker.h, self.next_jump(walker.passed + 2 * self._blur(walker.t)) - near
        )
        opening, closing = first - self.lags(first), last - self.lags(last)
        met = (history.kinks > opening[:, None]) & (history.kinks <= closing[:, None]) & (last > first)
        shares = jnp.where(met, (history.kinks - opening[:, None]) / (closing - opening)[:, None], jnp.inf)
        lag, source = jnp.divmod(shares.argmin(), _MOST_KINKS)
        slope = (closing - opening)[lag] / (last - first)

        def closer(_: Array, t: Array) -> Array:
            return jnp.clip(t - (t - self.lags(t)[lag] - history.kinks[source]) / slope, first, last)

        found = lax.cond(met.any(), lambda: lax.fori_loop(0, 6, closer, first), lambda: first + jnp.inf)
        return found, history.generations[source] + 1

    def _step(self, walker: Walker, h: Array, inside: Callable[[Array], Array]) -> TrialStep:
        """A step that is longer than a lag reads its own curve, and is repeated until that settles."""
        history, t, size = self.history, walker.t, self.infected.size
        assert history is not None
        stepper, fractions = implicit_step if self.stiff else explicit_step, jnp.array(_FRACTIONS)
        lags = jax.vmap(lambda fraction: self.lags(inside(t + fraction * h)))(fractions)
        overlaps = ((lags > 0) & (lags < 1.2 * h)).any()

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            def field(time: Array, y: Array) -> Array:
                def past(lag: Array) -> Array:
                    own = _on_curve(state[0][:, :size], (time - lag - t) / h)
                    earlier = jnp.where(time - lag > t, own, _recalled(history, self.start, time - lag))
                    return jnp.where(lag <= 0, y[:size], materialised(earlier))

                return materialised(self.field(inside(time), y, *jax.vmap(past)(self.lags(inside(time)))))

            step = stepper(field, t, h, walker.y)
            curve = jax.vmap(step.at)(fractions)
            return curve, step.end, step.error, overlaps * abs(curve - state[0]).max(0), state[4] + 1

        def unsettled(state: tuple[Array, ...]) -> Array:
            curve, _, _, change, repeats = state
            return (repeats == 0) | (
                (change > 0.01 * self.rtol * abs(curve).max(0)).any() & (repeats < _MOST_REPEATS)
            )

        level = jnp.stack([walker.y] * len(_FRACTIONS))
        first: tuple[Array, ...] = level, walker.y, walker.y, walker.y, jnp.int32(0)
        curve, end, error, change, _ = lax.while_loop(unsettled, attempt, first)
        return TrialStep(end, abs(error) + change, lambda fraction: _on_curve(curve, fraction))

    def _watched(self, walker: Walker, step: TrialStep, h: Array, inside: Callable) -> Walker:
        curve = jax.vmap(step.at)(jnp.array(_FRACTIONS))[:, : self.infected.size]
        return super()._watched(walker, step, h, inside)._replace(memory=curve)

    def _lifted(self, walker: Walker) -> Walker:
        """The history cannot be scaled up with the infected, so they are left to underflow."""
        return walker

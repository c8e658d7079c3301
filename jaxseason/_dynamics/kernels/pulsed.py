"""Steps that stop at every pulse, and apply it.

A run takes the pulses from its first time up to its last, without those at the last. So an output at the time
of a pulse is the state just before it, and one run can continue another.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.march import Integrator, Walker


@dataclasses.dataclass(frozen=True)
class PulsedIntegrator(Integrator):
    """The walker's `memory` holds, for each pulse, the number of the period in which it comes next."""

    phases: jax.Array
    pulses: Sequence[Callable[[jax.Array, jax.Array], jax.Array]]  # of the time and the flat compartments

    def begin(self, y: jax.Array, usable: jax.Array) -> Walker:
        turns = stop_gradient(jnp.floor((self.start - self.phases) / self.period))
        walker = super().begin(y, usable & jnp.isfinite(self.phases).all())
        return walker._replace(memory=turns + self._before(self._times(turns), self.start))

    def _times(self, turns: jax.Array) -> jax.Array:
        return self.phases + self.period * turns

    def _before(self, times: jax.Array, limit: jax.Array) -> jax.Array:
        """By more than rounding."""
        return times < limit - self._blur(limit)

    def _attempt(self, walker: Walker, end: jax.Array) -> Walker:
        times = self._times(jnp.asarray(walker.memory))
        waiting = self._before(times, end)
        # Of those that coincide, the first in the model's list.
        k = jnp.argmax(waiting & (times <= times.min() + self._blur(times.min())))
        stop = jnp.where(waiting.any(), times[k], end)
        moved = super()._attempt(walker, stop)
        arrived = waiting.any() & (moved.t == stop) & (moved.stopped == Ending.OK)
        return jax.tree.map(lambda new, old: jnp.where(arrived, new, old), self._pulsed(moved, k), moved)

    def _pulsed(self, walker: Walker, k: jax.Array) -> Walker:
        n = self.infected.size
        y, largest = walker.y[:n], walker.largest[:n]
        new = jnp.stack([pulse(walker.t, y) for pulse in self.pulses])[k]
        # A pulse may multiply what the tolerance has left below 0.
        allowed = self.rtol * (largest + 1e-12 * largest.max()) + 1e3 * jnp.maximum(-y, 0).max()
        negative = new < -allowed
        return self._lifted(
            walker._replace(
                y=walker.y.at[:n].set(new),
                memory=jnp.asarray(walker.memory).at[k].add(1),
                stopped=jnp.where(negative.any(), jnp.int32(Ending.NEGATIVE_PULSE), walker.stopped),
                culprit=jnp.argmax(negative).astype(jnp.int32),
            )
        )

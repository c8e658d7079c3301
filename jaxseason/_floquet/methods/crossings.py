"""Whether the field really jumps where the orbit turns a switch. In `where(a < b, a, b)` it only kinks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Index, Mask, Reals, Vector
from jaxseason._floquet.methods.features import regime
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.coordinates import Coordinates, Follow
from jaxseason._floquet.problem.equations import DiseaseFree, march
from jaxseason._floquet.problem.mesh import Mesh, Step

_NARROW, _WIDE = 0.6, 0.4  # as powers of the rounding, shares of the period on either side of a switch


def jumps_on_orbit(orbit: Coordinates, mesh: Mesh, follow: Follow) -> Mask:
    """The mesh must be an adaptive one, in which no step turns a switch and turns it back."""
    batch = orbit.batch

    def advance(step: Step, z: Vector, found: Mask) -> tuple[Vector, Mask]:
        change = follow(orbit, step, z).change

        def at(share: Reals) -> tuple[Reals, Vector]:
            return step.time(share), jnp.maximum(orbit.uninfected(z + share * change), 0)

        return z + change, found | _jumps_between(batch, at, period / step.length)

    period = batch.map(batch.system.period)
    return march(DiseaseFree(orbit.scaled), mesh, advance, orbit.origin, jnp.zeros(batch.lanes, bool))[1]


def _jumps_between(batch: Batch, at: Callable[[Reals], tuple[Reals, Vector]], period: Reals) -> Mask:
    """Closing in on the switch, the change across a kink shrinks, and that across a jump does not.

    `at` takes a share of the step, which is also the unit of `period`.
    """
    zero, eps = jnp.zeros(batch.lanes), float(lanes.epsilon())
    opening = regime(batch, *at(zero))[1]
    crossed = regime(batch, *at(zero + 1))[1] != opening

    def halve(turn: Index, low: Reals) -> Reals:
        middle = low + 0.5 ** (turn + 1)
        return jnp.where(regime(batch, *at(middle))[1] == opening, middle, low)

    def jumps() -> Mask:
        switch = lax.fori_loop(0, round(-_NARROW * np.log2(eps)) + 2, halve, zero)
        offsets = jnp.array([-(eps**_WIDE), eps**_WIDE, -(eps**_NARROW), eps**_NARROW])
        first, last, before, after = lax.map(lambda x: _flows(batch, *at(switch + x * period)), offsets)
        allowed = 0.3 * abs(last - first) + eps**0.75 * abs(before)
        return crossed & ~lanes.everywhere(abs(after - before) <= allowed)

    return lax.cond(crossed.any(), jumps, lambda: crossed)


def _flows(batch: Batch, t: Reals, y: Vector) -> Vector:
    """The rates of the uninfected, and (F − V) x and F x for an x in which nothing cancels."""
    system = batch.system
    x = lanes.uneven(jnp.zeros(system.size(system.infected)))
    parts = linearised.parted(system, system.uninfected, y), linearised.parted(system, system.infected, x)
    changes = batch.map(functools.partial(linearised.infected_change, system), t, *parts)
    rows = (part.reshape(-1, batch.lanes) for part in jax.tree.leaves(changes))
    return jnp.concatenate([linearised.disease_free_rates(batch, t, y), *rows])

"""Whether the search has stayed in the basin of the initial state.

Two kinds of error part the search's path from the true one: that of the mesh, and that of its long moves. Where
the flow contracts they fade, and do no harm. Near the boundary of a basin it amplifies them, and the two paths
may end on different orbits. So a running estimate of the relative error is carried along,

    e ← ρ e + (the error of this move),

where ρ is the spectral radius of the move's derivative in logarithmic coordinates. The end is in doubt once
amplification alone has added much to e. In those coordinates a population that only competes with itself never
amplifies anything (Smith 1986, Nonlinear Anal. 10:1037), so most models are never in doubt.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxseason._floquet import lanes
from jaxseason._floquet.loops import namespace, where_needed
from jaxseason._floquet.perron import rough_radius
from jaxseason._floquet.shapes import Mask, Matrix, Reals, Vector

_MOST_AMPLIFIED = (
    0.03  # as a share of a compartment. The errors are overestimated, so narrower basins are told too
)
_WILD_STEP = 0.5  # an explicit step whose relative error is this large may have landed anywhere
_SQUARINGS = 12


class Conditioning(NamedTuple):
    """Of one period's integration."""

    amplification: Reals  # the most by which a relative error grows from one time to a later one
    local_error: Reals  # the largest of a step, relative
    wild: Mask


class Gauge(NamedTuple):
    """Measures the `Conditioning` step by step."""

    least: Vector  # for each column of the derivative, its least relative size so far
    amplification: Reals
    local_error: Reals

    @classmethod
    def begin(cls, y: Vector) -> "Gauge":
        """An empty compartment is exactly empty, so no error starts there."""
        return cls(jnp.where(y > 0, 1 / y, jnp.nan), jnp.ones(y.shape[-1]), jnp.zeros(y.shape[-1]))

    def after(self, start: Vector, y: Vector, peak: Vector, matrix: Matrix, error: Vector) -> "Gauge":
        """A step has ended at y, with this derivative by the period's `start`."""
        populated = abs(y) > lanes.least_size()
        # Only feedback makes basins, so one compartment's sway over another that cannot answer does not count.
        mutual = jnp.where(lanes.transposed(matrix) != 0, abs(matrix), 0.0)
        sizes = lanes.largest(mutual * jnp.where(populated, 1 / abs(y), 0.0)[:, None], 0)
        least = jnp.where(sizes > 0, jnp.minimum(self.least, sizes), self.least)
        growth = lanes.largest(jnp.where(least > 0, sizes / least, 0.0))
        scale = abs(y) + 1e-9 * peak + 1e-15 * lanes.largest(peak)
        relative = lanes.largest(jnp.where(start > 0, abs(error) / scale, 0.0))
        return Gauge(least, jnp.maximum(self.amplification, growth), jnp.maximum(self.local_error, relative))

    def conditioning(self, explicit: bool) -> Conditioning:
        return Conditioning(self.amplification, self.local_error, explicit & (self.local_error > _WILD_STEP))


class Doubt(NamedTuple):
    """Each has a row for what the mesh causes, and one for what the moves do."""

    error: Vector  # of where the search stands
    across_moves: Vector  # what amplification has added to it in all
    within_a_period: Vector  # and the most that it has added for a while

    @classmethod
    def none(cls, like: Reals) -> "Doubt":
        return cls(*namespace(like).zeros((3, 2, len(like))))

    @property
    def of_mesh(self) -> Mask:
        return ~(self.across_moves[0] + self.within_a_period[0] <= _MOST_AMPLIFIED)

    @property
    def of_moves(self) -> Mask:
        return ~(self.across_moves[1] + self.within_a_period[1] <= _MOST_AMPLIFIED)

    def after_period(self, found: Conditioning) -> "Doubt":
        """With one period integrated from where the search stands."""
        xp = namespace(self.error)
        own = xp.stack([found.local_error + lanes.epsilon(), 0 * found.local_error])
        added = (found.amplification - 1) * (self.error + own) + xp.stack([found.wild, found.wild & False])
        return self._replace(within_a_period=xp.maximum(self.within_a_period, added))

    def after_move(
        self, derivative: Matrix, y: Vector, target: Vector, errors: Vector, wanted: Mask
    ) -> "Doubt":
        """`errors` are the move's own, relative to its target."""
        xp = namespace(y)
        relative = xp.where(target[:, None] > 0, derivative * y / target[:, None], 0.0)
        norm = lanes.largest(lanes.total(abs(relative), 1))
        growth = where_needed(
            wanted & (norm > 1.001), lambda matrix, _: rough_radius(matrix, _SQUARINGS), relative, norm
        )
        error = growth * self.error + errors
        added = xp.where(growth > 1.001, (1 - 1 / growth) * error, 0.0)
        return self._replace(error=error, across_moves=self.across_moves + added)

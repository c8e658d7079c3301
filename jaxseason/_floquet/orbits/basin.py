"""Whether the search has stayed in the basin of the initial state.

Two kinds of error part the search's path from the true one: that of the mesh, and that of its long steps.
Where the flow contracts they fade, and do no harm. Near the boundary of a basin it amplifies them, and the
two paths may end on different orbits. So a running estimate of the relative error is carried along,

    e ← ρ e + (the error of this step),

where ρ is the spectral radius of the step's derivative, with each entry relative to its size. The end is in
doubt once amplification alone has added much to e. In those coordinates a population that only competes with
itself never amplifies anything (Smith 1986, Nonlinear Anal. 10:1037), so most models are never in doubt.
"""

from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import namespace, where_needed
from jaxseason._floquet.batching.shapes import Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._floquet.methods.period_map import Conditioning, PeriodMap
from jaxseason._floquet.orbits.pseudo_transient import PseudoStep
from jaxseason._floquet.spectral.perron import rough_radius

# As a share of a compartment. The errors are overestimated, so narrower basins are told too.
_MOST_AMPLIFIED = 0.03
_SQUARINGS, _NEUTRAL = 12, 1.001  # so many tell a radius from 1 to about this factor


class Doubt(NamedTuple):
    """The first two have a first axis for what the mesh causes, and for what the search's steps do."""

    error: StageVectors  # of each entry, where the search stands
    across_steps: Vector  # what amplification has added to it in all
    within_a_period: Reals  # and the most that it has added to the mesh's error for a while
    last_period: Vector  # the error that the mesh adds in a period from there

    @classmethod
    def none(cls, y: Vector) -> "Doubt":
        xp = namespace(y)
        return cls(
            xp.zeros((2, *y.shape)), xp.zeros((2, y.shape[-1])), xp.zeros(y.shape[-1]), xp.zeros(y.shape)
        )

    @property
    def of_mesh(self) -> Mask:
        return ~(self.across_steps[0] + self.within_a_period <= _MOST_AMPLIFIED)

    @property
    def of_steps(self) -> Mask:
        return ~(self.across_steps[1] <= _MOST_AMPLIFIED)

    def after_period(self, found: Conditioning) -> "Doubt":
        """With one period integrated from where the search stands."""
        xp = namespace(found.amplification)
        gain = xp.where(found.amplification > _NEUTRAL, found.amplification - 1, 0.0)
        inherited = lanes.largest(gain * (self.error[0] + lanes.epsilon()))
        within = xp.maximum(self.within_a_period, inherited + found.amplified_error)
        return self._replace(within_a_period=within, last_period=found.end_error + lanes.epsilon())

    def after_step(
        self, y: Vector, here: PeriodMap, step: PseudoStep, own_error: Vector, rough: Mask, wanted: Mask
    ) -> "Doubt":
        """`own_error` is that of the step's linearisation. A `rough` search can be redone with more care."""
        xp = namespace(y)
        # An entry that is lost in the rounding of the others sways nothing, however far off it is.
        per_target = xp.where(step.y > lanes.epsilon() * lanes.largest(step.y), 1 / step.y, 0.0)
        # A step of any size but 0 is one plain period, and then those of its `memory`.
        whole = xp.where(step.size > 0, lanes.product(step.memory, here.matrix), step.memory)
        derivative, fall = whole * y * per_target[:, None], xp.maximum(y * per_target, 1)
        # Paths that all fade towards 0 do not part, though their ratios may, so a fall is no amplification.
        # But the large errors of a rough search can cross a boundary with little help, and there it counts.
        falls = fall, xp.where(rough, 1.0, fall)
        of_mesh = lanes.apply(abs(step.response), self.last_period * abs(here.end)) / here.duration
        new = per_target * of_mesh, per_target * abs(own_error)
        carried = [_carried(derivative, *parts, wanted) for parts in zip(falls, self.error, new, strict=True)]
        error, added = map(xp.stack, zip(*carried, strict=True))
        return self._replace(error=error, across_steps=self.across_steps + added)

    def with_rivalry(self, y: Vector, here: PeriodMap, own_error: Vector, roughest: Mask) -> "Doubt":
        """Where two entries hold each other down, a rough step can swap the winner with no amplification."""
        xp, harms = namespace(y), here.excess * (1 - lanes.identity(y)) < 0
        rivals = roughest & lanes.anywhere(harms & lanes.transposed(harms))
        added = xp.where(rivals, lanes.distance(own_error, y, here.end), 0.0)
        return self._replace(across_steps=self.across_steps + xp.stack([0 * added, added]))


def _carried(
    derivative: Matrix, fall: Vector, old: Vector, new: Vector, wanted: Mask
) -> tuple[Vector, Reals]:
    """The error after a step, and what amplification has added to it, leaving out each entry's `fall`."""
    xp, parting = namespace(old), derivative / fall[:, None]
    norm = lanes.largest(lanes.total(abs(parting), 1))
    radius = where_needed(
        wanted & (norm > _NEUTRAL), lambda matrix, _: rough_radius(matrix, _SQUARINGS), parting, norm
    )
    # Entry by entry the sizes can grow where the errors only turn, so the radius bounds them.
    most = xp.maximum(radius, xp.minimum(radius * lanes.largest(fall), 1)) * lanes.largest(old)
    kept = xp.minimum(lanes.apply(abs(derivative), old), most)
    error = xp.minimum(kept + new, 1)  # an entry cannot be more than lost
    return error, xp.where(radius > _NEUTRAL, (1 - 1 / radius) * lanes.largest(error), 0.0)

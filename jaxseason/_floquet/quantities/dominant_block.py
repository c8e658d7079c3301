"""The gradient of ρ where the irreducible `blocks` are integrated apart.

W is block triangular, so ρ is that of the dominant block, and d ln ρ = wᵀ dW v / (ρ wᵀv) with that block's
own Perron vectors. This fails only for a parameter that would open a flow from a block downstream of it to
one upstream, and so close a new cycle. Two more adjoint period maps look for such a flow.
"""

from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.batching.shapes import Mask, Matrix, Reals, Vector
from jaxseason._floquet.methods.adjoint import SLOW_PACE, Objective

CYCLE_TESTS = 2


class DominantBlock(NamedTuple):
    """1 for each compartment that is in the dominant block, that leads to it, or that it leads to."""

    inside: Vector
    upstream: Vector
    downstream: Vector

    @classmethod
    def of(cls, objective: Objective, reachable: Matrix) -> "DominantBlock":
        """A `slow` objective has no such block, and needs none."""
        xp, weights = namespace(reachable), objective.left * objective.right
        heaviest = 1.0 * (xp.arange(len(weights))[:, None] == weights.argmax(0))
        upstream, downstream = (
            xp.where(objective.slow, 1.0, lanes.apply(matrix, heaviest))
            for matrix in (lanes.transposed(reachable), reachable)
        )
        return cls(upstream * downstream, upstream, downstream)

    def restricted(self, objective: Objective) -> Objective:
        return objective._replace(left=self.inside * objective.left, right=self.inside * objective.right)

    def cycle_test(self, first: Mask, period: Reals) -> Objective:
        """The flows into the block from those after it, or else from any of these into those before it."""
        xp, pace, after = namespace(period), SLOW_PACE + 0 * period, self.downstream - self.inside
        first &= lanes.anywhere(after > 0)  # or x would be 0
        left = xp.where(first, self.inside, self.upstream - self.inside)
        right = xp.where(first, after, self.downstream)
        return Objective(pace, pace, left, right, period, pace > 0)

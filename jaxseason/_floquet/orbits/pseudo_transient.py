"""One pseudo-transient step towards the attracting orbit (Kelley & Keyes 1998, SIAM J. Numer. Anal. 35:508).

With P the period map and M its derivative at y, the step follows the linearised map for K = 2ᵏ periods:

    y ← y + (1 + M + … + M^(K−1)) (P(y) − y)

The sum is built by doubling. For a large K that is Newton's method, so centuries of demography take one step.
Unlike Newton's method it leaves an unstable orbit, and keeps whatever a closed population conserves. k is the
step's *size*, and the largest k that is allowed is the *trust radius*.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import Shared, choose, iterate, namespace, repeat, where_needed
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Matrix, Reals, Vector
from jaxseason._floquet.methods.period_map import PeriodMap
from jaxseason._tracing.fence import materialised

_RESTING = 8  # a change within this many times its rounding is none
_CONSERVED = 1e-3  # the share of a perturbation that must outlast the step for it to count as conserved
_IDLE_DRIFT = 0.15  # a change that adds up to less than this share in the longest step is the mesh's own
_EXPLODING = 100  # times the number of entries: the growth at which a step is given up
# Beyond log₂ of the slowest time scale, after which e⁻²² of a perturbation is left.
_DOUBLINGS_TO_SETTLE = 4.5
_PURIFICATIONS = 5


class PseudoStep(NamedTuple):
    y: Vector  # where it ends
    response: Matrix
    memory: Matrix  # M^K, where that is not negligible
    size: Integers
    settled: Mask  # a longer step would change nothing
    repelled: Mask


class _Powers(NamedTuple):
    excess: Matrix  # M^K − 1
    total: Matrix  # 1 + M + … + M^(K−1)
    size: Integers
    settled: Mask
    repelled: Mask


class _LinearMap(NamedTuple):
    y: Vector
    change: Vector  # P(y) − y
    excess: Matrix  # M − 1
    trust_radius: Integers
    bounds: tuple[Vector, Vector]  # on where the step may end
    idle: Reals  # a relative change that even the longest step would hardly make count

    def allows(self, total: Matrix) -> Mask:
        end = self.y + lanes.apply(total, self.change)
        return ~lanes.anywhere((end < self.bounds[0] - _slack() * self.y) | (end > self.bounds[1]))


def rounding_of_change(y: Vector, here: PeriodMap) -> Vector:
    return lanes.epsilon() * (here.swing + lanes.apply(abs(here.excess), abs(y)))


def conserves(memory: Matrix) -> Mask:
    return lanes.largest(abs(lanes.diagonal(memory))) > _CONSERVED


def pseudo_step(
    batch: Batch,
    y: Vector,
    here: PeriodMap,
    bounds: tuple[Vector, Vector],
    trust_radius: Integers,
    largest: int,
    wanted: Mask,
) -> PseudoStep:
    """As long as the trust radius allows, while it stays within the bounds and does not explode.

    A step of the `largest` size counts as one without end.
    """
    xp, unit = namespace(y), lanes.identity(y)
    resting = lanes.everywhere(abs(here.change) <= _RESTING * rounding_of_change(y, here))
    idle = 0 * here.duration + _IDLE_DRIFT * 2.0**-largest
    linear = _LinearMap(y, xp.where(resting, 0.0, here.change), here.excess, trust_radius, bounds, idle)
    powers = _newton(linear)
    powers = where_needed(
        wanted & ~powers.settled,
        lambda context, mask: _doubled(*context, mask, Shared(largest)),
        (batch.without_model(), linear),
        powers,
    )
    # The first period is P itself, and only the rest is linearised.
    onward = xp.where(powers.size > 0, lanes.product(here.matrix, powers.total), 0.0)
    lasting = conserves(unit + powers.excess)
    memory = xp.where(lasting, unit + powers.excess, 0.0)
    memory, drift = where_needed(
        wanted & lasting & powers.settled, _balanced, (linear, memory), (memory, 0 * y)
    )
    target = xp.where(resting, y, here.end - drift + lanes.apply(onward, linear.change - drift))
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    target = xp.where(target <= _slack() * abs(here.end), 0.0, target)
    return PseudoStep(target, (unit + onward) * here.duration, memory, *powers[2:])


def _balanced(context: tuple[_LinearMap, Matrix], _: Mask) -> tuple[Matrix, Vector]:
    """Where births just balance deaths, a mesh's own error makes the population drift.

    Gives the projection on what lasts, by McWeeny's iteration Π ← 3Π² − 2Π³ (1960, Rev. Mod. Phys. 32:335),
    and the drift, if that is small enough to ignore.
    """
    linear, memory = context

    def purified(_: Index, matrix: Matrix) -> Matrix:
        square = lanes.product(matrix, matrix)
        return 3 * square - 2 * lanes.product(square, matrix)

    projection = repeat(_PURIFICATIONS, purified, memory)
    drift = lanes.apply(projection, linear.change)
    negligible = lanes.everywhere(abs(drift) <= linear.idle * lanes.apply(abs(projection), abs(linear.y)))
    nearly_a_projection = lanes.largest(abs(lanes.diagonal(projection - memory))) < 0.2
    return choose(negligible & nearly_a_projection, (projection, drift), (memory, 0 * drift))


def _slack() -> float:
    """A little more than the relative rounding that the doublings gather."""
    return lanes.epsilon() ** 0.57


def _newton(linear: _LinearMap) -> _Powers:
    """Where doubling would end, for a map that plainly contracts or moves nothing. Elsewhere not settled.

    If M ≥ 0, then (1 − M)⁻¹ ≥ 0 exactly when M contracts.
    """
    xp, unit, excess = namespace(linear.y), lanes.identity(linear.y), linear.excess
    total = lanes.solve(-excess, unit)
    slowest = lanes.largest(lanes.diagonal(total)) + 1e-3  # in periods
    size = xp.ceil(xp.log2(slowest) + _DOUBLINGS_TO_SETTLE)
    non_negative = lanes.everywhere((total >= 0) & (excess + unit >= -1e-9 * unit))
    contracts = non_negative & (size < linear.trust_radius) & linear.allows(total)
    idle = lanes.everywhere(excess == 0) & lanes.everywhere(linear.change == 0) & (linear.trust_radius > 0)
    size = xp.where(contracts, xp.maximum(size, 1), 1).astype(int)
    total = xp.where(contracts, total, 2 * unit)
    return _Powers(-unit * contracts, total, size, contracts | idle, xp.zeros_like(idle))


@kernel
def _doubled(_batch: Batch, linear: _LinearMap, wanted: Mask, largest: Shared[int]) -> _Powers:
    y, radius = linear.y, linear.trust_radius

    def double(_: None, last: _Powers, __: Mask, turn: Index) -> tuple[_Powers, Mask]:
        excess, total = materialised(
            tuple(2 * x + lanes.product(last.excess, x) for x in (last.excess, last.total))
        )
        repelled = ~(lanes.speed(excess) < _EXPLODING * len(y))
        before, after = lanes.diagonal(last.excess), lanes.diagonal(excess)
        settled = lanes.largest(abs(after - before)) <= _slack() * lanes.largest(abs(after))
        kept = linear.allows(total) & ~repelled
        excess, total = choose(kept, (excess, total), (last.excess, last.total))
        new = _Powers(
            excess, total, last.size + kept, kept & (settled | (turn + 1 == largest.value)), repelled
        )
        return new, kept & ~settled & (turn + 1 < radius)

    no, unit = jnp.zeros(len(radius), bool), jnp.broadcast_to(lanes.identity(y), linear.excess.shape)
    return iterate(double, None, _Powers(linear.excess, unit, 0 * radius, no, no), wanted & (radius > 0))

"""One move towards the attracting orbit: following the linearised period map for 2ᵏ periods, by doubling.

With a large k that is Newton's method, so centuries of demography take one move. Unlike Newton's method it
moves away from an unstable orbit, and keeps whatever a closed population conserves. The search lowers k where
the linearisation predicts badly.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.loops import Shared, choose, iterate, namespace, repeat, where_needed
from jaxseason._floquet.method import PeriodMap
from jaxseason._floquet.shapes import Index, Integers, Mask, Matrix, Reals, Vector
from jaxseason._tracing.fence import materialised


class Move(NamedTuple):
    y: Vector
    response: Matrix
    memory: Matrix
    doublings: Integers
    settled: Mask  # more doublings would change nothing
    repelled: Mask


class _Powers(NamedTuple):
    """For K = 2^doublings periods of the linearised map M."""

    excess: Matrix  # M^K − 1
    total: Matrix  # 1 + M + … + M^(K−1)
    doublings: Integers
    settled: Mask
    repelled: Mask


class _Path(NamedTuple):
    y: Vector
    change: Vector  # in the first period
    excess: Matrix  # M − 1
    reach: Integers  # the most doublings that are trusted
    bounds: tuple[Vector, Vector]  # on where the move may end
    idle: Reals  # a relative change that all the doublings would hardly make count

    def allows(self, total: Matrix) -> Mask:
        end = self.y + lanes.apply(total, self.change)
        return ~lanes.anywhere((end < self.bounds[0] - _slack() * self.y) | (end > self.bounds[1]))


def noise(y: Vector, here: PeriodMap) -> Vector:
    """The rounding in a period's change."""
    return lanes.epsilon() * (here.swing + lanes.apply(abs(here.excess), abs(y)))


def propose(
    batch: Batch,
    y: Vector,
    here: PeriodMap,
    bounds: tuple[Vector, Vector],
    reach: Integers,
    most: int,
    wanted: Mask,
) -> Move:
    """Follow the linearised map as far as it is trusted, stays within the bounds and does not explode."""
    xp, unit = namespace(y), lanes.identity(y)
    resting = lanes.everywhere(abs(here.change) <= 8 * noise(y, here))
    path = _Path(
        y,
        xp.where(resting, 0.0, here.change),
        here.excess,
        reach,
        bounds,
        0 * here.duration + 0.15 * 2.0**-most,
    )
    powers = _limit(path)
    powers = where_needed(
        wanted & ~powers.settled,
        lambda context, mask: _doubled(*context, mask, Shared(most)),
        (batch.without_model(), path),
        powers,
    )
    onward = xp.where(powers.doublings > 0, lanes.product(here.matrix, powers.total), 0.0)
    memory = unit + powers.excess
    lasting = lanes.largest(abs(lanes.diagonal(memory))) > 1e-3
    memory = xp.where(lasting, memory, 0.0)
    memory, drift = where_needed(
        wanted & lasting & powers.settled, _balanced, (path, memory), (memory, 0 * y)
    )
    target = xp.where(resting, y, here.end - drift + lanes.apply(onward, path.change - drift))
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    target = xp.where(target <= _slack() * abs(here.end), 0.0, target)
    return Move(target, (unit + onward) * here.duration, memory, *powers[2:])


def _balanced(context: tuple[_Path, Matrix], _: Mask) -> tuple[Matrix, Vector]:
    """Where births just balance deaths, a mesh's own error makes the population drift.

    Gives the projection on what lasts (McWeeny 1960), and the drift, if that is small enough to ignore.
    """
    path, memory = context

    def purified(_: Index, matrix: Matrix) -> Matrix:
        square = lanes.product(matrix, matrix)
        return 3 * square - 2 * lanes.product(square, matrix)

    projection = repeat(5, purified, memory)
    drift = lanes.apply(projection, path.change)
    balanced = lanes.everywhere(abs(drift) <= path.idle * lanes.apply(abs(projection), abs(path.y)))
    balanced &= lanes.largest(abs(lanes.diagonal(projection - memory))) < 0.2
    return choose(balanced, (projection, drift), (memory, 0 * drift))


def _slack() -> float:
    return lanes.epsilon() ** 0.57


def _limit(path: _Path) -> _Powers:
    """Where doubling would end, for a map that plainly contracts or moves nothing. Elsewhere not settled.

    If M ≥ 0, then (1 − M)⁻¹ ≥ 0 exactly when M contracts.
    """
    xp, unit, excess = namespace(path.y), lanes.identity(path.y), path.excess
    total = lanes.solve(-excess, unit)
    doublings = xp.ceil(xp.log2(lanes.largest(lanes.diagonal(total)) + 1e-3) + 4.5)
    contracts = lanes.everywhere((total >= 0) & (excess + unit >= -1e-9 * unit)) & (doublings < path.reach)
    contracts &= path.allows(total)
    idle = lanes.everywhere(excess == 0) & lanes.everywhere(path.change == 0) & (path.reach > 0)
    doublings = xp.where(contracts, xp.maximum(doublings, 1), 1).astype(int)
    return _Powers(
        -unit * contracts,
        xp.where(contracts, total, 2 * unit),
        doublings,
        contracts | idle,
        xp.zeros_like(idle),
    )


@kernel
def _doubled(_batch: Batch, path: _Path, wanted: Mask, most: Shared[int]) -> _Powers:
    y, excess, reach = path.y, path.excess, path.reach

    def double(_: None, last: _Powers, __: Mask, turn: Index) -> tuple[_Powers, Mask]:
        excess, total = last[:2]
        more, larger = materialised(
            (2 * excess + lanes.product(excess, excess), 2 * total + lanes.product(excess, total))
        )
        blocked = ~path.allows(larger)
        repelled = ~(lanes.speed(more) < 100 * len(y))
        before, after = lanes.diagonal(excess), lanes.diagonal(more)
        settled = lanes.largest(abs(after - before)) <= _slack() * lanes.largest(abs(after))
        kept = ~(blocked | repelled)
        more, larger = choose(kept, (more, larger), (excess, total))
        new = _Powers(
            more, larger, last.doublings + kept, kept & (settled | (turn + 1 == most.value)), repelled
        )
        return new, kept & ~settled & (turn + 1 < reach)

    no, unit = jnp.zeros(len(reach), bool), jnp.broadcast_to(lanes.identity(y), excess.shape)
    return iterate(double, None, _Powers(excess, unit, 0 * reach, no, no), wanted & (reach > 0))

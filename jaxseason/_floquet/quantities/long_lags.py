"""The root and the modes of a delayed flow whose lags are long, by inverse iteration on its `cyclic_matrix`.

At the root u, L(u) has a positive null vector. For any positive x, let z = L⁻¹ L' x. If z has one sign, the
least and the largest of x / z bound the way to the root, as the Collatz–Wielandt bounds do. Each step goes to
the upper bound, which converges quadratically (Noda 1971, Numer. Math. 17:382). A lane for which this fails
is left to the period map.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import Context, iterate
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Reals, Table, Vector, host
from jaxseason._floquet.methods.collocation import NODES
from jaxseason._floquet.methods.cyclic import as_table, cyclic_matrix, unknowns
from jaxseason._floquet.methods.delayed import lags_of
from jaxseason._floquet.methods.delayed_kernels import DelayedFlow
from jaxseason._floquet.problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import SuperLU

_LONG_LAG = 0.2  # of the period
_MOST_UNKNOWNS, _WIDEST_BAND = 4000, 250  # beyond which the factors cost more than period maps
_MOST_FACTORISATIONS, _SOLVES = 12, 4
_FIRST_STRIDE = 0.1  # upward, from a u at which z has both signs


class CyclicRoot(NamedTuple):
    u: Reals
    distance: Reals  # to the root, at most. NaN if it was not found
    x: Vector


def has_long_lag(problem: Problem, flow: DelayedFlow) -> Mask:
    """Whether this is the cheaper way. Its bounds need more digits than float32 has."""
    lags, count = lags_of(problem), unknowns(flow)
    shares = lags.longest / problem.period % 1
    # L has a band as wide as the lag, or as what the lag lacks of a period.
    narrow = count * lanes.largest(host.minimum(shares, 1 - shares)) <= _WIDEST_BAND
    long = lags.infected_memory(problem.period) > _LONG_LAG * problem.period
    return long & narrow & (count <= _MOST_UNKNOWNS) & lanes.in_float64()


def cyclic_root(
    flow_at: Callable[[Context, Reals], DelayedFlow], context: Context, u: Reals, goal: Reals, wanted: Mask
) -> CyclicRoot:
    """The flow's delayed terms must fall about as exp(−u) does."""
    nudge = lanes.epsilon() ** 0.5

    def one_matrix(
        both: tuple[Context, Reals], last: CyclicRoot, _: Mask, turn: Index
    ) -> tuple[CyclicRoot, Mask]:
        context, goal = both
        matrix = cyclic_matrix(flow_at(context, last.u))
        slope, factors = (cyclic_matrix(flow_at(context, last.u + nudge)) - matrix) / nudge, _factors(matrix)
        if factors is None:
            return last, goal < 0
        x = last.x
        for _solve in range(_SOLVES):
            z = factors.solve(slope @ x.T.ravel()).reshape(x.T.shape).T
            ratios = host.where(last.x > 0, x / z, host.nan)
            x = host.nan_to_num(abs(z) / lanes.largest(abs(z)), nan=1.0) * (last.x > 0)
        low, high = host.fmin.reduce(ratios), host.fmax.reduce(ratios)
        bounded = (low * high > 0) & host.isfinite(high - low)
        # What is not linear in exp(−u) adds the square of the step.
        distance = high - low + 100 * host.maximum(low**2, high**2) + 1e3 * lanes.epsilon()
        found = bounded & (distance <= goal)
        onward = host.where(bounded, nudge - host.log1p(low.clip(-0.5)), _FIRST_STRIDE * (1 + turn))
        now = CyclicRoot(
            last.u + host.where(found, -host.log1p((low + high) / 2), onward),
            host.where(found, distance, host.nan),
            host.where(bounded, x, 1.0 * (last.x > 0)),
        )
        return now, ~found & (turn + 1 < _MOST_FACTORISATIONS)

    start = CyclicRoot(u + nudge, u + host.nan, _members(flow_at(context, u)))
    return iterate(one_matrix, (context, goal), start, wanted)


def cyclic_modes(forward: DelayedFlow, backward: DelayedFlow) -> tuple[Table, Table]:
    """At the root: the periodic solution, and the weights of its defects. NaN where they do not settle.

    The two flows differ only in their members, which are the entries where each of those is not 0.
    """
    assert forward.infected is not None and backward.infected is not None
    members = host.maximum(forward.infected.members, backward.infected.members)
    flow = forward._replace(infected=forward.infected._replace(members=members))
    factors = _factors(cyclic_matrix(flow))

    def null_vector(transposed: bool) -> Array:
        x = before = _members(backward if transposed else forward).T
        for _ in range(_SOLVES if factors else 0):
            z = factors.solve(x.ravel(), "T" if transposed else "N").reshape(x.shape)  # type: ignore[union-attr]
            x, before = z / z.sum(1, keepdims=True), x
        settled = (abs(x - before) <= lanes.epsilon() ** 0.5 * abs(x) + lanes.least_size()).all(
            1, keepdims=True
        )
        return host.where(settled & bool(factors), x, host.nan)

    return as_table(flow, null_vector(False), with_starts=True), as_table(
        flow, null_vector(True), with_starts=False
    )


def _members(flow: DelayedFlow) -> Vector:
    """1 for each unknown that takes part."""
    assert flow.infected is not None
    return host.tile(1.0 * flow.infected.members, (flow.grid.step_count * NODES, 1))


def _factors(matrix: "csc_array") -> "SuperLU | None":
    """In the order of time and without pivoting, which keeps the digits of a deep trough."""
    from scipy.sparse.linalg import splu  # late, since it would slow every first answer

    try:
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError:  # exactly singular
        return None

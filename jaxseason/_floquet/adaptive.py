"""The second pass's meshes: each lane has its own, laid out by local error control."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import implicit, lanes, strains
from jaxseason._floquet.linearised import Dynamics, matrix_of
from jaxseason._floquet.mesh import REFINEMENT, Step
from jaxseason._floquet.survey import Survey, margin

MOST_STEPS = 16384
_FEWEST_STEPS = 8
_FIRST_TOLERANCE = 1e-2
_TIGHTENING = 8.0  # the estimate is of order 4, so this is at least REFINEMENT times the steps


class FittedMesh(NamedTuple):
    edges: Array
    times: Array  # after a lane's last step, the period repeated
    pieces: Array  # for each step, the smooth piece that holds it
    counts: Array
    reach: Array

    @property
    def steps(self) -> Array:
        return self.counts.max()

    def step(self, k: Array) -> Step:
        start = self.times[k]
        return _step_in(self.edges, self.pieces[k], start, self.times[k + 1] - start)


class _Walk(NamedTuple):
    mesh: FittedMesh
    t: Array
    piece: Array
    length: Array
    y: Array
    x: Array
    y_peak: Array
    x_peak: Array
    going: Array
    tries: Array


def blank_mesh(found: Survey, reach: Array) -> FittedMesh:
    width = reach.shape[-1]
    edges = jnp.broadcast_to(found.edges, (found.edges.shape[0], width))
    times = jnp.broadcast_to(edges[-1], (MOST_STEPS + 2, width)).at[0].set(0)
    return FittedMesh(edges, times, jnp.zeros(times.shape, jnp.int16), jnp.zeros(width, int), reach)


def inoculated(y: Array, start: Array) -> Array:
    """With a few of each population that has died out, so that a mesh fitted to it can show them grow."""
    return jnp.where(y == 0, 1e-3 * start, y)


def fitted_mesh(
    dynamics: Dynamics, found: Survey, reach: Array, level: Array, y: Array, x: Array, wanted: Array
) -> tuple[FittedMesh, Array]:
    """A mesh that follows y and the direction of x, finer with each level, and whether it is whole."""
    blank = blank_mesh(found, reach)
    period, lane = blank.edges[-1], jnp.arange(wanted.size)
    tolerance = jnp.maximum(_FIRST_TOLERANCE * _TIGHTENING**-level, 20 * lanes.epsilon(y))
    longest = jnp.minimum(period / _FEWEST_STEPS, found.longest_step)
    shortest = margin(period)

    def try_step(walk: _Walk) -> _Walk:
        step = _step_in(blank.edges, walk.piece, walk.t, walk.length)
        cap = jnp.minimum(longest, step.closing - step.opening) * REFINEMENT**-level
        wish, left = jnp.maximum(jnp.minimum(walk.length, cap), shortest), step.closing - walk.t
        step = step._replace(length=jnp.where(walk.going, left / jnp.ceil(left / wish - 1e-3).clip(1), 0.0))
        y, x, error = _trial(dynamics, step, walk)
        excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
        cornered = wish <= shortest
        taken = walk.going & ((excess <= 1) | (cornered & jnp.isfinite(excess)))
        closed = taken & (step.length >= left)
        t = jnp.where(closed, step.closing, walk.t + taken * step.length)
        mesh = walk.mesh._replace(
            times=walk.mesh.times.at[walk.mesh.counts + 1, lane].set(jnp.where(taken, t, period)),
            pieces=walk.mesh.pieces.at[walk.mesh.counts, lane].set(walk.piece.astype(jnp.int16)),
            counts=walk.mesh.counts + taken,
        )
        y, x = lanes.choose(taken, (y, x), (walk.y, walk.x))
        return _Walk(
            mesh=mesh,
            t=t,
            piece=walk.piece + (closed & (t < period)),
            length=jnp.where(closed, longest, step.length * jnp.clip(0.85 * excess**-0.25, 0.1, 5)),
            y=y,
            x=x,
            y_peak=jnp.maximum(walk.y_peak, jnp.abs(y)),
            x_peak=jnp.maximum(walk.x_peak, jnp.abs(x)),
            going=walk.going & (t < period) & (mesh.counts < MOST_STEPS) & (taken | ~cornered),
            tries=walk.tries + 1,
        )

    origin = jnp.zeros_like(period)
    start = _Walk(blank, origin, blank.counts, origin + longest, y, x, jnp.abs(y), x, wanted, jnp.array(0))
    end = lax.while_loop(lambda walk: walk.going.any() & (walk.tries < 3 * MOST_STEPS), try_step, start)
    whole = end.t >= period
    return end.mesh._replace(counts=jnp.where(whole, end.mesh.counts, 0)), whole


def _step_in(edges: Array, piece: Array, start: Array, length: Array) -> Step:
    opening, closing = jnp.take_along_axis(edges, jnp.stack([piece, piece + 1]), axis=0)
    return Step(start, length, opening, closing, margin(edges[-1]))


def _trial(dynamics: Dynamics, step: Step, walk: _Walk) -> tuple[Array, Array, Array]:
    """The next y, the next direction of x, and the larger of their relative errors."""
    nodes = implicit.follow(dynamics, step, walk.y)
    (opening,) = dynamics.moments([step.time(0.0)])
    matrices = implicit.matrices_at(dynamics.linear, nodes, len(walk.x))
    matrices, growth = implicit.without_growth(matrices, step, walk.mesh.reach)
    xs = implicit.stages(matrices, step, walk.x[:, None])[:, :, 0]
    at_opening = strains.apart(matrix_of(dynamics.linear, opening, walk.y, len(walk.x)), walk.mesh.reach)
    slope = lanes.apply(at_opening, walk.x) - growth * walk.x
    x_error = implicit.local_error(matrices[0], step, slope, xs - walk.x)
    error = _relative(x_error, walk.x, xs[-1], 1e-3 * walk.x_peak + 1e-12)
    y = walk.y + nodes.change
    if dynamics.drift is not None:
        jacobian = matrix_of(dynamics.drift.derivative, opening, walk.y, len(y))
        slope = dynamics.drift.rates(opening, walk.y)
        y_error = implicit.local_error(jacobian, step, slope, jnp.stack(nodes.states) - walk.y)
        floor = 1e-9 * walk.y_peak + 1e-15 * lanes.largest(walk.y_peak)
        # The method damps fast growth, which the estimate misses in a population under the floor.
        surge = 1e-3 * lanes.largest(step.length * lanes.diagonal(jacobian)) ** 4
        error = jnp.maximum(jnp.maximum(error, surge), _relative(y_error, walk.y, y, floor))
    # A linear map that is not finite is for others to report: it must not stall the mesh.
    x = jnp.nan_to_num(lanes.ratio(xs[-1], strains.totals(jnp.abs(xs[-1]), walk.mesh.reach)))
    return y, x, jnp.where(lanes.everywhere(jnp.isfinite(y)), error, jnp.inf)


def _relative(error: Array, before: Array, after: Array, floor: Array) -> Array:
    sizes = lanes.ratio(jnp.abs(error), jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor)
    return lanes.largest(jnp.nan_to_num(sizes))

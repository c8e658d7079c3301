"""Laying out each lane's own mesh, by local error control.

A step is taken if its estimated error is within the tolerance, and the next is 0.85 (tolerance / error)^(1/4)
times as long (Hairer & Wanner, Solving Ordinary Differential Equations II, §IV.8). The mesh is then held
fixed, so that the orbit, the root and the gradient all belong to one discrete problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, kernel
from jaxseason._floquet.batching.loops import choose, unshared
from jaxseason._floquet.batching.shapes import (
    Array,
    Breakpoints,
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    Vector,
)
from jaxseason._floquet.methods import implicit_kernels, radau
from jaxseason._floquet.methods.adaptive_mesh import AdaptiveMesh, step_in
from jaxseason._floquet.methods.features import DensePath, crosses
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.breakpoints import margin
from jaxseason._floquet.problem.equations import Linearised, at_opening
from jaxseason._floquet.problem.mesh import MOST_STEPS, REFINEMENT, Step
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral import blocks

_FEWEST_STEPS = 8
_FIRST_TOLERANCE = 1e-2
_MOST_CROSSINGS = 400
_TIGHTENING = 8.0  # the estimate is of order 4, so this is at least REFINEMENT times the steps


class AdaptiveCourse(NamedTuple):
    """The solution that a mesh is laid out for: the orbit, and x under x' = (infection × F − V) x."""

    x: Vector  # 0 for the orbit alone
    infection: Reals
    reachable: Matrix
    longest_step: Reals


class _Draft(NamedTuple):
    mesh: AdaptiveMesh
    t: Reals
    piece: Integers
    length: Reals
    y: Vector
    x: Vector
    y_peak: Vector
    x_peak: Vector
    crossings: Integers
    going: Mask
    tries: Index


def laid_out(
    problem: Problem, course: AdaptiveCourse, y: Vector, level: Index, wanted: Mask
) -> tuple[AdaptiveMesh, Mask]:
    """A mesh that is finer with each level, and whether it reaches the period's end."""
    xp, breakpoints = problem.batch.xp, unshared(problem.partition.breakpoints)
    breakpoints = xp.broadcast_to(breakpoints, (len(breakpoints), len(wanted)))
    # A few of each population that has died out, so that the mesh can show them grow.
    y = xp.where(y == 0, 1e-3 * problem.start, y)
    return _lay_out(problem.batch, breakpoints, course, y, level + 0 * problem.period, wanted)


def step_factor(excess: Reals) -> Reals:
    """The next step over the last, whose error was this many times the tolerance."""
    return jnp.clip(0.85 * excess**-0.25, 0.1, 5)


@kernel
def _lay_out(
    batch: Batch, breakpoints: Breakpoints, course: AdaptiveCourse, y: Vector, level: Reals, wanted: Mask
) -> tuple[AdaptiveMesh, Mask]:
    period, lane = breakpoints[-1], jnp.arange(batch.lanes)
    tolerance = jnp.maximum(_FIRST_TOLERANCE * _TIGHTENING**-level, 20 * lanes.epsilon())
    longest, shortest = jnp.minimum(period / _FEWEST_STEPS, course.longest_step), margin(period)
    finer = REFINEMENT**-level

    flow = Linearised(batch, course.infection)

    def try_step(draft: _Draft) -> _Draft:
        step = step_in(breakpoints, draft.piece, draft.t, draft.length)
        cap = jnp.minimum(longest, step.closing - step.opening) * finer
        wish, left = jnp.maximum(jnp.minimum(draft.length, cap), shortest), step.closing - draft.t
        step = step._replace(length=jnp.where(draft.going, left / jnp.ceil(left / wish - 1e-3).clip(1), 0.0))
        opened = draft
        if batch.system.pulses:
            y, x = jnp.split(at_opening(flow, step, jnp.concatenate([draft.y, draft.x])), [flow.split])
            opened = draft._replace(y=y, x=_direction(x, course.reachable))
        y, x, error, path = _trial(flow, step, opened)
        excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
        # No estimate of the error holds across a switch of the state, so only a tiny step may cross one.
        crossing = crosses(batch, step, period, path)
        excess = jnp.where(
            crossing & (step.length > 0.01 * tolerance * period), jnp.maximum(excess, 50.0), excess
        )
        cornered = wish <= shortest
        taken = draft.going & ((excess <= 1) | (cornered & jnp.isfinite(excess)))
        closed = taken & (step.length >= left)
        t = jnp.where(closed, step.closing, draft.t + taken * step.length)
        mesh = draft.mesh._replace(
            times=draft.mesh.times.at[draft.mesh.counts + 1, lane].set(jnp.where(taken, t, period)),
            pieces=draft.mesh.pieces.at[draft.mesh.counts, lane].set(draft.piece.astype(jnp.int16)),
            counts=draft.mesh.counts + taken,
            sliding=draft.mesh.sliding | (draft.crossings >= _MOST_CROSSINGS),
        )
        y, x = choose(taken, (y, x), (draft.y, draft.x))
        return _Draft(
            mesh=mesh,
            t=t,
            piece=draft.piece + (closed & (t < period)),
            length=jnp.where(closed, longest, step.length * step_factor(excess)),
            y=y,
            x=x,
            y_peak=jnp.maximum(draft.y_peak, jnp.abs(y)),
            x_peak=jnp.maximum(draft.x_peak, jnp.abs(x)),
            crossings=draft.crossings + (draft.going & crossing & (taken | (excess == jnp.inf))),
            going=draft.going
            & ~mesh.sliding
            & (t < period)
            & (mesh.counts < MOST_STEPS)
            & (taken | ~cornered),
            tries=draft.tries + 1,
        )

    times = jnp.broadcast_to(period, (MOST_STEPS + 2, batch.lanes)).at[0].set(0)
    blank = AdaptiveMesh(
        breakpoints, times, jnp.zeros(times.shape, jnp.int16), 0 * lane, course.reachable, tolerance, lane < 0
    )
    x = course.x
    start = _Draft(
        blank, 0 * period, blank.counts, longest, y, x, jnp.abs(y), x, blank.counts, wanted, jnp.array(0)
    )
    end = lax.while_loop(lambda draft: draft.going.any() & (draft.tries < 3 * MOST_STEPS), try_step, start)
    whole = end.t >= period
    return end.mesh._replace(counts=jnp.where(whole, end.mesh.counts, 0)), whole


def _trial(flow: Linearised, step: Step, draft: _Draft) -> tuple[Vector, Vector, Reals, DensePath]:
    """The next y, the next direction of x, the larger of their relative errors, and the path of y."""
    batch, reachable, opening = flow.batch, draft.mesh.reachable, step.time(0.0)
    nodes, y_error = implicit_kernels.follow_with_error(batch, step, draft.y)
    matrices, growth = implicit_kernels.without_growth(flow, step, nodes, reachable)
    xs = radau.linear_stages(matrices, step.length, draft.x[:, None])[:, :, 0]
    slope = lanes.apply(blocks.apart(flow.matrix(opening, draft.y), reachable), draft.x) - growth * draft.x
    x_error = radau.local_error(matrices[0], step.length, slope, xs - draft.x)
    error = _relative(x_error, draft.x, xs[-1], 1e-3 * draft.x_peak + 1e-12)
    y = draft.y + nodes.change
    if linearised.is_seasonal(batch):
        floor = 1e-9 * draft.y_peak + 1e-15 * lanes.largest(draft.y_peak)
        # The method damps fast growth, which the estimate misses in a population under the floor.
        own_growth = lanes.diagonal(linearised.disease_free_jacobian(batch, opening, draft.y)[1])
        surge = 1e-3 * lanes.largest(step.length * own_growth) ** 4
        error = jnp.maximum(jnp.maximum(error, surge), _relative(y_error, draft.y, y, floor))
    error = jnp.where(lanes.everywhere(jnp.isfinite(y)), error, jnp.inf)
    return y, _direction(xs[-1], reachable), error, implicit_kernels.path_through(draft.y, nodes)


def _direction(x: Vector, reachable: Matrix) -> Vector:
    # A linear map that is not finite is for others to report: it must not stall the mesh.
    return jnp.nan_to_num(lanes.ratio(x, blocks.totals(jnp.abs(x), reachable)))


def _relative(error: Vector, before: Vector, after: Vector, floor: Array) -> Reals:
    sizes = lanes.ratio(jnp.abs(error), jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor)
    return lanes.largest(jnp.nan_to_num(sizes))

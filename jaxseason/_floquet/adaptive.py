"""The second pass's meshes: each lane has its own, laid out by local error control."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import implicit, lanes, linearised, pulses, radau, strains
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.breakpoints import margin
from jaxseason._floquet.features import Path, crosses
from jaxseason._floquet.implicit import FittedMesh, step_in
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.loops import choose, unshared
from jaxseason._floquet.mesh import MOST_STEPS, REFINEMENT, Step
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.shapes import Array, Edges, Index, Integers, Mask, Matrix, Reals, Vector

_FEWEST_STEPS = 8
_FIRST_TOLERANCE = 1e-2
_MOST_CROSSINGS = 400
_TIGHTENING = 8.0  # the estimate is of order 4, so this is at least REFINEMENT times the steps


class Course(NamedTuple):
    """The solution that a mesh is fitted to: y, and the direction of x under x' = (infection × F − V) x."""

    y: Vector
    x: Vector
    infection: Reals
    reach: Matrix


class _Walk(NamedTuple):
    mesh: FittedMesh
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


def fitted_mesh(problem: Problem, course: Course, level: Index, wanted: Mask) -> tuple[FittedMesh, Mask]:
    """A mesh that is finer with each level, and whether it is whole."""
    xp, found = problem.batch.xp, problem.breakpoints
    edges = xp.broadcast_to(unshared(found.edges), (len(unshared(found.edges)), len(wanted)))
    # A few of each population that has died out, so that the mesh can show them grow.
    course = course._replace(y=xp.where(course.y == 0, 1e-3 * problem.start, course.y))
    return _fit(problem.batch, edges, found.longest_step, course, level + 0 * problem.period, wanted)


def orbit_mesh(problem: Problem, y: Vector, level: int | Index, wanted: Mask) -> tuple[FittedMesh, Mask]:
    """One that follows the uninfected alone."""
    xp, size = problem.batch.xp, problem.batch.system.size(problem.batch.system.infected)
    x = xp.zeros((size, len(wanted)))
    return fitted_mesh(problem, Course(y, x, x[0], xp.ones((size, *x.shape))), xp.asarray(level), wanted)


@kernel
def _fit(
    batch: Batch, edges: Edges, longest: Reals, course: Course, level: Reals, wanted: Mask
) -> tuple[FittedMesh, Mask]:
    period, lane = edges[-1], jnp.arange(batch.lanes)
    tolerance = jnp.maximum(_FIRST_TOLERANCE * _TIGHTENING**-level, 20 * lanes.epsilon())
    longest, shortest = jnp.minimum(period / _FEWEST_STEPS, longest), margin(period)
    finer = REFINEMENT**-level

    def pulse(k: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        x = pulses.infected(batch, k, *state)
        return pulses.uninfected(batch, k, state[0]), _direction(x, course.reach)

    def try_step(walk: _Walk) -> _Walk:
        step = step_in(edges, walk.piece, walk.t, walk.length)
        cap = jnp.minimum(longest, step.closing - step.opening) * finer
        wish, left = jnp.maximum(jnp.minimum(walk.length, cap), shortest), step.closing - walk.t
        step = step._replace(length=jnp.where(walk.going, left / jnp.ceil(left / wish - 1e-3).clip(1), 0.0))
        y, x = pulses.at_opening(batch, step, pulse, (walk.y, walk.x))
        opened = walk._replace(y=y, x=x)
        y, x, error, path = _trial(Invasion(batch, course.infection), step, opened)
        excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
        # No estimate of the error holds across a switch of the state, so only a tiny step may cross one.
        crossing = crosses(batch, step, period, path)
        excess = jnp.where(
            crossing & (step.length > 0.01 * tolerance * period), jnp.maximum(excess, 50.0), excess
        )
        cornered = wish <= shortest
        taken = walk.going & ((excess <= 1) | (cornered & jnp.isfinite(excess)))
        closed = taken & (step.length >= left)
        t = jnp.where(closed, step.closing, walk.t + taken * step.length)
        mesh = walk.mesh._replace(
            times=walk.mesh.times.at[walk.mesh.counts + 1, lane].set(jnp.where(taken, t, period)),
            pieces=walk.mesh.pieces.at[walk.mesh.counts, lane].set(walk.piece.astype(jnp.int16)),
            counts=walk.mesh.counts + taken,
            sliding=walk.mesh.sliding | (walk.crossings >= _MOST_CROSSINGS),
        )
        y, x = choose(taken, (y, x), (walk.y, walk.x))
        return _Walk(
            mesh=mesh,
            t=t,
            piece=walk.piece + (closed & (t < period)),
            length=jnp.where(closed, longest, step.length * jnp.clip(0.85 * excess**-0.25, 0.1, 5)),
            y=y,
            x=x,
            y_peak=jnp.maximum(walk.y_peak, jnp.abs(y)),
            x_peak=jnp.maximum(walk.x_peak, jnp.abs(x)),
            crossings=walk.crossings + (walk.going & crossing & (taken | (excess == jnp.inf))),
            going=walk.going
            & ~mesh.sliding
            & (t < period)
            & (mesh.counts < MOST_STEPS)
            & (taken | ~cornered),
            tries=walk.tries + 1,
        )

    times = jnp.broadcast_to(period, (MOST_STEPS + 2, batch.lanes)).at[0].set(0)
    blank = FittedMesh(edges, times, jnp.zeros(times.shape, jnp.int16), 0 * lane, course.reach, lane < 0)
    y, x = course.y, course.x
    start = _Walk(
        blank, 0 * period, blank.counts, longest, y, x, jnp.abs(y), x, blank.counts, wanted, jnp.array(0)
    )
    end = lax.while_loop(lambda walk: walk.going.any() & (walk.tries < 3 * MOST_STEPS), try_step, start)
    whole = end.t >= period
    return end.mesh._replace(counts=jnp.where(whole, end.mesh.counts, 0)), whole


def _trial(flow: Invasion, step: Step, walk: _Walk) -> tuple[Vector, Vector, Reals, Path]:
    """The next y, the next direction of x, the larger of their relative errors, and the path of y."""
    batch, reach, opening = flow.batch, walk.mesh.reach, step.time(0.0)
    nodes, y_error = implicit.follow_with_error(batch, step, walk.y)
    matrices, growth = implicit.without_growth(flow, step, nodes, reach)
    xs = radau.linear_stages(matrices, step.length, walk.x[:, None])[:, :, 0]
    slope = lanes.apply(strains.apart(flow.matrix(opening, walk.y), reach), walk.x) - growth * walk.x
    x_error = radau.local_error(matrices[0], step.length, slope, xs - walk.x)
    error = _relative(x_error, walk.x, xs[-1], 1e-3 * walk.x_peak + 1e-12)
    y = walk.y + nodes.change
    if linearised.is_seasonal(batch):
        floor = 1e-9 * walk.y_peak + 1e-15 * lanes.largest(walk.y_peak)
        # The method damps fast growth, which the estimate misses in a population under the floor.
        own_growth = lanes.diagonal(linearised.drift_jacobian(batch, opening, walk.y)[1])
        surge = 1e-3 * lanes.largest(step.length * own_growth) ** 4
        error = jnp.maximum(jnp.maximum(error, surge), _relative(y_error, walk.y, y, floor))
    error = jnp.where(lanes.everywhere(jnp.isfinite(y)), error, jnp.inf)
    return y, _direction(xs[-1], reach), error, implicit.path_through(walk.y, nodes)


def _direction(x: Vector, reach: Matrix) -> Vector:
    # A linear map that is not finite is for others to report: it must not stall the mesh.
    return jnp.nan_to_num(lanes.ratio(x, strains.totals(jnp.abs(x), reach)))


def _relative(error: Vector, before: Vector, after: Vector, floor: Array) -> Reals:
    sizes = lanes.ratio(jnp.abs(error), jnp.maximum(jnp.abs(before), jnp.abs(after)) + floor)
    return lanes.largest(jnp.nan_to_num(sizes))

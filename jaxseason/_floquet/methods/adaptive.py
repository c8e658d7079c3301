"""Laying out each lane's own mesh, by local error control.

A step is taken if its estimated error is within the tolerance, and the next is 0.85 (tolerance / error)^(1/4)
times as long (Hairer & Wanner, Solving Ordinary Differential Equations II, §IV.8). The mesh is then held
fixed, so that the orbit, the root and the gradient all belong to one discrete problem.

The error of an infected entry that is far below its peak goes unchecked, since such an entry seldom matters.
But where transmission stops for a season, each decays at its own rate, and long steps damp a fast decay too
little. It may then outlast the others, on many meshes alike. So those errors are carried to the period's end,
and if they swamp the solution, later meshes check every entry.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, bulky, in_one_block, kernel
from jaxseason._floquet.batching.loops import Shared, choose, unshared
from jaxseason._floquet.batching.shapes import (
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
from jaxseason._floquet.methods.orbit_step import OrbitStep, deepest_fall, orbit_step
from jaxseason._floquet.problem.breakpoints import margin, windows_for
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import Linearised, at_opening
from jaxseason._floquet.problem.mesh import REFINEMENT, Nodes, Step, room_for_steps
from jaxseason._floquet.problem.populations import scaled_entries
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral import blocks
from jaxseason._model.status import Status

_FEWEST_STEPS = 8
_FIRST_TOLERANCE = 1e-2
_TIGHTENING = 8.0  # the estimate is of order 4, so this is at least REFINEMENT times the steps
_FLOOR, _FLOOR_OF_ALL = (
    1e-9,
    1e-15,
)  # of an entry's peak and of the largest, below which its error is absolute
_FLOOR_SHIFT = 0.05  # as a share of its logarithm
_MOST_CROSSINGS = 400  # in a window of the period
_CROSSING_STEP = 0.01  # times the tolerance and the period
_REJECTED = 50.0  # times the tolerance, as the error of a step that must be much shorter
_BARELY_NEGATIVE, _PLAINLY_NEGATIVE = 1e-7, 1e-3  # as shares of a population


class AdaptiveCourse(NamedTuple):
    """The solution that a mesh is laid out for: the orbit, and x under x' = (infection × F − V) x."""

    x: Vector  # 0 for the orbit alone
    infection: Reals
    reachable: Matrix
    longest_step: Reals
    steps: Reals  # of the last mesh
    held: Mask  # one level has been taken twice
    every_entry: Mask  # error control of x is purely relative, with no absolute tolerance


class _Draft(NamedTuple):
    times: Vector
    counts: Integers
    t: Reals
    piece: Integers
    length: Reals
    z: Vector  # the orbit's unknowns
    x: Vector
    neglected: Vector  # the global error of x from local errors that only the absolute tolerance allowed
    z_peak: Vector
    x_peak: Vector
    crossings: Integers
    status: Integers  # NOT_DONE while it goes on
    tries: Index


def laid_out(
    problem: Problem, course: AdaptiveCourse, y: Vector, level: Index, wanted: Mask
) -> tuple[AdaptiveMesh, Integers]:
    """A mesh that is finer with each level, and OK or the reason why it stops short of the period's end."""
    xp, breakpoints = problem.batch.xp, unshared(problem.partition.breakpoints)
    breakpoints = xp.broadcast_to(breakpoints, (len(breakpoints), len(wanted)))
    # A few in each compartment that has died out, so that the mesh can show them grow. A scale has its own.
    y = xp.where((y == 0) & ~scaled_entries(problem.batch.code)[:, None], 1e-3 * problem.start, y)
    return _lay_out(problem.batch, breakpoints, course, y, level - 1.0 * course.held, wanted)


def step_factor(excess: Reals) -> Reals:
    """The next step over the last, whose error was this many times the tolerance."""
    return jnp.clip(0.85 * excess**-0.25, 0.1, 5)


@kernel
@bulky
@in_one_block
def _lay_out(
    batch: Batch, breakpoints: Breakpoints, course: AdaptiveCourse, y: Vector, level: Reals, wanted: Mask
) -> tuple[AdaptiveMesh, Integers]:
    period, lane, room = breakpoints[-1], jnp.arange(batch.lanes), room_for_steps(breakpoints)
    tolerance = jnp.maximum(_FIRST_TOLERANCE * _TIGHTENING**-level, 20 * lanes.epsilon())
    longest, shortest = jnp.minimum(period / _FEWEST_STEPS, course.longest_step), margin(period)
    # Meshes take turns with two floors, so they never agree on a value that depends on the floor.
    log_floor = math.log(lanes.least_size()) * (1 - _FLOOR_SHIFT * (level % 2))
    orbit, finer = Coordinates.with_scales(batch, y, log_floor), REFINEMENT**-level

    def try_step(draft: _Draft) -> _Draft:
        step, going = (
            step_in(breakpoints, draft.piece, draft.t, draft.length),
            draft.status == Status.NOT_DONE,
        )
        cap = jnp.minimum(longest, step.closing - step.opening) * finer
        wish, left = jnp.maximum(jnp.minimum(draft.length, cap), shortest), step.closing - draft.t
        step = step._replace(length=jnp.where(going, left / jnp.ceil(left / wish - 1e-3).clip(1), 0.0))
        z, (x, neglected), error, path = _trial(orbit, course, step, draft, tolerance)
        excess = jnp.nan_to_num(error / tolerance, nan=jnp.inf, posinf=jnp.inf)
        # No estimate of the error holds across a switch of the state, so only a tiny step may cross one.
        crossing = going & crosses(batch, step, period, path)
        too_long = crossing & (step.length > _CROSSING_STEP * tolerance * period)
        # A long step of a population's stages has other solutions, in which a stage is negative.
        too_long |= _lowest_stage(orbit, z) < 2 * _lowest_stage(orbit, draft.z) - _BARELY_NEGATIVE
        excess, cornered = jnp.maximum(excess, too_long * _REJECTED), wish <= shortest
        taken = going & ((excess <= 1) | (cornered & jnp.isfinite(excess)))
        closed = taken & (step.length >= left)
        t, counts = jnp.where(closed, step.closing, draft.t + taken * step.length), draft.counts + taken
        z, x, neglected = choose(taken, (z, x, neglected), (draft.z, draft.x, draft.neglected))
        crossings = draft.crossings + (crossing & (taken | (excess == jnp.inf)))
        outcomes: list[tuple[Mask, int | Integers]] = [
            (~going, draft.status),
            (t >= period, Status.OK),
            (crossings >= _MOST_CROSSINGS * windows_for(len(breakpoints)), Status.HELD_AT_A_JUMP),
            (_lowest_stage(orbit, z) < -_PLAINLY_NEGATIVE, Status.NEGATIVE_ORBIT),
            ((counts >= room) | (draft.tries >= 3 * room) | (cornered & ~taken), Status.TOLERANCE_NOT_MET),
        ]
        return _Draft(
            times=draft.times.at[counts, lane].set(t),
            counts=counts,
            t=t,
            piece=draft.piece + (closed & (t < period)),
            length=jnp.where(closed, longest, step.length * step_factor(excess)),
            z=z,
            x=x,
            neglected=neglected,
            z_peak=jnp.maximum(draft.z_peak, jnp.abs(z)),
            x_peak=jnp.maximum(draft.x_peak, jnp.abs(x)),
            crossings=crossings,
            status=lanes.first_of(outcomes, Status.NOT_DONE),
            tries=draft.tries + 1,
        )

    start = _Draft(
        times=jnp.zeros((room + 2, batch.lanes)),
        counts=0 * lane,
        t=0 * period,
        piece=0 * lane,
        length=longest,
        z=orbit.origin,
        x=course.x,
        neglected=0 * course.x,
        z_peak=abs(orbit.origin),
        x_peak=course.x,
        crossings=0 * lane,
        status=lanes.first_of([(wanted, Status.NOT_DONE)], Status.TOLERANCE_NOT_MET),
        tries=jnp.array(0),
    )
    end = lax.while_loop(lambda draft: (draft.status == Status.NOT_DONE).any(), try_step, start)
    counts = jnp.where(end.status == Status.OK, end.counts, 0)
    neglected = jnp.nan_to_num(lanes.ratio(end.neglected, abs(end.x)))
    mesh = AdaptiveMesh(
        breakpoints, Shared(end.times), lane, counts, course.reachable, tolerance, log_floor, neglected
    )
    return mesh, end.status


def _lowest_stage(orbit: Coordinates, z: Vector) -> Reals:
    """Of all the populations' w, or 0."""
    return -lanes.largest(jnp.maximum(-z[orbit.is_stage], 0))


def _trial(
    orbit: Coordinates, course: AdaptiveCourse, step: Step, draft: _Draft, tolerance: Reals
) -> tuple[Vector, tuple[Vector, Vector], Reals, DensePath]:
    """The next z, the next x and its neglected errors, the larger relative error, and the path of y."""
    if orbit.batch.system.pulses:
        flow = Linearised(orbit.scaled, course.infection)
        z, x = jnp.split(at_opening(flow, step, jnp.concatenate([draft.z, draft.x])), [flow.split])
        draft = draft._replace(z=z, x=_share_of(x, x, course.reachable))
    found = orbit_step(orbit, step, draft.z)
    infected, infected_error = lax.cond(
        course.x.any(),
        lambda: _infected_trial(orbit, course, step, draft, found.nodes, tolerance),
        lambda: ((draft.x, draft.neglected), 0 * step.length),
    )
    error = jnp.maximum(_orbit_error(orbit, step, draft, found, tolerance), infected_error)
    return draft.z + found.nodes.change, infected, error, found.path(orbit)


def _orbit_error(orbit: Coordinates, step: Step, draft: _Draft, found: OrbitStep, tolerance: Reals) -> Reals:
    if found.jacobians is None:
        return jnp.zeros_like(step.length)
    z, logged = draft.z + found.nodes.change, found.variables.logged
    error = found.error(orbit, step, radau.stage_solver(found.jacobians, step.length))
    peak = jnp.where(orbit.is_scale, 0.0, draft.z_peak)
    sizes = jnp.maximum(abs(draft.z), abs(z)) + _FLOOR * peak + _FLOOR_OF_ALL * lanes.largest(peak)
    relative = jnp.where(orbit.is_scale, abs(error), jnp.nan_to_num(lanes.ratio(abs(error), sizes)))
    if logged is not None:
        fall = jnp.maximum(-found.increments[-1] / deepest_fall(), 0)
        relative = jnp.where(logged, jnp.maximum(abs(error), tolerance * fall**4), relative)
    # The method damps fast growth, which the estimate misses in a compartment under the floor.
    pattern, entries = found.jacobians.at_node(0)
    surge = 1e-3 * lanes.largest(jnp.maximum(step.length * entries[pattern.rows == pattern.columns], 0)) ** 4
    return jnp.where(lanes.everywhere(jnp.isfinite(z)), jnp.maximum(lanes.largest(relative), surge), jnp.inf)


def _infected_trial(
    orbit: Coordinates, course: AdaptiveCourse, step: Step, draft: _Draft, nodes: Nodes, tolerance: Reals
) -> tuple[tuple[Vector, Vector], Reals]:
    """The next direction of x and its neglected errors, and the step's relative error."""
    # The step's opening comes last, after the three nodes.
    times, states = (
        jnp.concatenate([nodes.times, step.time(0.0)[None]]),
        jnp.concatenate([nodes.states, draft.z[None]]),
    )
    rates = implicit_kernels.net_rates(orbit, course.infection, times, states)
    rates = implicit_kernels.without_growth(rates, step.length, course.reachable)[0]
    solve = radau.stage_solver(rates.at_node(slice(3)), step.length)
    both = radau.linear_stages(solve, jnp.stack([draft.x, draft.neglected], 1))
    stages, (x, neglected) = both[:, :, 0], both[-1].swapaxes(0, 1)
    slope = lanes.apply(rates.at_node(3).dense(), draft.x)
    error = abs(radau.local_error(solve, step.length, slope, stages - draft.x))
    sizes = jnp.maximum(abs(draft.x), abs(x))
    floor = jnp.where(course.every_entry, lanes.least_size(), 1e-3 * draft.x_peak + 1e-12)
    neglected = abs(neglected) + jnp.where(error > tolerance * sizes, error, 0.0)
    relative = lanes.largest(jnp.nan_to_num(lanes.ratio(error, sizes + floor)))
    return (_share_of(x, x, course.reachable), _share_of(neglected, x, course.reachable)), relative


def _share_of(part: Vector, x: Vector, reachable: Matrix) -> Vector:
    # A linear map that is not finite is for others to report: it must not stall the mesh.
    return jnp.nan_to_num(lanes.ratio(part, blocks.totals(jnp.abs(x), reachable)))

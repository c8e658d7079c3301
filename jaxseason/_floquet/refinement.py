"""Error control: solve the whole problem on finer and finer meshes until three in a row agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.mesh import REFINEMENT
from jaxseason._floquet.orbit import Orbit, equilibrium_search, find_orbit, periodic_search
from jaxseason._floquet.quantities import Estimate, Setting, blank_estimate, estimate
from jaxseason._floquet.scheme import Scheme
from jaxseason._model.status import Status

_GAIN = REFINEMENT**5  # by which a method of order 5 improves from one mesh to the next
_MOST_STALLS = 4
# A fine mesh starts from the last one's orbit, so a long search there is a lost one.
_SEARCH_STEPS, _FEWEST_MOVES = 30_000, 10


class Progress(NamedTuple):
    """Each lane's results on its latest mesh."""

    orbit: Orbit
    estimate: Estimate
    shift: Array  # relative, from the mesh before
    change: Array  # its size, or what the root search left if that is more
    tail: Array  # what all finer meshes would add to the value, where the order of convergence shows
    error: Array
    status: Array  # NOT_DONE while the lane goes on
    failures: Array  # meshes in a row that gave no value
    stalls: Array  # meshes, past the first few, that changed the value as much as the one before did
    restart: Array  # the next search for the orbit begins from the initial state
    level: Array


class Plan(NamedTuple):
    """How one pass refines."""

    scheme: Scheme
    blank_mesh: Any
    next_mesh: Callable[[Any, Progress, Array], tuple[Any, Array]]  # and the lanes for which it is usable
    goes_on: Callable[[Any, Progress], Array]
    most_failures: int
    trusted_steps: int  # a failure on a coarser mesh may be the mesh's own, and does not count
    most_moves: int
    most_evaluations: int


class Solved(NamedTuple):
    """A pass's working, for what builds on it."""

    batch: Batch
    quantity: Array
    scheme: Scheme
    period: Array
    start: Array
    mesh: Any
    progress: Progress


def refine(
    batch: Batch, quantity: Array, plan: Plan, period: Array, start: Array, status: Array, rtol: Array
) -> Solved:
    """Only the lanes whose `status` is NOT_DONE are worked on."""
    seasonal = linearised.is_seasonal(batch)

    def on_next_mesh(state: tuple[Any, Progress]) -> tuple[Any, Progress]:
        mesh, last = state
        going = last.status == Status.NOT_DONE
        y = jnp.where(last.restart, start, last.orbit.y)
        mesh, usable = plan.next_mesh(mesh, last, y)
        orbit = last.orbit
        if seasonal:
            moves = jnp.clip(_SEARCH_STEPS // (mesh.steps + 1), _FEWEST_MOVES, plan.most_moves)
            search = periodic_search(plan.scheme, batch, mesh, moves)
            orbit = find_orbit(search, y, start, rtol, going & usable)
        at = Setting(batch, plan.scheme, mesh, period, orbit.y, rtol, plan.most_evaluations)
        found = estimate(quantity, at, last.estimate, last.change / 3, going & (orbit.status == Status.OK))
        outcome = jnp.where(orbit.status == Status.OK, found.status, orbit.status)
        found = found._replace(status=jnp.where(usable, outcome, Status.TOLERANCE_NOT_MET))
        return mesh, lanes.choose(going, _judged(last, orbit, found, mesh.steps, plan, rtol), last)

    first = _first_progress(batch, period, start, status, rtol)
    mesh, progress = lax.while_loop(
        lambda state: (state[1].status == Status.NOT_DONE).any() & plan.goes_on(*state),
        on_next_mesh,
        (plan.blank_mesh, first),
    )
    return Solved(batch, quantity, plan.scheme, period, start, mesh, progress)


def _first_progress(batch: Batch, period: Array, start: Array, status: Array, rtol: Array) -> Progress:
    system, going = batch.system, status == Status.NOT_DONE
    square, zero = 0 * lanes.identity(*start.shape), jnp.zeros(batch.lanes)
    count = zero.astype(int)
    orbit = Orbit(start, count + Status.OK, square, square, count, zero, jnp.full((2, *start.shape), jnp.nan))
    if len(start) and not linearised.is_seasonal(batch):
        orbit = find_orbit(equilibrium_search(batch, period), start, start, rtol, going)
        status = jnp.where(going & (orbit.status != Status.OK), orbit.status, status)
    blank = blank_estimate(system.size(system.infected), batch.lanes)
    return Progress(
        orbit, blank, zero, zero + jnp.inf, zero, zero + jnp.inf, status, count, count, zero > 0, count
    )


def _judged(last: Progress, orbit: Orbit, found: Estimate, steps: Array, plan: Plan, rtol: Array) -> Progress:
    worked, before = found.status == Status.OK, last.estimate
    # An orbit that settles ever more slowly as the mesh shrinks is drifting on the method's error alone.
    drifting = (last.level > 0) & (orbit.doublings > last.orbit.doublings + 1)
    shift = lanes.ratio(found.value - before.value, found.unit)
    # Meshes can agree exactly on an orbit, such as extinction, that finer ones would show to repel.
    weakening = lanes.anywhere(last.orbit.margins - orbit.margins > jnp.abs(orbit.margins) / 2)
    comparable = worked & (before.status == Status.OK) & ~drifting & ~weakening
    change = jnp.where(comparable, jnp.maximum(jnp.abs(shift), found.slack), jnp.inf)
    truncation, tail = _truncation(last, shift, change, found.slack)
    # Noise, such as rounding that the orbit amplifies, lets meshes agree by chance if enough are tried.
    stalls = last.stalls + (
        (last.level > jnp.where(comparable, 2, 7)) & (change >= 0.7 * last.change) & (change > 0)
    )
    truncation = jnp.where(stalls > 1, jnp.maximum(change, last.change), truncation)
    rounding = found.rounding + orbit.error + lanes.epsilon(change) * jnp.sqrt(steps) * 2 * found.sensitivity
    error = jnp.maximum(truncation, _rival_error(found, before)) + rounding
    failures = jnp.where(worked, 0, last.failures + (steps >= plan.trusted_steps))
    status = lanes.first_of(
        [
            (error <= rtol, Status.OK),
            (stalls + (stalls > 0) * failures >= _MOST_STALLS, Status.TOLERANCE_NOT_MET),
            (failures >= plan.most_failures, found.status),
            (worked & (change < rounding) & (rounding > rtol), Status.TOLERANCE_NOT_MET),
        ],
        Status.NOT_DONE,
    )
    restart = (orbit.status != Status.OK) | (drifting & (orbit.doublings > 10))
    tail *= found.unit
    return Progress(
        orbit, found, shift, change, tail, error, status, failures, stalls, restart, last.level + 1
    )


def _truncation(last: Progress, shift: Array, change: Array, slack: Array) -> tuple[Array, Array]:
    """The relative error that this mesh leaves, and the part of it that extrapolation can take out."""
    gain = last.shift / shift
    orderly = jnp.isfinite(last.change + change) & (gain > 0.5 * _GAIN) & (gain < 2 * _GAIN)
    # Two meshes can agree by chance, so the change before counts too, at what it predicts for this one.
    cautious = jnp.maximum(change, last.change / (2 * _GAIN))
    # A rough field, such as a square root's end, converges so slowly that more is to come than just came.
    cautious *= jnp.where((gain > 1) & (gain < 2), 1 / jnp.maximum(gain - 1, 0.25), 1.0)
    extrapolated = 1.5 * jnp.abs(shift) / (jnp.minimum(gain, _GAIN) - 1) + slack / 20
    tail = shift / (jnp.maximum(gain, _GAIN) - 1)
    return lanes.choose(orderly, (extrapolated, tail), (cautious, jnp.zeros_like(tail)))


def _rival_error(found: Estimate, before: Estimate) -> Array:
    """The error if a second strain, which these meshes still underrate, could overtake the first."""
    now = found.spectrum.log_diagonal
    shift = now - before.spectrum.log_diagonal
    # Each diagonal entry may move again as far as it has just moved.
    rise = lanes.total(jnp.exp(now + jnp.where(shift > 0, shift, jnp.minimum(-shift, 1))) - jnp.exp(now))
    return jnp.where((rise > found.spectrum.gap / 2) & (found.sensitivity > 0), rise * found.sensitivity, 0.0)

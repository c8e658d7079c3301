"""The search for the disease-free periodic orbit that attracts the initial state, by `moves`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.basin import Conditioning, Doubt
from jaxseason._floquet.batch import Batch, kernel
from jaxseason._floquet.breakpoints import seasonal_leaves
from jaxseason._floquet.features import (
    Features,
    feature_leaves,
    may_have_features,
    may_have_traps,
    no_features,
)
from jaxseason._floquet.loops import Shared, Tree, choose, is_shared, iterate, namespace, take
from jaxseason._floquet.mesh import EvenMesh, Mesh
from jaxseason._floquet.method import Method, PeriodMap, not_overdrawn
from jaxseason._floquet.moves import Move, noise, propose
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.shapes import Index, Integers, Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._model.status import Status

MOST_MOVES = 100
_MOST_MOVES_AT_REST = 300
_SHORT_STEP = 2.0**-6  # times the fastest rate
_BOUNDLESS = 1e30
# A move may miss its linear prediction by this share of its length. If the moves' errors then leave the basin in
# doubt, the search begins again with a smaller share, and may take more moves.
_TOLERANCES, _MOST_CAREFUL_MOVES = (0.3, 0.03, 0.003), 400
_WIDEST_FACTOR, _VANISHING = 1.3, 1e-4  # see `_bounds`


class Orbit(NamedTuple):
    y: Vector  # at t = 0
    status: Integers
    response: Matrix  # how y answers a lasting push on the map, or on the rates at an equilibrium
    memory: Matrix  # how y answers a change of the initial state: zero, except in a closed population
    doublings: Integers  # log₂ of the time that settling takes
    error: Reals
    margins: StageVectors  # for each entry, two measures of how firmly the orbit attracts
    needs_finer_mesh: Mask  # to tell on which side of its basin's boundary the start lies

    @property
    def closed(self) -> Mask:
        return lanes.largest(abs(self.memory)) > 0

    @property
    def damped_response(self) -> Matrix:
        """Without the directions that a closed population conserves."""
        return self.response - lanes.product(self.memory, self.response)


class Landmark(NamedTuple):
    """An orbit that is known from elsewhere. A search that heads for it need not go on."""

    y: Vector
    firmness: Vector  # the second of its margins


class _Search(NamedTuple):
    y: Vector
    here: PeriodMap
    move: Move
    reach: Integers  # the most doublings that are trusted
    status: Integers
    doubt: Doubt | None  # None if there can be but one orbit
    attempt: Integers  # a place in `_TOLERANCES`
    moves: Integers  # made in this attempt


class _Ground(NamedTuple):
    batch: Batch
    over: Mesh | Reals  # a mesh, or for an equilibrium the period
    landmark: Landmark | None
    origin: Vector  # where the search begins
    cold: Mask  # that is the initial state, and no earlier estimate


def resting_orbit(problem: Problem, rtol: float, wanted: Mask) -> Orbit:
    """Where time does not enter, the orbit is a point. For a seasonal one, this is only the start."""
    batch, start = problem.batch, problem.start
    if len(start) and not linearised.is_seasonal(batch):
        # Away from a linear field the moves are many and each is cheap, so their loop is compiled too.
        search = _rest if linearised.is_affine(batch) else _compiled_rest
        read, args = linearised.orbit_leaves(batch), (problem.period, start, Shared(rtol))
        return once_for_equals(search, batch.for_costly_lanes(), read, wanted, *args)
    xp, zero = batch.xp, batch.xp.zeros(batch.lanes)
    square, count = xp.zeros((len(start), *start.shape)), zero.astype(int)
    return Orbit(
        start,
        count + int(Status.OK),
        square,
        square,
        count,
        zero,
        xp.full((2, *start.shape), xp.nan),
        zero > 0,
    )


def _rest(batch: Batch, wanted: Mask, period: Reals, start: Vector, rtol: Shared[float]) -> Orbit:
    ground = _Ground(batch, period, None, start, wanted)
    found = _search(_short_step, ground, start, wanted, rtol.value, 44, _MOST_MOVES_AT_REST)
    return found._replace(error=found.error + astray(found, start, found.y))


_compiled_rest = kernel(_rest)


def periodic_orbit(
    method: Method,
    problem: Problem,
    mesh: Mesh,
    y: Vector,
    rtol: float,
    wanted: Mask,
    most_moves: int | Index = MOST_MOVES,
    landmark: Landmark | None = None,
) -> Orbit:
    """Search from `y`, which is the start or an earlier estimate. The error leaves out `astray`."""

    def search(
        batch: Batch, wanted: Mask, mesh: Mesh, y: Vector, start: Vector, landmark: Landmark | None
    ) -> Orbit:
        # A resident strain has been followed into its basin already.
        cold = lanes.everywhere(y == start) & (not batch.system.question.resident)
        ground, most_doublings = _Ground(batch, mesh, landmark, y, cold), 24 if lanes.in_float64() else 16
        return _search(method.period_map, ground, start, wanted, rtol, most_doublings, most_moves)

    batch, args = problem.batch, (wanted, mesh, y, problem.start, landmark)
    if not isinstance(mesh, EvenMesh):
        return search(batch, *args)
    return once_for_equals(search, batch, periodic_leaves(batch), *args)


def features_of(method: Method, batch: Batch, mesh: Mesh, y: Vector, wanted: Mask) -> Features:
    """Those of the orbit from y, sought once for all the lanes that must share them."""
    if not may_have_features(batch):
        return no_features(batch)

    def seek(batch: Batch, _: Mask, mesh: Mesh, y: Vector) -> Features:
        return method.features(batch.for_costly_lanes(), mesh, y)

    if not isinstance(mesh, EvenMesh):
        return seek(batch, wanted, mesh, y)
    return once_for_equals(seek, batch, periodic_leaves(batch) | feature_leaves(batch), wanted, mesh, y)


def periodic_leaves(batch: Batch) -> frozenset[int]:
    """Those that an orbit on a mesh depends on."""
    return linearised.orbit_leaves(batch) | seasonal_leaves(batch.code)


@kernel
def _short_step(batch: Batch, period: Reals, y: Vector) -> PeriodMap:
    rates, jacobian = linearised.drift_jacobian(batch, period / 2, y)
    pace = jnp.maximum(lanes.speed(jacobian), lanes.largest(jnp.where(y > 0, -rates / y, 0.0)))
    duration, unit = _SHORT_STEP / jnp.maximum(pace, 1 / period), lanes.identity(y)
    # Taylor's series to second order, since Euler's step would bend a long path by a hundredth.
    series = duration * (unit + duration * jacobian / 2)
    change, excess = lanes.apply(series, rates), lanes.product(series, jacobian)
    error = _SHORT_STEP / 3 * distance(change - duration * rates, y, y + change)
    conditioning = Conditioning(jnp.ones_like(error), error, error < 0)
    negative = lanes.anywhere(y + change < 0)
    return PeriodMap(y + change, change, unit + excess, excess, duration, 0 * y, negative, None, conditioning)


def once_for_equals(
    search: Callable[..., Tree], batch: Batch, read: frozenset[int], wanted: Mask, *args: object
) -> Tree:
    """Lanes that agree in the leaves that are `read`, and in their mesh, have the same orbit."""
    if namespace(wanted) is not np or not batch.swept:
        return search(batch, wanted, *args)
    asked = np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)
    steps = (
        args[0].lane_steps[asked] if isinstance(args[0], EvenMesh) and not is_shared(args[0].edges) else None
    )
    fewer, chosen, copies = take(batch, asked).distinct(read, steps)
    found = search(fewer, *take((wanted, *args), asked[chosen]))
    if fewer.lanes == len(wanted):
        return found
    places = np.zeros(len(wanted), int)
    places[asked] = copies
    return take(found, places)


def _search(
    period_map: Callable[..., PeriodMap],
    ground: _Ground,
    start: Vector,
    wanted: Mask,
    rtol: float,
    most_doublings: int,
    most_moves: int | Index,
) -> Orbit:
    xp, eps = namespace(wanted), lanes.epsilon()
    # The next mesh looks along the orbit that this one finds. An equilibrium has no next mesh.
    affine = linearised.is_affine(ground.batch)
    exact, traps = (
        affine and linearised.is_seasonal(ground.batch),
        not affine and may_have_traps(ground.batch),
    )

    def one_move(
        context: tuple[_Ground, Vector], state: _Search, going: Mask, turn: Index
    ) -> tuple[_Search, Mask]:
        (ground, start), first, trial = context, state.moves == 0, state.move.y
        there = period_map(ground.batch, ground.over, trial)
        conditioning, there = there.conditioning, there._replace(conditioning=None)
        finite = lanes.everywhere(xp.isfinite(there.end + there.matrix))
        forced = first | (state.move.doublings == 0)
        if xp is np and turn == 0:  # there is no move to judge yet
            y, here, reach, doubt = trial, there, state.reach, state.doubt
            doubt = (doubt and conditioning and doubt.after_period(conditioning)) or doubt
        else:
            y, here, reach, doubt = _kept_or_undone(
                state, there, conditioning, forced, finite, going & ground.cold
            )
        bounds = _bounds(y, here.end, start) if traps else (0 * y, 0 * y + xp.inf)
        move = propose(
            ground.batch, y, here, bounds, xp.minimum(reach, most_doublings), most_doublings, going
        )
        size = distance(move.y - y, y, move.y)
        closed = lanes.largest(abs(lanes.diagonal(move.memory))) > 1e-3
        # Newton's method squares the error, but along a conserved direction any move is a drift.
        small = size <= xp.where(closed, 0.01 * rtol, xp.maximum(0.02 * rtol**0.5, 4 * eps))
        small |= exact & ~closed
        if ground.landmark is not None:
            small |= heads_for(ground.landmark, move.y, 1 / lanes.diagonal(move.response))
        status = lanes.first_of(
            [
                (
                    forced & ~finite,
                    xp.where(lanes.largest(trial) < _BOUNDLESS, Status.NOT_FINITE, Status.NO_ORBIT),
                ),
                *([] if there.overdrawn is None else [(forced & there.overdrawn, Status.NEGATIVE_PULSE)]),
                (forced & there.negative, Status.NEGATIVE_ORBIT),
                (move.settled & small, Status.OK),
                (move.repelled & (size == 0), Status.UNSTABLE_ORBIT),
            ],
            Status.NOT_DONE,
        )
        now = _Search(y, here, move, reach, status, doubt, state.attempt, state.moves + 1)
        if doubt is not None:
            again = ground.cold & (status == Status.OK) & doubt.of_moves & ~doubt.of_mesh
            again &= now.attempt + 1 < len(_TOLERANCES)
            now = choose(again, begun(ground, now.attempt + 1), now) if xp is not np or again.any() else now
        allowed = xp.where(
            (now.attempt > 0) | (traps & ground.cold),
            max(_MOST_CAREFUL_MOVES, 5 * at_rest * _MOST_MOVES_AT_REST),
            most_moves,
        )
        return now, (now.status == Status.NOT_DONE) & (now.moves < allowed)

    def begun(ground: _Ground, attempt: Integers) -> _Search:
        y, count = ground.origin, 0 * attempt
        zero, no, square = xp.zeros(len(count)), count > 0, xp.zeros((len(y), *y.shape))
        here = PeriodMap(y, y, square, square, zero, y, no, not_overdrawn(ground.batch))
        move, doubt = Move(y, square, square, count, no, no), None if affine else Doubt.none(zero)
        return _Search(
            y, here, move, count + most_doublings, count + int(Status.NOT_DONE), doubt, attempt, count
        )

    at_rest = period_map is _short_step
    end = iterate(one_move, (ground, start), begun(ground, xp.zeros(len(wanted), int)), wanted)
    move, no = end.move, xp.zeros_like(wanted)
    of_mesh, of_moves = (end.doubt.of_mesh, end.doubt.of_moves) if end.doubt else (no, no)
    unfinished, arrived = end.status == Status.NOT_DONE, ground.cold & (end.status == Status.OK)
    outcomes = [
        ((arrived & (of_mesh | of_moves)) | (unfinished & (end.attempt > 0)), Status.UNSTABLE_ORBIT),
        (unfinished & wanted & _is_drained(end.y, end.here, start), Status.NEGATIVE_ORBIT),
        (unfinished, Status.NO_ORBIT),
    ]
    status = lanes.first_of(outcomes, end.status)
    found = Orbit(
        xp.where(status == Status.OK, move.y, end.y),
        status,
        move.response,
        move.memory,
        move.doublings,
        xp.zeros(len(wanted)),
        _margins(end.here, move, start),
        arrived & of_mesh,
    )
    # A conserved direction gathers no rounding, since `propose` ignores a change that is only that.
    rounding = lanes.apply(abs(found.damped_response), 2 * noise(end.y, end.here) / end.here.duration)
    return found._replace(error=distance(rounding, end.y, move.y))


def _bounds(y: Vector, end: Vector, start: Vector) -> tuple[Vector, Vector]:
    """A narrow basin may lie between two points at which the field looks alike, so a move must be short.

    Only a population that has all but vanished may go straight to 0.
    """
    xp = namespace(y)
    low = xp.where(end > _VANISHING * start, xp.minimum(y, end) / _WIDEST_FACTOR, 0.0)
    return low, _WIDEST_FACTOR * xp.maximum(y, end)


def _kept_or_undone(
    state: _Search,
    there: PeriodMap,
    conditioning: Conditioning | None,
    forced: Mask,
    finite: Mask,
    cold: Mask,
) -> tuple[Vector, PeriodMap, Integers, Doubt | None]:
    """Where the search stands after its last move, and how far the next may reach."""
    xp, first, move, here = namespace(finite), state.moves == 0, state.move, state.here
    error = _miss(state, there)
    miss = error / (
        xp.asarray(_TOLERANCES)[state.attempt] * distance(move.y - state.y, state.y, move.y)
        + 1e3 * lanes.epsilon()
    )
    # Beyond the end of a clipped share all is at rest, but the flow need never have gone there.
    flattened = lanes.anywhere((lanes.diagonal(there.excess) == 0) & (lanes.diagonal(here.excess) != 0))
    accepted = forced | (finite & ~there.negative & ~flattened & (miss <= 1))
    doubt = state.doubt
    if doubt is not None and conditioning is not None:
        periods = distance(lanes.apply(abs(move.response), state.y) / here.duration, state.y, move.y)
        errors = xp.stack(
            [periods * (conditioning.local_error + lanes.epsilon()), xp.where(forced, 0.0, error)]
        )
        moved = choose(
            first, doubt, doubt.after_move(move.memory, state.y, move.y, errors, cold & accepted & ~first)
        )
        doubt = choose(accepted, moved.after_period(conditioning), doubt)
    y, here = choose(accepted, (move.y, there), (state.y, here))
    farther = state.reach + ~first * (1 + (miss < 0.3) + 6 * (miss < 0.01))
    return y, here, xp.maximum(xp.where(accepted, farther, move.doublings - 3), 0), doubt


def astray(orbit: Orbit, start: Vector, y: Vector) -> Reals:
    """If y does not hold what the start conserves, the orbit depends on the path, which was skipped."""
    return distance(lanes.apply(orbit.memory, start - y), start, y)


def heads_for(landmark: Landmark, y: Vector, firmness: Vector) -> Mask:
    unlike = abs(firmness - landmark.firmness) > abs(landmark.firmness) / 3
    return (distance(y - landmark.y, y, landmark.y) < 0.02) & ~lanes.anywhere(unlike)


def distance(change: Vector, a: Vector, b: Vector) -> Reals:
    """The largest change of an entry, relative to its own size."""
    return lanes.largest(lanes.ratio(abs(change), namespace(a).maximum(abs(a), abs(b))))


def _margins(here: PeriodMap, move: Move, start: Vector) -> StageVectors:
    """NaN for an entry that is conserved, or that was never populated."""
    xp = namespace(start)
    decay = -xp.maximum(xp.log(abs(lanes.diagonal(here.matrix))), -50)
    counted = ((move.y > 0) | (start > 0)) & (lanes.highest(abs(move.memory), 1) < 1e-9)
    return xp.where(counted, xp.stack([decay, 1 / lanes.diagonal(move.response)]), xp.nan)


def _is_drained(y: Vector, here: PeriodMap, start: Vector) -> Mask:
    """Whether a compartment is nearly empty, and still loses far more than in proportion."""
    return lanes.anywhere((y <= 1e-2 * start) & (-here.change > 10 * abs(lanes.diagonal(here.excess)) * y))


def _miss(state: _Search, there: PeriodMap) -> Reals:
    """The relative error of the last move, from how ill its linearisation holds where it ended.

    The change alone would pass a move that has landed on another orbit, so the derivative is compared too.
    """
    here, moved = state.here, state.move.y - state.y
    bent = lanes.apply(there.excess / there.duration - here.excess / here.duration, moved) / 2
    off = there.change / there.duration - (here.change + lanes.apply(here.excess, moved)) / here.duration
    misses = (distance(lanes.apply(state.move.response, x), state.y, state.move.y) for x in (off, bent))
    return namespace(moved).maximum(*misses)

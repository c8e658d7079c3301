"""The disease-free periodic orbit that attracts the initial state.

Each move follows the linearised period map for 2ᵏ periods, by doubling. With a large k that is Newton's
method, so centuries of demography take one move. Unlike Newton's method it moves away from an unstable
orbit, and keeps whatever a closed population conserves. k falls where the linearisation predicts badly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.linearised import Dynamics, drift_of, matrix_of
from jaxseason._floquet.marching import march
from jaxseason._floquet.mesh import Mesh, Step
from jaxseason._floquet.scheme import Scheme
from jaxseason._model.status import Status
from jaxseason._tracing.moments import bare


class Passage(NamedTuple):
    """One application of a map, from some y."""

    end: Array
    change: Array  # end − y, without the cancellation
    matrix: Array  # the map's derivative
    excess: Array  # matrix − identity, likewise
    duration: Array
    swing: Array  # the scale of the rounding in `change`
    negative: Array


class Search(NamedTuple):
    passage: Callable[[Array], Passage]
    most_doublings: int
    most_moves: Array | int


class Orbit(NamedTuple):
    y: Array  # at t = 0
    status: Array
    response: Array  # how y answers a lasting push on the map, or on the rates at an equilibrium
    memory: Array  # how y answers a change of the initial state: zero, except in a closed population
    doublings: Array  # log₂ of the time that settling takes
    error: Array
    margins: Array  # for each entry, two measures of how firmly the orbit attracts


class _Move(NamedTuple):
    y: Array
    response: Array
    memory: Array
    doublings: Array
    settled: Array  # more doublings would change nothing
    repelled: Array


def periodic_search(scheme: Scheme, batch: Batch, mesh: Mesh, most_moves: Array | int) -> Search:
    drift = drift_of(batch)
    dynamics = Dynamics(drift, drift.derivative, batch.moments)

    def advance(step: Step, state: tuple) -> tuple:
        y, matrix, change, low, high = state
        nodes = scheme.follow(dynamics, step, y)
        y, matrix = y + nodes.change, scheme.propagate(drift.derivative, step, nodes, matrix)
        return y, matrix, change + nodes.change, jnp.minimum(low, y), jnp.maximum(high, y)

    def passage(y: Array) -> Passage:
        unit = lanes.identity(*y.shape)
        end, matrix, change, low, high = march(mesh, advance, (y, unit, jnp.zeros_like(y), y, y))
        calm = high - low < y / 2
        swing = jnp.where(calm, high - low, y)
        negative = lanes.anywhere(low < -1e-6 * high)
        once = jnp.ones(y.shape[-1])
        return Passage(end, jnp.where(calm, change, end - y), matrix, matrix - unit, once, swing, negative)

    return Search(passage, 24 if jnp.zeros(()).dtype == jnp.float64 else 16, most_moves)


def equilibrium_search(batch: Batch, period: Array) -> Search:
    """Where time does not enter, the orbit is a point, and the map is one very short step."""

    def passage(y: Array) -> Passage:
        drift, t = drift_of(batch), bare(period / 2)
        rates, jacobian = drift.rates(t, y), matrix_of(drift.derivative, t, y, len(y))
        pace = jnp.maximum(lanes.speed(jacobian), lanes.largest(jnp.where(y > 0, -rates / y, 0.0)))
        duration = 2.0**-6 / jnp.maximum(pace, 1 / period)
        end, excess = y + duration * rates, duration * jacobian
        matrix = lanes.identity(*y.shape) + excess
        return Passage(end, duration * rates, matrix, excess, duration, 0 * y, lanes.anywhere(end < 0))

    return Search(passage, 44, 300)


class _State(NamedTuple):
    y: Array
    here: Passage
    move: _Move
    reach: Array  # the most doublings that are trusted
    status: Array
    error: Array
    rounds: Array


def find_orbit(search: Search, y: Array, start: Array, rtol: Array, wanted: Array) -> Orbit:
    """Search from `y`, which is `start` or an earlier estimate."""
    eps = lanes.epsilon(y)

    def iterate(state: _State) -> _State:
        first, trial = state.rounds == 0, state.move.y
        there = search.passage(trial)
        finite = lanes.everywhere(jnp.isfinite(there.end + there.matrix))
        forced = first | (state.move.doublings == 0)
        accepted = forced | (finite & ~there.negative & _as_predicted(state, there))
        y, here = lanes.choose(accepted, (trial, there), (state.y, state.here))
        reach = jnp.where(accepted, state.reach + 2 * ~first, state.move.doublings - 3).clip(0)
        move = _propose(y, here, jnp.minimum(reach, search.most_doublings), search.most_doublings)
        size = _distance(move.y - y, y, move.y)
        closed = lanes.largest(jnp.abs(lanes.diagonal(move.memory))) > 1e-3
        # Newton's method squares the error, but along a conserved direction any move is a drift.
        small = size <= jnp.where(closed, 0.01 * rtol, jnp.maximum(0.02 * jnp.sqrt(rtol), 4 * eps))
        status = lanes.first_of(
            [
                (forced & ~finite, jnp.where(first, Status.NOT_FINITE, Status.NO_ORBIT)),
                (forced & there.negative, Status.NEGATIVE_ORBIT),
                (move.settled & small, Status.OK),
                (move.repelled & (size == 0), Status.UNSTABLE_ORBIT),
            ],
            Status.NOT_DONE,
        )
        new = _State(y, here, move, reach, status, _rounding(y, here, move), state.rounds + 1)
        return lanes.choose(state.status == Status.NOT_DONE, new, state)._replace(rounds=state.rounds + 1)

    def unfinished(state: _State) -> Array:
        return (state.status == Status.NOT_DONE).any() & (state.rounds < search.most_moves)

    zero, no, square = jnp.zeros(y.shape[-1]), jnp.zeros(y.shape[-1], bool), 0 * lanes.identity(*y.shape)
    end = lax.while_loop(
        unfinished,
        iterate,
        _State(
            y=y,
            here=Passage(y, y, square, square, zero, y, no),
            move=_Move(y, square, square, zero.astype(int), no, no),
            reach=zero.astype(int) + search.most_doublings,
            status=jnp.where(wanted, Status.NOT_DONE, Status.NO_ORBIT).astype(int),
            error=zero,
            rounds=jnp.array(0),
        ),
    )
    move = end.move
    lost = jnp.where(_is_drained(end.y, end.here, start), Status.NEGATIVE_ORBIT, Status.NO_ORBIT)
    # If what is conserved is not what the start held, the orbit depends on the path, which was skipped.
    astray = _distance(lanes.apply(move.memory, start - move.y), start, move.y)
    status = jnp.where(end.status == Status.NOT_DONE, lost, end.status)
    margins = _margins(end.here, move, start)
    return Orbit(move.y, status, move.response, move.memory, move.doublings, end.error + astray, margins)


def _margins(here: Passage, move: _Move, start: Array) -> Array:
    """NaN for an entry that is conserved, or that was never populated."""
    decay = -jnp.log(jnp.abs(lanes.diagonal(here.matrix))).clip(-50)
    counted = ((move.y > 0) | (start > 0)) & (lanes.highest(jnp.abs(move.memory), 1) < 1e-9)
    return jnp.where(counted, jnp.stack([decay, 1 / lanes.diagonal(move.response)]), jnp.nan)


def _is_drained(y: Array, here: Passage, start: Array) -> Array:
    """Whether a compartment is nearly empty, and still loses far more than in proportion."""
    return lanes.anywhere(
        (y <= 1e-2 * start) & (-here.change > 10 * jnp.abs(lanes.diagonal(here.excess)) * y)
    )


def _distance(change: Array, a: Array, b: Array) -> Array:
    return lanes.largest(lanes.ratio(jnp.abs(change), jnp.maximum(jnp.abs(a), jnp.abs(b))))


def _as_predicted(state: _State, there: Passage) -> Array:
    here, moved = state.here, state.move.y - state.y
    predicted = (here.change + lanes.apply(here.excess, moved)) / here.duration
    miss = lanes.apply(state.move.response, there.change / there.duration - predicted)
    allowed = 0.3 * _distance(moved, state.y, state.move.y) + 1e3 * lanes.epsilon(moved)
    return _distance(miss, state.y, state.move.y) <= allowed


def _rounding(y: Array, here: Passage, move: _Move) -> Array:
    noise = (
        2 * lanes.epsilon(y) * (here.swing + lanes.apply(jnp.abs(here.excess), jnp.abs(y))) / here.duration
    )
    # A conserved direction gathers none, since `_propose` ignores a change that is only rounding.
    response = move.response - lanes.product(move.memory, move.response)
    return _distance(lanes.apply(jnp.abs(response), noise), y, move.y)


def _propose(y: Array, here: Passage, reach: Array, most: int) -> _Move:
    """Follow the linearised map as far as it is trusted, stays positive and does not explode."""
    eps, unit = lanes.epsilon(y), lanes.identity(*y.shape)
    slack = eps**0.57
    noise = 8 * eps * (here.swing + lanes.apply(jnp.abs(here.excess), jnp.abs(y)))
    resting = lanes.everywhere(jnp.abs(here.change) <= noise)
    change = jnp.where(resting, 0.0, here.change)

    def double(state: tuple) -> tuple:
        # For M^K = 1 + excess and total = 1 + M + … + M^(K−1), go from K to 2K.
        excess, total, doublings, going, *stops = state
        more, larger = 2 * excess + lanes.product(excess, excess), 2 * total + lanes.product(excess, total)
        more, larger = lanes.materialised((more, larger))
        blocked = lanes.anywhere(y + lanes.apply(larger, change) < -slack * y)
        repelled = ~(lanes.speed(more) < 100 * len(y))
        before, after = lanes.diagonal(excess), lanes.diagonal(more)
        settled = lanes.largest(jnp.abs(after - before)) <= slack * lanes.largest(jnp.abs(after))
        kept = going & ~blocked & ~repelled
        excess, total = lanes.choose(kept, (more, larger), (excess, total))
        stops = lanes.choose(going, [kept & (settled | (doublings + 1 == most)), repelled], stops)
        return excess, total, doublings + kept, kept & ~settled & (doublings + 1 < reach), *stops

    no = jnp.zeros(y.shape[-1], bool)
    start = here.excess, unit, jnp.zeros_like(reach), reach > 0, no, no
    excess, total, doublings, _, *stops = lax.while_loop(lambda state: state[3].any(), double, start)
    onward = jnp.where(doublings > 0, lanes.product(here.matrix, total), 0.0)
    target = jnp.where(resting, y, here.end + lanes.apply(onward, change))
    # A population that dies out must reach 0 itself, so that its R0 is exactly 0.
    target = jnp.where(target <= slack * jnp.abs(here.end), 0.0, target)
    memory = unit + excess
    memory = jnp.where(lanes.largest(jnp.abs(lanes.diagonal(memory))) > 1e-3, memory, 0.0)
    return _Move(target, (unit + onward) * here.duration, memory, doublings, *stops)

"""The fixed point of a period map that attracts a given start, by pseudo-transient continuation.

Each `pseudo_step` is tested where it ends. If its linearisation still holds there, it is kept and the trust
radius grows; if not, it is undone and the radius shrinks. A step of size 0 is one plain period, and always
stands.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import choose, iterate, namespace
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Reals, StageVectors, Vector
from jaxseason._floquet.methods.period_map import Conditioning, PeriodMap, not_overdrawn
from jaxseason._floquet.orbits.basin import Doubt
from jaxseason._floquet.orbits.orbit import Orbit, PredictedOrbit
from jaxseason._floquet.orbits.pseudo_transient import PseudoStep, conserves, pseudo_step, rounding_of_change
from jaxseason._model.status import Status

Over = TypeVar("Over")

_BOUNDLESS = 1e30
# A step may miss its linear prediction by this share of its length. If the steps' errors then leave the basin
# in doubt, the search begins again with the next share.
_TOLERANCES = 0.3, 0.03, 0.003
# The trust radius grows by 1 after a step that is kept, and by this much more if it missed by under this
# share of what is allowed.
_GROWTH = {0.3: 1, 0.01: 6}
_SHRINKAGE = 3
_WIDEST_FACTOR, _VANISHING = 1.3, 1e-4  # see `_bounds`


@dataclasses.dataclass(frozen=True)
class Continuation(Generic[Over]):
    """What is the same in all lanes of a search."""

    period_map: Callable[[Batch, Over, Vector, Mask], PeriodMap]  # as for a `Discretisation`
    rtol: float
    largest_size: int  # of a step
    most_steps: int | Index
    most_careful_steps: int  # where steps must be short
    unique: bool  # the map is affine, so no other orbit can attract
    exact: bool = False  # so is Newton's first step, and nothing needs its period map at the orbit itself
    traps: bool = False  # see `may_have_traps`


class Origin(NamedTuple, Generic[Over]):
    """What differs between them."""

    batch: Batch
    over: Over  # whatever the period map needs, such as a mesh
    y: Vector  # where the search begins
    start: Vector  # the initial state
    cold: Mask  # y is no earlier estimate, so its basin is yet to be told
    predicted: PredictedOrbit | None = None


class _Position(NamedTuple):
    y: Vector
    here: PeriodMap
    step: PseudoStep  # the next
    trust_radius: Integers
    doubt: Doubt | None
    attempt: Integers  # a place in `_TOLERANCES`
    steps: Integers  # taken in this attempt
    status: Integers


def attracting_orbit(rules: Continuation[Over], origin: Origin[Over], wanted: Mask) -> Orbit:
    """Its error leaves out what is `unconserved`."""
    xp = namespace(wanted)
    first = _begun(rules, origin, xp.zeros(len(wanted), int))
    if xp is np and not origin.cold.any():  # no basin is left to tell
        first = first._replace(doubt=None)
    end = iterate(functools.partial(_one_step, rules), origin, first, wanted)
    step, no = end.step, xp.zeros_like(wanted)
    by_mesh, by_steps = (end.doubt.of_mesh, end.doubt.of_steps) if end.doubt else (no, no)
    unfinished, arrived = end.status == Status.NOT_DONE, origin.cold & (end.status == Status.OK)
    outcomes = [
        ((arrived & (by_mesh | by_steps)) | (unfinished & (end.attempt > 0)), Status.UNSTABLE_ORBIT),
        (unfinished & wanted & _is_drained(end.y, end.here, origin.start), Status.NEGATIVE_ORBIT),
        (unfinished, Status.NO_ORBIT),
    ]
    status = lanes.first_of(outcomes, end.status)
    found = Orbit(
        y=xp.where(status == Status.OK, step.y, end.y),
        status=status,
        response=step.response,
        memory=step.memory,
        log_settling=step.size,
        error=xp.zeros(len(wanted)),
        contraction=_contraction(end.here, step, origin.start),
        needs_finer_mesh=arrived & by_mesh,
    )
    # A conserved direction gathers no rounding, since a step ignores a change that is only that.
    push = 2 * rounding_of_change(end.y, end.here) / end.here.duration
    return found._replace(error=lanes.distance(lanes.apply(abs(found.damped_response), push), end.y, step.y))


def _begun(rules: Continuation[Over], origin: Origin[Over], attempt: Integers) -> _Position:
    xp, y, count = namespace(attempt), origin.y, 0 * attempt
    zero, no, square = xp.zeros(len(count)), count > 0, xp.zeros((len(y), *y.shape))
    here = PeriodMap(y, y, square, square, zero, y, no, not_overdrawn(origin.batch))
    step, doubt = PseudoStep(y, square, square, count, no, no), None if rules.unique else Doubt.none(y)
    return _Position(
        y, here, step, count + rules.largest_size, doubt, attempt, count, count + int(Status.NOT_DONE)
    )


def _one_step(
    rules: Continuation[Over], origin: Origin[Over], last: _Position, going: Mask, turn: Index
) -> tuple[_Position, Mask]:
    xp, trial = namespace(going), last.step.y
    there = rules.period_map(origin.batch, origin.over, trial, origin.cold)
    conditioning, there = there.conditioning, there._replace(conditioning=None)
    finite = lanes.everywhere(xp.isfinite(there.end + there.matrix))
    forced = last.step.size == 0
    if xp is np and turn == 0:  # there is no step to judge yet
        doubt = last.doubt.after_period(conditioning) if last.doubt and conditioning else last.doubt
        now = last._replace(y=trial, here=there, doubt=doubt)
    else:
        now = _kept_or_undone(last, there, conditioning, finite, going & origin.cold)
    bounds = _bounds(now.y, now.here.end, origin.start) if rules.traps else (0 * trial, 0 * trial + xp.inf)
    radius = xp.minimum(now.trust_radius, rules.largest_size)
    step = pseudo_step(origin.batch, now.y, now.here, bounds, radius, rules.largest_size, going)
    length = lanes.distance(step.y - now.y, now.y, step.y)
    outcomes: list[tuple[Mask, int | Integers]] = [
        (forced & ~finite, xp.where(lanes.largest(trial) < _BOUNDLESS, Status.NOT_FINITE, Status.NO_ORBIT)),
        *([] if there.overdrawn is None else [(forced & there.overdrawn, Status.NEGATIVE_PULSE)]),
        (forced & there.negative, Status.NEGATIVE_ORBIT),
        (step.settled & _has_arrived(rules, origin, step, length), Status.OK),
        (step.repelled & (length == 0), Status.UNSTABLE_ORBIT),
    ]
    now = now._replace(step=step, steps=now.steps + 1, status=lanes.first_of(outcomes, Status.NOT_DONE))
    if now.doubt is not None:
        again = origin.cold & (now.status == Status.OK) & now.doubt.of_steps & ~now.doubt.of_mesh
        again &= now.attempt + 1 < len(_TOLERANCES)
        if xp is not np or again.any():
            now = choose(again, _begun(rules, origin, now.attempt + 1), now)
    careful = (now.attempt > 0) | (rules.traps & origin.cold)
    return now, (now.status == Status.NOT_DONE) & (
        now.steps < xp.where(careful, rules.most_careful_steps, rules.most_steps)
    )


def _has_arrived(rules: Continuation[Over], origin: Origin[Over], step: PseudoStep, length: Reals) -> Mask:
    xp, closed = namespace(length), conserves(step.memory)
    # Newton's method squares the error. But along a conserved direction, any step is a drift.
    short = length <= xp.where(
        closed, 0.01 * rules.rtol, xp.maximum(0.02 * rules.rtol**0.5, 4 * lanes.epsilon())
    )
    arrived = short | (rules.exact & ~closed)
    if origin.predicted is None:
        return arrived
    return arrived | origin.predicted.matches(step.y, 1 / lanes.diagonal(step.response))


def _bounds(y: Vector, end: Vector, start: Vector) -> tuple[Vector, Vector]:
    """A narrow basin may lie between two points at which the field looks alike, so a step must be short.

    Only a population that has all but vanished may go straight to 0.
    """
    xp = namespace(y)
    low = xp.where(end > _VANISHING * start, xp.minimum(y, end) / _WIDEST_FACTOR, 0.0)
    return low, _WIDEST_FACTOR * xp.maximum(y, end)


def _kept_or_undone(
    last: _Position, there: PeriodMap, conditioning: Conditioning | None, finite: Mask, cold: Mask
) -> _Position:
    """Where the search stands once its last step has been judged, with the new trust radius."""
    xp, first, step, here = namespace(finite), last.steps == 0, last.step, last.here
    error, length = _linearisation_error(last, there), lanes.distance(step.y - last.y, last.y, step.y)
    miss = lanes.distance(error, last.y, step.y) / (
        xp.asarray(_TOLERANCES)[last.attempt] * length + 1e3 * lanes.epsilon()
    )
    # Beyond the end of a clipped share all is at rest, but the flow need never have gone there.
    flattened = lanes.anywhere((lanes.diagonal(there.excess) == 0) & (lanes.diagonal(here.excess) != 0))
    forced = step.size == 0
    kept = forced | (finite & ~there.negative & ~flattened & (miss <= 1))
    doubt = last.doubt
    if doubt is not None:
        rough = last.attempt + 1 < len(_TOLERANCES)
        moved = doubt.after_step(last.y, here, step, ~forced * error, rough, cold & kept & ~first)
        moved = moved.with_rivalry(last.y, here, ~forced * error, last.attempt == 0)
        moved = choose(first, doubt, moved).after_period(conditioning or Conditioning.of_error(0 * step.y))
        doubt = choose(kept, moved, doubt)
    y, here = choose(kept, (step.y, there), (last.y, here))
    growth = ~first * (1 + lanes.add_up(more * (miss < share) for share, more in _GROWTH.items()))
    radius = xp.where(kept, last.trust_radius + growth, xp.maximum(step.size - _SHRINKAGE, 0))
    return last._replace(y=y, here=here, trust_radius=radius, doubt=doubt)


def _linearisation_error(last: _Position, there: PeriodMap) -> Vector:
    """The error of the last step, from how ill its linearisation holds where it ended.

    The change alone would pass a step that has landed on another orbit, so the derivative is compared too.
    """
    here, step = last.here, last.step
    moved = step.y - last.y
    of_change = (
        there.change / there.duration - (here.change + lanes.apply(here.excess, moved)) / here.duration
    )
    of_derivative = lanes.apply(there.excess / there.duration - here.excess / here.duration, moved) / 2
    return namespace(moved).maximum(*(abs(lanes.apply(step.response, x)) for x in (of_change, of_derivative)))


def _contraction(here: PeriodMap, step: PseudoStep, start: Vector) -> StageVectors:
    xp = namespace(start)
    # What is left of a perturbation near the rounding says nothing.
    decay = -xp.log(xp.maximum(abs(lanes.diagonal(here.matrix)), lanes.epsilon() ** 0.6))
    counted = ((step.y > 0) | (start > 0)) & (lanes.highest(abs(step.memory), 1) < 1e-9)
    return xp.where(counted, xp.stack([decay, 1 / lanes.diagonal(step.response)]), xp.nan)


def _is_drained(y: Vector, here: PeriodMap, start: Vector) -> Mask:
    """Whether a compartment is nearly empty, and still loses far more than in proportion."""
    return lanes.anywhere((y <= 1e-2 * start) & (-here.change > 10 * abs(lanes.diagonal(here.excess)) * y))

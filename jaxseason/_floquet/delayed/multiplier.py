"""The dominant Floquet multiplier of a delayed flow, and its history.

A lap of a history that keeps its shape both gives the multiplier and vouches for it, as in `spectrum`. Plain
laps reach that shape quickly where the lags are short beside the period. Arnoldi's method does elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.delayed.collocation import Table
from jaxseason._floquet.delayed.krylov import Space, arnoldi, relative, sizes
from jaxseason._floquet.delayed.laps import Flow, backward_lap, linear_lap
from jaxseason._floquet.loops import iterate, where_needed
from jaxseason._floquet.shapes import Array, Index, Mask, Reals, host
from jaxseason._model.precision import working_dtype

_MOST_TURNS, _MOST_RESTARTS = 24, 8
_FAST = 0.03  # the most of the spread that a plain lap may leave


class Mode(NamedTuple):
    history: Table
    log_radius: Reals  # NaN if it was not found
    spread: Reals  # the most by which that may be off


class _Search(NamedTuple):
    mode: Mode
    restarts: Array


class _Task(NamedTuple):
    flow: Flow
    tolerance: Reals
    scale: Table | None  # fixed, for the transposed flow


def dominant_mode(flow: Flow, guess: Table, tolerance: Reals, looseness: float = 0.0) -> Mode:
    """To a spread of `tolerance`, or of `looseness` times the logarithm if that is more."""

    def forward(flow: Flow, history: Table) -> tuple[Table, Mask]:
        lap = linear_lap(flow, history)
        return lap.history, lap.trough > host.finfo(working_dtype()).tiny ** 0.95

    return _search(forward, _Task(flow, tolerance, None), guess, looseness)


def dominant_left_mode(flow: Flow, right: Table, tolerance: Reals) -> Mode:
    """That of the transposed flow. `right` gives each entry's weight."""

    def backward(flow: Flow, history: Table) -> tuple[Table, Mask]:
        return backward_lap(flow, history)[0], host.ones(flow.batch.lanes, bool)

    assert flow.infected is not None
    weights = sizes(right)
    scale = 1 / host.where(weights > 0, weights, weights.max(2, keepdims=True))
    guess = host.zeros_like(right)
    guess[-1, -1] = scale[-1, 0] * flow.infected.members
    return _search(backward, _Task(flow, tolerance, scale), guess, 0.0)


def _search(
    lap: Callable[[Flow, Table], tuple[Table, Mask]], task: _Task, guess: Table, looseness: float
) -> Mode:
    def accelerated(context: tuple[_Task, Table, Reals], _: Mask) -> Table:
        (flow, tolerance, scale), history, spread = context
        # The sizes are those of a poor guess at first, so there is no use in going far.
        goal = host.maximum(0.1 * tolerance, 1e-5 * spread)
        scale = sizes(history) if scale is None else scale
        space = arnoldi(lambda x: lap(flow, x)[0], history, scale, lambda space: _rightmost(space)[1] <= goal)
        return space.image(_rightmost(space)[0])

    def one_lap(task: _Task, last: _Search, going: Mask, turn: Index) -> tuple[_Search, Mask]:
        history = last.mode.history
        moved, sound = lap(task.flow, history)
        scale = sizes(history) if task.scale is None else task.scale
        before, after = lanes.ratio(history, scale), host.where(scale > 0, moved / scale, 0.0)
        radius = lanes.total(before * after) / lanes.total(before * before)
        spread = relative(moved / radius - history, scale) / lanes.largest(abs(before))
        found = sound & (spread <= host.maximum(task.tolerance, looseness * abs(host.log(radius))))
        going = going & sound & host.isfinite(moved).all((0, 1, 2)) & ~(found & (radius > 0))
        slow = going & (turn > 1) & ~(spread < _FAST * last.mode.spread)
        moved = _normalised(where_needed(slow, accelerated, (task, _normalised(moved), spread), moved))
        # After a restart, one plain lap sets the small entries right.
        mode = Mode(moved, host.where(found, host.log(radius), host.nan), host.where(slow, host.inf, spread))
        return _Search(mode, last.restarts + slow), going & (turn < _MOST_TURNS) & (
            last.restarts < _MOST_RESTARTS
        )

    nan = host.full(guess.shape[-1], host.nan)
    start = _Search(Mode(_normalised(guess), nan, nan), host.zeros(len(nan), int))
    return iterate(one_lap, task, start, host.ones(len(nan), bool)).mode


def _rightmost(space: Space) -> tuple[Array, Reals]:
    """The coordinates of the mode with the largest real multiplier, and its relative residual."""
    values, vectors, residuals = space.ritz()
    every, best = host.arange(len(values)), values.real.argmax(1)
    vector = vectors[every, :, best]
    aligned = (vector * host.exp(-1j * host.angle(vector[:, :1]))).real
    return aligned, residuals[every, best] / abs(values[every, best])


def _normalised(history: Table) -> Table:
    return history / lanes.largest(abs(history))

"""The dominant Floquet multiplier of a delayed flow, and its history.

A history that one period only multiplies both gives the multiplier and vouches for it, as in `multiplier`.
The power method reaches that shape quickly where the lags are short beside the period. Arnoldi's method does
elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import iterate, where_needed
from jaxseason._floquet.batching.shapes import Array, Index, Mask, Reals, Table, Vector, host
from jaxseason._floquet.methods.collocation import Grid, constant_history, steps_within
from jaxseason._floquet.methods.delayed import lags_of
from jaxseason._floquet.methods.delayed_kernels import DelayedFlow, adjoint_period_map, linear_period_map
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.krylov import Space, arnoldi, relative, sizes
from jaxseason._model.precision import working_dtype

_MOST_TURNS, _MOST_RESTARTS = 24, 8
_FAST = 0.03  # the most of the spread that a plain period may leave


class Mode(NamedTuple):
    history: Table
    log_radius: Reals  # NaN if it was not found
    spread: Reals  # the most by which that may be off


class _PowerIteration(NamedTuple):
    mode: Mode
    restarts: Array


class _ModeProblem(NamedTuple):
    flow: DelayedFlow
    tolerance: Reals
    scale: Table | None  # fixed, for the transposed flow


def flat_history(problem: Problem, grid: Grid, members: Vector) -> Table:
    """As long as the folded lags need it."""
    return constant_history(
        members * 1.0, steps_within(grid, lags_of(problem).infected_memory(problem.period))
    )


def dominant_mode(
    flow: DelayedFlow, initial: Table, tolerance: Reals, looseness: float = 0.0, wanted: Mask | None = None
) -> Mode:
    """To a spread of `tolerance`, or of `looseness` times the logarithm if that is more."""

    def forward(flow: DelayedFlow, history: Table) -> tuple[Table, Mask]:
        later = linear_period_map(flow, history)
        return later.history, later.trough > host.finfo(working_dtype()).tiny ** 0.95

    return _search(forward, _ModeProblem(flow, tolerance, None), initial, looseness, wanted)


def dominant_left_mode(flow: DelayedFlow, right: Table, tolerance: Reals) -> Mode:
    """That of the transposed flow. `right` gives each entry's weight."""

    def backward(flow: DelayedFlow, history: Table) -> tuple[Table, Mask]:
        return adjoint_period_map(flow, history)[0], host.ones(flow.batch.lanes, bool)

    assert flow.infected is not None
    weights = sizes(right)
    scale = 1 / host.where(weights > 0, weights, weights.max(2, keepdims=True))
    initial = host.zeros_like(right)
    initial[-1, -1] = scale[-1, 0] * flow.infected.members
    return _search(backward, _ModeProblem(flow, tolerance, scale), initial, 0.0)


def _search(
    advance: Callable[[DelayedFlow, Table], tuple[Table, Mask]],
    task: _ModeProblem,
    initial: Table,
    looseness: float,
    wanted: Mask | None = None,
) -> Mode:
    def accelerated(context: tuple[_ModeProblem, Table, Reals], _: Mask) -> Table:
        (flow, tolerance, scale), history, spread = context
        # The sizes are those of a poor start at first, so there is no use in going far.
        goal = host.maximum(0.1 * tolerance, 1e-5 * spread)
        scale = sizes(history) if scale is None else scale
        space = arnoldi(
            lambda x: advance(flow, x)[0], history, scale, lambda space: _rightmost(space)[1] <= goal
        )
        return space.image(_rightmost(space)[0])

    def one_period(
        task: _ModeProblem, last: _PowerIteration, going: Mask, turn: Index
    ) -> tuple[_PowerIteration, Mask]:
        history = last.mode.history
        moved, sound = advance(task.flow, history)
        scale = sizes(history) if task.scale is None else task.scale
        before, after = lanes.ratio(history, scale), host.where(scale > 0, moved / scale, 0.0)
        radius = lanes.total(before * after) / lanes.total(before * before)
        spread = relative(moved / radius - history, scale) / lanes.largest(abs(before))
        found = sound & (spread <= host.maximum(task.tolerance, looseness * abs(host.log(radius))))
        going = going & sound & host.isfinite(moved).all((0, 1, 2)) & ~(found & (radius > 0))
        slow = going & (turn > 1) & ~(spread < _FAST * last.mode.spread)
        moved = _normalised(where_needed(slow, accelerated, (task, _normalised(moved), spread), moved))
        # After a restart, one plain period sets the small entries right.
        mode = Mode(moved, host.where(found, host.log(radius), host.nan), host.where(slow, host.inf, spread))
        return _PowerIteration(mode, last.restarts + slow), going & (turn < _MOST_TURNS) & (
            last.restarts < _MOST_RESTARTS
        )

    nan = host.full(initial.shape[-1], host.nan)
    start = _PowerIteration(Mode(_normalised(initial), nan, nan), host.zeros(len(nan), int))
    return iterate(one_period, task, start, host.ones(len(nan), bool) if wanted is None else wanted).mode


def _rightmost(space: Space) -> tuple[Array, Reals]:
    """The coordinates of the mode with the largest real multiplier, and its relative residual."""
    values, vectors, residuals = space.ritz()
    every, best = host.arange(len(values)), values.real.argmax(1)
    vector = vectors[every, :, best]
    aligned = (vector * host.exp(-1j * host.angle(vector[:, :1]))).real
    return aligned, residuals[every, best] / abs(values[every, best])


def _normalised(history: Table) -> Table:
    return history / lanes.largest(abs(history))

"""Solving points that have no neighbours. Like goes with like, so that none holds up the others."""

import functools
from collections.abc import Iterator

from jaxseason._floquet import (
    ERROR_RATIO,
    FEWEST_LEVELS,
    ORDER,
    REFINEMENT,
    Array,
    Convergence,
    Plan,
    Quantity,
    Reals,
    Result,
    Solved,
    host,
    lanes,
    namespace,
    solve,
)
from jaxseason._grid.sizes import FEWEST_HANDED_ON, group_size
from jaxseason._grid.work import Work, sample_and_rest
from jaxseason._model.status import Status

_SERVED = 0.85  # the share of the points for which three meshes are to be enough
_MOST_ADDED = 3.0  # as a factor on the fewest steps
_AIMED_SHARE = 0.8  # of the error that is allowed
_STEPS_A_GROUP = 10  # one more group costs about as much as one more block with this many more steps
_WIDEST_NEED = 2.0  # among delayed points that share their meshes, the most steps needed over the fewest


def solve_cold(work: Work, points: Array) -> None:
    """The first pass. Of many points a sample goes ahead, and shows how fine a first mesh pays."""
    factor, points = 1.0, _worth_trying(work, points)
    solved = functools.partial(_solved, work, len(points))
    if work.repays_calibration(len(points)):
        (sample, points), wishes = sample_and_rest(points, work.sample_size), list[float]()
        for group in _groups(work, sample):
            wishes.extend(wished_factors(work.plan, solved(group, factor), work.steps_needed[group]))
        factor = common_factor(host.array(wishes))
    for group in _groups(work, points):
        solved(group, factor)


def _worth_trying(work: Work, points: Array) -> Array:
    """Without those that cost less in the next pass. A pass is not worth compiling for a few points alone."""
    if len(points) < FEWEST_HANDED_ON:
        return points
    later = work.plan.method.is_cheaper_later(work.part(points))
    if (handed_on := int(later.sum())) < FEWEST_HANDED_ON:
        return points
    rest = points[~later]
    return rest[:0] if len(rest) < min(handed_on, work.problem.batch.executor.width) else rest


def _solved(work: Work, cold_points: int, group: Array, factor: float) -> Solved:
    """With at least `factor` times the fewest steps."""
    plan, problem = work.plan_for(group, cold_points=cold_points), work.part(group)
    steps = factor * work.steps_needed[group]
    if type(plan.method) is not type(work.plan.method):  # chosen for so many cold points, with other needs
        steps = host.maximum(steps, plan.method.steps_needed(problem))
    solved = solve(plan, problem, course=plan.method.first_course(problem, steps))
    work.record(plan.method.name, group, solved.results)
    return solved


def wished_factors(plan: Plan, solved: Solved, needed: Reals) -> Reals:
    """`wished_steps` for a cold start, as a multiple of the fewest that each point `needed`."""
    allowed = _AIMED_SHARE * plan.request.rtol / (ERROR_RATIO if plan.request.wrt else 1)
    first_steps = solved.results[0].steps / REFINEMENT ** (solved.refined.tracks[0].convergence.meshes - 1)
    return first_steps / needed * lanes.highest(wished_steps(plan, solved, allowed))


def common_factor(wishes: Reals) -> float:
    """One that serves most of a sample."""
    wishes = wishes[host.isfinite(wishes)]
    return float(host.quantile(wishes, _SERVED).clip(1, _MOST_ADDED)) if len(wishes) else 1.0


def wished_steps(plan: Plan, solved: Solved, error: float) -> Array:
    """For each quantity and point, the first mesh with which the third would have left this error.

    It is given as a multiple of the first mesh that was used, and is NaN for a point that was not solved.
    """
    xp = namespace(solved.results[0].status)

    def wish(quantity: Quantity, result: Result, convergence: Convergence) -> Reals:
        extra = convergence.meshes - FEWEST_LEVELS
        # A point that took more meshes needed all but the last of them, whatever its error was in the end.
        excess = xp.maximum(convergence.error / error, (extra > 0) / ERROR_RATIO) * ERROR_RATIO**extra
        found = (result.status == Status.OK) & lanes.everywhere(
            xp.isfinite(quantity.coordinate(result.value))
        )
        return xp.where(found, excess ** (1 / ORDER), xp.nan)

    convergences = (track.convergence for track in solved.refined.tracks)
    return xp.stack(list(map(wish, plan.quantities, solved.results, convergences)))


def _groups(work: Work, points: Array) -> Iterator[Array]:
    """A block takes as long as its most demanding lane. But each group costs time in Python too."""
    batch, width = work.problem.batch, work.problem.batch.executor.width
    needed = work.steps_needed[points] + work.problem.partition.pieces[points]
    order = host.argsort(needed, kind="stable")[: host.isfinite(needed).sum()]
    points, needed = points[order], needed[order]
    while len(points):
        size = min(len(points), width if work.plan.request.solver else group_size(batch))
        if batch.system.delays:
            size = min(size, host.searchsorted(needed, _WIDEST_NEED * needed[0], "right"))
        elif not work.own_times:  # then the whole group has one mesh
            size = min(
                size, width * blocks_together(host.maximum.reduceat(needed[:size], range(0, size, width)))
            )
        yield points[:size]
        points, needed = points[size:], needed[size:]


def blocks_together(steps: Array) -> int:
    """How many of the first blocks had best share a mesh, from the rising steps that each needs."""
    saved = host.arange(1, len(steps) + 1) * (steps[-1] - steps) - (steps + _STEPS_A_GROUP)
    return blocks_together(steps[: saved.argmax() + 1]) if saved.max() > 0 else len(steps)

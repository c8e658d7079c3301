"""The passes over one tile of points, on the host's back end."""

import functools
import math
from typing import NamedTuple

from jaxseason._floquet import Array, Batch, Problem, Request, Results, first_pass, host, passes, solve, take
from jaxseason._grid.box import PointBox
from jaxseason._grid.cold_start import solve_cold
from jaxseason._grid.nodes import HostNodes
from jaxseason._grid.sizes import HARD_BLOCKS
from jaxseason._grid.walker import walk
from jaxseason._grid.work import Report, Work, is_unfinished, pieces_of


class HardPoints(NamedTuple):
    """Some of those that the first pass has left. Each can be finished on any thread."""

    places: Array  # within the tile
    problem: Problem
    results: Results


@host.errstate(all="ignore")
def begin(
    request: Request, batch: Batch, shape: tuple[int, ...], threads: int, report: Report
) -> tuple[Results, list[HardPoints]]:
    """The first pass, for points that fill `shape` in C order. The rest is cut up for the `threads`."""
    plan = first_pass(request, batch)
    problem = plan.posed(batch.narrowed() if request.solver else batch)
    box = PointBox(
        shape, {k: x.reshape(*x.shape[:-1], *shape) for k, x in zip(batch.swept, batch.values, strict=True)}
    )
    work = Work(plan, box, problem, plan.blank(problem), report)
    report("flagged at once", batch.lanes - len(work.unfinished()))
    many = work.repays_calibration(batch.lanes)
    solve_cold(work, walk(work, functools.partial(HostNodes, work)) if many else work.unfinished())
    problem, left = problem._replace(batch=problem.batch.narrowed()), work.unfinished()
    left = left[host.argsort(problem.fastest_rate[left], kind="stable")]
    # A resident strain is followed before any mesh could tell which points are alike.
    width, most_blocks = problem.batch.executor.width, 1 if batch.system.question.resident else HARD_BLOCKS
    groups = pieces_of(left, width * min(max(math.ceil(len(left) / (threads * width)), 1), most_blocks))
    return work.results, [HardPoints(group, *take((problem, work.results), group)) for group in groups]


@host.errstate(all="ignore")
def finish(request: Request, hard: HardPoints, report: Report) -> Results:
    """The later passes."""
    batch, results = hard.problem.batch, hard.results
    for plan in passes(request, batch)[1:]:
        if left := int(is_unfinished(results).sum()):
            results = solve(plan, plan.posed(batch, hard.problem), results).results
            report(plan.method.name, left - int(is_unfinished(results).sum()) * plan.method.provisional)
    return results

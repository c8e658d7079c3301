"""For one point of a delayed model: the disease-free orbit at chosen times, and the means of ΣF and ΣV."""

from collections.abc import Sequence

from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.collocation import grid_of, sampled
from jaxseason._floquet.delayed.orbit import Earlier, find_cycle
from jaxseason._floquet.delayed.problem import pose_delayed
from jaxseason._floquet.delayed.refinement import TRUSTED_STEPS
from jaxseason._floquet.delayed.survey import survey
from jaxseason._floquet.inspection import OrbitView
from jaxseason._floquet.loops import unshared
from jaxseason._floquet.mesh import MOST_STEPS
from jaxseason._floquet.refinement import MOST_FAILURES
from jaxseason._floquet.request import Request
from jaxseason._floquet.shapes import host
from jaxseason._model.status import Status

_SMALLEST_SHARE = 1e-6  # an entry is held to its own size, down to this share of its largest


@host.errstate(all="ignore")
def sampled_orbit(batch: Batch, shares: Sequence[float], request: Request) -> OrbitView | Status:
    """At these shares of the period, or the reason why there is no orbit."""
    problem, rtol = pose_delayed(request, batch), request.rtol
    if problem.status[0] != Status.NOT_DONE:
        return Status(int(problem.status[0]))
    mesh = problem.first_mesh(problem.steps_needed.max(initial=TRUSTED_STEPS))
    times = host.outer(shares, problem.plain.period)
    earlier, last, failures, level = None, host.nan, 0, 0
    while mesh.steps <= MOST_STEPS:
        grid = grid_of(problem.batch, mesh)
        cycle = find_cycle(problem, grid, earlier, rtol, level)
        status, table = Status(int(cycle.start.status[0])), unshared(cycle.table)
        failures = 0 if status is Status.OK else failures + int(cycle.resolved[0])
        if failures == MOST_FAILURES:
            return status
        found = table + 0 * times[:, None] if table.ndim == 2 else sampled(grid, table, times)
        found = found if status is Status.OK and cycle.resolved[0] else host.nan * found
        if (abs(found - last) <= rtol * host.maximum(abs(found), _SMALLEST_SHARE * found.max(0))).all():
            return OrbitView(found, survey(problem.batch, grid, cycle.table).means)
        mesh, earlier, last, level = mesh.at_level(1), Earlier(grid, cycle), found, level + 1
    return Status.TOLERANCE_NOT_MET

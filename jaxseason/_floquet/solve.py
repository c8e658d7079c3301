"""The whole job, for concrete numbers and under a trace."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import any_solver, neighbours, passes, resident, scattered
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.solve import solve_delayed
from jaxseason._floquet.loops import take
from jaxseason._floquet.problem import pose
from jaxseason._floquet.request import Quantity, Remark, Request, Result
from jaxseason._floquet.shapes import Mask, host
from jaxseason._model.status import Status


def solve(request: Request, batch: Batch, shape: Sequence[int], report: scattered.Report) -> Result:
    """NumPy results for points that fill `shape`."""
    with np.errstate(all="ignore"):
        if batch.system.delays:
            return _in_own_terms(solve_delayed(request, batch, shape, report))
        problem = pose(batch, request.rtol, roomy=request.solver is not None, cured=request.cured)
        problem = problem if request.solver else resident.settled_explicitly(request, problem)
        work = scattered.Work(request, problem, passes.unsolved(request, problem), report)
        report("flagged at once", batch.lanes - len(work.unfinished()))
        if request.solver is not None:
            for group in scattered.pieces_of(work.unfinished(), batch.executor.narrowed().width):
                part = take(problem._replace(batch=problem.batch.narrowed()), group)
                part = resident.settled_implicitly(request, part)
                work.record(
                    type(request.solver).__name__, group, any_solver.solve(request, request.solver, part)
                )
            return _in_own_terms(work)
        if request.quantity is Quantity.R0 and batch.swept:
            neighbours.solve_grid(work, shape)
        else:
            scattered.first_pass(work, work.unfinished())
        scattered.second_pass(work)
    return _in_own_terms(work)


def _in_own_terms(work: scattered.Work) -> Result:
    request, result = work.request, work.result
    # For a type, V holds the other routes of infection.
    if work.problem.batch.system.question.types and request.quantity is Quantity.R0:
        host.putmask(result.status, result.status == Status.NO_WAY_OUT, Status.OTHER_ROUTES_SUSTAIN)
    return result._replace(remarks=result.remarks | work.problem.open_ended * int(Remark.OPEN_ENDED))


def traced_first_pass(request: Request, batch: Batch) -> Result:
    if request.solver is not None:
        problem = resident.settled_implicitly(request, pose(batch, request.rtol, roomy=True))
        return any_solver.solve(request, request.solver, problem)
    problem = resident.settled_explicitly(request, pose(batch, request.rtol))
    return passes.first_pass(request, problem, passes.first_mesh(problem)).result


def traced_second_pass(request: Request, batch: Batch, wanted: Mask) -> Result:
    problem = pose(batch, request.rtol, roomy=True)
    problem = problem._replace(status=jnp.where(wanted, problem.status, Status.MISSING_INPUT))
    return passes.second_pass(request, resident.settled_implicitly(request, problem))

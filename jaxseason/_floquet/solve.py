"""The whole job, for concrete numbers and under a trace."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import any_solver, neighbours, passes, scattered
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import take
from jaxseason._floquet.problem import pose
from jaxseason._floquet.request import Quantity, Request, Result
from jaxseason._floquet.shapes import Mask
from jaxseason._model.status import Status


def solve(request: Request, batch: Batch, shape: Sequence[int], report: scattered.Report) -> Result:
    """NumPy results for points that fill `shape`."""
    with np.errstate(all="ignore"):
        problem = pose(batch, request.rtol, roomy=request.solver is not None, cured=request.cured)
        work = scattered.Work(request, problem, passes.unsolved(request, problem), report)
        report("flagged at once", batch.lanes - len(work.unfinished()))
        if request.solver is not None:
            for group in scattered.pieces_of(work.unfinished(), batch.executor.narrowed().width):
                part = take(problem._replace(batch=problem.batch.narrowed()), group)
                work.record(
                    type(request.solver).__name__, group, any_solver.solve(request, request.solver, part)
                )
            return work.result
        if request.quantity is Quantity.R0 and batch.swept:
            neighbours.solve_grid(work, shape)
        else:
            scattered.first_pass(work, work.unfinished())
        scattered.second_pass(work)
    return work.result


def traced_first_pass(request: Request, batch: Batch) -> Result:
    if request.solver is not None:
        return any_solver.solve(request, request.solver, pose(batch, request.rtol, roomy=True))
    problem = pose(batch, request.rtol)
    return passes.first_pass(request, problem, passes.first_mesh(problem)).result


def traced_second_pass(request: Request, batch: Batch, wanted: Mask) -> Result:
    problem = pose(batch, request.rtol, roomy=True)
    return passes.second_pass(
        request, problem._replace(status=jnp.where(wanted, problem.status, Status.MISSING_INPUT))
    )

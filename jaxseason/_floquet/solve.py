"""The whole job, for concrete numbers and under a trace."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet import any_solver, neighbours, passes, resident, scattered
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.solve import solve_delayed
from jaxseason._floquet.loops import put
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.request import Quantity, Remark, Request, Result
from jaxseason._floquet.shapes import Array, Mask, host
from jaxseason._model.status import Status


class Begun(NamedTuple):
    result: Result  # NOT_DONE at the points of the groups
    hard_groups: list[tuple[Array, Problem]]  # each for `finish`, in any order and on any thread


def solve(request: Request, batch: Batch, shape: Sequence[int]) -> Result:
    """NumPy results for points that fill `shape`."""
    result, hard_groups = begin(request, batch, shape, lambda *_: None)
    for group, problem in hard_groups:
        put(result, group, finish(request, problem, lambda *_: None))
    return result


def begin(request: Request, batch: Batch, shape: Sequence[int], report: scattered.Report) -> Begun:
    """All of `solve` but the second pass."""
    with np.errstate(all="ignore"):
        if batch.system.delays:
            work = solve_delayed(request, batch, shape, report)
            return Begun(_in_own_terms(request, work.problem, work.result), [])
        problem = pose(batch, request.rtol, roomy=request.solver is not None, cured=request.cured)
        problem = problem if request.solver else resident.settled_explicitly(request, problem)
        work = scattered.Work(request, problem, passes.unsolved(request, problem), report)
        report("flagged at once", batch.lanes - len(work.unfinished()))
        if request.solver is not None:
            return Begun(_in_own_terms(request, problem, _by_solver(work, request.solver)), [])
        if request.quantity is Quantity.R0 and batch.swept:
            neighbours.solve_grid(work, shape)
        else:
            scattered.first_pass(work, work.unfinished())
    return Begun(_in_own_terms(request, problem, work.result), list(scattered.hard_groups(work)))


def finish(request: Request, problem: Problem, report: scattered.Report) -> Result:
    with np.errstate(all="ignore"):
        result = passes.second_pass(request, scattered.for_second_pass(request, problem))
    report("second pass", problem.batch.lanes)
    return _in_own_terms(request, problem, result)


def _by_solver(work: scattered.Work, solver: diffrax.AbstractSolver) -> Result:
    for group, problem in scattered.hard_groups(work):
        part = resident.settled_implicitly(work.request, problem)
        work.record(type(solver).__name__, group, any_solver.solve(work.request, solver, part))
    return work.result


def _in_own_terms(request: Request, problem: Problem, result: Result) -> Result:
    # For a type, V holds the other routes of infection.
    if problem.batch.system.question.types and request.quantity is Quantity.R0:
        status = host.where(result.status == Status.NO_WAY_OUT, Status.OTHER_ROUTES_SUSTAIN, result.status)
        result = result._replace(status=status)
    return result._replace(remarks=result.remarks | problem.open_ended * int(Remark.OPEN_ENDED))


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

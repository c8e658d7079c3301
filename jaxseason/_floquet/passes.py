"""The two passes over some points: a fast one for most, and a careful one for the rest."""

from typing import NamedTuple, cast

from jaxseason._floquet import adaptive, explicit, implicit, lanes, lawson, linearised, strains
from jaxseason._floquet.breakpoints import is_like_a_jump
from jaxseason._floquet.features import Features
from jaxseason._floquet.loops import choose, is_shared, unshared
from jaxseason._floquet.mesh import GAIN, MOST_STEPS, REFINEMENT, EvenMesh, even_mesh
from jaxseason._floquet.problem import Problem
from jaxseason._floquet.refinement import Plan, Progress, refine
from jaxseason._floquet.request import Quantity, Remark, Request, Result, blank_result
from jaxseason._floquet.shapes import Index, Mask, Matrix, Reals, Vector
from jaxseason._model.status import Status

MOST_MESH_SHARE = 0.9  # of rtol, where others are guessed from a point. The rest is for their departure
_FEWEST_STEPS = 6
_MOST_FIRST_STEPS = 2048
_STUCK = 1e-2  # a change this large after three fitted meshes has the strains taken apart
# What an explicit method can have got wrong by its own instability is left to the second pass.
_FINAL_IN_FIRST_PASS = (
    Status.OK,
    Status.BAD_INDEX,
    Status.NEGATIVE_INFECTION,
    Status.NEGATIVE_TRANSFER,
    Status.NO_WAY_OUT,
)


class FirstPass(NamedTuple):
    result: Result  # NOT_DONE where the second pass is needed
    progress: Progress


def steps_needed(problem: Problem) -> Reals:
    """Those of the coarsest even mesh that is worth trying. Infinite where none is."""
    xp, period, longest = problem.batch.xp, problem.period, problem.breakpoints.longest_step
    stable = period * problem.fastest_rate / lawson.LONGEST_STABLE_STEP
    resolved = xp.where(is_like_a_jump(longest, period), xp.inf, period / longest)
    needed = xp.maximum(xp.maximum(stable, resolved), _FEWEST_STEPS)
    return xp.where((problem.status == Status.NOT_DONE) & (needed <= _MOST_FIRST_STEPS), needed, xp.inf)


def needs_fitting(features: Features, period: Reals) -> Mask:
    """An even mesh has no node where the orbit turns a switch."""
    return features.crossed | is_like_a_jump(features.longest_step, period)


def first_mesh(problem: Problem) -> EvenMesh:
    return even_mesh(problem.breakpoints.edges, steps_needed(problem))


def first_pass(
    request: Request, problem: Problem, first: EvenMesh, *, by_vectors: bool = False, sharp: bool = False
) -> FirstPass:
    """Explicit steps on ever finer even meshes."""
    xp, able = problem.batch.xp, problem.batch.xp.isfinite(steps_needed(problem))

    def goes_on(problem: Problem, now: Progress, _: Index) -> Mask:
        return (REFINEMENT * now.steps + len(unshared(first.edges)) <= MOST_STEPS) & ~needs_fitting(
            now.features, problem.period
        )

    def mesh(problem: Problem, _: Progress, __: Vector, level: Index, going: Mask) -> tuple[EvenMesh, Mask]:
        """Lanes that are done keep their first mesh, so that they do not hold up the others."""
        first = cast(EvenMesh, problem.first_mesh)
        finer = first.at_level(level)
        if not is_shared(first.edges):
            finer = finer._replace(marks=choose(going, finer.marks, first.marks))
        return finer, going

    plan = Plan(
        explicit,
        mesh,
        explicit.adjoint,
        goes_on,
        # A vector gives no left Perron vector, which a gradient needs.
        by_vectors=by_vectors and request.quantity is Quantity.R0 and not request.wrt,
        sharp=sharp,
        # A gradient gains nothing from extrapolation, so it takes one more mesh.
        margin=GAIN if request.wrt else 1 / MOST_MESH_SHARE if sharp else 1.0,
        trusted_steps=40,
        most_moves=30,
        most_evaluations=16,
    )
    progress = refine(
        request,
        plan,
        problem._replace(status=xp.where(able, problem.status, Status.MISSING_INPUT), first_mesh=first),
    )
    status = progress.status
    final = xp.isin(status, xp.array(_FINAL_IN_FIRST_PASS)) & ~needs_fitting(
        progress.features, problem.period
    )
    if not linearised.is_seasonal(problem.batch):
        final |= progress.orbit.status != Status.OK
    return FirstPass(choose(able & final, progress.result, unsolved(request, problem)), progress)


def unsolved(request: Request, problem: Problem) -> Result:
    """The second pass has room for more jumps."""
    status = problem.batch.xp.where(problem.status == Status.TOO_MANY_JUMPS, Status.NOT_DONE, problem.status)
    return blank_result(problem.batch, request, status)


def second_pass(request: Request, problem: Problem) -> Result:
    """Implicit steps on a mesh fitted to each lane. Every lane gets its final status."""
    xp = problem.batch.xp
    progress = refine(request, implicit_plan(request.quantity), problem)
    # The gradient needs the flows between strains.
    together = lanes.everywhere(cast(Matrix, progress.reach) > 0)
    result = progress.result
    slopes = tuple(xp.where(together, x, xp.nan) for x in result.gradient)
    # The meshes may have run out before one could tell the start's basin.
    result = result._replace(
        status=xp.where(progress.orbit.status == Status.UNSTABLE_ORBIT, Status.UNSTABLE_ORBIT, result.status)
    )
    return finished(
        result._replace(gradient=slopes, remarks=result.remarks | ~together * int(Remark.STRAINS_APART))
    )


def finished(result: Result) -> Result:
    unfinished = result.status == Status.NOT_DONE
    return result._replace(status=lanes.first_of([(unfinished, Status.TOLERANCE_NOT_MET)], result.status))


def implicit_plan(quantity: Quantity) -> Plan:
    def mesh(
        problem: Problem, last: Progress, y: Vector, level: Index, going: Mask
    ) -> tuple[implicit.FittedMesh, Mask]:
        xp, known = problem.batch.xp, last.estimate
        followed = (known.status == Status.OK) & (known.sensitivity > 0)
        infection = (
            xp.where(followed, 1 / known.value, 0.0) if quantity is Quantity.R0 else xp.ones_like(known.value)
        )
        stuck = (last.level >= 3) & (last.change > _STUCK) & (known.means.status == Status.OK)
        reach = xp.where(stuck, strains.reach_of(*known.means[:2]), last.reach)
        x = xp.where(followed, xp.where(lanes.everywhere(reach > 0), known.spectrum.perron.right, 1.0), 0.0)
        x = xp.where(xp.isfinite(known.log_survival), 1.0, x)
        course = adaptive.Course(y, x, infection, reach)
        return adaptive.fitted_mesh(problem.with_longest_step(last.longest_step), course, level, going)

    return Plan(implicit, mesh, implicit.adjoint, jumps=implicit.jumps, fitted=True)

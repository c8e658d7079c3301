"""The second pass: Radau IIA on a mesh that is laid out for each lane."""

from collections.abc import Callable

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import Shared, where_needed
from jaxseason._floquet.batching.shapes import (
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    StageVectors,
    Vector,
    host,
)
from jaxseason._floquet.methods import implicit_kernels
from jaxseason._floquet.methods.adaptive import AdaptiveCourse, laid_out
from jaxseason._floquet.methods.adaptive_mesh import AdaptiveMesh
from jaxseason._floquet.methods.adjoint import Cotangent, Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.branching import Lineage, Tallied, implicit_period_map
from jaxseason._floquet.methods.discretisation import Along, Direction, RungeKutta
from jaxseason._floquet.methods.expansion import Centre, Expansion
from jaxseason._floquet.methods.features import Features, may_jump
from jaxseason._floquet.methods.period_map import PeriodMap
from jaxseason._floquet.problem.breakpoints import Partition
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.problem.remarks import Remark
from jaxseason._floquet.spectral.perron import Perron

_BRANCHING_SHARE = 0.1  # of the mesh's tolerance, for a step of the branching process
_MOST_NEGLECTED = 0.5  # relative error of the Floquet multiplier; a smaller one shows under refinement


class Implicit(RungeKutta[AdaptiveMesh, AdaptiveCourse]):
    name = "second pass"
    adaptive = overrates_decayed = True

    def first_course(self, problem: Problem, steps: Reals) -> AdaptiveCourse:
        xp, system = problem.batch.xp, problem.batch.system
        x = xp.zeros((system.size(system.infected), problem.batch.lanes))
        longest, reachable = problem.partition.longest_adaptive_step, xp.ones((len(x), *x.shape))
        steps, no = problem.period / longest + problem.partition.pieces, x[0] > 0
        return AdaptiveCourse(x, x[0], reachable, longest, steps, held=no, every_entry=no)

    def mesh(
        self, problem: Problem, course: AdaptiveCourse, y: Vector, level: Index, wanted: Mask
    ) -> tuple[AdaptiveMesh, Integers]:
        return laid_out(problem, course, y, level, wanted)

    def next_course(
        self,
        course: AdaptiveCourse,
        along: Along[AdaptiveMesh],
        features: Features,
        stumbled: Mask,
        direction: Callable[[], Direction | None],
    ) -> AdaptiveCourse:
        xp = along.batch.xp
        longest = xp.minimum(course.longest_step, xp.where(features.resolved, xp.inf, features.longest_step))
        # A mesh that was laid out for a poor guess of the orbit is laid out again at the same tolerance.
        course = course._replace(
            longest_step=longest, steps=1.0 * along.mesh.counts, held=course.held | stumbled
        )
        if (infected := direction()) is None:
            return course
        if infected.shares is not None:
            swamped = (infected.shares * along.mesh.neglected).sum(0) > _MOST_NEGLECTED
            course = course._replace(every_entry=course.every_entry | swamped)
        # Blocks that have been taken apart stay apart.
        reachable = course.reachable
        if infected.reachable is not None:
            reachable = xp.where(lanes.everywhere(infected.reachable > 0), reachable, infected.reachable)
        # Apart, each block needs a start of its own, which the Perron vector of the whole does not give.
        x = xp.where(lanes.everywhere(reachable > 0) | lanes.everywhere(infected.x == 0), infected.x, 1.0)
        return course._replace(x=x, infection=infected.infection, reachable=reachable)

    def groups(
        self, problem: Problem, course: AdaptiveCourse, level: Index, wanted: Mask
    ) -> list[Integers] | None:
        """A block takes as long as its longest mesh, so lanes whose last meshes were alike go together."""
        batch, width = problem.batch, problem.batch.executor.width
        if batch.xp is not host or batch.lanes <= 1:
            return None
        asked = host.flatnonzero(wanted)
        asked = asked[host.argsort(-course.steps[asked], kind="stable")]
        return [asked[start : start + width] for start in range(0, len(asked), width)]

    def period_map(self, batch: Batch, mesh: AdaptiveMesh, y: Vector, gauged: Mask) -> PeriodMap:
        return implicit_kernels.period_map(batch, mesh, y)

    def averages(self, along: Along[AdaptiveMesh]) -> Averages:
        return implicit_kernels.averages(*along)

    def _features(self, along: Along[AdaptiveMesh], partition: Partition) -> Features:
        return implicit_kernels.features(*along)

    def gradient_remarks(self, along: Along[AdaptiveMesh], features: Features, wanted: Mask) -> Integers:
        """A gradient needs a field that only kinks where a switch turns."""
        jumping = features.may_jump & wanted
        if may_jump(along.batch):
            jumping = where_needed(jumping, lambda along, _: implicit_kernels.jumps(*along), along, jumping)
        apart = ~lanes.everywhere(along.mesh.reachable > 0)
        return jumping * int(Remark.JUMPING) | apart * int(Remark.STRAINS_APART)

    def spectrum(self, along: Along[AdaptiveMesh], infection: Reals) -> Perron:
        return implicit_kernels.spectrum(*along, infection)

    def monodromy(self, along: Along[AdaptiveMesh], infection: Reals) -> Matrix:
        return implicit_kernels.monodromy(*along, infection)

    def reachable(self, along: Along[AdaptiveMesh]) -> Matrix:
        return along.mesh.reachable

    def taken_apart(self, along: Along[AdaptiveMesh], reachable: Matrix) -> Along[AdaptiveMesh]:
        return along._replace(mesh=along.mesh._replace(reachable=reachable))

    def adjoint(
        self, along: Along[AdaptiveMesh], wrt: tuple[int, ...], aim: Objective, closing: Vector
    ) -> Cotangent:
        return implicit_kernels.adjoint(along.batch, along.mesh, Static(wrt), aim, along.y, closing)

    def expansion(self, along: Along[AdaptiveMesh], centre: Centre) -> Expansion:
        return implicit_kernels.expanded(*along, centre)

    def branching(
        self, along: Along[AdaptiveMesh], tallied: Tallied, end: Vector, times: Shared[Vector]
    ) -> Lineage:
        tolerance = host.maximum(_BRANCHING_SHARE * along.mesh.tolerance, 20 * lanes.epsilon())
        return implicit_period_map(*along, Static(tallied), end, times, tolerance)

    def sampled(self, along: Along[AdaptiveMesh], times: Vector) -> StageVectors:
        return implicit_kernels.sampled_orbit(*along, times)

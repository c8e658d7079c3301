"""The first pass: Lawson's explicit Runge–Kutta method on uniform meshes, which lanes can share."""

from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import Shared, choose, is_shared, unshared
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Matrix, Reals, StageVectors, Vector
from jaxseason._floquet.methods import explicit_kernels, lawson
from jaxseason._floquet.methods.adjoint import Cotangent, Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.branching import Lineage, Tallied, explicit_period_map
from jaxseason._floquet.methods.discretisation import Along, RungeKutta
from jaxseason._floquet.methods.expansion import Centre, Expansion
from jaxseason._floquet.methods.features import Features
from jaxseason._floquet.methods.period_map import PeriodMap
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.breakpoints import Partition, is_like_a_jump, seasonal_leaves
from jaxseason._floquet.problem.extinction import growth_of_few
from jaxseason._floquet.problem.mesh import ERROR_RATIO, REFINEMENT, UniformMesh, uniform_mesh
from jaxseason._floquet.problem.populations import populations_of
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.perron import Perron
from jaxseason._model.status import Status

_FEWEST_STEPS, _MOST_FIRST_STEPS = 6, 2048
_MOST_CHEAP_STEPS, _CHEAP_STEPS_A_PIECE = 150, 4  # of a first mesh that costs as much as the second pass
_DYING_OUT = -5.0  # ln of what is left of a few after a period


class Explicit(RungeKutta[UniformMesh, UniformMesh]):
    """Its course is the first mesh."""

    name = "first pass"
    provisional = True
    trusted_steps = 40
    gradient_margin = ERROR_RATIO  # a gradient gains nothing from Richardson extrapolation
    most_orbit_steps, most_evaluations = 30, 16

    def steps_needed(self, problem: Problem) -> Reals:
        xp, period, longest = problem.batch.xp, problem.period, problem.partition.longest_step
        stable, windows = problem.pace / lawson.LONGEST_STABLE_STEP, problem.partition.windows
        resolved = xp.where(is_like_a_jump(longest, period / windows), xp.inf, period / longest)
        needed = xp.maximum(xp.maximum(stable, resolved), _FEWEST_STEPS)
        return xp.where(
            (problem.status == Status.NOT_DONE) & (needed <= windows * _MOST_FIRST_STEPS), needed, xp.inf
        )

    def is_cheaper_later(self, problem: Problem) -> Mask:
        """True where a population is stiff, or is forecast to die out.

        Stability keeps an explicit step short all through a crash, which the second pass integrates as a
        logarithm in a few steps. Lanes that share their times take such cheap steps that they stay here.
        """
        batch, partition = problem.batch, problem.partition
        if is_shared(partition.breakpoints) or not populations_of(batch.code):
            return super().is_cheaper_later(problem)
        growth = growth_of_few(batch, problem.period, problem.start)
        # Near its capacity a population returns about as fast as a few would grow.
        steps = batch.xp.maximum(self.steps_needed(problem), growth.max(0) / lawson.LONGEST_STABLE_STEP)
        costly = steps > _MOST_CHEAP_STEPS + _CHEAP_STEPS_A_PIECE * partition.pieces
        return costly | (growth.mean(0) < _DYING_OUT)

    def first_course(self, problem: Problem, steps: Reals) -> UniformMesh:
        return uniform_mesh(problem.partition.breakpoints, steps)

    def mesh(
        self, problem: Problem, course: UniformMesh, y: Vector, level: Index, wanted: Mask
    ) -> tuple[UniformMesh, Integers]:
        finer = course.at_level(level)
        if not is_shared(course.breakpoints):
            # Lanes that are done keep their first mesh, so that they do not hold up the others.
            finer = finer._replace(marks=choose(wanted, finer.marks, course.marks))
        return finer, 0 * problem.status

    def follows(self, features: Features, period: Reals) -> Mask:
        """A uniform mesh has no node where the orbit turns a switch."""
        return ~features.crossed & ~is_like_a_jump(features.longest_step, period)

    def can_refine(self, course: UniformMesh, steps: Integers, level: Index) -> Mask:
        return REFINEMENT * steps + len(unshared(course.breakpoints)) <= course.room

    def orbit_leaves(self, batch: Batch, mesh: UniformMesh | None = None) -> frozenset[int]:
        return linearised.orbit_leaves(batch) | seasonal_leaves(batch.code)

    def period_map(self, batch: Batch, mesh: UniformMesh, y: Vector, gauged: Mask) -> PeriodMap:
        return explicit_kernels.period_map(batch, mesh, y, gauged)

    def averages(self, along: Along[UniformMesh]) -> Averages:
        return explicit_kernels.averages(*along)

    def _features(self, along: Along[UniformMesh], partition: Partition) -> Features:
        return explicit_kernels.features(*along)

    def spectrum(self, along: Along[UniformMesh], infection: Reals) -> Perron:
        return explicit_kernels.spectrum_of(along.batch, self.monodromy(along, infection))

    def monodromy(self, along: Along[UniformMesh], infection: Reals) -> Matrix:
        return explicit_kernels.monodromy(*along, infection)

    def adjoint(
        self, along: Along[UniformMesh], wrt: tuple[int, ...], aim: Objective, closing: Vector
    ) -> Cotangent:
        return explicit_kernels.adjoint(along.batch, along.mesh, Static(wrt), aim, along.y, closing)

    def expansion(self, along: Along[UniformMesh], centre: Centre) -> Expansion:
        return explicit_kernels.expanded(*along, centre)

    def branching(
        self, along: Along[UniformMesh], tallied: Tallied, end: Vector, times: Shared[Vector]
    ) -> Lineage:
        return explicit_period_map(*along, Static(tallied), end, times)

    def sampled(self, along: Along[UniformMesh], times: Vector) -> StageVectors:
        return explicit_kernels.sampled_orbit(*along, times)

"""The two passes of a large model: explicit steps on uniform meshes, applied to one vector at a time."""

from jaxseason._floquet.batching.batch import Static
from jaxseason._floquet.batching.shapes import Index, Integers, Mask, Reals, Vector, host
from jaxseason._floquet.methods import chebyshev, matrix_free_kernels
from jaxseason._floquet.methods.adjoint import Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.methods.explicit import Explicit
from jaxseason._floquet.problem.mesh import UniformMesh
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.spectral.bounds import Image
from jaxseason._model.status import Status

MOST_PACE = 1e7  # the fastest rate times the period. A period then takes a million evaluations of the field
# An accurate step is at most this over the fastest rate. A rate that asks for more steps than the second
# number is taken to be that of a mode which only decays, and then needs stability alone.
_LONGEST_ACCURATE_STEP, _MOST_ACCURATE_STEPS = 1.6, 256
_FEWEST_STABILISED_STEPS, _MOST_STABILISED_LEVELS = 36, 9
# The fastest rate is only an estimate, from a few times. So each mesh allows for a higher one than the last.
_MARGIN = 1.2


class MatrixFree(Explicit):
    """By Lawson's method."""

    name = "without a matrix"
    most_evaluations = 24

    def steps_needed(self, problem: Problem) -> Reals:
        """On a mesh that is only just stable, W is far from non-negative, and has no bounds."""
        accurate = host.minimum(problem.pace / _LONGEST_ACCURATE_STEP, _MOST_ACCURATE_STEPS)
        return host.maximum(super().steps_needed(problem), accurate)

    def is_cheaper_later(self, problem: Problem) -> Mask:
        return host.zeros(problem.batch.lanes, bool)

    def lumped_averages(self, along: Along[UniformMesh]) -> Averages:
        """With a row and a column for each infected compartment, however many entries it has."""
        return matrix_free_kernels.lumped_averages(*along)

    def monodromy_times(
        self, along: Along[UniformMesh], infection: Reals, x: Vector, transposed: bool
    ) -> Image:
        if not transposed:
            return matrix_free_kernels.infected_map(*along, x, infection)
        one, period = host.ones_like(infection), along.mesh.period + 0 * infection
        # A `slow` objective takes no logarithm, so its cotangent is linear in x.
        linear = Objective(infection, one, x, host.ones_like(x), period, slow=one > 0)
        return Image(self.adjoint(along, (), linear, 0 * along.y).x, 0 * one, host.zeros(x.shape, bool))

    def rates_times(self, along: Along[UniformMesh], infection: Reals, x: Vector, transposed: bool) -> Vector:
        """The integral of (infection × F − V) x over the period."""
        return matrix_free_kernels.integrated_rates(*along, x, infection, Static(transposed))


class Stabilised(MatrixFree):
    """By `chebyshev` steps, for the points that are too stiff for Lawson's.

    Where no pass with matrices follows, it takes all that are left.
    """

    name = "stiff, without a matrix"
    regular = False  # the fast modes lower the order
    overrates_decayed = True
    gauges_conditioning = False
    gradient_margin = 1.0

    def __init__(self, provisional: bool) -> None:
        self.provisional = provisional

    def _steps_for_the_seasons(self, problem: Problem) -> Reals:
        """Those that the forcing alone needs. Infinite where even these steps cannot follow the flows."""
        smooth = super().steps_needed(problem._replace(fastest_rate=0 * problem.fastest_rate))
        return host.where(problem.pace <= MOST_PACE, smooth, host.inf)

    def steps_needed(self, problem: Problem) -> Reals:
        smooth = self._steps_for_the_seasons(problem)
        stable = _MARGIN * problem.pace / chebyshev.LONGEST_STABLE_STEP
        needed = host.maximum(host.maximum(smooth, stable), _FEWEST_STABILISED_STEPS)
        fit = host.isfinite(needed)
        if self.provisional:
            return host.where(fit & host.isinf(super().steps_needed(problem)), needed, host.inf)
        # A point that is not fit fails on each mesh, at no cost.
        return host.where(
            problem.status == Status.NOT_DONE, host.where(fit, needed, self.trusted_steps), host.inf
        )

    def mesh(
        self, problem: Problem, course: UniformMesh, y: Vector, level: Index, wanted: Mask
    ) -> tuple[UniformMesh, Integers]:
        fit = host.isfinite(self._steps_for_the_seasons(problem))
        stiffness = host.where(wanted & fit, problem.fastest_rate * _MARGIN ** (1 + level), 0.0)
        mesh = super().mesh(problem, course, y, level, wanted)[0]._replace(stiffness=stiffness)
        return mesh, host.where(fit, Status.OK, Status.TOLERANCE_NOT_MET)

    def can_refine(self, course: UniformMesh, steps: Integers, level: Index) -> Mask:
        return super().can_refine(course, steps, level) & (level + 1 < _MOST_STABILISED_LEVELS)

"""Which discretisation, orbit solver and quantities answer a request, in which passes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic

import numpy as np

from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Integers
from jaxseason._floquet.methods.any_solver import AnySolver
from jaxseason._floquet.methods.branching import Tallied
from jaxseason._floquet.methods.delayed import Collocation
from jaxseason._floquet.methods.discretisation import CourseKind, Discretisation, MeshKind, RungeKutta
from jaxseason._floquet.methods.explicit import Explicit
from jaxseason._floquet.methods.implicit import Implicit
from jaxseason._floquet.methods.matrix_free import MatrixFree, Stabilised
from jaxseason._floquet.orbits.equilibrium import Equilibrium
from jaxseason._floquet.orbits.histories import PeriodicHistory
from jaxseason._floquet.orbits.many import ManyUninfected
from jaxseason._floquet.orbits.periodic import PeriodicOrbit
from jaxseason._floquet.orbits.solver import OrbitSolver
from jaxseason._floquet.problem import delayed_field, linearised, products
from jaxseason._floquet.problem.breakpoints import Partition
from jaxseason._floquet.problem.problem import Problem, pose
from jaxseason._floquet.quantities.delayed_thresholds import (
    DelayedAveraged,
    DelayedGrowth,
    DelayedReproduction,
)
from jaxseason._floquet.quantities.expected_cases import ExpectedCases
from jaxseason._floquet.quantities.hessian import Hessian
from jaxseason._floquet.quantities.matrix_free_thresholds import (
    ProductAveraged,
    ProductGrowth,
    ProductReproduction,
)
from jaxseason._floquet.quantities.one_vector import FollowingAveraged, PredictedGrowth, PredictedReproduction
from jaxseason._floquet.quantities.outbreak import FINEST_R0, Outbreak
from jaxseason._floquet.quantities.quantity import Quantity, no_gradients
from jaxseason._floquet.quantities.thresholds import Averaged, Growth, Reproduction
from jaxseason._floquet.quantities.views import Means, Monodromy, OrbitSamples
from jaxseason._floquet.solver.request import Output, Request, Result, Results
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

_ORBIT_SHARE_AT_THRESHOLD = 1e-3  # of R0's tolerance. Near R0 = 1 some outputs magnify the orbit's error
_LARGEST_MATRIX = 400  # rows
# With so many infected entries, products pay for so many points that have no neighbours.
_MIDDLING_ENTRIES, _FEWEST_MIDDLING_POINTS = 24, 128


@dataclasses.dataclass(frozen=True)
class Plan(Generic[MeshKind, CourseKind]):
    """One pass."""

    request: Request
    orbits: OrbitSolver[MeshKind, CourseKind]
    quantities: tuple[Quantity, ...]  # one for each output
    for_neighbours: bool = False  # its third mesh is to give forecasts

    @property
    def method(self) -> Discretisation[MeshKind, CourseKind]:
        return self.orbits.method

    def posed(self, batch: Batch, earlier: Problem | None = None, like: Partition | None = None) -> Problem:
        """The points, ready for this pass. `earlier` is what the pass before made of them.

        `like` is as for `pose`.
        """
        request, last = self.request, not self.method.provisional
        pose_with = functools.partial(pose, batch, request.rtol, cured=request.cured, like=like)
        # Room for many breakpoints in every lane is costly. Under a trace nothing can tell if it is needed.
        problem = earlier or pose_with(roomy=last and batch.xp is not np)
        if last and batch.xp is np and not problem.partition.complete.all():
            problem = pose_with(roomy=True)
        return self.orbits.settled(problem)

    def blank(self, problem: Problem) -> Results:
        """With the statuses that posing has found."""
        xp, status = problem.batch.xp, problem.status
        if self.method.provisional:  # the next pass has room for more
            status = xp.where(status == Status.TOO_MANY_JUMPS, Status.NOT_DONE, status)
        return self.without_values(problem.batch, status)

    def without_values(self, batch: Batch, status: Integers) -> Results:
        def blank(quantity: Quantity) -> Result:
            value = batch.xp.full((*quantity.shape(batch.system), batch.lanes), np.nan)
            gradient = no_gradients(batch, quantity.wrt)
            return Result(value, status + np.nan, status + 0, 0 * status, status < 0, gradient, 0 * status)

        return tuple(map(blank, self.quantities))


def passes(request: Request, batch: Batch) -> list[Plan]:
    """Each takes the points that those before it have left."""
    first, method = first_pass(request, batch), Implicit()
    if not first.method.provisional:
        return [first]
    second = _plan(request, batch, method, functools.partial(_by_runge_kutta, request, method))
    if not isinstance(first.method, MatrixFree):
        return [first, second]
    affordable = affords_matrices(batch.system)
    by_matrices = [_by_lawson(request, batch, many=False, for_neighbours=False), second] * affordable
    return [first, _without_matrices(request, batch, Stabilised(provisional=affordable)), *by_matrices]


def affords_matrices(system: System) -> bool:
    """For the points that products leave."""
    return max(system.size(system.infected), system.size(system.uninfected)) <= _LARGEST_MATRIX


def needs_no_matrix(request: Request, system: System, cold_points: int = 0) -> bool:
    """Whether products cost less than matrices, if so many points have no neighbours."""
    if system.delays or system.question.resident or request.solver is not None:
        return False
    middling = system.size(system.infected) >= _MIDDLING_ENTRIES and cold_points >= _FEWEST_MIDDLING_POINTS
    return (products.is_large(system) or middling) and set(request.outputs) <= {*_BY_PRODUCTS, Output.ORBIT}


def first_pass(
    request: Request, batch: Batch, *, many: bool = False, for_neighbours: bool = False, cold_points: int = 0
) -> Plan:
    """With `many` points, vectors cost less than matrices.

    `for_neighbours` is as for a `Plan`, and `cold_points` as for `needs_no_matrix`.
    """
    if batch.xp is np and needs_no_matrix(request, batch.system, cold_points):
        return _without_matrices(request, batch, MatrixFree(), for_neighbours)
    if batch.system.delays:
        return _plan(request, batch, Collocation(), functools.partial(_with_delays, request), for_neighbours)
    if request.solver is not None:
        solver = AnySolver(request.solver, request.rtol)
        return _plan(request, batch, solver, lambda output, rtol, wrt: _THRESHOLDS[output](rtol, wrt, solver))
    return _by_lawson(request, batch, many, for_neighbours)


def _by_lawson(request: Request, batch: Batch, many: bool, for_neighbours: bool) -> Plan:
    method = Explicit()

    def quantity(output: Output, rtol: float, wrt: tuple[int, ...]) -> Quantity:
        if output is Output.R0:
            # A vector gives no left Perron vector, which a gradient needs.
            return PredictedReproduction(rtol, wrt, method, many and not wrt, for_neighbours)
        if output is Output.GROWTH:
            return PredictedGrowth(
                rtol, wrt, method, False, for_neighbours, leads=output is request.outputs[0]
            )
        if output is Output.AVERAGED and request.outputs[0] is Output.R0:
            return FollowingAveraged(rtol, wrt, method)
        return _by_runge_kutta(request, method, output, rtol, wrt)

    return _plan(request, batch, method, quantity, for_neighbours)


def _without_matrices(
    request: Request, batch: Batch, method: MatrixFree, for_neighbours: bool = False
) -> Plan:
    def quantity(output: Output, rtol: float, wrt: tuple[int, ...]) -> Quantity:
        if output in _BY_PRODUCTS:
            return _BY_PRODUCTS[output](rtol, wrt, method)
        return _by_runge_kutta(request, method, output, rtol, wrt)

    return _plan(request, batch, method, quantity, for_neighbours)


_BY_PRODUCTS: dict[Output, type[ProductReproduction | ProductGrowth]] = {
    Output.R0: ProductReproduction,
    Output.AVERAGED: ProductAveraged,
    Output.GROWTH: ProductGrowth,
}
_THRESHOLDS: dict[Output, type[Reproduction | Averaged | Growth]] = {
    Output.R0: Reproduction,
    Output.AVERAGED: Averaged,
    Output.GROWTH: Growth,
}


def _plan(
    request: Request,
    batch: Batch,
    method: Discretisation,
    quantity: Callable[[Output, float, tuple[int, ...]], Quantity],
    for_neighbours: bool = False,
) -> Plan:
    rtol = r0_rtol = request.r0_rtol or request.rtol
    if request.turns_on_threshold:
        rtol = max(_ORBIT_SHARE_AT_THRESHOLD * r0_rtol, FINEST_R0)
    quantities = tuple(
        quantity(output, r0_rtol if output is Output.R0 else request.rtol, () if k else request.wrt)
        for k, output in enumerate(request.outputs)
    )
    return Plan(request, _orbit_solver(batch, method, rtol), quantities, for_neighbours)


def _orbit_solver(batch: Batch, method: Discretisation, rtol: float) -> OrbitSolver:
    if isinstance(method, Collocation) and delayed_field.is_orbit_delayed(batch.code):
        return PeriodicHistory(method, rtol)
    if isinstance(method, MatrixFree) and products.has_many(batch.system, batch.system.uninfected):
        return ManyUninfected(method, rtol)
    return (PeriodicOrbit if linearised.is_seasonal(batch) else Equilibrium)(method, rtol)


def _by_runge_kutta(
    request: Request, method: RungeKutta, output: Output, rtol: float, wrt: tuple[int, ...]
) -> Quantity:
    match output:
        case Output.OUTBREAK:
            return Outbreak(rtol, wrt, method, request.r0_rtol or rtol, request.times)
        case Output.SECONDARY_CASES | Output.TOTAL_CASES:
            tallied = Tallied.TOTAL if output is Output.TOTAL_CASES else Tallied.SECONDARY
            return ExpectedCases(rtol, wrt, method, tallied, request.r0_rtol or rtol, request.times)
        case Output.R0_HESSIAN:
            return Hessian(rtol, wrt, method, Reproduction(rtol, (), method), request.twice)
        case Output.GROWTH_HESSIAN:
            return Hessian(rtol, wrt, method, Growth(rtol, (), method), request.twice)
        case Output.ORBIT:
            return OrbitSamples(rtol, wrt, method.sampled, request.times)
        case Output.MEANS:
            return Means(rtol, wrt, method.averages)
        case Output.MONODROMY:
            return Monodromy(rtol, wrt, method.monodromy)
    return _THRESHOLDS[output](rtol, wrt, method)


def _with_delays(request: Request, output: Output, rtol: float, wrt: tuple[int, ...]) -> Quantity:
    if request.solver is not None:
        raise ModelError("A diffrax solver cannot take the delays of `js.past`. Leave `solver` out.")
    match output:
        case Output.R0:
            return DelayedReproduction(rtol, wrt)
        case Output.AVERAGED:
            return DelayedAveraged(rtol, wrt)
        case Output.GROWTH:
            return DelayedGrowth(rtol, wrt)
        case Output.ORBIT:
            return OrbitSamples(rtol, wrt, Collocation().sampled, request.times)
        case Output.MEANS:
            return Means(rtol, wrt, Collocation().averages)
        case Output.MONODROMY:
            raise ModelError(
                "A model with delays has no monodromy matrix, since its state is a stretch of the past. "
                "js.growth_rate gives the logarithm of its largest multiplier, over the period."
            )
    what = "The chance of an outbreak" if output is Output.OUTBREAK else "The expected number of cases"
    what = "A second derivative" if request.twice else what
    raise ModelError(f"{what} is not available with the delays of `js.past`. Use a chain of stages.")

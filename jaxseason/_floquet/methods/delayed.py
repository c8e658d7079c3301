"""The one pass of a model with delays: Radau collocation on uniform meshes, steered from NumPy.

The error depends on where in their steps the lags end, so it does not fall evenly from mesh to mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared, is_shared, take, unshared
from jaxseason._floquet.batching.shapes import (
    Breakpoints,
    Index,
    Integers,
    Mask,
    Reals,
    StageVectors,
    Table,
    Vector,
    host,
)
from jaxseason._floquet.methods import collocation
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.collocation import NODES, Grid, constant_history, grid_of, room_for
from jaxseason._floquet.methods.delayed_averages import survey
from jaxseason._floquet.methods.delayed_features import (
    MOST_CROSSINGS,
    closing_in,
    crossing_times,
    tabled_features,
)
from jaxseason._floquet.methods.delayed_kernels import DelayedFlow, linear_period_map, orbit_period_map
from jaxseason._floquet.methods.discretisation import Along, Direction, Discretisation
from jaxseason._floquet.methods.features import Features, may_switch
from jaxseason._floquet.methods.period_map import NEGATIVE_SHARE, PeriodMap
from jaxseason._floquet.methods.propagation import delayed_mesh_leaves, propagated
from jaxseason._floquet.problem import delayed_field, linearised
from jaxseason._floquet.problem.breakpoints import Partition
from jaxseason._floquet.problem.lags import Lags
from jaxseason._floquet.problem.mesh import ERROR_RATIO, MOST_STEPS, UniformMesh, uniform_mesh
from jaxseason._floquet.problem.problem import Problem
from jaxseason._model.status import Status

FEWEST_DELAYED_STEPS, MOST_FIRST_DELAYED_STEPS = 8, 1024
LONGEST_DELAYED_STEP = 3.0  # times the fastest rate
_TABLE_ENTRIES = 2**22  # of all the lanes that are solved at once
_HISTORIES_KEPT = 8  # by Arnoldi's method, roughly
_PERIODS_A_MESH = 4  # a history of more periods than this lowers the limit on a mesh's steps


class DelayedCourse(NamedTuple):
    breakpoints: Breakpoints | Shared[Breakpoints]  # the field's own, and those that the lags propagate
    steps: Reals  # of the first mesh
    crossings: Vector  # see `crossing_times`


class Collocation(Discretisation[Grid, DelayedCourse]):
    name = "cold start"
    regular = gauges_conditioning = False
    trusted_steps = 40
    gradient_margin = ERROR_RATIO
    most_evaluations = 40

    def steps_needed(self, problem: Problem) -> Reals:
        needed = host.fmax(
            problem.pace / LONGEST_DELAYED_STEP, problem.period / problem.partition.longest_step
        )
        needed = host.fmin(host.fmax(needed, FEWEST_DELAYED_STEPS), MOST_FIRST_DELAYED_STEPS)
        return host.where(problem.status == Status.NOT_DONE, needed, host.inf)

    def first_course(self, problem: Problem, steps: Reals) -> DelayedCourse:
        breakpoints = propagated(problem.partition.breakpoints, problem.batch, lags_of(problem))
        rows = MOST_CROSSINGS if may_switch(problem.batch) else 0
        # All lanes of a table take as many steps as the most demanding one, so none is given fewer.
        steps = host.full_like(steps, steps[host.isfinite(steps)].max(initial=1))
        return DelayedCourse(breakpoints, steps, host.tile(problem.period, (rows, 1)))

    def mesh(
        self, problem: Problem, course: DelayedCourse, y: Vector, level: Index, wanted: Mask
    ) -> tuple[Grid, Integers]:
        return grid_of(problem.batch, _first_mesh(problem, course).at_level(level)), 0 * problem.status

    def next_course(
        self,
        course: DelayedCourse,
        along: Along[Grid],
        features: Features,
        stumbled: Mask,
        direction: Callable[[], Direction | None],
    ) -> DelayedCourse:
        if not features.crossed.any():
            return course
        return course._replace(
            crossings=host.where(features.crossed, crossing_times(*along), course.crossings)
        )

    def can_refine(self, course: DelayedCourse, steps: Integers, level: Index) -> bool:
        """`groups` gives up the lanes whose meshes grow too large."""
        return True

    def groups(self, problem: Problem, course: DelayedCourse, level: Index, wanted: Mask) -> list[Integers]:
        """Their tables must fit in memory. And all pay for the longest history, so long ones go apart."""
        system, found = problem.batch.system, list[Integers]()
        periods = lags_of(problem).memory(problem.period) / problem.period
        for length in host.unique(host.ceil(periods[wanted]).clip(1)):
            members = host.flatnonzero(wanted & (host.ceil(periods).clip(1) == length))
            steps = int(_first_mesh(*take((problem, course), members)).at_level(level).steps)
            longest = float(periods[members].max())
            if steps * max(longest / _PERIODS_A_MESH, 1) <= MOST_STEPS:
                table = room_for(problem.batch, steps) * (1 + NODES) * system.size(tuple(system.shapes))
                size = 2 ** int(max(host.log2(_TABLE_ENTRIES / (table * (1 + _HISTORIES_KEPT * longest))), 0))
                found += host.split(members, range(size, len(members), size))
        return found

    def orbit_leaves(self, batch: Batch, mesh: Grid) -> frozenset[int]:
        read = linearised.orbit_leaves(delayed_field.undelayed(batch))
        if delayed_field.is_orbit_delayed(batch.code) or not is_shared(mesh.times):
            return read | delayed_mesh_leaves(batch)
        return read

    def period_map(self, batch: Batch, mesh: Grid, y: Vector, gauged: Mask) -> PeriodMap:
        """For uninfected that read no past. Each column of the derivative is a lane of one kernel."""
        history, table = orbit_period_map(batch, mesh, constant_history(y))
        flow = take(DelayedFlow(batch, mesh, table), host.tile(host.arange(batch.lanes), len(y)))
        columns = constant_history(host.repeat(host.eye(len(y)), batch.lanes, axis=1))
        end = history[-1, -1]
        matrix = linear_period_map(flow, columns).history[-1, -1].reshape(len(y), len(y), -1)
        excess, one = matrix - lanes.identity(y), host.ones(batch.lanes)
        return PeriodMap(end, end - y, matrix, excess, one, y, goes_negative(mesh, table))

    def along(self, batch: Batch, mesh: Grid, y: Vector) -> Along[Grid]:
        """A lag reads the orbit at any time, so it is tabled."""
        if not linearised.is_seasonal(batch):
            return Along(batch, mesh, y)
        fewer, chosen, copies = batch.distinct(self.orbit_leaves(batch, mesh))
        own_mesh, own_y = take((mesh, y), chosen)
        return self.along_table(
            batch, mesh, orbit_period_map(fewer, own_mesh, constant_history(own_y))[1], copies
        )

    def along_table(self, batch: Batch, mesh: Grid, tables: Table, copies: Integers) -> Along[Grid]:
        """`copies` gives each lane's place among the distinct `tables`. One for all is sent only once."""
        shared = is_shared(mesh.times) and self.orbit_leaves(batch, mesh).isdisjoint(batch.swept)
        return Along(batch, mesh, Shared(tables) if shared else take(tables, copies))  # type: ignore[arg-type]

    def averages(self, along: Along[Grid]) -> Averages:
        return survey(*along).means

    def _features(self, along: Along[Grid], partition: Partition) -> Features:
        return tabled_features(*along, partition.breakpoints)

    def sampled(self, along: Along[Grid], times: Vector) -> StageVectors:
        return collocation.sampled(along.mesh, unshared(along.y), times)


def lags_of(problem: Problem) -> Lags:
    assert problem.lags is not None
    return problem.lags


def goes_negative(grid: Grid, table: Table) -> Mask:
    ends = table[: grid.step_count, -1]
    return lanes.anywhere(ends.min(0) < -NEGATIVE_SHARE * ends.max(0))


def _first_mesh(problem: Problem, course: DelayedCourse) -> UniformMesh:
    breakpoints, period = course.breakpoints, problem.period
    if count := (course.crossings < period).sum(0).max():
        crossings = course.crossings[:count]
        own = host.sort(
            host.concatenate([unshared(problem.partition.breakpoints) + 0 * period, crossings]), axis=0
        )
        every = propagated(own, problem.batch, lags_of(problem)), closing_in(crossings, period)
        breakpoints = host.sort(host.concatenate(every), axis=0)
    return uniform_mesh(breakpoints, course.steps)

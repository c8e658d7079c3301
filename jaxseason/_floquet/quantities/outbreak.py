"""The chance of an outbreak: the largest periodic solution of the equation in `branching`.

Its backward period map is a rising, concave map of the chances. So from any point at which it contracts, a
step of Newton's method lands above its largest fixed point, and further steps descend to that one, and not to
0.
"""

import dataclasses
from typing import Generic, NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared, iterate
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Reals, StageVectors, Vector, host
from jaxseason._floquet.methods.branching import Lineage, Tallied
from jaxseason._floquet.methods.discretisation import Along, CourseKind, MeshKind, RungeKutta
from jaxseason._floquet.problem.mesh import ERROR_RATIO
from jaxseason._floquet.quantities.quantity import ErrorBudget, Forecast, Gradient, OnMesh, Quantity, Trend
from jaxseason._model.status import Status
from jaxseason._tracing.system import System

FINEST_R0 = 1e-12  # near 1 the chance is about R0 − 1, so this is its least absolute error
_SMALLEST_SHARE = 1e-6  # a chance is held to its own size, down to this share of its largest in the period
_MOST_NEWTON_STEPS = 60  # near R0 = 1, each only halves the chance
_LOOSEST_GOAL = 1e-4


def too_near_to_tell(r0: Reals, rtol: float) -> Mask:
    """Whether an R0 of this accuracy may lie on either side of 1."""
    return abs(r0 - 1) <= 3 * rtol


class Chances(NamedTuple):
    value: StageVectors  # their mean, their largest, and those at the chosen times
    unit: StageVectors
    status: Integers
    start: Vector  # at t = 0
    newton_step: Reals  # the relative size of the last


class _NewtonIterate(NamedTuple):
    start: Vector
    line: Lineage
    newton_step: Reals


@dataclasses.dataclass(frozen=True)
class Outbreak(Quantity[MeshKind, Chances], Generic[MeshKind, CourseKind]):
    """It must be asked for after R0. Where that is `too_near_to_tell`, the chance is left at 0."""

    method: RungeKutta[MeshKind, CourseKind]
    r0_rtol: float
    times: tuple[float, ...]  # within the period

    extrapolates = False

    def shape(self, system: System) -> tuple[int, ...]:
        return 2 + len(self.times), system.size(system.infected)

    def blank(self, batch: Batch) -> Chances:
        nan = host.full((*self.shape(batch.system), batch.lanes), host.nan)
        return Chances(
            nan, nan, host.full(batch.lanes, Status.NOT_DONE, int), host.ones_like(nan[0]), nan[0, 0]
        )

    def _spreads(self, r0: Reals) -> Mask:
        return (r0 > 1) & ~too_near_to_tell(r0, self.r0_rtol)

    def _margin(self, r0: Reals) -> Reals:
        """An error in R0 over this is one in the chance."""
        return host.where(self._spreads(r0), host.minimum(r0 - 1, 1), host.inf)

    def _tolerance(self, r0: Reals) -> Reals:
        return host.maximum(self.rtol, FINEST_R0 / self._margin(r0))

    def estimate(self, here: OnMesh[MeshKind], last: Chances, trend: Trend, wanted: Mask) -> Chances:
        """Where nothing spreads, one period only tests the flows."""
        spreads = self._spreads(here.r0)
        goal = host.maximum(
            self._tolerance(here.r0) / 20, host.minimum(trend.change / ERROR_RATIO**3, _LOOSEST_GOAL)
        )
        start = spreads * host.where(lanes.anywhere(last.start > 0), last.start, 1.0)
        start, line, newton_step = self._descended(here.along, start, goal, spreads, wanted)
        value = host.concatenate([[line.integral / here.problem.period, line.peak], line.samples])
        found = host.isfinite(newton_step) & lanes.anywhere(start > 0)
        outcomes = [
            (line.creates, Status.NEGATIVE_TRANSFER),
            (host.isfinite(here.r0) & (found | ~spreads), Status.OK),
        ]
        return Chances(
            host.where(spreads, value.clip(0, 1), 0.0),
            host.where(spreads, host.maximum(abs(value), _SMALLEST_SHARE * line.peak), 1.0),
            lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET),
            start,
            host.where(spreads, newton_step, 0.0),
        )

    def uncertainty(self, here: OnMesh[MeshKind], now: Chances, before: Chances) -> ErrorBudget:
        # Next to R0 = 1, a mesh may be too coarse to show that infection spreads at all.
        too_coarse = (now.status == Status.TOLERANCE_NOT_MET) & (
            host.isfinite(now.newton_step) | ~here.r0_is_final
        )
        return self._uncertainty(here.orbit.error / self._margin(here.r0))._replace(
            residual=now.newton_step,
            tolerance=self._tolerance(here.r0),
            conclusive=here.r0_is_final,
            excused=too_coarse,
        )

    def summary(self, found: Chances, gradient: Gradient) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return (found.start,), ()

    def resumed(self, batch: Batch, forecast: Forecast) -> Chances:
        return self.blank(batch)._replace(start=forecast.smooth[0].clip(0, 1))

    def _descended(
        self, along: Along[MeshKind], start: Vector, goal: Reals, spreads: Mask, wanted: Mask
    ) -> _NewtonIterate:
        times = Shared(host.array(self.times).reshape(-1, 1))

        def newton(
            context: tuple[Along[MeshKind], Reals, Mask], last: _NewtonIterate, _: Mask, turn: Index
        ) -> tuple[_NewtonIterate, Mask]:
            (along, goal, spreads), p = context, last.start
            line, unit = self.method.branching(along, Tallied.SURVIVAL, p, times), lanes.identity(p)
            resolvent = lanes.solve(unit - line.matrix, unit)
            target = line.p + lanes.apply(line.matrix, lanes.apply(resolvent, line.p - p))
            # A strain that cannot spread must reach 0 itself.
            vanished = target <= lanes.epsilon() ** 0.57 * abs(line.p)
            target = host.where(vanished, 0.0, host.minimum(target, 1))
            contracts = lanes.everywhere(lanes.total(resolvent, 1) > 0)
            size = host.where(contracts, lanes.distance(target - p, p, target), host.inf)
            restart = ~contracts & (turn == 0) & lanes.anywhere(p < 1)
            at_rounding = (size < 0.1) & (size >= 0.9 * last.newton_step)
            going = spreads & (restart | (contracts & (size > goal) & ~at_rounding))
            return _NewtonIterate(spreads * host.where(contracts, target, 1.0), line, size), going & (
                turn + 1 < _MOST_NEWTON_STEPS
            )

        no, samples = host.zeros(len(goal), bool), host.zeros((len(self.times), *start.shape))
        blank = Lineage(
            start, host.zeros((len(start), *start.shape)), start, start, samples, no, no.astype(int)
        )
        return iterate(newton, (along, goal, spreads), _NewtonIterate(start, blank, goal + host.inf), wanted)

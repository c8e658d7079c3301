"""R0, the averaged R0 and the growth rate of a large model, from products with one vector at a time.

They are defined as in `thresholds`. Each ρ comes from `perron_root`, with its bounds. The averaged R0 is the
λ at which 1 + (⟨F⟩/λ − ⟨V⟩)/k has a radius of 1, where k is a rate that makes this matrix non-negative. The
searches start from the model in which each compartment's entries are lumped together.
"""

import dataclasses
import functools
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import choose, where_needed
from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, Reals, Vector, host
from jaxseason._floquet.methods.adjoint import SLOW_PACE, Objective
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.methods.matrix_free import MatrixFree
from jaxseason._floquet.problem import linearised, products
from jaxseason._floquet.problem.mesh import ERROR_RATIO, UniformMesh
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.quantities.gradient import Aim, implicit_gradient
from jaxseason._floquet.quantities.matrix_free_gradient import gradient_by_products
from jaxseason._floquet.quantities.quantity import ErrorBudget, Forecast, Gradient, OnMesh, Quantity, Trend
from jaxseason._floquet.quantities.thresholds import FIRST_GOAL, LEAST_GROWTH, LOOSEST_GOAL, growth_leniency
from jaxseason._floquet.spectral import blocks
from jaxseason._floquet.spectral.bounds import Bounded, Image, perron_root
from jaxseason._floquet.spectral.next_generation import averaged_r0
from jaxseason._floquet.spectral.root import FARTHEST_ROOT, Root, find_root, first_root, without_a_root
from jaxseason._model.status import Status

_SEARCH_SHARE = 0.1  # of rtol, for the root, and again for the spread of the radius
_LOOSENESS = 0.01  # away from the root, this share of ln ρ may be in doubt
_VECTOR_SHARE = 1e-3  # of rtol, for the spread behind a gradient's vectors, whose error is that over the gap
_LEAST_SHARE = 1e-6  # of the first vector, for a compartment that the lumped model does not reach
_RIVAL_SHARE = 1.5 / (ERROR_RATIO - 1)  # of what a mesh has changed: what finer ones may still add


class ByProducts(NamedTuple):
    """The estimate of all three."""

    value: Reals
    status: Integers
    unit: Reals
    slack: Reals  # these four as in an `ErrorBudget`
    residual: Reals
    rival: Reals
    sensitivity: Reals
    root: Root  # NaN before there is a start
    x: Vector  # positive, and near the Perron vector
    spreads: Mask  # infection can pass round a cycle of compartments
    log_survival: Reals  # ln ρ without new infections, where no root was found


class _Operator(NamedTuple):
    along: Along[UniformMesh]
    infection: Reals  # the factor on F
    pace: Reals  # ln ρ times this is the growth in a period


@dataclasses.dataclass(frozen=True)
class ProductThreshold(Quantity[UniformMesh, ByProducts]):
    """What the three share."""

    method: MatrixFree

    def _pace(self, problem: Problem) -> Reals:
        return host.ones_like(problem.period)

    def _times(self, operator: _Operator, x: Vector, transposed: bool = False) -> Image:
        return self.method.monodromy_times(operator.along, operator.infection, x, transposed)

    def blank(self, batch: Batch) -> ByProducts:
        nan, x = (
            host.full(batch.lanes, host.nan),
            host.ones((batch.system.size(batch.system.infected), batch.lanes)),
        )
        status = host.full(batch.lanes, Status.NOT_DONE, int)
        return ByProducts(nan, status, nan, nan, nan, nan, nan, Root(*[nan] * 5), x, status > 0, nan)

    def uncertainty(self, here: OnMesh[UniformMesh], now: ByProducts, before: ByProducts) -> ErrorBudget:
        return self._uncertainty(here.orbit.error)._replace(
            slack=now.slack, residual=now.residual, rival=now.rival, sensitivity=now.sensitivity
        )

    def summary(self, found: ByProducts, gradient: Gradient) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return (host.log(found.x),), tuple(found.root)

    def resumed(self, batch: Batch, forecast: Forecast) -> ByProducts:
        x = host.exp(forecast.smooth[0] - lanes.highest(forecast.smooth[0]))
        root = Root(*forecast.rough)._replace(u=forecast.value, centre=forecast.value)
        return self.blank(batch)._replace(root=root, x=host.fmax(x, lanes.least_size() ** (1 / 3)))

    def _tested(self, here: OnMesh[UniformMesh], last: ByProducts, wanted: Mask) -> ByProducts:
        """With the signs of F and V tested, and with a start if it has none."""

        def surveyed(context: tuple[Along[UniformMesh], Reals, ByProducts], _: Mask) -> ByProducts:
            along, period, last = context
            system, (infection, transfer, status, _pulses) = (
                along.batch.system,
                self.method.lumped_averages(along),
            )
            flows = transfer < -linearised.ROUNDING * lanes.epsilon() * infection
            # A pulse may carry the infected anywhere.
            spreads = blocks.has_cycle_of_infection(infection, flows | system.pulses_change(system.infected))
            mean, sizes = averaged_r0(infection, transfer), [system.size((name,)) for name in system.infected]
            usual = mean.stable & (mean.value > 0)
            root = first_root(
                host.where(usual, mean.value, 1.0), host.where(usual, -mean.turnover * period, -1.0)
            )
            shares = (
                host.where(usual, host.maximum(mean.right, _LEAST_SHARE), 1.0) / host.array(sizes)[:, None]
            )
            start = last._replace(root=root, x=host.repeat(shares, sizes, 0))
            return choose(host.isnan(last.root.u), start, last)._replace(status=status, spreads=spreads)

        return where_needed(wanted, surveyed, (here.along, here.problem.period, last), last)

    def _rival(self, operator: _Operator, found: Bounded, trend: Trend, wanted: Mask) -> Reals:
        """What ln ρ may gain on finer meshes, from any entry whose W x / x has moved by more than it lags.

        A group that changes fast may lead in truth, and yet lag on all the meshes that a slow one needs.
        """

        def moved(context: tuple[_Operator, Bounded], _: Mask) -> Reals:
            operator, found = context
            along = operator.along._replace(mesh=operator.along.mesh.coarser())
            image = self._times(operator._replace(along=along), found.x)
            shift = abs(image.x * host.exp(image.log_scale - found.log_radius) / found.x - found.ratios)
            return _RIVAL_SHARE * lanes.largest(host.where(shift < 1 - found.ratios, 0.0, shift))

        return where_needed(wanted & (trend.meshes > 1), moved, (operator, found), 0 * operator.pace)

    def _differentiated(
        self, here: OnMesh[UniformMesh], found: ByProducts, infection: Reals, factor: float, wanted: Mask
    ) -> Gradient:
        """`factor` multiplies F and V in the objective."""
        system, one = here.problem.batch.system, host.ones_like(found.value)
        operator = _Operator(here.along, infection, self._pace(here.problem))
        tolerance = _VECTOR_SHARE * self.rtol / operator.pace
        # The right vector tells the compartments' units, but nothing of the left one within a compartment.
        parts = linearised.parted(system, system.infected, found.x).values()
        start = host.concatenate([(0 * x + 1 / lanes.largest(x)).reshape(-1, len(one)) for x in parts])
        right = perron_root(self._times, operator, found.x, tolerance, 0.0, wanted)
        transposed = functools.partial(self._times, transposed=True)
        left = perron_root(transposed, operator, start / lanes.largest(start), tolerance, 0.0, wanted)
        w, v = (host.where(host.isfinite(x.log_radius), x.start, host.nan) for x in (left, right))
        objective = Objective(factor * infection, factor * one, w, v, here.problem.period, one * factor < 1)
        aim = Aim(objective, found.value, found.unit, one < 0, None, Static(not self.logarithmic))
        many = products.has_many(system, system.uninfected)
        return (gradient_by_products if many else implicit_gradient)(self.method, self.wrt, here, aim, wanted)


class ProductGrowth(ProductThreshold):
    def leniency(self, value: Array, period: Reals) -> Reals:
        return growth_leniency(value, period)

    def estimate(self, here: OnMesh[UniformMesh], last: ByProducts, trend: Trend, wanted: Mask) -> ByProducts:
        start, period = self._tested(here, last, wanted & (last.status != Status.OK)), here.problem.period
        ready, one, share = (
            wanted & (start.status == Status.OK),
            host.ones_like(period),
            _SEARCH_SHARE * self.rtol,
        )
        operator = _Operator(here.along, one, one)
        found = perron_root(self._times, operator, start.x, share * LEAST_GROWTH * one, share, ready)
        size, bounded = host.maximum(abs(found.log_radius), LEAST_GROWTH), host.isfinite(found.log_radius)
        now = start._replace(
            value=found.log_radius / period,
            status=host.where(bounded, Status.OK, Status.TOLERANCE_NOT_MET),
            unit=size / period,
            slack=0 * one,
            residual=found.spread / size,
            rival=self._rival(operator, found, trend, ready & bounded) / size,
            sensitivity=1 / size,
            root=start.root._replace(u=host.where(bounded, 0.0, host.nan)),
            x=found.start,
        )
        return choose(ready, now, start)

    def gradient(self, here: OnMesh[UniformMesh], found: ByProducts, wanted: Mask) -> Gradient:
        return self._differentiated(here, found, host.ones_like(found.value), 1.0, wanted)


class _AtDivisor(NamedTuple):
    log_radius: Reals  # of the growth in a period
    spread: Reals
    infection: Reals
    found: Bounded


class ProductReproduction(ProductThreshold):
    logarithmic = True

    def _evaluated(
        self, operator: _Operator, root: Root, last: _AtDivisor, going: Mask, _: Index
    ) -> _AtDivisor:
        operator = operator._replace(infection=host.exp(-root.u))
        tolerance = _SEARCH_SHARE * self.rtol * abs(root.chord) / (2 * operator.pace)
        found = perron_root(self._times, operator, last.found.start, tolerance, _LOOSENESS, going)
        return _AtDivisor(
            operator.pace * found.log_radius, operator.pace * found.spread, operator.infection, found
        )

    def _miss(self, context: tuple[_Operator, Vector], _: Mask) -> Reals:
        """About |ln ρ| where the search ended. Its last step may have passed to where another group leads."""
        operator, x = context
        image = self._times(operator, x)
        return operator.pace * abs(host.log(lanes.largest(image.x / x)) + image.log_scale)

    def estimate(self, here: OnMesh[UniformMesh], last: ByProducts, trend: Trend, wanted: Mask) -> ByProducts:
        start = self._tested(here, last, wanted & ~((last.status == Status.OK) & (last.value > 0)))
        ready, finest, fresh = (
            wanted & (start.status == Status.OK),
            _SEARCH_SHARE * self.rtol,
            trend.meshes == 0,
        )
        nan, operator = start.value + host.nan, _Operator(here.along, start.value, self._pace(here.problem))
        search = find_root(
            self._evaluated,
            operator,
            # Without a cycle of infection R0 is 0, and it only remains to test that V is stable.
            start.root._replace(u=host.where(start.spreads, start.root.u, host.inf)),
            _AtDivisor(nan, 0 * operator.pace, nan, Bounded.unknown(start.x)),
            goal=host.maximum(
                host.where(fresh, FIRST_GOAL, host.minimum(trend.change / 3, LOOSEST_GOAL)), finest
            ),
            finest=finest,
            wanted=ready,
            most_evaluations=self.method.most_evaluations,
        )
        root, evaluation, rooted = search.root, search.evaluation, search.converged
        survival = host.where(root.u >= FARTHEST_ROOT, evaluation.log_radius + evaluation.spread, host.nan)
        # At R0 = 0 it takes the matrices to tell which parameters would close a cycle.
        is_zero = ~start.spreads & (not (self.wrt and self.method.provisional))
        outcomes = [(rooted, Status.OK), *without_a_root(survival, last.log_survival), (is_zero, Status.OK)]
        rival = self._rival(
            operator._replace(infection=evaluation.infection), evaluation.found, trend, ready & rooted
        )
        untested = ready & rooted & (trend.meshes > 1) & (search.distance > finest)
        at_root = operator._replace(infection=host.exp(-root.u)), evaluation.found.x
        miss = where_needed(untested, self._miss, at_root, 0 * operator.pace)
        residual = evaluation.spread / -root.chord + host.fmin(miss / -root.chord, search.distance)
        errors = search.distance, residual, rival * operator.pace / -root.chord, -1 / root.chord
        slack, residual, rival, sensitivity = (host.where(rooted, x, 0.0) for x in errors)
        value = host.where(rooted, host.exp(root.u), 0.0)
        now = ByProducts(
            value,
            lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET),
            value,
            slack,
            residual,
            rival,
            sensitivity,
            root._replace(u=host.where(rooted, root.u, host.nan)),
            evaluation.found.start,
            start.spreads,
            survival,
        )
        return choose(ready, now, start)

    def gradient(self, here: OnMesh[UniformMesh], found: ByProducts, wanted: Mask) -> Gradient:
        return self._differentiated(here, found, 1 / found.value, 1.0, wanted)


class ProductAveraged(ProductReproduction):
    def _pace(self, problem: Problem) -> Reals:
        return 1 + 1.2 * problem.pace

    def _times(self, operator: _Operator, x: Vector, transposed: bool = False) -> Image:
        rates = self.method.rates_times(operator.along, operator.infection, x, transposed)
        return Image(x + rates / operator.pace, 0 * operator.pace, host.zeros(x.shape, bool))

    def gradient(self, here: OnMesh[UniformMesh], found: ByProducts, wanted: Mask) -> Gradient:
        """R0 tends to the averaged R0 as all the rates of the infected slow down."""
        return self._differentiated(here, found, 1 / found.value, SLOW_PACE, wanted)

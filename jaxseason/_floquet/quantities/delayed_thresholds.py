"""R0, the averaged R0 and the growth rate of a model with delays.

R0 is the λ, and the growth rate the r, at which the linearised system with F/λ has a solution x = e^(rt) φ
with a periodic φ (Zhao 2017, J. Dyn. Differ. Equ. 29:67). Either is the root of the logarithm of φ's Floquet
multiplier, which is convex and falling. Each irreducible block is solved apart, in a lane of its own, so its
history is positive throughout, and no block can hide behind another.
"""

import abc
import functools
from typing import NamedTuple

import jax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import choose, in_groups, put, take
from jaxseason._floquet.batching.shapes import (
    Array,
    Gradients,
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    Table,
    host,
)
from jaxseason._floquet.methods.collocation import Grid
from jaxseason._floquet.methods.delayed import Collocation, lags_of
from jaxseason._floquet.methods.delayed_averages import Survey, restricted, survey
from jaxseason._floquet.methods.delayed_kernels import DelayedFlow, Infected
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.problem.problem import Problem
from jaxseason._floquet.quantities.delayed_gradient import PeriodicSolution, delayed_gradient
from jaxseason._floquet.quantities.delayed_multiplier import dominant_mode, flat_history
from jaxseason._floquet.quantities.long_lags import CyclicRoot, cyclic_root, has_long_lag
from jaxseason._floquet.quantities.quantity import (
    ErrorBudget,
    Forecast,
    Gradient,
    OnMesh,
    Quantity,
    Trend,
    no_gradient,
)
from jaxseason._floquet.quantities.thresholds import LEAST_GROWTH, growth_leniency
from jaxseason._floquet.spectral.next_generation import averaged_r0
from jaxseason._floquet.spectral.root import FARTHEST_ROOT, Root, decays, find_root, first_root
from jaxseason._model.status import Status

_SEARCH_SHARE = 0.1  # of rtol, for the root
_LOOSENESS = 1e-3  # far from the root, this share of the logarithm may be in doubt


class DelayedEstimate(NamedTuple):
    value: Reals
    status: Integers
    unit: Reals
    residual: Reals  # the relative error that the search left
    # In ln λ or in r. Each block's stands in the row of its first entry, and the other rows are NaN.
    roots: Root


class DelayedThreshold(Quantity[Grid, DelayedEstimate]):
    """What the three share."""

    def blank(self, batch: Batch) -> DelayedEstimate:
        nan, size = host.full(batch.lanes, host.nan), batch.system.size(batch.system.infected)
        roots = Root(*host.full((5, size, batch.lanes), host.nan))
        return DelayedEstimate(nan, host.full(batch.lanes, Status.NOT_DONE, int), nan, nan, roots)

    def estimate(
        self, here: OnMesh[Grid], last: DelayedEstimate, trend: Trend, wanted: Mask
    ) -> DelayedEstimate:
        blank = self.blank(here.problem.batch)
        if not wanted.any():
            return blank
        found = survey(*here.along)
        ready = host.flatnonzero(wanted & (found.means.status == Status.OK))
        return in_groups(
            [ready],
            lambda part: self._surveyed(*part),
            (here, found, last.roots),
            blank._replace(status=found.means.status),
        )

    @abc.abstractmethod
    def _surveyed(self, here: OnMesh[Grid], found: Survey, known: Root) -> DelayedEstimate:
        """In lanes whose F and V have the right signs, starting from the `known` roots."""

    def uncertainty(self, here: OnMesh[Grid], now: DelayedEstimate, before: DelayedEstimate) -> ErrorBudget:
        return self._uncertainty(here.orbit.error)._replace(residual=now.residual)

    def gradient(self, here: OnMesh[Grid], found: DelayedEstimate, wanted: Mask) -> Gradient:
        def differentiated(part: tuple[OnMesh[Grid], DelayedEstimate]) -> Gradients:
            here, found = part
            return delayed_gradient(self.wrt, here, self._periodic_solution(found), self.rtol)

        blank = no_gradient(here.problem, self.wrt)
        return blank._replace(
            by_leaf=in_groups([host.flatnonzero(wanted)], differentiated, (here, found), blank.by_leaf)
        )

    def _periodic_solution(self, found: DelayedEstimate) -> PeriodicSolution:
        return PeriodicSolution(divisor=found.value, roots=found.roots.u)

    def summary(
        self, found: DelayedEstimate, gradient: Gradient
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return (found.roots.u,), tuple(found.roots)

    def resumed(self, batch: Batch, forecast: Forecast) -> DelayedEstimate:
        roots = Root(*forecast.rough)._replace(u=forecast.smooth[0], centre=forecast.smooth[0])
        return self.blank(batch)._replace(roots=roots)

    def _block_by_block(
        self, here: OnMesh[Grid], found: Survey, known: Root, *, of_growth: bool
    ) -> DelayedEstimate:
        """Its value is the largest root of any block, or −∞."""
        problem, blank = here.problem, self.blank(here.problem.batch)
        firsts = (found.together.argmax(1) == host.arange(len(found.reachable))[:, None]) & ~found.waiting
        rows, owners = host.nonzero(firsts)
        members, part = found.together[rows, :, owners].T, take(found, owners)
        begin = _growth_start if of_growth else _r0_start
        start, status, wanted = begin(
            problem.period[owners], part, members, Root(*(x[rows, owners] for x in known))
        )
        residual, chosen = host.zeros(len(rows)), host.flatnonzero(wanted)
        if len(chosen):
            one, folds = host.ones(len(rows)), take(lags_of(problem).folds(problem.period), owners)
            infected = Infected(one, 0 * one, members * 1.0, folds, part.arriving)
            each = *take((problem, here.along), owners[chosen]), *take((infected, start), chosen)
            root, status[chosen], residual[chosen] = _roots(*each, _SEARCH_SHARE * self.rtol, of_growth)
            for into, values in zip(blank.roots, root, strict=True):
                into[rows[chosen], owners[chosen]] = host.where(status[chosen] == Status.OK, values, host.nan)
        worst, most = host.zeros(problem.batch.lanes, int), host.zeros(problem.batch.lanes)
        host.maximum.at(worst, owners, status)
        host.maximum.at(most, owners, residual)
        return blank._replace(
            value=host.fmax.reduce(blank.roots.u, initial=-host.inf), status=worst, residual=most
        )


class DelayedReproduction(DelayedThreshold):
    logarithmic = True

    def _surveyed(self, here: OnMesh[Grid], found: Survey, known: Root) -> DelayedEstimate:
        best = self._block_by_block(here, found, known, of_growth=False)
        return best._replace(value=host.exp(best.value), unit=host.exp(best.value))


class DelayedGrowth(DelayedThreshold):
    def _surveyed(self, here: OnMesh[Grid], found: Survey, known: Root) -> DelayedEstimate:
        best = self._block_by_block(here, found, known, of_growth=True)
        no_block = (best.status == Status.OK) & ~host.isfinite(best.value)
        status = host.where(no_block, Status.NEGATIVE_TRANSFER, best.status)
        return best._replace(status=status, unit=_growth_unit(best.value, here.problem.period))

    def _periodic_solution(self, found: DelayedEstimate) -> PeriodicSolution:
        return PeriodicSolution(growth=found.value, roots=found.roots.u)

    def leniency(self, value: Reals, period: Reals) -> Reals:
        return growth_leniency(value, period)


class DelayedAveraged(DelayedThreshold):
    logarithmic = True

    def _surveyed(self, here: OnMesh[Grid], found: Survey, known: Root) -> DelayedEstimate:
        mean = averaged_r0(*restricted(found.means, ~found.waiting)[:2])
        status = host.where(mean.stable, Status.OK, Status.NO_WAY_OUT)
        return DelayedEstimate(
            mean.value, status, mean.value, host.where(mean.value > 0, mean.rounding, 0.0), known
        )

    def _periodic_solution(self, found: DelayedEstimate) -> PeriodicSolution:
        return PeriodicSolution(divisor=found.value)


def _growth_unit(rate: Reals, period: Reals) -> Reals:
    return host.maximum(abs(rate), LEAST_GROWTH / period)


def _is_stable(transfer: Matrix) -> Mask:
    """Of a matrix with no positive entry off its diagonal."""
    stay = lanes.solve(transfer, host.ones((len(transfer), 1, 1)))
    return lanes.everywhere((stay > 0) & host.isfinite(stay))


def _r0_start(period: Reals, found: Survey, members: Array, known: Root) -> tuple[Root, Integers, Mask]:
    """For each block: a start, its status so far, and whether there is anything to solve."""
    means, known = restricted(found.means, members), jax.tree.map(host.array, known)
    infects, stable = means.infection.any((0, 1)), _is_stable(means.transfer)
    # Where a flow in V may lead round a cycle, its mean cannot tell whether V is stable. The search can.
    cycles = (members.sum(0) > 1) | (members * lanes.diagonal(abs(found.transfer[1:]).sum(0))).any(0)
    empties = lanes.everywhere(~members | (lanes.diagonal(found.transfer[0]) > 0))
    status = host.where(stable | (cycles & empties), Status.OK, Status.NO_WAY_OUT)
    wanted = (infects | cycles) & (status == Status.OK)
    if len(fresh := host.flatnonzero(wanted & host.isnan(known.u))):
        mean, lag = averaged_r0(*take(means[:2], fresh)), lanes.largest(found.lags % period)[fresh]
        slope = -period[fresh] * mean.turnover / (1 + mean.turnover * lag / 2)
        usual = stable[fresh] & (mean.value > 0)
        # Without new infections nothing depends on λ, so the search takes its longest strides.
        first = first_root(mean.value, host.where(usual, slope, host.where(infects[fresh], -1.0, -1e-9)))
        put(known, fresh, first._replace(u=host.where(usual, first.u, FARTHEST_ROOT)))
    return known, status, wanted


def _growth_start(period: Reals, found: Survey, members: Array, known: Root) -> tuple[Root, Integers, Mask]:
    """A new block starts from the growth rate that its mean rates and lags would give."""
    fresh, status = host.flatnonzero(host.isnan(known.u)), host.full(len(period), Status.OK)
    if not len(fresh):
        return known, status, status == Status.OK
    blocks, lags = take(
        ((found.infection - found.transfer) * (members[:, None] & members), found.lags), fresh
    )
    unit, inside = lanes.identity(members), members[:, fresh]
    low = lanes.highest(host.where(inside, lanes.diagonal(blocks[0]), -host.inf))
    high = low + lanes.total(abs(blocks)) + abs(low)
    for _ in range(60):
        rate = (low + high) / 2
        delayed = (host.exp((-rate * lags).clip(max=300))[:, None, None] * blocks[1:]).sum(0)
        matrix = host.where(inside[:, None] & inside, rate * unit - blocks[0] - delayed, unit)
        low, high = choose(_is_stable(matrix), (low, rate), (rate, high))
    put(known, fresh, Root(high, -period[fresh], -period[fresh], host.nan * high, 0 * high))
    return known, status, status == Status.OK


class _Scaling(NamedTuple):
    """The search runs in u, for ln λ or r = origin + u / time_scale."""

    origin: Reals
    time_scale: Reals

    def inward(self, root: Root) -> Root:
        u, centre = ((x - self.origin) * self.time_scale for x in (root.u, root.centre))
        return Root(
            u,
            root.slope / self.time_scale,
            root.chord / self.time_scale,
            centre,
            root.radius * self.time_scale,
        )

    def outward(self, root: Root) -> Root:
        return _Scaling(-self.origin * self.time_scale, 1 / self.time_scale).inward(root)


class _Evaluation(NamedTuple):
    log_radius: Reals
    spread: Reals  # the one that keeps secants off the noise
    true_spread: Reals  # which is charged afterwards, so the search need not test it
    history: Table  # from which the next evaluation starts


def _flow_at(of_growth: bool, context: tuple[DelayedFlow, _Scaling], u: Reals) -> DelayedFlow:
    flow, scaling = context
    assert flow.infected is not None
    if of_growth:
        return flow._replace(infected=flow.infected._replace(growth=scaling.origin + u / scaling.time_scale))
    return flow._replace(infected=flow.infected._replace(infection=host.exp(-u)))


def _multiplier(
    of_growth: bool,
    context: tuple[DelayedFlow, _Scaling, Reals],
    root: Root,
    last: _Evaluation,
    going: Mask,
    _: Index,
) -> _Evaluation:
    flow, scaling, tolerance = context
    mode = dominant_mode(
        _flow_at(of_growth, (flow, scaling), root.u), last.history, tolerance, _LOOSENESS, going
    )
    ends = mode.history[:, -1] / abs(mode.history).max(1)
    # No other mode is positive, so a positive one is the dominant one.
    positive = abs(host.nansum(ends, (0, 1))) > 0.5 * host.nansum(abs(ends), (0, 1))
    log_radius = host.where(positive, mode.log_radius, host.nan)
    return _Evaluation(
        log_radius, last.spread, mode.spread, host.where(host.isnan(log_radius), last.history, mode.history)
    )


def _roots(
    problem: Problem, along: Along[Grid], infected: Infected, start: Root, goal: float, of_growth: bool
) -> tuple[Root, Integers, Reals]:
    """Each lane's root, its status, and its relative error."""
    period, one = problem.period, host.ones(problem.batch.lanes)
    scaling, unit = _Scaling(0 * one, one), one
    if of_growth:
        time_scale = lanes.largest(lags_of(problem).longest) + 1 / (abs(start.u) + 3 / period)
        scaling, unit = _Scaling(start.u, time_scale), time_scale * _growth_unit(start.u, period)
    start, rounding = scaling.inward(start), 20 * lanes.epsilon() * along.mesh.step_count**0.5
    tolerance = host.clip(0.3 * goal * unit * abs(start.chord), rounding, 1e-3)
    flow, direct = DelayedFlow(*along, infected), CyclicRoot(start.u, one + host.nan, one[None])
    if (long := has_long_lag(problem, flow) & (start.u < FARTHEST_ROOT)).any():
        direct = cyclic_root(
            functools.partial(_flow_at, of_growth), (flow, scaling), start.u, goal * unit, long
        )
    found = find_root(
        functools.partial(_multiplier, of_growth),
        (flow, scaling, tolerance),
        start,
        _Evaluation(one, 3 * tolerance, 0 * one, flat_history(problem, along.mesh, infected.members)),
        goal=goal * unit,
        finest=host.inf,
        wanted=host.isnan(direct.distance),
        most_evaluations=Collocation.most_evaluations,
    )
    root, of_r0, last = scaling.outward(found.root), not of_growth, found.evaluation.log_radius
    never = of_r0 & (root.u <= -FARTHEST_ROOT)
    outcomes = [
        (found.converged | never, Status.OK),
        (of_r0 & (root.u >= FARTHEST_ROOT) & host.isfinite(last) & ~decays(last), Status.NO_WAY_OUT),
    ]
    slack = (found.distance + (found.evaluation.true_spread + rounding) / -found.root.chord) / unit
    status = lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET)
    by_period_map = (
        root._replace(u=host.where(never, host.nan, root.u)),
        status,
        host.where(never, 0.0, slack),
    )
    by_matrix = (
        scaling.outward(start._replace(u=direct.u, radius=0 * one)),
        0 * status,
        direct.distance / unit,
    )
    return choose(host.isnan(direct.distance), by_period_map, by_matrix)

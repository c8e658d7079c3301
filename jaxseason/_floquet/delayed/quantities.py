"""R0, the averaged R0 and the growth rate of a delayed model, each on one mesh along a known orbit.

R0 is the λ, and the growth rate the r, for which x = e^(rt) φ with a periodic φ. Either is the root of the
logarithm of φ's multiplier, which is convex and falling. Each strain is solved apart, in a lane of its own,
so its history is positive throughout, and no strain can hide behind another.
"""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from jaxseason._floquet import lanes
from jaxseason._floquet.averages import averaged_r0
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.collocation import Grid, Table, steps_within
from jaxseason._floquet.delayed.laps import Flow, Infected, Orbit
from jaxseason._floquet.delayed.multiplier import dominant_mode
from jaxseason._floquet.delayed.orbit import constant_history
from jaxseason._floquet.delayed.problem import Delayed
from jaxseason._floquet.delayed.survey import Survey, restricted
from jaxseason._floquet.loops import choose, put, take
from jaxseason._floquet.mesh import Mesh
from jaxseason._floquet.method import Method
from jaxseason._floquet.perron import Perron
from jaxseason._floquet.request import Quantity
from jaxseason._floquet.root import FARTHEST_ROOT, Root, decays, find_root, first_guess
from jaxseason._floquet.shapes import Array, Integers, Mask, Matrix, Reals, Vector, host
from jaxseason._floquet.spectrum import Along, Spectrum
from jaxseason._model.status import Status

_MOST_EVALUATIONS = 40
_LOOSENESS = 1e-3  # far from the root, this share of the logarithm may be in doubt


class Estimate(NamedTuple):
    value: Reals
    status: Integers
    unit: Reals  # what errors are relative to
    slack: Reals  # the relative error that the search left
    # In ln λ or in r. Each strain's stands in the row of its first entry, and the other rows are NaN.
    roots: Root


def blank_roots(batch: Batch) -> Root:
    return Root(*host.full((5, batch.system.size(batch.system.infected), batch.lanes), host.nan))


def flat_history(problem: Delayed, grid: Grid, members: Vector) -> Table:
    """As long as the folded lags need it."""
    return constant_history(members * 1.0, steps_within(grid, problem.infected_memory))


def estimate(
    quantity: Quantity, problem: Delayed, grid: Grid, orbit: Orbit, found: Survey, known: Root, goal: float
) -> Estimate:
    """To the relative error `goal`, starting from the `known` roots."""
    if quantity is Quantity.AVERAGED:
        mean = averaged_r0(restricted(found.means, ~found.waiting))
        status = host.where(mean.stable, Status.OK, Status.NO_WAY_OUT)
        return Estimate(mean.value, status, mean.value, host.where(mean.value > 0, mean.rounding, 0.0), known)
    firsts = (found.together.argmax(1) == host.arange(len(found.reach))[:, None]) & ~found.waiting
    rows, owners = host.nonzero(firsts)
    members, part = found.together[rows, :, owners].T, take(found, owners)
    begin = _r0_start if quantity is Quantity.R0 else _growth_start
    start, status, wanted = begin(
        problem.plain.period[owners], part, members, Root(*(x[rows, owners] for x in known))
    )
    roots, slack, chosen = blank_roots(problem.batch), host.zeros(len(rows)), host.flatnonzero(wanted)
    if len(chosen):
        one, folds = host.ones(len(rows)), take(problem.folds, owners)
        infected = Infected(one, 0 * one, members * 1.0, folds, part.arriving)
        strains = *take((problem, grid, orbit), owners[chosen]), *take((infected, start), chosen)
        root, status[chosen], slack[chosen] = _roots(quantity, *strains, goal)
        for into, values in zip(roots, root, strict=True):
            into[rows[chosen], owners[chosen]] = host.where(status[chosen] == Status.OK, values, host.nan)
    worst, most = host.zeros(problem.batch.lanes, int), host.zeros(problem.batch.lanes)
    host.maximum.at(worst, owners, status)
    host.maximum.at(most, owners, slack)
    best = host.fmax.reduce(roots.u, initial=-host.inf)
    if quantity is Quantity.R0:
        return Estimate(host.exp(best), worst, host.exp(best), most, roots)
    worst = host.where((worst == Status.OK) & ~host.isfinite(best), Status.NEGATIVE_TRANSFER, worst)
    return Estimate(best, worst, _growth_unit(best, problem.plain.period), most, roots)


def _growth_unit(rate: Reals, period: Reals) -> Reals:
    return host.maximum(abs(rate), 0.1 / period)


def _is_stable(transfer: Matrix) -> Mask:
    """Of a matrix with no positive entry off its diagonal."""
    stay = lanes.solve(transfer, host.ones((len(transfer), 1, 1)))
    return lanes.everywhere((stay > 0) & host.isfinite(stay))


def _r0_start(period: Reals, found: Survey, members: Array, known: Root) -> tuple[Root, Integers, Mask]:
    """For each strain: a guess, its status so far, and whether there is anything to solve."""
    means = restricted(found.means, members)
    infects, stable = means.infection.any((0, 1)), _is_stable(means.transfer)
    # Where a flow in V may lead round a cycle, its mean cannot tell whether V is stable. The search can.
    cycles = (members.sum(0) > 1) | (members * lanes.diagonal(abs(found.transfer[1:]).sum(0))).any(0)
    empties = lanes.everywhere(~members | (lanes.diagonal(found.transfer[0]) > 0))
    status = host.where(stable | (cycles & empties), Status.OK, Status.NO_WAY_OUT)
    wanted = (infects | cycles) & (status == Status.OK)
    if len(fresh := host.flatnonzero(wanted & host.isnan(known.u))):
        mean, lag = averaged_r0(take(means, fresh)), lanes.largest(found.lags % period)[fresh]
        slope = -period[fresh] * mean.turnover / (1 + mean.turnover * lag / 2)
        usual = stable[fresh] & (mean.value > 0)
        # Without new infections nothing depends on λ, so the search takes its longest strides.
        guess = first_guess(mean.value, host.where(usual, slope, host.where(infects[fresh], -1.0, -1e-9)))
        put(known, fresh, guess._replace(u=host.where(usual, guess.u, FARTHEST_ROOT)))
    return known, status, wanted


def _growth_start(period: Reals, found: Survey, members: Array, known: Root) -> tuple[Root, Integers, Mask]:
    """A new strain starts from the growth rate that its mean rates and lags would give."""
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
    """The search runs in u, for ln λ or r = origin + u / stretch."""

    origin: Reals
    stretch: Reals

    def inward(self, root: Root) -> Root:
        u, centre = ((x - self.origin) * self.stretch for x in (root.u, root.centre))
        return Root(
            u, root.slope / self.stretch, root.chord / self.stretch, centre, root.radius * self.stretch
        )

    def outward(self, root: Root) -> Root:
        return _Scaling(-self.origin * self.stretch, 1 / self.stretch).inward(root)


@dataclasses.dataclass
class _Multipliers:
    """What `find_root` evaluates. It keeps each lane's last history, from which the next search starts."""

    quantity: Quantity
    history: np.ndarray
    spread: np.ndarray
    tolerance: Reals
    scaling: _Scaling

    def spectrum(self, batch: Batch, rest: tuple, places: Integers, weight: Reals) -> Perron:
        flow = Flow(batch, *rest)
        if self.quantity is Quantity.R0:
            infected = rest[-1]._replace(infection=weight)
        else:
            origin, stretch = take(self.scaling, places)
            infected = rest[-1]._replace(growth=origin - host.log(weight) / stretch)
        guess = host.take(self.history, places, -1)
        mode = dominant_mode(flow._replace(infected=infected), guess, self.tolerance[places], _LOOSENESS)
        ends = mode.history[:, -1] / abs(mode.history).max(1)
        # No other mode is positive, so this is the dominant one.
        positive = abs(host.nansum(ends, (0, 1))) > 0.5 * host.nansum(abs(ends), (0, 1))
        log_radius = host.where(positive, mode.log_radius, host.nan)
        self.history[..., places] = host.where(host.isnan(log_radius), guess, mode.history)
        self.spread[places] = mode.spread
        return Perron(log_radius, *[mode.spread] * 4)


def _roots(
    quantity: Quantity,
    problem: Delayed,
    grid: Grid,
    orbit: Orbit,
    infected: Infected,
    start: Root,
    goal: float,
) -> tuple[Root, Integers, Reals]:
    """Each lane's root, its status, and its relative error."""
    period, one = problem.plain.period, host.ones(problem.batch.lanes)
    scaling, unit = _Scaling(0 * one, one), one
    if quantity is Quantity.GROWTH:
        stretch = lanes.largest(problem.lags.longest) + 1 / (abs(start.u) + 3 / period)
        scaling, unit = _Scaling(start.u, stretch), stretch * _growth_unit(start.u, period)
    start, rounding = scaling.inward(start), 20 * lanes.epsilon() * grid.step_count**0.5
    tolerance = host.clip(0.3 * goal * unit * abs(start.chord), rounding, 1e-3)
    history = host.array(flat_history(problem, grid, infected.members))
    method = _Multipliers(quantity, history, 0 * one, tolerance, scaling)
    along = Along(problem.batch, cast(Mesh, (grid, orbit, infected)), host.arange(len(one)))
    # The spread keeps secants off the noise. It is charged below, so the search need not test it.
    blank = Spectrum(Perron(*[one] * 5), 3 * tolerance, None)
    found = find_root(
        cast(Method, method), along, start, blank, goal * unit, host.inf, one > 0, _MOST_EVALUATIONS
    )
    root, of_r0 = scaling.outward(found.root), quantity is Quantity.R0
    last = found.spectrum.perron.log_radius
    never = of_r0 & (root.u <= -FARTHEST_ROOT)
    outcomes = [
        (found.converged | never, Status.OK),
        (of_r0 & (root.u >= FARTHEST_ROOT) & host.isfinite(last) & ~decays(last), Status.NO_WAY_OUT),
    ]
    slack = (found.distance + (method.spread + rounding) / -found.root.chord) / unit
    status = lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET)
    return root._replace(u=host.where(never, host.nan, root.u)), status, host.where(never, 0.0, slack)

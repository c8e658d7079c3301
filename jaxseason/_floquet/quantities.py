"""R0, the averaged R0 and the growth rate, each on one mesh along a known disease-free orbit."""

import functools
from typing import NamedTuple

from jaxseason._floquet import lanes, linearised, strains
from jaxseason._floquet.averages import averaged_r0
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import choose, namespace, where_needed
from jaxseason._floquet.method import Averages, Method
from jaxseason._floquet.perron import Perron
from jaxseason._floquet.request import Quantity
from jaxseason._floquet.root import FARTHEST_ROOT, Found, Root, decays, find_root, first_guess
from jaxseason._floquet.shapes import Integers, Mask, Reals
from jaxseason._floquet.spectrum import Along, Spectrum
from jaxseason._model.status import Status

_LOOSEST_GOAL = 1e-3
_FIRST_GOAL = 1e-4  # tight enough that the next mesh's shift shows the mesh's error alone


class Estimate(NamedTuple):
    value: Reals
    status: Integers
    unit: Reals  # what errors are relative to
    slack: Reals  # the relative size of the root search's last move
    rounding: Reals
    sensitivity: Reals  # the relative error of the value for each unit of error in ln ρ
    spectrum: Spectrum
    root: Root
    means: Averages
    log_survival: Reals  # ln ρ without new infections, where the means leave its sign in doubt; else NaN


class Search(NamedTuple):
    """How hard to look for a root."""

    method: Method
    finest_goal: float
    most_evaluations: int


def blank_estimate(batch: Batch, spectrum: Spectrum) -> Estimate:
    xp = batch.xp
    nan = xp.full(batch.lanes, xp.nan)
    square = xp.zeros((len(spectrum.perron.right), *spectrum.perron.right.shape))
    status = xp.full(batch.lanes, Status.NOT_DONE, int)
    means = Averages(square, square, status, square if batch.system.pulses else None)
    return Estimate(nan, status, nan, nan, nan, nan, spectrum, Root(*[nan] * 5), means, nan)


def estimate(
    quantity: Quantity, search: Search, along: Along, period: Reals, last: Estimate, goal: Reals, wanted: Mask
) -> Estimate:
    """The quantity on this mesh, starting from what the last mesh gave."""
    xp, method = namespace(wanted), search.method
    # Once a root is in hand, the means have done their work.
    fresh = ~((last.status == Status.OK) & (last.value > 0) & (quantity is Quantity.R0))
    start = where_needed(
        wanted & fresh, functools.partial(_averaged, method), (along, period, last.spectrum), last
    )
    if quantity is Quantity.AVERAGED:
        return start
    if quantity is Quantity.GROWTH:
        return where_needed(wanted, functools.partial(_growth, method), (along, period, start), start)
    unclear = (start.status == Status.NO_WAY_OUT) | (start.value == 0) | (last.log_survival > 0)
    system = along.batch.system
    test = functools.partial(_in_doubt, system.pulses_change(system.infected))
    start = where_needed(wanted & fresh & (start.means.status == Status.OK) & unclear, test, start, start)
    # If infection cannot pass round a cycle on average, it cannot at all, and R0 is 0.
    rooted = wanted & (start.status == Status.OK) & ((start.value > 0) | (start.root.u == xp.inf))
    goal = xp.maximum(xp.where(fresh, _FIRST_GOAL, xp.minimum(goal, _LOOSEST_GOAL)), search.finest_goal)
    found = find_root(
        method, along, start.root, start.spectrum, goal, search.finest_goal, rooted, search.most_evaluations
    )
    return choose(rooted, _r0(start, found, last.log_survival), start)


def _averaged(method: Method, context: tuple[Along, Reals, Spectrum], _: Mask) -> Estimate:
    along, period, spectrum = context
    xp, means = namespace(period), method.averages(*along)
    found = averaged_r0(means)
    zero, vector = xp.zeros_like(found.value), xp.zeros_like(found.right)
    deflation = spectrum.deflation and spectrum.deflation._replace(u=zero + xp.nan)
    return Estimate(
        value=found.value,
        status=xp.where((means.status == Status.OK) & ~found.stable, Status.NO_WAY_OUT, means.status),
        unit=found.value,
        slack=zero,
        rounding=xp.where(found.value > 0, found.rounding, 0.0),
        sensitivity=zero,
        spectrum=Spectrum(Perron(zero, found.right, found.left, zero + 1, vector), zero, deflation),
        root=first_guess(found.value, -found.turnover * period),
        means=means,
        log_survival=zero + xp.nan,
    )


def _in_doubt(pulsed: bool, start: Estimate, _: Mask) -> Estimate:
    """Have the search test V itself, wherever its mean cannot tell whether it is stable.

    The mean can tell if no flow in V leads round a cycle, or if a compartment does not even empty by itself.
    It never can if the infected are `pulsed`.
    """
    xp, (infection, transfer) = namespace(start.value), start.means[:2]
    flows = transfer < -linearised.ROUNDING * lanes.epsilon() * infection
    onward = strains.reach_of(flows, flows) * (1 - lanes.identity(flows))
    doubtful = lanes.anywhere(onward * lanes.transposed(onward) > 0)
    doubtful &= lanes.everywhere(lanes.diagonal(transfer) > 0)
    spreads = lanes.anywhere(infection * lanes.transposed(strains.reach_of(infection, flows)) > 0)
    one, vector = xp.ones_like(start.value), xp.ones_like(start.spectrum.perron.right)
    tested = start._replace(
        value=spreads * one,
        status=xp.full_like(start.status, Status.OK),
        unit=spreads * one,
        rounding=xp.where(start.status == Status.OK, start.rounding, 0.0),
        spectrum=start.spectrum._replace(perron=start.spectrum.perron._replace(right=vector, left=vector)),
        root=first_guess(one, -one)._replace(u=xp.where(spreads, FARTHEST_ROOT * one, xp.inf)),
    )
    return choose(doubtful | pulsed, tested, start)


def _growth(method: Method, context: tuple[Along, Reals, Estimate], _: Mask) -> Estimate:
    along, period, start = context
    xp = namespace(period)
    found = method.spectrum(*along, xp.ones_like(period))
    size = xp.maximum(abs(found.log_radius), 0.1)
    lost = (start.means.status == Status.OK) & ~(found.log_radius < xp.inf)
    return start._replace(
        value=found.log_radius / period,
        status=xp.where(lost, Status.TOLERANCE_NOT_MET, start.means.status),
        unit=xp.where(_wiped_out(found), 1.0, size) / period,
        rounding=xp.full_like(size, 8 * lanes.epsilon()),
        sensitivity=1 / size,
        spectrum=start.spectrum._replace(perron=found),
    )


def _r0(start: Estimate, found: Found, survival_before: Reals) -> Estimate:
    xp = namespace(found.distance)
    value, rootless = xp.exp(found.root.u), found.root.u >= FARTHEST_ROOT
    survival = xp.where(rootless, found.spectrum.perron.log_radius, xp.nan)
    # Its sign counts once two meshes agree on it, with room to spare.
    agreed = ~decays(abs(survival) / 2 - abs(survival - survival_before))
    outcomes = [
        (found.converged, Status.OK),
        (~xp.isfinite(survival), Status.TOLERANCE_NOT_MET),
        (~agreed | ~xp.isfinite(survival_before), Status.NOT_DONE),
        (~decays(survival), Status.NO_WAY_OUT),
        (start.value == 0, Status.OK),
    ]
    at_root = start._replace(
        value=value,
        unit=value,
        slack=found.distance,
        sensitivity=-1 / found.root.chord,
        spectrum=found.spectrum,
        root=found.root,
    )
    outcome = choose(rootless, start, at_root)._replace(
        status=lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET), log_survival=survival
    )
    zero = xp.zeros_like(value)
    return choose(
        _wiped_out(found.spectrum.perron), start._replace(value=zero, unit=zero, rounding=zero), outcome
    )


def _wiped_out(found: Perron) -> Mask:
    """Whether pulses end every chain of infection, as they then do whatever λ is."""
    return found.log_radius == -namespace(found.log_radius).inf

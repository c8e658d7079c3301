"""R0, the averaged R0 and the growth rate, each on one mesh along a known disease-free orbit."""

import functools
from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.averages import averaged_r0
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.loops import choose, namespace, where_needed
from jaxseason._floquet.method import Averages, Method
from jaxseason._floquet.perron import Perron
from jaxseason._floquet.request import Quantity
from jaxseason._floquet.root import FARTHEST_ROOT, Found, Root, find_root, first_guess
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


class Search(NamedTuple):
    """How hard to look for a root."""

    method: Method
    finest_goal: float
    most_evaluations: int


def blank_estimate(batch: Batch, spectrum: Spectrum) -> Estimate:
    xp = batch.xp
    nan, no = xp.full(batch.lanes, xp.nan), xp.zeros(batch.lanes, bool)
    square = xp.zeros((len(spectrum.perron.right), *spectrum.perron.right.shape))
    status = xp.full(batch.lanes, Status.NOT_DONE, int)
    return Estimate(
        nan, status, nan, nan, nan, nan, spectrum, Root(*[nan] * 5), Averages(square, square, status, no, no)
    )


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
    # If infection cannot pass round a cycle on average, it cannot at all, and R0 is 0.
    rooted = wanted & (start.status == Status.OK) & (start.value > 0)
    goal = xp.maximum(xp.where(fresh, _FIRST_GOAL, xp.minimum(goal, _LOOSEST_GOAL)), search.finest_goal)
    found = find_root(
        method, along, start.root, start.spectrum, goal, search.finest_goal, rooted, search.most_evaluations
    )
    return choose(rooted, _r0(start, found), start)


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
    )


def _growth(method: Method, context: tuple[Along, Reals, Estimate], _: Mask) -> Estimate:
    along, period, start = context
    xp = namespace(period)
    found = method.spectrum(*along, xp.ones_like(period))
    size = xp.maximum(abs(found.log_radius), 0.1)
    lost = (start.means.status == Status.OK) & ~xp.isfinite(found.log_radius)
    return start._replace(
        value=found.log_radius / period,
        status=xp.where(lost, Status.TOLERANCE_NOT_MET, start.means.status),
        unit=size / period,
        rounding=xp.full_like(size, 8 * lanes.epsilon()),
        sensitivity=1 / size,
        spectrum=start.spectrum._replace(perron=found),
    )


def _r0(start: Estimate, found: Found) -> Estimate:
    value = namespace(found.distance).exp(found.root.u)
    endless = found.rising & (found.root.u >= FARTHEST_ROOT)
    outcomes = [(found.converged, Status.OK), (endless, Status.NO_WAY_OUT)]
    return start._replace(
        value=value,
        status=lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET),
        unit=value,
        slack=found.distance,
        sensitivity=-1 / found.root.chord,
        spectrum=found.spectrum,
        root=found.root,
    )

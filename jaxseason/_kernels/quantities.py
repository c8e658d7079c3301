"""R0, the averaged R0 and the growth rate, each on one mesh along a known disease-free orbit."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseason._core.status import Status
from jaxseason._kernels import lanes, linearised
from jaxseason._kernels.averages import Averages, averaged_r0, averages
from jaxseason._kernels.batch import Batch
from jaxseason._kernels.mesh import Mesh
from jaxseason._kernels.perron import Perron
from jaxseason._kernels.root import Root, find_root, first_guess
from jaxseason._kernels.scheme import Scheme

_LOOSEST_GOAL = 1e-3


class Quantity(enum.Enum):
    R0 = "r0"
    AVERAGED = "r0_averaged"
    GROWTH = "growth_rate"


class Setting(NamedTuple):
    batch: Batch
    scheme: Scheme
    mesh: Mesh
    period: Array
    y: Array
    rtol: Array
    most_evaluations: int


class Estimate(NamedTuple):
    value: Array
    status: Array
    unit: Array  # what errors are relative to
    slack: Array  # the relative error left by the root search
    rounding: Array
    sensitivity: Array  # the relative error of the value for each unit of error in ln ρ
    spectrum: Perron
    root: Root
    means: Averages


def blank_estimate(size: int, width: int) -> Estimate:
    nan, no = jnp.full(width, jnp.nan), jnp.zeros(width, bool)
    vector, square = jnp.zeros((size, width)), jnp.zeros((size, size, width))
    status = jnp.full(width, Status.NOT_DONE, int)
    spectrum, means = Perron(nan, vector, vector, nan, vector), Averages(square, square, status, no, no)
    return Estimate(nan, status, nan, nan, nan, nan, spectrum, Root(*[nan] * 5), means)


def estimate(quantity: Quantity, at: Setting, last: Estimate, goal: Array, wanted: Array) -> Estimate:
    """The quantity on this mesh, starting from what the last mesh gave."""
    if quantity is Quantity.AVERAGED:
        return _averaged(at, last)
    if quantity is Quantity.GROWTH:
        return _growth(at, last)
    # Once a root is in hand, the means have done their work.
    fresh = ~((last.status == Status.OK) & (last.value > 0))
    start = lax.cond(
        (wanted & fresh).any(), lambda: lanes.choose(fresh, _averaged(at, last), last), lambda: last
    )
    return _r0(at, start, jnp.where(fresh, _LOOSEST_GOAL, goal.clip(max=_LOOSEST_GOAL)), wanted)


def _spectrum(at: Setting, infection: Array) -> Perron:
    system = at.batch.system
    dynamics = linearised.dynamics_of(at.batch, infection, jnp.ones(1))
    return at.scheme.monodromy(dynamics, at.mesh, at.y, system.size(system.infected))


def _averaged(at: Setting, last: Estimate) -> Estimate:
    means = averages(at.batch, at.scheme, at.mesh, at.period, at.y)
    found = averaged_r0(means)
    zero, vector = jnp.zeros_like(found.value), jnp.zeros_like(found.right)
    return Estimate(
        value=found.value,
        status=jnp.where((means.status == Status.OK) & ~found.stable, Status.NO_WAY_OUT, means.status),
        unit=found.value,
        slack=zero,
        rounding=jnp.where(found.value > 0, found.rounding, 0.0),
        sensitivity=zero,
        spectrum=Perron(zero, found.right, found.left, zero + 1, vector),
        root=first_guess(found.value, -found.turnover * at.period),
        means=means,
    )


def _growth(at: Setting, last: Estimate) -> Estimate:
    means = averages(at.batch, at.scheme, at.mesh, at.period, at.y)
    spectrum = _spectrum(at, jnp.ones(1))
    size = jnp.maximum(jnp.abs(spectrum.log_radius), 1)
    lost = (means.status == Status.OK) & ~jnp.isfinite(spectrum.log_radius)
    return last._replace(
        value=spectrum.log_radius / at.period,
        status=jnp.where(lost, Status.TOLERANCE_NOT_MET, means.status),
        unit=size / at.period,
        slack=jnp.zeros_like(size),
        rounding=jnp.full_like(size, 8 * lanes.epsilon(size)),
        sensitivity=1 / size,
        spectrum=spectrum,
        means=means,
    )


def _r0(at: Setting, start: Estimate, goal: Array, wanted: Array) -> Estimate:
    # If infection cannot pass round a cycle on average, it cannot at all, and R0 is 0.
    rooted = wanted & (start.status == Status.OK) & (start.value > 0)
    finest = 0.2 * at.rtol
    found = find_root(
        lambda u: _spectrum(at, jnp.exp(-u)),
        start.root,
        start.spectrum,
        jnp.maximum(goal, finest),
        finest,
        rooted,
        at.most_evaluations,
    )
    value = jnp.exp(found.root.u)
    endless = found.rising & (found.root.u >= 80)
    failure = jnp.where(endless, Status.NO_WAY_OUT, Status.TOLERANCE_NOT_MET)
    solved = start._replace(
        value=value,
        status=jnp.where(found.converged, Status.OK, failure).astype(int),
        unit=value,
        slack=found.distance,
        sensitivity=-1 / found.root.chord,
        spectrum=found.spectrum,
        root=found.root,
    )
    return jax.tree.map(lambda a, b: jnp.where(rooted, a, b), solved, start)

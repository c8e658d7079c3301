"""R0, the averaged R0 and the growth rate, each on one mesh along a known disease-free orbit."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.averages import Averages, averaged_r0, averages
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.mesh import Mesh
from jaxseason._floquet.perron import Perron
from jaxseason._floquet.root import Found, Root, find_root, first_guess
from jaxseason._floquet.scheme import Scheme
from jaxseason._model.status import Status

_LOOSEST_GOAL = 1e-3
_FIRST_GOAL = 1e-4  # tight enough that the next mesh's shift shows the mesh's error alone


class Quantity(enum.IntEnum):
    """It is an argument of the compiled kernels, so one compilation serves all three."""

    R0 = 0
    AVERAGED = 1
    GROWTH = 2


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


def estimate(quantity: Array, at: Setting, last: Estimate, goal: Array, wanted: Array) -> Estimate:
    """The quantity on this mesh, starting from what the last mesh gave."""
    rooted, growth = quantity == Quantity.R0, quantity == Quantity.GROWTH
    # Once a root is in hand, the means have done their work.
    fresh = ~(rooted & (last.status == Status.OK) & (last.value > 0))
    start = lax.cond((wanted & fresh).any(), lambda: lanes.choose(fresh, _averaged(at), last), lambda: last)
    # If infection cannot pass round a cycle on average, it cannot at all, and R0 is 0.
    rooted &= wanted & (start.status == Status.OK) & (start.value > 0)
    finest = 0.1 * at.rtol
    found = find_root(
        lambda u: _spectrum(at, jnp.exp(-u)),
        # The growth rate is one evaluation, at λ = 1.
        start.root._replace(u=jnp.where(growth, 0.0, start.root.u)),
        start.spectrum,
        jnp.maximum(jnp.where(fresh, _FIRST_GOAL, goal.clip(max=_LOOSEST_GOAL)), finest),
        finest,
        rooted | (wanted & growth),
        jnp.where(growth, 1, at.most_evaluations),
    )
    grown = _growth(start, found.spectrum, at.period)
    return lanes.choose(growth, grown, lanes.choose(rooted, _r0(start, found), start))


def _spectrum(at: Setting, infection: Array) -> Perron:
    system = at.batch.system
    dynamics = linearised.dynamics_of(at.batch, infection, jnp.ones(1))
    return at.scheme.monodromy(dynamics, at.mesh, at.y, system.size(system.infected))


def _averaged(at: Setting) -> Estimate:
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


def _growth(start: Estimate, spectrum: Perron, period: Array) -> Estimate:
    size = jnp.maximum(jnp.abs(spectrum.log_radius), 0.1)
    lost = (start.means.status == Status.OK) & ~jnp.isfinite(spectrum.log_radius)
    return start._replace(
        value=spectrum.log_radius / period,
        status=jnp.where(lost, Status.TOLERANCE_NOT_MET, start.means.status),
        unit=size / period,
        rounding=jnp.full_like(size, 8 * lanes.epsilon(size)),
        sensitivity=1 / size,
        spectrum=spectrum,
    )


def _r0(start: Estimate, found: Found) -> Estimate:
    value = jnp.exp(found.root.u)
    endless = found.rising & (found.root.u >= 80)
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

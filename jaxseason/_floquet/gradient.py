"""Gradients by implicit differentiation: of the root through the Perron vectors, and of the orbit.

A backward lap gives the change of ln ρ with every parameter and with the orbit's starting point. A second
one, from the orbit's periodic condition, turns the latter into changes with the parameters too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._floquet import lanes, linearised, strains
from jaxseason._floquet.adjoint import Cotangent, Objective
from jaxseason._floquet.batch import Batch, Static, gradient_kernel
from jaxseason._floquet.loops import choose, iterate, namespace, where_needed
from jaxseason._floquet.mesh import Mesh
from jaxseason._floquet.orbit import Orbit
from jaxseason._floquet.problem import Problem, starting_state
from jaxseason._floquet.quantities import Estimate
from jaxseason._floquet.request import Quantity, Request
from jaxseason._floquet.shapes import Array, Index, Mask, Reals, Slopes, Vector

Adjoint = Callable[..., Cotangent]

_SLOW = 1e-15  # a pace at which only the means of F and V matter
_TIPPED = 0.1  # as an elasticity. A true imbalance gives thousands, and rounding next to nothing


class Gradient(NamedTuple):
    slopes: Slopes
    closing: Vector  # the periodic cotangent of the orbit


class Laps(NamedTuple):
    """What backward laps have gathered."""

    direct: Vector  # the cotangent of y at t = 0, before the orbit is closed
    slopes: Slopes
    infection: Reals
    endless: Slopes  # see `_without_endless`


def gradient(
    request: Request,
    adjoint: Adjoint,
    problem: Problem,
    mesh: Mesh,
    orbit: Orbit,
    found: Estimate,
    wanted: Mask,
) -> Gradient:
    """Each lane's derivative of its value by the leaves `request.wrt`."""
    batch, xp, quantity = problem.batch, problem.batch.xp, request.quantity
    seasonal, size = linearised.is_seasonal(batch), len(found.means.transfer)
    zero = (found.value == 0) & (quantity is not Quantity.GROWTH)
    y, response = nudged(problem, orbit)

    def one_lap(context: tuple, last: Laps, _: Mask, column: Index) -> tuple[Laps, Mask]:
        batch, mesh, period, orbit, y, response, found, zero = context
        # After the objective's laps, one closes the orbit, and one more follows what a population conserves.
        columns = xp.where(zero, size, 1)
        direct, conserved = column < columns, column > columns
        y, response = choose(conserved, (orbit.y, _horizon() * orbit.memory), (y, response))
        closing = ~direct * lanes.apply(lanes.transposed(response), last.direct)
        aim = _objective(quantity, period, found, zero, column)
        back = adjoint(batch, mesh, Static(request.wrt), aim, y, closing)
        laps = last._replace(
            direct=last.direct + direct * back.y,
            slopes=_plus(last.slopes, back.slopes),
            infection=last.infection + back.infection,
        )
        laps = choose(conserved, last._replace(endless=back.slopes), laps)
        return laps, column + 1 < columns + seasonal * (1 + orbit.closed)

    slopes = _zeros(batch, request)
    context = batch, mesh, problem.period, orbit, y, response, found, zero
    laps = iterate(one_lap, context, Laps(xp.zeros_like(y), slopes, xp.zeros(batch.lanes), slopes), wanted)
    stretch = -found.value if quantity is Quantity.GROWTH else xp.zeros(batch.lanes)
    if quantity is Quantity.GROWTH:
        scale = 1 / problem.period
    else:
        scale = found.value / (
            laps.infection * _objective(quantity, problem.period, found, zero, 0).infection
        )
    slopes = whole_slopes(request, problem, orbit, laps, stretch, found.unit / scale)
    # R0 = 0 has no derivative by a parameter that would close a cycle of infection.
    slopes = tuple(xp.where(zero, xp.where(x == 0, 0.0, xp.nan), scale * x) for x in slopes)
    slopes = tuple(xp.where(xp.isfinite(x), x, xp.nan) for x in slopes)
    return Gradient(slopes, seasonal * lanes.apply(lanes.transposed(response), laps.direct))


def whole_slopes(
    request: Request, problem: Problem, orbit: Orbit, laps: Laps, stretch: Reals, unit: Reals
) -> Slopes:
    """`stretch` is the period's cotangent, and `unit` the slope of an elasticity of 1 by a value of 1."""
    slopes = _plus(laps.slopes, outside_laps(request, problem, orbit, laps.direct, stretch))
    seasonal = linearised.is_seasonal(problem.batch)
    endless = laps.endless if seasonal else _endless_at_rest(request, problem, orbit, laps.direct)
    return _without_endless(request, problem, slopes, endless, unit)


def nudged(problem: Problem, orbit: Orbit) -> tuple[Vector, jax.Array]:
    """The orbit's start and response as the gradient must see them.

    Where the parameters decide how a closed population shares itself out, the start's distance from the orbit
    acts as a faint, lasting push, which the conserved directions gather for a long time.
    """
    horizon = _horizon() * (1.0 if linearised.is_seasonal(problem.batch) else problem.period)
    response = orbit.damped_response
    y = orbit.y + orbit.closed * lanes.apply(response, problem.start - orbit.y) / horizon
    return y, response + horizon * orbit.memory


def _horizon() -> float:
    """In periods."""
    return lanes.epsilon() ** -0.45


def _endless_at_rest(request: Request, problem: Problem, orbit: Orbit, direct: Vector) -> Slopes:
    """The part of the slopes that grows with the horizon, where the orbit is an equilibrium."""

    def gathered(context: tuple[Batch, Reals, Orbit, Vector], _: Mask) -> Slopes:
        batch, period, orbit, direct = context
        of_rates = _horizon() * period * lanes.apply(lanes.transposed(orbit.memory), direct)
        return _pull_back(batch, Static(request.wrt), period, orbit.y, 0 * direct, of_rates, 0 * period)

    batch = problem.batch
    return where_needed(
        orbit.closed, gathered, (batch, problem.period, orbit, direct), _zeros(batch, request)
    )


def _without_endless(
    request: Request, problem: Problem, slopes: Slopes, endless: Slopes, unit: Reals
) -> Slopes:
    """NaN by a parameter that tips the balance of a closed population, whose size then drifts without end.

    `endless` is the part of the slopes that grows with the horizon. Where it is small, it is the mesh's own
    drift, and is taken out.
    """
    xp = problem.batch.xp

    def checked(k: int, slope: Array, part: Array) -> Array:
        leaf = problem.batch.leaf(k)
        effect = abs(part * xp.where(leaf == 0, 1 / problem.period, leaf))
        tipped = (effect > _TIPPED * abs(unit)) & (abs(part) > _TIPPED * abs(slope))
        return xp.where(tipped, xp.nan, slope - part)

    return tuple(map(checked, request.wrt, slopes, endless))


def outside_laps(request: Request, problem: Problem, orbit: Orbit, direct: Vector, stretch: Reals) -> Slopes:
    """What the parameters do through the initial state, an equilibrium, and the period's length."""
    y, response = nudged(problem, orbit)
    of_start, of_rates = (lanes.apply(lanes.transposed(m), direct) for m in (orbit.memory, response))
    return _pull_back(problem.batch, Static(request.wrt), problem.period, y, of_start, of_rates, stretch)


@gradient_kernel
def _pull_back(
    batch: Batch,
    wrt: Static[tuple[int, ...]],
    period: Reals,
    y: Vector,
    of_start: Vector,
    of_rates: Vector,
    of_period: Reals,
) -> Slopes:
    system, start = batch.system, functools.partial(starting_state, batch.system, 0.0)
    cotangent = linearised.parted(system, system.uninfected, of_start), of_period
    slopes = batch.pull_back(
        lambda inputs, _: (start(inputs), system.period(inputs)), wrt.value, cotangent, period
    )[0]
    if len(y) and not linearised.is_seasonal(batch):
        return _plus(slopes, linearised.pull_back_drift(batch, wrt.value, period / 2, y, of_rates))
    return slopes


def _objective(
    quantity: Quantity, period: Reals, found: Estimate, zero: Mask, column: Index | int
) -> Objective:
    """Where R0 is 0, the objective is the new infections, from one compartment, that would close a cycle."""
    xp, perron, averaged = namespace(period), found.spectrum.perron, quantity is Quantity.AVERAGED
    one = xp.ones_like(period)
    pace = _SLOW * one if averaged else one
    infection = pace if quantity is Quantity.GROWTH else pace / found.value
    usual = Objective(infection, pace, perron.left * (column == 0), perron.right, period, zero | averaged)
    if xp is not jnp and not zero.any():
        return usual
    # The lap that closes the orbit comes after the last column. It has no objective, but x must not be 0.
    size = len(usual.right)
    right = (xp.arange(size) == column % size)[:, None] * one
    upstream = (column < size) * lanes.apply(lanes.transposed(strains.reach_of(*found.means[:2])), right)
    return choose(zero, Objective(_SLOW * one, 0 * one, upstream, right, period, zero), usual)


def _zeros(batch: Batch, request: Request) -> Slopes:
    return tuple(batch.xp.zeros((*batch.code.leaves[k].shape, batch.lanes)) for k in request.wrt)


def _plus(a: Slopes, b: Slopes) -> Slopes:
    return tuple(x + y for x, y in zip(a, b, strict=True))

"""R0 or the growth rate to second order in the parameters θ, by implicit differentiation on one mesh.

The orbit's start y and the Perron vector x solve

    G = P(y, θ) − y + Π (start − y) = 0,      W(λ, y, θ) x / wᵀW x = x,

where Π projects on what a closed population conserves, and w is the left Perron vector. One period map in
forward mode gives their Jacobian, and so the first derivatives of y, x and λ. Along those, the Lagrangian

    L = ln wᵀW x + μᵀG,      μᵀ = −(∂ ln wᵀW x/∂y) (∂G/∂y)⁻¹,

agrees with ln ρ to second order (Wigner's 2n + 1 rule). So a second period map, differentiated twice, gives
the Hessian, and no equation for second derivatives is solved.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import Shared
from jaxseason._floquet.batching.shapes import Array, Breakpoints, Matrix, Reals, Vector
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import Linearised, march
from jaxseason._floquet.problem.mesh import Mesh, Step
from jaxseason._floquet.problem.moving_mesh import moving
from jaxseason._floquet.problem.problem import starting_state
from jaxseason._tracing.roots import with_held_roots

# One step of the orbit's unknowns and x together, and the logarithm of a factor that it has left out of x.
Advance = Callable[[Coordinates, Linearised, Step, Vector], tuple[Vector, Reals]]

# Two jumps at one instant that move apart leave no second derivative. Their separation is computed exactly,
# while the drift of a conserved total holds discretisation error, so it weighs more in the `defect`.
_PARTING_WEIGHT = 1e4


class Centre(NamedTuple):
    """The solution about which the value is expanded."""

    wrt: Static[tuple[int, ...]]
    is_rate: Static[bool]  # the value is the growth rate, and not R0
    infection: Reals  # the factor on F
    right: Vector
    left: Vector
    memory: Matrix  # Π


class Expansion(NamedTuple):
    """Each holds the gradient, and then the rows of the Hessian, by the entries of the leaves `wrt`."""

    value: Array
    defect: Array  # not 0 if breakpoints move apart, or if a closed population drifts


class _Period(NamedTuple):
    residual: Vector  # G
    direction: Vector  # W x / wᵀW x
    log_growth: Reals  # ln wᵀW x
    length: Reals
    defect: Reals


def expansion(
    batch: Batch,
    mesh: Mesh,
    breakpoints: Breakpoints,
    y: Vector,
    centre: Centre,
    coordinates: Callable[[Batch, Vector], Coordinates],
    advance: Advance,
) -> Expansion:
    wrt, left = centre.wrt.value, centre.left / lanes.total(centre.left * centre.right)
    batch = dataclasses.replace(
        batch, code=dataclasses.replace(batch.code, system=with_held_roots(batch.system))
    )
    origin = jnp.zeros(sum(math.prod(batch.code.leaves[k].shape) for k in wrt))

    def period(change: Array, of_root: Reals, of_y: Vector, of_x: Vector) -> _Period:
        """With θ, ln λ, y and x moved by these amounts."""
        moved, start = _moved(batch, wrt, change), y + of_y
        steps, parting = moving(moved, wrt, mesh, breakpoints)
        infection, length = centre.infection * jnp.exp(-of_root), moved.map(moved.system.period)
        end, x, log_factor = _carried(
            coordinates(moved, start), steps, infection, centre.right + of_x, advance
        )
        drift = end - start
        if not linearised.is_seasonal(batch):
            drift = length * linearised.disease_free_rates(moved, length / 2, start)
        leak = lanes.total(lanes.uneven(y) * lanes.apply(centre.memory, drift))
        return _Period(
            drift + lanes.apply(centre.memory, _initial_state(moved) - start),
            x / lanes.total(left * x),
            log_factor + jnp.log(lanes.total(left * x)),
            length,
            _PARTING_WEIGHT * parting / length + leak / (lanes.total(abs(y)) + lanes.least_size()),
        )

    by_change, by_root, by_y, by_x = _jacobians(period, len(origin), len(y), len(left))
    response = lanes.solve(-by_y.residual, lanes.identity(y)) if len(y) else by_y.residual
    multiplier = lanes.apply(lanes.transposed(response), by_y.log_growth)
    y_slopes = lanes.product(response, by_change.residual)
    log_slopes = by_change.log_growth + lanes.apply(lanes.transposed(by_change.residual), multiplier)
    root_slopes = 0 * log_slopes if centre.is_rate.value else -log_slopes / by_root.log_growth
    pushes = by_change.direction + lanes.product(by_y.direction, y_slopes) + by_root.direction * root_slopes
    x_slopes = lanes.solve(lanes.identity(left) - by_x.direction, pushes)

    def to_second_order(change: Array) -> tuple[Reals, Reals]:
        of_root = lanes.total(root_slopes * change[:, None])
        found = period(change, of_root, *(lanes.apply(x, change[:, None]) for x in (y_slopes, x_slopes)))
        lagrangian = found.log_growth + lanes.total(multiplier * found.residual)
        if centre.is_rate.value:
            return lagrangian / found.length, found.defect
        newton = (lax.stop_gradient(lagrangian) - lagrangian) / by_root.log_growth[0]
        return jnp.exp(of_root + newton) / centre.infection, found.defect

    def gradients(change: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        found = jax.jacfwd(to_second_order)(change)
        return found, found

    second, first = jax.jacfwd(gradients, has_aux=True)(origin)
    rows = (jnp.concatenate([a[:, None], b], 1) for a, b in zip(first, second, strict=True))
    return Expansion(*(jnp.moveaxis(x, 0, -1) for x in rows))


def _jacobians(period: Callable[..., _Period], changes: int, uninfected: int, infected: int) -> list[_Period]:
    """By each of its four arguments, whose entries lie along the axis before the lanes."""
    ends = [changes, changes + 1, changes + 1 + uninfected]

    def flat(entries: Array) -> _Period:
        change, of_root, of_y, of_x = jnp.split(entries, ends)
        return period(change, of_root, of_y[:, None], of_x[:, None])

    whole = jax.jacfwd(flat)(jnp.zeros(ends[-1] + infected))
    parts = [jnp.split(x.swapaxes(-1, -2), ends, -2) for x in whole]
    return [_Period(*columns) for columns in zip(*parts, strict=True)]


def _moved(batch: Batch, wrt: tuple[int, ...], change: Array) -> Batch:
    first, values, start = list(batch.first.value), list(batch.values), 0
    for k in wrt:
        shape = batch.code.leaves[k].shape
        part, start = change[start : start + math.prod(shape)].reshape(shape), start + math.prod(shape)
        if k in batch.swept:
            values[batch.swept.index(k)] += part[..., None]
        else:
            first[k] += part
    return dataclasses.replace(batch, first=Shared(tuple(first)), values=tuple(values))


def _initial_state(batch: Batch) -> Vector:
    parts = batch.map(lambda inputs: starting_state(batch.system, 0.0, inputs))
    return linearised.stacked(batch.system, batch.system.uninfected, parts, batch.lanes)


def _carried(
    orbit: Coordinates, mesh: Mesh, infection: Reals, x: Vector, advance: Advance
) -> tuple[Vector, Vector, Reals]:
    """y and x a period later, and the logarithm of the factor that has been taken out of x."""
    flow = Linearised(orbit.scaled, infection)
    is_infected = (jnp.arange(flow.split + len(x)) >= flow.split)[:, None]

    def one_step(step: Step, z: Vector, log_factor: Reals) -> tuple[Vector, Reals]:
        z, left_out = advance(orbit, flow, step, z)
        size = lax.stop_gradient(lanes.total(abs(z[flow.split :])))
        return z / jnp.where(is_infected, size, 1.0), log_factor + left_out + jnp.log(size)

    z, log_factor = march(flow, mesh, one_step, jnp.concatenate([orbit.origin, x]), jnp.zeros_like(infection))
    z, x = z[: flow.split], z[flow.split :]
    return orbit.closed(z, jnp.full_like(z, jnp.inf)) if orbit.has_scales else z, x, log_factor

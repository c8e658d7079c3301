"""Implicit differentiation, where the uninfected are too many for the matrix M of their period map.

The cotangent μ of the orbit's start is closed by (1 − M)⁻ᵀ μ in a Krylov space. In a closed population M has
an eigenvalue of 1. There the orbit is taken to be that of y = P(y) + σ (start − y), for a faint pull σ
towards the initial state, which has the same limit and a derivative everywhere.
"""

import dataclasses

from jaxseason._floquet.batching.batch import Static
from jaxseason._floquet.batching.shapes import Mask, Reals, Vector, host
from jaxseason._floquet.methods.adjoint import Cotangent
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.methods.matrix_free import MatrixFree
from jaxseason._floquet.orbits.many import MOST_DIMENSIONS, derivative_of_period_map
from jaxseason._floquet.orbits.newton_picard import orbit_scale
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.mesh import UniformMesh
from jaxseason._floquet.quantities.gradient import Aim, memory_horizon, plus, through_set_up, without_endless
from jaxseason._floquet.quantities.quantity import Gradient, OnMesh
from jaxseason._floquet.spectral.krylov import Operator, Space, arnoldi

_RESIDUAL = 1e-8  # of a linear solve, as a share of its right side


def gradient_by_products(
    method: MatrixFree, wrt: tuple[int, ...], here: OnMesh[UniformMesh], aim: Aim, wanted: Mask
) -> Gradient:
    problem, (batch, mesh, y), zero = here.problem, here.along, 0 * here.along.y
    read = method.orbit_leaves(batch) if linearised.is_seasonal(batch) else linearised.orbit_leaves(batch)
    moves_orbit, closed = not read.isdisjoint(wrt), here.orbit.closed & wanted
    if moves_orbit:
        batch = dataclasses.replace(batch, code=dataclasses.replace(batch.code, moving=True))
    pull, scale = closed / memory_horizon(), orbit_scale(y[None, None], problem.start)[0, 0]
    along = Along(batch, mesh, y)
    if moves_orbit and closed.any():
        tangent = derivative_of_period_map((problem.batch, mesh), None, y[None, None])
        space = _resolving(lambda x: tangent(x[None, None])[0, 0], problem.start - y, scale, pull, closed)
        along = along._replace(y=y + host.where(closed, pull * _solution(space, pull), 0.0))
    back = method.adjoint(along, wrt, aim.objective, zero)
    gradients, of_start, endless = back.gradients, zero, None

    def of_orbit(along: Along[UniformMesh], wrt: tuple[int, ...], closing: Vector) -> Cotangent:
        return method.adjoint(along, wrt, aim.objective._replace(left=0 * aim.objective.left), closing)

    if moves_orbit:
        space = _resolving(lambda x: of_orbit(along, (), x).y, back.y, 1 / scale, pull, wanted)
        closing = _solution(space, pull)
        gradients, of_start = plus(gradients, of_orbit(along, wrt, closing).gradients), pull * closing
        if closed.any():  # the part of the cotangent that grows as 1/σ
            growing = 2 * (closing - space.vector(space.resolved(1 + 2 * pull)))
            endless = of_orbit(along._replace(y=y), wrt, growing).gradients
    factor, of_period = aim.chain_rule(problem.period, back.infection)
    if moves_orbit:  # the orbit depends on the period, so this holds too if only that is differentiated
        gradients = plus(
            gradients, through_set_up(batch, Static(wrt), problem.period, y, of_start, zero, of_period)
        )
    if endless is not None:
        gradients = without_endless(wrt, problem, gradients, endless, aim.unit / factor)
    return Gradient(tuple(host.where(host.isfinite(x), factor * x, host.nan) for x in gradients), zero)


def _resolving(operator: Operator, right: Vector, scale: Vector, pull: Reals, wanted: Mask) -> Space:
    return arnoldi(
        operator, right, scale, lambda x: ~wanted | x.resolves(1 + pull, _RESIDUAL), MOST_DIMENSIONS
    )


def _solution(space: Space, pull: Reals) -> Vector:
    """(1 + σ − operator)⁻¹ times the right side, or NaN."""
    return host.where(space.resolves(1 + pull, _RESIDUAL), space.vector(space.resolved(1 + pull)), host.nan)

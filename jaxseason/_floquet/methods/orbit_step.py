"""One Radau IIA step of the orbit's unknowns z, with its derivative, its error and the path between its ends.

A population's stages share one scale. But where development stops, as in the cold, each dies at its own rate,
and the one that falls decades behind may be all that is left a season later. So in a step in which little
flows into a stage, it is followed as a logarithm too: the step solves for u, where w = w₀ exp(u).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Array, Matrix, Reals, StageVectors, Vector
from jaxseason._floquet.batching.sparse import Sparse
from jaxseason._floquet.methods import radau
from jaxseason._floquet.methods.features import DensePath, cubic_path
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.mesh import Nodes, Step
from jaxseason._tracing.staging import staged

_NEWTON_STEPS_OF_A_SCALE = 30  # far from the solution, each changes an exponential by only a factor of e
_UNFED = 0.1  # the most that flows into a stage in a step, as a share of it


class StepVariables(NamedTuple):
    """The u that a step solves for. It is z itself, except in the rows that are `logged`."""

    opening: Vector  # z
    logged: Array | None = None

    @property
    def start(self) -> Vector:
        return self.opening if self.logged is None else jnp.where(self.logged, 0.0, self.opening)

    def unknowns(self, u: Array) -> Array:
        """z."""
        return u if self.logged is None else jnp.where(self.logged, self.opening * jnp.exp(u), u)

    def stretch(self, z: Array) -> Array:
        """dz/du."""
        return jnp.ones_like(z) if self.logged is None else jnp.where(self.logged, z, 1.0)

    def linearised(
        self, z: StageVectors, rates: StageVectors, jacobians: Sparse
    ) -> tuple[StageVectors, Sparse]:
        """Those of u, from those of z."""
        if self.logged is None:
            return rates, jacobians
        stretch, (pattern, entries) = self.stretch(z), jacobians
        rates, on_diagonal = rates / stretch, (pattern.rows == pattern.columns)[:, None]
        entries *= stretch[:, pattern.columns] / stretch[:, pattern.rows]
        return rates, Sparse(pattern, entries - on_diagonal * (self.logged * rates)[:, pattern.rows])


class OrbitStep(NamedTuple):
    nodes: Nodes
    variables: StepVariables
    increments: StageVectors  # of u
    jacobians: Sparse | None  # of u, if the orbit moves

    def path(self, orbit: Coordinates) -> DensePath:
        variables = self.variables
        signed = orbit.is_scale if variables.logged is None else orbit.is_scale | variables.logged
        cubic = cubic_path(variables.start, radau.coefficients(self.increments), signed)
        return lambda share: [orbit.uninfected(variables.unknowns(u)) for u in cubic(share)]

    def derivative(self, solve: radau.StageSolver, matrix: Matrix) -> Matrix:
        """The step's derivative times this matrix."""
        before, after = (
            self.variables.stretch(z)[:, None] for z in (self.variables.opening, self.nodes.states[-1])
        )
        return after * radau.linear_stages(solve, matrix / before)[-1]

    def error(self, orbit: Coordinates, step: Step, solve: radau.StageSolver) -> Vector:
        """Of u."""
        z = self.variables.opening
        slope = linearised.disease_free_rates(orbit.scaled, step.time(0.0), z) / self.variables.stretch(z)
        return radau.local_error(solve, step.length, slope, self.increments)


def node_times(step: Step) -> Vector:
    return step.time(jnp.array(radau.FRACTIONS)[:, None])


def deepest_fall() -> float:
    """Of a logged stage in one step. Its change is added to it, which leaves a deeper one few digits."""
    return -0.22 * math.log(lanes.epsilon())


def orbit_step(orbit: Coordinates, step: Step, z: Vector) -> OrbitStep:
    times, weights, still = node_times(step), tuple(radau.COUPLING[-1]), jnp.zeros((3, *z.shape))
    if not linearised.is_seasonal(orbit.batch):
        return OrbitStep(Nodes(times, z + still, weights, still[-1]), StepVariables(z), still, None)
    at_nodes = staged(
        functools.partial(jax.vmap(functools.partial(_finite_jacobian, orbit.scaled)), times), still
    )
    variables = StepVariables(z)
    if orbit.has_siblings.any():
        logged = _unfed(step, z, *at_nodes(z + still)) & orbit.has_siblings[:, None]
        variables = StepVariables(jnp.where(logged, jnp.maximum(z, orbit.least_stage), z), logged)

    def linearised_at(u: StageVectors) -> tuple[StageVectors, Sparse]:
        tried = variables.unknowns(u)
        return variables.linearised(tried, *at_nodes(tried))

    increments, jacobians = radau.newton(
        linearised_at, step.length, variables.start, _damping(orbit, variables)
    )
    states, change = variables.unknowns(variables.start + increments), increments[-1]
    if variables.logged is not None:
        change = jnp.where(variables.logged, states[-1] - z, change)
    return OrbitStep(Nodes(times, states, weights, change), variables, increments, jacobians)


def _finite_jacobian(batch: Batch, t: Reals, z: Vector) -> tuple[Vector, Sparse]:
    rates, (pattern, entries) = linearised.disease_free_jacobian(batch, t, z)
    return rates, Sparse(pattern, jnp.where(jnp.isfinite(entries), entries, 0.0))


def _unfed(step: Step, z: Vector, rates: StageVectors, jacobians: Sparse) -> Array:
    """The rows whose rates are in proportion to them at every node, or nearly so."""
    inflow = abs(rates - z * jax.vmap(Sparse.diagonal)(jacobians))
    return step.length * lanes.largest(inflow, 0) < _UNFED * z


def _damping(orbit: Coordinates, variables: StepVariables) -> radau.Damping | None:
    """A population is taken to feel its own density from about its initial size on."""
    if not orbit.has_scales:
        return None
    z, logged = variables.opening, False if variables.logged is None else variables.logged
    room = jnp.concatenate(
        [
            jnp.where(logged, 0.0, jnp.full_like(z, jnp.inf))[: orbit.size],
            orbit.initial_scales - z[orbit.size :],
        ]
    )
    return radau.Damping(1.0 * (orbit.is_scale | logged), jnp.maximum(room, 0), _NEWTON_STEPS_OF_A_SCALE)


def follow(orbit: Coordinates, step: Step, z: Vector) -> Nodes:
    return orbit_step(orbit, step, z).nodes


def dense_step(orbit: Coordinates, step: Step, z: Vector) -> tuple[Vector, DensePath]:
    found = orbit_step(orbit, step, z)
    return found.nodes.change, found.path(orbit)

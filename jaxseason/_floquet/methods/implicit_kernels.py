"""The kernels of the implicit method: one period of each equation, by Radau IIA steps.

It serves stiff fields, and swings that overflow. In each step the growth rate g of the infected is split off,
as x = exp(g t) ξ, so that ξ' = (A − g) ξ holds nothing that grows, and the monodromy matrix is kept as
logarithms.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, gradient_kernel, kernel
from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.batching.shapes import (
    Gradients,
    Index,
    Mask,
    Matrix,
    Reals,
    StageMatrices,
    StageVectors,
    Vector,
)
from jaxseason._floquet.methods import radau
from jaxseason._floquet.methods.adaptive_mesh import AdaptiveMesh
from jaxseason._floquet.methods.adjoint import Cotangent, Objective, adjoint_period
from jaxseason._floquet.methods.averages import Averages, marched_averages
from jaxseason._floquet.methods.crossings import jumps_on_orbit
from jaxseason._floquet.methods.features import DensePath, Features, cubic_path, marched_features
from jaxseason._floquet.methods.period_map import PeriodMap, marched_period_map
from jaxseason._floquet.methods.sampling import marched_samples
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.equations import DiseaseFree, Linearised, march
from jaxseason._floquet.problem.mesh import Nodes, Step, take_step
from jaxseason._floquet.spectral import blocks
from jaxseason._floquet.spectral.logarithms import LogMatrix, log_matrix
from jaxseason._floquet.spectral.perron import Perron, perron_of_logs, perron_with_zeros


def follow_with_error(batch: Batch, step: Step, y: Vector) -> tuple[Nodes, Vector]:
    """One step of the uninfected."""
    increments, error = jnp.zeros((3, *y.shape)), jnp.zeros_like(y)
    if linearised.is_seasonal(batch):
        _, error, found = take_step(radau.Radau5(in_lanes=True), DiseaseFree(batch).rates, step, y)
        increments = found["increments"]
    return Nodes(_times(step), y + increments, tuple(radau.COUPLING[-1]), increments[-1]), error


def follow(batch: Batch, step: Step, y: Vector) -> Nodes:
    return follow_with_error(batch, step, y)[0]


def _dense_step(batch: Batch, step: Step, y: Vector) -> tuple[Vector, DensePath]:
    nodes = follow(batch, step, y)
    return nodes.change, path_through(y, nodes)


def path_through(y: Vector, nodes: Nodes) -> DensePath:
    return cubic_path(y, radau.coefficients(nodes.states - y))


def _times(step: Step) -> Vector:
    return step.time(jnp.array(radau.FRACTIONS)[:, None])


def without_growth(
    flow: Linearised, step: Step, nodes: Nodes, reachable: Matrix | None
) -> tuple[StageMatrices, Vector]:
    """The matrices at the nodes less each block's growth rate in mid-step, and those rates.

    The rates are integrated exactly. Nothing then grows within the step, so the method, which damps all that
    is fast, damps only what decays.
    """
    matrices = jax.vmap(flow.matrix)(nodes.times, nodes.states)
    reachable = jnp.ones_like(matrices[0, ..., :1]) if reachable is None else reachable
    matrices, unit = blocks.apart(matrices, reachable), lanes.identity(reachable)
    pace = 1.1 * lanes.speed(matrices[1]) * step.length + 1
    squarings = jnp.ceil(jnp.log2(jnp.where(jnp.isfinite(pace), pace, 1.0).max()) + 6).astype(int)
    radius = blocks.radii(jnp.abs(unit + matrices[1] * step.length / pace), reachable, squarings)
    growth = jnp.where(step.length > 0, (radius - 1) * pace / step.length, 0.0)
    return matrices - growth[:, None] * unit, growth


class _LogMonodromy(NamedTuple):
    """What pulses do to y, and to the logarithms of the infected's fundamental matrix."""

    batch: Batch
    reachable: Matrix

    def pulsed(self, k: int, z: tuple[Vector, LogMatrix]) -> tuple[Vector, LogMatrix]:
        (y, so_far), system = z, self.batch.system
        if system.pulse_changes(k, system.infected):
            so_far = log_matrix(blocks.apart(pulses.matrix(self.batch, k, y), self.reachable)).times(so_far)
        return pulses.uninfected(self.batch, k, y), so_far


@kernel
def _log_monodromy(batch: Batch, mesh: AdaptiveMesh, y: Vector, infection: Reals) -> tuple[LogMatrix, Reals]:
    """The product is kept as logarithms, so that no block is lost however far it dips."""
    unit = jnp.broadcast_to(lanes.identity(mesh.reachable), mesh.reachable.shape)

    def advance(
        step: Step, z: tuple[Vector, LogMatrix], log_scale: Reals
    ) -> tuple[tuple[Vector, LogMatrix], Reals]:
        y, so_far = z
        nodes = follow(batch, step, y)
        matrices, growth = without_growth(Linearised(batch, infection), step, nodes, mesh.reachable)
        factor, fastest = (
            log_matrix(radau.linear_stages(matrices, step.length, unit)[-1]),
            lanes.highest(growth),
        )
        so_far = factor.scaled((growth - fastest)[:, None] * step.length).times(so_far)
        top = lanes.highest(so_far.logs)
        return (y + nodes.change, so_far.scaled(-top)), log_scale + top + fastest * step.length

    equation, start = _LogMonodromy(batch, mesh.reachable), (y, log_matrix(unit))
    (_, whole), log_scale = march(equation, mesh, advance, start, jnp.zeros(batch.lanes))
    return whole, log_scale


def monodromy(batch: Batch, mesh: AdaptiveMesh, y: Vector, infection: Reals) -> Matrix:
    whole, log_scale = _log_monodromy(batch, mesh, y, infection)
    return whole.signs * namespace(y).exp(whole.logs + log_scale)


def spectrum(batch: Batch, mesh: AdaptiveMesh, y: Vector, infection: Reals) -> Perron:
    whole, log_scale = _log_monodromy(batch, mesh, y, infection)
    if batch.system.pulses_change(batch.system.infected):
        found = perron_with_zeros(batch.xp.where(whole.signs == 0, -batch.xp.inf, whole.logs))
    else:
        found = perron_of_logs(whole.logs)
    return found._replace(log_radius=found.log_radius + log_scale)


@kernel
def period_map(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> PeriodMap:
    def advance(step: Step, y: Vector, matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
        nodes, error = follow_with_error(batch, step, y)
        jacobians = _jacobians(batch, nodes.times, nodes.states)
        return nodes.change, radau.linear_stages(jacobians, step.length, matrix)[-1], error

    return marched_period_map(batch, mesh, y, advance, explicit=False)


def _jacobians(batch: Batch, times: Vector, states: StageVectors) -> StageMatrices:
    return jax.vmap(functools.partial(linearised.disease_free_jacobian, batch))(times, states)[1]


@kernel
def averages(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Averages:
    return marched_averages(batch, mesh, y, follow)


@kernel
def features(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Features:
    return marched_features(batch, mesh, y, _dense_step)


@kernel
def jumps(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Mask:
    return jumps_on_orbit(batch, mesh, y, follow)


@kernel
def sampled_orbit(batch: Batch, mesh: AdaptiveMesh, y: Vector, times: Vector) -> StageVectors:
    return marched_samples(batch, mesh, y, times, follow)


@gradient_kernel
def adjoint(
    batch: Batch, mesh: AdaptiveMesh, wrt: Static[tuple[int, ...]], aim: Objective, y: Vector, closing: Vector
) -> Cotangent:
    return adjoint_period(batch, mesh, wrt.value, aim, y, closing, _forward, _backward)


def _forward(flow: Linearised, step: Step, z: Vector) -> StageVectors:
    """The start, the growth rate that is left out, and the three stages. So x is off by a positive factor."""
    y, x = z[: flow.split], z[flow.split :]
    nodes = follow(flow.batch, step, y)
    matrices, growth = without_growth(flow, step, nodes, None)
    stages = jnp.concatenate(
        [nodes.states, radau.linear_stages(matrices, step.length, x[:, None])[:, :, 0]], 1
    )
    return jnp.concatenate([z[None], jnp.concatenate([0 * y, growth])[None], stages])


def _backward(
    flow: Linearised, wrt: tuple[int, ...], step: Step, saved: StageVectors, end: Vector, gradients: Gradients
) -> tuple[Vector, Gradients]:
    """The transposed step, which is one linear system for the cotangents of all stages."""
    growth, stages, times = saved[1], saved[2:], _times(step)
    unit = lanes.identity(end)

    def jacobian(t: Reals, z: Vector) -> Matrix:
        columns = jnp.broadcast_to(unit, (len(z), *z.shape))
        return jax.vmap(lambda column: jax.jvp(functools.partial(flow.rates, t), (z,), (column,))[1], 1, 1)(
            columns
        )

    system = radau.stage_matrix(jax.vmap(jacobian)(times, stages) - growth[:, None] * unit, step.length)
    solved = radau.solve_stages(lanes.transposed(system), jnp.stack([0 * end, 0 * end, end])[:, :, None])[
        :, :, 0
    ]
    pushed = step.length * lanes.total(jnp.array(radau.COUPLING)[:, :, None, None] * solved[:, None], 0)

    def add_stage(i: Index, gradients: Gradients) -> Gradients:
        return tuple(
            map(jnp.add, gradients, flow.pull_back(wrt, times[i], stages[i], pushed[i], step.piece)[1])
        )

    return lanes.total(solved, 0), lax.fori_loop(0, 3, add_stage, gradients)

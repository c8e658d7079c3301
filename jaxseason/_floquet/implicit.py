"""The second pass's method: Radau steps on fitted meshes, for stiff fields and swings that overflow."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet import lanes, linearised, pulses, radau, strains
from jaxseason._floquet.adjoint import Cotangent, Objective, backward_lap
from jaxseason._floquet.averages import marched_averages
from jaxseason._floquet.batch import Batch, Static, gradient_kernel, kernel
from jaxseason._floquet.breakpoints import margin
from jaxseason._floquet.crossings import jumps_on_orbit
from jaxseason._floquet.features import Features, Path, cubic_path, marched_features
from jaxseason._floquet.linearised import Invasion
from jaxseason._floquet.logarithms import LogMatrix, log_matrix
from jaxseason._floquet.loops import namespace
from jaxseason._floquet.mesh import Nodes, Step, march, row_of, take_step
from jaxseason._floquet.method import Averages, PeriodMap, marched_period_map
from jaxseason._floquet.perron import Perron, perron_of_logs, perron_with_zeros
from jaxseason._floquet.shapes import (
    Array,
    Edges,
    Index,
    Integers,
    Mask,
    Matrix,
    Reals,
    Slopes,
    StageMatrices,
    StageVectors,
    Vector,
)
from jaxseason._tracing.fence import materialised


class FittedMesh(NamedTuple):
    edges: Edges
    times: Vector  # after a lane's last step, the period repeated
    pieces: Array  # for each step, the smooth piece that holds it
    counts: Integers
    reach: Matrix  # of the `strains` that it follows apart; all ones if it follows them as one
    sliding: Mask  # it was given up, since the state crossed a switch again and again

    @property
    def lane_steps(self) -> Integers:
        return self.counts

    @property
    def steps(self) -> Index:
        return self.counts.max()

    def step(self, k: Index) -> Step:
        start = self.times[k]
        return step_in(self.edges, self.pieces[k], start, self.times[k + 1] - start)


def step_in(edges: Edges, piece: Integers, start: Reals, length: Reals) -> Step:
    return materialised(
        Step(start, length, row_of(edges, piece), row_of(edges[1:], piece), margin(edges[-1]))
    )


def follow_with_error(batch: Batch, step: Step, y: Vector) -> tuple[Nodes, Vector]:
    """One step of the uninfected."""
    moves, error = jnp.zeros((3, *y.shape)), jnp.zeros_like(y)
    if linearised.is_seasonal(batch):
        _, error, found = take_step(radau.Radau5(), functools.partial(linearised.drift, batch), step, y)
        moves = found["moves"]
    return Nodes(_times(step), y + moves, tuple(radau.COUPLING[-1]), moves[-1]), error


def follow(batch: Batch, step: Step, y: Vector) -> Nodes:
    return follow_with_error(batch, step, y)[0]


def dense_step(batch: Batch, step: Step, y: Vector) -> tuple[Vector, Path]:
    nodes = follow(batch, step, y)
    return nodes.change, path_through(y, nodes)


def path_through(y: Vector, nodes: Nodes) -> Path:
    return cubic_path(y, radau.coefficients(nodes.states - y))


def _times(step: Step) -> Vector:
    return step.time(jnp.array(radau.FRACTIONS)[:, None])


def without_growth(
    flow: Invasion, step: Step, nodes: Nodes, reach: Matrix | None
) -> tuple[StageMatrices, Vector]:
    """The matrices at the nodes less each strain's growth rate in mid-step, and those rates.

    The rates are integrated exactly. Nothing then grows within the step, so the method, which damps all that
    is fast, damps only what decays.
    """
    matrices = jax.vmap(flow.matrix)(nodes.times, nodes.states)
    reach = jnp.ones_like(matrices[0, ..., :1]) if reach is None else reach
    matrices, unit = strains.apart(matrices, reach), lanes.identity(reach)
    pace = 1.1 * lanes.speed(matrices[1]) * step.length + 1
    squarings = jnp.ceil(jnp.log2(jnp.where(jnp.isfinite(pace), pace, 1.0).max()) + 6).astype(int)
    radius = strains.radii(jnp.abs(unit + matrices[1] * step.length / pace), reach, squarings)
    growth = jnp.where(step.length > 0, (radius - 1) * pace / step.length, 0.0)
    return matrices - growth[:, None] * unit, growth


@kernel
def _log_monodromy(batch: Batch, mesh: FittedMesh, y: Vector, infection: Reals) -> tuple[LogMatrix, Reals]:
    """The product is kept as logarithms, so that no strain is lost however far it dips."""
    unit = jnp.broadcast_to(lanes.identity(mesh.reach), mesh.reach.shape)

    def advance(step: Step, state: tuple[Vector, LogMatrix, Reals]) -> tuple[Vector, LogMatrix, Reals]:
        y, so_far, log_scale = state
        nodes = follow(batch, step, y)
        matrices, growth = without_growth(Invasion(batch, infection), step, nodes, mesh.reach)
        factor, fastest = (
            log_matrix(radau.linear_stages(matrices, step.length, unit)[-1]),
            lanes.highest(growth),
        )
        so_far = factor.scaled((growth - fastest)[:, None] * step.length).times(so_far)
        top = lanes.highest(so_far.logs)
        return y + nodes.change, so_far.scaled(-top), log_scale + top + fastest * step.length

    def pulse(k: int, state: tuple[Vector, LogMatrix, Reals]) -> tuple[Vector, LogMatrix, Reals]:
        y, so_far, log_scale = state
        if batch.system.pulse_changes(k, batch.system.infected):
            so_far = log_matrix(strains.apart(pulses.matrix(batch, k, y), mesh.reach)).times(so_far)
        return pulses.uninfected(batch, k, y), so_far, log_scale

    start = y, log_matrix(unit), jnp.zeros(batch.lanes)
    return march(batch, mesh, pulses.before(batch, pulse, advance), start)[1:]


def monodromy(batch: Batch, mesh: FittedMesh, y: Vector, infection: Reals) -> Matrix:
    whole, log_scale = _log_monodromy(batch, mesh, y, infection)
    return whole.signs * namespace(y).exp(whole.logs + log_scale)


def spectrum(batch: Batch, mesh: FittedMesh, y: Vector, infection: Reals) -> Perron:
    whole, log_scale = _log_monodromy(batch, mesh, y, infection)
    if batch.system.pulses_change(batch.system.infected):
        found = perron_with_zeros(batch.xp.where(whole.signs == 0, -batch.xp.inf, whole.logs))
    else:
        found = perron_of_logs(whole.logs)
    return found._replace(log_radius=found.log_radius + log_scale)


@kernel
def period_map(batch: Batch, mesh: FittedMesh, y: Vector) -> PeriodMap:
    def advance(step: Step, y: Vector, matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
        nodes, error = follow_with_error(batch, step, y)
        jacobians = _jacobians(batch, nodes.times, nodes.states)
        return nodes.change, radau.linear_stages(jacobians, step.length, matrix)[-1], error

    return marched_period_map(batch, mesh, y, advance, explicit=False)


def _jacobians(batch: Batch, times: Vector, states: StageVectors) -> StageMatrices:
    return jax.vmap(functools.partial(linearised.drift_jacobian, batch))(times, states)[1]


@kernel
def averages(batch: Batch, mesh: FittedMesh, y: Vector) -> Averages:
    return marched_averages(batch, mesh, y, follow)


@kernel
def features(batch: Batch, mesh: FittedMesh, y: Vector) -> Features:
    return marched_features(batch, mesh, y, dense_step)


@kernel
def jumps(batch: Batch, mesh: FittedMesh, y: Vector) -> Mask:
    return jumps_on_orbit(batch, mesh, y, dense_step)


@kernel
def sampled_orbit(batch: Batch, mesh: FittedMesh, y: Vector, times: Vector) -> StageVectors:
    """For one lane. Each of the rising `times` is reached by part of a step, with the mesh's own accuracy.

    At the time of a pulse, the sample is that before it.
    """

    def onward(state: tuple[Index, Index, Vector, StageVectors]) -> tuple[Index, Index, Vector, StageVectors]:
        k, done, y, samples = state
        step, t = mesh.step(k), times[done]
        within = (t <= step.start + step.length + step.margin)[0] | (k >= mesh.steps)
        opened = pulses.at_opening(batch, step, functools.partial(pulses.uninfected, batch), y)
        part = step._replace(length=jnp.where(within, t - step.start, step.length))
        moved = jnp.where(t == 0, y, opened + follow(batch, part, opened).change)
        return k + ~within, done + within, jnp.where(within, y, moved), samples.at[done].set(moved)

    start = jnp.zeros((), int), jnp.zeros((), int), y, jnp.zeros((len(times), *y.shape))
    return lax.while_loop(lambda state: state[1] < len(times), onward, start)[3]


@gradient_kernel
def adjoint(
    batch: Batch, mesh: FittedMesh, wrt: Static[tuple[int, ...]], aim: Objective, y: Vector, closing: Vector
) -> Cotangent:
    return backward_lap(batch, mesh, wrt.value, aim, y, closing, _forward, _backward)


def _forward(flow: Invasion, step: Step, z: Vector) -> StageVectors:
    """The start, the growth rate that is left out, and the three stages. So x is off by a positive factor."""
    y, x = z[: flow.split], z[flow.split :]
    nodes = follow(flow.batch, step, y)
    matrices, growth = without_growth(flow, step, nodes, None)
    stages = jnp.concatenate(
        [nodes.states, radau.linear_stages(matrices, step.length, x[:, None])[:, :, 0]], 1
    )
    return jnp.concatenate([z[None], jnp.concatenate([0 * y, growth])[None], stages])


def _backward(
    flow: Invasion, wrt: tuple[int, ...], step: Step, saved: StageVectors, end: Vector, slopes: Slopes
) -> tuple[Vector, Slopes]:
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

    def add_stage(i: Index, slopes: Slopes) -> Slopes:
        return tuple(map(jnp.add, slopes, flow.pull_back(wrt, times[i], stages[i], pushed[i], step.piece)[1]))

    return lanes.total(solved, 0), lax.fori_loop(0, 3, add_stage, slopes)

"""The kernels of the implicit method: one period of each equation, by Radau IIA steps.

It serves stiff fields, and swings that overflow. In each step the growth rate g of the infected is split off,
as x = exp(g t) ξ, so that ξ' = (A − g) ξ holds nothing that grows, and the monodromy matrix is kept as
logarithms.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, bulky, gradient_kernel, kernel
from jaxseason._floquet.batching.loops import Shared, namespace
from jaxseason._floquet.batching.shapes import (
    Array,
    Gradients,
    Index,
    Mask,
    Matrix,
    Reals,
    StageVectors,
    Vector,
)
from jaxseason._floquet.batching.sparse import Sparse
from jaxseason._floquet.methods import radau
from jaxseason._floquet.methods.adaptive_mesh import AdaptiveMesh
from jaxseason._floquet.methods.adjoint import Cotangent, Objective, adjoint_period
from jaxseason._floquet.methods.averages import Averages, marched_averages
from jaxseason._floquet.methods.crossings import jumps_on_orbit
from jaxseason._floquet.methods.expansion import Centre, Expansion, expansion
from jaxseason._floquet.methods.features import Features, marched_features
from jaxseason._floquet.methods.orbit_step import StepVariables, dense_step, follow, node_times, orbit_step
from jaxseason._floquet.methods.period_map import PeriodMap, marched_period_map
from jaxseason._floquet.methods.sampling import marched_samples
from jaxseason._floquet.problem import linearised, pulses
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import Linearised, march
from jaxseason._floquet.problem.mesh import Step
from jaxseason._floquet.spectral import blocks
from jaxseason._floquet.spectral.logarithms import LogMatrix, log_matrix
from jaxseason._floquet.spectral.perron import Perron, perron_of_logs, perron_with_zeros
from jaxseason._tracing.fence import materialised

_GROWTH_HORIZON = 6  # log₂ of the steps over which the growth of frozen matrices is judged


def without_growth(rates: Sparse, length: Reals, reachable: Matrix) -> tuple[Sparse, Vector]:
    """The matrices at the nodes less each block's growth rate in mid-step, and those rates.

    The rates are integrated exactly. Nothing then grows within the step, so the method, which damps all that
    is fast, damps only what decays.
    """
    rows, columns = rates.pattern.rows, rates.pattern.columns
    rates = rates._replace(entries=blocks.apart(rates.entries, reachable, (rows, columns)))
    # Any rate may be split off, so its choice needs no derivative.
    middle, length = lax.stop_gradient((length * rates.at_node(1).dense(), length))
    pace = blocks.safe_pace(middle)
    squarings = (
        jnp.ceil(jnp.log2(jnp.where(jnp.isfinite(pace), pace, 1.0).max())).astype(int) + _GROWTH_HORIZON
    )
    growth = blocks.frozen_growth(middle, pace, reachable, squarings)
    growth = materialised(jnp.where(length > 0, growth / length, 0.0))
    return rates._replace(entries=rates.entries - (rows == columns)[:, None] * growth[rows]), growth


def net_rates(
    orbit: Coordinates, infection: Reals, times: Vector, states: StageVectors, transfer: Reals | float = 1.0
) -> Sparse:
    """infection × F − transfer × V, at each node."""

    def at_node(t: Reals, z: Vector) -> Sparse:
        return linearised.net_rates(orbit.batch, t, orbit.uninfected(z), infection, transfer)

    return jax.vmap(at_node)(times, states)


class _Fundamental(NamedTuple):
    """What pulses do to the orbit's unknowns, and to a fundamental matrix of the infected."""

    orbit: Coordinates
    reachable: Matrix

    @property
    def batch(self) -> Batch:
        return self.orbit.batch

    def pulsed(self, k: int, state: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        (z, matrix), system = state, self.batch.system
        if system.pulse_changes(k, system.infected):
            survival = pulses.matrix(self.batch, k, self.orbit.uninfected(z))
            matrix = lanes.product(blocks.apart(survival, self.reachable), matrix)
        return pulses.uninfected(self.orbit.scaled, k, z), matrix


class _Folded(NamedTuple):
    """The product of all steps but the last few, whose own product cannot yet have underflowed."""

    product: LogMatrix  # its largest entry is 1
    log_scale: Reals
    growth: Vector  # that has been split off those few
    steps: Shared[Index]  # of them

    def times(self, recent: Matrix) -> "_Folded":
        fastest = lanes.highest(self.growth)
        product = log_matrix(recent).scaled((self.growth - fastest)[:, None]).times(self.product)
        top = lanes.highest(product.logs)
        log_scale = self.log_scale + top + fastest
        return _Folded(
            product.scaled(-top), log_scale, jnp.zeros_like(self.growth), Shared(0 * self.steps.value)
        )


@kernel
@bulky
def _log_monodromy(batch: Batch, mesh: AdaptiveMesh, y: Vector, infection: Reals) -> tuple[LogMatrix, Reals]:
    """The product is kept as logarithms, so that no block is lost however far it dips."""
    orbit, most_recent = mesh.coordinates(batch, y), 16 if lanes.in_float64() else 2
    unit = jnp.broadcast_to(lanes.identity(mesh.reachable), mesh.reachable.shape)

    def advance(
        step: Step, state: tuple[Vector, Matrix], folded: _Folded
    ) -> tuple[tuple[Vector, Matrix], _Folded]:
        nodes = follow(orbit, step, state[0])
        rates = net_rates(orbit, infection, nodes.times, nodes.states)
        rates, growth = without_growth(rates, step.length, mesh.reachable)
        recent = radau.linear_stages(radau.stage_solver(rates, step.length), state[1])[-1]
        folded = folded._replace(
            growth=folded.growth + growth * step.length, steps=Shared(folded.steps.value + 1)
        )
        recent, folded = lax.cond(
            folded.steps.value == most_recent, lambda: (unit, folded.times(recent)), lambda: (recent, folded)
        )
        return (state[0] + nodes.change, recent), folded

    blank = _Folded(log_matrix(unit), jnp.zeros(batch.lanes), jnp.zeros_like(unit[0]), Shared(jnp.array(0)))
    (_, recent), folded = march(
        _Fundamental(orbit, mesh.reachable), mesh, advance, (orbit.origin, unit), blank
    )
    return folded.times(recent)[:2]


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
@bulky
def period_map(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> PeriodMap:
    orbit = mesh.coordinates(batch, y)

    def advance(step: Step, z: Vector, matrix: Matrix) -> tuple[Vector, Matrix, Vector]:
        found = orbit_step(orbit, step, z)
        assert found.jacobians is not None
        solve = radau.stage_solver(found.jacobians, step.length)
        empty = (z == 0) & (found.nodes.change == 0) & ~orbit.is_scale & ~orbit.is_stage[:, None]
        matrix = _with_growth_of_few(empty, step, found.jacobians, matrix, found.derivative(solve, matrix))
        return found.nodes.change, matrix, found.error(orbit, step, solve)

    return marched_period_map(orbit, mesh, y, advance, explicit=False)


def _with_growth_of_few(empty: Array, step: Step, jacobians: Sparse, before: Matrix, after: Matrix) -> Matrix:
    """The derivative after a step, in which an `empty` compartment grows at least at its own rate.

    The method's damping of fast growth, or an underflow, would hide that a few could recover. A population
    with a scale needs no such help.
    """
    rate = lanes.add_up(map(jnp.multiply, radau.COUPLING[-1], jax.vmap(Sparse.diagonal)(jacobians)))
    least = jnp.clip(
        before * jnp.exp(step.length * rate)[:, None], lanes.least_size(), 1 / lanes.least_size()
    )
    own = (np.eye(len(after), after.shape[1]) > 0)[:, :, None] & empty[:, None] & (before > 0)
    return jnp.where(own, jnp.maximum(after, least), after)


@kernel
@bulky
def averages(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Averages:
    return marched_averages(mesh.coordinates(batch, y), mesh, follow)


@kernel
@bulky
def features(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Features:
    return marched_features(mesh.coordinates(batch, y), mesh, dense_step)


@kernel
@bulky
def jumps(batch: Batch, mesh: AdaptiveMesh, y: Vector) -> Mask:
    return jumps_on_orbit(mesh.coordinates(batch, y), mesh, follow)


@kernel
@bulky
def sampled_orbit(batch: Batch, mesh: AdaptiveMesh, y: Vector, times: Vector) -> StageVectors:
    return marched_samples(mesh.coordinates(batch, y), mesh, times, follow)


@kernel
@bulky
def expanded(batch: Batch, mesh: AdaptiveMesh, y: Vector, centre: Centre) -> Expansion:
    def advance(orbit: Coordinates, flow: Linearised, step: Step, z: Vector) -> tuple[Vector, Reals]:
        _, notes, *stages = _forward(orbit, mesh.reachable, flow, step, z)
        return stages[-1], notes[-1] * step.length

    return expansion(batch, mesh, mesh.breakpoints, y, centre, mesh.coordinates, advance)


@gradient_kernel
@bulky
def adjoint(
    batch: Batch, mesh: AdaptiveMesh, wrt: Static[tuple[int, ...]], aim: Objective, y: Vector, closing: Vector
) -> Cotangent:
    orbit = mesh.coordinates(batch, y)
    if orbit.has_scales:
        closing = orbit.closing_cotangent(closing)
    forward = functools.partial(_forward, orbit, mesh.reachable)
    backward = functools.partial(_backward, orbit, mesh.reachable)
    back = adjoint_period(orbit, mesh, wrt.value, aim, closing, forward, backward)
    if not orbit.has_scales:
        return back
    return back._replace(y=lanes.apply(lanes.transposed(orbit.entry_derivative(y)), back.y))


def _forward(
    orbit: Coordinates, reachable: Matrix, flow: Linearised, step: Step, both: Vector
) -> StageVectors:
    """What `_backward` needs of a step: its start, a row of notes, and its three stages.

    The notes are 1 where a row of z is solved for as a logarithm, and for x the growth rate that was split
    off, which leaves x off by a positive factor.
    """
    z, x = both[: flow.split], both[flow.split :]
    nodes, (opening, logged), *_ = orbit_step(orbit, step, z)
    transfer = 1.0 if flow.transfer is None else flow.transfer
    rates = net_rates(orbit, flow.infection, nodes.times, nodes.states, transfer)
    rates, growth = without_growth(rates, step.length, reachable)
    infected = radau.linear_stages(radau.stage_solver(rates, step.length), x[:, None])[:, :, 0]
    notes = jnp.concatenate([0 * z if logged is None else 1.0 * logged, growth])
    return jnp.stack([jnp.concatenate([opening, x]), notes, *jnp.concatenate([nodes.states, infected], 1)])


def _backward(
    orbit: Coordinates,
    reachable: Matrix,
    flow: Linearised,
    wrt: tuple[int, ...],
    step: Step,
    saved: StageVectors,
    end: Vector,
    gradients: Gradients,
) -> tuple[Vector, Gradients]:
    """The transposed step, which is one linear system for the cotangents of all stages."""
    (start, notes), stages, times, unit = saved[:2], saved[2:], node_times(step), lanes.identity(end)
    is_infected = (jnp.arange(len(end)) >= flow.split)[:, None]
    variables = StepVariables(start, (notes > 0) & ~is_infected if orbit.has_siblings.any() else None)
    kept = jnp.pad(blocks.together(reachable), [(flow.split, 0), (flow.split, 0), (0, 0)], constant_values=1)

    def jacobian(t: Reals, z: Vector) -> Matrix:
        """Of the step's variables."""
        stretch = variables.stretch(z)
        along = jax.vmap(
            lambda column: jax.jvp(functools.partial(flow.rates, t), (z,), (column,)), 1, (None, 1)
        )
        rates, columns = along(unit * stretch)
        bend = 0.0 if variables.logged is None else variables.logged * rates / stretch
        return kept * columns / stretch[:, None] - (bend + is_infected * notes) * unit

    system = radau.stage_matrix(jax.vmap(jacobian)(times, stages), step.length)
    end = end * variables.stretch(stages[-1])
    solved = radau.solve_stages(lanes.transposed(system), jnp.stack([0 * end, 0 * end, end])[:, :, None])[
        :, :, 0
    ]
    pushed = step.length * lanes.total(jnp.array(radau.COUPLING)[:, :, None, None] * solved[:, None], 0)
    pushed /= variables.stretch(stages)

    def add_stage(i: Index, gradients: Gradients) -> Gradients:
        added = flow.pull_back(wrt, times[i], stages[i], pushed[i], step.piece)[1]
        return tuple(map(jnp.add, gradients, added))

    return lanes.total(solved, 0) / variables.stretch(start), lax.fori_loop(0, 3, add_stage, gradients)

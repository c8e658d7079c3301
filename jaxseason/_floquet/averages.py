"""The means of F and V over the disease-free orbit, the signs that the theory needs, and ρ(⟨F⟩⟨V⟩⁻¹)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes, linearised
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.marching import march
from jaxseason._floquet.mesh import Mesh, Step
from jaxseason._floquet.perron import perron, rough_radius
from jaxseason._floquet.scheme import Scheme
from jaxseason._model.status import Status
from jaxseason._tracing.moments import Moment
from jaxseason._tracing.signals import signals, signature
from jaxseason._tracing.system import Inputs, State, System


class Averages(NamedTuple):
    infection: Array
    transfer: Array
    status: Array  # OK, or the first of the theory's assumptions that fails
    kinked: Array  # the orbit crosses a switch of the state
    jumping: Array  # and the field may jump there


class AveragedR0(NamedTuple):
    value: Array
    stable: Array  # whether ⟨V⟩ is
    right: Array  # the null vectors of ⟨F⟩/value − ⟨V⟩
    left: Array
    turnover: Array  # the growth rate gained for each unit of ln F
    rounding: Array


class _Sums(NamedTuple):
    infection: Array
    transfer: Array
    lowest_infection: Array
    highest_transfer: Array
    crossings: Array


def averages(batch: Batch, scheme: Scheme, mesh: Mesh, period: Array, y: Array) -> Averages:
    system = batch.system
    dynamics = linearised.dynamics_of(batch, jnp.zeros(1), jnp.ones(1))
    size, eps = system.size(system.infected), lanes.epsilon(y)

    def regime(t: Array, y: Array) -> Array:
        return batch.map(
            functools.partial(_regime, system), t, linearised.parted(system, system.uninfected, y)
        )

    def add_node(sums: _Sums, node: tuple[Moment, Array, Array]) -> tuple[_Sums, None]:
        t, y, weight = node
        y = jnp.maximum(y, 0)  # a stage may stray below an orbit that does not
        infection, transfer = lanes.materialised(linearised.infection_and_transfer(batch, t, y))
        return _Sums(
            sums.infection + weight * infection,
            sums.transfer + weight * transfer,
            jnp.minimum(sums.lowest_infection, infection),
            jnp.maximum(sums.highest_transfer, transfer - 32 * eps * jnp.abs(infection)),
            sums.crossings + (regime(t.t, y) != opening_regime),
        ), None

    def advance(step: Step, state: tuple[Array, _Sums]) -> tuple[Array, _Sums]:
        y, sums = state
        nodes = scheme.follow(dynamics, step, y)
        used = [node for node in zip(nodes.times, nodes.states, nodes.weights, strict=True) if node[2]]
        times, states, weights = jax.tree.map(lambda *column: jnp.stack(column), *used)
        sums, _ = lax.scan(add_node, sums, (times, states, weights[:, None] * step.length / period))
        return y + nodes.change, sums

    opening_regime = regime(mesh.step(jnp.array(0)).time(0.0), y)
    zeros = jnp.zeros((size, size, batch.lanes))
    _, sums = march(mesh, advance, (y, _Sums(zeros, zeros, zeros, zeros, jnp.zeros(opening_regime.shape))))
    crossed = sums.crossings > 0
    return Averages(sums.infection, sums.transfer, _verdict(sums), lanes.anywhere(crossed), crossed[1])


def averaged_r0(means: Averages) -> AveragedR0:
    infection, transfer = jnp.maximum(means.infection, 0), means.transfer
    size, _, width = transfer.shape
    unit = lanes.identity(size, width)
    transfer = jnp.where(unit > 0, transfer, jnp.minimum(transfer, 0))
    stay = lanes.solve(transfer, unit)
    rounding = lanes.epsilon(stay) * lanes.trace_of_product(jnp.abs(transfer) + infection, jnp.abs(stay))
    stable = lanes.everywhere(stay >= 0) & lanes.everywhere(lanes.diagonal(stay) > 0) & (rounding < 0.1)
    generation = lanes.product(infection, stay)
    scale = rough_radius(generation)
    # The shift gives a dominant eigenvalue to a matrix that alternates between hosts and vectors.
    found = perron(unit + jnp.where(scale > 0, generation / scale, 1.0))
    value = jnp.where(scale > 0, scale * jnp.expm1(found.log_radius), scale)
    right = lanes.apply(stay, found.right)
    turnover = lanes.total(found.left * found.right) / lanes.total(found.left * right)
    return AveragedR0(value, stable, right / lanes.total(right), found.left, turnover, 4 * rounding)


def _regime(system: System, inputs: Inputs, t: Array, y: State) -> Array:
    gated = signals(system, inputs, t, y | linearised.nobody_infected(system)).gated
    return jnp.stack([signature([s for s in gated if s.continuous == kind]) for kind in (True, False)])


def _verdict(sums: _Sums) -> Array:
    slack = lanes.epsilon(sums.infection) ** 0.6
    off_diagonal = lanes.identity(len(sums.transfer), 1) == 0
    faults = [
        ~jnp.isfinite(sums.infection + sums.transfer),
        sums.lowest_infection < -slack * jnp.abs(sums.infection),
        off_diagonal & (sums.highest_transfer > slack * jnp.abs(sums.transfer)),
    ]
    statuses = [Status.NOT_FINITE, Status.NEGATIVE_INFECTION, Status.NEGATIVE_TRANSFER]
    return lanes.first_of([*zip(map(lanes.anywhere, faults), statuses, strict=True)], Status.OK)

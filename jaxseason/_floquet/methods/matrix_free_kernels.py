"""The kernels of a large model. Each applies an operator to one vector, and holds no matrix of its size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static, busy_kernel, kernel
from jaxseason._floquet.batching.loops import unshared
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Matrix, Reals, Vector
from jaxseason._floquet.methods.averages import Averages, state_strays
from jaxseason._floquet.methods.explicit_kernels import change_over, follow
from jaxseason._floquet.methods.period_map import NEGATIVE_SHARE
from jaxseason._floquet.problem import linearised, products, pulses
from jaxseason._floquet.problem.coordinates import Coordinates
from jaxseason._floquet.problem.equations import (
    DiseaseFree,
    Equation,
    Linearised,
    LinearisedAtRest,
    Variational,
    march,
)
from jaxseason._floquet.problem.mesh import Step, UniformMesh
from jaxseason._floquet.spectral.bounds import Image
from jaxseason._model.status import Status
from jaxseason._tracing.ties import residue

_WHOLE_TESTS = 8  # evenly spread times at which every entry of F and V is tested
_MOST_TESTED_PIECES = 40  # so is each smooth piece, if there are no more than this


@busy_kernel
def infected_map(batch: Batch, mesh: UniformMesh, y: Vector, x: Vector, infection: Reals) -> Image:
    """W x, for x' = (infection × F − V) x."""
    flow, seasonal = Linearised(batch, infection), linearised.is_seasonal(batch)
    equation: Equation[Vector] = flow if seasonal else LinearisedAtRest(flow, y)
    start = jnp.concatenate([y, x]) if seasonal else x
    infected, floor = (jnp.arange(len(start)) >= len(start) - len(x))[:, None], lanes.least_size() ** 0.8

    def advance(step: Step, z: Vector, seen: tuple[Reals, Array]) -> tuple[Vector, tuple[Reals, Array]]:
        z = z + change_over(batch, equation.rates, step, z, unrolled=True)
        size = lanes.largest(abs(z[-len(x) :]))
        size = jnp.where(size > 0, size, 1.0)
        z = jnp.where(infected, z * (1 / size), z)
        # An entry that underflowed would be lost unseen, though it might have led by the period's end.
        low = infected & (z != 0) & (abs(z) < floor)
        return jnp.where(low, jnp.sign(z) * floor, z), (seen[0] + jnp.log(size), seen[1] | low)

    blank = jnp.zeros(batch.lanes), jnp.zeros(start.shape, bool)
    z, (log_scale, floored) = march(equation, mesh, advance, start, blank)
    return Image(z[-len(x) :], log_scale, floored[-len(x) :])


class _Integral(NamedTuple):
    """The uninfected, and beside them the integral of (infection × F − V) x for a fixed x."""

    flow: Linearised
    x: Vector
    transposed: bool

    @property
    def batch(self) -> Batch:
        return self.flow.batch

    def rates(self, t: Reals, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        y, product = z[0], functools.partial(self.flow.infected_rates, t, z[0])
        moved = DiseaseFree(self.batch).rates(t, y) if linearised.is_seasonal(self.batch) else 0 * y
        return moved, jax.vjp(product, self.x)[1](self.x)[0] if self.transposed else product(self.x)

    def pulsed(self, k: int, z: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        return pulses.uninfected(self.batch, k, z[0]), z[1]


@kernel
def integrated_rates(
    batch: Batch, mesh: UniformMesh, y: Vector, x: Vector, infection: Reals, transposed: Static[bool]
) -> Vector:
    """The period, times (infection × ⟨F⟩ − ⟨V⟩) x."""
    equation = _Integral(Linearised(batch, infection), x, transposed.value)
    mesh = mesh if linearised.is_seasonal(batch) else mesh._replace(stiffness=None)  # a sum is never stiff

    def advance(step: Step, z: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        return jax.tree.map(jnp.add, z, change_over(batch, equation.rates, step, z)), None

    return march(equation, mesh, advance, (y, jnp.zeros_like(x)), None)[0][1]


class Tangent(NamedTuple):
    """The period map of the uninfected, and its derivative in one direction."""

    end: Vector
    moved: Vector
    status: Integers  # OK, unless a compartment has gone negative


Both = tuple[Vector, Matrix]  # y, and one column of its derivative
Seen = tuple[Vector, Vector, Mask]  # the lowest y, the highest, and whether a pulse has overdrawn it


@busy_kernel
def tangent_map(batch: Batch, mesh: UniformMesh, y: Vector, direction: Vector) -> Tangent:
    equation = Variational(batch)

    def advance(step: Step, z: Both, seen: Seen) -> tuple[Both, Seen]:
        z = jax.tree.map(jnp.add, z, change_over(batch, equation.rates, step, z, unrolled=True))
        return z, (jnp.minimum(seen[0], z[0]), jnp.maximum(seen[1], z[0]), seen[2])

    def on_pulse(k: int, before: Both, _: Both, seen: Seen) -> Seen:
        return *seen[:2], seen[2] | pulses.overdraws(batch, k, before[0])

    blank = y, y, jnp.zeros(batch.lanes, bool)
    (end, moved), (low, high, overdrawn) = march(
        equation, mesh, advance, (y, direction[:, None]), blank, on_pulse
    )
    negative = lanes.anywhere(low < -NEGATIVE_SHARE * high)
    faults = [(overdrawn, Status.NEGATIVE_PULSE), (negative, Status.NEGATIVE_ORBIT)]
    return Tangent(end, moved[:, 0], lanes.first_of(faults, Status.OK))


class _Survey(NamedTuple):
    lumps: products.Lumps  # of which the first two are integrals
    stray: Mask
    of_pulses: Integers


@kernel
def lumped_averages(batch: Batch, mesh: UniformMesh, y: Vector) -> Averages:
    """The means of the `Lumps`, and the tests of F and V: of their rows' sums at every node."""
    orbit, period = Coordinates.plain(batch, y), batch.map(batch.system.period)
    breakpoints = unshared(mesh.breakpoints)
    few_pieces = (breakpoints < breakpoints[-1]).sum(0) <= _MOST_TESTED_PIECES

    def with_least(lumps: products.Lumps, infection: Matrix, inflow: Matrix) -> products.Lumps:
        return lumps._replace(
            least_infection=jnp.minimum(lumps.least_infection, infection),
            least_inflow=jnp.minimum(lumps.least_inflow, inflow),
        )

    def add_node(seen: _Survey, node: tuple[Reals, Vector, Reals]) -> tuple[_Survey, None]:
        t, y, weight = node
        new, sums = products.lumped(batch, t, y), seen.lumps
        sums = sums._replace(
            infection=sums.infection + weight * new.infection, transfer=sums.transfer + weight * new.transfer
        )
        return _Survey(
            with_least(sums, *new[2:]), seen.stray | state_strays(batch, t, y), seen.of_pulses
        ), None

    def advance(step: Step, y: Vector, seen: _Survey) -> tuple[Vector, _Survey]:
        nodes = follow(orbit, step, y)
        states = jnp.maximum(nodes.states, 0)  # a stage may stray below an orbit that does not
        weights = jnp.array(nodes.weights)[:, None] * step.length / period
        seen = lax.scan(add_node, seen, (nodes.times, states, weights))[0]
        before, after = (
            jnp.floor(_WHOLE_TESTS * t / period - 0.5) for t in (step.start, step.start + step.length)
        )
        lumps = lax.cond(
            ((before < after) | (few_pieces & step.opens)).any(),
            lambda: with_least(seen.lumps, *products.least_entries(batch, nodes.times[-1], states[-1])),
            lambda: seen.lumps,
        )
        return y + nodes.change, seen._replace(lumps=lumps)

    def on_pulse(k: int, before: Vector, _: Vector, seen: _Survey) -> _Survey:
        return seen._replace(of_pulses=jnp.maximum(seen.of_pulses, pulses.status(batch, k, before)))

    zero, ok = jnp.zeros((*[len(batch.system.infected)] * 2, batch.lanes)), jnp.zeros(batch.lanes, int)
    blank = _Survey(products.Lumps(zero, zero, zero, zero), ok > 0, ok)
    lumps, stray, of_pulses = march(DiseaseFree(batch), mesh, advance, y, blank, on_pulse)[1]
    slack = lanes.epsilon() ** 0.6
    faults: list[tuple[Mask, int | Integers]] = [
        (of_pulses != Status.OK, of_pulses),
        (stray, Status.BAD_INDEX),
        (lanes.anywhere(~jnp.isfinite(lanes.add_up(lumps))), Status.NOT_FINITE),
        (
            lanes.anywhere(lumps.least_infection < -slack * abs(lumps.infection) - residue()),
            Status.NEGATIVE_INFECTION,
        ),
        (
            lanes.anywhere(lumps.least_inflow < -slack * abs(lumps.transfer) - residue()),
            Status.NEGATIVE_TRANSFER,
        ),
    ]
    return Averages(lumps.infection, lumps.transfer, lanes.first_of(faults, Status.OK))

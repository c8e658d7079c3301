"""What products with F, V and the orbit's Jacobian tell of a model that is too large for its matrices."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.shapes import Array, Index, Matrix, Reals, Scalar, Vector
from jaxseason._floquet.problem import linearised
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.system import Inputs, State, System

Tested = TypeVar("Tested")

MANY_ENTRIES = 48  # of the infected, or of the uninfected
_POWERS = 16
_COLUMNS_AT_ONCE = 32


def has_many(system: System, names: tuple[str, ...]) -> bool:
    return system.size(names) >= MANY_ENTRIES


def is_large(system: System) -> bool:
    return has_many(system, system.infected) or has_many(system, system.uninfected)


def transfer_radius(batch: Batch, t: Reals, y: Vector) -> Reals:
    """About the spectral radius of V."""
    system, uninfected = batch.system, linearised.parted(batch.system, batch.system.uninfected, y)

    def in_lane(inputs: Inputs, t: Scalar, y: State, x: State) -> State:
        rates, new = linearised.infected_change(system, inputs, t, y, x)
        return {name: new[name] - rates[name] for name in x}

    def product(x: Vector) -> Vector:
        parts = batch.map(in_lane, t, uninfected, linearised.parted(system, system.infected, x))
        return linearised.stacked(system, system.infected, parts, batch.lanes)

    return _by_powers(product, system.size(system.infected), batch.lanes)


def orbit_radius(batch: Batch, t: Reals, y: Vector) -> Reals:
    """About that of the Jacobian of the uninfected."""
    return _by_powers(lambda x: linearised.variation(batch, t, y, x[:, None])[1][:, 0], len(y), batch.lanes)


def _by_powers(product: Callable[[Vector], Vector], size: int, width: int) -> Reals:
    """The power method. Its last two steps count alike, since the outermost eigenvalues may be a pair."""

    def once(_: Index, state: tuple[Vector, Reals, Reals]) -> tuple[Vector, Reals, Reals]:
        x = product(state[0])
        norm = jnp.sqrt(lanes.total(x * x))
        return lanes.ratio(x, norm), norm, state[1]

    start, one = np.random.default_rng(0).standard_normal((size, 1)).tolist(), jnp.ones(width)
    _, last, before = lax.fori_loop(0, _POWERS, once, (jnp.array(start) * one, one, one))
    return jnp.sqrt(last * before)


def least_of_columns(shape: tuple[int, ...], test: Callable[[Array], Tested], least: Tested) -> Tested:
    """The least of `test(direction)` over the unit vectors of this shape, a few at a time."""
    size = math.prod(shape)
    count = min(size, _COLUMNS_AT_ONCE)

    def some(k: Index, least: Tested) -> Tested:
        directions = jax.nn.one_hot(k * count + jnp.arange(count), size).reshape(count, *shape)
        return jax.tree.map(lambda a, b: jnp.minimum(a, b.min(0)), least, jax.vmap(test)(directions))

    return lax.fori_loop(0, -(-size // count), some, least)


class Lumps(NamedTuple):
    """F and V, with a row and a column for each infected compartment, and not for each of its entries."""

    infection: Matrix  # what one infected, spread evenly over the column's entries, adds to the row's in all
    transfer: Matrix
    least_infection: Matrix  # the least entry that has been seen there, or 0
    least_inflow: Matrix  # that of −V off its diagonal, beyond rounding


def lumped(batch: Batch, t: Reals, y: Vector) -> Lumps:
    """By one product for each compartment, so the least entries are those of sums along a row."""
    system = batch.system

    def in_lane(inputs: Inputs, t: Scalar, y: State) -> Lumps:
        columns = [
            _column(system, source, inputs, t, y, jnp.full(system.shapes[source], 1 / system.size((source,))))
            for source in system.infected
        ]
        return jax.tree.map(lambda *parts: jnp.stack(parts, 1), *columns)

    return batch.map(in_lane, t, linearised.parted(system, system.uninfected, y))


def least_entries(batch: Batch, t: Reals, y: Vector) -> tuple[Matrix, Matrix]:
    """The last two fields of `Lumps`, from every single entry."""
    system = batch.system

    def in_lane(inputs: Inputs, t: Scalar, y: State) -> tuple[Array, Array]:
        def least(source: str) -> tuple[Array, Array]:
            column, zero = (
                functools.partial(_column, system, source, inputs, t, y),
                jnp.zeros(len(system.infected)),
            )
            if system.size((source,)) == 1:  # which `lumped` has seen
                return zero, zero
            return least_of_columns(system.shapes[source], lambda x: column(x)[2:], (zero, zero))

        return jax.tree.map(lambda *parts: jnp.stack(parts, 1), *map(least, system.infected))

    return batch.map(in_lane, t, linearised.parted(system, system.uninfected, y))


def _column(system: System, source: str, inputs: Inputs, t: Scalar, y: State, direction: Array) -> Lumps:
    def products(inputs: Inputs, t: Scalar, y: State, direction: Array) -> tuple[State, State]:
        x = linearised.nobody_infected(system) | {source: direction}
        return linearised.infected_change(system, inputs, t, y, x)

    rates, new = pruned(products, inputs, t, y, direction)

    def row(to: str) -> Lumps:
        infection = jnp.asarray(new[to])
        transfer = infection - rates[to]
        inflow = linearised.ROUNDING * lanes.epsilon() * abs(infection) - transfer
        inflow = jnp.where(direction == 0, inflow, 0.0) if to == source else inflow
        return Lumps(infection.sum(), transfer.sum(), infection.min(initial=0), inflow.min(initial=0))

    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(row, system.infected))

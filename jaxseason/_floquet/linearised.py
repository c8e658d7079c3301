"""The disease-free dynamics and the linearisations about them, by automatic differentiation of the field.

`y` stacks the uninfected compartments, [entries, lanes]. A matrix `x` has a column for each perturbation,
[entries, columns, lanes]. Linear maps are applied to it without forming them, so sparsity costs nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch
from jaxseason._model.precision import working_dtype
from jaxseason._tracing import moments
from jaxseason._tracing.interpreter import depends
from jaxseason._tracing.moments import Moment, bare
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import from_above

Rates = Callable[[Moment, Array], Array]
Linear = Callable[[Moment, Array, Array], Array]


class Drift(NamedTuple):
    """How the uninfected move when nobody is infected."""

    rates: Rates
    derivative: Linear
    tapped: Rates | None  # the rates again, for a batch whose parameters are being differentiated


class Dynamics(NamedTuple):
    """y' = drift(t, y) and x' = linear(t, y, x). With no drift, y rests at an equilibrium."""

    drift: Drift | None
    linear: Linear
    moments: Callable[[Sequence[Array]], list[Moment]]


def stacked(system: System, names: tuple[str, ...], parts: State, lanes: int) -> Array:
    rows = [parts[name].reshape(-1, *parts[name].shape[len(system.shapes[name]) :]) for name in names]
    return jnp.concatenate(rows) if rows else jnp.zeros((0, lanes))


def parted(system: System, names: tuple[str, ...], rows: Array) -> State:
    ends = np.cumsum([0, *(math.prod(system.shapes[name]) for name in names)])
    return {
        name: rows[start:end].reshape(*system.shapes[name], *rows.shape[1:])
        for name, start, end in zip(names, ends, ends[1:], strict=False)
    }


def nobody_infected(system: System) -> State:
    return {name: np.zeros(system.shapes[name], working_dtype()) for name in system.infected}  # type: ignore[misc]


def is_seasonal(batch: Batch) -> bool:
    """Whether time enters the rates of the uninfected."""
    system, inputs = batch.system, batch.inputs(batch.first_leaves)
    y = {name: jnp.zeros(system.shapes[name]) for name in system.uninfected}
    return depends(lambda t: _free_rates(system, inputs, bare(t), y), [jnp.zeros(())], [True])


def drift_of(batch: Batch) -> Drift:
    plain = dataclasses.replace(batch, taps=())
    tapped = functools.partial(_drift, batch) if batch.taps else None
    return Drift(functools.partial(_drift, plain), functools.partial(_drift_derivative, plain), tapped)


def dynamics_of(batch: Batch, infection: Array, transfer: Array) -> Dynamics:
    """Those of x' = (infection × F − transfer × V) x along the disease-free orbit."""
    linear = functools.partial(_spread, batch, infection, transfer)
    return Dynamics(drift_of(batch) if is_seasonal(batch) else None, linear, batch.moments)


def _drift(batch: Batch, t: Moment, y: Array) -> Array:
    system, names = batch.system, batch.system.uninfected
    rates = batch.map_tapped(functools.partial(_free_rates, system), t, parted(system, names, y))
    return stacked(system, names, rates, batch.lanes)


def _drift_derivative(batch: Batch, t: Moment, y: Array, x: Array) -> Array:
    system, names = batch.system, batch.system.uninfected
    if not names:
        return x
    function = _for_columns(functools.partial(_free_change, system))
    change = batch.map(function, t, parted(system, names, y), parted(system, names, x))
    return stacked(system, names, change, batch.lanes)


def _spread(batch: Batch, infection: Array, transfer: Array, t: Moment, y: Array, x: Array) -> Array:
    system = batch.system
    parts = parted(system, system.uninfected, y), parted(system, system.infected, x)
    change = batch.map_tapped(functools.partial(_weighted_change, system), t, *parts, infection, transfer)
    return stacked(system, system.infected, change, batch.lanes)


def infection_and_transfer(batch: Batch, t: Moment, y: Array) -> tuple[Array, Array]:
    """The matrices F and V."""
    system, names = batch.system, batch.system.infected
    columns = parted(system, names, lanes.materialised(lanes.identity(system.size(names), batch.lanes)))
    function = _for_columns(functools.partial(_infected_change, system))
    rates, new = batch.map(function, t, parted(system, system.uninfected, y), columns)
    transfer = {name: new[name] - rates[name] for name in names}
    return stacked(system, names, new, batch.lanes), stacked(system, names, transfer, batch.lanes)


def matrix_of(linear: Linear, t: Moment, y: Array, size: int) -> Array:
    return linear(t, y, lanes.materialised(lanes.identity(size, y.shape[-1])))


def _for_columns(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, (None, None, None, -1), out_axes=-1)


@jax.jit(static_argnums=0)
def _free_rates(system: System, inputs: Inputs, t: Moment, y: State) -> State:
    def rates(inputs: Inputs, t: Moment, y: State) -> State:
        every = moments.rates(system, inputs, t, y | nobody_infected(system))[0]
        return {name: every[name] for name in y}

    return pruned(rates, inputs, t, y)


@jax.jit(static_argnums=0)
def _free_change(system: System, inputs: Inputs, t: Moment, y: State, x: State) -> State:
    return jax.jvp(lambda y: _free_rates(system, inputs, t, y), (y,), (x,))[1]


@jax.jit(static_argnums=0)
def _infected_change(system: System, inputs: Inputs, t: Moment, y: State, x: State) -> tuple[State, State]:
    def change(inputs: Inputs, t: Moment, y: State, x: State) -> tuple[State, State]:
        field = functools.partial(from_above, lambda y, z: moments.rates(system, inputs, t, y | z), y)
        _, (rates, new) = jax.jvp(field, (nobody_infected(system),), (x,))
        return {name: rates[name] for name in x}, new

    return pruned(change, inputs, t, y, x)


@jax.jit(static_argnums=0)
def _weighted_change(system: System, inputs: Inputs, t: Moment, y: State, x: State, *weights: Array) -> State:
    def change(inputs: Inputs, t: Moment, y: State, x: State, infection: Array, transfer: Array) -> State:
        rates, new = _for_columns(functools.partial(_infected_change, system))(inputs, t, y, x)
        return {name: transfer * rates[name] + (infection - transfer) * new[name] for name in x}

    return pruned(change, inputs, t, y, x, *weights)

"""A delayed field without disease, and its linearisations, at the nodes of a step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxseason._floquet.batching.batch import Batch, Code
from jaxseason._floquet.batching.shapes import Array, Scalar, StageMatrices, StageVectors, host
from jaxseason._floquet.problem.linearised import nobody_infected, parted
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.pruning import pruned
from jaxseason._tracing.reverse import reversible
from jaxseason._tracing.system import Inputs, State, System
from jaxseason._tracing.ties import from_above

Returned = TypeVar("Returned")
# These three have an item for the present, and then one for each lag.
Rows = list[StageVectors]
LagMatrices = list[StageMatrices]
NamedColumns = list[dict[str, State]]  # from → to → a part of a matrix


def undelayed(batch: Batch) -> Batch:
    """For all that a delay leaves as it is."""
    return dataclasses.replace(batch, code=dataclasses.replace(batch.code, system=batch.system.undelayed))


@jax.jit(static_argnums=0)
def lags(system: System, inputs: Inputs, t: Scalar) -> Array:
    return _reversibly(system, lambda inputs, t: pruned(system.lags, t, inputs))(inputs, t)


def disease_free_rates(batch: Batch, times: Array, ys: Rows) -> StageVectors:
    """How the uninfected move when nobody is infected. One row of `ys` will do if they read no past."""
    rates = _at_nodes(batch, _pruned_rates, times, ys)
    rows = [rates[name].reshape(len(times), -1, batch.lanes) for name in batch.system.uninfected]
    return jnp.concatenate(materialised(rows), 1)


def disease_free_blocks(batch: Batch, times: Array, ys: Rows) -> LagMatrices:
    """The Jacobian of `disease_free_rates` by each row of `ys`."""
    return _assembled(batch.system.uninfected, _at_nodes(batch, _disease_free_columns, times, ys))


def infected_blocks(batch: Batch, times: Array, ys: Rows) -> tuple[LagMatrices, LagMatrices]:
    """F and V: what the infected of the present and of each past add."""
    infection, transfer = _at_nodes(batch, _infected_columns, times, ys)
    return _assembled(batch.system.infected, infection), _assembled(batch.system.infected, transfer)


def _at_nodes(batch: Batch, function: Callable[..., Returned], times: Array, ys: Rows) -> Returned:
    system = batch.system

    def by_name(y: StageVectors) -> State:
        parts = parted(system, system.uninfected, y.swapaxes(0, 1))
        return {name: jnp.moveaxis(x, -2, 0) for name, x in parts.items()}

    at_node = _reversibly(system, functools.partial(function, system))
    return batch.map(jax.vmap(at_node, (None, 0, 0)), times, list(map(by_name, ys)))


def _reversibly(system: System, function: Callable[..., Returned]) -> Callable[..., Returned]:
    def packed(args: tuple) -> Returned:
        return function(*args)

    return (lambda *args: reversible(packed)(args)) if "while" in system.primitives else function


def _assembled(names: tuple[str, ...], columns: NamedColumns) -> LagMatrices:
    """Fused with the concatenations, the entries would not be vectorised."""
    return [
        jnp.concatenate([jnp.concatenate([row[source][to] for source in names], 2) for to in names], 1)
        for row in materialised(columns)
    ]


def _free_rates(system: System, inputs: Inputs, t: Scalar, ys: list[State]) -> State:
    now, *pasts = (y | nobody_infected(system) for y in ys)
    rates = system.rates(t, now, inputs, pasts or [now] * system.delays)[0]
    return {name: rates[name] for name in system.uninfected}


@jax.jit(static_argnums=0)
def _pruned_rates(system: System, inputs: Inputs, t: Scalar, ys: list[State]) -> State:
    return pruned(functools.partial(_free_rates, system), inputs, t, ys)


@jax.jit(static_argnums=0)
def _disease_free_columns(system: System, inputs: Inputs, t: Scalar, ys: list[State]) -> NamedColumns:
    def columns(inputs: Inputs, t: Scalar, ys: list[State]) -> NamedColumns:
        change = functools.partial(jax.jvp, functools.partial(_pruned_rates, system, inputs, t), (ys,))
        return _columns(system, system.uninfected, len(ys), lambda directions: change((directions,))[1])

    return pruned(columns, inputs, t, ys)


@jax.jit(static_argnums=0)
def _infected_change(
    system: System, inputs: Inputs, t: Scalar, ys: list[State], xs: list[State]
) -> tuple[State, State]:
    """F x and V x."""

    def field(ys: list[State], xs: list[State]) -> tuple[State, State]:
        now, *pasts = (y | x for y, x in zip(ys, xs, strict=True))
        return system.rates(t, now, inputs, pasts)

    def at_zero(xs: list[State]) -> tuple[State, State]:
        return from_above(field, ys, xs)  # type: ignore[arg-type]

    rates, new = jax.jvp(at_zero, ([nobody_infected(system)] * len(ys),), (xs,))[1]
    return new, {name: new[name] - rates[name] for name in new}


@jax.jit(static_argnums=0)
def _infected_columns(
    system: System, inputs: Inputs, t: Scalar, ys: list[State]
) -> tuple[NamedColumns, NamedColumns]:
    def columns(inputs: Inputs, t: Scalar, ys: list[State]) -> tuple[NamedColumns, NamedColumns]:
        change = functools.partial(_infected_change, system, inputs, t, ys)
        both = _columns(system, system.infected, len(ys), change)
        infection, transfer = (
            [{name: pair[k] for name, pair in row.items()} for row in both] for k in (0, 1)
        )
        return infection, transfer

    return pruned(columns, inputs, t, ys)


def _columns(
    system: System, names: tuple[str, ...], rows: int, linear: Callable[[list[State]], Returned]
) -> list[dict[str, Returned]]:
    """A linear function of some states, at each entry of each in turn. Results have axes [to, from]."""
    zeros = {name: host.zeros(system.shapes[name], working_dtype()) for name in names}

    def column(row: int, source: str) -> Returned:
        def along(direction: Array) -> Returned:
            return linear([zeros | {source: direction} if k == row else zeros for k in range(rows)])

        shape, size = system.shapes[source], system.size((source,))
        units = host.eye(size, dtype=working_dtype()).reshape(size, *shape)
        found = jax.vmap(along, 0, -1)(units) if shape else along(units[0])
        return jax.tree.map(lambda x: x.reshape(-1, size), found)

    return [{source: column(row, source) for source in names} for row in range(rows)]


@functools.lru_cache(maxsize=256)
def lag_arguments(code: Code) -> frozenset[int]:
    """The leaves on which the lags depend. Time counts as one more, after them."""

    def read(*leaves_and_time: Array) -> Array:
        return lags(code.system, code.inputs(leaves_and_time[:-1]), leaves_and_time[-1])

    return arguments_used(read, *code.leaves, jax.ShapeDtypeStruct((), working_dtype()))


@functools.lru_cache(maxsize=256)
def is_orbit_delayed(code: Code) -> bool:
    """Whether the uninfected read their past even when nobody is infected."""
    system = code.system

    def rates(past: Scalar, now: Scalar, t: Scalar, *leaves: Array) -> State:
        ys = [{name: jnp.full(system.shapes[name], x) for name in system.uninfected} for x in (now, past)]
        return _pruned_rates(system, code.inputs(leaves), t, ys[:1] + ys[1:] * system.delays)

    return 0 in arguments_used(rates, *[jax.ShapeDtypeStruct((), working_dtype())] * 3, *code.leaves)

"""A quantity as a JAX function, for use under the user's own `jit`, `vmap`, `grad` and `jacfwd`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxseason._execution.devices import local_devices
from jaxseason._execution.eager import only_mapped
from jaxseason._execution.engine import Swept, run, with_any_solver
from jaxseason._execution.executor import Inline
from jaxseason._execution.widths import block_widths, width_for
from jaxseason._floquet import (
    Batch,
    Code,
    Gradients,
    Plan,
    Reals,
    Request,
    Result,
    Results,
    Shared,
    choose,
    host,
    lost_gradients,
    packed,
    passes,
    solve,
)
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.precision import is_traced
from jaxseason._model.status import Status
from jaxseason._tracing.layout import layout_of
from jaxseason._tracing.system import Inputs, System

# With fewer, XLA compiles whole loops as one function, which can take it minutes.
_FEWEST_LANES = 8


class _Lanes(NamedTuple):
    """What a traced function is cached by."""

    code: Code
    request: Request  # of one output
    swept: tuple[int, ...] = ()  # the leaves that have a last axis of `lanes` points
    lanes: int = 1


def traced_value(system: System, inputs: Inputs, request: Request) -> Array:
    """One point's value, NaN where it fails."""
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [jnp.asarray(x) for x in leaves]
    code = Code(system, structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))
    return _differentiable(_Lanes(code, request))(*leaves)


@functools.lru_cache(maxsize=256)
def _differentiable(call: _Lanes) -> Callable[..., Array]:
    @jax.custom_jvp
    def value(*leaves: Array) -> Array:
        return _solve(call, *leaves)[0][0]

    def with_tangent(leaves: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        wrt = tuple(k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero))
        request = dataclasses.replace(call.request, wrt=wrt)
        solve = jax.custom_jvp(functools.partial(_solve, call._replace(request=request)))
        solve.defjvp(_refuse_second_derivative)
        found, gradient = solve(*leaves)
        terms = [(slope[..., 0] * tangents[k]).sum() for k, slope in zip(wrt, gradient, strict=True)]
        return found[0], sum(terms, jnp.zeros_like(found[0]))

    value.defjvp(with_tangent, symbolic_zeros=True)
    return value


def _refuse_second_derivative(*_: object) -> NoReturn:
    raise ModelError(
        "Only first derivatives are available. For second ones, take differences of the gradient."
    )


def _solve(call: _Lanes, *leaves: Array) -> tuple[Reals, Gradients]:
    """Values and gradients. Outside `jit`, only the kernels that the numbers need are compiled."""
    request = call.request
    if is_traced(leaves):
        return _mappable(call)(*leaves)
    inputs = call.code.inputs(leaves)
    [result] = run(request, Swept(call.code.system, inputs, call.swept, (call.lanes,)))
    paths = [path for path, _ in jax.tree.flatten_with_path(inputs)[0]]
    names = [
        str(paths[k][1].key) if paths[k][0].name != "captured" else "a captured value" for k in request.wrt
    ]
    gradients = np.array([x.reshape(-1, call.lanes).sum(0) for x in result.gradient]).reshape(-1, call.lanes)
    for message in lost_gradients(names, gradients, host.asarray(result.value), host.asarray(result.remarks)):
        warn(message)
    return jax.tree.map(jnp.asarray, (result.value, result.gradient))


@functools.lru_cache(maxsize=256)
def _mappable(call: _Lanes) -> Callable[..., tuple[Reals, Gradients]]:
    """A function of some lanes which `vmap` turns into one of more lanes, to run as a sweep does."""

    def widen(size: int, mapped: list[bool], *leaves: Array) -> tuple[object, object]:
        def with_lanes(k: int, x: Array) -> Array:
            x = x if k in call.swept else x[..., None]
            x = jnp.moveaxis(x, 0, -2) if mapped[k] else x[..., None, :]
            return jnp.broadcast_to(x, (*x.shape[:-2], size, call.lanes)).reshape(*x.shape[:-2], -1)

        swept = tuple(k for k in range(len(leaves)) if mapped[k] or k in call.swept)
        wider = [with_lanes(k, x) if k in swept else x for k, x in enumerate(leaves)]
        results = _solve(call._replace(swept=swept, lanes=size * call.lanes), *wider)
        results = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    def with_delays(*leaves: Array) -> tuple[Reals, Gradients]:
        value, *gradients = only_mapped(widen, *leaves)
        return value, tuple(gradients)

    if call.code.system.delays:
        return with_delays
    mappable = jax.custom_batching.custom_vmap(jax.jit(functools.partial(_all_passes, call)))
    mappable.def_vmap(widen)
    return mappable


def _all_passes(call: _Lanes, *leaves: Array) -> tuple[Reals, Gradients]:
    """Each pass runs only on the points that those before it have left."""
    layout = layout_of(local_devices(None)[0].platform)
    width, narrow_width = [
        min(width_for(call.lanes, most, layout), max(call.lanes, _FEWEST_LANES))
        for most in block_widths(call.code.system, layout)
    ]
    first = Shared(tuple(x[..., 0] if k in call.swept else x for k, x in enumerate(leaves)))
    values = tuple(leaves[k] for k in call.swept)
    batch = Batch(
        call.code, Inline(layout, width, narrow_width), call.swept, first, values, jnp.arange(call.lanes)
    )

    def solved(request: Request) -> Results:
        plans = passes(request, batch)
        [result] = plans[0].without_values(batch, jnp.full(call.lanes, Status.NOT_DONE, int))
        for plan in plans:
            result = _where_not_done(plan, batch.narrowed() if plan.method.adaptive else batch, result)
        return (result,)

    [result] = with_any_solver(call.request, solved)
    return result.value, result.gradient


def _where_not_done(plan: Plan, batch: Batch, result: Result) -> Result:
    wanted = result.status == Status.NOT_DONE
    found = packed(
        wanted, batch.executor.width, lambda block: solve(plan, plan.posed(block)).results[0], batch
    )
    return choose(wanted, found, result)

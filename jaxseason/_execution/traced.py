"""A quantity as a JAX function, for use under the user's own `jit`, `vmap`, `grad` and `jacfwd`."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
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
    HESSIAN_TOLERANCE,
    Batch,
    Code,
    Gradients,
    Mask,
    Output,
    Plan,
    Reals,
    Request,
    Result,
    Results,
    Shared,
    choose,
    host,
    lost_gradients,
    natural_sizes,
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
_HESSIANS = {Output.R0: Output.R0_HESSIAN, Output.GROWTH: Output.GROWTH_HESSIAN}
_LARGEST_HESSIAN = 400  # rows
_NO_HESSIAN = (
    "The second derivatives are NaN: there are none here, or they do not settle as the mesh is refined. That "
    "happens where two strains tie, where a jump moves away from another at the same instant, where a "
    "compartment crosses a level at which the field switches, and where the gradient is NaN. Move away from "
    "that point, or smooth the switch."
)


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
        found, gradient = _with_gradient(call._replace(request=request), *leaves)
        return found, _dot(gradient, _entries(tangents, wrt))

    value.defjvp(with_tangent, symbolic_zeros=True)
    return value


def _entries(arrays: Sequence[Array], places: Iterable[int]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(arrays[k]) for k in places)])


def _to_first_order(call: _Lanes, *leaves: Array) -> tuple[Array, Array]:
    """The value, and its gradient by the entries of the leaves `wrt`."""
    value, gradient = _solve(call, *leaves)
    return value[0], _entries(gradient, range(len(gradient)))


_with_gradient = jax.custom_jvp(_to_first_order, nondiff_argnums=(0,))


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_hessian(
    call: _Lanes, leaves: Sequence[Array], tangents: Sequence[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    moved = [k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
    every = sorted({*moved, *call.request.wrt})
    request = dataclasses.replace(call.request, wrt=tuple(every))
    value, gradient, hessian = _to_second_order(call._replace(request=request), *leaves)
    owners = np.repeat(every, [leaves[k].size for k in every])
    rows, columns = np.isin(owners, call.request.wrt), np.isin(owners, moved)
    change = _entries(tangents, moved)
    return (value, gradient[rows]), (_dot(gradient[columns], change), _dot(hessian[rows][:, columns], change))


def _dot(slopes: Array, change: Array) -> Array:
    return jnp.matmul(slopes, change, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _to_second_order(call: _Lanes, *leaves: Array) -> tuple[Array, Array, Array]:
    """The Hessian counts only if the gradient that comes with it is that of the adjoint."""
    (output,), wrt = call.request.outputs, call.request.wrt
    if output not in _HESSIANS:
        raise ModelError(
            "The averaged R0 has first derivatives only. js.r0 and js.growth_rate have second ones."
        )
    if (entries := sum(leaves[k].size for k in wrt)) > _LARGEST_HESSIAN:
        raise ModelError(
            f"A Hessian by {entries:,} numbers is too large; the limit is {_LARGEST_HESSIAN}. Use fewer."
        )
    twice = tuple((k, leaves[k].size) for k in wrt)
    # One point's pairs of parameters fill a block.
    request = dataclasses.replace(
        call.request, outputs=(_HESSIANS[output],), wrt=(), twice=twice, solver=None, block=1
    )
    rows = _solve(call._replace(request=request), *leaves)[0][..., 0]
    value, gradient = _to_first_order(call, *leaves)
    scale = abs(gradient) + abs(value) / natural_sizes(_entries(leaves, wrt))
    agrees = (abs(rows[0] - gradient) <= 3 * HESSIAN_TOLERANCE * call.request.rtol * scale).all()
    if not is_traced(agrees, value) and not agrees and not jnp.isnan(value):
        warn(_NO_HESSIAN)
    return value, gradient, jnp.where(agrees, rows[1:], jnp.nan)


@_to_second_order.defjvp
def _refuse_third_derivative(*_: object) -> NoReturn:
    raise ModelError("Only first and second derivatives are available. For third ones, take differences.")


def _solve(call: _Lanes, *leaves: Array) -> tuple[Reals, Gradients]:
    """Values and gradients. Outside `jit`, only the kernels that the numbers need are compiled."""
    request = call.request
    if is_traced(leaves):
        return _mappable(call)(*leaves)
    inputs = call.code.inputs(leaves)
    [result] = run(request, Swept(call.code.system, inputs, call.swept, (call.lanes,)))
    if not request.wrt:
        return jnp.asarray(result.value), ()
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
    """The `cond` stops loop-invariant code motion from running a pass that no point needs."""

    def solved(batch: Batch, wanted: Mask) -> Result:
        width = batch.executor.width
        return packed(wanted, width, lambda block: solve(plan, plan.posed(block)).results[0], batch)

    wanted = result.status == Status.NOT_DONE
    return jax.lax.cond(wanted.any(), lambda: choose(wanted, solved(batch, wanted), result), lambda: result)

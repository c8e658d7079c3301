"""A quantity as a JAX function, for use under the user's own `jit`, `vmap`, `grad` and `jacfwd`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxseason._execution.engine import Engine
from jaxseason._execution.widths import block_widths
from jaxseason._floquet.batch import Layout
from jaxseason._floquet.blocks import Leaves, both_passes
from jaxseason._floquet.passes import Options
from jaxseason._floquet.quantities import Quantity
from jaxseason._model.errors import ModelError
from jaxseason._model.precision import is_traced
from jaxseason._tracing.system import Inputs, System


def traced_value(system: System, inputs: Inputs, quantity: Quantity, rtol: float) -> Array:
    """One point's value, NaN where it fails."""
    leaves, structure = jax.tree.flatten(inputs)
    layout = Layout(system, structure, (False,) * len(leaves))
    return _differentiable(layout, quantity, rtol)(*map(jnp.asarray, leaves))


@functools.lru_cache(maxsize=256)
def _differentiable(layout: Layout, quantity: Quantity, rtol: float) -> Any:
    @jax.custom_jvp
    def value(*leaves: Array) -> Array:
        return _solve(layout, quantity, rtol, 1, *leaves)[0][0]

    def with_tangent(leaves: Leaves, tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        wrt = tuple(k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero))
        solve = jax.custom_jvp(
            functools.partial(_solve, dataclasses.replace(layout, wrt=wrt), quantity, rtol, 1)
        )
        solve.defjvp(_refuse_second_derivative)
        found, gradient = solve(*leaves)
        terms = [(slope[..., 0] * tangents[k]).sum() for k, slope in zip(wrt, gradient, strict=True)]
        return found[0], sum(terms, jnp.zeros_like(found[0]))

    value.defjvp(with_tangent, symbolic_zeros=True)
    return value


def _refuse_second_derivative(*_: Any) -> Any:
    raise ModelError(
        "Only first derivatives are available. For second ones, take differences of the gradient."
    )


def _solve(layout: Layout, quantity: Quantity, rtol: float, count: int, *leaves: Array) -> Any:
    """Values and gradients. Outside `jit`, only the passes that the numbers need are compiled."""
    if is_traced(leaves):
        return _mappable(layout, quantity, rtol, count)(*leaves)
    engine = Engine(layout.system, jax.tree.unflatten(layout.structure, leaves), quantity, rtol)
    result = engine.run_leaves(layout, leaves, count)
    return jax.tree.map(jnp.asarray, (result.value, result.gradient))


@functools.lru_cache(maxsize=256)
def _mappable(layout: Layout, quantity: Quantity, rtol: float, count: int) -> Any:
    """A function of `count` lanes which `vmap` turns into one of more lanes, to run as a sweep does."""

    @jax.jit
    def solve(*leaves: Array) -> tuple[Array, tuple[Array, ...]]:
        widths = block_widths(layout.system, jax.default_backend())
        result = both_passes(
            layout, widths, count, leaves, Options(jnp.asarray(int(quantity)), jnp.asarray(rtol))
        )
        return result.value, result.gradient

    def widen(size: int, mapped: list[bool], *leaves: Array) -> tuple[Any, Any]:
        def with_lanes(x: Array, is_mapped: bool, swept: bool) -> Array:
            if not (is_mapped or swept):
                return x
            x = x if swept else x[..., None]
            x = jnp.moveaxis(x, 0, -2) if is_mapped else x[..., None, :]
            return jnp.broadcast_to(x, (*x.shape[:-2], size, count)).reshape(*x.shape[:-2], size * count)

        swept = tuple(a or b for a, b in zip(mapped, layout.swept, strict=True))
        wider = map(with_lanes, leaves, mapped, layout.swept)
        results = _solve(dataclasses.replace(layout, swept=swept), quantity, rtol, size * count, *wider)
        results = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], size, count), -2, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    mappable = jax.custom_batching.custom_vmap(solve)
    mappable.def_vmap(widen)
    return mappable

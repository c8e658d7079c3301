"""Indices that are out of range. JAX reads the nearest entry instead, and drops such a write."""

from collections.abc import Callable, Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.control_flow import AnyJaxpr, equations, with_bodies
from jaxseason._tracing.interpreter import Tagged, evaluate, interpret, is_real, tagged
from jaxseason._tracing.places import Place, place_of

Result = TypeVar("Result")

_SAFE_CALLS = "_interp", "searchsorted"


def look_ups(code: AnyJaxpr) -> list[Place]:
    """The lines that index an array, and do not say what an index out of range is to do."""
    return list(dict.fromkeys(filter(None, map(_unguarded_place, equations(code, _SAFE_CALLS)))))


def strays(function: Callable[[], object], places: Collection[Place]) -> Array:
    """Whether a result of `function` rests on an index that is out of range at one of these places."""
    closed = jax.make_jaxpr(function)()
    pairs = zip(_run(places, True, closed), _run(places, False, closed), strict=True)
    spoilt = [~jnp.isclose(strict, lenient, 1e-3, 0, equal_nan=True).all() for strict, lenient in pairs]
    return jnp.stack(spoilt).any()


def _unguarded_place(equation: core.JaxprEqn) -> Place | None:
    name, params = equation.primitive.name, equation.params
    if (
        not name.startswith(("gather", "scatter", "dynamic_"))
        or params.get("mode") == lax.GatherScatterMode.CLIP
    ):
        return None
    place = place_of(equation) or Place("an installed package", 0)
    if place.entry == "forcing.py":
        return None
    if name.startswith("scatter"):  # the mode that drops is both the default of `.at` and a choice
        return place if place.entry == "array_methods.py" and "drop" not in place.text else None
    filled = params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP
    return None if filled and not np.isnan(params["fill_value"]) and "fill" in place.text else place


def _run(places: Collection[Place], strict: bool, code: AnyJaxpr, *args: Array) -> list[Array]:
    """If `strict`, what is read out of range is NaN, or an absurd whole number. If not, it is clamped."""

    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        if equation.primitive.name in ("scan", "while"):
            equation = with_bodies(equation, lambda *args: _run(places, strict, *args))
        if equation.primitive.name == "custom_jvp_call":
            return interpret(equation.params["call_jaxpr"], operands, rule, lambda _: None, _SAFE_CALLS)
        if _unguarded_place(equation) not in places:
            return tagged(evaluate(equation, operands), None)
        if equation.primitive.name == "gather":
            params = dict(mode=lax.GatherScatterMode.FILL_OR_DROP if strict else lax.GatherScatterMode.CLIP)
            poison = _poison(operands[0].value) if strict else None
            return tagged(
                evaluate(
                    equation.replace(params=equation.params | params | dict(fill_value=poison)), operands
                ),
                None,
            )
        [value] = evaluate(equation, operands)
        outside = strict and _outside(equation, [x.value for x in operands])
        return [Tagged(jnp.where(outside, _poison(value), value), None)]

    return [x.value for x in interpret(code, tagged(args, None), rule, lambda _: None, _SAFE_CALLS)]


def _poison(like: Array) -> float | int:
    if is_real(like):
        return np.nan
    return False if like.dtype == bool else int(jnp.iinfo(like.dtype).max // 2)


def _outside(equation: core.JaxprEqn, operands: list[Array]) -> Array:
    name, room = equation.primitive.name, np.array(jnp.shape(operands[0]), int)
    if name == "dynamic_slice":
        starts, last = jnp.array(operands[1:]), room - equation.params["slice_sizes"]
    elif name == "dynamic_update_slice":
        starts, last = jnp.array(operands[2:]), room - jnp.shape(operands[1])
    else:
        starts, last = (
            operands[1],
            room[list(equation.params["dimension_numbers"].scatter_dims_to_operand_dims)] - 1,
        )
    return ((starts < 0) | (starts > last)).any()

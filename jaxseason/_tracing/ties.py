"""Settling the ties that a field meets when nobody is infected, as a few infected would settle them.

JAX gives `maximum(y.I, 0)` a slope of a half at 0, and `where(y.I > 0, …)` none, which would change R0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, evaluate, interpret, is_real
from jaxseason._tracing.pruning import is_zero, vanishes
from jaxseason._tracing.system import State

_TESTS = {"lt", "le", "gt", "ge", "eq", "ne", "sign"}
_CORNERS: dict[str, Callable[..., Array]] = dict(
    max=lambda a, b, da, db: jnp.where(da > db, a, b),
    min=lambda a, b, da, db: jnp.where(da < db, a, b),
    abs=lambda a, da: jnp.where(da < 0, -a, a),
)


class _Tag(NamedTuple):
    zero: bool = False
    uninfected: bool = False  # it depends on them
    slope: Callable[[], Array] | None = None  # as all the infected rise together; traced only if a tie asks


def from_above(function: Callable[[State, State], Any], uninfected: State, infected: State) -> Any:
    """`function(uninfected, infected)`, where the latter are 0."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(uninfected, infected)
    args = [Tagged(x, _Tag(uninfected=True)) for x in jax.tree.leaves(uninfected)]
    args += [
        Tagged(x, _Tag(True, False, functools.partial(jnp.ones_like, x))) for x in jax.tree.leaves(infected)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in _run(closed, args)])


def _run(closed: Any, args: list[Tagged]) -> list[Tagged]:
    return interpret(closed, args, _rule, lambda constant: _Tag(zero=is_zero(constant)))


def _rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    name, moving = equation.primitive.name, [k for k, x in enumerate(operands) if x.tag.slope]
    if moving and name == "custom_jvp_call" and _is_relu(equation):
        return _run(equation.params["call_jaxpr"], operands)

    def results(*varied: Array) -> list[Array]:
        changed = dict(zip(moving, varied, strict=True))
        return _settled(equation, [Tagged(changed.get(k, x.value), x.tag) for k, x in enumerate(operands)])

    @functools.cache
    def slopes() -> list[Array]:
        at = [lax.stop_gradient(jnp.asarray(operands[k].value)) for k in moving]
        return jax.jvp(results, at, [_slope(operands[k]) for k in moving])[1]

    zeros = [x.tag.zero for x in operands]
    tag = _Tag(
        all(zeros) if name in _CORNERS else vanishes(name, zeros), any(x.tag.uninfected for x in operands)
    )
    return [
        Tagged(
            x,
            tag._replace(
                slope=functools.partial(lambda k: slopes()[k], k) if moving and is_real(x) else None
            ),
        )
        for k, x in enumerate(_settled(equation, operands))
    ]


def _settled(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Array]:
    name, plain = equation.primitive.name, evaluate(equation, operands)
    moving = [x.tag for x in operands if x.tag.slope]
    # A test of a whole population, as in `where(N > 0, I / N, 0)`, guards against its extinction, and stands.
    tested = name in _TESTS and all(tag.zero or not tag.uninfected for tag in moving)
    if not (moving and (tested or name in _CORNERS)):
        return plain
    values, slopes = [x.value for x in operands], [_slope(x) for x in operands]
    tied = values[0] == (values[1] if len(values) > 1 else 0)
    beyond = equation.primitive.bind(*slopes) if tested else _CORNERS[name](*values, *slopes)
    return [jnp.where(tied, beyond, plain[0])]


def _slope(x: Tagged) -> Array:
    return lax.stop_gradient(x.tag.slope()) if x.tag.slope else jnp.zeros_like(x.value)


def _is_relu(equation: core.JaxprEqn) -> bool:
    inner = equation.params["call_jaxpr"]
    return getattr(inner, "jaxpr", inner).debug_info.func_name.startswith("relu")

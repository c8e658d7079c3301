"""Doing once, before a loop, whatever part of a function does not depend on its argument."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, interpret, tagged

Result = TypeVar("Result")


def staged(function: Callable[[jax.Array], Result], example: jax.Array) -> Callable[[jax.Array], Result]:
    """The same function. All that it can compute without its argument, such as a trait, is computed now."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    known = list[list[Tagged]]()

    def bound(equation: core.JaxprEqn, operands: list[Tagged]) -> list[jax.Array]:
        primitive = equation.primitive
        results = primitive.bind(*(x.value for x in operands), **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    def now(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        if any(x.tag for x in operands):
            return [Tagged(None, True)] * len(equation.outvars)
        known.append(tagged(bound(equation, operands), False))
        return known[-1]

    def later(argument: jax.Array) -> Result:
        earlier = iter(known)

        def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
            return tagged(bound(equation, operands), True) if any(x.tag for x in operands) else next(earlier)

        results = interpret(closed, [Tagged(argument, True)], rule, lambda _: False)
        return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])

    interpret(closed, [Tagged(None, True)], now, lambda _: False)
    return later

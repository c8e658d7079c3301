"""Dropping the arithmetic that a constant zero makes idle, such as every term with an infected factor.

XLA may not do this itself, since 0 × inf is NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, evaluate, interpret

_ZERO_IF_ANY = {"mul", "dot_general"}
_ZERO_IF_FIRST = {"div", "gather", "dynamic_slice"}
_ZERO_IF_ALL = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "square"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "concatenate", "stack", "pad"),
}


def pruned(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, without the operations whose result is zero for every finite argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = interpret(closed, [Tagged(x, False) for x in jax.tree.leaves(args)], _prune, is_zero)
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])


def is_zero(constant: Any) -> bool:
    return not isinstance(constant, jax.core.Tracer) and not np.any(np.asarray(constant))


def _prune(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    if vanishes(equation.primitive.name, [x.tag for x in operands]):
        kinds: list[Any] = [variable.aval for variable in equation.outvars]
        return [Tagged(np.zeros(kind.shape, kind.dtype), True) for kind in kinds]
    return [Tagged(value, False) for value in evaluate(equation, operands)]


def vanishes(name: str, zeros: list[bool]) -> bool:
    if name in _ZERO_IF_ANY:
        return any(zeros)
    if name in _ZERO_IF_FIRST:
        return zeros[0]
    return all(zeros[1:]) if name == "select_n" else name in _ZERO_IF_ALL and all(zeros)

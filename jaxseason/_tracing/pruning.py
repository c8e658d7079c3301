"""Dropping the arithmetic that a constant zero makes idle, such as every term with an infected factor.

XLA may not do this itself, since 0 × inf is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxseason._tracing.interpreter import ADDING, Tagged, evaluate, interpret

Result = TypeVar("Result")

_ZERO_IF_ANY = {"mul", "dot_general"}
_ZERO_IF_FIRST = {"div", "gather", "dynamic_slice"}
_ZERO_IF_ALL = ADDING | {"convert_element_type", "square", "max", "min", "abs", "reduce_max", "reduce_min"}
# The places of the operands among whose entries the result is chosen.
_SOURCES = {
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(2),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
}


def pruned(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, without the operations whose result is zero for every finite argument."""
    return with_zeros(function, *args)[0]


def with_zeros(function: Callable[..., Result], *args: object) -> tuple[Result, Result]:
    """The pruned result, and in the same structure, whether each array of it is always zero."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    graph, leaves = _Graph(), jax.tree.leaves(args)
    results = interpret(closed, [Tagged(_Node(x), False) for x in leaves], graph.add, is_zero)
    rebuild = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))
    return rebuild(graph.values(results)), rebuild([x.tag for x in results])


@dataclasses.dataclass(eq=False)
class _Node:
    value: object = None
    needed: bool = False


class _Graph:
    """Operations, each noted once however often it recurs, and run only if a result needs it.

    XLA would do both, but only after each copy has been mapped over the lanes, lowered and simplified.
    """

    def __init__(self) -> None:
        self.operations: dict[object, tuple[core.JaxprEqn, list[Tagged], list[_Node]]] = {}

    def add(self, equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        if vanishes(equation.primitive.name, [x.tag for x in operands]):
            kinds: list[Any] = [variable.aval for variable in equation.outvars]
            return [Tagged(np.zeros(kind.shape, kind.dtype), True) for kind in kinds]
        key = equation.primitive, tuple(equation.params.items()), tuple(_identity(x.value) for x in operands)
        operation = self.operations.setdefault(key, (equation, operands, [_Node() for _ in equation.outvars]))
        return [Tagged(node, False) for node in operation[2]]

    def values(self, results: list[Tagged]) -> list[object]:
        def need(values: list[Tagged]) -> None:
            for x in values:
                if isinstance(x.value, _Node):
                    x.value.needed = True

        def known(x: Tagged) -> Tagged:
            return Tagged(x.value.value, x.tag) if isinstance(x.value, _Node) else x

        need(results)
        wanted = []
        for equation, operands, nodes in reversed(self.operations.values()):
            if any(node.needed for node in nodes):
                need(operands)
                wanted.append((equation, operands, nodes))
        for equation, operands, nodes in reversed(wanted):
            for node, value in zip(nodes, evaluate(equation, [known(x) for x in operands]), strict=True):
                node.value = value
        return [known(x).value for x in results]


def _identity(value: _Node | jax.Array | np.ndarray) -> object:
    if isinstance(value, _Node | jax.core.Tracer) or np.size(value) > 1:
        return id(value)
    return np.shape(value), jax.typeof(value).dtype, np.asarray(value).tobytes()


def is_zero(constant: Any) -> bool:
    return not isinstance(constant, jax.core.Tracer) and not np.any(np.asarray(constant))


def vanishes(name: str, zeros: list[bool]) -> bool:
    if name in _ZERO_IF_ANY:
        return any(zeros)
    if name in _ZERO_IF_FIRST:
        return zeros[0]
    return all(zeros[_SOURCES[name]]) if name in _SOURCES else name in _ZERO_IF_ALL and all(zeros)

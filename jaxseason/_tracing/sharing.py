"""Fencing the long expressions that several results share, of which a derivative has many."""

import collections
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend import core

from jaxseason._tracing.fence import materialised
from jaxseason._tracing.interpreter import Tagged, evaluate, interpret, tagged
from jaxseason._tracing.pruning import pruned

Result = TypeVar("Result")

_LONGEST_REPEATED = 9  # operations. Storing a value and reading it again costs about as much
_NEVER_REPEATED = "fence", "div", "sqrt"  # by XLA


def without_repeats(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`. Each value is tagged with the operations that each of its readers would repeat."""
    closed, shapes = jax.make_jaxpr(lambda *args: pruned(function, *args), return_shape=True)(*args)
    readers = collections.Counter(atom for step in closed.jaxpr.eqns for atom in set(map(id, step.invars)))

    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        values = evaluate(equation, operands)
        behind = frozenset([id(equation)]).union(*(x.tag for x in operands))
        if equation.primitive.name in _NEVER_REPEATED:
            return tagged(values, frozenset())
        if len(behind) > _LONGEST_REPEATED and any(readers[id(atom)] > 1 for atom in equation.outvars):
            return tagged(materialised(values), frozenset())
        return tagged(values, behind)

    results = interpret(closed, tagged(args, frozenset()), rule, lambda _: frozenset())
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])

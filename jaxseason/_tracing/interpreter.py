"""Running a traced function one primitive at a time, with a tag on every value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

# XLA takes these for cheap, and would compute one that all lanes share again in each lane.
_COSTLY = {"sin", "cos", "tan"}


class Tagged(NamedTuple):
    value: Any
    tag: Any


Rule = Callable[[core.JaxprEqn, list[Tagged]], list[Tagged]]
ConstantTag = Callable[[Any], Any]


def interpret(closed: Any, args: Sequence[Tagged], rule: Rule, tag_of: ConstantTag) -> list[Tagged]:
    """Run a jaxpr, with nested `jit`s opened. `rule` runs one equation; `tag_of` tags a constant."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [Tagged(value, tag_of(value)) for value in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atom: Any) -> Tagged:
        return Tagged(atom.val, tag_of(atom.val)) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = interpret(equation.params["jaxpr"], operands, rule, tag_of)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def evaluate(equation: core.JaxprEqn, operands: Sequence[Tagged]) -> list[Any]:
    """The plain results of one equation."""
    primitive = equation.primitive
    results = primitive.bind(*(x.value for x in operands), **primitive.get_bind_params(equation.params))
    if primitive.name in _COSTLY:
        return [jax.lax.optimization_barrier(results)]
    return list(results) if primitive.multiple_results else [results]


def is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def depends(function: Callable[..., Any], args: Sequence[Any], marked: Sequence[bool]) -> bool:
    """Whether any result of `function` may depend on the marked ones among its array arguments."""

    def spread(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        return [Tagged(None, any(x.tag for x in operands))] * len(equation.outvars)

    if not any(marked):
        return False
    tagged = [Tagged(None, mark) for mark in marked]
    return any(x.tag for x in interpret(jax.make_jaxpr(function)(*args), tagged, spread, lambda _: False))

"""Running a traced function one primitive at a time, with a tag on every value."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxseason._tracing.control_flow import AnyJaxpr, opened, primitives, with_bodies
from jaxseason._tracing.fence import materialised
from jaxseason._tracing.power import power
from jaxseason._tracing.sine import sine

_QUARTERS = dict(sin=0, cos=1)
_EXTREMES = {"reduce_max", "reduce_min"}

# Primitives that only move entries about, and those that also add them up.
REARRANGING = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "concatenate", "stack", "pad"}
    | {"copy", "split", "unstack", "tile", "fence"}
)
ADDING = REARRANGING | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}
INDEXING = frozenset({"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"})


class Tagged(NamedTuple):
    value: Any
    tag: Any


Rule = Callable[[core.JaxprEqn, list[Tagged]], list[Tagged]]
ConstantTag = Callable[[Any], Any]


def interpret(
    closed: Any, args: Sequence[Tagged], rule: Rule, tag_of: ConstantTag, whole: Collection[str] = ()
) -> list[Tagged]:
    """Run a jaxpr, with all that can be `opened`, except the `jit`s that `whole` names.

    `rule` runs one equation, and `tag_of` tags a constant.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [Tagged(value, tag_of(value)) for value in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atom: Any) -> Tagged:
        return Tagged(atom.val, tag_of(atom.val)) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        inner = None if equation.params.get("name") in whole else opened(equation)
        results = (
            rule(equation, operands) if inner is None else interpret(inner, operands, rule, tag_of, whole)
        )
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def tagged(tree: object, tag: object) -> list[Tagged]:
    return [Tagged(leaf, tag) for leaf in jax.tree.leaves(tree)]


def evaluate(equation: core.JaxprEqn, operands: Sequence[Tagged]) -> list[Any]:
    """The plain results of one equation."""
    primitive, values = equation.primitive, [x.value for x in operands]
    if primitive.name in _QUARTERS and is_real(values[0]):
        # XLA takes these for cheap, and would compute one that all lanes share again in each lane.
        return [materialised(sine(values[0], _QUARTERS[primitive.name]))]
    if primitive.name == "pow" and is_real(values[1]) and not isinstance(equation.invars[1], core.Literal):
        return [power(*values)]
    if primitive.name in _EXTREMES:
        # JAX's derivative seeks the entry that equals the result. Computed twice, it may be rounded two ways.
        values = materialised(values)
    if primitive.name in ("scan", "while") and _holds_extremes(equation):
        equation = with_bodies(equation, _plainly)
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _holds_extremes(loop: core.JaxprEqn) -> bool:
    bodies = [code for code in loop.params.values() if isinstance(code, AnyJaxpr)]
    return any(primitives(body) & _EXTREMES for body in bodies)


def _plainly(code: AnyJaxpr, *args: jax.Array) -> list[jax.Array]:
    results = interpret(code, tagged(args, None), lambda *step: tagged(evaluate(*step), None), lambda _: None)
    return [x.value for x in results]


def is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def arguments_used(function: Callable[..., object], *args: jax.ShapeDtypeStruct) -> frozenset[int]:
    """The places of the arguments on which a result of `function` may depend."""

    def spread(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        return [Tagged(None, frozenset().union(*(x.tag for x in operands)))] * len(equation.outvars)

    tagged = [Tagged(None, frozenset([k])) for k in range(len(args))]
    results = interpret(jax.make_jaxpr(function)(*args), tagged, spread, lambda _: frozenset())
    return frozenset().union(*(x.tag for x in results))

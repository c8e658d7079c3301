"""All that tells one piece of traced code from another."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxseason._tracing.control_flow import equations, is_from_library
from jaxseason._tracing.interpreter import evaluate, is_real, tagged


def content(jaxpr: core.Jaxpr, orders: int = 2) -> Iterator[bytes]:
    """The code's text, and the exact bytes of the numbers in it, which the text may shorten."""
    yield str(jaxpr).encode()
    yield from (np.asarray(number).tobytes() for number in numbers_in(jaxpr))
    # The text gives only the name of a rule of differentiation. A gradient of R0 takes two derivatives.
    for equation in filter(_has_own_rule, equations(jaxpr) if orders else ()):
        rule = _derivative(equation)
        yield from (*content(rule.jaxpr, orders - 1), *(np.asarray(x).tobytes() for x in rule.consts))


def with_rules(jaxpr: core.Jaxpr, orders: int = 2) -> Iterator[core.Jaxpr]:
    """The code, and that of the user's own rules of differentiation in it."""
    yield jaxpr
    for equation in filter(_has_own_rule, equations(jaxpr) if orders else ()):
        yield from with_rules(_derivative(equation).jaxpr, orders - 1)


def _has_own_rule(equation: core.JaxprEqn) -> bool:
    ruled = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return ruled and not is_from_library(equation.params["call_jaxpr"])


def _derivative(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    fixed = equation.params.get("num_consts", 0)

    def pull_back(*values: jax.Array) -> list[jax.Array]:
        def reals(*varied: jax.Array) -> list[jax.Array]:
            return list(filter(is_real, evaluate(equation, tagged((*values[:fixed], *varied), None))))

        results, back = jax.vjp(reals, *values[fixed:])
        return [x for x in back(results) if x.dtype != jax.dtypes.float0]

    try:
        return jax.make_jaxpr(pull_back)(*(x.aval for x in equation.invars))
    except Exception:  # a rule that fails here fails in the same way wherever it is needed
        return jax.make_jaxpr(lambda: ())()


def numbers_in(jaxpr: core.Jaxpr) -> Iterator[Any]:
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from getattr(inner, "consts", ())
                yield from numbers_in(inner if isinstance(inner, core.Jaxpr) else inner.jaxpr)

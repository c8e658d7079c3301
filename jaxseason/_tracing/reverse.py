"""Reverse-mode derivatives of a field, where JAX's own would fail or give NaN.

JAX cannot go backward through a `while`. And it multiplies the zero cotangent of an unused branch by that
branch's NaN, and the infinite slope of a root at 0 by the zero slope of what holds it there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxseason._tracing.control_flow import AnyJaxpr, primitives
from jaxseason._tracing.interpreter import Tagged, evaluate, interpret, is_real, tagged

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

# Without one of these, a field whose value is finite has a finite derivative.
MAY_SPOIL = frozenset({"select_n", "cond", "max", "min", "sqrt", "cbrt", "pow", "asin", "acos", "acosh"})


class _ReverseTag(NamedTuple):
    cotangent: bool = False
    masked: bool = False  # a cotangent that has passed a choice between branches
    sine: bool = False  # at its extremum, its zero is only good to the root of the rounding


def pulled_back(
    function: Callable[[Arguments], Result], args: Arguments, cotangent: Result, careful: bool
) -> Arguments:
    """With `careful`, a product in which one factor is rightly 0 is 0, whatever the other is."""

    def back(args: Arguments, cotangent: Result) -> Arguments:
        return jax.vjp(function, args)[1](cotangent)[0]

    if not careful:
        return back(args, cotangent)
    closed, shapes = jax.make_jaxpr(back, return_shape=True)(args, cotangent)
    results = interpret(
        closed,
        tagged(args, _ReverseTag()) + tagged(cotangent, _ReverseTag(True)),
        _with_care,
        lambda _: _ReverseTag(),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])


def _with_care(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    name, values = equation.primitive.name, evaluate(equation, operands)
    carried = [x for x in operands if x.tag.cotangent]
    if not carried:
        passed_on = name in ("neg", "fence") and operands[0].tag.sine
        return tagged(values, _ReverseTag(sine=passed_on or name in ("sine", "sin", "cos")))
    masked = name == "select_n" or any(x.tag.masked for x in carried)
    if name in ("mul", "div") and len(carried) == 1:
        factor = next(x for x in operands if not x.tag.cotangent)
        idle = masked & (carried[0].value == 0)
        if name == "mul":
            idle |= abs(factor.value) <= factor.tag.sine * 4 * np.finfo(values[0].dtype).eps ** 0.5
        values = [jnp.where(idle & ~jnp.isfinite(values[0]), 0.0, values[0])]
    return tagged(values, _ReverseTag(True, masked))


def reversible(function: Callable[[Arguments], Result]) -> Callable[[Arguments], Result]:
    """The same function, in which each `while` has its Jacobian taken in forward mode."""

    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        name = equation.primitive.name
        inner: AnyJaxpr | None = equation.params["jaxpr"] if name == "scan" else None
        if name == "while" or (inner is not None and "while" in primitives(inner)):
            return tagged(_by_forward_mode(equation)(*(x.value for x in operands)), None)
        return tagged(evaluate(equation, operands), None)

    def run(args: Arguments) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(args)
        results = interpret(closed, tagged(args, None), rule, lambda _: None)
        return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])

    return run


def _by_forward_mode(equation: core.JaxprEqn) -> Callable[..., list[Array]]:
    def plain(*values: Array) -> list[Array]:
        return evaluate(equation, tagged(values, None))

    def with_tangents(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list[Array], list]:
        moving = [k for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero) and is_real(values[k])]

        def reals(*values: Array) -> list[Array | None]:
            return [x if is_real(x) else None for x in plain(*values)]

        def change(result: Array, row: tuple[Array, ...]) -> Array | np.ndarray:
            if not is_real(result):
                return np.zeros(result.shape, jax.dtypes.float0)
            terms = (
                jnp.tensordot(part, tangents[k], tangents[k].ndim, precision="highest")
                for part, k in zip(row, moving, strict=True)
            )
            return sum(terms, jnp.zeros_like(result))

        results = plain(*values)
        return results, list(map(change, results, jax.jacfwd(reals, tuple(moving))(*values)))

    looped = jax.custom_jvp(plain)
    looped.defjvp(with_tangents, symbolic_zeros=True)
    return looped

"""Settling the ties that a field meets when nobody is infected, as a few infected would settle them.

JAX gives `maximum(y.I, 0)` a slope of a half at 0, and `where(y.I > 0, …)` none, which would change R0.
Comparisons and corners are settled exactly. Any other primitive that is not known to be smooth is given
operands that a very few infected have moved.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseason._model.precision import working_dtype
from jaxseason._tracing.interpreter import ADDING, INDEXING, Tagged, evaluate, interpret, is_real
from jaxseason._tracing.pruning import is_zero, vanishes
from jaxseason._tracing.system import State

_TESTS = {"lt", "le", "gt", "ge", "eq", "ne", "sign"}
_POLYNOMIAL = ADDING | INDEXING | {"mul", "dot_general", "square", "select_n"}
_SINGULAR_AT_ZERO = {"sqrt", "rsqrt", "log", "div", "integer_pow"}
_SMOOTH = _POLYNOMIAL | _SINGULAR_AT_ZERO | {"exp", "expm1", "log1p", "tanh", "logistic", "pow", "power"}
_CORNERS: dict[str, Callable[..., Array]] = dict(
    max=lambda a, b, da, db: jnp.where(da > db, a, b),
    min=lambda a, b, da, db: jnp.where(da < db, a, b),
    abs=lambda a, da: jnp.where(da < 0, -a, a),
)


class _TieTag(NamedTuple):
    zero: bool = False
    aside: Callable[[], Array] | None = None  # its value among other uninfected, if it depends on them
    slope: Callable[[], Array] | None = None  # as all the infected rise together; traced only if a tie asks


class _SingularError(Exception):
    """The field takes a root of the infected, or divides by them."""


def from_above(function: Callable[[State, State], Any], uninfected: State, infected: State) -> Any:
    """`function(uninfected, infected)`, where the latter are 0."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(uninfected, infected)

    def run(few: float) -> list[Tagged]:
        args = [
            Tagged(
                x + few if few else x, _TieTag(not few, None, functools.partial(jnp.full_like, x, few or 1))
            )
            for x in jax.tree.leaves(infected)
        ]
        others = [Tagged(y, _TieTag(aside=functools.partial(_other, y))) for y in jax.tree.leaves(uninfected)]
        return interpret(closed, others + args, _rule, lambda constant: _TieTag(zero=is_zero(constant)))

    try:
        results = run(0.0)
    except _SingularError:
        results = run(very_few())
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results])


def doubtful_equations(closed: core.ClosedJaxpr, roles: list[tuple[bool, bool]]) -> list[core.JaxprEqn]:
    """Those that do more to the infected than add them, multiply them, or divide them by a population.

    `roles` says of each argument whether it is infected, and whether it is another compartment.
    """
    found = []

    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        name, (infected, uninfected) = (
            equation.primitive.name,
            np.any([(0, 0), *(x.tag for x in operands)], 0),
        )
        plain = name in _POLYNOMIAL or (name == "integer_pow" and equation.params["y"] > 0)
        plain |= name == "convert_element_type" and equation.params["new_dtype"] == working_dtype()
        plain |= name == "div" and tuple(operands[1].tag) != (True, False)
        found.extend([equation] * bool(infected and not plain))
        return [Tagged(None, (infected, uninfected))] * len(equation.outvars)

    interpret(closed, [Tagged(None, role) for role in roles], rule, lambda _: (False, False))
    return found


def residue() -> float:
    """The most that those very few leave, of either sign, in an entry of F or V that should be 0."""
    return very_few() ** 0.75


def very_few() -> float:
    """So few that nothing beside them notices, while their square is still a float."""
    return float(np.finfo(working_dtype()).tiny) ** 0.36


def _other(population: Array) -> Array:
    return 1.618 * lax.stop_gradient(population) + 0.618


def _rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    name, moving = equation.primitive.name, [k for k, x in enumerate(operands) if x.tag.slope]
    raised = name == "integer_pow" and equation.params["y"] > 0
    if name in _SINGULAR_AT_ZERO and not raised and operands[-1].tag.zero and operands[-1].tag.slope:
        raise _SingularError

    def results(*varied: Array) -> list[Array]:
        changed = dict(zip(moving, varied, strict=True))
        return _settled(equation, [Tagged(changed.get(k, x.value), x.tag) for k, x in enumerate(operands)])

    @functools.cache
    def slopes() -> list[Array]:
        at = [lax.stop_gradient(jnp.asarray(operands[k].value)) for k in moving]
        return jax.jvp(results, at, [_slope(operands[k]) for k in moving])[1]

    @functools.cache
    def asides() -> list[Array]:
        return evaluate(equation, [Tagged(x.tag.aside(), None) if x.tag.aside else x for x in operands])

    def tag(k: int, x: Array) -> _TieTag:
        return _TieTag(
            zero,
            (lambda: asides()[k]) if populated else None,
            (lambda: slopes()[k]) if moving and is_real(x) else None,
        )

    zeros = [x.tag.zero for x in operands]
    zero = all(zeros) if raised else vanishes(name, zeros)
    populated = not zero and any(x.tag.aside for x in operands)
    return [Tagged(x, tag(k, x)) for k, x in enumerate(_settled(equation, operands))]


def _settled(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Array]:
    name, moving = equation.primitive.name, [x for x in operands if x.tag.slope]
    widened = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
    if not (widened or name in _SMOOTH or name in _TESTS or name in _CORNERS):
        operands = [Tagged(x.value + very_few() * _slope(x), x.tag) if x.tag.slope else x for x in operands]
    plain = evaluate(equation, operands)
    if not (moving and (name in _TESTS or name in _CORNERS)):
        return plain
    values, slopes = [x.value for x in operands], [_slope(x) for x in operands]
    tied = values[0] == (values[1] if len(values) > 1 else 0)
    if name in _CORNERS:
        return [jnp.where(tied, _CORNERS[name](*values, *slopes), plain[0])]
    # A test of a whole population, as in `where(N > 0, I / N, 0)`, guards against its extinction, and stands.
    for x in moving:
        tied &= x.tag.aside() == x.value if x.tag.aside else True
    return [jnp.where(tied, equation.primitive.bind(*slopes), plain[0])]


def _slope(x: Tagged) -> Array:
    return lax.stop_gradient(x.tag.slope()) if x.tag.slope else jnp.zeros_like(x.value)

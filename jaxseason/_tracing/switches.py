"""Reading from a field's code where in time it may be rough.

A field can jump or kink only where a comparison, a `max`, a `floor` or the like changes its outcome: those
are its *switches*. Between them, sums and low powers of smooth things stay smooth, so a narrow feature must
come out of some other function, such as `exp`: the results of those are its *curves*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, evaluate, interpret, is_real
from jaxseason._tracing.system import Inputs, State, System

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round"}
_PIECEWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "concatenate", "stack", "pad"),
    *("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "stop_gradient"),
    *("max", "min", "abs", "sign", "clamp", "rem", "split", "unstack", "tile", "fence", *_ROUNDINGS),
}
_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "checkpoint": "jaxpr"}
_HIGHEST_TAME_DEGREE = 8


class Switch(NamedTuple):
    outcome: Array
    gap: Array | None  # passes through 0 when the outcome changes
    continuous: bool = False  # the field may kink here, but cannot jump


class Roughness(NamedTuple):
    timed: list[Switch]  # switches that time alone moves, and the declared jumps
    gated: list[Switch]  # switches that the state moves
    curves: list[Array]


class _Tag(NamedTuple):
    degree: int = 0  # as a polynomial in time and in the curves
    stateful: bool = False


def roughness(system: System, inputs: Inputs, t: Array, y: State) -> Roughness:
    """The switches and curves of one point's field."""
    found = Roughness([], [], [])
    closed = jax.make_jaxpr(system.rates)(t, y, inputs)
    args = [Tagged(t, _Tag(degree=1))]
    args += [Tagged(x, _Tag(stateful=True)) for x in jax.tree.leaves(y)]
    args += [Tagged(x, _Tag()) for x in jax.tree.leaves(inputs)]
    _read(found, closed, args)
    if (jumps := system.jumps(inputs)).size:
        turns = (t - jumps) / system.period(inputs)
        found.timed.append(Switch(jnp.floor(turns), turns - jnp.round(turns)))
    return found


def signature(switches: list[Switch]) -> Array:
    """A hash of the outcomes."""
    draw = np.random.default_rng(0).integers
    total = jnp.uint32(0)
    for outcome, *_ in switches:
        weights = draw(2**32, size=jnp.shape(outcome), dtype=np.uint32) | np.uint32(1)
        total += (outcome.astype(jnp.int32).astype(jnp.uint32) * weights).sum(dtype=jnp.uint32)
    return total


def _read(found: Roughness, closed: Any, args: list[Tagged]) -> list[Tagged]:
    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        name = equation.primitive.name
        if name in _CALLS:
            return _read(found, equation.params[_CALLS[name]], operands)
        if name == "cond":
            cases = [_read(found, branch, operands[1:]) for branch in equation.params["branches"]]
            return [_selected(operands[0], options) for options in zip(*cases, strict=True)]
        return [_noted(found, equation, operands, value) for value in evaluate(equation, operands)]

    return interpret(closed, args, rule, lambda _: _Tag())


def _selected(index: Tagged, options: tuple[Tagged, ...]) -> Tagged:
    return Tagged(lax.select_n(index.value, *(x.value for x in options)), _joined([index, *options]))


def _joined(operands: list[Tagged]) -> _Tag:
    return _Tag(max((x.tag.degree for x in operands), default=0), any(x.tag.stateful for x in operands))


def _noted(found: Roughness, equation: core.JaxprEqn, operands: list[Tagged], value: Array) -> Tagged:
    tag = _joined(operands)
    if any(is_real(x.value) and x.tag != _Tag() for x in operands):
        switches = _switches(equation.primitive.name, [x.value for x in operands], value)
        (found.gated if tag.stateful else found.timed).extend(switches)
        if tag.stateful and tag.degree:
            # In `maximum(0, beta(t) * S * I)` time alone decides. Elsewhere a needless edge does no harm.
            found.timed.extend(Switch(switch.outcome, None) for switch in switches)
    degree = _degree(equation, [x.tag.degree for x in operands]) if tag.degree else 0
    if degree > _HIGHEST_TAME_DEGREE:
        found.curves.extend([value] if is_real(value) else [])
        degree = 1
    return Tagged(value, tag._replace(degree=degree))


def _degree(equation: core.JaxprEqn, degrees: list[int]) -> int:
    name = equation.primitive.name
    if name in _PIECEWISE_LINEAR or (name == "div" and not degrees[1]):
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    return power * degrees[0] if power is not None and power >= 0 else _HIGHEST_TAME_DEGREE + 1


def _switches(name: str, operands: list[Array], value: Array) -> list[Switch]:
    first = operands[0]
    if name in _COMPARISONS:
        return [Switch(value, first - operands[1])]
    if name in ("max", "min", "clamp"):
        return [Switch(operands[1] > other, None, continuous=True) for other in operands[::2]]
    if name in ("abs", "sign"):
        return [Switch(first > 0, first, continuous=name == "abs")]
    if name in ("reduce_max", "reduce_min"):
        return [Switch((jnp.argmax if name == "reduce_max" else jnp.argmin)(first), None, continuous=True)]
    if name == "rem":
        turns = first / operands[1]
        return [Switch(jnp.round((first - value) / operands[1]), turns - jnp.round(turns))]
    if name in _ROUNDINGS or (name == "convert_element_type" and not is_real(value)):
        return [Switch(value, first - jnp.round(2 * first) / 2)]
    return [] if is_real(value) or name in ("eq", "ne") else [Switch(value, None)]

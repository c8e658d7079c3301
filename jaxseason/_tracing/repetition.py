"""Proving from a field's code that it repeats.

One period later, time has grown by the period, and each value that is made from time by sums, constant
factors and rounding has grown by a *shift* that is the same at all times. A sine or a remainder whose cycle
divides its operand's shift leaves none. The field repeats if no shift reaches anything else.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxseason._tracing.interpreter import ADDING, Tagged, evaluate, interpret, is_real, tagged
from jaxseason._tracing.system import Inputs, System

_CYCLES = dict(sin=2 * math.pi, cos=2 * math.pi, tan=math.pi)
_REMAINDER = "remainder"  # `%`, which unlike the primitive `rem` also repeats below 0


class Repetition(NamedTuple):
    cycle: Array  # the longest of a sine, a remainder or a rounding that does not divide the period, or 0
    open_ended: Array  # time also enters in a way that has no cycle, as in `t > 730`


class _ShiftTag(NamedTuple):
    varying: bool = False  # with time or with the state
    shift: Array | None = None


def repetition(system: System, inputs: Inputs, slack: Array | float) -> Repetition:
    """A cycle may be off by this share of itself."""
    period, state = system.period(inputs), system.state(inputs)
    proof = _Proof(period, slack)
    args = [
        Tagged(0 * period, _ShiftTag(True, period)),
        *tagged(state, _ShiftTag(True)),
        *tagged(inputs, _ShiftTag()),
    ]
    closed = jax.make_jaxpr(system.rates)(period, state, inputs)
    proof.require_none(interpret(closed, args, proof.rule, lambda _: _ShiftTag(), [_REMAINDER]))
    return Repetition(proof.cycle, proof.open_ended)


class _Proof:
    """Values are those at t = 0."""

    def __init__(self, period: Array, slack: Array | float) -> None:
        self.period, self.slack = period, slack
        self.cycle, self.open_ended = jnp.zeros_like(period), jnp.array(False)

    def rule(self, equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        values, varying = evaluate(equation, operands), any(x.tag.varying for x in operands)
        shifted = any(x.tag.shift is not None for x in operands)
        shifts = self._shifts(equation, operands, values[0]) if shifted else None
        return [Tagged(x, _ShiftTag(varying, shifts[k] if shifts else None)) for k, x in enumerate(values)]

    def require_none(self, operands: list[Tagged]) -> None:
        for x in operands:
            if x.tag.shift is not None:
                self.open_ended |= (x.tag.shift != 0).any()

    def _shifts(self, equation: core.JaxprEqn, operands: list[Tagged], value: Array) -> list[Array] | None:
        name, first = (
            equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name,
            operands[0],
        )
        steady, shift = [not x.tag.varying for x in operands], first.tag.shift
        shifts = [
            Tagged(jnp.zeros_like(x.value) if x.tag.shift is None else x.tag.shift, None) for x in operands
        ]
        if name in ADDING:
            return [self._without_rounding(x, shifts) for x in evaluate(equation, shifts)]
        if (name == "mul" and any(steady)) or (name == "div" and steady[1] and is_real(value)):
            return evaluate(
                equation, [x if fixed else s for x, s, fixed in zip(operands, shifts, steady, strict=True)]
            )
        if name == "convert_element_type" and is_real(value):
            return evaluate(equation, shifts)
        if name in _CYCLES or (name == _REMAINDER and steady[1]):
            self._require_whole(shift / (_CYCLES.get(name) or operands[1].value))
            return None
        if name in ("floor", "ceil", "round"):
            self._require_whole(shift)
            return [shift]
        if name == "convert_element_type" and jnp.issubdtype(value.dtype, jnp.signedinteger):
            self._require_whole(shift)
            # This rounds towards 0, which is a kind of floor only on one side of it.
            self.open_ended |= ((first.value * shift < 0) & (first.value != value)).any()
            return [jnp.round(shift).astype(value.dtype)]
        self.require_none(operands)
        return None

    def _require_whole(self, turns: Array) -> None:
        off = abs(turns - jnp.round(turns)) > self.slack * abs(turns)
        self.cycle = jnp.maximum(self.cycle, jnp.where(off, self.period / abs(turns), 0.0).max(initial=0))

    @staticmethod
    def _without_rounding(shift: Array, terms: list[Tagged]) -> Array:
        if len(terms) < 2 or not is_real(shift) or jnp.shape(terms[0].value) not in ((), shift.shape):
            return shift
        return jnp.where(abs(shift) < 16 * jnp.finfo(shift.dtype).eps * abs(terms[0].value), 0.0, shift)

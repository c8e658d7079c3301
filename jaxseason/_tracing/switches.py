"""Reading from a field's code where in time it may be rough.

A field can jump or kink only where a comparison, a `max`, a `floor` or the like changes its outcome: those
are its *switches*. Between them, sums and low powers of smooth things stay smooth, so a narrow feature must
come out of some other function, such as `exp`: the results of those are its *curves*.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.control_flow import scan_as_while
from jaxseason._tracing.interpreter import ADDING, INDEXING, Tagged, evaluate, interpret, is_real, tagged
from jaxseason._tracing.system import Inputs, State, System

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round"}
_PIECEWISE_LINEAR = {
    *(*ADDING, *INDEXING, *_ROUNDINGS, "convert_element_type", "select_n", "stop_gradient"),
    *("max", "min", "abs", "sign", "clamp", "rem"),
}
_HIGHEST_TAME_DEGREE = 8


class Switch(NamedTuple):
    outcome: Array
    gap: Array | None  # passes through 0 when the outcome changes
    continuous: bool = False  # the field may kink here, but cannot jump
    source: core.JaxprEqn | None = None


class Roughness(NamedTuple):
    timed: list[Switch]  # switches that time alone moves, and the declared jumps
    gated: list[Switch]  # switches that the state moves
    curves: list[Array]


class _Tag(NamedTuple):
    degree: int = 0  # as a polynomial in time and in the curves
    stateful: bool = False
    radicand: Array | None = None  # of a root that it comes from, which is NaN where this is negative


def roughness(system: System, inputs: Inputs, t: Array, y: State) -> Roughness:
    """The switches and curves of one point's field."""
    found = Roughness([], [], [])
    closed = jax.make_jaxpr(system.rates)(t, y, inputs)
    _read(
        found, closed, [Tagged(t, _Tag(degree=1)), *tagged(y, _Tag(stateful=True)), *tagged(inputs, _Tag())]
    )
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


def gaps_of(switches: Iterable[Switch]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(s.gap) for s in switches if s.gap is not None)])


def _read(found: Roughness, closed: Any, args: list[Tagged]) -> list[Tagged]:
    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        name = equation.primitive.name
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return _read(found, equation.params["call_jaxpr"], operands)
        if name == "scan":
            return _read(found, scan_as_while(equation), operands)
        if name == "while":
            return _read_loop(found, equation, operands)
        return [_noted(found, equation, operands, value) for value in evaluate(equation, operands)]

    return interpret(closed, args, rule, lambda _: _Tag())


class _Summary(NamedTuple):
    """Of all the turns of a loop."""

    signatures: Array  # of the timed switches, of the gated ones that make kinks, and of the other gated ones
    gap: Array  # the smallest
    curve: Array  # their sum

    def added(self, turn: Roughness) -> "_Summary":
        gaps = jnp.concatenate([self.gap[None], gaps_of(turn.timed)])
        nearest = jnp.argmin(jnp.where(abs(gaps) > 0, abs(gaps), jnp.inf))
        return _Summary(
            self.signatures * np.uint32(2654435761) + jnp.stack(list(map(signature, _kinds(turn)))),
            gaps[nearest],
            self.curve + sum(jnp.nan_to_num(curve).sum() for curve in turn.curves),
        )


def _kinds(found: Roughness) -> list[list[Switch]]:
    return [found.timed, *([s for s in found.gated if s.continuous == kind] for kind in (True, False))]


def _read_loop(found: Roughness, equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    """A `while` counts as one switch of each kind that it holds, and one curve."""
    params, first = equation.params, equation.params["cond_nconsts"]
    carried = first + params["body_nconsts"]
    tags, seen = [_joined([x]) for x in operands[carried:]], list[Roughness]()

    def test(into: Roughness, carry: list[Tagged]) -> Array:
        return _read(into, params["cond_jaxpr"], operands[:first] + carry)[0].value

    def one_turn(state: tuple[Array, list[Array], _Summary]) -> tuple[Array, list[Array], _Summary]:
        turn = Roughness([], [], [])
        carry = _read(turn, params["body_jaxpr"], operands[first:carried] + list(map(Tagged, state[1], tags)))
        going = test(turn, carry)
        seen.append(turn)
        tags[:] = [
            _Tag(max(old.degree, min(new.degree, 2)), old.stateful | new.stateful)
            for old, (_, new) in zip(tags, carry, strict=True)
        ]
        return going, [x.value for x in carry], state[2].added(turn)

    blank = _Summary(jnp.zeros(3, np.uint32), jnp.full((), jnp.inf), jnp.zeros(()))
    start, before = (test(found, operands[carried:]), [x.value for x in operands[carried:]], blank), None
    while tags != before:
        before = list(tags)
        jax.eval_shape(lambda state: one_turn(state), start)
    _, values, summary = lax.while_loop(lambda state: state[0], lambda state: one_turn(state), start)
    timed, kinks, jumps = _kinds(seen[-1])
    found.timed.extend(Switch(summary.signatures[0], summary.gap) for _ in timed[:1])
    found.gated.extend(s._replace(outcome=summary.signatures[1], gap=None) for s in kinks[:1])
    found.gated.extend(s._replace(outcome=summary.signatures[2], gap=None) for s in jumps[:1])
    # Turn upon turn, a product can reach any degree.
    found.curves.extend([summary.curve] * bool(seen[-1].curves))
    found.curves.extend(x for x, tag in zip(values, tags, strict=True) if tag.degree > 1 and is_real(x))
    # The number of turns may depend on whatever any operand does.
    timing = any(x.tag.degree for x in operands)
    return [Tagged(x, tag._replace(degree=int(timing))) for x, tag in zip(values, tags, strict=True)]


def _joined(operands: list[Tagged]) -> _Tag:
    return _Tag(max((x.tag.degree for x in operands), default=0), any(x.tag.stateful for x in operands))


def _noted(found: Roughness, equation: core.JaxprEqn, operands: list[Tagged], value: Array) -> Tagged:
    tag, radicand = _joined(operands), _radicand(equation, operands)
    if any(is_real(x.value) and (x.tag.degree or x.tag.stateful) for x in operands):
        switches = _switches(equation, [x.value for x in operands], value)
        if radicand is not None and _tests_for_nan(equation):
            switches = [Switch(radicand > 0, radicand)]
        (found.gated if tag.stateful else found.timed).extend(s._replace(source=equation) for s in switches)
        if tag.stateful and tag.degree:
            # In `maximum(0, beta(t) * S * I)` time alone decides. Elsewhere a needless edge does no harm.
            found.timed.extend(Switch(switch.outcome, None) for switch in switches)
    degree = _degree(equation, [x.tag.degree for x in operands]) if tag.degree else 0
    if degree > _HIGHEST_TAME_DEGREE:
        found.curves.extend([value] if is_real(value) else [])
        degree = 1
    return Tagged(value, _Tag(degree, tag.stateful, radicand if is_real(value) else None))


def _radicand(equation: core.JaxprEqn, operands: list[Tagged]) -> Array | None:
    if equation.primitive.name in ("sqrt", "pow", "log") and operands[0].tag.degree:
        return operands[0].value
    return next((x.tag.radicand for x in operands if x.tag.radicand is not None), None)


def _tests_for_nan(equation: core.JaxprEqn) -> bool:
    """As `nan_to_num` and `fmax` do."""
    name = equation.primitive.name
    return name == "is_finite" or (name == "ne" and equation.invars[0] is equation.invars[1])


def _degree(equation: core.JaxprEqn, degrees: list[int]) -> int:
    name = equation.primitive.name
    if name in _PIECEWISE_LINEAR or (name == "div" and not degrees[1]):
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    return power * degrees[0] if power is not None and power >= 0 else _HIGHEST_TAME_DEGREE + 1


def _switches(equation: core.JaxprEqn, operands: list[Array], value: Array) -> list[Switch]:
    name, first = equation.primitive.name, operands[0]
    if name in _COMPARISONS:
        return [Switch(value, first - operands[1])]
    if name in ("max", "min", "clamp"):
        return [Switch(operands[1] > other, operands[1] - other, continuous=True) for other in operands[::2]]
    if name in ("abs", "sign", "bitcast_convert_type"):  # the last reads the sign, in `copysign`
        return [Switch(first > 0, first, continuous=name == "abs")]
    if name in ("reduce_max", "reduce_min"):
        return [Switch((jnp.argmax if name == "reduce_max" else jnp.argmin)(first), None, continuous=True)]
    if name == "rem":
        turns = first / operands[1]
        return [Switch(jnp.round((first - value) / operands[1]), turns - jnp.round(turns))]
    if name in _ROUNDINGS or (name == "convert_element_type" and not is_real(value)):
        return [Switch(value, first - jnp.round(2 * first) / 2)]
    if name in ("argmax", "argmin", "sort", "top_k") and is_real(first):
        axis = equation.params.get("dimension", equation.params.get("axes", [-1])[0])
        order = jnp.argsort(lax.stop_gradient(first), axis) if is_real(value) else value
        return [Switch(order, jnp.diff(jnp.sort(first, axis), axis=axis), continuous=is_real(value))]
    return [] if is_real(value) or name in ("eq", "ne", "eq_to") else [Switch(value, None)]

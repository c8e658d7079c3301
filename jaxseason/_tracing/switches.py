"""Reading from a field's code where in time it may be rough.

A field can jump or kink only where a comparison, a `max`, a `floor` or the like changes its outcome: those
are its *switches*. Between them, sums and low powers of smooth things stay smooth, so a narrow feature must
come out of some other function, such as `exp`. The results of those are its *curves* where time goes in, and
its *bumps* where a compartment that moves along the disease-free orbit does.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.control_flow import scan_as_while
from jaxseason._tracing.interpreter import ADDING, INDEXING, Tagged, evaluate, interpret, is_real, tagged
from jaxseason._tracing.pruning import is_zero, vanishes
from jaxseason._tracing.system import Inputs, State, System

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round"}
_PIECEWISE_LINEAR = {
    *(*ADDING, *INDEXING, *_ROUNDINGS, "convert_element_type", "select_n", "stop_gradient"),
    *("max", "min", "abs", "sign", "clamp", "rem"),
}
_SIGN_KEEPING = (
    (ADDING - {"sub", "neg"}) | INDEXING | {"mul", "div", "dot_general", "max", "convert_element_type"}
)
_HIGHEST_TAME_DEGREE = 8


class Switch(NamedTuple):
    outcome: Array
    gap: Array | None  # passes through 0 when the outcome changes
    continuous: bool = False  # the field may kink here, but cannot jump
    source: core.JaxprEqn | None = None


class Bump(NamedTuple):
    value: Array
    argument: Array  # of the function that gave it, if that has just one; else 0


class Roughness(NamedTuple):
    timed: list[Switch]  # switches that time alone moves, and the declared jumps
    gated: list[Switch]  # switches that read the state, and may turn along the orbit
    curves: list[Array]
    bumps: list[Bump]


class _RoughnessTag(NamedTuple):
    degree: int = 0  # as a polynomial in time and in the curves
    stateful: bool = False
    radicand: Array | None = None  # of a root that it comes from, which is NaN where this is negative
    motion: int = 0  # its degree in the compartments that move; at least 1 if it holds both state and time
    infected: bool = False  # it is 0 without disease
    signed: bool = False  # it is not just a sum of positive terms, so it may pass near 0


def roughness(
    system: System,
    inputs: Inputs,
    t: Array,
    y: State,
    pasts: Sequence[State] = (),
    moving: Collection[str] = (),
) -> Roughness:
    """The switches, curves and bumps of one point's field, if these compartments move along the orbit."""

    def compartments(state: State) -> list[Tagged]:
        tags = {
            name: _RoughnessTag(0, True, None, int(name in moving), name in system.infected) for name in state
        }
        return [Tagged(state[name], tags[name]) for name in sorted(state)]

    found, closed = Roughness([], [], [], []), jax.make_jaxpr(system.rates)(t, y, inputs, pasts)
    earlier = [x for past in pasts for x in compartments(past)]
    _read(
        found,
        closed,
        [Tagged(t, _RoughnessTag(degree=1)), *compartments(y), *tagged(inputs, _RoughnessTag()), *earlier],
    )
    if (jumps := system.jumps(inputs)).size:
        turns = (t - jumps) / system.period(inputs)
        found.timed.append(Switch(jnp.floor(turns), turns - jnp.round(turns)))
    return found


def jumps_in(field: Callable[[Array, Array], Array], t: Array, y: Array) -> list[Switch]:
    """The switches at which any function of the time and a flat state may jump."""
    found, moving = Roughness([], [], [], []), _RoughnessTag(stateful=True, motion=1)
    _read(found, jax.make_jaxpr(field)(t, y), [Tagged(t, _RoughnessTag(degree=1)), Tagged(y, moving)])
    return [x for x in (*found.timed, *found.gated) if not x.continuous and x.gap is not None]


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

    return interpret(closed, args, rule, lambda constant: _RoughnessTag(infected=is_zero(constant)))


class _Summary(NamedTuple):
    """Of all the turns of a loop."""

    signatures: Array  # of the timed switches, of the gated ones that make kinks, and of the other gated ones
    gaps: Array  # the smallest of the timed switches, and of the gated ones
    curve: Array  # their sum
    bump: Array  # likewise

    def added(self, turn: Roughness) -> "_Summary":
        def nearest(so_far: Array, switches: list[Switch]) -> Array:
            gaps = jnp.concatenate([so_far[None], gaps_of(switches)])
            return gaps[jnp.argmin(jnp.where(abs(gaps) > 0, abs(gaps), jnp.inf))]

        return _Summary(
            self.signatures * np.uint32(2654435761) + jnp.stack(list(map(signature, _kinds(turn)))),
            jnp.stack(list(map(nearest, self.gaps, (turn.timed, turn.gated)))),
            self.curve + sum(jnp.nan_to_num(curve).sum() for curve in turn.curves),
            self.bump + sum(jnp.nan_to_num(bump.value).sum() for bump in turn.bumps),
        )


def _kinds(found: Roughness) -> list[list[Switch]]:
    return [found.timed, *([s for s in found.gated if s.continuous == kind] for kind in (True, False))]


def _read_loop(found: Roughness, equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    """A `while` counts as one switch of each kind that it holds, one curve and one bump."""
    params, first = equation.params, equation.params["cond_nconsts"]
    carried = first + params["body_nconsts"]
    tags, seen = [x.tag._replace(radicand=None) for x in operands[carried:]], list[Roughness]()

    def test(into: Roughness, carry: list[Tagged]) -> Array:
        return _read(into, params["cond_jaxpr"], operands[:first] + carry)[0].value

    def one_turn(state: tuple[Array, list[Array], _Summary]) -> tuple[Array, list[Array], _Summary]:
        turn = Roughness([], [], [], [])
        carry = _read(turn, params["body_jaxpr"], operands[first:carried] + list(map(Tagged, state[1], tags)))
        going = test(turn, carry)
        seen.append(turn)
        tags[:] = [_widened(old, new.tag) for old, new in zip(tags, carry, strict=True)]
        return going, [x.value for x in carry], state[2].added(turn)

    blank = _Summary(jnp.zeros(3, np.uint32), jnp.full(2, jnp.inf), jnp.zeros(()), jnp.zeros(()))
    start, before = (test(found, operands[carried:]), [x.value for x in operands[carried:]], blank), None
    while tags != before:
        before = list(tags)
        jax.eval_shape(lambda state: one_turn(state), start)
    _, values, summary = lax.while_loop(lambda state: state[0], lambda state: one_turn(state), start)
    timed, kinks, jumps = _kinds(seen[-1])
    found.timed.extend(Switch(summary.signatures[0], summary.gaps[0]) for _ in timed[:1])
    found.gated.extend(s._replace(outcome=summary.signatures[1], gap=summary.gaps[1]) for s in kinks[:1])
    found.gated.extend(s._replace(outcome=summary.signatures[2], gap=summary.gaps[1]) for s in jumps[:1])
    # Turn upon turn, a product can reach any degree.
    found.curves.extend([summary.curve] * bool(seen[-1].curves))
    found.curves.extend(x for x, tag in zip(values, tags, strict=True) if tag.degree > 1 and is_real(x))
    products = [x for x, tag in zip(values, tags, strict=True) if tag.motion > 1 and is_real(x)]
    found.bumps.extend(Bump(x, jnp.zeros(())) for x in [summary.bump] * bool(seen[-1].bumps) + products)
    # The number of turns may depend on whatever any operand does.
    whole = _joined(operands)
    ends = [tag._replace(degree=min(whole.degree, 1), motion=min(whole.motion, 1)) for tag in tags]
    return list(map(Tagged, values, ends))


def _widened(old: _RoughnessTag, new: _RoughnessTag) -> _RoughnessTag:
    """The tag of a value that a loop carries, after one more turn. Degrees past 2 count as 2."""
    return _RoughnessTag(
        degree=max(old.degree, min(new.degree, 2)),
        stateful=old.stateful | new.stateful,
        motion=max(old.motion, min(new.motion, 2)),
        infected=old.infected & new.infected,
        signed=old.signed | new.signed,
    )


def _joined(operands: list[Tagged]) -> _RoughnessTag:
    tags = [_RoughnessTag(), *(x.tag for x in operands)]
    degree, stateful = max(tag.degree for tag in tags), any(tag.stateful for tag in tags)
    motion = max(int(stateful and degree > 0), *(tag.motion for tag in tags))
    return _RoughnessTag(degree, stateful, motion=motion, signed=any(tag.signed for tag in tags))


def _noted(found: Roughness, equation: core.JaxprEqn, operands: list[Tagged], value: Array) -> Tagged:
    tag, radicand = _joined(operands), _radicand(equation, operands)
    if any(is_real(x.value) and (x.tag.degree or x.tag.stateful) for x in operands):
        switches = _switches(equation, [x.value for x in operands], value)
        if radicand is not None and _tests_for_nan(equation):
            switches = [Switch(radicand > 0, radicand)]
        switches = [switch._replace(source=equation) for switch in switches]
        # In `maximum(0, beta(t) * S * I)` time alone decides. Elsewhere a needless breakpoint does no harm.
        found.timed.extend(switches if tag.degree else [])
        found.gated.extend(switches if tag.motion else [])
    degree = _degree(equation, [x.tag.degree for x in operands]) if tag.degree else 0
    if degree > _HIGHEST_TAME_DEGREE:
        found.curves.extend([value] if is_real(value) else [])
        degree = 1
    motion = max(_motion(equation, operands), 1) if tag.motion else 0
    if motion > _HIGHEST_TAME_DEGREE:
        argument = operands[0].value if len(operands) == 1 else jnp.zeros(())
        found.bumps.extend([Bump(value, argument)] if is_real(value) else [])
        motion = 1
    negative_constant = any(isinstance(x, core.Literal) and np.any(x.val < 0) for x in equation.invars)
    signed = tag.signed or (
        tag.stateful and (equation.primitive.name not in _SIGN_KEEPING or negative_constant)
    )
    infected = tag.stateful and vanishes(equation.primitive.name, [x.tag.infected for x in operands])
    return Tagged(
        value,
        _RoughnessTag(degree, tag.stateful, radicand if is_real(value) else None, motion, infected, signed),
    )


def _motion(equation: core.JaxprEqn, operands: list[Tagged]) -> int:
    """The degree of the result in the compartments that move."""
    tags, motions = [x.tag for x in operands], [x.tag.motion for x in operands]
    degree = _degree(equation, motions)
    if all(tag.infected for tag in tags if tag.stateful):
        # F and V see only the slope at 0 of a function such as 1 − exp(−β S I).
        return degree if degree <= _HIGHEST_TAME_DEGREE else sum(motions)
    by_a_population = equation.primitive.name == "div" and not (tags[1].signed or tags[1].degree)
    return sum(motions) if by_a_population and motions[1] <= 1 else degree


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
        winner = (jnp.argmax if name == "reduce_max" else jnp.argmin)(first)
        return [Switch(winner, jnp.diff(jnp.sort(jnp.ravel(first))), continuous=True)]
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

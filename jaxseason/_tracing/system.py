"""A model traced once into code, a `System`, and the numbers that the code takes, its `Inputs`.

Kernels take the system as a static argument and the inputs as arrays, so one compilation serves all
values of the parameters, and all models whose equations are the same.
"""

import dataclasses
import functools
import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.model import Model, Params, overridden, require_model
from jaxseason._model.precision import as_array, working_dtype
from jaxseason._tracing import delays, pulses, user_code
from jaxseason._tracing.control_flow import equations, is_from_library, primitives
from jaxseason._tracing.interpreter import arguments_used, evaluate, is_real, tagged
from jaxseason._tracing.lookups import look_ups
from jaxseason._tracing.places import Place
from jaxseason._tracing.surroundings import surroundings

State = dict[str, jax.Array]


class Inputs(NamedTuple):
    """Every number that a system's code takes."""

    params: dict[str, Any]
    given: dict[str, Any]  # the state, period, jumps and pulses' times, where given as numbers
    captured: tuple[Any, ...]  # the arrays that the set-up, the field and each pulse close over


class _Code(NamedTuple):
    jaxpr: core.Jaxpr
    results: Any

    def __call__(self, captured: Any, *args: Any) -> Any:
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, captured))(*jax.tree.leaves(args))
        return jax.tree.unflatten(self.results, flat)


@dataclasses.dataclass(frozen=True)
class System:
    """A model's code. Its methods take one point's inputs."""

    fingerprint: str
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(compare=False)  # in the author's order
    infected: tuple[str, ...] = dataclasses.field(compare=False)
    _setup: _Code = dataclasses.field(compare=False, repr=False)
    _field: _Code = dataclasses.field(compare=False, repr=False)
    _pulses: tuple[_Code, ...] = dataclasses.field(compare=False, repr=False)
    delays: int = dataclasses.field(default=0, compare=False)  # the number of lags
    _ignored_delays: int = dataclasses.field(default=0, compare=False, repr=False)

    def rates(self, t: Any, y: State, inputs: Inputs, pasts: Sequence[State] = ()) -> tuple[State, State]:
        """The rate of each compartment, and the new infections of each infected one.

        `pasts` holds the compartments at t − lag, for each of the `lags`.
        """
        if len(pasts) != self.delays:
            raise ModelError(delays.PAST_NOT_GIVEN)
        return self._run_field(t, y, inputs, [*pasts, *[y] * self._ignored_delays])[:2]

    def lags(self, t: jax.Array, inputs: Inputs) -> jax.Array:
        y = {name: jnp.zeros(shape, working_dtype()) for name, shape in self.shapes.items()}
        return jnp.stack(self._run_field(t, y, inputs, [y] * self.delays)[2:]).astype(working_dtype())

    @functools.cached_property
    def undelayed(self) -> "System":
        """With the present in place of each past. It has the same jumps, equilibria and imports."""
        if not self.delays:
            return self
        return dataclasses.replace(
            self, fingerprint=f"{self.fingerprint} undelayed", delays=0, _ignored_delays=self.delays
        )

    def _run_field(self, t: jax.Array, y: State, inputs: Inputs, pasts: list[State]) -> tuple:
        return self._field(inputs.captured[1], jnp.asarray(t, working_dtype()), y, inputs.params, pasts)

    def state(self, inputs: Inputs) -> State:
        return self._set_up(inputs, "state")

    def period(self, inputs: Inputs) -> jax.Array:
        return self._set_up(inputs, "period")

    def jumps(self, inputs: Inputs) -> jax.Array:
        """The jumps that the model and its forcings declare, neither sorted nor reduced to one period."""
        return self._set_up(inputs, "jumps")

    @property
    def pulses(self) -> int:
        return len(self._pulses)

    def pulse_times(self, inputs: Inputs) -> jax.Array:
        """From 0 up to the period."""
        return self._set_up(inputs, "pulses") if self.pulses else jnp.zeros(0, working_dtype())

    def times_a_pulse(self, name: str, inputs: Inputs) -> bool:
        """Whether the time of a pulse depends on this parameter."""

        def times(factor: jax.Array) -> jax.Array:
            value = jax.tree.map(lambda x: factor * x, inputs.params[name])
            return self.pulse_times(inputs._replace(params=inputs.params | {name: value}))

        return bool(self.pulses and arguments_used(times, jax.ShapeDtypeStruct((), working_dtype())))

    def pulsed(self, k: int, y: State, inputs: Inputs) -> State:
        """Every compartment, just after the pulse in this place of the model's list."""
        return y | self._pulses[k](inputs.captured[2 + k], y, inputs.params)

    def pulse_changes(self, k: int, names: Collection[str]) -> bool:
        return any(name in names for name in self._pulses[k].results.node_data()[1])

    def pulses_change(self, names: Collection[str]) -> bool:
        """Whether any pulse gives one of these compartments a new value."""
        return any(self.pulse_changes(k, names) for k in range(self.pulses))

    def _set_up(self, inputs: Inputs, part: str) -> Any:
        return jax.tree.map(jnp.asarray, self._setup(inputs.captured[0], inputs.params, inputs.given)[part])

    def constants(self) -> list[Any]:
        """The numbers that are written into the code."""
        return [number for jaxpr in self._jaxprs for number in _numbers(jaxpr)]

    @property
    def _jaxprs(self) -> list[core.Jaxpr]:
        return [code.jaxpr for code in (self._setup, self._field, *self._pulses)]

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset().union(*map(primitives, self._jaxprs))

    @functools.cached_property
    def look_ups(self) -> list[Place]:
        return [place for jaxpr in self._jaxprs for place in look_ups(jaxpr)]

    @property
    def uninfected(self) -> tuple[str, ...]:
        return tuple(name for name in self.shapes if name not in self.infected)

    def size(self, names: tuple[str, ...]) -> int:
        return sum(math.prod(self.shapes[name]) for name in names)

    def labels(self, names: tuple[str, ...]) -> list[str]:
        """A name for each entry of these compartments, in order: S, or S[0], S[1], …"""
        return [entry for name in names for entry in entry_labels(name, self.shapes[name])]


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


class _Reading(NamedTuple):
    system: System
    captured: tuple[Any, ...]
    surroundings: dict[str, int]


_READINGS: weakref.WeakKeyDictionary[Model, dict[Any, _Reading]] = weakref.WeakKeyDictionary()
# JAX keeps the trace of a function that is given to `cond`, `scan` or `jit`, and with it the values that the
# function's globals had then. Under a new value of this, it traces anew.
_TRACE_NUMBER = jax.make_user_context(0)
_TRACES = itertools.count(1)


def bind(model: Model, params: Params | None = None) -> tuple[System, Inputs]:
    """The model's code and numbers in the present precision. It is traced once for each set of shapes."""
    require_model(model)
    values = {name: _as_value(name, value) for name, value in overridden(model, params).items()}
    given = _given(model)
    leaves, structure = jax.tree.flatten((values, given))
    key = (structure, tuple(leaf.shape for leaf in leaves), working_dtype())
    readings = _READINGS.setdefault(model, {})
    reading = (
        _checked(readings[key], model, values, given) if key in readings else _read(model, values, given)
    )
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(reading.captured)):
        readings[key] = reading
    return reading.system, Inputs(values, given, reading.captured)


def _surroundings(model: Model, values: dict[str, Any]) -> dict[str, int]:
    functions = [value.func for value in values.values() if isinstance(value, jax.tree_util.Partial)]
    functions += [part for pulse in model.pulses for part in (pulse.time, pulse.change) if callable(part)]
    return surroundings(filter(callable, [model.field, model.state, model.jumps, *functions]))


def _read(model: Model, values: dict[str, Any], given: dict[str, Any]) -> _Reading:
    with _TRACE_NUMBER(next(_TRACES)):
        return _Reading(*_trace(model, values, given), _surroundings(model, values))


def _checked(first: _Reading, model: Model, values: dict[str, Any], given: dict[str, Any]) -> _Reading:
    """The first reading stands, with a warning if a new one would differ."""
    now = _surroundings(model, values)
    if now == first.surroundings:
        return first
    changed = [name for name in now | first.surroundings if now.get(name) != first.surroundings.get(name)]
    try:
        system, captured, now = _read(model, values, given)
        same = system == first.system and _same_arrays(captured, first.captured)
    except ModelError:
        same = False
    if not same:
        warn(
            f"{', '.join(filter(None, changed)) or 'Something'} has changed since the model {model.name} was "
            "first used, and the model keeps the old value. For the new one, make a new model, as with "
            "`model.replace()`, or make it a parameter."
        )
    return first._replace(surroundings=now)


def _same_arrays(one: object, other: object) -> bool:
    return all(
        not isinstance(a, jax.core.Tracer) and np.array_equal(a, b, equal_nan=True)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    )


def _as_value(name: str, value: Any) -> Any:
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    if callable(value) or value is None or isinstance(value, Mapping):
        return jax.tree.map(lambda leaf: as_array(f"Parameter {name!r}", leaf), value)
    return as_array(f"Parameter {name!r}", value)


def _given(model: Model) -> dict[str, Any]:
    given: dict[str, Any] = {}
    if not callable(model.state):
        given["state"] = {name: as_array(f"Compartment {name!r}", y) for name, y in model.state.items()}
    if not isinstance(model.period, str):
        given["period"] = as_array("The period", model.period)
    if not callable(model.jumps):
        given["jumps"] = as_array("jumps", model.jumps)
    if model.pulses:
        given["pulses"] = pulses.given_times(model)
    return given


def _trace(model: Model, values: dict[str, Any], given: dict[str, Any]) -> tuple[System, Any]:
    shapes: dict[str, tuple[int, ...]] = {}
    infected = tuple(model.infected)

    def set_up(params: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        state = _initial_state(model, params, given)
        shapes.update({name: y.shape for name, y in state.items()})
        period = _period(model, params, given)
        times = dict(pulses=pulses.times(model, params, given["pulses"], period)) if model.pulses else {}
        return dict(state=state, period=period, jumps=_jumps(model, params, given), **times)

    def field(t: jax.Array, y: State, params: dict[str, Any], *pasts: State) -> tuple:
        y = {name: y[name] for name in shapes}
        with delays.reading(y, pasts) as lags:
            result = user_code.call_with_state("The field", model.field, t, y, params)
        return *user_code.checked_rates(result, y, infected), *lags

    setup_code, setup_captured = _to_code(set_up, values, given)
    blank = {name: np.zeros(shape, working_dtype()) for name, shape in shapes.items()}
    args = np.zeros((), working_dtype()), blank, values
    field_code, field_captured = _to_code(field, *args)
    if lags := len(field_code.results.children()) - 2:
        field_code, field_captured = _to_code(field, *args, *[blank] * lags)
        _require_stateless_lags(field_code, field_captured, *args, lags)
    digest = hashlib.sha256(repr((shapes, infected, sorted(values), sorted(given))).encode())
    for chunk in (*_content(setup_code.jaxpr), *_content(field_code.jaxpr)):
        digest.update(chunk)
    if lags and model.pulses:
        raise ModelError(pulses.WITH_DELAYS)
    changes = [functools.partial(pulses.changes, model, k) for k in range(len(model.pulses))]
    traced = [_to_code(change, blank, values) for change in changes]
    for code, _ in traced:
        digest.update(b"".join([str(code.results).encode(), *_content(code.jaxpr)]))
    pulse_codes = tuple(code for code, _ in traced)
    system = System(digest.hexdigest(), shapes, infected, setup_code, field_code, pulse_codes, lags)
    return system, (setup_captured, field_captured, *(captured for _, captured in traced))


def _require_stateless_lags(
    code: _Code, captured: tuple, t: np.ndarray, blank: Mapping[str, np.ndarray], params: Params, count: int
) -> None:
    def lags(level: jax.Array) -> tuple[jax.Array, ...]:
        y = {name: level + zeros for name, zeros in blank.items()}
        return code(captured, t, y, params, [y] * count)[2:]

    if arguments_used(lags, jax.ShapeDtypeStruct((), working_dtype())):
        raise ModelError(delays.LAG_READS_STATE)


def _initial_state(model: Model, params: dict[str, Any], given: dict[str, Any]) -> State:
    if not callable(model.state):
        return {name: given["state"][name] for name in model.state}
    state = user_code.call("The state function", model.state, user_code.Names("parameter", params))
    if not isinstance(state, Mapping):
        raise ModelError("The state function must return a dict of compartment → value.")
    require_known("compartment", model.infected, state)
    return {name: jnp.asarray(as_array(f"Compartment {name!r}", y)) for name, y in state.items()}


def _period(model: Model, params: dict[str, Any], given: dict[str, Any]) -> jax.Array:
    period = params[model.period] if isinstance(model.period, str) else given["period"]
    if getattr(period, "shape", None) != ():
        raise ModelError("The period must be one number, or the name of a parameter that is one number.")
    return period


def _jumps(model: Model, params: dict[str, Any], given: dict[str, Any]) -> jax.Array:
    own = given.get("jumps")
    if callable(model.jumps):
        own = user_code.call("The jumps function", model.jumps, user_code.Names("parameter", params))
    carried = [getattr(value, "jumps", ()) for value in params.values() if callable(value)]
    parts = [jnp.ravel(as_array("jumps", part)) for part in jax.tree.leaves([own, carried])]
    return jnp.concatenate([jnp.zeros(0, working_dtype()), *parts])


def _to_code(function: Callable[..., Any], *args: Any) -> tuple[_Code, tuple[Any, ...]]:
    """While any trace holds a NumPy array, JAX gives it to others in that trace's precision, unconverted."""
    for _ in range(2):
        closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
        captured = tuple(c if isinstance(c, jax.core.Tracer) else np.array(c) for c in closed.consts)
        code = _Code(core.ClosedJaxpr(closed.jaxpr, captured).jaxpr, jax.tree.structure(results))
        del closed
        if all(c.dtype == working_dtype() for c in captured) or _is_well_typed(code, captured, args):
            return code, captured
        jax.clear_caches()
    raise ModelError(
        "The model captures a NumPy array that JAX holds in another precision. Make the array a parameter, "
        "or turn on jax_enable_x64 at the start of the program."
    )


def _is_well_typed(code: _Code, captured: tuple[Any, ...], args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda *operands: code(*operands), captured, *args)
    except (TypeError, ValueError):
        return False
    return True


def _content(jaxpr: core.Jaxpr, orders: int = 2) -> Iterator[bytes]:
    """The code's text, and the exact bytes of the numbers in it, which the text may shorten."""
    yield str(jaxpr).encode()
    yield from (np.asarray(number).tobytes() for number in _numbers(jaxpr))
    # The text gives only the name of a rule of differentiation. A gradient of R0 takes two derivatives.
    for equation in filter(_has_own_rule, equations(jaxpr) if orders else ()):
        rule = _derivative(equation)
        yield from (*_content(rule.jaxpr, orders - 1), *(np.asarray(x).tobytes() for x in rule.consts))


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


def _numbers(jaxpr: core.Jaxpr) -> Iterator[Any]:
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from getattr(inner, "consts", ())
                yield from _numbers(inner if isinstance(inner, core.Jaxpr) else inner.jaxpr)

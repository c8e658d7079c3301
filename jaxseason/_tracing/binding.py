"""Tracing a model's functions into a `System`, once for each set of shapes."""

import dataclasses
import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.model import Model, Params, overridden, require_model
from jaxseason._model.precision import as_array, working_dtype
from jaxseason._tracing import delays, pulses, user_code
from jaxseason._tracing.fingerprint import content
from jaxseason._tracing.forks import require_unforked
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.products import has_rounded_product
from jaxseason._tracing.surroundings import surroundings
from jaxseason._tracing.system import Inputs, State, System, Traced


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
    require_unforked()
    values = {name: _as_value(name, value) for name, value in overridden(model, params).items()}
    given = _given(model)
    leaves, structure = jax.tree.flatten((values, given))
    key = (structure, tuple(leaf.shape for leaf in leaves), working_dtype())
    readings = _READINGS.setdefault(model, {})
    try:
        reading = (
            _checked(readings[key], model, values, given) if key in readings else _read(model, values, given)
        )
    except ModelError as error:
        if many := [
            name for name in params or () if _is_one_number(model.params.get(name)) and np.ndim(values[name])
        ]:
            raise ModelError(
                f"{many[0]!r} is one number in the model, but params gives it {np.size(values[many[0]]):,}. "
                f"To compute with each in turn, as with draws, put them in a sweep's or a map's grid. {error}"
            ) from error
        raise
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(reading.captured)):
        readings[key] = reading
    return reading.system, Inputs(values, given, reading.captured)


def _is_one_number(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _surroundings(model: Model, values: dict[str, Any]) -> dict[str, int]:
    functions = [value.func for value in values.values() if isinstance(value, jax.tree_util.Partial)]
    functions += [part for pulse in model.pulses for part in (pulse.time, pulse.change) if callable(part)]
    return surroundings(filter(callable, [model.field, model.state, model.jumps, *functions]))


def _read(model: Model, values: dict[str, Any], given: dict[str, Any]) -> _Reading:
    with _TRACE_NUMBER(next(_TRACES)):
        system, captured = _trace(model, values, given)
        if any(map(has_rounded_product, system.jaxprs)):
            with jax.default_matmul_precision("highest"):
                precise, captured = _trace(model, values, given)
            # Stores know a model by its code as the user wrote it.
            system = dataclasses.replace(precise, fingerprint=system.fingerprint)
        return _Reading(system, captured, _surroundings(model, values))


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
    model._labels.require_fit(
        [*shapes.items(), *((name, getattr(x, "shape", None)) for name, x in values.items())]
    )
    blank = {name: np.zeros(shape, working_dtype()) for name, shape in shapes.items()}
    args = np.zeros((), working_dtype()), blank, values
    field_code, field_captured = _to_code(field, *args)
    if lags := len(field_code.results.children()) - 2:
        field_code, field_captured = _to_code(field, *args, *[blank] * lags)
        _require_stateless_lags(field_code, field_captured, *args, lags)
    digest = hashlib.sha256(repr((shapes, infected, sorted(values), sorted(given))).encode())
    for chunk in (*content(setup_code.jaxpr), *content(field_code.jaxpr)):
        digest.update(chunk)
    if lags and model.pulses:
        raise ModelError(pulses.WITH_DELAYS)
    changes = [functools.partial(pulses.changes, model, k) for k in range(len(model.pulses))]
    traced = [_to_code(change, blank, values) for change in changes]
    for code, _ in traced:
        digest.update(b"".join([str(code.results).encode(), *content(code.jaxpr)]))
    pulse_codes = tuple(code for code, _ in traced)
    system = System(
        digest.hexdigest(),
        shapes,
        infected,
        setup_code,
        field_code,
        pulse_codes,
        lags,
        model._question,
        model._labels,
    )
    return system, (setup_captured, field_captured, *(captured for _, captured in traced))


def _require_stateless_lags(
    code: Traced, captured: tuple, t: np.ndarray, blank: Mapping[str, np.ndarray], params: Params, count: int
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


def with_explicit_values(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """A function of time as a pytree whose leaves are all the arrays that it reads, traced ones included."""
    return jax.tree_util.Partial(*_to_code(lambda t: function(t), np.zeros((), working_dtype())))


def _to_code(function: Callable[..., Any], *args: Any) -> tuple[Traced, tuple[Any, ...]]:
    """While any trace holds a NumPy array, JAX gives it to others in that trace's precision, unconverted."""
    for _ in range(2):
        closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
        captured = tuple(c if isinstance(c, jax.core.Tracer) else np.array(c) for c in closed.consts)
        code = Traced(core.ClosedJaxpr(closed.jaxpr, captured).jaxpr, jax.tree.structure(results))
        del closed
        if all(c.dtype == working_dtype() for c in captured) or _is_well_typed(code, captured, args):
            return code, captured
        jax.clear_caches()
    raise ModelError(
        "The model captures a NumPy array that JAX holds in another precision. Make the array a parameter, "
        "or turn on jax_enable_x64 at the start of the program."
    )


def _is_well_typed(code: Traced, captured: tuple[Any, ...], args: tuple[Any, ...]) -> bool:
    try:
        jax.eval_shape(lambda *operands: code(*operands), captured, *args)
    except (TypeError, ValueError):
        return False
    return True

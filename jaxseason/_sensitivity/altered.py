"""A model derived from another, whose field and pulses see some parameters changed for part of the period."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.pulse import Pulse
from jaxseason._sensitivity.arguments import value_of
from jaxseason._tracing.binding import bind
from jaxseason._tracing.pulses import phase_of
from jaxseason._tracing.user_code import Names

Change = Callable[[Any, Any, Any], Any]  # of the time, the parameters, and the value that it changes


def altered(model: Model, changes: Mapping[str, Change], added: Params, edges: Callable[[Any], Any]) -> Model:
    """`added` holds the parameters that the changes read, and `edges(p)` the times at which they jump.

    The initial state keeps the unchanged values.
    """

    def params_at(t: jax.Array, p: Names) -> Names:
        changed = {name: _changed(change, t, p, p[name]) for name, change in changes.items()}
        return Names("parameter", {name: p[name] for name in model.params} | changed)

    def field(t: Any, y: Any, p: Any) -> Any:
        return model.field(t, y, params_at(t, p))

    def pulse(own: Pulse) -> Pulse:
        return Pulse(own.time, lambda y, p: own.change(y, params_at(phase_of(model, own, p), p)))

    def jumps(p: Any) -> Any:
        return model.jumps(p) if callable(model.jumps) else jnp.asarray(model.jumps, float), edges(p)

    pulses = [pulse(own) for own in model.pulses]
    return dataclasses.replace(
        model, field=field, jumps=jumps, params={**model.params, **added}, pulses=pulses
    )


def _changed(change: Change, t: Any, p: Any, value: Any) -> Any:
    return (lambda *args: change(t, p, value(*args))) if callable(value) else change(t, p, value)


def period_in(model: Model, p: Any) -> Any:
    return p[model.period] if isinstance(model.period, str) else model.period


def period_of(model: Model, params: Params | None) -> float:
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        return float(system.period(inputs))


def require_changeable(model: Model, name: str, params: Params | None) -> None:
    """Refuse a parameter that has no value "at time t"."""
    value = value_of(model, name, params)
    if value is None or isinstance(value, Mapping):
        raise ModelError(f"{name!r} holds no number or forcing that could be changed. Give it one.")
    if name == model.period or (not callable(value) and _moves_a_jump(model, name, params)):
        what = "is the period" if name == model.period else "sets the time of a jump or a pulse"
        raise ModelError(
            f"{name!r} {what}, so it cannot change within the period. Choose a rate or a factor."
        )


def _moves_a_jump(model: Model, name: str, params: Params | None) -> bool:
    with jax.enable_x64(True):
        system, inputs = bind(model, overridden(model, params))
        slopes = jax.jacfwd(lambda x: system.jumps(inputs._replace(params=inputs.params | {name: x})))
        return bool(slopes(inputs.params[name]).any()) or system.times_a_pulse(name, inputs)

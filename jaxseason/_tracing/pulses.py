"""Reading a model's pulses: when they come, and what they change."""

import inspect
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import as_array, working_dtype
from jaxseason._model.pulse import Pulse
from jaxseason._tracing import user_code
from jaxseason._tracing.places import defined_at, returns_at

WITH_DELAYS = (
    "A model cannot have both pulses and delays: each jump of the state would return with every lag, which "
    "the method for delays does not follow. Replace the delay by a chain of stages, or the pulse by a window."
)


def given_times(model: Model) -> dict[int, Array]:
    """Those that are plain numbers, by the pulse's place."""
    return {
        k: as_array("A pulse's time", pulse.time)
        for k, pulse in enumerate(model.pulses)
        if not (isinstance(pulse.time, str) or callable(pulse.time))
    }


def _stated_time(pulse: Pulse, p: user_code.Names) -> ArrayLike:
    if callable(pulse.time):
        return user_code.call("A pulse's time", pulse.time, p)
    return p[pulse.time] if isinstance(pulse.time, str) else pulse.time


def times(model: Model, params: Params, given: Mapping[int, Array], period: Array) -> Array:
    """From 0 up to the period."""
    p = user_code.Names("parameter", params)
    stated = [given[k] if k in given else _stated_time(pulse, p) for k, pulse in enumerate(model.pulses)]
    arrays = [as_array("A pulse's time", time) for time in stated]
    if any(time.shape for time in arrays):
        raise ModelError("A pulse's time must be one number. For several times, give a pulse for each.")
    return _within_period(jnp.stack(arrays), period)


def phase_of(model: Model, pulse: Pulse, p: user_code.Names, since: ArrayLike = 0.0) -> Array:
    """The time from `since` until the pulse next comes, for a model that is derived from this one."""
    period = p[model.period] if isinstance(model.period, str) else model.period
    return _within_period(jnp.asarray(_stated_time(pulse, p), working_dtype()) - since, jnp.asarray(period))


def over_periods(model: Model, period: float, count: int) -> Model:
    """The same model, with so many of its periods taken as one."""

    def later(pulse: Pulse, delay: float) -> Pulse:
        return Pulse(lambda p: phase_of(model, pulse, p) + delay, pulse.change)

    pulses = [later(pulse, k * period) for k in range(count) for pulse in model.pulses]
    return model.replace(period=count * period, pulses=pulses)


def _within_period(time: Array, period: Array) -> Array:
    """A time that no mesh could tell from the period's end becomes its start."""
    hair = (1024 if working_dtype() == jnp.float64 else 32) * jnp.finfo(working_dtype()).eps
    phase = time - period * jnp.floor(time / period + hair)
    return phase - lax.stop_gradient(jnp.minimum(phase, 0))


def changes(model: Model, k: int, y: dict[str, Array], params: Params) -> dict[str, Array]:
    """The new values of the compartments that the pulse in this place changes."""
    role, change = f"Pulse {k + 1}" if len(model.pulses) > 1 else "The pulse", model.pulses[k].change
    try:
        new = user_code.call(
            role, change, user_code.Names("compartment", y), user_code.Names("parameter", params)
        )
    except ModelError:
        _require_arguments(role, change)
        raise
    if not isinstance(new, Mapping):
        raise ModelError(
            f"{role}{returns_at(change)} must return a dict of the compartments that change, with their new "
            "values: `return dict(S=0.5 * y.S)`."
        )
    require_known("compartment", new, y)
    return {
        name: user_code.shaped("pulsed value", name, value, y[name])
        for name, value in new.items()
        if value is not y[name]
    }


def _require_arguments(role: str, change: Callable[..., object]) -> None:
    try:
        inspect.signature(change).bind("y", "p")
    except TypeError:
        raise ModelError(
            f"{role}{defined_at(change)} must take two arguments, (y, p). Its time goes first in js.Pulse."
        ) from None
    except ValueError:  # it has no signature
        return

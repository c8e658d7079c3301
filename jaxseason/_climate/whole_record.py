"""A model whose period is a whole climate record."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jax.typing import ArrayLike

from jaxseason._climate.daily import Daily, span_text, whole_years
from jaxseason._climate.mean_year import climate_variables, model_year, record_series, taken_by
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model
from jaxseason._model.precision import as_array
from jaxseason._model.pulse import Pulse
from jaxseason._tracing.binding import bind
from jaxseason._tracing.pulses import phase_of
from jaxseason._tracing.user_code import Names
from jaxseason.forcing import Interpolant

_PROBES = (np.arange(12) + 0.382) / 12  # shares of the period, away from round dates


def whole_record(record: xr.Dataset | pd.DataFrame, model: Model) -> Model:
    """The model under the record day by day, with the record's whole years as its period.

    Its R0 is that of the record repeated end to end, which tends to that of the climate as the record grows.
    t = 0 is the first 1 January, each value holds for its day, and 29 February is left out. Gaps of up to 31
    days are filled, with a warning. The model's own seasons, jumps and pulses come back every year.

    Args:
        record: What `js.read_climate` gives, or a DataFrame indexed by date, with `temperature` (°C),
            `rainfall` (mm/day) or both.
        model: A model with a parameter `temperature`, `rainfall` or both, whose period is a year. If a
            parameter holds that period, it keeps its value and is no parameter of the new model.
    """
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, not {type(model).__name__}. Call whole_record(record, model).")
    year = model_year(model, None, None)
    climate = tuple(taken_by(model, climate_variables(record)))
    years, values = whole_years({name: record_series(record, name) for name in climate})
    yearly = _with_fixed_period(model)
    cycle = round(float(yearly.period) / year)  # more than one year only for a resident strain
    if len(years) % cycle:
        raise ModelError(
            f"The period of {model.name} is {cycle} years, which does not divide the record's {len(years)}. "
            f"Give a multiple of {cycle} years, or the model with a period of one."
        )
    starts = tuple(year * k for k in range(0, len(years), cycle))
    if len(starts) > 1:
        _require_running_time(yearly, climate)
    period = len(years) * year
    return yearly.replace(
        params={name: Daily(days, np.asarray(period)) for name, days in values.items()},
        period=period,
        jumps=_RepeatedJumps(yearly, climate, starts),
        pulses=[_later(yearly, pulse, climate, start) for start in starts for pulse in yearly.pulses],
        name=f"{model.name}, {span_text(years)}",
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Adapted:
    """One of a model's functions, whose last argument is `p`, with what it sees of the parameters changed."""

    function: Callable
    names: tuple[str, ...]
    constants: Mapping[str, float] = dataclasses.field(default_factory=dict)
    climate: tuple[str, ...] = ()
    start: float = 0.0  # the time of the record that is 0 to the function

    def __call__(self, *args: Names) -> ArrayLike | Mapping | tuple:
        p = args[-1]
        values = {name: p[name] for name in self.names}
        values |= {name: jnp.asarray(value) for name, value in self.constants.items()}
        values |= {name: functools.partial(self._from_start, p[name]) for name in self.climate}
        return self.function(*args[:-1], Names("parameter", values))

    def _from_start(self, forcing: Callable[[Array], Array], t: ArrayLike) -> Array:
        return forcing(jnp.asarray(t) + self.start)


def _with_fixed_period(model: Model) -> Model:
    """The record sets the period, so a sweep or a gradient by the parameter that held it would mislead."""
    if not isinstance(model.period, str):
        return model
    constants = {model.period: float(model.params[model.period])}
    params = {name: value for name, value in model.params.items() if name not in constants}

    def adapted(part: object) -> object:
        if isinstance(part, str):
            return constants.get(part, part)
        return _Adapted(part, tuple(params), constants) if callable(part) else part

    parts: dict = {name: adapted(getattr(model, name)) for name in ("field", "state", "period", "jumps")}
    pulses: list = [(adapted(pulse.time), adapted(pulse.change)) for pulse in model.pulses]
    about = {name: meaning for name, meaning in model.about.items() if name in params}
    return dataclasses.replace(model, **parts, params=params, about=about, pulses=[Pulse(*x) for x in pulses])


def _later(model: Model, pulse: Pulse, climate: tuple[str, ...], start: float) -> Pulse:
    """The pulse in the year from `start`. It is not told the time, so it is shown that year's climate."""
    time, change = (
        _Adapted(function, tuple(model.params), climate=climate, start=start)
        for function in (functools.partial(_pulse_time, model, pulse, start), pulse.change)
    )
    return Pulse(time, change)  # type: ignore[arg-type]


def _pulse_time(model: Model, pulse: Pulse, start: float, p: Names) -> Array:
    return start + phase_of(model, pulse, p)


@dataclasses.dataclass(frozen=True, eq=False)
class _RepeatedJumps:
    """The jumps that a model and its forcings declare for one period, in each that begins at `starts`."""

    model: Model
    climate: tuple[str, ...]
    starts: tuple[float, ...]

    def __call__(self, p: Names) -> list[Array]:
        # The engine finds a spline's knots by itself, and they may be many.
        forcings = [p[name] for name in self.model.params if not isinstance(p[name], Interpolant)]
        carried = [getattr(forcing, "jumps", ()) for forcing in forcings if callable(forcing)]
        return [
            start + as_array("jumps", times) % self.model.period
            for start in self.starts
            for times in jax.tree.leaves([self._own(p, start), carried])
            if np.size(times)
        ]

    def _own(self, p: Names, start: float) -> object:
        if not callable(self.model.jumps):
            return as_array("jumps", self.model.jumps)
        return _Adapted(self.model.jumps, tuple(self.model.params), climate=self.climate, start=start)(p)


def _require_running_time(model: Model, climate: Collection[str]) -> None:
    """A field that asks for `p.temperature(t % 365)` would live the first year again and again, unnoticed."""
    asked: dict[str, list[float]] = {name: [] for name in climate}

    def listening(name: str, t: ArrayLike) -> Array:
        jax.debug.callback(lambda times: asked[name].extend(np.ravel(times).tolist()), t)
        return jnp.full(jnp.shape(t), 20.0)

    period = float(model.period)
    with jax.enable_x64(True):
        listeners = {name: functools.partial(listening, name) for name in climate}
        system, inputs = bind(model.replace(params=listeners))
        rates = jax.jit(lambda t, inputs: system.undelayed.rates(t, system.state(inputs), inputs))
        for t in period * np.append(_PROBES, 1 + _PROBES):
            jax.block_until_ready(rates(t, inputs))
            jax.effects_barrier()
    for name, times in asked.items():
        first, second = (np.sort(half) for half in np.array_split(times, 2))
        if len(first) != len(second) or np.any(abs(second - first - period) > 1e-6 * period):
            raise ModelError(
                f"{model.name} reads {name} at a time that does not go on from year to year, as in "
                f"p.{name}(t % {period:g}), so it would see only a part of the record. Write p.{name}(t)."
            )

"""R0 where the climate has a trend, and so no period."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._dynamics import datasets
from jaxseason._dynamics.clock import Clock, as_date, new_year, read_times
from jaxseason._dynamics.runs import require_steady_pulse_times
from jaxseason._dynamics.timeline import Timeline, read_timeline
from jaxseason._execution.placement import Client, Placement, StorePath, placed
from jaxseason._model.arguments import require_count
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import DAYS_PER_UNIT, Model, Params, require_model
from jaxseason._model.progress import Progress
from jaxseason._model.pulse import Pulse
from jaxseason._model.untraceable import plain_python
from jaxseason._sweep.points import Points, SweptColumn
from jaxseason._sweep.sweep import sweep
from jaxseason._tracing.binding import bind
from jaxseason._tracing.pulses import phase_of
from jaxseason._tracing.user_code import Names

_MOMENT = "moment of the trend"
_MOST_YEARS = 100_000
_MOST_PERIODS_IN_FLOAT32 = 32  # it rounds a time within them by at most 2e-6 periods


@plain_python
@placed
def frozen_r0(
    model: Model,
    times: Any,
    params: Params | None = None,
    *,
    climate: xr.Dataset | None = None,
    start: Any = None,
    rtol: float = 1e-6,
    progress: Progress | None = None,
    device: str | None = None,
    precision: str = "float64",
    client: Client = None,
    store: StorePath = None,
) -> xr.Dataset:
    """R0 if every coefficient stayed for ever as it is at each time.

    This is no threshold for the seasonal system: see `yearly_r0`.

    Args:
        model: The model.
        times, params, climate, start: As for `js.simulate`.
        rtol, progress, device, precision, client, store: As for `js.sweep`.

    Returns:
        A Dataset on `time`, with `r0`, `error` and `status` as from `js.sweep`.
    """
    require_model(model)
    placement = Placement(device=device, precision=precision, client=client, store=store)
    if model.pulses:
        raise ModelError(
            "A pulse is over in an instant, so it has no rate to freeze. Use js.yearly_r0, which takes "
            "pulses, or leave them out with model.replace(pulses=[])."
        )
    times, clock = read_times(times, model.time_unit, start)
    with jax.enable_x64(True):
        timeline = read_timeline(model, params, climate, clock)
        frozen = _retimed(model, timeline, lambda t, moment: moment, lambda moment: [])
        attrs = datasets.attrs("trend", model, timeline, meaning="frozen")
        return _series(frozen, clock, times, timeline.covers(times, times), attrs, rtol, progress, placement)


@plain_python
@placed
def yearly_r0(
    model: Model,
    years: int | None = None,
    params: Params | None = None,
    *,
    climate: xr.Dataset | None = None,
    start: Any = None,
    rtol: float = 1e-6,
    progress: Progress | None = None,
    device: str | None = None,
    precision: str = "float64",
    client: Client = None,
    store: StorePath = None,
) -> xr.Dataset:
    """The periodic R0 of each year in turn, as if that year repeated for ever.

    A year is one period of the model. If that is 365 days and t = 0 has a date, each year begins on an
    anniversary of that date.

    Args:
        model: The model.
        years: How many, from t = 0. The default is every whole year within the records.
        params, climate: As for `js.simulate`.
        start: The date of t = 0. With a climate, the default is 1 January of its first year.
        rtol, progress, device, precision, client, store: As for `js.sweep`.

    Returns:
        A Dataset on `time`, the beginning of each year, with `r0`, `error` and `status` as from `js.sweep`.
    """
    require_model(model)
    placement = Placement(device=device, precision=precision, client=client, store=store)
    clock = Clock(model.time_unit, _first_new_year(climate) if start is None else as_date(start))
    with jax.enable_x64(True):
        timeline = read_timeline(model, params, climate, clock)
        system, inputs = bind(model, timeline.params_at(0.0))
        require_steady_pulse_times(system, inputs, timeline.varying)
        period, own_jumps = float(system.period(inputs)), np.asarray(system.jumps(inputs))
        begins = _beginnings(years, period, timeline)
        jumps = _jumps_of_each_year(
            begins, period, own_jumps, timeline.breaks(begins[0], begins[-1] + period)
        )
        yearly = _retimed(model, timeline, lambda t, moment: moment + t % period, jumps)
        covered = timeline.covers(begins, begins + period)
        attrs = datasets.attrs("trend", model, timeline, meaning="yearly", period=period)
        return _series(yearly, clock, begins, covered, attrs, rtol, progress, placement)


def _first_new_year(climate: Any) -> pd.Timestamp | None:
    dated = isinstance(climate, xr.Dataset) and "time" in climate.coords and climate["time"].dtype.kind == "M"
    return new_year(pd.Timestamp(climate["time"].values.min())) if dated else None


def _beginnings(years: Any, period: float, timeline: Timeline) -> np.ndarray:
    if not 0 < period < np.inf:
        raise ModelError(f"The period is {period:g}. Make it a positive number.")
    if years is not None:
        require_count("years", years, 1, _MOST_YEARS)
        return _anniversaries(int(years), period, timeline.clock)
    if not timeline.gaps:
        raise ModelError("Without a record there is no last year. Say how many, with years= (--years).")
    first, last = timeline.extent
    begins = _anniversaries(int(np.clip(last / period + 1, 1, _MOST_YEARS)), period, timeline.clock)
    begins = begins[(begins >= first - 1e-9 * period) & (begins + period <= last + 1e-9 * period)]
    if not begins.size:
        raise ModelError("The records hold no whole year from t = 0 on. Move start=, or give longer records.")
    return begins


def _anniversaries(count: int, period: float, clock: Clock) -> np.ndarray:
    if clock.start is None or abs(period * DAYS_PER_UNIT[clock.unit] - 365) > 0.5:
        return period * np.arange(count)
    if clock.start.year + count > 9999:
        raise ModelError("Dates end with the year 9999. Ask for fewer years, or leave out start=.")
    return clock.times(pd.DatetimeIndex([clock.start + pd.DateOffset(years=year) for year in range(count)]))


def _jumps_of_each_year(begins: np.ndarray, period: float, own: np.ndarray, breaks: np.ndarray) -> Callable:
    """The year's turn, the model's own jumps and the breaks that fall in the year, from its beginning."""
    rows = [breaks[(breaks > begin) & (breaks < begin + period)] - begin for begin in begins]
    width = max(map(len, rows))
    table = np.array(
        [
            [0.0, *(own - begin) % period, *np.pad(row, (0, width - len(row)))]
            for begin, row in zip(begins, rows, strict=True)
        ]
    )
    return lambda moment: jnp.asarray(table)[jnp.argmin(jnp.abs(begins - moment))]


def _retimed(model: Model, timeline: Timeline, time: Callable, jumps: Callable) -> Model:
    """The model with its field read at `time(t, moment)`, where the moment is a new parameter."""
    require_no_clash(model.params, [_MOMENT])
    values = {**model.params, **timeline.fixed}
    # A forcing's own jumps are on the model's clock, not on the new one, so it goes inside the field.
    forcings = {name: value for name, value in values.items() if callable(value)}
    plain = {name: value for name, value in values.items() if name not in forcings}

    def params_at(t: Any, p: Any) -> Names:
        varied = {name: jnp.asarray(function(t), t.dtype) for name, function in timeline.varying.items()}
        return Names("parameter", {name: p[name] for name in plain} | forcings | varied)

    def field(t: Any, y: Any, p: Any) -> Any:
        then = time(t, p[_MOMENT])
        return model.field(then, y, params_at(then, p))

    def state(p: Any) -> Any:
        return model.state(params_at(p[_MOMENT], p)) if callable(model.state) else model.state

    def retimed(pulse: Pulse) -> Pulse:
        def when(p: Names) -> jax.Array:
            return phase_of(model, pulse, params_at(p[_MOMENT], p), since=p[_MOMENT])

        return Pulse(when, lambda y, p: pulse.change(y, params_at(p[_MOMENT] + when(p), p)))

    return Model(
        field,
        state,
        model.infected,
        plain | {_MOMENT: 0.0},
        model.period,
        jumps=lambda p: jumps(p[_MOMENT]),
        time_unit=model.time_unit,
        name=model.name,
        pulses=[retimed(pulse) for pulse in model.pulses],
        _question=model._question,
    )


def _series(
    retimed: Model,
    clock: Clock,
    times: np.ndarray,
    covered: np.ndarray,
    attrs: dict[str, object],
    rtol: float,
    progress: Progress | None,
    placement: Placement,
) -> xr.Dataset:
    if placement["precision"] == "float32":
        _require_near_start(retimed, times)
    moments = SweptColumn(("time",), np.where(covered, times, np.nan))
    coords = {name: xr.Variable(*coord) for name, coord in clock.coordinates(times).items()}
    points = Points(dict(time=len(times)), {_MOMENT: moments}, coords)
    return sweep(retimed, points, rtol=rtol, progress=progress, **placement, _attrs=attrs)


def _require_near_start(model: Model, times: np.ndarray) -> None:
    """A rounded time shifts the seasons, and no estimate of the error would show it."""
    system, inputs = bind(model)
    if 0 < _MOST_PERIODS_IN_FLOAT32 * float(system.period(inputs)) < abs(times).max():
        raise ModelError(
            f"float32 rounds a time too coarsely beyond {_MOST_PERIODS_IN_FLOAT32} periods from t = 0, and "
            f"these reach {abs(times).max():g}. Leave out float32."
        )

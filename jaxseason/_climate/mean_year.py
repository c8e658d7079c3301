"""From a climate record to forcings that repeat every year."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.model import DAYS_PER_UNIT, Model, Params, overridden
from jaxseason._tables.cadence import DAY, is_monthly, lengths_in_days, usual_step
from jaxseason.forcing import Harmonics, Interpolant

YEAR = 365
MONTH_EDGES = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])

_RANGES = {"temperature": (-100.0, 70.0, "°C"), "rainfall": (0.0, np.inf, "mm/day")}
_HARMONICS = 6
_RAIN_INTERVALS = 24  # whole months would blur the onset of a monsoon
_LONGEST_GAP = 27  # days, so that no month is without data
_BLOCK = 10  # days


def mean_year(
    record: xr.Dataset | pd.DataFrame,
    model: Model | None = None,
    params: Params | None = None,
    *,
    time_unit: str | None = None,
) -> dict[str, Any]:
    """The record's mean year, as smooth forcings to pass as `params`. t = 0 is 1 January.

    Temperature is a sum of six harmonics. Rain is a spline that is never negative and keeps the total of
    each half month (each month, for a monthly record). Both keep the annual mean, in which every day of
    the year counts equally, however many years have a value for it.

    Args:
        record: What `js.read_climate` gives, or a DataFrame indexed by date, with `temperature` (°C),
            `rainfall` (mm/day) or both.
        model: The model to force. It sets the unit of time and the period, and which variables are kept.
        params: Values in place of the model's own, which matter only if one is its period.
        time_unit: The unit of time where no model is given. The default is "day".

    Returns:
        "temperature", "rainfall" or both → forcing.
    """
    period = model_year(model, params, time_unit)
    variables = climate_variables(record)
    kept = variables if model is None else taken_by(model, variables)
    return {name: _forcing(name, record_series(record, name), period) for name in kept}


def model_year(model: Model | None, params: Params | None, time_unit: str | None) -> float:
    """A year, in the unit of time."""
    if model is None:
        require_known("time unit", [time_unit or "day"], DAYS_PER_UNIT)
        return YEAR / DAYS_PER_UNIT[time_unit or "day"]
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, not {type(model).__name__}. Call mean_year(record, model).")
    if time_unit not in (None, model.time_unit):
        raise ModelError(f"{model.name} counts in {model.time_unit}s, not {time_unit}s. Leave out time_unit.")
    period = overridden(model, params)[model.period] if isinstance(model.period, str) else model.period
    year = YEAR / DAYS_PER_UNIT[model.time_unit]
    # 52 weeks and 360 days pass for a year.
    if model._question.resident and isinstance(period, int | float) and year < period < np.inf:
        period /= round(period / year)  # a resident strain may cycle over several years
    if np.shape(period) or period is None or not abs(period / year - 1) < 0.02:
        raise ModelError(
            f"A climate repeats every year, but the period of {model.name} is {period} {model.time_unit}s. "
            f"Set its period to {year:g}, or correct its time_unit."
        )
    return float(period)


def climate_variables(record: Any) -> list[str]:
    if not isinstance(record, xr.Dataset | pd.DataFrame):
        raise ModelError(
            f"Expected a climate record, not {type(record).__name__}. Use js.read_climate(path)."
        )
    variables = [name for name in _RANGES if name in record]
    if not variables:
        raise ModelError(
            "The record has neither temperature nor rainfall. Give a variable one of those names."
        )
    return variables


def taken_by(model: Model, variables: list[str]) -> list[str]:
    wanted = [name for name in _RANGES if name in model.params]
    if not wanted:
        raise ModelError(
            f"A climate sets the parameters temperature and rainfall, and {model.name} has neither. "
            "Add one to its params, and call it in the field: p.temperature(t)."
        )
    if not set(wanted) & set(variables):
        raise ModelError(
            f"{model.name} takes {wanted[0]}, but the record has only {variables[0]}. Add a file."
        )
    for name in set(wanted) - set(variables):
        warn(f"The record has no {name}, so {model.name} keeps its own. Add a file of {name} to replace it.")
    return [name for name in wanted if name in variables]


def record_series(record: xr.Dataset | pd.DataFrame, name: str) -> pd.Series:
    """The values that are present, in order of time."""
    values = record[name].squeeze() if record[name].ndim > 1 else record[name]
    series: Any = values.to_series() if isinstance(values, xr.DataArray) and values.ndim == 1 else values
    if not isinstance(getattr(series, "index", None), pd.DatetimeIndex) or series.dtype.kind not in "iuf":
        raise ModelError(
            f"The record's {name} must be numbers along dates, for one place. Use js.read_climate."
        )
    series = series[series.index.notna()].dropna().astype(float).tz_localize(None).groupby(level=0).mean()
    low, high, unit = _RANGES[name]
    if (wrong := ~(series.between(low, high) & np.isfinite(series))).any():
        raise ModelError(
            f"The record's {name} is {series[wrong].iloc[0]:g} on {wrong.idxmax():%Y-%m-%d}. "
            f"Give it in {unit}, with NaN where it is missing."
        )
    return series


def by_date(series: pd.Series) -> pd.Series:
    """Daily values, from a record whose rows are shorter than a month."""
    step, days = usual_step(series.index), series.groupby(series.index.normalize())
    # A day with few of its hours would lean to the day or to the night.
    daily = days.mean()[days.count() >= 0.75 * (DAY / step)]
    if step > 1.5 * DAY:
        lengths = np.minimum(lengths_in_days(daily.index), _LONGEST_GAP)
        spread = [daily[lengths > later].shift(later, freq="D") for later in range(lengths.max())]
        daily = pd.concat(spread).groupby(level=0).mean()
    return daily


def by_day_of_year(series: pd.Series) -> pd.Series:
    """Daily values, indexed by the day of the year from 0. 29 February counts as a second 28 February."""
    daily = by_date(series)
    dates = daily.index
    return daily.set_axis(dates.day_of_year - 1 - (dates.is_leap_year & (dates.day_of_year >= 60)))


def _forcing(name: str, series: pd.Series, period: float) -> Harmonics | Interpolant:
    monthly = is_monthly(series.index)
    days = _days_from_months(name, series) if monthly else _mean_days(name, series)
    if name == "temperature":
        return _harmonics(days, period)
    means = _interval_means(days, 12 if monthly else _RAIN_INTERVALS)
    return Interpolant(means, nonnegative=True, period=period)


def _mean_days(name: str, series: pd.Series) -> np.ndarray:
    """The mean of each of 365 days. One that no year has is interpolated."""
    means = by_day_of_year(series).groupby(level=0).mean()
    present = means.index.to_numpy()
    _require_every_season(name, present)
    # Interpolating between single days would stretch one storm over a whole gap.
    blocks = pd.DataFrame(dict(day=present, value=means.to_numpy())).groupby(present // _BLOCK).mean()
    days = np.interp(np.arange(YEAR), blocks["day"], blocks["value"], period=YEAR)
    days[present] = means
    return days


def _days_from_months(name: str, series: pd.Series) -> np.ndarray:
    """Daily values on a smooth curve that has the mean of each calendar month."""
    from scipy.interpolate import PchipInterpolator, make_interp_spline

    means, lengths = series.groupby(series.index.month - 1).mean(), np.diff(MONTH_EDGES)
    _require_every_season(name, np.flatnonzero(np.isin(np.repeat(np.arange(12), lengths), means.index)))
    # The curve's integral passes through the running sum; the middle one of five years has no edge effects.
    edges = np.cumsum([0, *np.tile(lengths, 5)])
    sums = np.cumsum([0, *np.tile(means.to_numpy() * lengths, 5)])
    integral = (
        make_interp_spline(edges, sums, k=5) if name == "temperature" else PchipInterpolator(edges, sums)
    )
    return np.diff(integral(2 * YEAR + np.arange(YEAR + 1)))


def _require_every_season(name: str, present: np.ndarray) -> None:
    gaps = np.diff(present, append=present[:1] + YEAR) - 1
    if gaps.size and gaps.max() <= _LONGEST_GAP:
        return
    start, length = (present[gaps.argmax()] + 1, gaps.max()) if gaps.size else (0, YEAR)
    first, last = (pd.Timestamp("2001-01-01") + int(day) * DAY for day in (start, start + length - 1))
    raise ModelError(
        f"The record has no {name} from {first.day} {first:%B} to {last.day} {last:%B} of any year, "
        "so it has no mean year. Give a record that covers every season."
    )


def _harmonics(days: np.ndarray, period: float) -> Harmonics:
    """The least-squares fit to values that are each the mean of a day, centred on its noon."""
    orders = np.arange(1, _HARMONICS + 1)
    waves = np.fft.rfft(days)[orders] * (2 / YEAR) / np.sinc(orders / YEAR)
    peaks = (0.5 / YEAR - np.angle(waves) / (2 * np.pi * orders)) % (1 / orders)
    return Harmonics(days.mean(), np.abs(waves), period * peaks, period=period)


def _interval_means(days: np.ndarray, count: int) -> np.ndarray:
    sums = np.interp(np.linspace(0, YEAR, count + 1), np.arange(YEAR + 1), np.cumsum([0, *days]))
    return np.maximum(np.diff(sums), 0) * (count / YEAR)

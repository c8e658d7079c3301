"""Dates, and the model's time."""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError
from jaxseason._model.model import DAYS_PER_UNIT

_DAY = np.timedelta64(1, "D")


@dataclasses.dataclass(frozen=True)
class Clock:
    unit: str
    start: pd.Timestamp | None  # the date of t = 0

    def times(self, dates: pd.DatetimeIndex) -> np.ndarray:
        if self.start is None:
            raise ModelError(
                "A record on dates needs the date of t = 0. Give start= (--start), such as "
                f"{dates[0].year}-01-01, or give the times as dates."
            )
        return np.asarray((dates - self.start).to_numpy() / _DAY / DAYS_PER_UNIT[self.unit])

    def dates(self, times: Any) -> pd.DatetimeIndex:
        assert self.start is not None
        seconds = np.round(np.atleast_1d(times) * DAYS_PER_UNIT[self.unit] * 86_400)
        return pd.DatetimeIndex(self.start.to_datetime64().astype("M8[s]") + seconds.astype("m8[s]"))

    def text(self, time: float) -> str:
        """A moment, for a message."""
        date = "" if self.start is None else f" ({self.dates(time)[0]:%Y-%m-%d})"
        return f"{self.unit} {time:.6g}{date}"

    def coordinates(self, times: np.ndarray) -> dict[str, Any]:
        """`time`, and `date` if t = 0 has one."""
        time = dict(time=("time", times, dict(long_name="time", units=self.unit)))
        return time if self.start is None else time | dict(date=("time", self.dates(times), {}))

    @property
    def attrs(self) -> dict[str, str]:
        return {} if self.start is None else dict(start=self.start.isoformat())


def read_times(times: Any, unit: str, start: Any) -> tuple[np.ndarray, Clock]:
    """Numbers or dates as increasing model times. With dates, t = 0 defaults to their first 1 January."""
    clock = Clock(unit, None if start is None else as_date(start))
    if np.ndim(times) != 1 or not len(times):
        raise ModelError("times must be a list of numbers or dates, such as np.arange(366).")
    if are_dates(times):
        dates = as_dates(times, "times")
        clock = clock if clock.start else Clock(unit, new_year(dates[0]))
        times = clock.times(dates)
    return increasing(times, "times"), clock


def read_horizon(horizon: Any, unit: str, start: Any) -> tuple[np.ndarray, Clock]:
    ends = [0.0, horizon] if np.ndim(horizon) == 0 else horizon
    try:
        times, clock = read_times(ends, unit, start)
    except ModelError as error:
        if "start=" in str(error):
            raise
        times = np.zeros(0)
    if len(times) != 2:
        raise ModelError(
            f"horizon must be a positive time, or a pair of increasing numbers or dates, not {horizon!r}."
        )
    return times, clock


def increasing(values: Any, what: str) -> np.ndarray:
    if np.asarray(values).dtype.kind not in "iuf":
        raise ModelError(f"{what} must be numbers, in the model's unit of time, or dates.")
    numbers = np.asarray(values, float)
    if not (np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()):
        raise ModelError(f"{what} must be finite and increasing. Sort them, and give each once.")
    return numbers


def are_dates(values: Any) -> bool:
    first = next(iter(np.asarray(values)), None)
    return isinstance(first, str | datetime.date | np.datetime64 | pd.Period)


def as_dates(values: Any, what: str) -> pd.DatetimeIndex:
    """Dates by the local clock. Text must be ISO, so that day and month cannot be confused."""
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.DatetimeIndex(pd.to_datetime(list(np.asarray(values)), format="ISO8601"))
    except (ValueError, TypeError):
        dates = pd.DatetimeIndex([pd.NaT])
    if dates.hasnans:
        raise ModelError(f"{what} cannot be read as a date. Write dates like 2020-01-31.")
    return dates.tz_localize(None)


def as_date(value: Any) -> pd.Timestamp:
    return as_dates([value if are_dates([value]) else ""], f"start={value!r}")[0]


def new_year(date: pd.Timestamp) -> pd.Timestamp:
    return pd.Timestamp(date.year, 1, 1)

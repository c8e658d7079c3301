"""How long each row of a dated record lasts."""

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
DEKADS = (1, 11, 21)

# The days of the month on which its parts begin → how many days they may last.
_PARTS_OF_A_MONTH = {
    (1, 6, 11, 16, 21, 26): range(5, 6),
    DEKADS: range(8, 12),
    (1, 16): range(13, 17),
    (1, 15): range(14, 18),
}


def is_monthly(times: pd.DatetimeIndex) -> bool:
    """Whether these increasing times stand for calendar months, wherever in the month they fall."""
    months = np.diff(times.year * 12 + times.month)
    days = np.diff(times.to_numpy()) / np.timedelta64(1, "D")
    is_four_weekly = bool(len(days) > 1 and np.all(days % 28 == 0))
    return bool(len(days) and months.min() == 1 and days.min() >= 27 and not is_four_weekly)


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The commonest gap between increasing times, to the minute."""
    gaps = pd.Series(times[1:] - times[:-1]).dt.round("min")
    return gaps.mode().min() if len(gaps) else DAY


def month_starts(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.normalize() - pd.to_timedelta(times.day - 1, unit="D")


def days_between(earlier: pd.DatetimeIndex, later: pd.DatetimeIndex) -> np.ndarray:
    return (later.to_numpy() - earlier.to_numpy()) / np.timedelta64(1, "D")


def uneven_edges(days: pd.DatetimeIndex, step: int) -> pd.DatetimeIndex | None:
    """The edges of the intervals around these increasing days, if they follow a count that starts again.

    Ten-day periods, pentads and half months start again each month. Weeks, and the 8 or 16 days of satellite
    products, may start again on 1 January. `step` is the usual number of days.
    """
    for firsts, lengths in _PARTS_OF_A_MONTH.items():
        if step in lengths and len(days) > 2 and days.day.isin(firsts).all():
            return edges_in_months(days, firsts)
    is_even = not np.any(days_between(days[:-1], days[1:]) % step)
    if is_even or not 5 <= step <= 16 or np.any((days.day_of_year - 1) % step):
        return None
    return edges_in_years(days, step)


def edges_in_months(days: pd.DatetimeIndex, firsts: tuple[int, ...]) -> pd.DatetimeIndex:
    around = _days_around(days)
    return around[around.day.isin(firsts)]


def edges_in_years(days: pd.DatetimeIndex, step: int) -> pd.DatetimeIndex:
    """A few days left over at the end of a year join the interval before, unless some row begins there."""
    around, rest = _days_around(days), 365 // step * step
    keeps_rest = 365 - rest > step / 2 or (days.day_of_year > rest).any()
    return around[((around.day_of_year - 1) % step == 0) & (keeps_rest | (around.day_of_year <= rest))]


def _days_around(days: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.date_range(days.min() - 32 * DAY, days.max() + 32 * DAY)


def lengths_in_days(starts: pd.DatetimeIndex) -> np.ndarray:
    """How long each row lasts, in a record of increasing dates that lie more than a day apart."""
    days, step = starts.normalize(), usual_step(starts).round("D").days
    edges = uneven_edges(days, step)
    if edges is None:
        return np.full(len(days), step)
    return days_between(days, edges[edges.searchsorted(days) + 1]).astype(int)

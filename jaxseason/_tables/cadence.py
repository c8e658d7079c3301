"""How long each row of a dated record lasts."""

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)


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

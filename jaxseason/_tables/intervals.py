"""From the dates of a table's rows to the intervals that they cover."""

import dataclasses

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import cadence, spans
from jaxseason._tables.cadence import DAY, days_between
from jaxseason._tables.dating import Dating
from jaxseason._tables.tables import Table


@dataclasses.dataclass(frozen=True)
class Intervals:
    starts: pd.DatetimeIndex  # of each row
    ends: pd.DatetimeIndex
    step: pd.Timedelta | None  # the usual length, or None for calendar months
    edges: pd.DatetimeIndex | None = None  # of all intervals, unless they are all `step` long
    is_assumed: bool = False  # whether the dates might as well be last days

    @property
    def days(self) -> np.ndarray:
        return days_between(self.starts, self.ends)

    @property
    def every_end(self) -> pd.DatetimeIndex:
        """From the first row's to the last's, whether an interval has a row or not."""
        if self.edges is not None:
            return self.edges[1:]
        return pd.date_range(self.ends.min(), self.ends.max(), freq=self.step)


def read_intervals(table: Table, dating: Dating, *, of_totals: bool) -> Intervals:
    """Each row's interval. A row `of_totals` is wrong, and not just sparse, if its length is mistaken."""
    times = dating.times
    if dating.edges is not None:
        return _between(
            times,
            dating.edges,
            None if cadence.is_monthly(dating.edges) else cadence.usual_step(dating.edges),
        )
    distinct = times.unique().sort_values()
    if len(distinct) < 2:
        raise ModelError(f"{table.file} has only one date, so its time step is unknown. Give more rows.")
    is_monthly = cadence.is_monthly(distinct) and (dating.length or 28) >= 26
    step = 30 * DAY if is_monthly else _step(table, distinct, dating.length)
    _require_one_step(table, times, step, of_totals)
    if (dating.length or 0) > 1.4 * (step / DAY) + 2:
        raise ModelError(
            f"{table.file}: the rows span {spans.span_in_words(dating.length or 0)}, and so overlap. "
            "Give values that each belong to one day, week or month. If the last days are wrong, remove them."
        )
    if is_monthly:
        return _months(dating)
    if step <= 1.5 * DAY:
        return Intervals(times, times + step, step)
    return _uneven(dating, step) or _even(table, dating, step)


def _step(table: Table, times: pd.DatetimeIndex, stated: int | None) -> pd.Timedelta:
    """The usual gap. If the rows state that they are shorter, some intervals have no row."""
    step = cadence.usual_step(times)
    if not step:
        raise ModelError(f"{table.file} has rows that are seconds apart. Give a row an hour, or a day.")
    step = step.round("D") if step > 0.9 * DAY else step
    if stated and stated < min(0.7 * step.days, 26):
        gaps = days_between(times[:-1].normalize(), times[1:].normalize())
        fitting = [days for days in (stated, stated - 1) if days and not np.any(gaps % days)]
        step = (fitting[0] if fitting else stated) * DAY
    if step > 31 * DAY:
        remedy = (
            spans.YEARLY if step >= 364 * DAY else "give a row for each day, week or month, empty if need be."
        )
        raise ModelError(f"{table.file} has a row every {step.days} days: {remedy}")
    return step


def _require_one_step(table: Table, times: pd.DatetimeIndex, step: pd.Timedelta, of_totals: bool) -> None:
    stretch = spans.coarser_stretch(times.unique().sort_values(), step / DAY)
    if stretch is None:
        return
    message = (
        f"{table.file}, line {table.lines[int((times == stretch[0]).argmax())]}: from here the rows are "
        f"{stretch[1]} apart, though most are closer, so they may cover more time. If they do, remove them. "
        "If not, give the intervals between them empty rows."
    )
    if of_totals:
        raise ModelError(message)
    warn(message)


def _between(starts: pd.DatetimeIndex, edges: pd.DatetimeIndex, step: pd.Timedelta | None) -> Intervals:
    ends = edges.searchsorted(starts, "right")
    return Intervals(starts, edges[ends], step, edges[ends.min() - 1 : ends.max() + 1])


def _months(dating: Dating) -> Intervals:
    times, starts = dating.times, cadence.month_starts(dating.times)
    if dating.marks == "end" and all(times.day == 1):  # a month that ends on a first day is the one before
        starts = starts - pd.DateOffset(months=1)
    edges = pd.date_range(starts.min(), starts.max() + pd.DateOffset(months=1), freq="MS")
    day = times.day[0]
    if dating.length and dating.marks == "start" and 1 < day <= 28 and all(times.day == day):
        starts, edges = starts + (day - 1) * DAY, edges + (day - 1) * DAY  # as from the 26th to the 25th
    return _between(starts, edges, None)


def _uneven(dating: Dating, step: pd.Timedelta) -> Intervals | None:
    """Ten-day periods and the like, whose dates show whether they are first, middle or last days."""
    days = dating.times.normalize()
    if dating.marks is None and step.days == 10 and days.day.isin((5, 15, 25)).all() and days.nunique() > 3:
        days = days - 4 * DAY
    # Each way to read the dates: the edge that they give, and how many edges before it the interval starts.
    ways = {"start": [(days, 0)], "end": [(days + DAY, 1), (days, 1)], None: [(days, 0), (days + DAY, 1)]}
    for given, back in ways[dating.marks]:
        edges = cadence.uneven_edges(given.unique().sort_values(), step.days)
        if edges is not None:
            return _between(edges[edges.searchsorted(given) - back], edges, step)
    return None


def _even(table: Table, dating: Dating, step: pd.Timedelta) -> Intervals:
    days = dating.times.normalize().unique().sort_values()
    if (uneven := np.flatnonzero(days_between(days[:-1], days[1:]) % step.days)).size:
        before, after = days[uneven[0]], days[uneven[0] + 1]
        raise ModelError(
            f"{table.file}: most dates are {step.days} days apart, but {after:%Y-%m-%d} follows "
            f"{before:%Y-%m-%d}. Correct the date, or give each day, week or month a row, empty if need be."
        )
    starts = dating.times + DAY - step if dating.marks == "end" else dating.times
    return Intervals(starts, starts + step, step, is_assumed=dating.marks is None)

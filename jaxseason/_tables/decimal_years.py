"""Times such as 1960.083, as R's time series and pomp give them."""

import re

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import date_parts
from jaxseason._tables.numerals import readings
from jaxseason._tables.tables import Column
from jaxseason._tables.weeks import Mark

_ROWS_A_YEAR = np.array([12, 13, 24, 26, 36, 52, 73, 365])
_DAILY = 0.01  # years: any shorter step is a day
_SLACK = 0.2  # of a step: a time may be rounded, or follow months of unequal lengths
_MIDDLE_SLACK = 0.04  # less, since weeks may begin on any day
_UNEVEN = "is one of decimal years that do not step by days, weeks or months. Write it as 2024-01-31."


def holds_decimal_years(column: Column) -> bool:
    """1960.01, 1960.02 and so on count months or weeks instead."""
    if not all(any(1700 <= year < 2260 for year in readings(text).values()) for text in column.texts):
        return False
    counted = (re.fullmatch(r"\d{4}[.,](\d\d?)", text) for text in column.texts)
    if all(match and 0 < int(match[1]) <= 53 for match in counted):
        return False
    return len(set(_years(column) % 1)) > 1


def _years(column: Column) -> np.ndarray:
    return np.array([max(readings(text).values()) for text in column.texts])


def read_decimal_years(
    column: Column, marks: Mark | None, remedy: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first day of each row's interval, and the edges of all intervals from the first to the last."""
    years = _years(column)
    counts, step = _counts_and_step(column, years)
    first, last = years.min(), years.max()
    if step > _DAILY:  # a fit undoes rounding, but the days of leap years are too uneven for one
        first = np.mean(years - counts * step)
        last = first + step * counts.max()
    is_monthly = round(1 / step) == 12
    is_mid_month = is_monthly and abs(12 * first % 1 - 0.5) < 0.5 - _SLACK
    if is_mid_month or (marks is None and abs(first % 1 / step - 0.5) < _MIDDLE_SLACK):
        origin = first - step / 2
    else:
        origin = first - step * ((marks or _evident_marks(column, first, last, step, remedy)) == "end")
    numbers = np.arange(counts.max() + 2)
    if is_monthly:
        whole, months = np.divmod(round(12 * origin) + numbers, 12)
        edges = date_parts.first_days(whole, months + 1)
    else:
        edges = _days(origin + step * numbers, step)
    if edges.has_duplicates:
        raise column.error(0, _UNEVEN)
    return edges[counts], edges


def _counts_and_step(column: Column, years: np.ndarray) -> tuple[np.ndarray, float]:
    """How many steps each time lies after the earliest, and the step in years."""
    distinct, rows = np.unique(years, return_inverse=True)
    gaps = np.diff(distinct)
    usual = gaps[gaps < 1.6 * np.percentile(gaps, 50, method="lower")].mean() if gaps.size else 1.0
    counts = np.cumsum([0, *np.round(gaps / usual).astype(int)])
    step = np.polyfit(counts, distinct, 1)[0] if counts[-1] else 1.0
    strays = np.abs(distinct - counts * step - np.median(distinct - counts * step)) / step
    if np.abs(_ROWS_A_YEAR * step - 1).min() > 0.03 or strays.max() > (1 if step < _DAILY else 0.5):
        raise column.error(int(np.argmax(rows == strays.argmax())), _UNEVEN)
    return counts[rows], step


def _evident_marks(column: Column, first: float, last: float, step: float, remedy: str) -> Mark:
    """Times end their intervals if the record then begins with a year. Whole years leave no doubt."""

    def is_new_year(year: float) -> bool:
        return abs(year - round(year)) < _SLACK * step

    marks: Mark = "end" if is_new_year(first - step) else "start"
    before = step * (marks == "end")
    if not (is_new_year(first - before) and is_new_year(last + step - before)):
        warn(
            f"{column.table.file}: each time in {column.name!r} is taken as its interval's {marks}. {remedy}"
        )
    return marks


def _days(years: np.ndarray, step: float) -> pd.DatetimeIndex:
    """The days of these times. Days, and weeks of 7 / 365.25 years, stay evenly spaced across leap years."""
    whole = np.floor(years).astype(int)
    firsts = date_parts.first_days(whole, np.ones_like(whole))
    days = firsts + pd.to_timedelta(np.floor((years - whole) * (365 + firsts.is_leap_year) + 0.4), unit="D")
    even = pd.date_range(days[0], periods=len(days), freq=f"{round(365.25 * step)}D")
    is_even = np.abs(days - even).max().days <= 1
    return (even if is_even else days).as_unit("us")

"""Reported cases, counted by day, week or month."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._tables import dates, series
from jaxseason._tables.cadence import DAY
from jaxseason._tables.cells import FilePath
from jaxseason._tables.tables import Column, Table, key, listed, read_table
from jaxseason._tables.weeks import FIRST_WEEKDAY, WEEK, read_weeks

_AROUND = r"(epi)?(week|wk|period|month|interval)?(date|day)?"
_MARKS = {
    "start": rf"{_AROUND}(start(ing)?|begin(ning)?|commencing|from|min|first|of){_AROUND}",
    "end": rf"{_AROUND}(end(ing|ed)?|to|until|max|last){_AROUND}",
}
_DATING = "|".join(
    [dates.DATE, dates.YEAR, dates.MONTH, dates.DAY, dates.DAY_OF_YEAR, WEEK, *_MARKS.values()]
)
_COUNTS = r".*(case|caso|confirm|suspect|probable|inciden|positive|infect|notifi).*|inc|cas|counts?"
_MISSING_CODES = (-9, -99, -999, -9999)


def read_cases(
    path: FilePath,
    *,
    column: str | None = None,
    date_column: str | None = None,
    date_marks: Literal["start", "end"] | None = None,
    weeks: Literal["cdc", "iso"] | None = None,
    day_first: bool | None = None,
) -> pd.Series:
    """Read counts of new cases from a text table or an .xlsx workbook, as `js.fit` takes them.

    Rows are dated by a date, by year and epidemiological week, or by year and month.

    Args:
        path: The file.
        column: The name of the column of counts. It is needed where several could be meant.
        date_column: The name of the column of dates.
        date_marks: Whether a date is the first day of its interval ("start") or the last ("end").
        weeks: Whether numbered weeks start on Sunday ("cdc") or on Monday ("iso").
        day_first: Whether 01/02/2024 is 1 February.

    Returns:
        The counts, indexed by the instant at which each interval ends: January's stand at 1 February,
        00:00. Every interval from the first to the last is there, NaN where the file has no count.
    """
    require_known("date_marks", [date_marks] if date_marks else [], _MARKS)
    require_known("system of weeks", [weeks] if weeks else [], FIRST_WEEKDAY)
    table = series.with_months_in_rows(read_table(path, _case_names), "cases")
    counts = _count_column(table) if column is None else table.named(column)
    times, marks = _times(table, date_column, weeks, day_first)
    # Two equal counts for a date may be a copy, or two places that should be summed.
    values = series.dated(counts, times.normalize(), _counts(counts), repeats=False)
    values, step = (values, 7 * DAY) if marks == "week" else series.with_step(table, values)
    marks = marks if marks in ("week", "month") else date_marks or marks
    # A month that is said to end on a first day is the month before it.
    are_ends = step is None and marks == "end" and all(times.day == 1)
    ends = values.index if are_ends else _ends(table, values.index, step, marks)
    every_end = pd.date_range(ends[0], ends[-1], freq="MS" if step is None else step, name="end")
    return values.set_axis(ends).reindex(every_end).rename(counts.name)


def _case_names(cells: list[str]) -> int:
    keys = set(map(key, cells)) - {""}
    known = sum(bool(re.fullmatch(f"{WEEK}|{'|'.join(_MARKS.values())}", each)) for each in keys)
    dating = known + series.dating_names(cells)
    return (
        dating + any(re.fullmatch(_COUNTS, each) for each in keys)
        if dating and sum(map(bool, cells)) > 1
        else 0
    )


def _count_column(table: Table) -> Column:
    others = [column for column in table.columns if column.name and not re.fullmatch(_DATING, column.key)]
    numeric = [each for each in others if each.has_numbers and not dates.holds_dates(each, as_numbers=False)]
    likely = [
        column for column in others if re.fullmatch(_COUNTS, column.key) and column in numeric
    ] or numeric
    if not likely:
        raise ModelError(
            f"{table.file} has no counts. It has {listed(table.columns)}. Add a column of cases."
        )
    if len(likely) > 1:
        raise ModelError(
            f"{table.file} has several columns that could be the cases: {listed(numeric)}. "
            "Choose one with column= (--column)."
        )
    return likely[0]


def _counts(column: Column) -> np.ndarray:
    values = column.numbers(counts=True)
    values[np.isin(values, _MISSING_CODES)] = np.nan
    if (values < 0).any():
        raise column.error(int((values < 0).argmax()), "is a negative count. Correct it, or empty the cell.")
    if np.isnan(values).all():
        raise ModelError(f"{column.table.file}: {column.name!r} holds no count. Check column= (--column).")
    if column.key.startswith("cum") or "cumulative" in column.key:
        warn(f"{column.name!r} looks cumulative, but is read as new cases. If it is, take its differences.")
    return values


def _times(
    table: Table, name: str | None, weeks: str | None, day_first: bool | None
) -> tuple[pd.DatetimeIndex, str | None]:
    """Each row's date, and what it marks: "start", "end", a numbered "week" or "month", or None."""
    column = _marked_column(table) if name is None else table.named(name)
    is_daily = name is None and table.first(dates.MONTH) and table.first(dates.DAY)
    if not is_daily and (starts := read_weeks(table, weeks, column)) is not None:
        return starts, "week"
    column = column or dates.date_column(table) or next(filter(dates.holds_dates, table.matching(WEEK)), None)
    times = dates.read_dates(column, day_first) if column else dates.dates_from_parts(table)
    if times is None:
        raise ModelError(
            f"{table.file} has no dates under a known name. It has {listed(table.columns)}. Name the column "
            "with date_column= (--date-column), or give columns called year and week, or year and month."
        )
    if column is None:
        return times, None if table.first(f"{dates.DAY}|{dates.DAY_OF_YEAR}") else "month"
    return times, next((mark for mark in _MARKS if re.fullmatch(_MARKS[mark], column.key)), None)


def _marked_column(table: Table) -> Column | None:
    """Dates say more than numbered weeks, and first days are better kept than last days."""
    marked = (column for mark in _MARKS.values() for column in table.matching(mark))
    column = next(filter(dates.holds_dates, marked), None)
    return column or (dates.date_column(table) if table.first(dates.DATE) else None)


def _ends(
    table: Table, times: pd.DatetimeIndex, step: pd.Timedelta | None, marks: str | None
) -> pd.DatetimeIndex:
    if step is None:
        return times + pd.offsets.MonthBegin()
    if step > 31 * DAY:
        raise ModelError(f"{table.file} has a row every {step.days} days. Give days, weeks or months.")
    if marks is None and step > DAY:
        warn(
            f"{table.file}: each date is taken as the first of its {step.days} days. Say which it is with "
            "date_marks= (--date-marks): start or end."
        )
    return times + (DAY if marks == "end" else step)

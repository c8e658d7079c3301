"""Reported cases, counted by day, week or month."""

import dataclasses
import re
from typing import Literal

import pandas as pd

from jaxseason._fit.count_column import COUNTS, count_column, read_counts, warn_if_cumulative
from jaxseason._model.errors import require_known, warn
from jaxseason._tables import names, places, series
from jaxseason._tables.codes import Missing, given_codes, require_columns
from jaxseason._tables.dating import ASK_FOR_MARKS, DateReader
from jaxseason._tables.files import FilePath
from jaxseason._tables.intervals import read_intervals
from jaxseason._tables.places import Where
from jaxseason._tables.tables import read_table
from jaxseason._tables.weeks import SYSTEMS


def read_cases(
    path: FilePath,
    *,
    column: str | None = None,
    date_column: str | None = None,
    date_marks: Literal["start", "end"] | None = None,
    weeks: Literal["cdc", "iso", "jan1"] | None = None,
    day_first: bool | None = None,
    missing: Missing = None,
    where: Where = None,
) -> pd.Series:
    """Read counts of new cases from a text table or an .xlsx workbook, as `js.fit` takes them.

    Rows are dated by a date or a range of dates, by a year with a week, a ten-day period or a month, or by
    decimal years.

    Args:
        path: The file.
        column: The name of the column of counts. It is needed where several could be meant.
        date_column: The name of the column of dates.
        date_marks: Whether a date is the first day of its interval ("start") or the last ("end").
        weeks: Whether numbered weeks start on Sunday ("cdc"), on Monday ("iso") or on 1 January ("jan1").
        day_first: Whether 01/02/2024 is 1 February.
        missing: Further numbers or texts that stand for no count, such as `[-1, "<5"]`.
        where: Column → value, to read only the rows of one place, as in `{"district": "Edo"}`.

    Returns:
        The counts, indexed by the instant at which each interval ends: January's stand at 1 February,
        00:00. Every interval from the first to the last is there, NaN where the file has no count.
    """
    require_known("date_marks", [str(date_marks)] if date_marks else [], names.MARKS)
    require_known("system of weeks", [str(weeks)] if weeks else [], SYSTEMS)
    reader = DateReader(True, date_column, day_first, weeks, date_marks or None)
    codes, choices = given_codes(missing), places.given_choices(where)
    table = series.one_row_a_date(read_table(path, _case_names, dated=True), choices, "cases", any_year=False)
    require_columns(codes, [table])
    counts = count_column(table) if column is None else table.named(column)
    dating = reader.read(table)
    dating = dataclasses.replace(dating, times=dating.times.normalize())
    values = read_counts(counts, codes)
    # Two equal counts for a date may be a copy, or two places that should be summed.
    series.require_one_value_a_date(counts, dating.times, values, repeats=False)
    intervals = read_intervals(table, dating, of_totals=True)
    if intervals.is_assumed:
        warn(
            f"{table.file}: each date is taken as the first of its {intervals.days[0]:g} days. "
            f"{ASK_FOR_MARKS}"
        )
    series.warn_of_disorder(counts, dating.times, values)
    places.warn_of_several_places(table)
    cases = series.by_date(intervals.ends, values).reindex(intervals.every_end.rename("end"))
    warn_if_cumulative(counts, cases.to_numpy())
    return cases.rename(counts.name)


def _case_names(cells: list[str]) -> int:
    dating = series.dating_names(cells)
    if not dating or sum(map(bool, cells)) < 2:
        return 0
    return dating + any(re.fullmatch(COUNTS, names.key(cell[:200])) for cell in cells)

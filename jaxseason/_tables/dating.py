"""Which columns date the rows of a table, and what each date marks."""

import dataclasses
import itertools
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError
from jaxseason._tables import cadence, date_parts, dates, decimal_years, names, spans, weeks
from jaxseason._tables.numerals import is_missing
from jaxseason._tables.tables import Column, Table, listed
from jaxseason._tables.weeks import Mark, StatedDays

ASK_FOR_MARKS = "Say which it is with date_marks= (--date-marks): start or end."

_MOST_DATE_COLUMNS = 6


@dataclasses.dataclass(frozen=True)
class Dating:
    times: pd.DatetimeIndex  # of each row
    marks: Mark | None = None  # which day of its interval a time is, if the file says
    is_numbered: bool = False  # whether the rows name whole intervals, so that no option can move them
    edges: pd.DatetimeIndex | None = None  # of all intervals, where the rows name them
    length: int | None = None  # the usual days from a stated first day to a stated last, both counted


@dataclasses.dataclass(frozen=True)
class DateReader:
    """The user's options, and how the two kinds of table differ."""

    of_cases: bool
    name: str | None = None
    day_first: bool | None = None
    week_system: str | None = None
    marks: Mark | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.day_first, Hashable) and self.day_first in (True, False, None)):
            raise ModelError(f"day_first={self.day_first!r} is no order of dates. Give True or False.")

    def read(self, table: Table) -> Dating:
        spans.require_one_resolution(table)
        dating = self._found(table) if self.name is None else self._from_column(table.named(self.name))
        _require_years_in_order(table, dating.times)
        if dating.length is None and (stated := self._stated_spans(table, dating.times)):
            dating = dataclasses.replace(dating, length=spans.usual_length(table, *stated))
        return dating if dating.is_numbered else dataclasses.replace(dating, marks=self.marks or dating.marks)

    def _found(self, table: Table) -> Dating:
        """For cases, dates say more than numbered weeks, and first days are better kept than last days."""
        if self.of_cases:
            ways = [self._marked, self._paired, self._named, self._weeks, self._written, self._parts]
        else:
            ways = [self._named, self._paired, self._written, self._parts, self._weeks, self._marked]
        ways += [self._decimal] if self.of_cases else [self._decimal, self._without_a_year]
        if dating := next(filter(None, (way(table) for way in ways)), None):
            return dating
        if named := table.first(names.DATE):
            return self._from_column(named)  # to name the cell that is no date
        raise _undated(table)

    def _marked(self, table: Table) -> Dating | None:
        column = _marked_column(table, "start") or _marked_column(table, "end")
        if column is None:
            return None
        dated = filter(dates.holds_dates, table.matching(names.DATE))
        is_daily = any(len(set(each.texts)) > 2 * len(set(column.texts)) for each in dated)
        return None if is_daily else self._from_column(column)  # days may each name the start of their week

    def _named(self, table: Table) -> Dating | None:
        return self._only(table, list(filter(dates.holds_dates, table.matching(names.DATE))))

    def _paired(self, table: Table) -> Dating | None:
        """First and last days under any names: each row ends on the eve of the next."""
        dated = _date_columns(table)
        readings = [each for column in dated for each in self._readings(column)] if len(dated) > 1 else []
        complete = [days for _, days in readings if days.is_unique and not days.hasnans]
        found = [
            (firsts, lasts)
            for firsts, lasts in itertools.permutations(complete, 2)
            if np.all(lasts > firsts) and np.mean((lasts + cadence.DAY).isin(firsts)) >= 0.5
            if np.median(cadence.days_between(firsts, lasts))
            < 1.2 * cadence.usual_step(firsts.sort_values()).days
        ]
        if len(found) != 1:
            return None
        return Dating(found[0][0], "start", True, length=spans.usual_length(table, *found[0]))

    def _decimal(self, table: Table) -> Dating | None:
        column = next(filter(decimal_years.holds_decimal_years, table.matching(names.DECIMAL_YEAR)), None)
        return self._from_column(column) if column else None

    def _written(self, table: Table) -> Dating | None:
        """Dates under another name. Beside a year and a month, only one that a date could have."""
        found = list(filter(dates.holds_dates, table.matching(f"{names.DAY}|{names.MONTH}")))
        if not found and not (table.first(names.YEAR) and table.first(f"{names.MONTH}|{names.DAY_OF_YEAR}")):
            found = [column for column in table.columns if dates.holds_dates(column, as_numbers=False)]
            found = [each for each in found if not weeks.holds_weeks(each) and not _is_age_group(each)]
            found = found or list(filter(dates.holds_dates, table.matching(names.WEEK)))
        if (start := _marked_column(table, "start")) and start in found:
            return self._from_column(start)
        return self._only(table, [each for each in found if not weeks.holds_weeks(each)])

    def _only(self, table: Table, found: list[Column]) -> Dating | None:
        if len({tuple(column.texts) for column in found}) > 1:
            raise ModelError(
                f"{table.file} has dates in {listed(found)}. Choose one with date_column= (--date-column)."
            )
        return self._from_column(found[0]) if found else None

    def _weeks(self, table: Table) -> Dating | None:
        is_daily = date_parts.month_column(table) and date_parts.day_column(table)
        column = None if is_daily else weeks.week_column(table)
        return self._from_weeks(column) if column else None

    def _from_weeks(self, column: Column) -> Dating | None:
        remedy = weeks.ASK_BY_OPTION if self.of_cases else weeks.ASK_BY_NAME
        beside = [each for dated in _date_columns(column.table) for each in self._readings(dated)]
        found = weeks.read_weeks(column, self.week_system, remedy, beside)
        return Dating(found[0], "start", True, found[1]) if found else None

    def _parts(self, table: Table) -> Dating | None:
        year = table.first(names.YEAR)
        if year is None or not table.first(f"{names.MONTH}|{names.DAY}|{names.DAY_OF_YEAR}|{names.DEKAD}"):
            return None
        dating = _from_parts(table, date_parts.read_years(year))
        is_weekly = dating and dating.is_numbered and dating.times.has_duplicates and weeks.week_column(table)
        return None if is_weekly and not self.of_cases else dating

    def _without_a_year(self, table: Table) -> Dating | None:
        """Twelve monthly means, or one year of days."""
        ordinal, day = table.first(names.DAY_OF_YEAR), date_parts.day_column(table)
        month = date_parts.month_column(table)
        days = zip(map(names.month_number, month.texts), day.texts, strict=True) if month and day else ()
        is_leap = (2, "29") in days or "366" in (ordinal or day or table.columns[0]).texts
        year = date_parts.LEAP_YEAR if is_leap else date_parts.ANY_YEAR
        return None if table.first(names.YEAR) else _from_parts(table, np.full(len(table.lines), year))

    def _from_column(self, column: Column) -> Dating:
        if weeks.holds_weeks(column) and (numbered := self._from_weeks(column)):
            return numbered
        if decimal_years.holds_decimal_years(column):
            remedy = ASK_FOR_MARKS if self.of_cases else "If it is not, write dates such as 2024-01-31."
            starts, edges = decimal_years.read_decimal_years(column, self.marks, remedy)
            return Dating(starts, "start", True, edges)
        if ranges := dates.split_ranges(column):
            firsts, lasts = (self._dates(each) for each in ranges)
            return Dating(firsts, "start", True, length=spans.usual_length(column.table, firsts, lasts))
        marks: tuple[Mark, Mark] = "start", "end"
        mark = next((mark for mark in marks if re.fullmatch(names.MARKS[mark], column.key)), None)
        times, numbered_weeks = self._dates(column), weeks.week_column(column.table)
        mark = mark or (weeks.marks_of(times, numbered_weeks) if numbered_weeks else None)
        if len(times) > 1 and times.day.isin([1]).all() and (dekads := _dekads_of(column.table, times)):
            return dekads
        return Dating(times if self.of_cases else date_parts.with_time_of_day(column.table, times), mark)

    def _dates(self, column: Column) -> pd.DatetimeIndex:
        return dates.read_dates(column, self.day_first, any_year=not self.of_cases)

    def _stated_spans(
        self, table: Table, times: pd.DatetimeIndex
    ) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
        """Each row's first and last day, if columns state them for the rows as they were dated."""
        firsts, lasts = (self._stated_days(_marked_column(table, mark), times) for mark in ("start", "end"))
        days = times.normalize()
        if firsts is None and lasts is not None and np.mean(lasts > days) > 0.5:
            firsts = days
        if firsts is None or lasts is None or np.mean((firsts == days) | (lasts == days)) < 0.5:
            return None
        return firsts, lasts

    def _stated_days(self, column: Column | None, times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
        """The column's days, in the order of day and month that comes nearest to the times."""
        readings = [days for _, days in self._readings(column)] if column else []
        return min(
            readings, key=lambda days: np.nansum(np.abs(cadence.days_between(times, days))), default=None
        )

    def _readings(self, column: Column) -> list[StatedDays]:
        """The column's days, in each order of day and month that fits them."""
        rows = [row for row, text in enumerate(column.texts) if dates.is_dated(text)]
        if not rows:
            return []
        stated = column.table.taking(rows).columns[column.table.columns.index(column)]
        every_row = range(len(column.texts))
        return [
            StatedDays(column, pd.DatetimeIndex(pd.Series(days.normalize(), rows).reindex(every_row)))
            for days in dates.possible_dates(stated, self.day_first, any_year=not self.of_cases)
        ]


def _date_columns(table: Table) -> list[Column]:
    """Under any name. A count may look like a spreadsheet's number for a day, so that needs `date` in it."""
    dated = (
        each for each in table.columns[:200] if dates.holds_dates(each, as_numbers=_may_be_numbered(each))
    )
    return [each for each in dated if not (weeks.holds_weeks(each) or _is_age_group(each))][
        :_MOST_DATE_COLUMNS
    ]


def _may_be_numbered(column: Column) -> bool:
    return "date" in column.key or bool(re.fullmatch(r"\d{8}", column.texts[0]))


def _marked_column(table: Table, mark: Mark) -> Column | None:
    """A column of first or last days. One that never changes gives the span of the whole record."""
    marked = filter(dates.holds_dates, table.matching(names.MARKS[mark]))
    return next((each for each in marked if len(set(each.texts)) > 1 or len(each.texts) == 1), None)


def _is_age_group(column: Column) -> bool:
    """`5-14` could be a day of May, but only under a name that says so."""
    is_short = all(re.fullmatch(r"\d\d?[-/]\d\d?", text) or is_missing(text) for text in column.texts[:20])
    return is_short and not names.is_dating(column.name)


def _from_parts(table: Table, years: np.ndarray) -> Dating | None:
    if (starts := date_parts.read_dekads(table, years)) is not None:
        return Dating(starts, "start", True, cadence.edges_in_months(starts, cadence.DEKADS))
    times = date_parts.dates_from_parts(table, years)
    if times is None:
        return None
    if date_parts.day_column(table) or table.first(names.DAY_OF_YEAR):
        return Dating(date_parts.with_time_of_day(table, times))
    return Dating(times, "start", True)


def _dekads_of(table: Table, months: pd.DatetimeIndex) -> Dating | None:
    """Ten-day periods, where one column names the month and another numbers its parts."""
    if not (table.first(names.DEKAD) and months.has_duplicates):
        return None
    parts = table.taking(range(len(months)), table.matching(names.DEKAD))
    parts.add("month", list(map(str, months.month)))
    return _from_parts(parts, months.year.to_numpy())


def _require_years_in_order(table: Table, times: pd.DatetimeIndex) -> None:
    """A year that is written once holds for the rows below it only while their dates run one way."""
    year = table.first(names.YEAR)
    if year is None or not year.is_filled_down or times.has_duplicates:
        return
    steps = np.sign(cadence.days_between(times[:-1], times[1:]))
    within = np.array(year.texts[:-1]) == np.array(year.texts[1:])
    backward = within & (steps != (1 if steps[within].sum() >= 0 else -1))
    if backward.any():
        problem = "is taken from a row above, but the dates turn back here. Give this row its year."
        raise year.error(int(backward.argmax()) + 1, problem)


def _undated(table: Table) -> ModelError:
    year = table.first(names.YEAR)
    if year and len(set(year.texts)) == len(year.texts) > 1:
        return ModelError(f"{table.file}: {spans.YEARLY}")
    if not year and (part := table.first(f"{names.MONTH}|{names.WEEK}|{names.DAY_OF_YEAR}|{names.DEKAD}")):
        return ModelError(
            f"{table.file} has {part.name!r} but no year. "
            "Give columns called year and week, or year and month."
        )
    return ModelError(
        f"{table.file} has no dates under a known name. It has {listed(table.columns)}. Name the column with "
        "date_column= (--date-column), or give columns called year and week, or year, month and day."
    )

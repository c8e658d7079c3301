"""Numbered weeks."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import cadence, date_parts, dates, names
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table

SYSTEMS = ("cdc", "iso", "jan1")
ASK_BY_OPTION = "Say which weeks they are with weeks= (--weeks): cdc, iso or jan1."
ASK_BY_NAME = "Say which weeks they are by calling the column cdc_week, iso_week or jan1_week."

_FIRST_WEEKDAY = {"cdc": 6, "iso": 0}  # Sunday and Monday
_DAY = np.timedelta64(1, "D")
_YEAR_AND_WEEK = re.compile(r"((?:19|20)[0-9]{2})(?:[-_ ]?(?:e?w|wk|se?|week ?)|[-_/ ])?([0-9]{1,2})")
_WEEK_AND_YEAR = re.compile(r"(?:e?w|wk|se?|week|semana)? ?([0-9]{1,2})(?:[-_/ ]|, )((?:19|20)[0-9]{2})")


def _year_and_week(text: str) -> tuple[int, int] | None:
    if match := _YEAR_AND_WEEK.fullmatch(plain(text)):
        return int(match[1]), int(match[2])
    match = _WEEK_AND_YEAR.fullmatch(plain(text))
    return (int(match[2]), int(match[1])) if match else None


def week_column(table: Table) -> Column | None:
    return next(filter(holds_weeks, table.columns), None)


def holds_weeks(column: Column) -> bool:
    """Whether the column numbers weeks. One called "week" may hold dates instead."""
    first, is_named = plain(column.texts[0]), bool(re.fullmatch(names.WEEK, column.key))
    if _year_and_week(first):
        return is_named or "w" in first
    return is_named and not column.is_empty and not dates.holds_dates(column)


def read_weeks(
    column: Column, system: str | None, remedy: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """The first day of each row's week, and the edges of all weeks from the first to the last.

    The year is in a column of its own, or in the same one, as in 2020-W05.
    """
    found = _years_and_weeks(column)
    if found is None:
        return None
    years, weeks = found
    system = system or _named_system(column) or _evident_system(column, years, weeks, remedy)
    beyond = (weeks < 1) | (weeks > (53 if system == "jan1" else _weeks_in(years, system)))
    if beyond.any():
        raise column.error(int(beyond.argmax()), f"is no {system.upper()} week of that year. {remedy}")
    starts = pd.DatetimeIndex((_first_day(years, system) + 7 * (weeks - 1) * _DAY).astype("datetime64[us]"))
    if system == "jan1":
        return starts, cadence.edges_in_years(starts, 7)
    return starts, pd.date_range(starts.min(), starts.max() + 7 * cadence.DAY, freq=7 * cadence.DAY)


def marks_of(days: pd.DatetimeIndex, column: Column) -> Literal["start", "end"] | None:
    """Whether the days are the first or the last of the weeks that the column numbers, if just one fits."""
    numbers = [re.search(r"[0-9]{1,2}$", text) for text in column.texts]
    if not all(numbers):
        return None
    weeks = np.array([number[0] for number in numbers if number], int)

    def begin_them(firsts: pd.DatetimeIndex) -> bool:
        counted = ((firsts + 3 * cadence.DAY).day_of_year - 1) // 7 + 1  # by the week's middle day
        return any(
            np.all((firsts.day_of_week == day) & (counted == weeks)) for day in _FIRST_WEEKDAY.values()
        )

    are_first, are_last = begin_them(days), begin_them(days - 6 * cadence.DAY)
    return None if are_first == are_last else "start" if are_first else "end"


def _years_and_weeks(column: Column) -> tuple[np.ndarray, np.ndarray] | None:
    pairs = [_year_and_week(text) for text in column.texts]
    if any(pairs):
        if None in pairs:
            raise column.error(pairs.index(None), "is not a week. Write it as 2024-W05, or remove the row.")
        years, weeks = np.array(pairs).T
        return years, weeks
    year = column.table.first(names.YEAR)
    bare = column.with_texts(
        re.sub(r"^(week|wk|e?w|semana|se?)\W?", "", plain(text)) for text in column.texts
    )
    return (date_parts.read_years(year), date_parts.whole_numbers(bare, 1, 53, "a week")) if year else None


def _first_day(years: np.ndarray, system: str) -> np.ndarray:
    """For CDC and ISO alike, week 1 is the one that holds 4 January."""
    first = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    if system == "jan1":
        return first
    fourth = first + 3 * _DAY
    weekday = (fourth.astype(int) + 3) % 7  # 1 January 1970 was a Thursday
    return fourth - (weekday - _FIRST_WEEKDAY[system]) % 7 * _DAY


def _weeks_in(years: np.ndarray, system: str) -> np.ndarray:
    return (_first_day(years + 1, system) - _first_day(years, system)).astype(int) // 7


def _named_system(column: Column) -> str | None:
    return "cdc" if "mmwr" in column.key else next((each for each in SYSTEMS if each in column.key), None)


def _evident_system(column: Column, years: np.ndarray, weeks: np.ndarray, remedy: str) -> str:
    """The system whose years of 53 weeks are the file's. Where both fit, CDC's."""
    long_years = np.unique(years[weeks == 53])
    short_years = np.setdiff1d(np.intersect1d(years[weeks == 52], years[weeks == 1] - 1), long_years)

    def misfit(system: str) -> tuple[int, int]:
        return (_weeks_in(long_years, system) == 52).sum(), (_weeks_in(short_years, system) == 53).sum()

    apart = np.abs(_first_day(years, "cdc") - _first_day(years, "iso")).astype(int).max()
    if misfit("cdc") == misfit("iso") and apart > 1 and not misfit("cdc")[0]:
        warn(
            f"{column.table.file}: the weeks are taken as CDC weeks, from Sunday. ISO weeks would lie up to "
            f"{apart} days away. {remedy}"
        )
    return min(_FIRST_WEEKDAY, key=misfit)

"""Epidemiological weeks."""

import re

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import dates
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table

WEEK = r"(epi(demiological)?|iso|mmwr|cdc|calendar|year)?(week|wk)(no|num|number)?|ew|se|semana|semaine"
FIRST_WEEKDAY = {"cdc": 6, "iso": 0}  # Sunday and Monday

_DAY = np.timedelta64(1, "D")
_YEAR_AND_WEEK = re.compile(r"((?:19|20)\d\d)(?:[-_ ]?e?w|[-_/ ])?(\d\d?)")


def read_weeks(table: Table, system: str | None, column: Column | None = None) -> pd.DatetimeIndex | None:
    """The first day of each row's week, from a year and a week in two columns, or as 2020-W05 in one."""
    column = column or next(filter(_holds_weeks, table.columns), None)
    found = _years_and_weeks(column) if column and _holds_weeks(column) else None
    if column is None or found is None:
        return None
    years, weeks = found
    system = system or _named_system(column) or _evident_system(column, years, weeks)
    beyond = (weeks < 1) | (weeks > _weeks_in(years, system))
    if beyond.any():
        problem = (
            f"is no {system.upper()} week of that year. Correct it, or check weeks= (--weeks): cdc or iso."
        )
        raise column.error(int(beyond.argmax()), problem)
    return pd.DatetimeIndex((_first_day(years, system) + 7 * (weeks - 1) * _DAY).astype("datetime64[us]"))


def _holds_weeks(column: Column) -> bool:
    """Whether the column numbers weeks. One called "week" may hold dates instead."""
    first, is_named = plain(column.texts[0]), bool(re.fullmatch(WEEK, column.key))
    if _YEAR_AND_WEEK.fullmatch(first):
        return is_named or "w" in first
    return is_named and not column.is_empty and not dates.holds_dates(column)


def _years_and_weeks(column: Column) -> tuple[np.ndarray, np.ndarray] | None:
    matches = [_YEAR_AND_WEEK.fullmatch(plain(text)) for text in column.texts]
    if any(matches):
        if None in matches:
            raise column.error(matches.index(None), "is not a week. Write it as 2024-W05, or remove the row.")
        years, weeks = np.array([match.groups() for match in matches if match], int).T
        return years, weeks
    year = column.table.first(dates.YEAR)
    bare = Column(
        column.table, column.name, [re.sub(r"^(e?w|week) ?", "", plain(text)) for text in column.texts]
    )
    return (dates.read_years(year), dates.whole_numbers(bare, 1, 53, "a week")) if year else None


def _first_day(years: np.ndarray, system: str) -> np.ndarray:
    """In both systems, week 1 is the one that holds 4 January."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3 * _DAY
    weekday = (fourth.astype(int) + 3) % 7  # 1 January 1970 was a Thursday
    return fourth - (weekday - FIRST_WEEKDAY[system]) % 7 * _DAY


def _weeks_in(years: np.ndarray, system: str) -> np.ndarray:
    return (_first_day(years + 1, system) - _first_day(years, system)).astype(int) // 7


def _named_system(column: Column) -> str | None:
    return "iso" if "iso" in column.key else "cdc" if re.search("mmwr|cdc", column.key) else None


def _evident_system(column: Column, years: np.ndarray, weeks: np.ndarray) -> str:
    """The system whose years of 53 weeks are the file's. Where both fit, CDC's."""
    long_years = np.unique(years[weeks == 53])
    short_years = np.setdiff1d(np.intersect1d(years[weeks == 52], years[weeks == 1] - 1), long_years)

    def misfit(system: str) -> tuple[int, int]:
        return (_weeks_in(long_years, system) == 52).sum(), (_weeks_in(short_years, system) == 53).sum()

    apart = np.abs(_first_day(years, "cdc") - _first_day(years, "iso")).astype(int).max()
    if misfit("cdc") == misfit("iso") and apart > 1:
        warn(
            f"{column.table.file}: the weeks are taken as CDC weeks, from Sunday. ISO weeks would lie up to "
            f"{apart} days away. Say which with weeks= (--weeks): cdc or iso."
        )
    return min(FIRST_WEEKDAY, key=misfit)

"""Numbered weeks."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import cadence, date_parts, dates, names
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table

Mark = Literal["start", "end"]

SYSTEMS = ("cdc", "iso", "jan1")
ASK_BY_OPTION = "Say which weeks they are with weeks= (--weeks): cdc, iso or jan1."
ASK_BY_NAME = "Say which weeks they are by calling the column cdc_week, iso_week or jan1_week."

_FIRST_WEEKDAY = {"cdc": 6, "iso": 0}  # Sunday and Monday
_AGREEMENT = 0.9  # the share of dates that must fit a system: the rest may be mistyped
_DAY = np.timedelta64(1, "D")
_YEAR_AND_WEEK = re.compile(r"((?:19|20)[0-9]{2})(?:[-_ ]?(?:e?w|wk|se?|week ?)|[-_/ ])?([0-9]{1,2})")
_WEEK_AND_YEAR = re.compile(r"(?:e?w|wk|se?|week|semana)? ?([0-9]{1,2})(?:[-_/ ]|, )((?:19|20)[0-9]{2})")


class StatedDays(NamedTuple):
    column: Column
    days: pd.DatetimeIndex  # NaT where a cell holds none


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
    column: Column, system: str | None, remedy: str, beside: Sequence[StatedDays]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """The first day of each row's week, and the edges of all weeks from the first to the last.

    The year is in a column of its own, or in the same one, as in 2020-W05. Dates `beside` the weeks
    that begin or end them tell their system and their years.
    """
    found = _years_and_weeks(column)
    if found is None:
        return None
    years, weeks = found
    system = system or _named_system(column)
    proofs = {own: firsts for _, days in beside for own, _, firsts in _systems_shown(days, weeks)}
    if system is None and len(proofs) == 1:
        (system,) = proofs
    if system in proofs:
        is_proven = _begin_weeks(proofs[system], weeks, system)
        middles = proofs[system] + (system != "jan1") * 3 * cadence.DAY
        years = np.where(is_proven, middles.year, years).astype(int)
    _require_no_turn_within_a_year(column, years, weeks)
    if system is None:
        system = _evident_system(column, years, weeks, remedy)
        _warn_of_unused_dates(beside, _first_day(years, system) + 7 * (weeks - 1) * _DAY, system)
    beyond = (weeks < 1) | (weeks > (53 if system == "jan1" else _weeks_in(years, system)))
    if beyond.any():
        raise column.error(int(beyond.argmax()), f"is no {system.upper()} week of that year. {remedy}")
    starts = pd.DatetimeIndex((_first_day(years, system) + 7 * (weeks - 1) * _DAY).astype("datetime64[us]"))
    if system == "jan1":
        return starts, cadence.edges_in_years(starts, 7)
    return starts, pd.date_range(starts.min(), starts.max() + 7 * cadence.DAY, freq=7 * cadence.DAY)


def marks_of(days: pd.DatetimeIndex, column: Column) -> Mark | None:
    """Whether the days are the first or the last of the weeks that the column numbers, if just one fits."""
    numbers = [re.search(r"[0-9]{1,2}$", text) for text in column.texts]
    if not all(numbers):
        return None
    shown = _systems_shown(days, np.array([number[0] for number in numbers if number], int))
    return shown[0][1] if len(shown) == 1 else None


def _systems_shown(days: pd.DatetimeIndex, weeks: np.ndarray) -> list[tuple[str, Mark, pd.DatetimeIndex]]:
    """The systems whose weeks of these numbers the days begin or end, with each row's first day."""
    days = days.normalize()
    ways: dict[Mark, pd.DatetimeIndex] = {"start": days, "end": days - 6 * cadence.DAY}
    # Within one year, weeks from 1 January cannot be told from any other day of the week.
    systems = SYSTEMS if days.dropna().day_of_week.nunique() > 1 else _FIRST_WEEKDAY
    return [
        (system, mark, firsts)
        for system in systems
        for mark, firsts in ways.items()
        if _begin_weeks(firsts, weeks, system).sum() >= _AGREEMENT * days.notna().sum()
    ]


def _begin_weeks(days: pd.DatetimeIndex, weeks: np.ndarray, system: str) -> np.ndarray:
    if system == "jan1":
        return days.day_of_year == 7 * weeks - 6
    counted = ((days + 3 * cadence.DAY).day_of_year - 1) // 7 + 1  # by the week's middle day
    return (days.day_of_week == _FIRST_WEEKDAY[system]) & (counted == weeks)


def _require_no_turn_within_a_year(column: Column, years: np.ndarray, weeks: np.ndarray) -> None:
    """Week 53 above week 1 of the same year has a wrong year, and sorting would move it by twelve months."""
    steps = np.diff(53 * years + weeks)
    direction = np.sign(np.median(steps)) if len(steps) else 0
    is_one_run = np.mean(steps == direction) > 0.5 if direction else False
    turns = np.flatnonzero((np.diff(years) == 0) & (direction * steps <= -51))
    if is_one_run and turns.size and len(np.unique(53 * years + weeks)) > 0.9 * len(weeks):
        row = int(turns[0])
        raise column.error(
            row,
            f"is out of order: week {weeks[row + 1]} of the same year, {years[row]}, follows it. Add a "
            "column of first days called week_start, or give each week the year in which it is counted.",
        )


def _warn_of_unused_dates(beside: Sequence[StatedDays], starts: np.ndarray, system: str) -> None:
    """Dates in or just around the weeks may be the edges of weeks of another kind."""
    for column, days in beside:
        if -10 <= np.nanmedian(cadence.days_between(pd.DatetimeIndex(starts), days)) <= 9:
            warn(
                f"{column.table.file}: the weeks are taken as {system.upper()} weeks, which the dates in "
                f"{column.name!r} do not prove. To go by those, name them with date_column= (--date-column)."
            )
            return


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

"""Dates in several columns: year, month, day, ten-day period and hour."""

import re

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import names, spellings
from jaxseason._tables.cadence import DEKADS
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table

# For a table of means, which has no year.
ANY_YEAR, LEAP_YEAR = 2001, 2000

_ROMAN = {"i": "1", "ii": "2", "iii": "3"}


def whole_numbers(column: Column, low: int, high: int, what: str) -> np.ndarray:
    values = column.numbers(counts=True, remedy=lambda _: f"Write {what} as a number, or remove the row.")
    wrong = ~((values >= low) & (values <= high) & (values == np.round(values)))
    if wrong.any():
        raise column.error(int(wrong.argmax()), f"is not {what}. Give every row one, from {low} to {high}.")
    return values.astype(int)


def read_years(column: Column) -> np.ndarray:
    if not all(re.fullmatch(r"'?[0-9]{1,2}(\.0)?", text) for text in set(column.texts)):
        return whole_numbers(column, 1700, 2260, "a year")
    short = {text: int(float(text.lstrip("'"))) for text in set(column.texts)}
    if min(map(len, short)) == 1 and max(short.values()) < 50:
        first = min(short.values())
        warn(
            f"{column.table.file}: the year {first} is taken as {spellings.full_year(first)}. "
            "If it is another, write years with four digits."
        )
    full = {text: spellings.full_year(year) for text, year in short.items()}
    return np.array([full[text] for text in column.texts])


def first_days(years: np.ndarray, months: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(
        (12 * (years - 1970) + months - 1).astype("datetime64[M]").astype("datetime64[us]")
    )


def in_any_year(leap: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Days of the leap year, moved to a common year unless 29 February is among them."""
    has_leap_day = ((leap.month == 2) & (leap.day == 29)).any()
    return leap if has_leap_day else leap + pd.DateOffset(years=ANY_YEAR - LEAP_YEAR)


def across_new_year(table: Table, days: pd.DatetimeIndex, years: np.ndarray) -> np.ndarray:
    """-1 or 1 where a day lies just outside the year that its week belongs to, and otherwise 0."""
    is_late, is_early = (days.month == 12) & (days.day >= 26), (days.month == 1) & (days.day <= 6)
    week = table.first(names.WEEK)
    if week and all(text.isascii() and text.isdigit() and len(text) < 3 for text in week.texts):
        weeks = np.array(week.texts, int)
        return (is_early & (weeks >= 52)).astype(int) - (is_late & (weeks == 1))
    opens, closes = np.diff(years, prepend=0) != 0, np.diff(years, append=0) != 0
    follows_december = np.insert(days.month[:-1] == 12, 0, False) & ~opens
    precedes_january = np.append((days.month == 1)[1:] & ~closes[1:], False) & ~closes
    return (is_early & closes & follows_december).astype(int) - (is_late & opens & precedes_january)


def month_column(table: Table) -> Column | None:
    """Under some names the values must tell: `mm` may as well hold millimetres, and `mn` a minimum."""
    for column in table.matching(names.MONTH):
        if column.key not in ("mm", "mn", "monthaverage") or all(map(names.month_number, column.texts)):
            return column
    return None


def day_column(table: Table) -> Column | None:
    """Beside a year and a month, a column called `date` may hold just the day."""
    named = table.matching(f"{names.DAY}|{names.DATE}|dt")
    numbered = (each for each in named if all(re.fullmatch(r"\d\d?(\.0)?", text) for text in each.texts[:40]))
    return next((each for each in numbered if not each.key.startswith("time")), table.first(names.DAY))


def dates_from_parts(table: Table, years: np.ndarray) -> pd.DatetimeIndex | None:
    """The dates in columns of month, with or without a day, or of the day of the year."""
    month, day, ordinal = month_column(table), day_column(table), table.first(names.DAY_OF_YEAR)
    if month and (day or not ordinal):
        months = first_days(years, _read_months(month))
        return _days_into(months, day, "month") if day else months
    ordinal = ordinal or (day if day and day.has_numbers and np.nanmax(_days(day)) > 31 else None)
    return _days_into(first_days(years, np.ones_like(years)), ordinal, "year") if ordinal else None


def _days(column: Column) -> np.ndarray:
    return whole_numbers(column, 1, 366, "a day")


def _read_months(column: Column) -> np.ndarray:
    months = [names.month_number(text) for text in column.texts]
    if None in months:
        problem = "is not a month. Write 1 to 12, or Jan to Dec, or remove the row."
        raise column.error(months.index(None), problem)
    return np.array(months)


def _days_into(starts: pd.DatetimeIndex, day: Column, period: str) -> pd.DatetimeIndex:
    dates = starts + pd.to_timedelta(_days(day) - 1, unit="D")
    beyond = getattr(dates, period) != getattr(starts, period)
    if beyond.any():
        raise day.error(int(beyond.argmax()), f"is not a day of that {period}. Correct or remove the row.")
    return dates


def read_dekads(table: Table, years: np.ndarray) -> pd.DatetimeIndex | None:
    """The first days of ten-day periods, numbered 1 to 3 in a month or 1 to 36 in a year."""
    column, month = table.first(names.DEKAD), month_column(table)
    if column is None or day_column(table) or re.fullmatch(r"\d{3}0s?", column.texts[0]):  # ten years
        return None
    bare = (re.sub(r"^d(ek(ad)?)? ?", "", plain(text)) for text in column.texts)
    numbers = whole_numbers(column.with_texts(_ROMAN.get(text, text) for text in bare), 1, 36, "a dekad") - 1
    months = _read_months(month) if month and numbers.max() < 3 else numbers // 3 + 1
    return first_days(years, months) + pd.to_timedelta(np.take(DEKADS, numbers % 3) - 1, unit="D")


def with_time_of_day(table: Table, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Repeated dates, told apart by a column of hours or of clock times if there is one."""
    for column in table.matching(f"{names.HOUR}|time(utc|local|gmt|lst)?") if dates.has_duplicates else []:
        texts = [re.sub(r" ?(utc|gmt|z|hrs?)$", "", plain(text)) for text in column.texts]
        clocks = [spellings.clock_time(re.sub(r" ?h$", "h00", text).replace("h", ":")) for text in texts]
        if None not in clocks:
            return dates.normalize() + pd.to_timedelta(clocks)
        if not column.key.startswith("time") or all(re.fullmatch(r"\d{1,4}", text) for text in texts):
            return _with_minutes(table, dates.normalize() + _hours(column.with_texts(texts)))
    return dates


def _hours(column: Column) -> pd.TimedeltaIndex:
    """Hours, or hours and minutes as in 0130, of which a spreadsheet drops the leading zeros."""
    numbers = whole_numbers(column, 0, 2400, "an hour")
    hours, minutes = np.divmod(numbers, 100) if numbers.max() >= 100 else (numbers, 0 * numbers)
    if (wrong := (hours > 24) | (minutes > 59)).any():
        raise column.error(int(wrong.argmax()), "is not an hour. Write it as 13, 1300 or 13:00.")
    return pd.to_timedelta(60 * hours + minutes, unit="min")


def _with_minutes(table: Table, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    month = month_column(table)
    for column in table.matching(names.MINUTE) if times.has_duplicates else []:
        if column is not month and all(re.fullmatch(r"[0-5]?[05]", text) for text in column.texts):
            return times + pd.to_timedelta(np.array(column.texts, int), unit="min")
    return times

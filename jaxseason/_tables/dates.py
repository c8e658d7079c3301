"""Dates as people write them: in one column, or as year, month and day."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError
from jaxseason._tables.numerals import is_missing, plain
from jaxseason._tables.tables import Column, Table, listed

# The keys of columns.
DATE = r"(obs(ervation)?|local|valid|report(ing|ed)?)?(date(time)?|time(stamp)?)(utc|local|gmt)?"
DATE += r"|fecha|data|datum|yyyymm(dd)?"
YEAR = r"(epi|iso|mmwr|calendar)?(year|yr)|yyyy|ano|año|anio|année|annee|jahr"
MONTH = r"month(name|number)?|mon?|mes|mês|mois|monat"
DAY = r"day(ofmonth)?|dy|dd|dia|día|jour|tag"
DAY_OF_YEAR = r"doy|dayofyear|yday|julianday"
HOUR = r"hour|hr|hh|hora"

_MONTH_NAMES = (
    "january janvier enero janeiro januar",
    "february février fevrier febrero fevereiro februar",
    "march mars marzo março marco märz",
    "april avril abril",
    "may mai mayo maio",
    "june juin junio junho juni",
    "july jly juillet julio julho juli",
    "august août aout agosto",
    "september septembre septiembre setembro",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december décembre decembre diciembre dezembro dezember",
)
_CLOCK = re.compile(
    r"(?:^|t|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)?(?:[+-][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. m](\d\d?)(?:[-/. ](\d\d?))?|((?:1[89]|2[01])\d\d)(\d\d)(\d\d)?(?:\.0+)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|(?<!-)\d\d)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?|[1-7]\.\d+e\+04")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_NO_DATE = "is not a date. Write it as 2024-01-31, or remove the row."


@functools.lru_cache(1024)
def month_number(text: str) -> int | None:
    """1 to 12 for a month's number, or its name or abbreviation in one of five languages."""
    word = plain(text).rstrip(".")
    if re.fullmatch(r"(0?[1-9]|1[0-2])([.,]0+)?", word):
        return int(re.split("[.,]", word)[0])
    found = [at for at, names in enumerate(_MONTH_NAMES, 1) if any(n.startswith(word) for n in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def holds_dates(column: Column, *, as_numbers: bool = True) -> bool:
    """Whether most of the first cells are dates. `as_numbers` admits 20240131 and spreadsheet serials."""
    texts = [plain(text) for text in column.texts[:20] if not is_missing(text)]
    dated = [
        text for text in texts if _is_date(text) and (as_numbers or not re.fullmatch(r"\d+[.,]?\d*", text))
    ]
    return 2 * len(dated) > len(texts)


def _is_date(text: str) -> bool:
    return any(_attempt(_moment, text, day_first) for day_first in (True, False))


def read_dates(column: Column, day_first: bool | None = None) -> pd.DatetimeIndex:
    """A column's dates and times as the clock showed them: a time zone is dropped, not converted."""
    texts = [plain(text) for text in column.texts]
    day_first = _is_day_first(column, texts) if day_first is None else day_first
    moments = [_attempt(_moment, text, day_first) for text in texts]
    if None in moments:
        row = moments.index(None)
        order = "day" if day_first else "month"
        misordered = f"is not a date with the {order} first. Check day_first (--day-first, --month-first)."
        raise column.error(row, misordered if _is_date(texts[row]) else _NO_DATE)
    return pd.DatetimeIndex(moments)


def _attempt(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except (ValueError, OverflowError):
        return None


def _is_day_first(column: Column, texts: list[str]) -> bool:
    """The order that a number above 12 proves. With points, as in 01.02.2024, the day always comes first."""
    found = {row: match for row, text in enumerate(texts) if (match := _YEAR_LAST.match(text))}
    for match in found.values():
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for row, match in found.items():
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise column.error(
                row,
                "may have the day or the month first, and no other date tells. "
                "Pass day_first=True or False (--day-first or --month-first).",
            )
    return True


def _moment(text: str, day_first: bool) -> datetime.datetime:
    clock = _CLOCK.search(text) if ":" in text else None
    if clock is None:
        return _day(text, day_first)
    return _day(text[: clock.start()], day_first) + _time_of_day(*clock.groups())


@functools.lru_cache(2048)
def _time_of_day(hour: str, minute: str, second: str | None, half: str | None) -> datetime.timedelta:
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        raise ValueError(hour)
    return datetime.timedelta(hours=hours, minutes=int(minute), seconds=int(second or 0))


@functools.lru_cache(64)
def _day(text: str, day_first: bool) -> datetime.datetime:
    if _SERIAL.fullmatch(text):
        return _SPREADSHEET_EPOCH + datetime.timedelta(minutes=round(1440 * float(text.replace(",", "."))))
    year, month, day = _parts(_WEEKDAY.sub("", text), day_first)
    return datetime.datetime(_full_year(year), month_number(month) or 0, int(day))


def _parts(text: str, day_first: bool) -> tuple[str, str, str]:
    """Year, month and day."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, *day = filter(None, match.groups())
        return year, month, day[0] if day else "1"
    if match := _YEAR_LAST.fullmatch(text):
        return (match[4], match[3], match[1]) if day_first else (match[4], match[1], match[3])
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return match[2], match[1], "1"
    return _parts_with_a_name(re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(de|of)\b", "", text))


def _parts_with_a_name(text: str) -> tuple[str, str, str]:
    (month,), numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(numbers) == 1 and (len(numbers[0]) == 4 or text.startswith(month)):
        return numbers[0], month, "1"
    first, last = numbers
    return (first, month, last) if len(first) == 4 else (last, month, first)


def _full_year(text: str) -> int:
    """A year of two digits is the latest such year up to next year."""
    latest = datetime.date.today().year + 1
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else latest - (latest - int(text)) % 100


def whole_numbers(column: Column, low: int, high: int, what: str) -> np.ndarray:
    values = column.numbers(counts=True)
    wrong = ~((values >= low) & (values <= high) & (values == np.round(values)))
    if wrong.any():
        raise column.error(int(wrong.argmax()), f"is not {what}. Give every row one, from {low} to {high}.")
    return values.astype(int)


def read_years(column: Column) -> np.ndarray:
    return whole_numbers(column, 1700, 2260, "a year")


def _read_months(column: Column) -> np.ndarray:
    months = [month_number(text) for text in column.texts]
    if None in months:
        raise column.error(months.index(None), "is not a month. Write 1 to 12, or Jan to Dec.")
    return np.array(months)


def dates_from_parts(table: Table) -> pd.DatetimeIndex | None:
    """The dates in columns of year and month, with or without a day, or of year and day of the year."""
    year, month, day, ordinal = (table.first(pattern) for pattern in (YEAR, MONTH, DAY, DAY_OF_YEAR))
    if year is None or not (month or ordinal):
        return None
    years = (read_years(year) - 1970).astype("datetime64[Y]")
    if month is None or (ordinal and not day):
        return ordinal and _days_into(years, ordinal, "year")
    months = years.astype("datetime64[M]") + (_read_months(month) - 1).astype("timedelta64[M]")
    return _days_into(months, day, "month") if day else pd.DatetimeIndex(months.astype("datetime64[us]"))


def _days_into(periods: np.ndarray, day: Column, period: str) -> pd.DatetimeIndex:
    dates = periods.astype("datetime64[D]") + (whole_numbers(day, 1, 366, "a day") - 1).astype(
        "timedelta64[D]"
    )
    beyond = dates.astype(periods.dtype) != periods
    if beyond.any():
        raise day.error(int(beyond.argmax()), f"is not a day of that {period}. Correct or remove the row.")
    return pd.DatetimeIndex(dates.astype("datetime64[us]"))


def date_column(table: Table) -> Column | None:
    """The column that is named as a date; or else, without a year's column, the one written as dates."""
    found = [column for column in table.matching(f"{DATE}|{DAY}|{MONTH}") if holds_dates(column)]
    if not found and not (table.first(YEAR) and table.first(f"{MONTH}|{DAY_OF_YEAR}")):
        found = [column for column in table.columns if holds_dates(column, as_numbers=False)]
    found = [column for column in found if re.fullmatch(DATE, column.key)] or found
    if len({tuple(column.texts) for column in found}) > 1:
        raise ModelError(
            f"{table.file} has dates in {listed(found)}. Choose one with date_column= (--date-column)."
        )
    return next(iter(found), None)


def with_time_of_day(table: Table, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Repeated dates, told apart by a column of hours or of clock times if there is one."""
    for column in table.matching(f"{HOUR}|time") if dates.has_duplicates else []:
        clocks = [_CLOCK.fullmatch(plain(text)) for text in column.texts]
        times = [clock and _attempt(_time_of_day, *clock.groups()) for clock in clocks]
        if None not in times:
            return dates.normalize() + pd.to_timedelta(times)
        if column.key != "time":
            return dates.normalize() + pd.to_timedelta(whole_numbers(column, 0, 24, "an hour"), unit="h")
    return dates

"""A column of dates. What one cell leaves open, the whole column must settle."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import cadence, date_parts, names, spellings
from jaxseason._tables.numerals import is_missing, plain
from jaxseason._tables.spellings import THREE_NUMBERS, Order
from jaxseason._tables.tables import Column

_NO_DATE = "is not a date. Write it as 2024-01-31, or remove the row."
_NO_YEAR = "has no year. Add a column called year, or write it as 2024-01-31."
_NANOSECOND_YEARS = range(1678, 2262)  # all that pandas 2 holds
_TOO_FAR = "is outside the years 1678 to 2261. Mend it, or upgrade to pandas 3, which holds such dates."
_ORDERS: dict[bool | None, tuple[Order, ...]] = {True: ("dmy",), False: ("mdy",), None: ("dmy", "mdy")}


def holds_dates(column: Column, *, as_numbers: bool = True) -> bool:
    """Whether most of the first cells are dates. `as_numbers` admits 20240131 and spreadsheet serials."""
    texts = [plain(text) for text in column.texts[:20] if not is_missing(text)]
    dated = [text for text in texts if as_numbers or not re.fullmatch(r"\d+[.,]?\d*(e[+-]\d+)?", text)]
    return 2 * sum(map(is_dated, dated)) > len(texts)


def is_dated(text: str) -> bool:
    text = plain(text)
    return spellings.is_date(text) or spellings.lacks_a_year(text) or bool(spellings.range_ends(text))


def split_ranges(column: Column) -> tuple[Column, Column] | None:
    """The first and the last days, if the column holds ranges of dates."""
    if not any(spellings.range_ends(plain(text)) for text in column.texts[:20]):
        return None
    ranges = [spellings.range_ends(plain(text)) for text in column.texts]
    if None in ranges:
        problem = "is not a range of dates, as others are. Write it as 2024-01-01/2024-01-07."
        raise column.error(ranges.index(None), problem)
    firsts, lasts = zip(*filter(None, ranges), strict=True)
    return column.with_texts(firsts), column.with_texts(lasts)


def read_dates(column: Column, day_first: bool | None = None, *, any_year: bool = False) -> pd.DatetimeIndex:
    """A column's dates and times as the clock showed them: a time zone is dropped, not converted.

    Days without a year take it from the table's column of years. With `any_year`, they may do without.
    """
    texts = [plain(text) for text in column.texts]
    if all(map(spellings.lacks_a_year, texts)):
        return _short_dates(column, texts, day_first, any_year)
    return _full_dates(column, texts, day_first)


def possible_dates(column: Column, day_first: bool | None, *, any_year: bool) -> Iterator[pd.DatetimeIndex]:
    """The column's dates in each order that fits them, for a caller who has other dates to choose by."""
    for each in [day_first] if day_first is not None else [None, True, False]:
        with contextlib.suppress(ModelError):
            yield read_dates(column, each, any_year=any_year)
            if each is None:
                return


def _full_dates(column: Column, texts: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    order = _order(column, texts, day_first)
    moments = [spellings.moment(text, order) for text in texts]
    if None in moments:
        row = moments.index(None)
        first = "day" if order == "dmy" else "month"
        misordered = f"is not a date with the {first} first. Check day_first (--day-first, --month-first)."
        raise column.error(row, misordered if _fits_an_order(texts[row]) else _NO_DATE)
    try:
        times = pd.DatetimeIndex(moments)
    except pd.errors.OutOfBoundsDatetime:
        far = (row for row, when in enumerate(moments) if when and when.year not in _NANOSECOND_YEARS)
        raise column.error(next(far), _TOO_FAR) from None
    _require_no_month_among_days(column, texts, times)
    return times


def _require_no_month_among_days(column: Column, texts: list[str], times: pd.DatetimeIndex) -> None:
    months = [int(row) for row in np.flatnonzero(times.day == 1) if spellings.lacks_a_day(texts[row])]
    distinct = times.unique().sort_values()
    if 0 < len(months) < len(texts) and not (distinct.day == 1).all() and not cadence.is_monthly(distinct):
        raise column.error(
            months[0], "is a whole month, among rows of days or weeks. Keep rows of one length."
        )


def _fits_an_order(text: str) -> bool:
    return bool(spellings.moment(text, "dmy") or spellings.moment(text, "mdy"))


def _order(column: Column, texts: list[str], day_first: bool | None) -> Order:
    """The order that a number above 12 proves. With points, as in 01.02.2024, the day always comes first."""
    found = {row: match for row, text in enumerate(texts) if (match := THREE_NUMBERS.match(text))}
    are_pairs = len(found) == len(texts) and all(
        len(m[1] + m[3]) == 2 * len(m[4]) == 4 for m in found.values()
    )
    if are_pairs and _is_year_first(column, [match[0] for match in found.values()], day_first):
        return "ymd"
    if day_first is not None:
        return _ORDERS[day_first][0]
    for match in found.values():
        if max(int(match[1]), int(match[3])) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    for row, match in found.items():
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise column.error(row, _ask_for_order("the day or the month"))
    return "dmy"


def _ask_for_order(candidates: str) -> str:
    return (
        f"may have {candidates} first, and no other date tells. "
        "Pass day_first=True or False (--day-first or --month-first)."
    )


def _is_year_first(column: Column, texts: list[str], day_first: bool | None) -> bool:
    """Whether 21-01-31 is in 2021: only if the dates then follow one another far more evenly."""
    if day_first:
        return False
    distinct = set(texts)
    year_first, *others = (_evenness_in(distinct, order) for order in ("ymd", *_ORDERS[day_first]))
    if year_first is None:
        return False
    best = max((each for each in others if each is not None), default=None)
    if best is None or year_first > best + 0.25:
        return year_first > 0.5
    if day_first is None and "-" in texts[0] and year_first >= best - 0.25:
        raise column.error(0, _ask_for_order("the day, the month or the year"))
    return False


def _evenness_in(texts: set[str], order: Order) -> float | None:
    moments = [spellings.moment(text, order) for text in texts]
    return None if None in moments else _evenness(np.array(moments, "datetime64[D]"))


def _evenness(days: np.ndarray) -> float:
    """The share of the gaps that have the commonest length, if that is a month or less."""
    gaps = np.diff(np.unique(days)).astype(int)
    usable = np.minimum(gaps[gaps <= 31], 28)
    return np.bincount(usable).max() / len(gaps) if len(usable) else 0.0


def _short_dates(
    column: Column, texts: list[str], day_first: bool | None, any_year: bool
) -> pd.DatetimeIndex:
    """Dates such as `Jan-21`, `3 March` and `31/01`."""
    year = column.table.first(names.YEAR)
    years = date_parts.read_years(year) if year else None
    named = [pair for pair in map(spellings.month_and_number, texts) if pair]
    if len(named) == len(texts):
        months, numbers = np.array(named).T
        if _are_years(months, numbers, years, number_first=texts[0][0].isdigit()):
            full = np.array([spellings.full_year(number) for number in numbers])
            if (
                years is None
                and np.ptp(numbers) == 0
                and numbers[0] <= 31
                and (" " in texts[0] or numbers[0] == 1)
            ):
                warn(str(column.error(0, f"is taken as a month of {full[0]}. If it is a day, add its year.")))
            return date_parts.first_days(full, months)
    if years is None and not any_year:
        raise column.error(0, _NO_YEAR)
    leap = _full_dates(column, [_in_year(text, date_parts.LEAP_YEAR) for text in texts], day_first)
    if years is None:
        return date_parts.in_any_year(leap)
    years = years + date_parts.across_new_year(column.table, leap, years)
    return _full_dates(column, [f"{y:04}-{day:%m-%d}" for y, day in zip(years, leap, strict=True)], day_first)


def _in_year(text: str, year: int) -> str:
    mark = re.fullmatch(r"\d+([-/.])\d+\.?", text)
    return f"{text.rstrip('.')}{mark[1] if mark else ' '}{year}"


def _are_years(months: np.ndarray, numbers: np.ndarray, years: np.ndarray | None, number_first: bool) -> bool:
    """Whether the numbers beside the names of months are years, and not days."""
    if years is not None:
        return np.array_equal(numbers, years % 100)
    if numbers.min() == 0 or numbers.max() > 31:
        return True
    if numbers.min() == numbers.max():
        return not number_first
    counted = np.array(list(dict.fromkeys(12 * numbers + months)))
    in_order = np.mean(np.abs(np.diff(counted)) == 1) >= 0.5
    fills_months = numbers.min() == 1 and numbers.max() >= 28
    is_complete = len(counted) > 12 and np.mean(np.diff(np.sort(counted)) == 1) > 0.9
    return bool(in_order or (is_complete and not fills_months))

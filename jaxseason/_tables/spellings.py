"""One date, or a range of dates, as people write it. Every text here is `plain`."""

import datetime
import functools
import re
from typing import Literal

from jaxseason._tables.names import month_number

Order = Literal["dmy", "mdy", "ymd"]

THREE_NUMBERS = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")

_CLOCK = re.compile(
    r"(?:^|t|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)?(?: ?[+-][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(de|of)\b")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. m](\d\d?)(?:[-/. ](\d\d?))?|((?:1[89]|2[01])\d\d)(\d\d)(\d\d)?(?:\.0+)?"
)
_WITH_HOUR = re.compile(r"((?:19|20)\d{6})t?(\d\d)(?::?(\d\d))?")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_WHOLE_MONTH = re.compile(r"\d{4}[-/. m]?\d\d|(\d\d?[-/.]|[^\W\d]+\W+)\d{4}")
_DEKAD = re.compile(r"(\d{4})[-/. ]?(\d\d)[-/. _]?(?:d|dek(?:ad)?) ?([123])")
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?|[1-7]\.\d+e\+04")
_WITH_EXPONENT = re.compile(r"[12]\.\d{7}0*e\+0?7")  # 20240131, as a spreadsheet may show it
_RANGE_MARK = re.compile(r" (?:to|a|al|au|bis|until|through) |\.\.|[-/_~]")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_LAST_YEAR = 2999  # 9999-12-31 stands for "no date" in many databases
_LONGEST = 80


def moment(text: str, order: Order) -> datetime.datetime | None:
    """The date and the time on the clock, or None if the text is no date in this order."""
    if len(text) > _LONGEST:
        return None
    try:
        if digits := _WITH_HOUR.fullmatch(text):
            return _day(digits[1], order) + _time_of_day(digits[2], digits[3] or "0", None, None)
        if clock := ":" in text and _CLOCK.search(text):
            return _day(text[: clock.start()], order) + _time_of_day(*clock.groups())
        return _day(text, order)
    except (ValueError, OverflowError):
        return None


def is_date(text: str) -> bool:
    return bool(moment(text, "dmy") or moment(text, "mdy") or moment(text, "ymd"))


def clock_time(text: str) -> datetime.timedelta | None:
    """The time since midnight in `13:00` or `1:00 pm`. A workbook puts a day of 1899 or 1900 before some."""
    clock = _CLOCK.fullmatch(re.sub(r"^(1899-12-3[01]|1900-01-01)t", "", text[:_LONGEST]))
    try:
        return _time_of_day(*clock.groups()) if clock else None
    except ValueError:
        return None


@functools.lru_cache(2048)
def _time_of_day(hour: str, minute: str, second: str | None, half: str | None) -> datetime.timedelta:
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        raise ValueError(hour)
    return datetime.timedelta(hours=hours, minutes=int(minute), seconds=int(second or 0))


@functools.lru_cache(64)
def _day(text: str, order: Order) -> datetime.datetime:
    if _WITH_EXPONENT.fullmatch(text):
        text = f"{float(text):.0f}"
    if _SERIAL.fullmatch(text):
        return _SPREADSHEET_EPOCH + datetime.timedelta(minutes=round(1440 * float(text.replace(",", "."))))
    year, month, day = _parts(_WEEKDAY.sub("", text), order)
    if len(year) not in (2, 4) or int(year) > _LAST_YEAR:
        raise ValueError(year)
    return datetime.datetime(
        int(year) if len(year) == 4 else full_year(int(year)), month_number(month) or 0, int(day)
    )


def _parts(text: str, order: Order) -> tuple[str, str, str]:
    """Year, month and day."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, *day = filter(None, match.groups())
        return year, month, day[0] if day else "1"
    if match := THREE_NUMBERS.fullmatch(text):
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        return parts["y"], parts["m"], parts["d"]
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return match[2], match[1], "1"
    if match := _DEKAD.fullmatch(text):
        return match[1], match[2], str(10 * int(match[3]) - 9)
    return _parts_with_a_name(_FILLER.sub("", text))


def _parts_with_a_name(text: str) -> tuple[str, str, str]:
    (month,), numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return numbers[0], month, "1"
    first, last = numbers
    return (first, month, last) if len(first) == 4 else (last, month, first)


def full_year(short: int) -> int:
    """A year of two digits is the latest such year up to next year."""
    latest = datetime.date.today().year + 1
    return latest - (latest - short) % 100


def month_and_number(text: str) -> tuple[int, int] | None:
    """The month and the number in `Jan-21` or `3 March`. Only its column tells a day from a year."""
    match = re.fullmatch(
        r"(\d\d?)\W*([^\W\d_]+)\.?|([^\W\d_]+)\W*(\d\d?)", _FILLER.sub("", _WEEKDAY.sub("", text[:_LONGEST]))
    )
    month = match and month_number(match[2] or match[3])
    return (month, int(match[1] or match[4])) if match and month else None


def lacks_a_day(text: str) -> bool:
    return bool(_WHOLE_MONTH.fullmatch(text))


def lacks_a_year(text: str) -> bool:
    return bool(month_and_number(text) or re.fullmatch(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.", text))


@functools.lru_cache(64)
def range_ends(text: str) -> tuple[str, str] | None:
    """The two dates in `2021-01-04/2021-01-10`, `28 Dec to 3 Jan 2021` or `Jan 4-10, 2021`."""
    if len(text) > _LONGEST or moment(text, "dmy") or moment(text, "mdy"):
        return None
    for mark in _RANGE_MARK.finditer(text):
        first, last = text[: mark.start()].strip(" -"), text[mark.end() :].strip(" -")
        if ends := _completed(first, last):
            return ends
    return None


def _completed(first: str, last: str) -> tuple[str, str] | None:
    """The ends of a range, each with the month and the year that only the other one states."""
    if month_and_number(first) and re.fullmatch(r"\d\d?(,? \d{4})?", last) and first[0].isalpha():
        last = f"{re.split(r'[^a-zà-ü]', first)[0]} {last}"
    if re.fullmatch(r"\d\d?\.?", first) and (named := re.match(r"\d\d?\.? ((?:de )?[^\W\d_]+)", last)):
        first = f"{first} {named[1]}"
    if month_and_number(first) and month_and_number(last):
        return first, last
    if not is_date(last) or (last.isdigit() and len(last) < 8):
        return None
    if (start := month_and_number(first)) and (end := moment(last, "dmy")):
        first = f"{first} {end.year - (start[0] > end.month)}"
    return (first, last) if is_date(first) else None

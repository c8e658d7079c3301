"""Units of temperature and rain, and their conversion to °C and mm/day."""

import functools
import re
from typing import TypeVar

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._tables.numerals import plain

Values = TypeVar("Values", np.ndarray, float)

# What the Earth has seen, with a margin: °C, and mm in a day.
PLAUSIBLE = {"temperature": (-95.0, 65.0), "rainfall": (0.0, 2000.0)}
WETTEST_MEAN = 40.0  # mm/day: no place has more over a year
ATTRS = {
    "temperature": dict(long_name="temperature", units="°C"),
    "rainfall": dict(long_name="rainfall", units="mm/day"),
}
_CHOICES = {
    "temperature": "C, F, K or 0.1C",
    "rainfall": "mm, cm, m, in or 0.1mm for totals, or a rate such as mm/day, mm/month, mm/h or kg/m2/s",
}
# A unit in whole tenths or hundredths: "0.1 mm", "tenths of a degree C", "°C × 10", "mm/10".
_FRACTIONS = {
    10: re.compile(r"(?:0[.,]1|1/10(?:th)?|tenths?)(?:of(?:an?)?)?(\D.*)|(\D+?)(?:[x×/]10|[x×]0[.,]1)"),
    100: re.compile(
        r"(?:0[.,]01|1/100(?:th)?|hundredths?)(?:of(?:an?)?)?(\D.*)|(\D+?)(?:[x×/]100|[x×]0[.,]01)"
    ),
}
_TEMPERATURE = re.compile(
    r"(?:°|deg(?:rees?|s|\.)?|grad(?:en|os)?)?(c|celsius|centigrade|f|fahrenheit|k|kelvins?)"
)
_MILLIMETRES = {
    r"mm|millimet(?:er|re)s?|kg/m2|kgm-2|l/m2": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
    r"m|met(?:er|re)s?|mofwater(?:equivalent)?": 1000.0,
    r"in|inch|inches|pulgadas|polegadas|pouces": 25.4,
}
_DAYS = {r"s|sec|second": 1 / 86400, r"h|hr|hour": 1 / 24, r"d|day": 1.0, r"week": 7.0, r"year|yr": 365.25}


def _split(unit: str) -> tuple[str, int]:
    """The whole unit, without spaces and brackets, and how many parts it is divided into."""
    compact = re.sub(r"[\s_*^()\[\]]", "", re.sub(r"\*(?= ?(10|0[.,]))", "x", plain(unit[:100])))
    for parts, pattern in _FRACTIONS.items():
        if match := pattern.fullmatch(compact):
            return match[1] or match[2], parts
    return compact, 1


def is_fraction(unit: str) -> bool:
    return _split(unit)[1] > 1


def is_unit(variable: str, unit: str) -> bool:
    return bool(_TEMPERATURE.fullmatch(_split(unit)[0]) if variable == "temperature" else _rain_unit(unit))


def require_unit(variable: str, unit: str | None) -> None:
    if unit is not None and not is_unit(variable, str(unit)):
        raise ModelError(f"Unknown unit of {variable} {unit!r}. {ask_for_unit(variable)}")


def ask_for_unit(variable: str) -> str:
    return f"State it with {variable}_unit= (--{variable}-unit): {_CHOICES[variable]}."


def to_celsius(values: Values, unit: str) -> Values:
    whole, parts = _split(unit)
    match = _TEMPERATURE.fullmatch(whole)
    assert match is not None
    values = values / parts
    return {"c": values, "k": values - 273.15, "f": (values - 32) / 1.8}[match[1][0]]


@functools.lru_cache(4096)
def _rain_unit(unit: str) -> tuple[float, float | str] | None:
    """Millimetres in the unit, and the days that they fall in: a number, "month", or "row" for a total."""
    whole, parts = _split(unit)
    spans: dict[str, float | str] = {**_DAYS, r"mon?|month": "month"}
    for length, millimetres in _MILLIMETRES.items() if re.match("|".join(_MILLIMETRES), whole) else ():
        for span, days in [*((rf"(?:/|per)?(?:{s})(?:-1)?", d) for s, d in spans.items()), ("", "row")]:
            if re.fullmatch(rf"(?:{length}){span}", whole):
                return millimetres / parts, days
    return None


def rain_span(unit: str) -> float | str:
    """The days that a unit's rain falls in: a number, "month", or "row" for each row's total."""
    found = _rain_unit(unit)
    assert found is not None
    return found[1]


def size(variable: str, unit: str) -> float:
    """A number that two units share if they measure alike, over whatever time."""
    found = _rain_unit(unit) if variable == "rainfall" else None
    return found[0] if found else to_celsius(1.0, unit)


def to_mm_a_day(
    values: np.ndarray, unit: str, days_in_row: np.ndarray | float, days_in_month: np.ndarray | float
) -> np.ndarray:
    span = rain_span(unit)
    days = {"row": days_in_row, "month": days_in_month}[span] if isinstance(span, str) else span
    rain = values * size("rainfall", unit) / days
    return np.where((rain < 0) & (rain > -0.01), 0.0, rain)  # models and packing leave errors just below 0


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Where values look like codes such as -999, -99.9 and 9999.9, or the fill values of binary formats."""
    codes = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 999.9, 9999, 9999.9, 99999]
    return np.isin(values, [*codes, 32767, -32767, -32768]) | (np.abs(values) >= 1e19)

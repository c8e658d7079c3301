"""Units of temperature and rain, and their conversion to °C and mm/day."""

import re
from typing import Any

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._tables.numerals import plain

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
_TENTHS = r"(0[.,]1|1/10|tenths?(?:of)?)?"
_TEMPERATURE = re.compile(rf"{_TENTHS}(?:°|deg(?:rees?)?)?(c|celsius|centigrade|f|fahrenheit|k|kelvins?)")
_MILLIMETRES = {
    r"mm|millimet(?:er|re)s?|kg/m2|kgm-2|l/m2": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
    r"m|met(?:er|re)s?|mofwater(?:equivalent)?": 1000.0,
    r"in|inch|inches": 25.4,
}
_DAYS = {r"s|sec|second": 1 / 86400, r"h|hr|hour": 1 / 24, r"d|day": 1.0, r"week": 7.0, r"year|yr": 365.25}


def _compact(unit: str) -> str:
    return re.sub(r"[\s_*^()\[\]]", "", plain(unit))


def is_unit(variable: str, unit: str) -> bool:
    return bool(_TEMPERATURE.fullmatch(_compact(unit)) if variable == "temperature" else _rain_unit(unit))


def require_unit(variable: str, unit: str | None) -> None:
    if unit is not None and not is_unit(variable, str(unit)):
        raise ModelError(f"Unknown unit of {variable} {unit!r}. {ask_for_unit(variable)}")


def ask_for_unit(variable: str) -> str:
    return f"State it with {variable}_unit= (--{variable}-unit): {_CHOICES[variable]}."


def to_celsius(values: Any, unit: str) -> Any:
    match = _TEMPERATURE.fullmatch(_compact(unit))
    assert match is not None
    values = values / 10 if match[1] else values
    return {"c": values, "k": values - 273.15, "f": (values - 32) / 1.8}[match[2][0]]


def _rain_unit(unit: str) -> tuple[float, float | str] | None:
    """Millimetres in the unit, and the days that they fall in: a number, "month", or "row" for a total."""
    spans: dict[str, float | str] = {**_DAYS, r"mon?|month": "month"}
    for length, millimetres in _MILLIMETRES.items():
        for span, days in [*((rf"(?:/|per)?(?:{s})(?:-1)?", d) for s, d in spans.items()), ("", "row")]:
            if match := re.fullmatch(rf"{_TENTHS}(?:{length}){span}", _compact(unit)):
                return millimetres / (10 if match[1] else 1), days
    return None


def to_mm_a_day(values: Any, unit: str, days_in_row: Any, days_in_month: Any) -> Any:
    found = _rain_unit(unit)
    assert found is not None
    millimetres, span = found
    rain = values * millimetres / {"row": days_in_row, "month": days_in_month}.get(str(span), span)
    return rain - rain * ((rain < 0) & (rain > -0.01))  # models and packing leave errors just below 0


def is_missing_code(values: Any) -> Any:
    """Where values are codes such as -999, -99.9 and 9999.9, or the fill values of binary formats."""
    codes = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 999.9, 9999, 9999.9, 99999]
    return np.isin(values, [*codes, 32767, -32767, -32768]) | (np.abs(values) >= 1e19)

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
_POWER_OF_TEN = re.compile(r"(?:1(?:\.0*)?e|10)-0*(\d)\.?(\D.*)")
_TEMPERATURE = re.compile(
    r"(?:°|deg(?:rees?|s|\.)?|grad(?:en|os)?)?(c|celsius|centigrade|f|fahrenheit|k|kelvins?)"
)
# Each word for a unit → its size and its dimension. Lengths are in mm, times in days, and an amount of water
# is a volume: a kilogram or a litre of it is 1e6 mm³.
_WORDS = {
    r"mm|millimet(?:er|re)s?": (1.0, "length"),
    r"cm|centimet(?:er|re)s?": (10.0, "length"),
    r"met(?:er|re)s?|m(?!on?(?![a-z])|onth|in)": (1000.0, "length"),
    r"inch(?:es)?|in|pulgadas|polegadas|pouces": (25.4, "length"),
    r"kg|kilograms?|lit(?:er|re)s?|l": (1e6, "volume"),
    r"grams?|g": (1e3, "volume"),
    r"sec(?:ond)?s?|s": (1 / 86400, "time"),
    r"min(?:ute)?s?": (1 / 1440, "time"),
    r"h(?:ou)?rs?|h": (1 / 24, "time"),
    r"days?|d": (1.0, "time"),
    r"weeks?": (7.0, "time"),
    r"y(?:ea)?rs?": (365.25, "time"),
    r"months?|mon?": (1.0, "month"),
}
_FACTOR = re.compile(
    rf"(?P<divides>(?:/|per)(?P<count>[1-9]\d?(?=h|min))?)?[-.·]?(?P<word>{'|'.join(_WORDS)})(?P<power>[-+]?\d)?"
)


def _split(unit: str) -> tuple[str, int]:
    """The whole unit, without spaces and brackets, and how many parts it is divided into."""
    text = re.sub(r"\*(?= ?(10|0[.,]))", "x", plain(unit[:100]))
    text = re.sub(r"^k(elvin)? ?(@|after|from|ref|since) ?273\.15$", "c", text)
    # UDUNITS divides by all that stands in brackets, as in kg/(m2 s).
    text = re.sub(r"(?<=/) ?\((\D.*)\)$", lambda below: re.sub(r"[ .·]|(?<!\*)\*(?!\*)", "/", below[1]), text)
    text = re.sub(r"\((\d+) ?(\w+)\)\^?-1$", r"/\1\2", text)
    text = re.sub(r"(?<=[a-z])[ *_]+(?=s|min|mo)", ".", text)  # or `metre s-1` would become `metres-1`
    compact = re.sub(r"^0[.,]001", "1e-3", re.sub(r"[\s_*^()\[\]]", "", text))
    for parts, pattern in _FRACTIONS.items():
        if match := pattern.fullmatch(compact):
            return match[1] or match[2], parts
    match = _POWER_OF_TEN.fullmatch(compact)
    return (match[2], 10 ** int(match[1])) if match else (compact, 1)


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
    whole = re.sub(r"ofwater(equivalent)?|h2o", "", whole)
    factors = list(_FACTOR.finditer(whole))
    if not factors or "".join(factor[0] for factor in factors) != whole or factors[0].start("word"):
        return None
    millimetres, lengths = 1 / parts, 0
    spans: list[float | str] = []
    for factor in factors:
        size, dimension = next(_WORDS[word] for word in _WORDS if re.fullmatch(word, factor["word"]))
        power = int(factor["power"] or 1) * (-1 if factor["divides"] else 1)
        if dimension in ("length", "volume"):
            millimetres *= size**power
            lengths += power * (3 if dimension == "volume" else 1)
        elif factor is factors[0]:
            return None
        else:  # a column's name may leave out the stroke, as in rain_mm_day
            spans += [dimension if dimension == "month" else size * int(factor["count"] or 1)] * abs(power)
    is_rain = lengths == 1 and len(spans) <= 1
    return (float(f"{millimetres:.12g}"), spans[0] if spans else "row") if is_rain else None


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
    amounts = values * size("rainfall", unit)
    # Models and packing leave errors just below 0.
    is_rounding = (amounts < 0) & ((amounts / days > -0.01) | ((amounts > -0.01) & (span == "row")))
    return np.where(is_rounding, 0.0, amounts / days)


def is_missing_code(values: np.ndarray) -> np.ndarray:
    """Where values look like codes such as -999, -99.9 and 9999.9, or the fill values of binary formats."""
    codes = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 999.9, 9999, 9999.9, 99999]
    return np.isin(values, [*codes, 32767, -32767, -32768]) | (np.abs(values) >= 1e19)

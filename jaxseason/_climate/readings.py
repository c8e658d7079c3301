"""The numbers in a column of temperature or rain, and which of them are codes."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import codes, units
from jaxseason._tables.legend import Legend
from jaxseason._tables.numerals import plain, readings
from jaxseason._tables.tables import Column

_TRACE = re.compile(r"t|tr\.?|trace|< ?0[.,](0\d+|[12]\d*)")
_NINES = [99.9, 99.99, 999, 999.99, 9999.99]
_NEARBY_ROWS = 15
_NEARBY_DEGREES = 12


def read_values(column: Column, variable: str, given: list[codes.MissingCode]) -> np.ndarray:
    """The numbers, NaN for given and stated codes and for failed quality checks. A trace of rain is 0."""
    legend, missing = Legend(column, variable), codes.codes_of(column, given)
    cells = {"M": ""}
    if variable == "rainfall":
        cells |= dict.fromkeys(_traces(column, legend, missing), "0")
    texts = (cells.get(text, text) for text in column.texts)
    return np.where(
        _has_failed(column), np.nan, codes.coded_numbers(column.with_texts(texts), missing, legend)
    )


def _traces(column: Column, legend: Legend, missing: list[str]) -> list[str]:
    """The cells that stand for too little rain to measure. KNMI's -1 does so even without its notes."""
    is_knmi = column.key in ("rh", "rd") or (column.table.first("stn") and column.table.first("yyyymmdd"))
    implied = ["-1"] if is_knmi and "-1" not in legend.missing_codes() else []
    numbers = set(codes.as_numbers(legend.trace_codes() or implied)) - set(codes.as_numbers(missing))
    return [
        text
        for text in set(column.texts)
        if (_TRACE.fullmatch(plain(text)) and plain(text) not in missing)
        or numbers.intersection(readings(text).values() if numbers else ())
    ]


def _has_failed(column: Column) -> list[bool] | bool:
    """By the flags of GHCN-Daily, or the quality codes of ECA&D."""
    if flags := column.table.first(f"{re.escape(column.key)}attributes"):
        return [bool(re.match(r"[^,]*,[A-Z],", text)) for text in flags.texts]
    quality = column.table.first(f"q{column.key}") if column.key in ("rr", "tg", "tn", "tx") else None
    return [text == "9" for text in quality.texts] if quality else False


def plain_readings(column: Column) -> np.ndarray:
    """The numbers of a column that is only evidence about another, without whatever may be a code."""
    numeric = {text: text if readings(text) else "" for text in set(column.texts)}
    values = column.with_texts(map(numeric.__getitem__, column.texts)).numbers()
    is_code = units.is_missing_code(values) | np.isin(values, (888, 888.8, 8888, 999))
    return values[~(np.isnan(values) | is_code | _has_failed(column))]


def without_usual_codes(
    column: Column, variable: str, values: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """NaN for codes such as -99 and 999.9, unless the weather around them makes them values."""
    low, high = units.PLAUSIBLE[variable]
    weather = convert(np.where(np.abs(values) < 1e19, values, np.nan))
    is_impossible = (weather < low) | (weather > high)
    is_code = units.is_missing_code(values) | (is_impossible & np.isin(values, _NINES))
    others = np.where(is_code | is_impossible, np.nan, weather)
    is_possible = is_code & (weather >= low) & (weather <= high)
    if not is_possible.any() or np.isnan(others).all():
        return np.where(is_code, np.nan, values)
    is_value = is_possible & (
        _fits_nearby(weather, others) if variable == "temperature" else weather < 1.5 * np.nanmax(others)
    )
    is_common = variable == "temperature" and np.all(weather[is_value] >= np.nanmin(others))
    if is_value.any() and not (is_common and np.array_equal(is_value, is_possible)):
        row = int(is_value.argmax())
        problem = (
            f"is read as a value, since others come near it. {codes.ask_for_code(column, column.texts[row])}"
        )
        warn(str(column.error(row, problem)))
    return np.where(is_code & ~is_value, np.nan, values)


def _fits_nearby(temperatures: np.ndarray, others: np.ndarray) -> np.ndarray:
    nearby = pd.Series(others).rolling(_NEARBY_ROWS, center=True, min_periods=1)
    low, high = nearby.min().to_numpy(), nearby.max().to_numpy()
    return (temperatures >= low - _NEARBY_DEGREES) & (temperatures <= high + _NEARBY_DEGREES)

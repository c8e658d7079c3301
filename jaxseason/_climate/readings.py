"""The numbers in a column of temperature or rain, and which of them are codes."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import codes, units
from jaxseason._tables.legend import Legend
from jaxseason._tables.numerals import readings
from jaxseason._tables.tables import Column

_TRACES = ("t", "tr", "trace")
_NEARBY_ROWS = 15
_NEARBY_DEGREES = 12


def read_values(column: Column, variable: str, missing: list[str]) -> np.ndarray:
    """The numbers, NaN for given and stated codes and for failed quality checks. A trace of rain is 0."""
    legend = Legend(column, variable)
    traces = {*_TRACES, *legend.trace_codes()} - set(missing) if variable == "rainfall" else set()
    texts = ("0" if text.lower() in traces else "" if text == "M" else text for text in column.texts)
    return np.where(
        _has_failed(column), np.nan, codes.coded_numbers(column.with_texts(texts), missing, legend)
    )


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
    is_code = units.is_missing_code(values)
    low, high = units.PLAUSIBLE[variable]
    weather = convert(np.where(np.abs(values) < 1e19, values, np.nan))
    others = np.where(is_code | (weather < low) | (weather > high), np.nan, weather)
    is_possible = is_code & (weather >= low) & (weather <= high)
    if not is_possible.any() or np.isnan(others).all():
        return np.where(is_code, np.nan, values)
    is_value = is_possible & (
        _fits_nearby(weather, others) if variable == "temperature" else weather < 1.5 * np.nanmax(others)
    )
    is_common = variable == "temperature" and np.all(weather[is_value] >= np.nanmin(others))
    if is_value.any() and not (is_common and np.array_equal(is_value, is_possible)):
        row = int(is_value.argmax())
        problem = f"is read as a value, since others come near it. {codes.ask_for_code(column.texts[row])}"
        warn(str(column.error(row, problem)))
    return np.where(is_code & ~is_value, np.nan, values)


def _fits_nearby(temperatures: np.ndarray, others: np.ndarray) -> np.ndarray:
    nearby = pd.Series(others).rolling(_NEARBY_ROWS, center=True, min_periods=1)
    low, high = nearby.min().to_numpy(), nearby.max().to_numpy()
    return (temperatures >= low - _NEARBY_DEGREES) & (temperatures <= high + _NEARBY_DEGREES)

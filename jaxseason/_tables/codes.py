"""Codes for a missing value: those that the user gives, and those that the file states."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables.legend import Legend
from jaxseason._tables.numerals import plain, readings
from jaxseason._tables.tables import Column

Missing = str | float | Iterable[str | float] | None


def given_codes(missing: Missing) -> list[str]:
    """The option `missing`, as plain texts."""
    if missing is None:
        return []
    listed = missing.tolist() if isinstance(missing, np.ndarray) else missing
    codes = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str | bytes) else [listed]
    if not all(isinstance(code, str | Real) and not isinstance(code, bool) for code in codes):
        raise ModelError(f"missing={missing!r} is not a code. Give numbers or texts, as in [8888, 'n.d.'].")
    return [plain(str(code)) for code in codes]


def ask_for_code(text: str) -> str:
    code = text[:40] if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else repr(text[:40])
    flag = code.replace(",", ".") if re.fullmatch(r"-?\d+,\d\d?", text) else code
    return f"If it stands for no value, pass missing=[{code}] (--missing {flag})."


def coded_numbers(column: Column, codes: list[str], legend: Legend, *, counts: bool = False) -> np.ndarray:
    """The column's numbers, NaN where a cell holds a given or a stated code, however that is spelt."""
    stated = legend.missing_codes()
    words = {code for code in stated if not readings(code) and not re.search(r"[^\W\d]{4}", code)} | set(
        codes
    )
    emptied = {text: "" if plain(text) in words else text for text in set(column.texts)}
    cleaned = column.with_texts(map(emptied.__getitem__, column.texts))
    values = cleaned.numbers(counts=counts, remedy=lambda text: f"Correct it. {ask_for_code(text)}")
    values[np.isin(values, _values(codes))] = np.nan
    is_stated = np.isin(values, _values(stated))
    _warn_of_plausible_code(column, values, is_stated)
    return np.where(is_stated, np.nan, values)


def _values(codes: list[str]) -> list[float]:
    """A code such as 999.999 is read with a decimal point if it can be."""
    return [found.get(".", found.get(",", np.nan)) for found in map(readings, codes)]


def _warn_of_plausible_code(column: Column, values: np.ndarray, is_code: np.ndarray) -> None:
    others = values[~is_code & ~np.isnan(values)]
    among = is_code & (values > others.min(initial=np.inf)) & (values < others.max(initial=-np.inf))
    if among.any():
        problem = "is taken as missing, as the file's notes say, but lies among the column's other values."
        warn(f"{column.error(int(among.argmax()), problem)} If it is a value, remove that note.")


def _suspected_code(values: np.ndarray) -> int | None:
    """The row of a largest value such as 999 or 888.8 that stands far above all the others."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 3 or not re.fullmatch(r"9{3,}|8{3,}|7{3,}", f"{distinct[-1]:.10g}".replace(".", "")):
        return None
    others = [
        value for value in distinct[-4:-1] if len(set(f"{value:.10g}".replace(".", ""))) > 1 or value < 700
    ]
    return int(np.nanargmax(values)) if distinct[-1] > 3 * max(others, default=0) else None


def hint_at_code(column: Column, values: np.ndarray) -> str:
    """A sentence to add to a refusal that a code may have caused."""
    row = _suspected_code(values)
    if row is None:
        return ""
    text = column.texts[row]
    return (
        f" Line {column.table.lines[row]} holds {text[:40]!r}, which looks like a code. {ask_for_code(text)}"
    )


def warn_of_suspected_code(column: Column, values: np.ndarray) -> None:
    if (row := _suspected_code(values)) is not None:
        problem = f"is read as a value, but looks like a code. {ask_for_code(column.texts[row])}"
        warn(str(column.error(row, problem)))

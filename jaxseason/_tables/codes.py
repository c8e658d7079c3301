"""Codes for a missing value: those that the user gives, and those that the file states."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables.legend import Legend
from jaxseason._tables.numerals import plain, readings
from jaxseason._tables.places import shell_word
from jaxseason._tables.tables import Column, Table

Codes = str | float | Iterable[str | float]
Missing = Codes | Mapping[str, Codes] | Iterable[str | float | Mapping[str, Codes]] | None

_WITH_COMMA = r"-?\d+,\d\d?"


class MissingCode(NamedTuple):
    text: str
    column: str | None = None  # none for every column


def given_codes(missing: Missing) -> list[MissingCode]:
    """The option `missing`, as plain texts."""
    return [] if missing is None else _listed(missing, None)


def _listed(missing: object, column: str | None) -> list[MissingCode]:
    missing = missing.tolist() if isinstance(missing, np.ndarray) else missing
    if isinstance(missing, str | Real) and not isinstance(missing, bool):
        return [MissingCode(plain(str(missing)), column)]
    if isinstance(missing, Mapping):
        return [code for name, codes in missing.items() for code in _listed(codes, str(name))]
    if isinstance(missing, Iterable) and not isinstance(missing, bytes):
        return [code for each in missing for code in _listed(each, column)]
    raise ModelError(
        f"{missing!r} is not a code. Give missing= numbers or texts, as in [8888, 'n.d.'], or those of one "
        "column, as in {'rain': [-1]}."
    )


def require_columns(codes: list[MissingCode], tables: Sequence[Table]) -> None:
    for _, name in codes:
        if name is not None and not any(table.find(name) for table in tables):
            unknown = unknown_name("column", name, [each for table in tables for each in table.names])
            raise ModelError(f"{unknown} Correct missing= (--missing).")


def codes_of(column: Column, codes: list[MissingCode]) -> list[str]:
    return [text for text, name in codes if name is None or column.table.find(name) is column]


def ask_for_code(column: Column, text: str) -> str:
    """The remedy names the column, since the same number may be a value in another."""
    text = text[:40]
    code = text if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else repr(text)
    flag = shell_word(f"{column.name}={text.replace(',', '.') if re.fullmatch(_WITH_COMMA, text) else text}")
    return f"If it stands for no value, pass missing={{{column.name!r}: [{code}]}} (--missing {flag})."


def coded_numbers(column: Column, codes: list[str], legend: Legend, *, counts: bool = False) -> np.ndarray:
    """The column's numbers, NaN where a cell holds a given or a stated code, however that is spelt."""
    stated = legend.missing_codes()
    words = {code for code in stated if not readings(code) and not re.search(r"[^\W\d]{4}", code)} | set(
        codes
    )
    marks = legend.footnote_marks()
    emptied = {text: "" if plain(text) in words else _unmarked(text, marks) for text in set(column.texts)}
    cleaned = column.with_texts(map(emptied.__getitem__, column.texts))
    values = cleaned.numbers(counts=counts, remedy=lambda text: f"Correct it. {ask_for_code(column, text)}")
    values[np.isin(values, as_numbers(codes))] = np.nan
    is_stated = np.isin(values, as_numbers(stated))
    _warn_of_plausible_code(column, values, is_stated)
    return np.where(is_stated, np.nan, values)


def _unmarked(text: str, marks: str) -> str:
    """8.5 for `8.5*`, where a note explains the mark."""
    return text.rstrip(marks) if readings(text.rstrip(marks)) else text


def as_numbers(codes: list[str]) -> list[float]:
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
    line, text = column.table.lines[row], column.texts[row]
    return f" Line {line} holds {text[:40]!r}, which looks like a code. {ask_for_code(column, text)}"


def warn_of_suspected_code(column: Column, values: np.ndarray) -> None:
    if (row := _suspected_code(values)) is not None:
        problem = f"is read as a value, but looks like a code. {ask_for_code(column, column.texts[row])}"
        warn(str(column.error(row, problem)))

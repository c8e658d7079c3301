"""A table of ranges for a global study: one parameter a row."""

import re
from typing import Any

from scipy import stats

from jaxseason._model.errors import ModelError
from jaxseason._tables.files import FilePath
from jaxseason._tables.names import key
from jaxseason._tables.tables import Column, Table, read_table

_HEADERS = dict(
    parameter="parameters?|params?|names?|symbol",
    low="low(er)?(bound)?|min(imum)?|from",
    high="high(er)?(bound)?|upper(bound)?|max(imum)?|to",
)
_IS_LOGARITHMIC = dict.fromkeys(["", "lin", "linear", "uniform"], False)
_IS_LOGARITHMIC |= dict.fromkeys(["log", "logarithmic", "loguniform"], True)


def read_ranges(path: FilePath) -> dict[str, Any]:
    """Parameter → its range, from the columns parameter, low, high and, if it is there, scale."""
    table = read_table(path, _recognised)
    names, lows, highs = (_column(table, header) for header in _HEADERS)
    scales, found = table.first("scale|distribution"), {}
    for row, (name, low, high) in enumerate(zip(names.texts, lows.numbers(), highs.numbers(), strict=True)):
        if not name or name in found:
            raise names.error(row, "is blank or listed twice. Give each parameter one row.")
        if not low < high:
            raise lows.error(row, "is no number below the high end. Give both ends, the lower one first.")
        found[name] = log_uniform(name, low, high) if scales and _is_logarithmic(scales, row) else (low, high)
    return found


def log_uniform(name: str, low: float, high: float) -> Any:
    if low <= 0:
        raise ModelError(f"The logarithmic range of {name!r} needs both ends above 0.")
    return stats.loguniform(low, high)


def _recognised(cells: list[str]) -> int:
    return sum(any(re.fullmatch(pattern, key(cell)) for cell in cells) for pattern in _HEADERS.values())


def _column(table: Table, header: str) -> Column:
    column = table.first(_HEADERS[header])
    if column is None:
        raise ModelError(f"{table.file} has no column {header!r}. Head its columns parameter, low and high.")
    return column


def _is_logarithmic(scales: Column, row: int) -> bool:
    if key(scales.texts[row]) not in _IS_LOGARITHMIC:
        raise scales.error(row, "is no scale. Write linear or log; other distributions need Python.")
    return _IS_LOGARITHMIC[key(scales.texts[row])]

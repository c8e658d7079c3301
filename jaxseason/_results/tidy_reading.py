"""From the CSV table that tidy.py wrote, also as a spreadsheet saves it again, back to the Dataset."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._results.stored import foreign, require_readable
from jaxseason._results.tidy import GUARDED, PROVENANCE, SAME, Columns, restored, safe
from jaxseason._tables.cells import read_sheets
from jaxseason._tables.dates import read_dates
from jaxseason._tables.names import key
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, read_table

_RECORD_START = '{"attrs"'
_WORDS = {"inf": math.inf, "-inf": -math.inf, "true": 1.0, "false": 0.0}


def _exact_float(text: str) -> float:
    """The parser that pandas uses by default need not give back the last bit."""
    return float(text or "nan")


_CONVERTERS = dict(f=_exact_float, m=_exact_float, i=int, u=int, b={"True": True, "False": False}.__getitem__)


def read(source: Path) -> xr.Dataset:
    try:
        record, columns = _read_as_written(source)
    except (ValueError, KeyError, IndexError):
        record, columns = _read_saved_again(source)
    columns = {name: _unguarded(values, GUARDED in record) for name, values in columns.items()}
    order = _order(source, record["rows"], columns)
    rows = {dim: axis["size"] for dim, axis in record["rows"].items()}
    entries = record["variables"]
    variables = {name: _variable(entry, columns, order, rows) for name, entry in entries.items()}
    coords = {name: variables.pop(name) for name, entry in entries.items() if entry["coordinate"]}
    return xr.Dataset(variables, coords, _attrs(record["attrs"]))


def _unguarded(values: np.ndarray, within: bool) -> np.ndarray:
    return np.array([restored(text, within) for text in values], str) if values.dtype.kind == "U" else values


def _title(name: str, record: dict[str, object]) -> str:
    return safe(name, GUARDED in record)


def _record(source: Path, text: str) -> dict[str, Any]:
    record = json.loads(text)
    require_readable(source, record["attrs"])
    return record


def _dtypes(record: dict[str, Any]) -> dict[str, np.dtype]:
    keys = {axis["column"]: axis["dtype"] for axis in record["rows"].values() if axis["column"] is not None}
    named = {name: each["dtype"] for each in record["variables"].values() for name in each.get("columns", ())}
    return {name: np.dtype(dtype) for name, dtype in (keys | named).items()}


def _read_as_written(source: Path) -> tuple[dict[str, Any], Columns]:
    """Quick and of any size, but only for a file that nobody has touched."""
    start = pd.read_csv(source, header=None, nrows=2, dtype=str, keep_default_na=False)
    if not start.iloc[-1, -1].startswith(_RECORD_START):
        raise ValueError("no record in the first row")
    record = _record(source, start.iloc[-1, -1])
    dtypes = _dtypes(record)
    converters = {_title(name, record): _CONVERTERS.get(dtype.kind, str) for name, dtype in dtypes.items()}
    table = pd.read_csv(source, converters=converters, keep_default_na=False)
    if not (table.iloc[1:, -1].eq(SAME).all() and isinstance(table.index, pd.RangeIndex)):
        raise ValueError("a row is cut short or shifted")
    return record, {
        name: _typed(table[_title(name, record)].to_numpy(), dtype) for name, dtype in dtypes.items()
    }


def _read_saved_again(source: Path) -> tuple[dict[str, Any], Columns]:
    cells = (cell for sheet in read_sheets(source) for row in sheet.rows for cell in row.cells)
    records = {cell for cell in cells if cell.startswith(_RECORD_START)}
    if not records:
        raise foreign(source, f"no cell holds the record that heads the column {PROVENANCE}")
    if len(records) > 1:
        raise ModelError(f"{source} holds rows of {len(records)} different results. Give each its own file.")
    record = _record(source, records.pop())
    table = read_table(source, lambda names: PROVENANCE in map(key, names))
    found = {name: table.find(_title(name, record)) or table.named(name) for name in _dtypes(record)}
    columns = {name: _parsed(found[name], dtype) for name, dtype in _dtypes(record).items()}
    if not table.is_unicode and not all(text.isascii() for each in found.values() for text in each.texts):
        raise ModelError(f"{source} is no longer UTF-8, so its labels may be garbled. Save it as CSV UTF-8.")
    return record, columns


def _parsed(column: Column, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "biufm":
        return _typed(_numbers(column, whole=dtype.kind in "biu"), dtype)
    try:
        return _typed(np.array(column.texts), dtype)
    except ValueError:
        if dtype.kind != "M":
            raise
    return _dates(column).astype(dtype)


def _dates(column: Column) -> np.ndarray:
    try:
        return read_dates(column).to_numpy()
    except ModelError as error:  # its remedy is an option that `load` does not have
        raise ModelError(
            f"{column.table.file}: the dates in {column.name!r} are unclear. Write them like 2020-01-31."
        ) from error


def _numbers(column: Column, whole: bool) -> np.ndarray:
    words = np.array([_WORDS.get(plain(text), math.nan) for text in column.texts])
    others = ["" if plain(text) in _WORDS else text for text in column.texts]
    values = np.where(np.isnan(words), dataclasses.replace(column, texts=others).numbers(counts=whole), words)
    broken = ~np.isfinite(values) | (values != np.round(values))
    if whole and broken.any():
        raise column.error(
            int(broken.argmax()), "is not a whole number. Restore it, or save the result again."
        )
    return values


def _typed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "U":
        return np.array(list(values), str)
    if dtype.kind == "m":
        return pd.to_timedelta(values, unit="D").round("us").to_numpy().astype(dtype)
    if dtype.kind == "M":
        dates = pd.to_datetime(pd.Series(values, dtype=object), format="ISO8601")
        return dates.dt.tz_localize(None).to_numpy().astype(dtype)
    return values.astype(dtype)


def _order(source: Path, rows: dict[str, Any], columns: Columns) -> np.ndarray:
    """The rows in the order of the points, each of which must be there once."""
    length, expected = len(next(iter(columns.values()), ())), math.prod(a["size"] for a in rows.values())
    if columns and length != expected:
        raise ModelError(
            f"{source} has {length:,} rows, but was saved with {expected:,}. Load the whole file and select "
            "afterwards, or read this one with pandas."
        )
    keyed = [axis for axis in rows.values() if axis["column"] is not None]
    place = np.zeros(length, int) if keyed else np.arange(length)
    for axis in keyed:
        codes, distinct = pd.factorize(columns[axis["column"]], sort=bool(axis["order"]))
        if length and (len(distinct) != axis["size"] or codes.min() < 0):
            raise _changed(source, axis["column"])
        place = place * axis["size"] + (axis["size"] - 1 - codes if axis["order"] < 0 else codes)
    if len(np.unique(place)) < length:
        raise _changed(source, keyed[0]["column"])
    return np.argsort(place)


def _changed(source: Path, column: str) -> ModelError:
    return ModelError(f"{source}: the rows no longer form the saved grid along {column!r}. Save it again.")


def _variable(
    entry: dict[str, Any], columns: Columns, order: np.ndarray, rows: dict[str, int]
) -> xr.Variable:
    sizes, dtype, attrs = entry["sizes"], np.dtype(entry["dtype"]), _attrs(entry["attrs"])
    if "values" in entry:
        values = np.array(entry["values"])
        values = values.astype(dtype) if dtype.kind == "U" else _typed(values, dtype)
        return xr.Variable(tuple(sizes), values.reshape(tuple(sizes.values())), attrs)
    every = rows | sizes
    values = np.stack([columns[name][order] for name in entry["columns"]], -1).reshape(tuple(every.values()))
    repeated = {dim: 0 for dim in rows if dim not in sizes}
    return xr.Variable(tuple(every), values, attrs).isel(repeated).transpose(*sizes)


def _attrs(attrs: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in attrs.items()}

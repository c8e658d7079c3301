"""A Dataset as a CSV table with one row a point.

There are no comment lines, which would stop `pandas.read_csv`. The last column, `provenance`, holds JSON in
its first row: the Dataset's attributes, and where each variable went. Its other rows say "same", because
`dropna` would drop them if they were blank.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._results.stored import unused

PROVENANCE = "provenance"
SAME = "same"

GUARDED = "guarded"  # in the record: text has apostrophes within it too, and not just at its start

_SIGNS = "[=+\\-@＝＋－＠]"
_FORMULA = re.compile(rf"\s*{_SIGNS}|['\t\r\n]")
# A spreadsheet that splits on semicolons or tabs ignores quotes in the middle of what it takes for a cell.
_INNER_FORMULA = re.compile(rf"(?<=[;\t\r\n])(?=[\s\"]*{_SIGNS}|')")
_INNER_APOSTROPHE = re.compile(r"(?<=[;\t\r\n])'")

Columns = dict[str, np.ndarray]


def write(dataset: xr.Dataset, path: Path) -> None:
    columns, record = _tabulate(dataset)
    length = math.prod(axis["size"] for axis in record["rows"].values())
    text = json.dumps(record | {GUARDED: True}, default=jsonable).replace(";", "\\u003b")
    _write_columns(columns, length, text, path)


def as_columns(dataset: xr.Dataset) -> Columns:
    return _tabulate(dataset)[0]


def _tabulate(dataset: xr.Dataset) -> tuple[Columns, dict[str, Any]]:
    rows = {dim: dataset.sizes[dim] for dim in _row_dims(dataset)}
    columns: Columns = {}
    keys = {dim: _add_key(columns, dataset, dim, rows) for dim in rows}
    names = [*dataset.coords, *dataset.data_vars]
    variables = {name: _add_variable(columns, dataset, str(name), rows, keys) for name in names}
    return columns, dict(attrs=dataset.attrs, rows=keys, variables=variables)


def jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _row_dims(dataset: xr.Dataset) -> list[Any]:
    """The dimensions of a point: those of `status`, or those that go with the commonest dimension."""
    if "status" in dataset.data_vars and dataset["status"].ndim:
        return list(dataset["status"].dims)
    shapes = [each.dims for each in dataset.data_vars.values() if each.ndim] or [(d,) for d in dataset.dims]
    if not shapes:
        return []
    lead = max(dataset.dims, key=lambda dim: (sum(dim in dims for dims in shapes), dataset.sizes[dim]))
    holding = [dims for dims in shapes if lead in dims]
    return [dim for dim in holding[0] if all(dim in dims for dims in holding)]


def _add(columns: Columns, name: str, values: np.ndarray) -> str:
    name = unused(name, [*columns, PROVENANCE])
    columns[name] = values
    return name


def _flat(variable: xr.Variable, rows: dict[Any, int]) -> np.ndarray:
    """One row a point, and one column for each entry along the variable's other dimensions."""
    others = {dim: size for dim, size in variable.sizes.items() if dim not in rows}
    shape = math.prod(rows.values()), math.prod(others.values())
    return variable.set_dims(rows | others).values.reshape(shape)


def _add_key(columns: Columns, dataset: xr.Dataset, dim: str, rows: dict[Any, int]) -> dict[str, Any]:
    """The column that tells a row's place along `dim`, so that the table may be sorted and still load."""
    if dataset.attrs.get("layout") == "table":
        return dict(size=rows[dim], column=None, order=0)
    index = dataset.indexes.get(dim)
    own = index is not None and index.is_unique and not index.hasnans
    values = dataset[dim].values if own else np.arange(rows[dim])
    name = dim if own or dim not in dataset.variables else f"{dim}_index"
    column = _add(columns, name, _flat(xr.Variable(dim, values), rows)[:, 0])
    order = 1 if np.all(values[1:] > values[:-1]) else -1 if np.all(values[1:] < values[:-1]) else 0
    return dict(size=rows[dim], column=column, order=order, dtype=values.dtype.str, is_coordinate=own)


def _add_variable(
    columns: Columns, dataset: xr.Dataset, name: str, rows: dict[Any, int], keys: dict[Any, Any]
) -> dict[str, Any]:
    variable = dataset.variables[name]
    entry = dict(sizes=dict(variable.sizes), dtype=variable.dtype.str, attrs=variable.attrs)
    entry["coordinate"] = name in dataset.coords
    belongs_to_no_point = variable.ndim and not set(variable.dims) & set(rows)
    if belongs_to_no_point or (variable.size == 0) != (0 in rows.values()):
        return entry | dict(values=_as_cells(variable.values.ravel()).tolist())
    if keys.get(name, {}).get("is_coordinate"):
        return entry | dict(columns=[keys[name]["column"]])
    titles, flat = _titles(dataset, name, rows), _flat(variable, rows)
    added = [_add(columns, title, flat[:, at]) for at, title in enumerate(titles)]
    if {"flag_values", "flag_meanings"} <= set(variable.attrs) and len(added) == 1:
        _add(columns, f"{name}_name", _flag_names(flat[:, 0], variable.attrs))
    return entry | dict(columns=added)


def _titles(dataset: xr.Dataset, name: str, rows: dict[Any, int]) -> list[str]:
    """gradient_beta, gradient_mu, … along a dimension of names, and S[0], S[1], … along any other."""
    others = [dataset[dim] for dim in dataset[name].dims if dim not in rows]
    if len(others) == 1 and others[0].dtype.kind == "U":
        return [f"{name}_{label}" for label in others[0].values]
    indices = np.ndindex(*(axis.size for axis in others))
    return [name + str(list(index)).replace(" ", "") if index else name for index in indices]


def _flag_names(flags: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    meanings = zip(np.ravel(attrs["flag_values"]).tolist(), attrs["flag_meanings"].split(), strict=False)
    return pd.Series(flags).map(dict(meanings)).fillna("").to_numpy(object)


def _as_cells(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        whole_days = np.all(np.isnat(values) | (values == values.astype("datetime64[D]")))
        dates = values.astype("datetime64[D]") if whole_days else values
        return np.where(np.isnat(dates), "", dates.astype(str))
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return values.astype(str) if values.dtype.kind == "c" else values


def safe(text: str, within: bool = True) -> str:
    """Text that a spreadsheet will not run as a formula, whichever separator it splits on."""
    text = _INNER_FORMULA.sub("'", text) if within else text
    return f"'{text}" if _FORMULA.match(text) else text


def restored(text: str, within: bool) -> str:
    """The text that `safe` was given."""
    text = text.removeprefix("'")
    return _INNER_APOSTROPHE.sub("", text) if within else text


def _write_columns(columns: Columns, length: int, record: str, path: Path) -> None:
    table = pd.DataFrame({safe(name): _as_cells(values) for name, values in columns.items()})
    texts = list(table.columns)
    for name in (safe(name) for name, values in columns.items() if values.dtype.kind in "UO"):
        distinct = {text: safe(text) for text in table[name].unique()}
        table[name] = table[name].map(distinct)
        texts += distinct
    table[PROVENANCE if length else record] = [record, *[SAME] * (length - 1)][:length]
    # Excel needs the byte-order mark to read other letters, and some programs trip over it.
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    table.to_csv(path, index=False, encoding=encoding, lineterminator="\r\n")

"""Saving a result, and loading it again."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._results import tidy, tidy_reading
from jaxseason._results.atomic import check_writable, replacing
from jaxseason._results.stored import foreign, require_readable, unused
from jaxseason._version import FORMAT_VERSION

_HDF5 = b"\x89HDF"


def save(result: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a result with its record of how it was made. A file is replaced only once the new one is whole.

    Args:
        result: A Dataset or a DataFrame, or one variable or column of one.
        path: A name that ends in .nc, for NetCDF, or in .csv, for a table with one row a point.
    """
    if Path(path).suffix.lower() == ".zarr":
        raise ModelError(f"Cannot write {path}: a store is made by js.sweep(..., store=). Use .nc or .csv.")
    target = check_writable(path, (".nc", ".csv"))
    dataset = _storable(_as_dataset(result))
    with replacing(target) as draft:
        (tidy.write if target.suffix.lower() == ".csv" else _write_netcdf)(dataset, draft)


def load(path: str | os.PathLike[str]) -> Any:
    """The Dataset or DataFrame in a file from `js.save`, or in a sweep's store, which opens lazily.

    Args:
        path: A .nc or .csv file, or a .zarr folder.
    """
    source = Path(path).expanduser()
    if not os.path.exists(source):
        raise ModelError(f"Cannot read {source}: there is no such file. Check the name and the folder.")
    try:
        dataset = _read(source)
    except ModelError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        cause = f"{error.strerror}. Check its permissions" if isinstance(error, PermissionError) else None
        remedy = "Run the same sweep" if source.is_dir() else "Save the result"
        raise ModelError(f"Cannot read {source}: {cause or f'it is damaged. {remedy} again'}.") from error
    return _as_table(dataset) if dataset.attrs.get("layout") == "table" else dataset


def _read(source: Path) -> xr.Dataset:
    if source.is_dir():
        return _open_store(source)
    with source.open("rb") as stream:
        start = stream.read(4)
    if start in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        raise foreign(source, "it is classic NetCDF")
    if start == _HDF5:
        return _read_netcdf(source)
    try:
        return tidy_reading.read(source)
    except ValueError as error:
        if source.suffix.lower() == ".csv":
            raise
        raise foreign(source, "it is not NetCDF, nor a whole table from js.save") from error


def _open_store(source: Path) -> xr.Dataset:
    if not any((source / name).exists() for name in ("zarr.json", ".zgroup")):
        raise foreign(source, "it is a folder, but no Zarr store")
    from jaxseason._results.store_reading import open_store  # Zarr is slow to import

    dataset = open_store(source)
    require_readable(source, dataset.attrs)
    return dataset


def _read_netcdf(source: Path) -> xr.Dataset:
    import h5py

    with h5py.File(source) as file:  # before xarray, which warns about much that other programs write
        require_readable(source, {name: file.attrs.get(name) for name in ("format_version", "kind")})
    return xr.load_dataset(source, engine="h5netcdf")


def _write_netcdf(dataset: xr.Dataset, draft: Path) -> None:
    for name in (*dataset.variables, *dataset.dims):
        if "/" in str(name) or name in ("", "."):
            raise ModelError(f"NetCDF cannot hold the name {name!r}. Rename it, or save as .csv.")
    image = io.BytesIO()  # HDF5 crashes the process if a write to its own file fails, as on a full disk
    dataset.to_netcdf(image, engine="h5netcdf")
    draft.write_bytes(image.getbuffer())


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, pd.Series | pd.DataFrame):
        return _from_table(pd.DataFrame(result), result.attrs)
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset):
        raise ModelError(
            f"js.save takes a Dataset or a DataFrame, not {type(result).__name__}. "
            "Save a part of the result that is one, and pictures with js.plot.save."
        )
    stacked = [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]
    return result.reset_index(stacked) if stacked else result


def _from_table(table: pd.DataFrame, attrs: dict[Any, Any]) -> xr.Dataset:
    """Columns become variables, and an index that says anything becomes coordinates."""
    counts_rows = not any(table.index.names) and table.index.equals(pd.RangeIndex(len(table)))
    levels = [] if counts_rows else list(table.index.to_frame().items())
    names = ["index" if name is None else name for name in table.index.names[: len(levels)]]
    columns: dict[str, np.ndarray] = {}
    for name, (_, column) in zip([*names, *table.columns], [*levels, *table.items()], strict=True):
        text = "_".join(map(str, name)) if isinstance(name, tuple) else str(name)
        columns[unused(text, columns)] = _column_values(column)
    row = unused("row", columns)
    variables = {name: (row, values) for name, values in columns.items()}
    dataset = xr.Dataset(variables, attrs={"kind": "table", **attrs, "layout": "table"})
    return dataset.set_coords(list(columns)[: len(levels)])


def _column_values(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype) and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    return column.infer_objects().to_numpy()


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame({name: dataset[name].values for name in (*dataset.coords, *dataset.data_vars)})
    table = table.set_index(list(dataset.coords)) if dataset.coords else table
    table.attrs = {name: value for name, value in dataset.attrs.items() if name != "layout"}
    return table


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy whose names, values and attributes both formats can hold."""
    variables = {str(name): _storable_variable(variable) for name, variable in dataset.variables.items()}
    coords = {str(name): variables.pop(str(name)) for name in dataset.coords}
    attrs = {"kind": "dataset", **_storable_attrs(dataset.attrs)}
    return xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION, **attrs})


def _storable_variable(variable: xr.Variable) -> xr.Variable:
    values = np.asarray(variable.values)
    if values.dtype.kind not in "biufcMmU":
        values = np.where(pd.isna(values), "", values.astype(object)).astype(str)
    return xr.Variable(tuple(map(str, variable.dims)), values, _storable_attrs(variable.attrs))


def _storable_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    return {str(name): _storable_attr(value) for name, value in attrs.items()}


def _storable_attr(value: Any) -> Any:
    """Text and numbers stay as they are. Anything else becomes JSON."""
    items = np.ravel(np.array(value, object))
    if isinstance(value, str) or (
        items.size and np.ndim(np.array(value, object)) <= 1 and _all_numbers(items)
    ):
        return value
    return json.dumps(value, default=tidy.jsonable)


def _all_numbers(items: np.ndarray) -> bool:
    return all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items)

"""A table of scenarios or of draws: one point a row, one parameter a column."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._model.errors import ModelError, warn
from jaxseason._tables.files import FilePath
from jaxseason._tables.numerals import is_missing, readings
from jaxseason._tables.tables import Column, Table, read_table

_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*( ?[%°]| [^\W\d])\S*")


def read_scenarios(path: FilePath) -> pd.DataFrame:
    """The table under its header, case kept: numbers as floats (NaN where blank), and labels as text."""
    table = read_table(path)
    columns = [column for column in table.columns if not _is_row_number(column)]
    _require_distinct_names(table, [_name(column) for column in columns])
    if not table.is_unicode:
        warn(f"{table.file} is read as Western European text. If labels look wrong, save it as UTF-8.")
    return pd.DataFrame({_name(column): _values(column) for column in columns})


def read_draws(path: Path) -> pd.DataFrame | xr.Dataset:
    """Such a table, or a NetCDF file on `draw`, in which ArviZ keeps the group `posterior`."""
    if path.suffix.lower() not in (".nc", ".nc4", ".netcdf"):
        return read_scenarios(path)
    if not path.expanduser().is_file():
        raise ModelError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path.expanduser(), engine="h5netcdf") as tree:
            draws = tree.children.get("posterior", tree).to_dataset().load()
    except (OSError, ValueError) as error:
        raise ModelError(f"Cannot read {path} as NetCDF-4. Save the draws again, or as a table.") from error
    if "draw" not in draws.dims:
        raise ModelError(f"{path} has no dimension `draw`. Give a posterior as ArviZ saves it, or a table.")
    return draws


def _is_row_number(column: Column) -> bool:
    """Whether this is the index that pandas and R write without a name."""
    return not column.name and column is column.table.columns[0] and all(map(str.isdigit, column.texts))


def _name(column: Column) -> str:
    is_index = not column.name and column is column.table.columns[0] and not column.has_numbers
    return "label" if is_index else column.name.removeprefix("#").strip()


def _require_distinct_names(table: Table, names: list[str]) -> None:
    if "" in names:
        raise ModelError(f"{table.file} has a column without a name. Head it with a parameter's name.")
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"{table.file} has more than one column called {name!r}. Keep one.")


def _values(column: Column) -> np.ndarray | list[str]:
    """A column that is at least half numbers is numeric, so that a slip or a unit in a cell is named."""
    filled = [text for text in column.texts if not is_missing(text)]
    if 2 * sum(bool(readings(text) or _WITH_UNIT.fullmatch(text)) for text in filled) >= len(filled):
        return column.numbers()
    return [unicodedata.normalize("NFC", text) for text in column.texts]

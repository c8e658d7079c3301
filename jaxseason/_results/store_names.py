"""Coordinates whose names differ only by case, such as `b` and `B`, or `R0` beside `r0`.

Each array of a store is a folder, and Windows and macOS take two such folders for one.
"""

import unicodedata
from collections.abc import Collection, Hashable

import xarray as xr

_OWN_NAME = "name_in_result"


def with_folder_names(result: xr.Dataset, stored: Collection[str]) -> xr.Dataset:
    """Underscores tell such coordinates apart, unless the arrays that are `stored` already go without."""
    if set(result.coords) <= set(stored):
        return result
    names = [*result.data_vars, *result.coords]
    taken = {_folded(name) for name in (*names, *result.dims)}
    for at, name in enumerate(names):
        if name in result.coords and _folded(name) in map(_folded, names[:at]):
            folder = str(name)
            while _folded(folder) in taken:
                folder += "_"
            taken.add(_folded(folder))
            result = _renamed(result, name, folder, result[name].attrs | {_OWN_NAME: name})
    return result


def with_own_names(stored: xr.Dataset) -> xr.Dataset:
    for folder, coordinate in stored.coords.items():
        attrs = dict(coordinate.attrs)
        if name := attrs.pop(_OWN_NAME, None):
            stored = _renamed(stored, folder, name, attrs)
    return stored


def _folded(name: Hashable) -> str:
    return unicodedata.normalize("NFD", str(name)).casefold()


def _renamed(dataset: xr.Dataset, old: Hashable, new: str, attrs: dict[Hashable, object]) -> xr.Dataset:
    """The coordinate alone: a dimension has no folder, and keeps its name."""
    return dataset.drop_vars([old]).assign_coords({new: (dataset[old].dims, dataset[old].values, attrs)})

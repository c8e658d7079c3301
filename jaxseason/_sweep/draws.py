"""Draws of the parameters: a table, or a posterior on `chain` and `draw` as ArviZ has it."""

import difflib
from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._model.errors import ModelError, warn
from jaxseason._model.labels import array_of, entry_names
from jaxseason._model.model import Model, require_model
from jaxseason._results.summary import DRAW_DIMS
from jaxseason._sweep.points import Grid

Draws = pd.DataFrame | xr.Dataset | xr.DataTree

_ALIKE = 0.8  # of two names, for one to be taken for a slip of the other


def spread_draws(model: Model, grid: Grid) -> Grid:
    """A grid in which any draws have become a DataArray for each parameter.

    They may be the whole grid, or a value in it. There a table lies along the dimension that its key names.
    """
    require_model(model)
    if (posterior := _posterior(grid)) is not None:
        return _of_posterior(model, posterior)
    if isinstance(grid, xr.Dataset) or not isinstance(grid, Mapping):
        return grid
    spread: dict[str, object] = {}
    for key, values in cast(Mapping[str, object], grid).items():
        if (posterior := _posterior(values)) is not None:
            added: Mapping[str, object] = _of_posterior(model, posterior)
        elif isinstance(values, pd.DataFrame) and key not in model.params:
            added = _of_table(model, values, key)
        else:
            added = {key: values}
        for name in spread.keys() & added.keys():
            raise ModelError(
                f"The grid gives {name!r} twice, once among the draws. Leave out one of the two."
            )
        spread |= added
    return spread


def as_table(model: Model | None, draws: object) -> pd.DataFrame:
    """A row for each draw, and a column for each parameter. Without a model, every number counts as one."""
    if (posterior := _posterior(draws)) is not None:
        columns = xr.Dataset(_of_posterior(model, posterior)).broadcast_like(posterior["draw"])
        dims = [dim for dim in DRAW_DIMS if dim in columns.dims]
        if others := [dim for dim in columns.dims if dim not in dims]:
            raise ModelError(
                f"The draws also vary along {others[0]!r}. Choose one value of it with .sel(...)."
            )
        return columns.to_dataframe(dims)[list(columns)].reset_index(drop=True)
    if not isinstance(draws, pd.DataFrame):
        raise ModelError(
            f"Draws must be a DataFrame, or a Dataset with a dimension `draw`, not {type(draws).__name__}."
        )
    return pd.DataFrame({name: x.values for name, x in _of_table(model, draws, "draw").items()})


def _posterior(given: object) -> xr.Dataset | None:
    found = given if isinstance(given, pd.DataFrame | xr.Dataset) else getattr(given, "posterior", given)
    found = found.to_dataset() if isinstance(found, xr.DataTree) else found
    return found if isinstance(found, xr.Dataset) and "draw" in found.dims else None


def _parameters(model: Model | None, names: list[Hashable]) -> list[str]:
    """A posterior holds more than the parameters. So other names are left out, with a warning of a slip."""
    if model is None:
        return [str(name) for name in names if name not in DRAW_DIMS]
    known = [str(name) for name in names if (array_of(name) or name) in model.params]
    if not known:
        raise ModelError(
            f"The draws hold no parameter of the model. Name some of: {', '.join(model.params)}."
        )
    unused = {name.lower(): name for name in model.params if name not in [array_of(x) or x for x in known]}
    for name in (str(name) for name in names if name not in known):
        for near in difflib.get_close_matches(name.lower(), unused, 1, _ALIKE):
            warn(
                f"The draws of {name!r} are left out, since it is no parameter. Did you mean "
                f"{unused[near]!r}?"
            )
    return known


def _of_table(model: Model | None, table: pd.DataFrame, dim: str) -> dict[str, xr.DataArray]:
    if table.columns.has_duplicates:
        raise ModelError(
            f"The draws have two columns named {table.columns[table.columns.duplicated()][0]!r}. Keep one."
        )
    numbered = {dim: np.arange(len(table))}
    return {
        name: xr.DataArray(table[name].to_numpy(), numbered, dim) for name in _parameters(model, list(table))
    }


def _of_posterior(model: Model | None, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    names = _parameters(model, list(posterior.data_vars))
    return {entry: x for name in names for entry, x in _entries(model, name, posterior[name]).items()}


def _entries(model: Model | None, name: str, draws: xr.DataArray) -> dict[str, xr.DataArray]:
    """Those of an array parameter are matched by their labels, if both sides have any, and else by place."""
    own = [dim for dim in draws.dims if dim not in DRAW_DIMS]
    shape = tuple(draws.sizes[dim] for dim in own)
    if not own or (model is not None and np.shape(model.params.get(name, 0.0)) != shape):
        return {name: draws}
    places = [range(length) for length in shape]
    axes = model._labels.axes(name, shape) if model else places
    labels = [
        axis if isinstance(axis, range) or draws[dim].values.tolist() == list(place) else draws[dim].values
        for dim, axis, place in zip(own, axes, places, strict=True)
    ]
    indices = (dict(zip(own, index, strict=True)) for index in np.ndindex(shape))
    return dict(zip(entry_names(name, labels), (draws.isel(x, drop=True) for x in indices), strict=True))

"""Choosing one place in a NetCDF file: by its label, or as the cell nearest to a latitude and a longitude."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._climate.netcdf_variables import is_axis, names_axis
from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import places
from jaxseason._tables.names import key
from jaxseason._tables.numerals import readings

_LIMITS = dict(latitude=90, longitude=360)
_SAME = 1e-4  # degrees: coordinates are often stored in float32
_LONE_REACH = 0.5  # degrees, where no neighbour tells the size of a cell


def one_place(
    file: Path, dataset: xr.Dataset, variables: list[str], time: str, choices: Mapping[str, str]
) -> tuple[xr.Dataset, dict[str, str]]:
    """The dataset at the chosen place, and the choices that it has a variable for."""
    labels = {name: own for name in choices if (own := _labelling(dataset, name)) is not None}
    wanted = {}
    for name, own in labels.items():
        array = dataset[own]
        axis = next((axis for axis in _LIMITS if is_axis(axis, own, array.variable)), None)
        if time in array.dims or (array.ndim > 1 and not axis):
            raise ModelError(f"{file}: {name!r} does not label places. Name another with where= (--where).")
        if axis:
            wanted[axis] = own, _degrees(axis, choices[name])
        else:
            rows = places.matching_rows(_texts(array), choices[name], f"{file}: {name!r}")
            dataset = dataset.isel(dict.fromkeys(array.dims, rows))
    dataset = _at_nearest(file, dataset, wanted)
    several = [str(dim) for dim, size in dataset[variables].sizes.items() if dim != time and size != 1]
    if several:
        raise _several_places(file, dataset, several)
    return dataset, {name: choices[name] for name in labels}


def _labelling(dataset: xr.Dataset, name: str) -> Hashable | None:
    """The variable or dimension of this name. `lat` also finds `latitude`."""
    named = [own for own in (*dataset.dims, *dataset.variables) if key(str(own)) == key(name)]
    for axis in filter(lambda axis: names_axis(axis, name), _LIMITS):
        named += [
            own
            for own, each in dataset.variables.items()
            if is_axis(axis, own, each) and own in dataset.coords
        ]
    return next(iter(named), None)


def _degrees(axis: str, text: str) -> float:
    found = readings(text)
    degrees = found.get(".", found.get(",", np.nan))
    if not abs(degrees) <= _LIMITS[axis]:
        raise ModelError(f"{text!r} is no {axis}. Give where= (--where) degrees within ±{_LIMITS[axis]}.")
    return degrees


def _at_nearest(file: Path, dataset: xr.Dataset, wanted: dict[str, tuple[Hashable, float]]) -> xr.Dataset:
    """Each axis is searched alone, unless both share dimensions, as stations and curved grids do."""
    asked = ", ".join(f"{own} = {degrees:g}" for own, degrees in wanted.values())
    groups: dict[frozenset[Hashable], list[str]] = {}
    for axis, (own, _) in wanted.items():
        groups.setdefault(frozenset(dataset[own].dims), []).append(axis)
    is_moved = False
    for axes in groups.values():
        arrays = xr.broadcast(*(dataset[wanted[axis][0]] for axis in axes))
        cells = {axis: _known(array) for axis, array in zip(axes, arrays, strict=True)}
        distances = _distances(cells, {axis: wanted[axis][1] for axis in axes})
        nearest = int(distances.argmin())
        if not distances[nearest] <= _reach(cells, nearest, arrays[0].shape) + _SAME:
            covered = " and ".join(
                f"{axis}s {np.fmin.reduce(x):g} to {np.fmax.reduce(x):g}" for axis, x in cells.items()
            )
            raise ModelError(f"{file} covers {covered}, and has no cell at {asked}. Check where= (--where).")
        is_moved |= distances[nearest] > _SAME
        # Stations may share a latitude, and so need more to tell them apart.
        is_listed = arrays[0].ndim == 1 and arrays[0].dims[0] != arrays[0].name
        twins = np.flatnonzero(_distances(cells, {axis: x[nearest] for axis, x in cells.items()}) < _SAME)
        index = np.unravel_index(twins if is_listed else [nearest], arrays[0].shape or (1,))
        dataset = dataset.isel(dict(zip(arrays[0].dims, index, strict=False)))
    if is_moved:
        taken = ", ".join(f"{own} = {dataset[own].to_numpy().flat[0]:g}" for own, _ in wanted.values())
        warn(f"{file}: the cell nearest to {asked} is read, at {taken}.")
    return dataset


def _known(coordinates: xr.DataArray) -> np.ndarray:
    degrees = coordinates.to_numpy().astype(float).ravel()
    return np.where(np.abs(degrees) <= 720, degrees, np.nan)


def _distances(cells: dict[str, np.ndarray], place: dict[str, float]) -> np.ndarray:
    """In degrees of arc, near the place. A cell without coordinates is infinitely far."""
    north = cells.get("latitude", 0.0) - place.get("latitude", 0.0)
    east = (cells.get("longitude", 0.0) - place.get("longitude", 0.0) + 180) % 360 - 180
    return np.nan_to_num(np.hypot(north, east * np.cos(np.radians(place.get("latitude", 0.0)))), nan=np.inf)


def _reach(cells: dict[str, np.ndarray], at: int, shape: tuple[int, ...]) -> float:
    """How far a cell extends: halfway to its neighbours. Stations have no extent."""
    if len(cells) > len(shape):
        return _LONE_REACH
    apart = _distances(cells, {axis: x[at] for axis, x in cells.items()}).reshape(shape)
    if len(shape) == 1:  # across a meridian, a neighbour lies at the axis's other end
        gaps = np.sort(apart[apart > _SAME])[:2]
        gaps = gaps[gaps < 1.9 * gaps[:1]]  # at an edge, the second is no neighbour
    else:
        gaps = apart[tuple(slice(max(index - 1, 0), index + 2) for index in np.unravel_index(at, shape))]
    gaps = gaps[np.isfinite(gaps)]
    return 0.51 * gaps.max() if gaps.any() else _LONE_REACH


def _texts(array: xr.DataArray) -> list[str]:
    values = array.to_numpy().ravel()
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip() for each in values
    ]


def _several_places(file: Path, dataset: xr.Dataset, dims: list[str]) -> ModelError:
    labels = {}
    for dim in dims:
        named = (
            name
            for name, each in dataset.variables.items()
            if each.dims == (dim,) and each.dtype.kind in "OSUT"
        )
        name = str(next(named, dim))
        labels[name] = _texts(dataset[name]) or [""]
    held = ", and ".join(f"{name!r} holds {places.quoted(texts)}" for name, texts in labels.items())
    option = places.as_option({name: texts[0] for name, texts in labels.items()})
    return ModelError(
        f"{file} has several series: {held}. Choose one, as with {option}. "
        "A whole monthly grid is read by js.read_climatology (jaxseason map)."
    )

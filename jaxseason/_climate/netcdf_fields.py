"""A monthly field in a NetCDF file: its axes, and the month of each of its layers."""

import dataclasses
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._climate.netcdf_time import (
    Months,
    is_dated,
    read_months,
    spans_years,
    with_lone_time_as_an_axis,
)
from jaxseason._climate.netcdf_variables import is_axis
from jaxseason._model.errors import ModelError

_MOST_LAYERS = 120_000


@dataclasses.dataclass(frozen=True)
class Field:
    file: Path
    array: xr.DataArray  # on (time, latitude, longitude), not yet loaded
    latitude: xr.DataArray
    longitude: xr.DataArray
    months: Months
    of_many_years: bool  # whether each layer was made from several years

    def __str__(self) -> str:
        return f"{self.file}: {self.array.name!r}"


def monthly_field(file: Path, dataset: xr.Dataset, name: str) -> Field:
    dataset = with_lone_time_as_an_axis(dataset) if dataset[name].ndim == 2 else dataset
    array, what = dataset[name], f"{file}: {name!r}"
    latitude, longitude = (_axis(what, dataset, array, axis) for axis in ("latitude", "longitude"))
    others = [dim for dim in array.dims if dim not in (*latitude.dims, *longitude.dims)]
    long = [str(dim) for dim in others if array.sizes[dim] != 1]
    long = long or [str(dim) for dim in others if is_dated(dataset[dim]) or dim == "month"][:1]
    if len(long) != 1 or latitude.dims == longitude.dims:
        sizes = ", ".join(f"{dim} ({size})" for dim, size in array.sizes.items())
        raise ModelError(f"{what} lies on {sizes}. Give months × latitude × longitude, at one level.")
    array = array.isel({dim: 0 for dim in others if dim not in long}, drop=True)
    array = array.transpose(long[0], *latitude.dims, *longitude.dims)
    if len(array) > _MOST_LAYERS:
        raise ModelError(f"{what} has more than the limit of {_MOST_LAYERS:,} times. Give monthly means.")
    months = read_months(what, dataset, long[0])
    return Field(file, array, latitude, longitude, months, spans_years(what, dataset, long[0]))


def require_one_record(fields: list[Field]) -> None:
    """The fields of one variable must share a grid, repeat no month of any year, and leave out no month."""
    first, seen = fields[0], dict[tuple[int, int], Field]()
    for field in fields:
        pairs = (first.latitude, field.latitude), (first.longitude, field.longitude)
        if not all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-4) for a, b in pairs):
            raise ModelError(
                f"{first} and {field} lie on different grids. Give files of one grid, or only one."
            )
        numbers, years = field.months.numbers, field.months.years
        for month in zip(0 * numbers if years is None else years, numbers, strict=True):
            other = seen.setdefault(month, field)
            if other is not field or (first.months.years is None) != (years is None):
                raise ModelError(
                    f"{first if other is field else other} and {field} hold the same months. Give only one."
                )
    if absent := sorted(set(range(1, 13)) - {number for _, number in seen}):
        raise ModelError(f"{first} lacks the months {', '.join(map(str, absent))}. Give all twelve.")


def _axis(what: str, dataset: xr.Dataset, array: xr.DataArray, axis: str) -> xr.DataArray:
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and variable.dims[0] in array.dims and is_axis(axis, name, variable):
            values = variable.to_numpy()
            if not (values.size and np.all(np.abs(values) <= (90.001 if axis == "latitude" else 720))):
                raise ModelError(f"{what} has a {axis} that is missing or out of range. Give it in degrees.")
            units = "degrees_north" if axis == "latitude" else "degrees_east"
            attrs = dict(standard_name=axis, long_name=axis, units=units)
            return xr.DataArray(
                values.astype(values.dtype.newbyteorder("=")), dims=variable.dims, attrs=attrs
            )
    remedy = "Regrid it to latitude × longitude, named lat and lon."
    if array.squeeze().ndim == 1:
        remedy = "Read one place's series with js.read_climate (jaxseason r0 --climate)."
    raise ModelError(f"{what} has no axis of {axis}. {remedy}")

"""A monthly field in a NetCDF file: its axes, and the month of each of its layers."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._model.errors import ModelError
from jaxseason._tables.dates import month_number

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}
_AXES = {
    "latitude": r"lat|lats|latitudes?|degrees?_?n(orth)?",
    "longitude": r"lon|lons|long|longitudes?|degrees?_?e(ast)?",
}
_MONTH_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@dataclasses.dataclass(frozen=True)
class Field:
    file: Path
    array: xr.DataArray  # on (time, latitude, longitude), not yet loaded
    latitude: xr.DataArray
    longitude: xr.DataArray
    months: np.ndarray  # of each layer, 1 to 12
    days: np.ndarray  # in each layer's month

    def __str__(self) -> str:
        return f"{self.file}: {self.array.name!r}"


@contextlib.contextmanager
def reading(file: Path) -> Iterator[None]:
    """Turn what a damaged file raises into a message."""
    try:
        # xarray warns of sloppy attributes, such as two fill values, and then does the right thing.
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            yield
    except ModelError:
        raise
    except (OSError, ValueError, IndexError, KeyError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"Cannot read {file}: it is damaged or incomplete ({error}). Download it again."
        ) from error


def open_netcdf(file: Path, stack: contextlib.ExitStack) -> xr.Dataset:
    with reading(file):
        with file.open("rb") as stream:
            engine = _ENGINES.get(stream.read(4))
        if engine is None:
            raise ModelError(
                f"{file} is not NetCDF 3 or 4. Convert it, or read one place's table with js.read_climate "
                "(jaxseason r0 --climate)."
            )
        # Opened here, since SciPy leaves a damaged file open.
        source = stack.enter_context(file.open("rb")) if engine == "scipy" else file
        dataset = xr.open_dataset(source, engine=engine, decode_times=False, decode_timedelta=False)
        return stack.enter_context(dataset)


def monthly_field(file: Path, dataset: xr.Dataset, name: str) -> Field:
    array, what = dataset[name], f"{file}: {name!r}"
    latitude, longitude = (_axis(what, dataset, array, axis) for axis in _AXES)
    others = [dim for dim in array.dims if dim not in (*latitude.dims, *longitude.dims)]
    long = [str(dim) for dim in others if array.sizes[dim] != 1]
    if len(long) != 1 or latitude.dims == longitude.dims:
        sizes = ", ".join(f"{dim} ({size})" for dim, size in array.sizes.items())
        raise ModelError(f"{what} lies on {sizes}. Give months × latitude × longitude, at one level.")
    array = array.isel({dim: 0 for dim in others if dim not in long}, drop=True)
    array = array.transpose(long[0], *latitude.dims, *longitude.dims)
    months, days = _calendar(what, dataset, long[0])
    if absent := sorted(set(range(1, 13)) - set(months)):
        raise ModelError(f"{what} lacks the months {', '.join(map(str, absent))}. Give all twelve.")
    return Field(file, array, latitude, longitude, months, days)


def _axis(what: str, dataset: xr.Dataset, array: xr.DataArray, axis: str) -> xr.DataArray:
    for name, variable in dataset.variables.items():
        marks = (name, variable.attrs.get("standard_name"), variable.attrs.get("units"))
        is_along = variable.ndim == 1 and variable.dims[0] in array.dims and variable.dtype.kind in "iuf"
        if is_along and any(re.fullmatch(_AXES[axis], str(mark).lower()) for mark in marks):
            values = variable.to_numpy()
            if not (values.size and np.all(np.abs(values) <= (90.001 if axis == "latitude" else 720))):
                raise ModelError(f"{what} has a {axis} that is missing or out of range. Give it in degrees.")
            units = "degrees_north" if axis == "latitude" else "degrees_east"
            attrs = dict(standard_name=axis, long_name=axis, units=units)
            return xr.DataArray(
                values.astype(values.dtype.newbyteorder("=")), dims=variable.dims, attrs=attrs
            )
    raise ModelError(f"{what} has no axis of {axis}. Regrid it to latitude × longitude, named lat and lon.")


def _calendar(what: str, dataset: xr.Dataset, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """Each layer's month, and the days in it."""
    time = dataset[dim]
    units = str(time.attrs.get("units", "")).strip()
    if " since " not in units.lower():
        months = _numbered_months(what, dataset, dim)
    elif start := re.match(r"months? since +-?\d+-(\d+)", units.lower()):
        months = (int(start[1]) - 1 + np.floor(time.to_numpy() + 1e-3).astype(int)) % 12 + 1
    else:
        return _dated_months(what, dataset, time, units)
    return months, _MONTH_LENGTHS[months - 1]


def _numbered_months(what: str, dataset: xr.Dataset, dim: str) -> np.ndarray:
    values = dataset[dim].to_numpy()
    if re.fullmatch(r"months?|mon|time|t", dim.lower()):
        if np.array_equal(values, np.arange(12)):
            return np.arange(1, 13)
        months = [
            month_number(value.decode() if isinstance(value, bytes) else str(value)) for value in values
        ]
        if None not in months:
            return np.array(months)
    raise ModelError(
        f"{what} lies along {dim!r}, which does not tell the months. Name it month and number it 1 to 12, "
        "or give it units like 'days since 2000-01-01'."
    )


def _dated_months(
    what: str, dataset: xr.Dataset, time: xr.DataArray, units: str
) -> tuple[np.ndarray, np.ndarray]:
    import cftime

    # Some models stamp a month's mean with the first instant of the next month.
    bounds = dataset.get(str(time.attrs.get("bounds")))
    values = time.to_numpy() if bounds is None else bounds.to_numpy().mean(-1)
    try:
        with warnings.catch_warnings(action="ignore"):  # that year 1 is outside the CF conventions
            calendar = str(time.attrs.get("calendar", "standard")).lower()
            dates = cftime.num2date(values.astype(float), units, calendar, has_year_zero=True)
            years, months, days = np.array([(date.year, date.month, date.daysinmonth) for date in dates]).T
    except (ValueError, OverflowError, AttributeError) as error:
        raise ModelError(
            f"{what} has times that cannot be read ({error}). Number the months 1 to 12."
        ) from error
    if len(set(zip(years, months, strict=True))) < len(months):
        raise ModelError(f"{what} has several times in one month. Average it to monthly means first.")
    return months, days.astype(float)

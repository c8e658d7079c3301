"""A gridded monthly climatology."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._climate import grids
from jaxseason._climate.netcdf_fields import Field, monthly_field, open_netcdf, reading
from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables import units
from jaxseason._tables.cells import FilePath, existing_files

MAX_CELLS = 10_000_000
MAX_VALUES = 2_000_000_000

_NAMES = {
    "temperature": r"air|tas|t2m|2t|tmp|temp|temp2|tavg|tmean|tg|trefht|(air_)?temperature(_2m)?",
    "rainfall": r"pr|pre|prec|precip|prcp|prate|prect|prectot(corr)?|tp|ppt|rr|rain(fall)?"
    r"|(lwe_)?(precipitation|rainfall)(_flux|_rate|_amount)?",
}


def read_climatology(
    path: FilePath | Sequence[FilePath],
    *,
    box: Sequence[float] | None = None,
    temperature_variable: str | None = None,
    rainfall_variable: str | None = None,
    temperature_unit: str | None = None,
    rainfall_unit: str | None = None,
) -> xr.Dataset:
    """Read monthly temperature and rain on a grid of latitude and longitude, from NetCDF 3 or 4.

    Several years are averaged month by month. Rain on another grid is interpolated to the temperature's.

    Args:
        path: A file, or a list of a file of temperature and one of rain.
        box: (west, east, south, north) in degrees. It may cross any meridian, whichever way the file
            counts longitudes.
        temperature_variable: The name of the variable of mean temperature.
        rainfall_variable: The name of the variable of rain.
        temperature_unit: "C", "F", "K" or "0.1C". It overrides what the file says.
        rainfall_unit: "mm" for monthly totals, or a rate such as "mm/day", "m/day" or "kg m-2 s-1".

    Returns:
        A Dataset with `temperature` (°C), `rainfall` (mm/day) or both, on `month` (1 to 12) and the file's
        own latitudes and longitudes. Masked cells are NaN.
    """
    names = dict(temperature=temperature_variable, rainfall=rainfall_variable)
    given_units = dict(temperature=temperature_unit, rainfall=rainfall_unit)
    for variable, unit in given_units.items():
        units.require_unit(variable, unit)
    with contextlib.ExitStack() as stack:
        datasets = {file: open_netcdf(file, stack) for file in existing_files(path)}
        fields = _fields(datasets, names)
        grid = next(iter(fields.values()))
        latitude, longitude = _axes_within(grid, box)
        values = {v: _on_grid(v, field, given_units[v], latitude, longitude) for v, field in fields.items()}
    dims = ("month", *latitude.dims, *longitude.dims)
    return xr.Dataset(
        {variable: (dims, array, dict(units.ATTRS[variable])) for variable, array in values.items()},
        dict(zip(dims, (np.arange(1, 13), latitude, longitude), strict=True)),
        dict(source=", ".join(file.name for file in datasets)),
    )


def _fields(datasets: dict[Path, xr.Dataset], names: dict[str, str | None]) -> dict[str, Field]:
    found = {variable: _find(datasets, variable, name) for variable, name in names.items()}
    for file, dataset in datasets.items():
        if not any(place and place[0] == file for place in found.values()):
            raise ModelError(
                f"{file} has no temperature or rain under a known name. It has "
                f"{', '.join(map(repr, dataset.data_vars)) or 'no variable'}. Name one with "
                "temperature_variable= (--temperature-variable) or rainfall_variable= (--rainfall-variable)."
            )
    return {v: monthly_field(place[0], datasets[place[0]], place[1]) for v, place in found.items() if place}


def _find(datasets: dict[Path, xr.Dataset], variable: str, name: str | None) -> tuple[Path, str] | None:
    """The file and the name of the variable. Its own name counts for more than its standard name."""
    arrays = {
        (file, str(own)): array for file, each in datasets.items() for own, array in each.data_vars.items()
    }
    remedy = f"Name one with {variable}_variable= (--{variable}-variable)."
    if name is not None:
        found = [place for place in arrays if place[1] == name]
        if not found:
            raise ModelError(f"{unknown_name('variable', name, [own for _, own in arrays])} {remedy}")
    else:
        found = [place for place in arrays if re.fullmatch(_NAMES[variable], place[1].lower())]
        found = found or [place for place, array in arrays.items() if _is_standard(variable, array)]
    if len(found) > 1:
        choices = ", ".join(f"{own!r} of {file.name}" for file, own in found)
        raise ModelError(f"The {variable} could be {choices}. {remedy} Give it in one file only.")
    return found[0] if found else None


def _is_standard(variable: str, array: xr.DataArray) -> bool:
    is_extreme = re.search("min|max|^t[nx]$|^tm[nx]$", str(array.name).lower())
    return bool(re.fullmatch(_NAMES[variable], str(array.attrs.get("standard_name")))) and not is_extreme


def _axes_within(field: Field, box: Sequence[float] | None) -> tuple[xr.DataArray, xr.DataArray]:
    if box is None:
        return field.latitude, field.longitude
    rows, columns = grids.inside(box, _degrees(field.latitude), _degrees(field.longitude))
    return field.latitude[rows], field.longitude[columns]


def _degrees(axis: xr.DataArray) -> np.ndarray:
    return axis.to_numpy().astype(float)


def _on_grid(
    variable: str, field: Field, unit: str | None, latitude: xr.DataArray, longitude: xr.DataArray
) -> np.ndarray:
    """Twelve means on these axes. Only the cells that they need are read."""
    rows, by_row = grids.narrowed(grids.latitude_stencil(_degrees(field.latitude), _degrees(latitude)))
    columns, by_column = grids.narrowed(
        grids.longitude_stencil(_degrees(field.longitude), _degrees(longitude))
    )
    if not (by_row.weights.any() and by_column.weights.any()):
        raise ModelError(f"{field} covers none of the temperature's cells. Give files of the same region.")
    _require_within_limits(field, max(rows.size * columns.size, latitude.size * longitude.size))
    unit = unit or _stated_unit(variable, field)
    means = _monthly_means(variable, field, unit, rows, columns)
    return np.stack([grids.interpolate(layer, by_row, by_column) for layer in means])


def _require_within_limits(field: Field, cells: int) -> None:
    if cells > MAX_CELLS or cells * len(field.months) > MAX_VALUES:
        raise ModelError(
            f"{field} has {cells:,} cells at {len(field.months):,} times. The limits are {MAX_CELLS:,} cells "
            f"and {MAX_VALUES:,} values. Choose a region with box= (--box)."
        )


def _stated_unit(variable: str, field: Field) -> str:
    unit = str(field.array.attrs.get("units", field.array.attrs.get("unit", ""))).strip()
    if variable == "rainfall" and unit.lower().split(" of ")[0] == "m":
        cause = (
            "is in metres, which may be a day's (m/day, as in ERA5's monthly means) or a month's (m/month)"
        )
    elif units.is_unit(variable, unit):
        return unit
    else:
        cause = f"has the unknown unit {unit!r}" if unit else "states no unit"
    raise ModelError(f"{field} {cause}. {units.ask_for_unit(variable)}")


def _monthly_means(
    variable: str, field: Field, unit: str, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    sums, counts = np.zeros((2, 12, rows.size, columns.size))
    low, high = units.PLAUSIBLE[variable]
    impossible = 0
    for at, month in enumerate(field.months):
        layer = _converted(variable, _layer(field, at, rows, columns), unit, field.days[at])
        is_plausible = (layer >= low) & (layer <= high)
        impossible += int(np.count_nonzero(~is_plausible & ~np.isnan(layer)))
        sums[month - 1] += np.where(is_plausible, layer, 0)
        counts[month - 1] += is_plausible
    _report(variable, field, unit, impossible, int(counts.sum()))
    return sums / np.where(counts, counts, np.nan)


def _layer(field: Field, at: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    with reading(field.file):
        # HDF5 reads slices far faster than lists of positions.
        block = field.array[at, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].to_numpy()
        values = block[np.ix_(rows - rows[0], columns - columns[0])].astype(float)
    return np.where(units.is_missing_code(values.round(2)), np.nan, values)


def _converted(variable: str, values: np.ndarray, unit: str, days: float) -> np.ndarray:
    if variable == "temperature":
        return units.to_celsius(values, unit)
    return units.to_mm_a_day(values, unit, days, days)


def _report(variable: str, field: Field, unit: str, impossible: int, plausible: int) -> None:
    problem = f"{field}, read in {unit}, has {impossible:,} impossible values"
    if impossible > 0.01 * plausible:
        raise ModelError(
            f"{problem}. Declare them as _FillValue, or check the unit. {units.ask_for_unit(variable)}"
        )
    if not plausible:
        raise ModelError(f"{field} is masked in every cell. Choose another region or file.")
    if impossible:
        warn(f"{problem}. They are taken as missing.")

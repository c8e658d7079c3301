"""A gridded monthly climatology."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._climate import accumulation, cell_methods, grids
from jaxseason._climate.columns import VARIABLES, without_spare_extremes
from jaxseason._climate.netcdf import Input, given_sources, open_source, reading, source_names
from jaxseason._climate.netcdf_fields import Field, monthly_field, require_one_record
from jaxseason._climate.netcdf_variables import find_variables, validator
from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables import date_parts, series, units

MAX_CELLS = 10_000_000
MAX_VALUES = 2_000_000_000


def read_climatology(
    path: Input | Sequence[Input],
    *,
    box: Sequence[float] | None = None,
    temperature_variable: str | None = None,
    rainfall_variable: str | None = None,
    temperature_unit: str | None = None,
    rainfall_unit: str | None = None,
) -> xr.Dataset:
    """Read monthly temperature and rain on a grid of latitude and longitude, from NetCDF or Zarr.

    Several years are averaged month by month. Rain on another grid is interpolated to the temperature's.

    Args:
        path: A file, a Zarr folder or an xarray Dataset, or a list of such that hold different variables
            or different times.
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
    sources = given_sources(path)
    with contextlib.ExitStack() as stack:
        fields = _fields({source.file: open_source(source, stack) for source in sources}, names)
        latitude, longitude = _axes_within(next(iter(fields.values()))[0], box)
        values = {
            role: _on_grid(VARIABLES[role], each, given_units[VARIABLES[role]], latitude, longitude)
            for role, each in fields.items()
        }
    if "minimum" in values:
        values = dict(temperature=(values.pop("minimum") + values.pop("maximum")) / 2) | values
    dims = ("month", *latitude.dims, *longitude.dims)
    return xr.Dataset(
        {variable: (dims, array, dict(units.ATTRS[variable])) for variable, array in values.items()},
        dict(zip(dims, (np.arange(1, 13), latitude, longitude), strict=True)),
        dict(source=source_names(sources)),
    )


def _fields(datasets: dict[Path, xr.Dataset], names: dict[str, str | None]) -> dict[str, list[Field]]:
    """Role → its field in each file that has it."""
    known = [str(name) for dataset in datasets.values() for name in dataset.data_vars]
    for variable, name in names.items():
        if name is not None and name not in known:
            raise ModelError(f"{unknown_name('variable', name, known)} {_ask_for_variable(variable)}")
    found = [_roles(file, dataset, names) for file, dataset in datasets.items()]
    found = without_spare_extremes(found, yield_to_means=True)
    fields: dict[str, list[Field]] = {role: [] for role in VARIABLES}
    for (file, dataset), roles in zip(datasets.items(), found, strict=True):
        if not roles:
            raise ModelError(
                f"{file} has no temperature or rain under a known name. It has "
                f"{', '.join(map(repr, dataset.data_vars)) or 'no variable'}. Name one with "
                "temperature_variable= (--temperature-variable) or rainfall_variable= (--rainfall-variable)."
            )
        with reading(file):
            for role, name in roles.items():
                fields[role].append(monthly_field(file, dataset, name))
    for each in filter(None, fields.values()):
        require_one_record(each)
    return {role: each for role, each in fields.items() if each}


def _roles(file: Path, dataset: xr.Dataset, names: dict[str, str | None]) -> dict[str, str]:
    found = {variable: name for variable, name in names.items() if name is not None and name in dataset}
    for variable in (variable for variable, name in names.items() if name is None):
        found |= find_variables(file.name, dataset, variable, _ask_for_variable(variable))
    return found


def _ask_for_variable(variable: str) -> str:
    return f"Name it with {variable}_variable= (--{variable}-variable)."


def _axes_within(field: Field, box: Sequence[float] | None) -> tuple[xr.DataArray, xr.DataArray]:
    if box is None:
        return field.latitude, field.longitude
    rows, columns = grids.inside(box, _degrees(field.latitude), _degrees(field.longitude))
    return field.latitude[rows], field.longitude[columns]


def _degrees(axis: xr.DataArray) -> np.ndarray:
    return axis.to_numpy().astype(float)


def _on_grid(
    variable: str, fields: list[Field], unit: str | None, latitude: xr.DataArray, longitude: xr.DataArray
) -> np.ndarray:
    """Twelve means on these axes. Only the cells that they need are read."""
    field = fields[0]
    rows, by_row = grids.narrowed(grids.latitude_stencil(_degrees(field.latitude), _degrees(latitude)))
    columns, by_column = grids.narrowed(
        grids.longitude_stencil(_degrees(field.longitude), _degrees(longitude))
    )
    if not (by_row.weights.any() and by_column.weights.any()):
        raise ModelError(f"{field} covers none of the temperature's cells. Give files of the same region.")
    _require_within_limits(fields, max(rows.size * columns.size, latitude.size * longitude.size))
    sums, counts = totals = np.zeros((2, 12, rows.size, columns.size))
    regional = [_add_months(variable, each, unit, rows, columns, totals) for each in fields]
    _require_no_running_total(fields, np.concatenate(regional))
    if not counts.any():
        raise ModelError(f"{field} is masked in every cell. Choose another region or file.")
    means = sums / np.where(counts, counts, np.nan)
    return np.stack([grids.interpolate(layer, by_row, by_column) for layer in means])


def _require_within_limits(fields: list[Field], cells: int) -> None:
    times = sum(len(field.array) for field in fields)
    if cells > MAX_CELLS or cells * times > MAX_VALUES:
        raise ModelError(
            f"{fields[0]} has {cells:,} cells at {times:,} times. The limits are {MAX_CELLS:,} cells "
            f"and {MAX_VALUES:,} values. Choose a region with box= (--box)."
        )


def _add_months(
    variable: str, field: Field, unit: str | None, rows: np.ndarray, columns: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Add the field to the `totals`, the sums and the counts of each month and cell.

    Returns each layer's mean rain in mm if the file gives amounts, and otherwise NaN.
    """
    unit = unit or cell_methods.stated_unit(
        str(field), field.array, variable, 30, of_many_years=field.of_many_years
    )
    with reading(field.file):
        valid = validator(field.array, variable, unit)
    low, high = units.PLAUSIBLE[variable]
    impossible, (layer_sums, layer_counts) = 0, np.zeros((2, len(field.array)))
    for at, (month, days) in enumerate(zip(field.months.numbers, field.months.days, strict=True)):
        layer = _converted(variable, valid(_layer(field, at, rows, columns)), unit, days)
        is_plausible = (layer >= low) & (layer <= high)
        impossible += int(np.count_nonzero(~is_plausible & ~np.isnan(layer)))
        layer_sums[at], layer_counts[at] = layer.sum(where=is_plausible), is_plausible.sum()
        totals[0, month - 1] += np.where(is_plausible, layer, 0)
        totals[1, month - 1] += is_plausible
    _report(variable, field, unit, impossible, int(layer_counts.sum()))
    are_amounts = variable == "rainfall" and units.rain_span(unit) == "row"
    return layer_sums * field.months.days / np.where(are_amounts & (layer_counts > 0), layer_counts, np.nan)


def _require_no_running_total(fields: list[Field], amounts: np.ndarray) -> None:
    months = [(m.years, m.numbers) for field in fields if (m := field.months).years is not None]
    if not months:
        return
    years, numbers = np.hstack(months)
    # Any years will do, and those of a model may lie outside what pandas holds.
    times = date_parts.first_days(date_parts.ANY_YEAR + np.minimum(years - years.min(), 250), numbers)
    if accumulation.likely_cycles(series.by_date(times, amounts).dropna()):
        raise ModelError(
            f"{fields[0]} adds up from month to month. Give its differences: each month's own rain."
        )


def _layer(field: Field, at: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    # HDF5 reads slices far faster than lists of positions. A box across the file's seam takes two.
    gaps = np.diff(columns)
    pieces = np.split(columns, [gaps.argmax() + 1]) if gaps.max(initial=1) > 1 else [columns]
    with reading(field.file):
        blocks = [field.array[at, rows[0] : rows[-1] + 1, p[0] : p[-1] + 1].to_numpy() for p in pieces]
        parts = [block[np.ix_(rows - rows[0], p - p[0])] for block, p in zip(blocks, pieces, strict=True)]
        return np.concatenate(parts, axis=1).astype(float)


def _converted(variable: str, values: np.ndarray, unit: str, days: float) -> np.ndarray:
    """In °C or mm/day, with NaN for codes such as -999 that the file does not declare."""
    values = np.where(np.abs(values) < 1e19, values, np.nan)
    is_code = units.is_missing_code(values.round(2))
    if variable == "rainfall":
        return units.to_mm_a_day(np.where(is_code, np.nan, values), unit, days, days)
    celsius = units.to_celsius(values, unit)
    if units.is_fraction(unit):  # -99 tenths of a degree is a temperature, where other cells are as cold
        is_code &= (celsius < np.nanmin(celsius[~is_code], initial=np.inf) - 1) | (np.abs(celsius) > 50)
    return np.where(is_code, np.nan, celsius)


def _report(variable: str, field: Field, unit: str, impossible: int, plausible: int) -> None:
    problem = f"{field}, read in {unit}, has {impossible:,} impossible values"
    if impossible > 0.01 * plausible:
        raise ModelError(
            f"{problem}. Declare them as _FillValue, or check the unit. {units.ask_for_unit(variable)}"
        )
    if impossible:
        warn(f"{problem}. They are taken as missing.")

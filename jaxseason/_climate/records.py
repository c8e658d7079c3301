"""The climate record of one place."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxseason._climate import columns as climate_columns
from jaxseason._climate.conversion import converted
from jaxseason._climate.netcdf import Input, Source, given_sources, is_netcdf, open_source, source_names
from jaxseason._climate.netcdf_series import netcdf_table, stacked
from jaxseason._model.errors import ModelError, unknown_name
from jaxseason._tables import places, series, units
from jaxseason._tables.cadence import is_monthly, usual_step
from jaxseason._tables.codes import Missing, given_codes, require_columns
from jaxseason._tables.dating import DateReader
from jaxseason._tables.names import key
from jaxseason._tables.places import Where
from jaxseason._tables.tables import Column, Table, listed, read_table


def read_climate(
    path: Input | Sequence[Input],
    *,
    temperature_column: str | None = None,
    rainfall_column: str | None = None,
    date_column: str | None = None,
    temperature_unit: str | None = None,
    rainfall_unit: str | None = None,
    day_first: bool | None = None,
    missing: Missing = None,
    where: Where = None,
) -> xr.Dataset:
    """Read one place's climate, by hours up to months, from a text table, a workbook, NetCDF or Zarr.

    Downloads from NASA POWER, Open-Meteo, GHCN-Daily, Meteostat and the World Bank need no options. Where
    a column, a unit or the order of day and month cannot be told, the error names the option to give.

    Args:
        path: A file, a Zarr folder or an xarray Dataset, or a list of such that hold different variables
            or different years.
        temperature_column: The name of the column of mean temperature.
        rainfall_column: The name of the column of rain.
        date_column: The name of the column of dates.
        temperature_unit: "C", "F", "K" or "0.1C". It overrides what the file says.
        rainfall_unit: "mm", "cm", "m", "in" or "0.1mm" for each row's total, or a rate such as "mm/day".
        day_first: Whether 01/02/2024 is 1 February.
        missing: Further numbers or texts that stand for no value, such as `[8888, "n.d."]`, or
            column → such codes.
        where: Column → value, to read only the rows of one place, as in `{"station": "Kano"}`. On a
            grid, `{"lat": 12, "lon": 8.5}` takes the nearest cell.

    Returns:
        A Dataset on `time` with `temperature` (°C), `rainfall` (mm/day) or both, NaN where missing.
        A month goes by its first day.
    """
    names = dict(temperature=temperature_column, rainfall=rainfall_column)
    given_units = dict(temperature=temperature_unit, rainfall=rainfall_unit)
    for variable, unit in given_units.items():
        units.require_unit(variable, unit)
    reader, codes = DateReader(False, date_column, day_first), given_codes(missing)
    sources = given_sources(path)
    tables = _tables(sources, names, given_units, date_column, places.given_choices(where))
    require_columns(codes, tables)
    parts: dict[str, list[pd.Series]] = {role: [] for role in climate_columns.VARIABLES}
    for table, chosen in zip(tables, _chosen_columns(tables, names), strict=True):
        for role, values in converted(chosen, reader.read(table), given_units, codes).items():
            parts[role].append(values)
        places.warn_of_several_places(table)
    if parts["minimum"]:
        low, high = (_joined("temperature", parts[role]) for role in climate_columns.EXTREMES)
        parts["temperature"].append(((low + high) / 2).rename(f"{low.name} and {high.name}"))
    found = {variable: _joined(variable, parts[variable]) for variable in names if parts[variable]}
    return _record(found, source_names(sources))


def _tables(
    sources: list[Source],
    names: dict[str, str | None],
    given_units: dict[str, str | None],
    date_column: str | None,
    choices: dict[str, str],
) -> list[Table]:
    """The chosen rows of each file. One without a choice's column is taken to hold that place alone."""
    whole = []
    for source in sources:
        with contextlib.ExitStack() as stack:
            whole.append(
                netcdf_table(source.file, open_source(source, stack), names, given_units, choices)
                if is_netcdf(source)
                else _text_table(source.file, [*names.values(), date_column])
            )
    whole = stacked(whole)
    for name in choices:
        if not any(table.find(name) for table in whole):
            whole[0].named(name)
    return [
        series.one_row_a_date(
            table,
            {name: value for name, value in choices.items() if table.find(name)},
            next(filter(None, map(_stated_variable, table.notes)), "value"),
            any_year=True,
        )
        for table in whole
    ]


def _text_table(file: Path, named: list[str | None]) -> Table:
    given = {key(str(name)) for name in named if name}

    def recognised(cells: list[str]) -> int:
        if sum(map(bool, cells)) < 2 or _stated_variable(cells):
            return 0
        known = series.dating_names(cells) + 3 * climate_columns.climate_names(cells)
        return known + 3 * len(given & set(map(key, cells)))

    return read_table(file, recognised, dated=True)


def _stated_variable(cells: list[str]) -> str | None:
    """What a table of year × month holds, as the World Bank states it above the header."""
    filled = [cell for cell in cells if cell]
    return filled[1] if len(filled) == 2 and key(filled[0]) == "variable" else None


def _chosen_columns(tables: list[Table], names: dict[str, str | None]) -> list[dict[str, Column]]:
    """For each table, role → column."""
    chosen = climate_columns.without_spare_extremes(
        [_columns(table, "temperature", names) | _columns(table, "rainfall", names) for table in tables],
        yield_to_means=any(column.role for table in tables for column in table.columns),  # among NetCDF files
    )
    found = {climate_columns.VARIABLES[role] for each in chosen for role in each}
    for variable, name in names.items():
        if name is not None and variable not in found:
            unknown = unknown_name("column", name, [each for table in tables for each in table.names])
            raise ModelError(f"{unknown} {climate_columns.ask_for_column(variable)}")
    for table, columns in zip(tables, chosen, strict=True):
        _require_a_variable(table, columns)
    for variable in names:
        for table in tables if variable not in found else []:
            climate_columns.warn_if_overlooked(table, variable)
    return chosen


def _columns(table: Table, variable: str, names: dict[str, str | None]) -> dict[str, Column]:
    name = names[variable]
    if name is None:
        taken = [table.find(other) for other in names.values() if other is not None]
        found = climate_columns.recognised_columns(table, variable)
        return {} if set(found.values()) & set(taken) else found
    column = table.find(name)
    return {variable: column} if column else {}


def _require_a_variable(table: Table, found: dict[str, Column]) -> None:
    if not found:
        raise ModelError(
            f"{table.file} has no values of temperature or rain under a known name. It has "
            f"{listed(table.columns)}. Name a column with temperature_column= (--temperature-column) or "
            "rainfall_column= (--rainfall-column)."
        )


def _joined(variable: str, parts: list[pd.Series]) -> pd.Series:
    """One variable from several files, which must agree in their step and wherever they overlap."""
    if len(parts) == 1:
        return parts[0]
    by_time = pd.concat(parts).groupby(level=0)
    differing = by_time.max() - by_time.min() > 1e-9
    if differing.any():
        raise ModelError(f"The files differ in {variable} on {differing.idxmax():%Y-%m-%d}. Give one place.")
    if len({"month" if is_monthly(part.index) else usual_step(part.index) for part in parts}) > 1:
        raise ModelError(f"The files give {variable} at different time steps. Give only one of them.")
    return by_time.first().rename(parts[0].name)


def _record(found: dict[str, pd.Series], source: str) -> xr.Dataset:
    frame = pd.DataFrame(found).sort_index()
    variables = {
        variable: (
            "time",
            frame[variable].to_numpy(float, copy=True),
            units.ATTRS[variable] | dict(column=values.name),
        )
        for variable, values in found.items()
    }
    return xr.Dataset(variables, dict(time=frame.index.to_numpy()), dict(source=source))

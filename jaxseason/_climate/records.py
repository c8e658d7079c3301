"""The climate record of one place."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._climate import columns as climate_columns
from jaxseason._model.errors import ModelError, unknown_name, warn
from jaxseason._tables import dates, series, units
from jaxseason._tables.cadence import DAY, is_monthly, usual_step
from jaxseason._tables.cells import FilePath, existing_files
from jaxseason._tables.tables import Column, Table, key, listed, read_table


def read_climate(
    path: FilePath | Sequence[FilePath],
    *,
    temperature_column: str | None = None,
    rainfall_column: str | None = None,
    date_column: str | None = None,
    temperature_unit: str | None = None,
    rainfall_unit: str | None = None,
    day_first: bool | None = None,
) -> xr.Dataset:
    """Read an hourly, daily or monthly climate record from a text table or an .xlsx workbook.

    Downloads from NASA POWER, Open-Meteo, GHCN-Daily, Meteostat and the World Bank need no options. Where
    a column, a unit or the order of day and month cannot be told, the error names the option to give.

    Args:
        path: A file, or a list of files that hold different variables or different years.
        temperature_column: The name of the column of mean temperature.
        rainfall_column: The name of the column of rain.
        date_column: The name of the column of dates.
        temperature_unit: "C", "F", "K" or "0.1C". It overrides what the file says.
        rainfall_unit: "mm", "cm", "m", "in" or "0.1mm" for each row's total, or a rate such as "mm/day".
        day_first: Whether 01/02/2024 is 1 February.

    Returns:
        A Dataset on `time` with `temperature` (°C), `rainfall` (mm/day) or both, NaN where missing.
        A month goes by its first day.
    """
    names = dict(temperature=temperature_column, rainfall=rainfall_column)
    given_units = dict(temperature=temperature_unit, rainfall=rainfall_unit)
    for variable, unit in given_units.items():
        units.require_unit(variable, unit)
    tables = [_climate_table(file, names, date_column) for file in existing_files(path)]
    parts: dict[str, list[pd.Series]] = {variable: [] for variable in names}
    for table, chosen in zip(tables, _chosen_columns(tables, names), strict=True):
        times = _times(table, date_column, day_first)
        for variable, columns in chosen.items():
            parts[variable].append(_converted(variable, columns, times, given_units[variable]))
    return _record({variable: _joined(variable, each) for variable, each in parts.items() if each}, tables)


def _climate_table(file: FilePath, names: dict[str, str | None], date_column: str | None) -> Table:
    given = {key(str(name)) for name in (*names.values(), date_column) if name}

    def recognised(cells: list[str]) -> int:
        if sum(map(bool, cells)) < 2 or _stated_variable(cells):
            return 0
        known = series.dating_names(cells) + 3 * climate_columns.climate_names(cells)
        return known + 3 * len(given & set(map(key, cells)))

    table = read_table(file, recognised)
    return series.with_months_in_rows(
        table, next(filter(None, map(_stated_variable, table.preamble)), "value")
    )


def _stated_variable(cells: list[str]) -> str | None:
    """What a table of year × month holds, as the World Bank states it above the header."""
    filled = [cell for cell in cells if cell]
    return filled[1] if len(filled) == 2 and key(filled[0]) == "variable" else None


def _chosen_columns(tables: list[Table], names: dict[str, str | None]) -> list[dict[str, list[Column]]]:
    chosen = [{variable: _columns(table, variable, names) for variable in names} for table in tables]
    for variable, name in names.items():
        if name is not None and not any(each[variable] for each in chosen):
            unknown = unknown_name("column", name, [each for table in tables for each in table.names])
            raise ModelError(f"{unknown} {climate_columns.ask_for_column(variable)}")
    for table, found in zip(tables, chosen, strict=True):
        _require_a_variable(table, found)
    for variable in names:
        for table in tables if not any(each[variable] for each in chosen) else []:
            climate_columns.warn_if_overlooked(table, variable)
    return [{variable: columns for variable, columns in each.items() if columns} for each in chosen]


def _columns(table: Table, variable: str, names: dict[str, str | None]) -> list[Column]:
    name = names[variable]
    if name is None:
        taken = [table.find(other) for other in names.values() if other is not None]
        found = climate_columns.recognised_columns(table, variable)
        return [] if set(found) & set(taken) else found
    column = table.find(name)
    return [column] if column else []


def _require_a_variable(table: Table, found: dict[str, list[Column]]) -> None:
    if not any(found.values()):
        raise ModelError(
            f"{table.file} has no values of temperature or rain under a known name. It has "
            f"{listed(table.columns)}. Name a column with temperature_column= (--temperature-column) or "
            "rainfall_column= (--rainfall-column)."
        )


def _times(table: Table, date_column: str | None, day_first: bool | None) -> pd.DatetimeIndex:
    column = dates.date_column(table) if date_column is None else table.named(date_column)
    times = dates.read_dates(column, day_first) if column else dates.dates_from_parts(table)
    return dates.with_time_of_day(table, _times_without_a_year(table) if times is None else times)


def _times_without_a_year(table: Table) -> pd.DatetimeIndex:
    """The dates of twelve monthly means, or of one year of numbered days."""
    ordinal = table.first(dates.DAY_OF_YEAR)
    is_leap = ordinal is not None and "366" in ordinal.texts
    table.add("year", ["2000" if is_leap else series.ANY_YEAR] * len(table.lines))
    times = dates.dates_from_parts(table)
    if times is not None:
        return times
    if named := table.first(dates.DATE):
        return dates.read_dates(named)  # to name the cell that is no date
    raise ModelError(
        f"{table.file} has no dates under a known name. It has {listed(table.columns[:-1])}. Name the column "
        "with date_column= (--date-column), or give columns called year, month and day."
    )


def _converted(variable: str, columns: list[Column], times: pd.DatetimeIndex, unit: str | None) -> pd.Series:
    """The mean of the columns, in °C or mm/day."""
    converted = [_in_standard_unit(variable, column, times, unit) for column in columns]
    return (
        pd.concat(converted, axis=1)
        .mean(axis=1, skipna=False)
        .rename(" and ".join(column.name for column in columns))
    )


def _in_standard_unit(variable: str, column: Column, times: pd.DatetimeIndex, unit: str | None) -> pd.Series:
    file, raw = column.table.file, climate_columns.read_values(column, variable)
    if np.isnan(raw).all():
        raise ModelError(f"{file}: every value of {column.name!r} is missing. Remove the column, or fill it.")
    values, step = series.with_step(column.table, series.dated(column, times, raw))
    if step is not None and step > 31 * DAY:
        raise ModelError(f"{file} has a row every {step.days} days. Give daily or monthly values.")
    unit = unit or climate_columns.unit_of(column, variable, raw, step)
    if variable == "temperature":
        return _plausible(variable, column, unit, units.to_celsius(values, unit))
    month = values.index.days_in_month.to_numpy()
    rain = units.to_mm_a_day(values, unit, month if step is None else step / DAY, month)
    if rain.index[-1] - rain.index[0] >= 330 * DAY and rain.mean() > units.WETTEST_MEAN:
        problem = (
            f"read in {unit}, {column.name!r} averages {rain.mean():.0f} mm/day, more than any place has"
        )
        raise ModelError(f"{file}: {problem}. {units.ask_for_unit(variable)}")
    return _plausible(variable, column, unit, rain, is_brief=step is not None and step < DAY)


def _plausible(
    variable: str, column: Column, unit: str, values: pd.Series, is_brief: bool = False
) -> pd.Series:
    """A rare impossible value is dropped with a warning. Many mean that the unit is wrong."""
    low, high = units.PLAUSIBLE[variable]
    wrong = (values < low) | (values > high * (10 if is_brief else 1))  # a cloudburst outdoes any whole day
    if not wrong.any():
        return values
    first = f"{values[wrong].iloc[0]:g} {units.ATTRS[variable]['units']} on {wrong.idxmax():%Y-%m-%d}"
    problem = f"{column.table.file}: read in {unit}, {column.name!r} has {wrong.sum()} impossible values"
    if wrong.sum() > max(1, 0.01 * values.count()):
        remedy = f"Empty those cells, or check the unit. {units.ask_for_unit(variable)}"
        raise ModelError(f"{problem}, such as {first}. {remedy}")
    warn(f"{problem}, such as {first}. They are taken as missing.")
    return values.mask(wrong)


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


def _record(found: dict[str, pd.Series], tables: list[Table]) -> xr.Dataset:
    frame = pd.DataFrame(found).sort_index()
    variables = {
        variable: (
            "time",
            frame[variable].to_numpy(float, copy=True),
            units.ATTRS[variable] | dict(column=values.name),
        )
        for variable, values in found.items()
    }
    source = ", ".join(table.file.name for table in tables)
    return xr.Dataset(variables, dict(time=frame.index.to_numpy()), dict(source=source))

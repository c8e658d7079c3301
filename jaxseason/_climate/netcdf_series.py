"""One place's series in a NetCDF file, as a table."""

import calendar
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._climate import accumulation, cell_methods, netcdf, netcdf_time
from jaxseason._climate.columns import VARIABLES, ask_for_column
from jaxseason._climate.netcdf_places import one_place
from jaxseason._climate.netcdf_variables import find_variables, validator
from jaxseason._model.errors import ModelError
from jaxseason._tables import places, series, units
from jaxseason._tables.date_parts import ANY_YEAR
from jaxseason._tables.files import require_few_bytes, require_few_cells
from jaxseason._tables.names import key
from jaxseason._tables.tables import Column, Table

_ROW_WORD = "time step"


def netcdf_table(
    file: Path,
    whole: xr.Dataset,
    names: Mapping[str, str | None],
    given_units: Mapping[str, str | None],
    choices: Mapping[str, str],
) -> Table:
    """The times and the variables, as columns. Only the chosen place is read."""
    with netcdf.reading(file):
        whole = _with_time_as_an_axis(netcdf_time.with_lone_time_as_an_axis(whole))
        found = _variables(file, whole, names)
        dim = _time_dimension(file, whole[list(found.values())])
        dataset, chosen = one_place(file, whole, list(found.values()), dim, choices)
        require_few_cells(file, dataset.sizes[dim] * (1 + len(found)))
        require_few_bytes(file, sum(dataset[name].nbytes for name in (dim, *found.values())))
        table, days = _dated_table(file, dataset, dim)
        times, many = table.columns[0].texts, netcdf_time.spans_years(str(file), dataset, dim)
        for role, name in found.items():
            array, variable = dataset[name], VARIABLES[role]
            values = _values(array)
            unit = given_units[variable] or _unit_of_running_total(array, values, times, days)
            unit = unit or cell_methods.stated_unit(
                f"{file}: {name!r}", array, variable, days, of_many_years=many
            )
            values = validator(array, variable, unit)(values)
            if chosen and np.isnan(values).all() and whole[name].size > values.size:
                raise ModelError(
                    f"{file}: {name!r} has no value at that place, as where the sea is masked. Choose one "
                    "nearby with where= (--where)."
                )
            cells = [f"{value:.16e}" if math.isfinite(value) else "" for value in values.tolist()]
            table.columns.append(Column(table, name, cells, unit, role=role))
        for name, value in chosen.items():
            table.add(name, [value] * len(table.lines))
    return table if all(times) else table.taking([row for row, time in enumerate(times) if time])


def stacked(tables: list[Table]) -> list[Table]:
    """NetCDF files of the same variables as one table: a file may hold a single time, or a dry month."""
    groups: dict[object, list[Table]] = {}
    for table in tables:
        heading = tuple((column.name, column.unit, column.role) for column in table.columns)
        groups.setdefault(heading if table.row_word == _ROW_WORD else table, []).append(table)
    return [group[0] if len(group) == 1 else _stack(group) for group in groups.values()]


def _stack(tables: list[Table]) -> Table:
    first, *others = tables = sorted(tables, key=lambda table: table.columns[0].texts[:1])
    lines = list(range(1, 1 + sum(len(table.lines) for table in tables)))
    whole = dataclasses.replace(first, file=Path(f"{first.file} with {len(others)} more"), lines=lines)
    require_few_cells(whole.file, len(lines) * len(first.columns))
    whole.columns = [
        dataclasses.replace(
            column, table=whole, texts=[text for each in tables for text in each.columns[at].texts]
        )
        for at, column in enumerate(first.columns)
    ]
    return whole


def _values(array: xr.DataArray) -> np.ndarray:
    values = array.to_numpy().ravel()
    # By way of its shortest decimal, a float32 such as -99.9 still equals the code.
    return (values.astype(str) if values.dtype.itemsize == 4 else values).astype(float)


def _unit_of_running_total(
    array: xr.DataArray, values: np.ndarray, times: list[str], days: float
) -> str | None:
    """A length leaves no doubt about its span of time, if the values add up within each day."""
    unit = str(array.attrs.get("units"))
    if days >= 1 or not units.is_unit("rainfall", unit) or units.rain_span(unit) != "row":
        return None
    rain = series.by_date(pd.DatetimeIndex(times), values * units.size("rainfall", unit)).dropna()
    cycles = accumulation.likely_cycles(rain)
    return unit if cycles and cycles.are_proven else None


def _variables(file: Path, dataset: xr.Dataset, names: Mapping[str, str | None]) -> dict[str, str]:
    """Role → its name in the file. One that the user named may be in another file."""
    own = {key(str(name)): str(name) for name in dataset.data_vars}
    found = {variable: own[key(str(name))] for variable, name in names.items() if key(str(name)) in own}
    for variable in (variable for variable, name in names.items() if name is None):
        found |= find_variables(
            str(file), dataset.drop_vars(found.values()), variable, ask_for_column(variable)
        )
    if not found:
        raise ModelError(
            f"{file} has no temperature or rain under that or a known name. It has "
            f"{places.quoted(own.values())}. Name one with temperature_column= (--temperature-column) or "
            "rainfall_column= (--rainfall-column)."
        )
    return {role: found[role] for role in VARIABLES if role in found}


def _with_time_as_an_axis(dataset: xr.Dataset) -> xr.Dataset:
    """Station files often number their observations, and keep the time in a variable."""
    if "time" in dataset.dims or "time" not in dataset.variables or dataset["time"].ndim != 1:
        return dataset
    (dim,) = dataset["time"].dims
    return dataset if netcdf_time.is_dated(dataset[dim]) else dataset.swap_dims({dim: "time"})


def _time_dimension(file: Path, dataset: xr.Dataset) -> str:
    shared = [str(dim) for dim in dataset.dims if all(dim in each.dims for each in dataset.values())]
    dated = [dim for dim in shared if netcdf_time.is_dated(dataset[dim])]
    found = dated or [dim for dim in shared if dim.lower() in ("month", "months", "time", "t")]
    if not found or not max(dataset.sizes[dim] for dim in found):
        raise ModelError(f"{file} has no axis of time. Give it one with units like 'days since 2000-01-01'.")
    return max(found, key=dataset.sizes.__getitem__)


def _dated_table(file: Path, dataset: xr.Dataset, dim: str) -> tuple[Table, float]:
    """A table with the start of each row's interval, and about how many days a row lasts."""
    what, time = f"{file}: {dim!r}", dataset[dim]
    table = Table(file, list(range(1, time.size + 1)), [], "", True, row_word=_ROW_WORD)
    if not netcdf_time.counts_months(time) and not netcdf_time.spans_years(what, dataset, dim):
        starts, days = _starts(what, dataset, time)
        if not 27 <= days <= 32:
            table.add("time", _date_cells(starts), aliases=(dim,))
            return table, days
    months = netcdf_time.read_months(what, dataset, dim)
    years = months.years
    if years is None or (years.max() < 1000 and time.size <= 12):
        years = np.full(time.size, ANY_YEAR)
    table.add(
        "time", [f"{y:04}-{m:02}-01" for y, m in zip(years, months.numbers, strict=True)], aliases=(dim,)
    )
    return table, 30


def _starts(what: str, dataset: xr.Dataset, time: xr.DataArray) -> tuple[np.ndarray, float]:
    bounds = netcdf_time.bounds_of(dataset, time)
    starts = netcdf_time.as_dates(what, time, time.to_numpy() if bounds is None else bounds[:, 0])
    first = np.sort(starts[:1000])
    gaps = netcdf_time.days_spanned(np.stack([first[:-1], first[1:]], 1))
    return starts, float(np.percentile(gaps[gaps > 0], 50, method="lower")) if np.any(gaps > 0) else 1.0


def _date_cells(dates: np.ndarray) -> list[str]:
    """To the minute, since times in days or in float32 fall just short of the hour.

    A day that the real calendar lacks gets an empty cell. A year of 360 days is stretched over the real one.
    """
    parts = [(d.year, d.month, d.day, 3600 * d.hour + 60 * d.minute + d.second) for d in dates]
    years, months, days, seconds = np.array(parts).T
    is_stretched = dates[0].calendar == "360_day"
    if years.max() < 1000 and np.ptp(years) == 0:  # the days of a climatology
        years[:] = ANY_YEAR - (np.any((months == 2) & (days == 29)) and not is_stretched)
    if is_stretched:
        lengths = 365 + np.array([calendar.isleap(year) for year in years])
        months, days = 1, 1 + ((30 * (months - 1) + days - 0.5) * lengths / 360).astype(int)
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    midnights = firsts + (days - 1).astype("timedelta64[D]")
    times = midnights + ((seconds + 30) // 60).astype("timedelta64[m]")
    exists = midnights < firsts + np.timedelta64(1, "M")
    return np.where(is_stretched | exists, times.astype(str), "").tolist()

"""One place's series in a NetCDF file, as a table."""

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxseason._climate import cell_methods, netcdf, netcdf_time
from jaxseason._model.errors import ModelError
from jaxseason._tables import places, units
from jaxseason._tables.date_parts import ANY_YEAR
from jaxseason._tables.files import require_few_bytes, require_few_cells
from jaxseason._tables.names import key
from jaxseason._tables.tables import Column, Table


def netcdf_table(
    file: Path,
    names: Mapping[str, str | None],
    given_units: Mapping[str, str | None],
    choices: Mapping[str, str],
) -> Table:
    """The times and the variables, as columns. Only the chosen place is read."""
    with contextlib.ExitStack() as stack, netcdf.reading(file):
        whole = _with_time_as_an_axis(netcdf.open_netcdf(file, stack))
        found = _variables(file, whole, names)
        dim = _time_dimension(file, whole[list(found.values())])
        dataset, chosen = _one_place(file, whole, list(found.values()), dim, choices)
        require_few_cells(file, dataset.sizes[dim] * (1 + len(found)))
        require_few_bytes(file, sum(dataset[name].nbytes for name in (dim, *found.values())))
        table, days = _dated_table(file, dataset, dim)
        many = netcdf_time.spans_years(str(file), dataset, dim)
        for variable, name in found.items():
            array, what = dataset[name], f"{file}: {name!r}"
            unit = given_units[variable] or cell_methods.stated_unit(
                what, array, variable, days, of_many_years=many
            )
            table.columns.append(Column(table, name, _cells(array), unit, role=variable))
        for name, value in chosen.items():
            table.add(name, [value] * len(table.lines))
    return table


def _cells(array: xr.DataArray) -> list[str]:
    values = array.to_numpy().ravel()
    # By way of its shortest decimal, a float32 such as -99.9 still equals the code.
    values = (values.astype(str) if values.dtype.itemsize == 4 else values).astype(float)
    return [f"{value:.16e}" if math.isfinite(value) else "" for value in values.tolist()]


def _variables(file: Path, dataset: xr.Dataset, names: Mapping[str, str | None]) -> dict[str, str]:
    """Variable → its name in the file. One that the user named may be in another file."""
    own = {key(str(name)): str(name) for name in dataset.data_vars}
    found = {variable: own[key(str(name))] for variable, name in names.items() if key(str(name)) in own}
    for variable in (variable for variable, name in names.items() if name is None):
        remedy = f"Name it with {variable}_column= (--{variable}-column)."
        place = netcdf.find_variable({file: dataset.drop_vars(found.values())}, variable, None, remedy)
        found |= {variable: place[1]} if place else {}
    if not found:
        raise ModelError(
            f"{file} has no temperature or rain under that or a known name. It has "
            f"{places.quoted(own.values())}. Name one with temperature_column= (--temperature-column) or "
            "rainfall_column= (--rainfall-column)."
        )
    return {variable: found[variable] for variable in units.ATTRS if variable in found}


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


def _one_place(
    file: Path, dataset: xr.Dataset, variables: list[str], time: str, choices: Mapping[str, str]
) -> tuple[xr.Dataset, dict[str, str]]:
    """The dataset at the chosen labels, and the choices that it has a variable for."""
    own = {key(str(name)): name for name in (*dataset.dims, *dataset.variables)}
    chosen = {name: value for name, value in choices.items() if key(name) in own}
    for name, value in chosen.items():
        labels = dataset[own[key(name)]]
        if labels.ndim > 1 or time in labels.dims:
            raise ModelError(f"{file}: {name!r} does not label places. Name another with where= (--where).")
        rows = places.matching_rows(_labels(labels), value, f"{file}: {name!r}")
        dataset = dataset.isel(dict.fromkeys(labels.dims, rows))
    several = [str(dim) for dim, size in dataset[variables].sizes.items() if dim != time and size != 1]
    if several:
        raise _several_places(file, dataset, several)
    return dataset, chosen


def _labels(array: xr.DataArray) -> list[str]:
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
            if each.dims == (dim,) and each.dtype.kind in "OSU"
        )
        name = str(next(named, dim))
        labels[name] = _labels(dataset[name]) or [""]
    held = ", and ".join(f"{name!r} holds {places.quoted(texts)}" for name, texts in labels.items())
    option = places.as_option({name: texts[0] for name, texts in labels.items()})
    return ModelError(
        f"{file} has several series: {held}. Choose one, as with {option}. "
        "A whole monthly grid is read by js.read_climatology (jaxseason map)."
    )


def _dated_table(file: Path, dataset: xr.Dataset, dim: str) -> tuple[Table, float]:
    """A table with the start of each row's interval, and about how many days a row lasts."""
    what, time = f"{file}: {dim!r}", dataset[dim]
    table = Table(file, list(range(1, time.size + 1)), [], "", True, row_word="time step")
    if not netcdf_time.counts_months(time) and not netcdf_time.spans_years(what, dataset, dim):
        starts, days = _starts(what, dataset, time)
        if not 27 <= days <= 32:
            table.add("time", _date_cells(what, starts), aliases=(dim,))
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


def _date_cells(what: str, dates: np.ndarray) -> list[str]:
    """To the minute, since times in days or in float32 fall just short of the hour."""
    if dates[0].calendar in ("360_day", "all_leap"):
        raise ModelError(
            f"{what} has the calendar {dates[0].calendar}, whose days have no dates. Give months."
        )
    parts = np.array([(d.year, d.month, d.day, 3600 * d.hour + 60 * d.minute + d.second) for d in dates]).T
    if parts[0].max() < 1000 and np.ptp(parts[0]) == 0:  # the days of a climatology
        parts[0] = ANY_YEAR - np.any((parts[1] == 2) & (parts[2] == 29))
    months = (12 * (parts[0] - 1970) + parts[1] - 1).astype("datetime64[M]").astype("datetime64[m]")
    minutes = 1440 * (parts[2] - 1) + (parts[3] + 30) // 60
    return (months + minutes.astype("timedelta64[m]")).astype(str).tolist()

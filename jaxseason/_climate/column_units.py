"""The unit of a column of temperature or rain: what the file states, or what its source or values prove."""

import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxseason._climate import columns
from jaxseason._climate.readings import plain_readings
from jaxseason._model.errors import ModelError
from jaxseason._tables import codes, units
from jaxseason._tables.cadence import DAY
from jaxseason._tables.legend import Legend
from jaxseason._tables.names import key
from jaxseason._tables.tables import Column, Table

Step: TypeAlias = pd.Timedelta | None  # None for calendar months

_TENTHS = {"temperature": "0.1C", "rainfall": "0.1mm"}
_POWER_MEANS = ("prectotcorr", "prectot", "imergprectot")


class Measure(NamedTuple):
    """A cell × scale + offset is a number in the unit."""

    unit: str
    scale: float = 1.0
    offset: float = 0.0


def measure_of(
    column: Column, variable: str, values: np.ndarray, step: Step, given: dict[str, str | None]
) -> Measure:
    """`given` holds the units of the user's options, which override the file's."""
    legend = Legend(column, variable)
    stated = given[variable] or _stated_unit(column, variable, legend, step)
    if stated and not units.is_unit(variable, stated):
        raise _doubt(column, variable, f"has the unknown unit {stated!r}")
    scale, offset = (1.0, 0.0) if units.is_fraction(stated) else _packing(column, variable, legend, given)
    if stated:
        return Measure(stated, scale, offset)
    present = values[np.isfinite(values)] * scale + offset
    unit = _evident_unit(column, variable, present, step, given, is_scaled=scale != 1)
    if unit is None:
        cause = f"states no unit, and its values ({present.min():g} to {present.max():g}) fit several"
        raise ModelError(f"{_doubt(column, variable, cause)}{codes.hint_at_code(column, values)}")
    if notes := legend.unclear_notes(unit):
        raise _doubt(column, variable, f"may be what the note {notes[0][:80]!r} speaks of")
    return Measure(unit, scale, offset)


def _doubt(column: Column, variable: str, cause: str) -> ModelError:
    return ModelError(
        f"{column.table.file}: the column {column.name!r} {cause}. {units.ask_for_unit(variable)}"
    )


def _packing(
    column: Column, variable: str, legend: Legend, given: dict[str, str | None]
) -> tuple[float, float]:
    scales = legend.scales()
    if len(scales) > 1 or None in scales:
        if given[variable]:
            return 1.0, 0.0
        raise _doubt(column, variable, "has a scale in the file's notes that can be read in two ways")
    return next(iter(scales), None) or 1.0, legend.offset()


def _stated_unit(column: Column, variable: str, legend: Legend, step: Step) -> str:
    unit = _agreed_unit(column, variable, legend)
    is_total = variable == "rainfall" and units.is_unit(variable, unit) and units.rain_span(unit) == "row"
    if column.key == "prectotcorrsum":
        return re.sub(r"/day$", "", unit) or "mm"
    if column.key in _POWER_MEANS and (step is None or step == DAY):
        return f"{unit}/day" if is_total else unit or "mm/day"  # NASA POWER gives months as daily means too
    is_daily = "daily" in column.key or legend.says(r"(mean|average) daily|daily (mean|average)|per day")
    if is_total and is_daily and (step is None or step > DAY):
        raise _doubt(column, variable, "may hold each row's total or its daily mean")
    return unit


def _agreed_unit(column: Column, variable: str, legend: Legend) -> str:
    """The unit in the column's name, in the row below it, or in the notes. It may be an unknown one."""
    # A byte of another code page in place of the degree sign, as in "¡ãC", spoils nothing else.
    beside = (columns.name_and_unit(variable, column.name)[1], column.unit.strip("-"))
    written = [re.sub(r"^[^\x00-\x7f]+(?=[cf]$)", "", unit) for unit in beside if unit]
    known = [unit for unit in written if units.is_unit(variable, unit)]
    noted, about = legend.stated_units()
    if known and about != "column":  # a title may speak of other data, but seldom of tenths in passing
        noted = [unit for unit in noted if units.is_fraction(unit)]
    if len({units.size(variable, unit) for unit in known + noted}) > 1:
        raise _doubt(column, variable, f"is said to be in {' and in '.join(dict.fromkeys(known + noted))}")
    rates = [unit for unit in known + noted if variable == "rainfall" and units.rain_span(unit) != "row"]
    return next(iter(rates + known + noted + written), "")


def _evident_unit(
    column: Column,
    variable: str,
    values: np.ndarray,
    step: Step,
    given: dict[str, str | None],
    *,
    is_scaled: bool,
) -> str | None:
    if Legend(column, variable).says(
        r"imperial units|english units|us customary|units?\W+(standard|imperial)"
    ):
        return None
    if _is_whole(values) and not is_scaled:
        if _is_ghcn(column.table):
            return _TENTHS[variable] if _is_in_tenths(column.table) else None
        if _may_be_in_tenths(column.table):
            return None
    if variable == "temperature":
        return _temperature_unit(values)
    return _rain_unit(column, values, step, given["temperature"])


def _is_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1 > 0)


def _is_ghcn(table: Table) -> bool:
    station = table.first("station")
    has_code = station is not None and re.fullmatch(r"(GHCND:)?[A-Z]{2}[A-Z0-9]{9}", station.texts[0])
    return bool(has_code or table.matching("(prcp|tavg|tmax|tmin)attributes"))


def _is_in_tenths(table: Table) -> bool:
    """NOAA's station files hold whole tenths. Its order forms give °F with inches, or °C with decimals."""
    heat = [plain_readings(column) for column in table.matching("tavg|tmax|tmin")]
    rain = [plain_readings(column) for column in table.matching("prcp")]
    is_large = any(np.any(np.abs(values) > 135) for values in heat) or any(np.any(each > 0) for each in rain)
    return is_large and all(map(_is_whole, heat + rain))


def _may_be_in_tenths(table: Table) -> bool:
    """Whether these are the columns of ECA&D or KNMI, without the header block that gives their units."""
    means = [plain_readings(column) for column in table.matching("tg")]
    is_spread = any(len(each) and _is_whole(each) and np.ptp(each) > 40 for each in means)
    return is_spread or bool(table.matching("staid|souid|q(rr|tg)"))


def _temperature_unit(values: np.ndarray) -> str | None:
    """Only polar air stays below 45 °F all year. Whole numbers near 280 may be tenths of °C."""
    low, high = np.percentile(values, [1, 99])
    if high <= 45 and values.mean() <= 36:
        return None if _is_whole(values) and low < -70 else "C"
    return "K" if low >= 200 and high <= 325 and not _is_whole(values) else None


def _rain_unit(column: Column, values: np.ndarray, step: Step, temperature_unit: str | None) -> str | None:
    """Millimetres, where the source, the name or the rest of the file rules out inches, metres and rates."""
    if step is None:
        is_world_bank = column.key == "pr" and any(key(row[0]) == "variable" for row in column.table.notes)
        is_pressure = column.key in ("pr", "pre") and values.min() > max(600, 0.9 * values.max())
        return "mm" if (is_world_bank or values.mean() > units.WETTEST_MEAN) and not is_pressure else None
    if step > DAY or re.search("tp$|prectot|rate", column.key) or not _looks_like_millimetres(values, step):
        return None
    beside = _temperature_units(column.table)
    is_metric = all(units.size("temperature", unit) == 1 for unit in (*beside, temperature_unit) if unit)
    is_told = any(beside) or column.key == "rainfall" or values.max() > 25
    return "mm" if is_metric and is_told and None not in beside else None


def _looks_like_millimetres(values: np.ndarray, step: pd.Timedelta) -> bool:
    """Metres are tiny, tenths are huge, a pressure has no dry day, and a flag is 0 or 1."""
    is_tiny = 0 < values.max() < 0.5
    is_huge = len(values) >= 365 and values.mean() * (DAY / step) > units.WETTEST_MEAN
    is_never_dry = len(values) >= 3 and values.min() > 60
    is_flag = len(values) >= 20 and np.array_equal(np.unique(values), [0, 1])
    return not (is_tiny or is_huge or is_never_dry or is_flag)


def _temperature_units(table: Table) -> list[str | None]:
    """The unit of each recognised temperature in the table, None if it is unknown or scaled."""
    found: list[str | None] = []
    for column in columns.temperature_columns(table):
        if len(values := plain_readings(column)):
            try:
                measure = measure_of(column, "temperature", values, DAY, dict(temperature=None))
                found.append(measure.unit if measure.scale == 1 else None)
            except ModelError:
                found.append(None)
    return found

"""From the columns of a climate table to series in °C and mm/day."""

import numpy as np
import pandas as pd

from jaxseason._climate import accumulation, readings
from jaxseason._climate.column_units import Measure, measure_of
from jaxseason._climate.columns import VARIABLES
from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import codes, series, units
from jaxseason._tables.cadence import DAY, month_starts
from jaxseason._tables.dating import Dating
from jaxseason._tables.intervals import Intervals, read_intervals
from jaxseason._tables.tables import Column


def converted(
    chosen: dict[str, Column],
    dating: Dating,
    given_units: dict[str, str | None],
    missing: list[codes.MissingCode],
) -> dict[str, pd.Series]:
    """The series of each role's column."""
    raw = {role: _checked_values(column, VARIABLES[role], dating, missing) for role, column in chosen.items()}
    first = next(iter(chosen.values()))
    intervals = read_intervals(first.table, dating, of_totals="rainfall" in chosen)
    series.warn_of_disorder(first, dating.times, np.fmax.reduce(list(raw.values())))
    # A month from the 26th to the 25th goes by the calendar month that holds most of it.
    times = month_starts(intervals.starts + 14 * DAY) if intervals.step is None else intervals.starts
    return {
        role: series.by_date(
            times, _in_standard_unit(column, VARIABLES[role], raw[role], intervals, given_units)
        ).rename(column.name)
        for role, column in chosen.items()
    }


def _checked_values(
    column: Column, variable: str, dating: Dating, missing: list[codes.MissingCode]
) -> np.ndarray:
    values = readings.read_values(column, variable, missing)
    certain = np.where(units.is_missing_code(values), np.nan, values)
    if np.isnan(certain).all():
        raise ModelError(
            f"{column.table.file}: every value of {column.name!r} is missing. Remove the column, or fill it."
        )
    series.require_one_value_a_date(column, dating.times, certain, repeats=True)
    return values


def _in_standard_unit(
    column: Column, variable: str, raw: np.ndarray, intervals: Intervals, given_units: dict[str, str | None]
) -> np.ndarray:
    certain = np.where(units.is_missing_code(raw), np.nan, raw)
    measure = measure_of(column, variable, certain, intervals.step, given_units)

    def convert(values: np.ndarray) -> np.ndarray:
        return _convert(variable, values, measure, intervals)

    raw = readings.without_usual_codes(column, variable, raw, convert)
    amounts = _from_running_total(column, raw, measure, intervals) if variable == "rainfall" else None
    if amounts is not None:
        raw, measure = amounts, Measure("mm")
    values = _possible(column, variable, measure.unit, convert(raw), intervals)
    if variable == "rainfall":
        _require_earthly_rain(column, measure.unit, raw, values, intervals)
        codes.warn_of_suspected_code(column, np.where(np.isnan(values), np.nan, raw))
    return values


def _convert(variable: str, cells: np.ndarray, measure: Measure, intervals: Intervals) -> np.ndarray:
    values = cells * measure.scale + measure.offset
    if variable == "temperature":
        return units.to_celsius(values, measure.unit)
    return units.to_mm_a_day(values, measure.unit, intervals.days, intervals.starts.days_in_month.to_numpy())


def _from_running_total(
    column: Column, cells: np.ndarray, measure: Measure, intervals: Intervals
) -> np.ndarray | None:
    """Each row's own rain in mm, if the column adds it up."""
    totals = (cells * measure.scale + measure.offset) * units.size("rainfall", measure.unit)
    rain = series.by_date(intervals.starts, totals).dropna()
    cycles, what = accumulation.likely_cycles(rain), f"{column.table.file}: {column.name!r}"
    if cycles is None:
        return None
    if not cycles.are_proven:
        warn(
            f"{what} is read as each row's own rain, but may be a running total that starts again too seldom "
            "or too irregularly to tell. If it is, give its differences."
        )
        return None
    if cycles.broken.size:
        day = rain.index[cycles.numbers == cycles.broken[0]][0]
        warn(
            f"{what} is a running total, but falls within some of its cycles, first in that of "
            f"{day:%Y-%m-%d}. Those cycles are taken as missing. To keep them, correct the values."
        )
    return pd.Series(cycles.amounts(rain.to_numpy()), rain.index).reindex(intervals.starts).to_numpy()


def _possible(
    column: Column, variable: str, unit: str, values: np.ndarray, intervals: Intervals
) -> np.ndarray:
    """A rare impossible value is dropped with a warning. Many mean a code, or that the unit is wrong."""
    low, high = units.PLAUSIBLE[variable]
    is_brief = variable == "rainfall" and intervals.step is not None and intervals.step < DAY
    wrong = (values < low) | (values > high * (10 if is_brief else 1))  # a cloudburst outdoes any whole day
    if not wrong.any():
        return values
    row, count = int(wrong.argmax()), np.count_nonzero(~np.isnan(values))
    weather = f"{values[row]:g} {units.ATTRS[variable]['units']} on {intervals.starts[row]:%Y-%m-%d}"
    problem = column.error(row, f"in {unit} is {weather}. The column has {wrong.sum()} impossible values.")
    remedy = codes.ask_for_code(column, column.texts[row])
    if variable == "rainfall" and values[row] < 0:
        remedy = f"If it is a trace, put the line `{column.texts[row]} = trace` above the table. {remedy}"
    if wrong.sum() > max(1, 0.01 * count) or wrong.sum() == count:
        raise ModelError(f"{problem} {remedy} Or is the unit wrong? {units.ask_for_unit(variable)}")
    warn(f"{problem} They are taken as missing. {remedy}")
    return np.where(wrong, np.nan, values)


def _require_earthly_rain(
    column: Column, unit: str, raw: np.ndarray, rain: np.ndarray, intervals: Intervals
) -> None:
    times, mean = intervals.starts, np.nanmean(rain)
    if times.max() - times.min() >= 330 * DAY and mean > units.WETTEST_MEAN:
        hint = codes.hint_at_code(column, raw)
        problem = f"read in {unit}, {column.name!r} averages {mean:.0f} mm/day, more than any place has"
        raise ModelError(f"{column.table.file}: {problem}. {units.ask_for_unit('rainfall')}{hint}")

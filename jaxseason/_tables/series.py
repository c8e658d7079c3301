"""What climate records and case counts share: a dated table, with one row a date."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxseason._model.errors import warn
from jaxseason._tables import names, places
from jaxseason._tables.date_parts import ANY_YEAR
from jaxseason._tables.files import require_few_cells
from jaxseason._tables.tables import Column, Table

_MOST_PARAMETERS = 200
_INITIALS = {"y": "year", "m": "month", "d": "day", "h": "hour"}


def dating_names(cells: list[str]) -> int:
    """How many of a row's cells name a part of a date. Twelve months count as two."""
    keys = {names.bare_key(cell) for cell in cells[:200]}
    return sum(bool(re.fullmatch(names.DATING, each)) for each in keys) + 2 * _has_all_months(cells)


def _has_all_months(cells: list[str]) -> bool:
    return len(cells) >= 12 and len({names.month_number(cell) for cell in cells} - {None}) == 12


def one_row_a_date(table: Table, choices: Mapping[str, str], name: str, *, any_year: bool) -> Table:
    """The chosen rows. In a table of year × Jan … Dec, values go by their parameter's name, or by `name`."""
    table = places.chosen_rows(_with_initials_spelt_out(table), choices)
    return _with_months_in_rows(table, name, any_year) if _has_all_months(table.names) else table


def _with_initials_spelt_out(table: Table) -> Table:
    """Y, M and D are parts of a date only together."""
    if not (table.first("y") and table.first("m")) or table.first(f"{names.DATE}|{names.YEAR}"):
        return table
    spelt = table.taking(range(len(table.lines)), [])
    for column in table.columns:
        spelt.add(_INITIALS.get(column.key, column.name), column.texts, column.unit, (column.name,))
    return spelt


def _with_months_in_rows(table: Table, name: str, any_year: bool) -> Table:
    months = [column for column in table.columns if names.month_number(column.name)]
    year, parameter = table.first(f"{names.YEAR}|"), table.first("parameter|variable|element")
    labels = parameter.texts if parameter else [name] * len(table.lines)
    distinct = list(dict.fromkeys(labels))[:_MOST_PARAMETERS]
    require_few_cells(table.file, len(labels) * len(months) * len(distinct))
    rows = [row for row in range(len(labels)) for _ in months]
    kept = [each for each in table.columns if each not in (*months, year, parameter) and _is_label(each)]
    long = table.taking(rows, kept)
    if not (year or any_year):
        warn(f"{table.file} has no year, so its months are put in {ANY_YEAR}. Add a column called year.")
    numbers = np.array([names.month_number(month.name) for month in months])
    if year and numbers[0] != 1 and np.all(np.diff(numbers) % 12 == 1):
        warn(
            f"{table.file}: the months begin with {months[0].name!r}, but all are put in their row's year. "
            "If a row spans two years, give each month a row with its own year."
        )
    long.add("year", [year.texts[row] if year else str(ANY_YEAR) for row in rows])
    long.add("month", [month.name for _ in labels for month in months])
    for label in distinct:
        texts = [
            month.texts[row] if own == label else "" for row, own in enumerate(labels) for month in months
        ]
        long.add(label, texts, months[0].unit)
    return long


def _is_label(column: Column) -> bool:
    return (
        bool(re.fullmatch(f"{names.PLACE}|{names.DAY}|lat(itude)?|lon(gitude)?", column.key))
        or not column.has_numbers
    )


def require_one_value_a_date(
    column: Column, times: pd.DatetimeIndex, values: np.ndarray, *, repeats: bool
) -> None:
    """With `repeats`, a date may come again with the same value."""
    present = pd.DataFrame(dict(time=times, value=values)).dropna()
    distinct = present.drop_duplicates() if repeats else present
    clashes = distinct[distinct.time.duplicated()]
    # Clocks that go back in autumn repeat one hour a year.
    if len(clashes) > len(distinct) / 2000 or any(clashes.time.dt.hour.isin([0, *range(4, 24)])):
        row, rows = int(clashes.index[0]), present.index.to_numpy()
        first = column.table.lines[int(distinct.index[distinct.time == times[row]][0])]
        others = [each for each in column.table.columns if each is not column]
        choice = places.ask_for_one_series(column.table.taking(rows.tolist(), others), times[rows])
        problem = f"is a second value for {times[row]:%Y-%m-%d}, after line {first}."
        raise column.error(row, f"{problem} {choice or 'Keep one place, a row a date.'}")


def warn_of_disorder(column: Column, times: pd.DatetimeIndex, values: np.ndarray) -> None:
    """Rows may run forward or backward in time. One that breaks the order may have a wrong date."""
    rows = pd.DataFrame(dict(line=column.table.lines, day=times.normalize(), value=values))
    lines = rows.groupby("line", sort=False).agg(dict(day="first", value="count"))
    days = lines.day[lines.value > 0].drop_duplicates()
    rises = np.diff(days.to_numpy()) > np.timedelta64(0, "s")
    if rises.any() and not rises.all():
        at = int(np.argmax(rises != (rises.mean() >= 0.5)))
        warn(
            f"{column.table.file}, {column.table.row_word} {days.index[at + 1]}: "
            f"{days.iloc[at + 1]:%Y-%m-%d} follows {days.iloc[at]:%Y-%m-%d}, out of order. The rows are "
            "sorted by date. Check those dates, or sort the file."
        )


def by_date(times: pd.DatetimeIndex, values: np.ndarray) -> pd.Series:
    """The first value of each date, in order of time."""
    return pd.Series(values, times).groupby(level=0).first()

"""What climate records and case counts share: months in columns, one row a date, an even step."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError
from jaxseason._tables import dates
from jaxseason._tables.cadence import DAY, is_monthly, month_starts, usual_step
from jaxseason._tables.tables import Column, Table, key

ANY_YEAR = "2001"  # for a table of twelve means, which has no year


def dating_names(names: list[str]) -> int:
    """How many of a row's cells name a part of a date. Twelve months count as two."""
    pattern = "|".join([dates.DATE, dates.YEAR, dates.MONTH, dates.DAY, dates.DAY_OF_YEAR])
    keys = {key(re.sub(r"[(\[].*", "", name)) for name in names}
    return sum(bool(re.fullmatch(pattern, each)) for each in keys) + 2 * _has_all_months(names)


def _has_all_months(names: list[str]) -> bool:
    return len(names) >= 12 and len({dates.month_number(name) for name in names} - {None}) == 12


def with_months_in_rows(table: Table, name: str) -> Table:
    """A table of year × Jan … Dec as one row a month. Its values go by their parameter's name, or `name`."""
    if not _has_all_months(table.names):
        return table
    months = [column for column in table.columns if dates.month_number(column.name)]
    year, parameter = table.first(f"{dates.YEAR}|"), table.first("parameter|variable|element")
    labels = parameter.texts if parameter else [name] * len(table.lines)
    long = dataclasses.replace(table, lines=[line for line in table.lines for _ in months], columns=[])
    long.add("year", [text for text in (year.texts if year else [ANY_YEAR] * len(labels)) for _ in months])
    long.add("month", [month.name for _ in labels for month in months])
    for label in list(dict.fromkeys(labels))[:200]:
        long.add(
            label, [m.texts[row] if own == label else "" for row, own in enumerate(labels) for m in months]
        )
    return long


def dated(column: Column, times: pd.DatetimeIndex, values: np.ndarray, *, repeats: bool = True) -> pd.Series:
    """The values in order of time, one a date. With `repeats`, a date may come again with its value."""
    present = pd.DataFrame(dict(time=times, value=values)).dropna()
    present = present.drop_duplicates() if repeats else present
    clashes = present[present.time.duplicated()]
    # Clocks that go back in autumn repeat one hour a year.
    if len(clashes) > len(present) / 2000 or any(clashes.time.dt.hour.isin([0, *range(4, 24)])):
        row = int(clashes.index[0])
        first = column.table.lines[int(present.index[present.time == times[row]][0])]
        raise column.error(
            row,
            f"is a second value for {times[row]:%Y-%m-%d}, after line {first}. Keep one place, a row a date.",
        )
    return present.drop_duplicates("time").set_index("time").value.reindex(times.unique().sort_values())


def with_step(table: Table, series: pd.Series) -> tuple[pd.Series, pd.Timedelta | None]:
    """The series and the length of its intervals: None for calendar months, which go by their first day."""
    times = series.index
    if len(times) < 2:
        raise ModelError(f"{table.file} has only one date, so its time step is unknown. Give more rows.")
    if is_monthly(times):
        return series.set_axis(month_starts(times)), None
    step = usual_step(times)
    gaps = (times[1:].normalize() - times[:-1].normalize()).days

    if step > 1.5 * DAY and (uneven := np.flatnonzero(gaps % step.round("D").days)).size:
        before, after = times[uneven[0]], times[uneven[0] + 1]
        raise ModelError(
            f"{table.file}: most dates are {step.round('D').days} days apart, but {after:%Y-%m-%d} follows "
            f"{before:%Y-%m-%d}. Correct the date, or give each day, week or month a row, empty if need be."
        )
    return series, step.round("D") if step > 0.9 * DAY else step

"""Reported cases, on the model's clock."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxseason._dynamics.clock import Clock, are_dates, as_date, as_dates, increasing, new_year
from jaxseason._model.errors import ModelError, warn
from jaxseason._tables import cadence

_MOST_INTERVALS = 100_000
_INDEX = "The index of cases"


@dataclasses.dataclass(frozen=True)
class Reports:
    clock: Clock
    begin: float  # when the initial state holds
    edges: np.ndarray  # of the intervals
    counts: np.ndarray  # NaN where there is none

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.counts)


def read_reports(cases: Any, unit: str, start: Any, begin: Any) -> Reports:
    counts, clock = _counts(cases), Clock(unit, None if start is None else as_date(start))
    if are_dates(cases.index):
        dates = _dated_edges(cases.index)
        clock = clock if clock.start else Clock(unit, new_year(dates[0]))
        edges = increasing(clock.times(dates), _INDEX)
    else:
        ends = increasing(cases.index, _INDEX)
        edges = np.insert(ends, 0, _first_edge(ends))
        if ends[0] == 0 and np.isnan(counts[0]):  # as the differences of a cumulative count begin
            edges, counts = ends, counts[1:]
    _warn_of_skipped_intervals(edges, clock)
    return Reports(clock, _beginning(begin, edges[0], clock), edges, counts)


def _counts(cases: Any) -> np.ndarray:
    if not (isinstance(cases, pd.Series) and 2 <= len(cases) <= _MOST_INTERVALS):
        raise ModelError(
            f"cases must be a pandas Series of 2 to {_MOST_INTERVALS:,} counts, indexed by the time or date "
            "at which each interval ends, such as js.read_cases gives."
        )
    try:
        counts = cases.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ModelError("cases must hold numbers, and NaN where a count is missing.") from None
    if (bad := np.isinf(counts) | (counts < 0)).any():
        raise ModelError(f"cases has {counts[bad][0]:g} at {cases.index[bad][0]}. Give 0 or more, or NaN.")
    if not (counts > 0).any():
        raise ModelError("cases holds no case, so there is nothing to fit. Check the column and the dates.")
    return counts


def _first_edge(ends: np.ndarray) -> float:
    """The first interval is as long as the second. Uneven ones, such as months, begin at 0 if they can."""
    lengths = np.diff(ends)
    from_zero = not np.allclose(lengths, lengths[0]) and 0 < ends[0] <= 1.15 * lengths.max()
    return 0.0 if from_zero else ends[0] - lengths[0]


def _dated_edges(index: pd.Index) -> pd.DatetimeIndex:
    ends = as_dates(index + 1 if isinstance(index, pd.PeriodIndex) else index, _INDEX)
    if not cadence.is_monthly(ends):
        uneven = cadence.uneven_edges(ends, cadence.usual_step(ends).round("D").days)
        return ends.insert(
            0, ends[0] - (ends[1] - ends[0]) if uneven is None else uneven[uneven < ends[0]][-1]
        )
    if ends.is_month_end.all():  # pandas labels a month by its last day, which belongs to it
        ends = ends.normalize() + cadence.DAY
    return ends.insert(0, ends[0] - pd.DateOffset(months=1))


def _warn_of_skipped_intervals(edges: np.ndarray, clock: Clock) -> None:
    lengths = np.diff(edges)
    if (long := lengths > 1.75 * np.median(lengths)).any():
        warn(
            f"The count at {clock.text(edges[1:][long][0])} is taken to cover all the time since the one "
            "before, which is longer than usual. If intervals are missing, give each a row with NaN."
        )


def _beginning(begin: Any, first: float, clock: Clock) -> float:
    if begin is None:
        return float(first)
    time = (
        clock.times(as_dates([begin], "begin"))[0] if are_dates([begin]) else increasing([begin], "begin")[0]
    )
    if time > first:
        raise ModelError(
            f"The run would begin after the first interval does, at {clock.text(first)}. "
            "Begin sooner, or leave the earlier cases out."
        )
    return float(time)

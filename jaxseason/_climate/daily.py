"""A climate record as one value for each day of its whole years."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxseason._climate.mean_year import YEAR, by_date
from jaxseason._floquet import MOST_BREAKPOINTS
from jaxseason._model.errors import ModelError, warn
from jaxseason._tables.cadence import is_monthly

_LONGEST_GAP = 31  # days
_MISSING_AT_AN_END = 7  # days, which the first or last year may lack and still count as whole


class Daily(eqx.Module):
    """Values that each hold for an equal part of the period.

    It declares no `jumps`: the engine finds those of `floor`, and a list would be read at each evaluation.
    """

    values: np.ndarray | jax.Array
    period: np.ndarray | jax.Array

    def __call__(self, t: ArrayLike) -> np.ndarray | jax.Array:
        xp = jnp if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((t, self))) else np
        count = len(self.values)
        day = xp.floor(xp.asarray(t) * (count / self.period)).astype(np.int32) % count
        return xp.take(self.values, day, mode="clip")


def whole_years(record: Mapping[str, pd.Series]) -> tuple[range, dict[str, np.ndarray]]:
    """The calendar years that every variable covers, and each variable's 365 values for each of them."""
    days = {name: _days(name, series) for name, series in record.items()}
    first, last = max(x.index[0] for x in days.values()), min(x.index[-1] for x in days.values())
    slack = np.timedelta64(_MISSING_AT_AN_END + 1, "D")
    years = range((first - slack).year + 1, (last + slack).year)
    if not years:
        spans = "; ".join(
            f"{name} from {_text(x.index[0])} to {_text(x.index[-1])}" for name, x in days.items()
        )
        raise ModelError(
            f"The record holds no whole year from January to December: it has {spans}. "
            "Give a longer record, or use its mean year."
        )
    if YEAR * len(years) > MOST_BREAKPOINTS:
        raise ModelError(
            f"The record has {len(years):,} whole years, and a period may have at most "
            f"{MOST_BREAKPOINTS:,} jumps, one for each day. Give at most {MOST_BREAKPOINTS // YEAR:,} years."
        )
    dates = _calendar(years)
    values = {name: _filled(name, series.reindex(dates)) for name, series in days.items()}
    unused = max(((x.index.year < years[0]) | (x.index.year > years[-1])).sum() for x in days.values())
    if unused > _MISSING_AT_AN_END:
        warn(f"Only whole years are used, {span_text(years)}. That leaves out {unused:,} days of the record.")
    return years, values


def span_text(years: range) -> str:
    return f"{years[0]} to {years[-1]}" if len(years) > 1 else str(years[0])


def _text(date: pd.Timestamp) -> str:
    return str(date.to_datetime64().astype("M8[D]"))


def _days(name: str, series: pd.Series) -> pd.Series:
    """Hours are averaged, and a longer row gives its value to each of its days."""
    if is_monthly(series.index):
        months = series.index.to_numpy().astype("M8[M]")
        dates = np.arange(months[0], months[-1] + np.timedelta64(1, "M"), dtype="M8[D]")
        by_month = pd.Series(series.to_numpy(), months.astype(int))
        days = by_month.reindex(dates.astype("M8[M]").astype(int)).set_axis(pd.DatetimeIndex(dates)).dropna()
    else:
        days = by_date(series) if len(series) else series
    if days.empty:
        raise ModelError(f"The record has no whole day of {name}. Give a record that covers a year or more.")
    return days.set_axis(days.index.as_unit("s"))


def _calendar(years: range) -> pd.DatetimeIndex:
    """Without 29 February, so that each year meets the model's own seasons on the same dates."""
    first, end = (np.datetime64(f"{year:04}") for year in (years.start, years.stop))
    dates = pd.DatetimeIndex(np.arange(first, end, dtype="M8[D]"))
    return dates[(dates.month != 2) | (dates.day != 29)]


def _filled(name: str, days: pd.Series) -> np.ndarray:
    values, missing = days.to_numpy(float, copy=True), days.isna().to_numpy()
    if not missing.any():
        return values
    begins, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    longest = (ends - begins).argmax()
    gap = f"from {_text(days.index[begins[longest]])} to {_text(days.index[ends[longest] - 1])}"
    if (ends - begins).max() > _LONGEST_GAP:
        raise ModelError(
            f"The record has no {name} {gap}, and only a gap of up to {_LONGEST_GAP} days is filled. Fill "
            "it, give only the years before or after it, or use the mean year."
        )
    holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    if name == "temperature":
        values[holes], filling = np.interp(holes, known, values[known], period=len(values)), "straight lines"
    else:  # a line would stretch one storm over the whole gap
        values[holes], filling = _usual(values)[holes % YEAR], "the season's mean"
    warn(
        f"The record lacks the {name} of {len(holes):,} of its {len(values):,} days, filled here with "
        f"{filling}. The longest gap is {gap}."
    )
    return values


def _usual(values: np.ndarray) -> np.ndarray:
    """For each day of the year, the mean over all years of the days around it, which span any gap."""
    table, reach = values.reshape(-1, YEAR), _LONGEST_GAP // 2 + 1
    sums, counts = (
        np.convolve(np.pad(x.sum(0), reach, "wrap"), np.ones(2 * reach + 1), "valid")
        for x in (np.nan_to_num(table), ~np.isnan(table))
    )
    return sums / counts

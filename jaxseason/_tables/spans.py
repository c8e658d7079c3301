"""Rows of mixed lengths of time, such as yearly totals among monthly ones."""

import numpy as np
import pandas as pd

from jaxseason._model.errors import ModelError
from jaxseason._tables import names, places
from jaxseason._tables.cadence import DAY, days_between
from jaxseason._tables.tables import Table

YEARLY = "the rows are yearly, and seasons need months or finer. Give a row for each month, week or day."

_DAYS_OF_WORD = dict(day=1, daily=1, week=7, weekly=7, month=30, monthly=30, quarter=91, quarterly=91)
_DAYS_OF_WORD |= dict(year=365, yearly=365, annual=365)
_SPANS = {"a day": (1, 1), "a week": (7, 7), "a month": (28, 31), "a quarter": (89, 92), "a year": (364, 366)}


def span_in_words(days: float) -> str:
    return next((words for words, (low, high) in _SPANS.items() if low <= days <= high), f"{days:.0f} days")


def require_one_resolution(table: Table) -> None:
    """Refuse a table in which a column calls some rows weekly, say, and others monthly."""
    for column in table.columns:
        if names.key(column.texts[0]) in _DAYS_OF_WORD:
            days = {text: _DAYS_OF_WORD.get(names.key(text), 0) for text in set(column.texts)}
            if all(days.values()) and len(set(days.values())) > 1:
                lengths = np.array([days[text] for text in column.texts])
                raise _mixed(table, lengths, lengths != _usual(lengths))


def usual_length(table: Table, firsts: pd.DatetimeIndex, lasts: pd.DatetimeIndex) -> int | None:
    """The days from a row's first day to its last, both counted, which must be much the same in all rows."""
    lengths = days_between(firsts, lasts) + 1
    is_stated = lengths > 0
    if not is_stated.any():
        return None
    usual = _usual(lengths[is_stated])
    is_long, is_short = lengths > max(1.4 * usual, 2), is_stated & (lengths < 0.7 * usual) & (usual > 2)
    is_rest_of_year = (lasts.is_year_end | firsts.is_year_start) & (usual <= 16)
    is_odd = (is_long & ~_is_slip(firsts, lasts, usual)) | (is_short & ~is_rest_of_year)
    if is_odd.any():
        raise _mixed(table, lengths, is_odd)
    return int(usual)


def _usual(lengths: np.ndarray) -> float:
    """The middle one of the lengths that are of use, a month or less, even if yearly rows are more."""
    usable = lengths[lengths <= 32]
    return float(np.percentile(usable if len(usable) else lengths, 50, method="lower"))


def _is_slip(firsts: pd.DatetimeIndex, lasts: pd.DatetimeIndex, usual: float) -> np.ndarray:
    """Where a last day must be mistyped: the next row begins on time, and the span is no calendar period."""
    starts = firsts.dropna().unique().sort_values()
    following = starts[np.minimum(starts.searchsorted(firsts, "right"), len(starts) - 1)]
    is_on_time = np.abs(days_between(firsts, following) - usual) <= max(1, 0.1 * usual)
    is_calendar = firsts.is_month_start & (lasts.is_month_end | lasts.is_month_start)
    is_year_of_weeks = np.isin(days_between(firsts, lasts + DAY), (364, 371)) & firsts.month.isin((12, 1))
    lengths = pd.Series(days_between(firsts, lasts))
    has_twin = (lengths.groupby(firsts).transform("min") < lengths).to_numpy()  # a shorter row, begun with it
    is_slip = is_on_time & (following > firsts) & ~(is_calendar | is_year_of_weeks | has_twin)
    # The last row has no next one, but may repeat the slip of those before it.
    return is_slip | ((following == firsts) & lengths.isin(lengths[is_slip]).to_numpy())


def _mixed(table: Table, lengths: np.ndarray, is_odd: np.ndarray) -> ModelError:
    odd, wanted = int(is_odd.argmax()), int((~is_odd & (lengths > 0)).argmax())
    return ModelError(
        f"{table.file}, line {table.lines[odd]}: the row spans {span_in_words(lengths[odd])}, but that on "
        f"line {table.lines[wanted]} spans {span_in_words(lengths[wanted])}. "
        f"{places.ask_to_keep(table, ~is_odd)}"
    )


def coarser_stretch(times: pd.DatetimeIndex, step: float) -> tuple[pd.Timestamp, str] | None:
    """Where increasing times keep a longer step than their usual days, as older records do, and that step."""
    gaps, earlier = days_between(times[:-1], times[1:]), times[:-1]
    keeps_its_day = (earlier.day == times[1:].day) | (earlier.is_month_end & times[1:].is_month_end)
    is_yearly = keeps_its_day & (gaps >= 365) & (gaps <= 366)
    is_alone = np.insert(gaps[:-1] >= 365, 0, True) & (earlier.is_year_start | earlier.is_year_end)
    # How many such gaps in a row are more than chance.
    runs = [
        (is_yearly & is_alone & (gaps > 2 * step), 1),
        (is_yearly & (gaps > 2 * step), 2),
        (keeps_its_day & (gaps >= 89) & (gaps <= 92) & (step < 60), 3),
        (keeps_its_day & (gaps >= 28) & (gaps <= 31) & (step < 20), 2 if step < 2 else 3),
        *(((gaps == days) & (step < 0.6 * days), 5) for days in (7, 14)),
        ((gaps == 1) & (step < 0.6), 5),
    ]
    for is_longer, count in runs:
        found = np.flatnonzero(np.convolve(is_longer, np.ones(count, int))[count - 1 :] == count)
        if found.size:
            return times[found[0]], span_in_words(gaps[found[0]])
    return None

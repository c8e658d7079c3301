"""Rain that is given as a running total, as ERA5-Land's is since midnight.

Amounts fall about as often as they rise. A running total falls only when its cycle starts again.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxseason._tables import cadence

_HOURS_OF_CYCLES = (24, 12, 6, 3)
_DIP = (0.03, 0.101)  # mm: what packing, and rounding after it, may take from a small and from a large total
_HINT, _PROOF = 8, 20  # rows that keep the rain of the row before
_MANY_RISES = 10
_MOST_BROKEN = 0.05  # of the cycles that hold rain


@dataclasses.dataclass(frozen=True)
class Cycles:
    """A guess at when the total starts again, and how the rows within its cycles fit that."""

    numbers: np.ndarray  # of each row's cycle
    is_first: np.ndarray  # whether each row begins its cycle
    is_next: np.ndarray  # whether each row comes one step after the row before
    is_daily: bool  # or shorter
    broken: np.ndarray  # the cycle of each fall
    rises: np.ndarray  # and of each rise
    kept: int  # rows that keep or add to the rain of the row before

    @property
    def are_likely(self) -> bool:
        return self.kept >= _HINT * (len(self.broken) + 1) and len(self.rises) > 2 * len(self.broken)

    @property
    def are_proven(self) -> bool:
        is_long = np.bincount(self.numbers).max() > 2  # with two rows, wet afternoons look the same
        is_whole = len(self.broken) <= _MOST_BROKEN * len(set(self.rises))
        has_rises = len(self.rises) >= (3 if self.is_daily else _MANY_RISES)
        return bool(self.kept >= _PROOF and is_long and is_whole and has_rises)

    def amounts(self, totals: np.ndarray) -> np.ndarray:
        """NaN after a gap and in a broken cycle. A dip lowers the rows before it: the last total holds."""
        level = pd.Series(totals[::-1]).groupby(self.numbers[::-1]).cummin().to_numpy()[::-1].clip(0)
        amounts = np.where(self.is_first, level, np.diff(level, prepend=np.nan))
        return np.where((self.is_first | self.is_next) & ~np.isin(self.numbers, self.broken), amounts, np.nan)


def likely_cycles(rain: pd.Series) -> Cycles | None:
    """The cycles of a series in mm, in order of time and without NaN, if it looks like a running total."""
    if len(rain) <= _HINT:
        return None
    times, totals = pd.DatetimeIndex(rain.index).round("min"), rain.to_numpy()
    step = cadence.usual_step(times)
    if cadence.is_monthly(times):
        times, step = cadence.month_starts(times), 28 * cadence.DAY
    is_next = np.insert(times[1:] - times[:-1] < 1.5 * step, 0, False)
    changes, before = np.diff(totals, prepend=totals[0]), np.insert(totals[:-1], 0, 0)
    dip = np.clip(0.1 * before, *_DIP)
    falls, rises = changes < -dip, changes > dip
    guesses = []
    for is_daily, (labels, earlier) in _labels(times, times[falls & is_next], step):
        is_within = np.insert(labels[1:] == labels[:-1], 0, False)
        numbers, kept = np.cumsum(~is_within), int(np.sum(is_within & (before > dip) & ~falls))
        evidence = numbers[is_within & falls], numbers[is_within & rises], kept
        guesses.append(Cycles(numbers, labels != earlier, is_next, is_daily, *evidence))
    best = min(guesses, key=lambda each: len(each.broken))
    # Days and months may also rise for long as a season sets in, but not in bursts.
    is_weather = step < cadence.DAY or (best.kept >= _PROOF and _are_bursts(changes[~falls], totals[rises]))
    return best if best.are_likely and is_weather else None


def _labels(
    times: pd.DatetimeIndex, falls: pd.DatetimeIndex, step: pd.Timedelta
) -> Iterator[tuple[bool, np.ndarray]]:
    """The cycle of each time and of the step before it: one for all, years, months, days or parts of days.

    Cycles begin in the month and at the hour in which most falls come.
    """
    yield False, np.zeros((2, len(times)))
    if falls.empty:
        return
    shifted = times.append(times - step) - pd.Series(falls - falls.normalize()).mode().iloc[0]
    months = (12 * shifted.year + shifted.month).to_numpy().reshape(2, -1)
    yield False, (months - np.bincount(falls.month).argmax()) // 12
    if step < 20 * cadence.DAY:
        yield False, months
    for hours in _HOURS_OF_CYCLES:
        if pd.Timedelta(hours=hours) >= 2 * step:
            yield True, shifted.floor(f"{hours}h").to_numpy().reshape(2, -1)


def _are_bursts(changes: np.ndarray, risen: np.ndarray) -> bool:
    """Whether there are many rises, which neither follow a smooth curve nor repeat from year to year."""
    is_rough = np.abs(np.diff(changes)).mean() > 0.3 * np.abs(changes).mean()
    return bool(is_rough and len(np.unique(risen)) >= max(_MANY_RISES, min(0.6 * len(risen), 50)))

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
_PROOF = 20  # rows that keep or add to the rain of the row before


@dataclasses.dataclass(frozen=True)
class Cycle:
    """A guess at when the total starts again, and how the rows within its cycles fit that."""

    starts: np.ndarray  # whether each row is the first of a cycle
    numbers: np.ndarray  # of each row's cycle
    is_next: np.ndarray  # whether each row comes one step after the row before
    falls: int
    rises: int
    kept: int

    @property
    def is_proven(self) -> bool:
        # With two rows a cycle, a climate of wet afternoons looks the same.
        is_long = np.bincount(self.numbers).max() > 2
        is_repeated = self.numbers[-1] >= 3 and self.kept < 24 * self.numbers[-1]
        return bool(
            not self.falls and self.kept >= _PROOF and is_long and self.rises >= (3 if is_repeated else 10)
        )

    def amounts(self, totals: np.ndarray) -> np.ndarray:
        """NaN after a gap. A dip lowers the rows before it, so that each cycle keeps its last total."""
        level = pd.Series(totals[::-1]).groupby(self.numbers[::-1]).cummin().to_numpy()[::-1].clip(0)
        return np.where(self.starts, level, np.where(self.is_next, np.diff(level, prepend=np.nan), np.nan))


def likely_cycle(rain: pd.Series) -> Cycle | None:
    """The cycle of a series in mm, in order of time and without NaN, if it looks like a running total."""
    if len(rain) < 10:
        return None
    times, totals = pd.DatetimeIndex(rain.index), rain.to_numpy()
    is_monthly = cadence.is_monthly(times)
    step = 28 * cadence.DAY if is_monthly else cadence.usual_step(times)
    times = cadence.month_starts(times) if is_monthly else times.round("min")
    is_next = np.insert(times[1:] - times[:-1] < 1.5 * step, 0, False)
    changes, before = np.diff(totals, prepend=totals[0]), np.insert(totals[:-1], 0, 0)
    dip = np.clip(0.1 * before, *_DIP)
    falls, rises = changes < -dip, changes > dip
    cycles = []
    for labels, earlier in zip(
        *(_labels(each, times[falls & is_next], step) for each in (times, times - step)), strict=True
    ):
        is_within = np.insert(labels[1:] == labels[:-1], 0, False)
        counts = (int(np.sum(is_within & each)) for each in (falls, rises, (before > dip) & ~falls))
        cycles.append(Cycle(labels != earlier, np.cumsum(~is_within) - 1, is_next, *counts))
    cycle = min(cycles, key=lambda each: each.falls)
    if step >= cadence.DAY and not (
        cycle.rises >= 10 and cycle.kept >= _PROOF and _is_rough(changes[~falls])
    ):
        return None
    is_likely = cycle.kept >= 8 * (cycle.falls + 1) and cycle.rises > 2 * cycle.falls
    return cycle if is_likely else None


def _labels(times: pd.DatetimeIndex, falls: pd.DatetimeIndex, step: pd.Timedelta) -> Iterator[np.ndarray]:
    """Each time's cycle: one for all, years, months, days, and parts of days, begun when most falls come."""
    yield np.zeros(len(times))
    if falls.empty:
        return
    shifted = times - pd.Series(falls - falls.normalize()).mode().iloc[0]
    months = (12 * shifted.year + shifted.month).to_numpy()
    yield (months - np.bincount(falls.month).argmax()) // 12
    if step < 20 * cadence.DAY:
        yield months
    for hours in _HOURS_OF_CYCLES:
        if pd.Timedelta(hours=hours) >= 2 * step:
            yield shifted.floor(f"{hours}h").to_numpy()


def _is_rough(changes: np.ndarray) -> bool:
    """Rain comes in bursts. The smooth curve of a climatology may also rise for months."""
    return bool(np.abs(np.diff(changes)).mean() > 0.3 * np.abs(changes).mean())

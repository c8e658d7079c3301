"""Closing in on R0 = 1 with many trial points a round, which cost a kernel no more than one does.

The last axis holds the trial points. The functions take NumPy arrays or traced ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_ROUNDS = 40
_ABOUT_THE_SECANT = np.array([-3e-2, -1e-3, -1e-5, 1e-5, 1e-3, 3e-2])  # in widths of the bracket
_WIDE_RATIO = 100


class Bracket(NamedTuple):
    """Two values of a parameter, and the excess R0 − 1 at each, which differs in sign."""

    low: Any
    high: Any
    at_low: Any
    at_high: Any

    @property
    def fraction(self) -> Any:
        return self.at_low / (self.at_low - self.at_high)

    @property
    def root(self) -> Any:
        return self.low + self.fraction * (self.high - self.low)

    def is_settled(self, rtol: float) -> Any:
        """Whether R0 is 1 across the bracket, as nearly as two values with errors of `rtol` can tell."""
        return abs(self.at_high - self.at_low) <= 4 * rtol

    def goes_on(self, before: "Bracket", rtol: float) -> Any:
        """A bracket stops shrinking at a jump, and where the points within it have no R0."""
        width, finest = self.high - self.low, max(1e-13, 2 * np.finfo(self.low.dtype).eps)
        shrinks = (width < 0.9 * (before.high - before.low)) & (width > finest * abs(self.low))
        return shrinks & ~self.is_settled(rtol)


def is_wide(low: Any, high: Any) -> Any:
    """Whether even steps would pass over whole decades."""
    return (low > 0) & (high >= _WIDE_RATIO * low)


def scan_points(low: Any, high: Any, count: int) -> Any:
    """Points from end to end. Over a wide range, half of them are spaced geometrically."""
    xp, wide = low.__array_namespace__(), is_wide(low, high)
    even = xp.linspace(low, high, count - count // 2)
    geometric = xp.geomspace(xp.where(wide, low, 1), xp.where(wide, high, 2), count // 2 + 2)[1:-1]
    return xp.where(wide, xp.sort(xp.concatenate([even, geometric])), xp.linspace(low, high, count))


def touching_ends(excess: Any, rtol: float) -> Any:
    """A scan's values, in which an end at which R0 is 1 counts as a crossing, if there is no other."""
    xp = excess.__array_namespace__()
    first, last = (
        xp.where(abs(excess[k]) <= rtol, -1e-30 * excess[j], excess[k]) for k, j in [(0, 1), (-1, -2)]
    )
    touching = xp.concatenate([first[None], excess[1:-1], last[None]])
    return xp.where((excess > 0).any() & (excess <= 0).any(), excess, touching)


def crossings(x: Any, excess: Any) -> tuple[Any, Bracket]:
    """For each point, whether R0 has passed 1 since the last point that had a value, and that bracket."""
    xp, index = x.__array_namespace__(), np.arange(x.shape[-1])
    valid = xp.isfinite(excess)
    last = xp.where(valid[..., None, :] & (index < index[:, None]), index, -1).max(-1)
    low, at_low = (xp.take_along_axis(values, last.clip(0), -1) for values in (x, excess))
    return valid & (last >= 0) & ((at_low > 0) != (excess > 0)), Bracket(low, x, at_low, excess)


def first_crossing(crossed: Any, brackets: Bracket) -> Bracket:
    xp, first = crossed.__array_namespace__(), crossed.argmax(-1)[..., None]
    return Bracket(*(xp.take_along_axis(part, first, -1)[..., 0] for part in brackets))


def trial_points(bracket: Bracket, count: int) -> Any:
    """Some about the secant's root, for speed, and the rest evenly spread, for safety."""
    xp = bracket.low.__array_namespace__()
    even = np.linspace(0, 1, count - len(_ABOUT_THE_SECANT) + 2)[1:-1]
    near = (bracket.fraction[..., None] + _ABOUT_THE_SECANT).clip(0, 1)
    fractions = xp.sort(xp.concatenate([xp.broadcast_to(even, (*near.shape[:-1], len(even))), near], -1))
    return bracket.low[..., None] + fractions * (bracket.high - bracket.low)[..., None]


def within(bracket: Bracket, x: Any, excess: Any) -> tuple[Any, Bracket]:
    """The `crossings` of trial points together with the bracket's ends."""
    xp, ends = x.__array_namespace__(), Bracket(*(part[..., None] for part in bracket))
    return crossings(
        xp.concatenate([ends.low, x, ends.high], -1), xp.concatenate([ends.at_low, excess, ends.at_high], -1)
    )


def close_in(excess: Callable[[Any, Any], Any], brackets: Bracket, count: int, rtol: float) -> Bracket:
    """Narrow a row of brackets on the host. `excess(rows, x)` gives R0 − 1 at `count` points of each row."""
    parts, rows = np.array(brackets, float), np.flatnonzero(~brackets.is_settled(rtol))
    for _ in range(MOST_ROUNDS):
        if not len(rows):
            break
        before = Bracket(*parts[:, rows])
        x = trial_points(before, count)
        found = excess(rows, x)
        parts[:, rows] = after = first_crossing(*within(before, x, found))
        # Flagged points are the slowest, and nearer to a jump there are only more of them.
        jumping = abs(after.at_high - after.at_low) > 0.9 * abs(before.at_high - before.at_low)
        rows = rows[after.goes_on(before, rtol) & ~(jumping & np.isnan(found).any(-1))]
    return Bracket(*parts)

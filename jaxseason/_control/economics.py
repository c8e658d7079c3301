"""Dominance, and incremental cost-effectiveness ratios."""

import numpy as np

_TIE = 1e-3  # relative. A search settles the parts of a cost less well than their sum


def ratios(spending: np.ndarray, infections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each strategy's ICER against the next less effective undominated one, and whether it is dominated."""
    points = np.column_stack([spending, infections])
    frontier: list[int] = []
    for index in sorted(_unbeaten(points), key=lambda index: spending[index]):
        while len(frontier) > 1 and _icer(*points[frontier[-2:]]) > _icer(
            points[frontier[-1]], points[index]
        ):
            frontier.pop()  # a mix of its neighbours does better
        frontier.append(index)
    icer = np.full(len(points), np.nan)
    icer[frontier[1:]] = _icer(points[frontier[:-1]].T, points[frontier[1:]].T)
    return icer, ~np.isin(np.arange(len(points)), frontier)


def _icer(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (after[0] - before[0]) / (before[1] - after[1])


def _unbeaten(points: np.ndarray) -> list[int]:
    """Those that no other matches in both columns. Of two that tie, the first stays."""

    def matches(one: int, other: int) -> bool:
        return bool((points[one] <= points[other] + _TIE * np.abs(points[other])).all())

    kept: list[int] = []
    for index in range(len(points)):
        if not any(matches(other, index) for other in kept):
            kept = [*(other for other in kept if not matches(index, other)), index]
    return kept

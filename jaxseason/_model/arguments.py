"""Checks of the arguments that verbs of several topics take."""

import numbers
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxseason._model.errors import ModelError


def require_count(name: str, count: object, fewest: int, most: int) -> None:
    if not (isinstance(count, numbers.Integral) and fewest <= int(count) <= most):
        raise ModelError(f"{name} must be a whole number from {fewest:,} to {most:,}, not {count!r}.")


def require_named_bounds(role: str, bounds: object) -> None:
    if not (isinstance(bounds, Mapping) and bounds and all(isinstance(name, str) for name in bounds)):
        raise ModelError(f"{role} must be a dict of name → (low, high), with at least one name.")


def checked_bounds(name: str, bounds: Iterable[ArrayLike]) -> tuple[float, float]:
    """(low, high) of a parameter that is one number."""
    low, high = checked_entry_bounds(name, bounds, ()).ravel().tolist()
    return low, high


def checked_entry_bounds(
    name: str, bounds: Iterable[ArrayLike], shape: tuple[int, ...]
) -> NDArray[np.float64]:
    """A row of lows and a row of highs, with a column for each entry of an array of this shape."""
    try:
        ends = [] if isinstance(bounds, str) else [np.asarray(end, float) for end in bounds]
        low, high = (np.broadcast_to(end, shape).ravel() for end in (ends if shape else np.ravel(ends)))
    except (TypeError, ValueError):
        low = high = np.array([np.nan])
    with np.errstate(over="ignore", invalid="ignore"):
        width = high - low
    if not (np.isfinite(width) & (width > 0)).all():
        raise ModelError(
            f"The bounds of {name!r} must be two finite numbers, the lower first, not {bounds!r}."
        )
    return np.array([low, high])

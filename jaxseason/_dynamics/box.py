"""Named unknowns within bounds, as one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._tracing.system import entry_labels

Shapes = dict[str, tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Box:
    """The vector lies along the last axis of an array."""

    shapes: Shapes
    low: np.ndarray
    high: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [label for name, shape in self.shapes.items() for label in entry_labels(name, shape)]

    def split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}

    def join(self, values: Mapping[str, Any], leading: tuple[int, ...] = ()) -> np.ndarray:
        return np.concatenate([np.reshape(values[name], (*leading, -1)) for name in self.shapes], axis=-1)


def require_bounds(role: str, bounds: Any) -> None:
    if not (isinstance(bounds, Mapping) and bounds and all(isinstance(name, str) for name in bounds)):
        raise ModelError(f"{role} must be a dict of name → (low, high), with at least one name.")


def read_box(bounds: Mapping[str, Any], own: Mapping[str, Any]) -> Box:
    """`own` holds the present value of each name, for its shape. Every entry of an array is an unknown."""
    for name in bounds:
        if not isinstance(own[name], np.ndarray):
            raise ModelError(f"{name!r} is not a number, so it takes no bounds. Scale it by one that is.")
    shapes = {name: own[name].shape for name in bounds}
    return Box(shapes, *np.concatenate([_ends(name, bounds[name], shapes[name]) for name in bounds], axis=1))


def _ends(name: str, bounds: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        ends = () if isinstance(bounds, str) else bounds
        low, high = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in ends)
    except (TypeError, ValueError):
        low = high = np.array([np.nan])
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise ModelError(
            f"The bounds of {name!r} must be two finite numbers, the lower first, not {bounds!r}."
        )
    return np.array([low, high])


def require_progress(progress: Any) -> None:
    if progress and not callable(progress):
        raise ModelError(f"progress must be a function, progress(done, total), not {progress!r}.")


def require_count(name: str, value: Any, least: int, most: int) -> None:
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")

"""Named unknowns within bounds, as one flat vector."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseason._model.arguments import checked_entry_bounds
from jaxseason._model.errors import ModelError
from jaxseason._model.labels import Labels

Shapes = dict[str, tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Box:
    """The vector lies along the last axis of an array."""

    shapes: Shapes
    low: np.ndarray
    high: np.ndarray
    names: Labels

    @property
    def labels(self) -> list[str]:
        return [label for name, shape in self.shapes.items() for label in self.names.entries(name, shape)]

    def split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}

    def join(self, values: Mapping[str, Any], leading: tuple[int, ...] = ()) -> np.ndarray:
        return np.concatenate([np.reshape(values[name], (*leading, -1)) for name in self.shapes], axis=-1)


def read_box(bounds: Mapping[str, Any], own: Mapping[str, Any], names: Labels) -> Box:
    """`own` holds the present value of each name, for its shape. Every entry of an array is an unknown."""
    for name in bounds:
        if not isinstance(own[name], np.ndarray):
            raise ModelError(f"{name!r} is not a number, so it takes no bounds. Scale it by one that is.")
    shapes = {name: own[name].shape for name in bounds}
    ends = [checked_entry_bounds(name, bounds[name], shape) for name, shape in shapes.items()]
    low, high = np.concatenate(ends, axis=1)
    return Box(shapes, low, high, names)

"""Grids of latitude and longitude: a box of one, and values carried from one to another."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxseason._model.errors import ModelError

_SLACK = 1e-4  # degrees: coordinates are often stored in float32
_NAMES = {"latitude": ("lat", "latitude"), "longitude": ("lon", "longitude")}


class Stencil(NamedTuple):
    """For each point of a new axis, its two neighbours on the old one. Outside it, both weights are 0."""

    indices: np.ndarray  # (2, points)
    weights: np.ndarray  # (2, points)


def axis_dimension(data: xr.Dataset, axis: str) -> str | None:
    """That of "latitude" or of "longitude"."""
    dims = (str(dim) for dim in data.dims if dim in data.coords)
    return next(
        (x for x in dims if data[x].attrs.get("standard_name") == axis or x.lower() in _NAMES[axis]), None
    )


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """A region starts after its widest gap. The globe starts at 180°, which cuts through no continent."""
    points = np.unique(longitudes % 360)
    gaps = np.diff(points, append=points[0] + 360)
    is_global = len(points) > 2 and gaps.max() < 1.5 * np.median(gaps)
    west = -180 if is_global else (points[(gaps.argmax() + 1) % len(points)] + 180) % 360 - 180
    return west + (longitudes - west + 1e-9) % 360 - 1e-9


def cell_edges(centres: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Of rising centres. A single one is as wide as the cells of the axis `across` it."""
    steps = next((np.diff(axis) for axis in (centres, across) if len(axis) > 1), np.ones(1))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([centres[0] - steps[0] / 2, *middles, centres[-1] + steps[-1] / 2])


def inside(box: Any, latitudes: np.ndarray, longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the latitudes and longitudes in the box, which runs eastward from its west edge."""
    west, east, south, north = _checked(box)
    width = 360 if east - west >= 360 else (east - west) % 360
    rows = np.flatnonzero((latitudes >= south - _SLACK) & (latitudes <= north + _SLACK))
    columns = np.flatnonzero((longitudes - west + _SLACK) % 360 <= width + 2 * _SLACK)
    if not (rows.size and columns.size):
        raise ModelError(
            f"No cell's centre lies in the box {west:g}, {east:g}, {south:g}, {north:g} (west, east, south, "
            f"north). The grid covers longitudes {longitudes.min():g} to {longitudes.max():g} and latitudes "
            f"{latitudes.min():g} to {latitudes.max():g}. Widen box= (--box)."
        )
    return rows, columns


def _checked(box: Any) -> tuple[float, float, float, float]:
    remedy = "Give box= (--box) four numbers in degrees: west, east, south, north."
    try:
        west, east, south, north = (float(edge) for edge in np.asarray(box, float))
    except (TypeError, ValueError):
        raise ModelError(f"{box!r} is not a box. {remedy}") from None
    if not (-90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360):
        raise ModelError(f"A box needs -90 ≤ south ≤ north ≤ 90, and longitudes within ±360. {remedy}")
    return west, east, south, north


def latitude_stencil(old: np.ndarray, new: np.ndarray) -> Stencil:
    """The outermost rows reach half a step further, or to the pole if that is within a step."""
    points, order = np.unique(old, return_index=True)
    step = np.diff(points).max(initial=0)
    low = -90 if points[0] - step < -90 else points[0] - step / 2
    high = 90 if points[-1] + step > 90 else points[-1] + step / 2
    return _stencil(points, order, new, low, high)


def longitude_stencil(old: np.ndarray, new: np.ndarray) -> Stencil:
    """A global grid is periodic. A regional one ends at its widest gap."""
    points, order = np.unique(old % 360, return_index=True)
    gaps = np.diff(points, append=points[0] + 360)
    order = np.roll(order, -1 - gaps.argmax())
    points = old[order[0]] + (old[order] - old[order[0]]) % 360
    step = np.diff(points).max(initial=0)
    if gaps.max() < 1.5 * step:
        points, order, step = np.append(points, points[0] + 360), np.append(order, order[0]), 0
    low, high = points[0] - step / 2, points[-1] + step / 2
    return _stencil(points, order, low - _SLACK + (new - low + _SLACK) % 360, low, high)


def _stencil(points: np.ndarray, order: np.ndarray, new: np.ndarray, low: float, high: float) -> Stencil:
    position = np.interp(new, points, np.arange(len(points)))
    position = np.where(np.abs(position - position.round()) < 1e-3, position.round(), position)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    covered = (new >= low - _SLACK) & (new <= high + _SLACK)
    return Stencil(order[np.stack([below, above])], np.stack([1 - position % 1, position % 1]) * covered)


def narrowed(stencil: Stencil) -> tuple[np.ndarray, Stencil]:
    """The positions that the stencil reads, and the stencil on an axis that has only those."""
    needed, indices = np.unique(stencil.indices, return_inverse=True)
    return needed, Stencil(indices.reshape(stencil.indices.shape), stencil.weights)


def interpolate(values: np.ndarray, rows: Stencil, columns: Stencil) -> np.ndarray:
    """Bilinear in the last two axes, among the neighbours present. NaN where those weigh under a half."""

    def blend(field: np.ndarray) -> np.ndarray:
        by_row = (field[..., rows.indices, :] * rows.weights[..., None]).sum(-3)
        return (by_row[..., columns.indices] * columns.weights).sum(-2)

    total, weight = blend(np.nan_to_num(values)), blend(np.isfinite(values))
    return total / np.where(weight >= 0.5 - 1e-9, weight, np.nan)

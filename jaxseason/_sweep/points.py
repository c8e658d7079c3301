"""The points of a sweep: a product grid, a table of scenarios, or arrays that broadcast by dimension."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sized
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree

from jaxseason._execution.chunks import box_of
from jaxseason._execution.limits import free_memory
from jaxseason._model.errors import ModelError, require_known, require_no_clash
from jaxseason._model.model import Model
from jaxseason._results.summary import DRAW_DIMS

_LONGEST_AXIS = 10**9
_ALWAYS_FREE = 2**20  # bytes. Reading the limits would slow a small sweep


@dataclasses.dataclass(frozen=True)
class SweptColumn:
    """One parameter's values: arrays, or a forcing made of arrays, whose first axes are `dims`."""

    dims: tuple[str, ...]
    values: Any
    make: Callable[[Any], Any] = lambda values: values  # the parameter, from the values at some points

    def raw(self, indices: dict[str, np.ndarray], count: int) -> PyTree:
        """The values at some points, along the first axis."""

        def pick(values: np.ndarray) -> np.ndarray:
            chosen = values[tuple(indices[dim] for dim in self.dims)]
            return chosen if self.dims else np.stack([chosen] * count)

        return jax.tree.map(pick, self.values)

    def take(self, indices: dict[str, np.ndarray], count: int) -> PyTree:
        return jax.tree.map(lambda x: np.moveaxis(x, 0, -1), self.make(self.raw(indices, count)))


@dataclasses.dataclass(frozen=True)
class Points:
    """Points are numbered in C order, and made on demand, so a product grid takes no memory."""

    sizes: dict[str, int]
    columns: dict[str, SweptColumn]
    coords: dict[str, xr.Variable]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def take(self, numbers: np.ndarray) -> dict[str, Any]:
        """The parameters at these points, which are the last axis of every array."""
        indices = dict(zip(self.dims, np.unravel_index(numbers, self.shape or (1,)), strict=False))
        return {name: column.take(indices, len(numbers)) for name, column in self.columns.items()}

    def box(self, run: range) -> tuple[dict[str, Any], tuple[int, ...]]:
        """A run of points that is a box: the parameters, whose last axes broadcast to it, and its shape."""
        shape, corner = box_of(self.shape, run), np.unravel_index(run.start, self.shape or (1,))

        def values(column: SweptColumn) -> object:
            own = [
                length if dim in column.dims else 1 for dim, length in zip(self.dims, shape, strict=False)
            ] or [1]
            indices = np.indices(own).reshape(len(own), -1) + np.array(corner)[:, None]
            taken = column.take(dict(zip(self.dims, indices, strict=False)), math.prod(own))
            return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *own), taken)

        return {name: values(column) for name, column in self.columns.items()}, shape

    def times(self, other: "Points") -> "Points":
        """Each of these with each of those, whose dimensions come last."""
        for name in self.columns.keys() & other.columns.keys():
            raise ModelError(f"{name!r} is given twice, once in the grid. Leave out one of the two.")
        require_no_clash([*other.sizes, *other.coords], [*self.sizes, *self.coords], "coordinate")
        return Points(self.sizes | other.sizes, self.columns | other.columns, self.coords | other.coords)

    def first(self) -> dict[str, Any]:
        return jax.tree.map(lambda x: x[..., 0], self.take(np.zeros(1, int)))


Grid: TypeAlias = Mapping[str, Any] | pd.DataFrame | xr.Dataset | xr.DataTree | Points


def points_of(model: Model, grid: Grid, reserved: Collection[str] = ()) -> Points:
    """Check a user's grid. `reserved` holds the names that the result will use."""
    if isinstance(grid, Points):
        points = grid
    elif isinstance(grid, pd.DataFrame):
        points = _of_table(model, grid)
    elif isinstance(grid, Mapping):
        require_known("parameter", grid, model.params)
        points = _of_mapping({str(name): values for name, values in grid.items()})
    else:
        raise ModelError(
            f"The grid must be a dict of name → values, or a DataFrame, not {type(grid).__name__}."
        )
    require_no_clash(points.columns, reserved)
    require_no_clash([*points.sizes, *points.coords], reserved, "coordinate")
    if not points.count:
        raise ModelError("The grid has no points. Give every axis at least one value.")
    coords = {name: _described(model, name, coord) for name, coord in points.coords.items()}
    return dataclasses.replace(points, coords=coords)


def require_room(count: int, bytes_each: int, remedy: str) -> None:
    """Refuse a result that memory cannot hold."""
    needed = count * bytes_each
    if needed > _ALWAYS_FREE and needed > 0.8 * (free := free_memory()):
        raise ModelError(
            f"The grid has {count:,} points, and its result needs {needed / 2**30:,.1f} GiB, but "
            f"{free / 2**30:,.1f} GiB of memory is free. {remedy}"
        )


def parameter_attrs(model: Model, name: str) -> dict[str, str]:
    about = model.about.get(name)
    attrs = dict(long_name=about.meaning, units=about.unit) if about else {}
    return {key: text for key, text in attrs.items() if text}


def _described(model: Model, name: str, coord: xr.Variable) -> xr.Variable:
    return xr.Variable(coord.dims, coord.data, parameter_attrs(model, name) | coord.attrs)


def _of_table(model: Model, table: pd.DataFrame) -> Points:
    if table.columns.has_duplicates:
        raise ModelError(
            f"The table has two columns named {table.columns[table.columns.duplicated()][0]!r}. Keep one."
        )
    texts = [c for c in table if not pd.api.types.is_numeric_dtype(table[c])]
    labels = [c for c in table if c not in model.params and c in (*texts, *DRAW_DIMS)]
    names = [c for c in table if c not in labels]
    require_known("parameter", names, model.params)
    if not names:
        raise ModelError(f"No column of the table is a parameter. Name some of: {', '.join(model.params)}.")
    require_no_clash(names, ["scenario"])
    columns = {name: SweptColumn(("scenario",), real_numbers(name, table[name])) for name in names}
    index = table.index.to_numpy() if table.index.dtype.kind in "iufM" else np.array([*map(str, table.index)])
    coords = {"scenario": index} | {
        str(c): table[c].fillna("").to_numpy(str) if c in texts else table[c].to_numpy() for c in labels
    }
    coords |= {name: column.values for name, column in columns.items()}
    return Points(
        {"scenario": len(table)}, columns, {k: xr.Variable("scenario", v) for k, v in coords.items()}
    )


def _of_mapping(grid: dict[str, Any]) -> Points:
    arrays = _aligned({name: x for name, x in grid.items() if isinstance(x, xr.DataArray)})
    points = Points({}, {}, {})
    for name, values in grid.items():
        if name in arrays:
            _add_array(points, name, arrays[name])
        elif any(name in array.dims for array in arrays.values()):
            raise ModelError(
                f"{name!r} is both an axis and a dimension of another input. Rename the dimension."
            )
        else:
            _add_axis(points, name, values)
    return points


def _aligned(arrays: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    try:
        return dict(zip(arrays, xr.align(*arrays.values(), join="exact", copy=False), strict=True))
    except ValueError as error:
        raise ModelError(
            f"The inputs {', '.join(arrays)} differ along a dimension that they share. Give them the same "
            "coordinates, or rename the dimension."
        ) from error


def _add_array(points: Points, name: str, array: xr.DataArray) -> None:
    dims, values = tuple(map(str, array.dims)), real_numbers(name, array.values)
    if name in dims and (
        len(dims) > 1 or (name in array.coords and not array.variable.equals(array[name].variable))
    ):
        raise ModelError(f"The input {name!r} has a dimension of the same name. Rename the dimension.")
    points.sizes.update(zip(dims, array.shape, strict=True))
    points.columns[name] = SweptColumn(dims, values)
    for key, coord in array.coords.items():
        points.coords.setdefault(str(key), coord.variable.to_base_variable())
    points.coords[name] = xr.Variable(dims, values, array.attrs)


def _add_axis(points: Points, name: str, values: Any) -> None:
    if not isinstance(values, Sized) or isinstance(values, str | Mapping) or getattr(values, "ndim", 1) == 0:
        raise ModelError(f"The axis {name!r} must be a sequence of values. Put a single value in `params`.")
    if len(values) > _LONGEST_AXIS:
        raise ModelError(
            f"The axis {name!r} has {len(values):,} values; the limit is {_LONGEST_AXIS:,}. Use fewer."
        )
    forcings = isinstance(values, list | tuple) and len(values) > 0 and all(map(callable, values))
    stacked = _stacked_forcings(name, values) if forcings else real_numbers(name, values)
    points.sizes[name] = len(values)
    points.columns[name] = SweptColumn((name,), stacked)
    # Forcings and arrays have no place on an axis, so they are numbered.
    points.coords[name] = xr.Variable(
        name, stacked if not forcings and stacked.ndim == 1 else np.arange(len(values))
    )


def _stacked_forcings(name: str, forcings: Any) -> Any:
    try:
        return jax.tree.map(lambda *leaves: np.array(leaves, float), *forcings)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The forcings on the axis {name!r} must be of one kind and size.") from error


def real_numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = (
            values.to_numpy(float, na_value=np.nan) if isinstance(values, pd.Series) else np.asarray(values)
        )
        if array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"The values of {name!r} must be real numbers, or arrays of one shape.")

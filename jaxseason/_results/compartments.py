"""Compartments as the variables of a result."""

import itertools
import json

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxseason._model.labels import entry_names
from jaxseason._tracing.system import System


def about_compartments(system: System) -> dict[str, str]:
    return dict(compartments=json.dumps(list(system.shapes)), infected=json.dumps(system.infected))


def _dims(system: System) -> dict[str, tuple[str, ...]]:
    """Of each compartment. Those without `dims` share `group`, `group_2`, … where axis and length agree."""
    named = {name: system.names.distinct_dims(name) for name in system.shapes if name in system.names.dims}
    unnamed = {name: tuple(enumerate(shape)) for name, shape in system.shapes.items() if name not in named}
    free = ("group" if count == 1 else f"group_{count}" for count in itertools.count(1))
    free = (dim for dim in free if not any(dim in dims for dims in named.values()))
    groups = dict(zip(dict.fromkeys(itertools.chain(*unnamed.values())), free, strict=False))
    return named | {name: tuple(groups[axis] for axis in axes) for name, axes in unnamed.items()}


def entry_dims(system: System) -> list[str]:
    return list(dict.fromkeys(itertools.chain(*_dims(system).values())))


def variable(
    system: System, name: str, leading: tuple[str, ...], values: ArrayLike, meaning: str = ""
) -> xr.DataArray:
    """Values in the shape of a compartment, after the `leading` dimensions."""
    dims, axes = _dims(system)[name], system.names.axes(name, system.shapes[name])
    coords = {
        dim: np.array(axis) for dim, axis in zip(dims, axes, strict=True) if not isinstance(axis, range)
    }
    return xr.DataArray(values, coords, (*leading, *dims), attrs=dict(long_name=meaning) if meaning else {})


def entries_of(series: xr.DataArray) -> list[str]:
    """The names of the entries of a compartment on `time`."""
    return entry_names(str(series.name), [series[dim].values for dim in series.dims if dim != "time"])

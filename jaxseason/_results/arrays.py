"""The derivatives by an array parameter, in the array's own shape."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.labels import Label, Labels, Shape, entry_names

Axes = dict[str, list[Label] | int]  # dimension → its labels, or its length if it has none


def about_arrays(labels: Labels, shapes: Mapping[str, Shape]) -> dict[str, str]:
    """The attribute from which `unstack` knows the arrays among these parameters."""

    def axes(name: str, shape: Shape) -> Axes:
        dims = (
            labels.distinct_dims(name)
            if name in labels.dims
            else [f"{name}_axis_{k}" for k in range(len(shape))]
        )
        along = labels.axes(name, shape)
        return {dim: len(x) if isinstance(x, range) else list(x) for dim, x in zip(dims, along, strict=True)}

    arrays = {name: axes(name, shape) for name, shape in shapes.items() if shape}
    return dict(arrays=json.dumps(arrays)) if arrays else {}


def arrays_in(result: xr.Dataset) -> dict[str, Axes]:
    return json.loads(result.attrs.get("arrays", "{}"))


def entries_in(name: str, axes: Axes) -> list[str]:
    return entry_names(name, [range(x) if isinstance(x, int) else x for x in axes.values()])


def unstack(result: xr.Dataset, name: str) -> xr.Dataset:
    """The part of a result that belongs to one array parameter, in that array's own shape.

    Args:
        result: What `js.elasticities` or `js.timing` returned, or a sweep with gradients.
        name: The parameter.

    Returns:
        The variables on `wrt`, such as `gradient` and `elasticity`, with the array's `dims` in its place. An
        entry that the result no longer holds is NaN.
    """
    if not (isinstance(result, xr.Dataset) and "wrt" in result.dims and arrays_in(result)):
        raise ModelError(
            "The result holds no derivatives by an array. Compute them, as with js.elasticities."
        )
    require_known("array", [name], arrays_in(result))
    axes = arrays_in(result)[name]
    for dim in axes.keys() & {*result.dims, *result.variables}:
        raise ModelError(f"{name!r} has a dimension {dim!r}, and so does the result. Rename the result's.")
    part = result[[key for key, x in result.data_vars.items() if "wrt" in x.dims]].reindex(
        wrt=entries_in(name, axes)
    )
    sizes = {dim: x if isinstance(x, int) else len(x) for dim, x in axes.items()}
    variables = {key: x.unstack(wrt=sizes) for key, x in part.data_vars.variables.items()}
    coords = {dim: np.array(x) for dim, x in axes.items() if not isinstance(x, int)}
    attrs = {key: x for key, x in result.attrs.items() if key not in ("kind", "arrays")}
    return xr.Dataset(variables, part.drop_dims("wrt").coords, attrs).assign_coords(coords)

"""Finding temperature and rain among NetCDF's variables, and reading the values that are valid."""

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxseason._climate import cell_methods
from jaxseason._climate.columns import EXTREMES
from jaxseason._model.errors import ModelError
from jaxseason._tables import units
from jaxseason._tables.names import key

_AXES = {
    "latitude": r"lat|lats|latitudes?|degrees?_?n(orth)?",
    "longitude": r"lon|lons|long|longitudes?|degrees?_?e(ast)?",
}
_NAMES = {
    "temperature": r"air|tas|t2m|2t|tmp|temp|temp2|tavg|tmean|tg|trefht|(air_)?temperature(_2m)?",
    "rainfall": r"pr|pre|prec|precip|prcp|prate|prect|prectot(corr)?|tp|ppt|rr|rain(fall)?"
    r"|(lwe_)?(thickness_of_)?(precipitation|rainfall)(_flux|_rate|_amount)?",
}
_SHORT_EXTREMES = dict(minimum="tm{0,2}n|mn2t", maximum="tm{0,2}x|mx2t")
# What the NetCDF library leaves where nothing was written. Bytes have none, and that of floats is huge.
_DEFAULT_FILLS = dict(i2=-32767, u2=65535, i4=-2147483647, u4=4294967295, i8=2 - 2**63, u8=2**64 - 2)


def find_variables(what: str, dataset: xr.Dataset, variable: str, remedy: str) -> dict[str, str]:
    """Role → name, of the variable or else of its extremes. A name counts for more than a standard name."""
    arrays = {str(name): array for name, array in dataset.data_vars.items()}
    found = [name for name in arrays if re.fullmatch(_NAMES[variable], name.lower())]
    standard = (name for name in arrays if _is_standard(variable, arrays[name]))
    found = found or [
        name for name in standard if not re.search("min|max|^tm{0,2}[nx]$|^m[nx]2t$", name.lower())
    ]
    others = {name: cell_methods.other_statistic(arrays[name], variable) for name in found}
    if found and all(others.values()):
        raise ModelError(
            f"{what}: by its cell_methods, {found[0]!r} is a {others[found[0]]} over time, and not the mean "
            f"{variable}. Give a file of means. To read this one all the same: {remedy}"
        )
    means = [name for name in found if not others[name]]
    if len(means) > 1:
        raise ModelError(
            f"The {variable} could be {', '.join(f'{name!r} of {what}' for name in means)}. {remedy}"
        )
    if means or variable != "temperature":
        return {variable: means[0]} if means else {}
    extremes = {role: [name for name in arrays if _is_extreme(role, arrays[name])] for role in EXTREMES}
    return {role: names[0] for role, names in extremes.items() if len(names) == 1}


def _is_standard(variable: str, array: xr.DataArray) -> bool:
    return bool(re.fullmatch(_NAMES[variable], str(array.attrs.get("standard_name"))))


def _is_extreme(role: str, array: xr.DataArray) -> bool:
    name = key(str(array.name))
    is_standard = _is_standard("temperature", array) and role[:3] in name
    return is_standard or bool(re.fullmatch(f"{EXTREMES[role]}|{_SHORT_EXTREMES[role]}", name))


def is_axis(axis: str, name: object, variable: xr.Variable) -> bool:
    marks = (name, variable.attrs.get("standard_name"), variable.attrs.get("units"))
    return variable.dtype.kind in "iuf" and any(names_axis(axis, mark) for mark in marks)


def names_axis(axis: str, name: object) -> bool:
    return bool(re.fullmatch(_AXES[axis], str(name).lower()))


def validator(array: xr.DataArray, variable: str, unit: str) -> Callable[[np.ndarray], np.ndarray]:
    """What puts NaN outside the valid range and for the default fill value. xarray does neither."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    scale, offset = (float(array.encoding.get(*each)) for each in (("scale_factor", 1), ("add_offset", 0)))
    rounding = abs(scale) / 2 if stored.kind in "iu" else 0.0
    limits, is_packed = _valid_range(array, stored)
    low, high = np.sort(limits * scale + offset) if is_packed else limits
    coldest, hottest = units.PLAUSIBLE["temperature"]
    if variable == "temperature" and (
        units.to_celsius(low, unit) > hottest or units.to_celsius(high, unit) < coldest
    ):
        low, high = -np.inf, np.inf  # as where a range in kelvins was left on values in °C
    has_default = "_FillValue" not in array.encoding and "_Unsigned" not in array.encoding
    fill = _DEFAULT_FILLS.get(stored.str[1:], np.nan) * scale + offset if has_default else np.nan

    def valid(values: np.ndarray) -> np.ndarray:
        values = np.where(np.abs(values) < 1e30, values, np.nan)
        slack = np.maximum(rounding, 2e-7 * np.abs(values))  # float32 is exact to that
        is_wrong = (values < low - slack) | (values > high + slack) | (np.abs(values - fill) <= slack)
        return np.where(is_wrong, np.nan, values)

    return valid


def _valid_range(array: xr.DataArray, stored: np.dtype) -> tuple[np.ndarray, bool]:
    """The limits, and whether they are packed as the values are. Fractions beside stored integers are not."""
    stated = np.ravel(array.attrs.get("valid_range", ()))
    ends = [np.ravel(array.attrs.get(name, ())) for name in ("valid_min", "valid_max")]
    limits, is_packed = np.array([-np.inf, np.inf]), True
    for at, end in enumerate(stated.reshape(2, 1) if stated.size == 2 else ends):
        if end.size == 1 and end.dtype.kind in "iuf":
            is_unsigned = end.dtype.kind == "i" and str(array.encoding.get("_Unsigned")).lower() == "true"
            limits[at] = int(end[0]) % 256**stored.itemsize if is_unsigned else end[0]
            is_packed = stored.kind == "f" or end.dtype.kind != "f"
    return limits, is_packed

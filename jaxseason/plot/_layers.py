"""The part of a result that one map shows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxseason._climate.grids import axis_dimension, cell_edges, unwrapped
from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.status import Status
from jaxseason._results.summary import summarise
from jaxseason.plot._colours import ColourScale, chance_scale, colour_scale, count_scale
from jaxseason.plot._figure import MOST_PANELS, chance_label, label, r0_name, spaced, symbol
from jaxseason.plot._view import centre_of, is_chance, panel_titles, quantity_in, summary_label, threshold_in

_OF_R0 = {"r0": "{}", "r0_averaged": "{} of the averaged model", "frozen_r0": "frozen {} of the month"}


class Layer(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    r0: np.ndarray  # whose line at 1 is drawn
    masked: np.ndarray
    flagged: np.ndarray
    partly_flagged: np.ndarray  # a summary lacks some of its draws
    number: str  # what `r0` is called
    masked_as: str
    label: str
    title: str
    scale_for: Callable[[np.ndarray], ColourScale]

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return cell_edges(self.x, self.y), np.clip(cell_edges(self.y, self.x), -90, 90)

    @property
    def aspect(self) -> float:
        """Degrees of longitude shrink away from the equator; this is true at the map's middle."""
        return 1 / np.cos(np.radians(min(abs(self.y[0] + self.y[-1]) / 2, 70)))


def layers_of(result: xr.Dataset, variable: str, wrt: str | None, baseline: xr.Dataset | None) -> list[Layer]:
    """One, or one for each value of a further axis."""
    result, name = _chosen(result, variable, wrt)
    is_change = baseline is not None or _is_difference(result, name)
    text = _label(result, name)
    if baseline is not None:
        result = _less(result, _chosen(baseline, variable, wrt)[0], name)
    if "draw" in result[name].dims:
        result = summarise(result, variable=name)
        name = "probability" if "probability" in result and not is_change else "median"
        text = summary_label(result, name) if name == "probability" else f"{text}, median of the draws"
    text = f"change in {text}" if is_change and "change" not in text else text
    result, latitude, longitude = _eastward(result)
    others = [
        dim for dim, size in result[name].sizes.items() if size > 1 and dim not in (latitude, longitude)
    ]
    for dim in (dim for k, dim in enumerate(others) if k or result.sizes[dim] > MOST_PANELS or dim == "wrt"):
        raise ModelError(
            f"A map shows one value of {dim!r}. Choose it with "
            f"result.sel({dim}={result[dim].values.tolist()[0]!r}), or reduce it with js.summarise."
        )
    scale = _change_scale if is_change else functools.partial(_scale, result, name)
    threshold = None if is_change else threshold_in(result)
    threshold = (name, text) if name == "frozen_r0" and not is_change else threshold

    # Two maps that the user has subtracted have a status of 0 even where both are masked.
    tells_masks = baseline is not None or not is_change

    def layer(part: xr.Dataset, title: str) -> Layer:
        def cells(key: str) -> np.ndarray:
            return _cells(part[key], latitude, longitude)

        values, status = cells(name), cells("status")
        masked = status == Status.MISSING_INPUT
        lacking = cells("flagged") > 0 if "summarised" in part.attrs else False
        return Layer(
            part[longitude].to_numpy(),
            part[latitude].to_numpy().astype(float),
            values,
            cells(threshold[0]) if threshold else np.nan * values,
            masked,
            ((status != Status.OK) | (np.isnan(values) & tells_masks)) & ~masked,
            lacking & ~np.isnan(values),
            threshold[1] if threshold else "",
            "no land or climate" if "land_area" in part.coords else "no climate",
            text,
            title,
            scale,
        )

    if not others:
        return [layer(result, "")]
    return [layer(result.isel({others[0]: k}), x) for k, x in enumerate(panel_titles(result[others[0]]))]


def _chosen(result: xr.Dataset, variable: str, wrt: str | None) -> tuple[xr.Dataset, str]:
    if not (isinstance(result, xr.Dataset) and "status" in result and ("r0" in result or "median" in result)):
        raise ModelError("A map needs a Dataset with r0 and status. Pass what js.r0_map gives.")
    if variable == "r0" and "r0" not in result:
        variable = "probability" if "probability" in result else "median"
    require_known("variable", [variable], [str(name) for name in result.data_vars])
    if wrt is not None:
        require_known("gradient", [wrt], list(result["wrt"].to_numpy()) if "wrt" in result.dims else [])
        result = result.sel(wrt=wrt)
    return result, variable


def _is_difference(result: xr.Dataset, name: str) -> bool:
    """Whether the user has subtracted two maps, since neither R0 nor its error can be negative."""
    if name.startswith(("change", "difference")):
        return True
    return "draw" not in result.dims and any((result[x] < 0).any() for x in ("r0", "error") if x in result)


def _less(result: xr.Dataset, baseline: xr.Dataset, name: str) -> xr.Dataset:
    """Draws are paired, so that each is compared with itself."""
    try:
        both = xr.align(
            result[[name, "status"]], baseline[[name, "status"]].reset_coords(drop=True), join="exact"
        )
    except (KeyError, ValueError) as error:
        raise ModelError(
            f"The baseline must hold {name} in the same cells. Compute it on the same grid."
        ) from error
    later, earlier = both
    status = later["status"].where(later["status"] != Status.OK, earlier["status"])
    return result.assign({name: later[name] - earlier[name], "status": status})


def _scale(result: xr.Dataset, name: str, values: np.ndarray) -> ColourScale:
    if is_chance(result, name):
        return chance_scale()
    if quantity_in(result, name) == "months_suitable":
        return count_scale(12)
    centre = centre_of(result, name)
    return colour_scale(values, 0.0 if centre is None and (values < 0).any() else centre)


def _change_scale(values: np.ndarray) -> ColourScale:
    return colour_scale(np.append(values, -values), 0.0)


def _eastward(result: xr.Dataset) -> tuple[xr.Dataset, str, str]:
    """The result from south to north and from west to east, in one piece though it cross a meridian."""
    latitude, longitude = (_dimension(result, axis) for axis in ("latitude", "longitude"))
    result = result.assign_coords({longitude: unwrapped(result[longitude].to_numpy().astype(float))})
    return result.sortby([latitude, longitude]), latitude, longitude


def _dimension(result: xr.Dataset, axis: str) -> str:
    if (dim := axis_dimension(result, axis)) is None:
        raise ModelError(
            f"The result has no dimension of {axis}. Pass what js.r0_map gives, or use js.plot.sweep."
        )
    return dim


def _cells(array: xr.DataArray, latitude: str, longitude: str) -> np.ndarray:
    others = [dim for dim in array.dims if dim not in (latitude, longitude)]
    if array.ndim - len(others) < 2 or array.dtype.kind not in "biuf":
        raise ModelError(f"{array.name!r} is not a number in each cell. Choose another variable.")
    for dim in (dim for dim in others if array.sizes[dim] > 1):
        raise ModelError(
            f"{array.name!r} varies along {dim!r}, and what is drawn does not. Select one {dim!r}."
        )
    return array.squeeze(others).transpose(latitude, longitude).to_numpy().astype(float)


def _label(result: xr.Dataset, name: str) -> str:
    array, number = result[name], r0_name(result)
    wrt = symbol(array["wrt"].item()) if "wrt" in array.coords and array["wrt"].size == 1 else None
    if "summarised" in result.attrs:
        return summary_label(result, name)
    if wrt and name in ("gradient", "elasticity"):
        return f"∂{spaced(number)} / ∂ {wrt}" if name == "gradient" else f"elasticity of {number} to {wrt}"
    if "first_case" in array.attrs:
        return chance_label(array.attrs)
    if name == "months_suitable":
        return f"months with a frozen {number} above 1"
    # Arithmetic hands R0's description on to whatever is made from it.
    inherited = (
        name != "r0"
        and "r0" in result
        and array.attrs.get("long_name") == result["r0"].attrs.get("long_name")
    )
    return _OF_R0.get(name, "").format(number) or label(array.drop_attrs() if inherited else array, 35)

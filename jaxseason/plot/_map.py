"""R0, or another result, on a grid of latitude and longitude."""

import functools
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.status import Status
from jaxseason.plot import _coast
from jaxseason.plot._colours import ColourScale
from jaxseason.plot._figure import (
    add_colourbar,
    chance_label,
    colour_scale,
    columns_for,
    label,
    panels_for,
    r0_name,
    spaced,
    symbol,
    titled,
)

_NAMES = {"latitude": ("lat", "latitude"), "longitude": ("lon", "longitude")}
_FLAGGED = "#e6b800"  # a yellow, which no colour scale has
_OF_R0 = {"r0": "{}", "r0_averaged": "{} of the averaged model"}


class _Map(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    r0: np.ndarray
    status: np.ndarray
    number: str  # what `r0` is called
    label: str

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return _edges(self.x, self.y), np.clip(_edges(self.y, self.x), -90, 90)

    @property
    def aspect(self) -> float:
        """Degrees of longitude shrink away from the equator; this is true at the map's middle."""
        return 1 / np.cos(np.radians(min(abs(self.y[0] + self.y[-1]) / 2, 70)))


def r0_map(
    result: xr.Dataset | dict[str, xr.Dataset],
    *,
    ax: Any = None,
    variable: str = "r0",
    wrt: str | None = None,
    mask_sea: bool = False,
) -> Any:
    """Draw a map with the line R0 = 1. Cells without climate are blank, and flagged cells are yellow.

    Coastlines are drawn if the extra `maps` is installed.

    Args:
        result: What `js.r0_map` gives. A dict of title → result gives a map for each, with one colour scale.
        ax: The axes to draw on; for a dict, one for each map.
        variable: What to colour by, such as "gradient".
        wrt: The parameter of the gradient or elasticity, where the result has several.
        mask_sea: Whether to paint the sea and the lakes grey. It needs the extra `maps`.

    Returns:
        The axes, or an array of them for a dict.
    """
    if mask_sea:
        _coast.require_installed()
    several = isinstance(result, dict)
    results = result if isinstance(result, dict) else {"": result}
    titles, maps = titled(results), [_map_of(each, variable, wrt) for each in results.values()]
    if len({each.label for each in maps}) > 1:
        raise ModelError("These maps hold different quantities, which cannot share a colour scale.")
    values = np.concatenate([each.values.ravel() for each in maps])
    scale = colour_scale(values, 1.0 if variable in _OF_R0 else 0.0 if _is_signed(variable, values) else None)
    panels = _map_axes(ax, maps)
    for panel, each, title in zip(panels, maps, titles, strict=True):
        _draw(panel, each, scale, mask_sea)
        if several:
            panel.set_title(title, loc="left", fontsize="medium")
    add_colourbar(scale, panels, maps[0].label)
    return np.array(panels) if several else panels[0]


def _map_of(result: xr.Dataset, variable: str, wrt: str | None) -> _Map:
    result, latitude, longitude = _eastward(result, variable)
    if wrt is not None:
        require_known("gradient", [wrt], list(result["wrt"].to_numpy()) if "wrt" in result.dims else [])
        result = result.sel(wrt=wrt)
    values, r0, status = (_layer(result[name], latitude, longitude) for name in (variable, "r0", "status"))
    y, x = result[latitude].to_numpy().astype(float), result[longitude].to_numpy()
    return _Map(x, y, values, r0, status, r0_name(result), _title(result[variable], r0_name(result)))


def _draw(ax: Axes, shown: _Map, scale: ColourScale, mask_sea: bool) -> None:
    cells = np.ma.masked_invalid(shown.values)
    ax.pcolormesh(*shown.edges, cells, cmap=scale.cmap, norm=scale.norm, rasterized=True)
    handles = _draw_threshold(ax, shown.x, shown.y, shown.r0, shown.number)
    _frame(ax, shown.edges, shown.aspect, handles + _draw_flags(ax, shown.edges, shown.status))
    if _coast.is_installed():
        shores = _coast.shores_in(ax)
        _coast.draw(ax, shores)
        if mask_sea:
            _coast.mask_sea(ax, shores)


def _eastward(result: xr.Dataset, variable: str) -> tuple[xr.Dataset, str, str]:
    """The result from south to north and from west to east, in one piece though it cross a meridian."""
    if not isinstance(result, xr.Dataset) or not {"r0", "status"} <= set(result.data_vars):
        raise ModelError("A map needs a Dataset with r0 and status. Pass what js.r0_map gives.")
    require_known("variable", [variable], [str(name) for name in result.data_vars])
    latitude, longitude = (_dimension(result, axis) for axis in _NAMES)
    result = result.assign_coords({longitude: _unwrapped(result[longitude].to_numpy().astype(float))})
    return result.sortby([latitude, longitude]), latitude, longitude


def _dimension(result: xr.Dataset, axis: str) -> str:
    for dim in map(str, result["r0"].dims):
        if result[dim].attrs.get("standard_name") == axis or dim.lower() in _NAMES[axis]:
            return dim
    raise ModelError(
        f"The result has no dimension of {axis}. Pass what js.r0_map gives, or use js.plot.sweep."
    )


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """A region starts after its widest gap. The globe starts at 180°, which cuts through no continent."""
    points = np.unique(longitudes % 360)
    gaps = np.diff(points, append=points[0] + 360)
    is_global = len(points) > 2 and gaps.max() < 1.5 * np.median(gaps)
    west = -180 if is_global else (points[(gaps.argmax() + 1) % len(points)] + 180) % 360 - 180
    return west + (longitudes - west + 1e-9) % 360 - 1e-9


def _layer(array: xr.DataArray, latitude: str, longitude: str) -> np.ndarray:
    others = [dim for dim in array.dims if dim not in (latitude, longitude)]
    if array.ndim - len(others) < 2 or array.dtype.kind not in "biuf":
        raise ModelError(f"{array.name!r} is not a number in each cell. Choose another variable.")
    for dim in others:
        if array.sizes[dim] > 1:
            first = array[dim].to_numpy().tolist()[0]
            raise ModelError(f"A map shows one value of {dim!r}. Choose it with result.sel({dim}={first!r}).")
    return array.squeeze(others).transpose(latitude, longitude).to_numpy().astype(float)


def _edges(centres: np.ndarray, across: np.ndarray) -> np.ndarray:
    steps = next((np.diff(axis) for axis in (centres, across) if len(axis) > 1), np.ones(1))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([centres[0] - steps[0] / 2, *middles, centres[-1] + steps[-1] / 2])


def _map_axes(ax: Any, maps: list[_Map]) -> list[Axes]:
    across, up = maps[0].edges
    shape = maps[0].aspect * np.ptp(up) / np.ptp(across)
    width = float(np.clip(4.4 / shape, 2.0, 6.4))
    height, columns = float(np.clip(width * shape, 1.8, 4.4)), columns_for(len(maps))
    size = (width + 0.6) * columns + 1.2, (height + 0.7) * -(-len(maps) // columns)
    return panels_for(ax, len(maps), columns, size)


def _is_signed(variable: str, values: np.ndarray) -> bool:
    return variable.startswith(("gradient", "elasticity")) or bool((values < 0).any())


def _title(array: xr.DataArray, number: str) -> str:
    wrt = symbol(array["wrt"].item()) if "wrt" in array.coords else None
    if wrt and array.name in ("gradient", "elasticity"):
        return (
            f"∂{spaced(number)} / ∂ {wrt}" if array.name == "gradient" else f"elasticity of {number} to {wrt}"
        )
    if "first_case" in array.attrs:
        return chance_label(array.attrs)
    return _OF_R0.get(str(array.name), "").format(number) or label(array, 35)


def _draw_threshold(ax: Axes, x: np.ndarray, y: np.ndarray, r0: np.ndarray, number: str) -> list[Any]:
    if min(r0.shape) < 2 or not ((r0 < 1).any() and (r0 > 1).any()):
        return []
    ax.contour(x, y, np.ma.masked_invalid(r0), levels=[1], colors="black", linewidths=0.8)
    return [Line2D([], [], color="black", linewidth=0.8, label=f"{number} = 1")]


def _draw_flags(ax: Axes, edges: tuple[np.ndarray, np.ndarray], status: np.ndarray) -> list[Any]:
    masked = status == Status.MISSING_INPUT
    flagged = (status != Status.OK) & ~masked
    handles = [Patch(facecolor="white", edgecolor="0.5", label="no climate")] if masked.any() else []
    if flagged.any():
        cells = np.ma.masked_array(np.zeros(flagged.shape), ~flagged)
        ax.pcolormesh(*edges, cells, cmap=ListedColormap([_FLAGGED]), rasterized=True, zorder=3)
        handles.append(Patch(color=_FLAGGED, label=f"flagged ({flagged.sum():,})"))
    return handles


def _frame(ax: Axes, edges: tuple[np.ndarray, np.ndarray], aspect: float, handles: list[Any]) -> None:
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]], aspect=aspect)
    for axis, sides in ((ax.xaxis, "WE"), (ax.yaxis, "SN")):
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 3, 6, 10]))
        axis.set_major_formatter(functools.partial(_degrees, sides=sides))
    if handles:
        ax.legend(
            handles=handles,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
        )


def _degrees(value: float, _position: int, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{'' if value in (0, -180) else sides[int(value > 0)]}"

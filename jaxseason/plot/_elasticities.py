"""Elasticities: a tornado at one point, and maps over a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError, require_known
from jaxseason._results.arrays import arrays_in, entries_in
from jaxseason._sensitivity.elasticities import ranked
from jaxseason.plot import _bars
from jaxseason.plot._arrays import draw_array
from jaxseason.plot._figure import SIZE, axes_for, panels_for, r0_name
from jaxseason.plot._sweep import draw_view, tidied
from jaxseason.plot._view import View, is_scale

_MOST_BARS, _MOST_MAPS = 30, 6
_MOST_BARS_OF_AN_ARRAY, _MOST_ARRAYS = 12, 5
_ARRAY_HEIGHT = 3.6  # inches


def elasticities(result: xr.Dataset, *, ax: Any = None, wrt: str | Sequence[str] | None = None) -> Any:
    """Draw elasticities, largest first: bars at a point, curves along one axis, and maps over two.

    Over scenarios or more axes, a bar is the mean, and its whisker the range. An array of more than 12
    entries has one bar for their sum, and a curve or a heat map of its own beside the bars.

    Args:
        result: What `js.elasticities` returned, or a sweep with gradients.
        ax: The axes to draw on; for maps, one for each parameter.
        wrt: The parameters to draw. The default is the 30 largest as bars, or the 6 largest otherwise. The
            name of an array alone gives its curve or heat map.
    """
    if not (isinstance(result, xr.Dataset) and {"elasticity", "status"} <= set(result)):
        raise ModelError("Expected what js.elasticities returns, or a sweep with gradients.")
    if name := _only_array(result, wrt):
        return draw_array(result, name, axes_for(ax))
    result = ranked(result if "wrt" in result.dims else _with_wrt(result))
    axes = [result[dim] for dim, size in result["status"].sizes.items() if size > 1]
    as_bars = not (0 < len(axes) <= 2 and all(map(is_scale, axes)))
    if as_bars and not wrt and (large := _large_arrays(result)):
        return _draw_with_arrays(result, large, ax)
    shown = result.sel(wrt=_chosen(result, wrt, _MOST_BARS if as_bars else _MOST_MAPS))
    if as_bars:
        return _draw_tornado(shown, ax, result.sizes["wrt"] if wrt is None else 0)
    return draw_view(View(tidied(shown, "elasticity"), "elasticity", False), ax)


def _large_arrays(result: xr.Dataset) -> dict[str, list[str]]:
    """Those that the result holds whole, with the names of their entries."""
    entries = {name: entries_in(name, axes) for name, axes in arrays_in(result).items()}
    known = set(np.ravel(result["wrt"]).tolist())
    return {name: x for name, x in entries.items() if len(x) > _MOST_BARS_OF_AN_ARRAY and known.issuperset(x)}


def _only_array(result: xr.Dataset, wrt: str | Sequence[str] | None) -> str | None:
    """The array to draw, if there is nothing else."""
    if wrt:
        first, *others = [wrt] if isinstance(wrt, str) else wrt
        return first if first in arrays_in(result) and not others else None
    alone = (name for name, x in _large_arrays(result).items() if len(x) == result.sizes["wrt"])
    return next(alone, None) if result["status"].size == 1 else None


def _draw_with_arrays(result: xr.Dataset, large: dict[str, list[str]], ax: Axes | None) -> Axes:
    """Gives the axes of the bars. In the user's own there is room for nothing else."""
    values, rest = result["elasticity"], result.drop_dims("wrt")
    sums = [
        values.sel(wrt=x).sum("wrt", skipna=False).expand_dims(wrt=[f"all of {name}"], axis=-1)
        for name, x in large.items()
    ]
    single = values.drop_sel(wrt=[entry for entries in large.values() for entry in entries])
    bars = ranked(rest.assign(elasticity=xr.concat([single, *sums], "wrt")))
    order = [x.removeprefix("all of ") for x in bars["wrt"].values.tolist() if x.startswith("all of ")]
    drawn = [name for name in order if name in large][: _MOST_ARRAYS * (ax is None)]
    shown = bars.isel(wrt=slice(_MOST_BARS))
    height = max(_bars.height_for(shown.sizes["wrt"]), _ARRAY_HEIGHT) * (1 + len(drawn) // 2)
    first, *panels = panels_for(ax, 1 + len(drawn), 2, (1.7 * SIZE[0], height))
    for name, panel in zip(drawn, panels, strict=True):
        draw_array(result, name, panel)
    _draw_tornado(shown, first, bars.sizes["wrt"]).margins(x=0.25)
    return first


def _with_wrt(result: xr.Dataset) -> xr.Dataset:
    elasticity = result["elasticity"].expand_dims("wrt", -1)
    return result.drop_vars(["wrt", "elasticity"]).assign(elasticity=elasticity)


def _chosen(result: xr.Dataset, wrt: str | Sequence[str] | None, most: int) -> list[str]:
    known = result["wrt"].values.tolist()
    names = known[:most] if not wrt else [wrt] if isinstance(wrt, str) else list(wrt)
    require_known("wrt", names, known)
    return names


def _draw_tornado(result: xr.Dataset, ax: Axes | None, total: int) -> Axes:
    points, values = result["status"].dims, result["elasticity"]
    mean, low, high = (reduce(points).values for reduce in (values.mean, values.min, values.max))
    ax, many = axes_for(ax, (SIZE[0], _bars.height_for(len(mean)))), result["status"].size > 1
    whiskers = np.abs([mean - low, high - mean]) if many else None
    bars = ax.barh(range(len(mean)), mean, color=_bars.signed_colours(mean), xerr=whiskers)
    if not many:
        ax.bar_label(
            bars,
            [f"{x:.3f}".replace("-0.000", "0.000").replace("-", "−") for x in mean],
            padding=3,
            fontsize="small",
            bbox=dict(facecolor="white", linewidth=0, pad=0.5),  # over the grid
        )
    _bars.name_rows(ax, result["wrt"].values.tolist())
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    note = f"; the {len(mean)} largest of {total}" if len(mean) < total else ""
    ax.set_xlabel(f"elasticity of {r0_name(result)}" + ", mean and range" * many + note)
    ax.set_title(View(result, "elasticity", False).title, fontsize="medium")
    return ax

"""R0, or another result, on a grid of latitude and longitude."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxseason._climate.land import has_coasts, require_coasts
from jaxseason._model.errors import ModelError
from jaxseason.plot import _coast
from jaxseason.plot._colours import ColourScale
from jaxseason.plot._figure import add_colourbar, add_legend, columns_for, panels_for, titled
from jaxseason.plot._layers import Layer, layers_of

# No colour scale has a grey, or a pattern.
_FLAGGED, _HATCH, _DOTS = "0.6", "//////", "...."
_WIDE = 0.6  # height over width, below which maps are stacked


def r0_map(
    result: xr.Dataset | dict[str, xr.Dataset],
    *,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    variable: str = "r0",
    wrt: str | None = None,
    mask_sea: bool = False,
    baseline: xr.Dataset | None = None,
) -> Axes | np.ndarray:
    """Draw a map with the line R0 = 1. Cells without climate are blank, and flagged cells are hatched grey.

    Coastlines are drawn if the extra `maps` is installed.

    Args:
        result: What `js.r0_map` gives, or its summary. Draws are shown as the chance that R0 exceeds 1, and
            one further axis as panels. A dict of title → result gives a map for each, with one colour scale.
        ax: The axes to draw on; for panels, one for each map.
        variable: What to colour by, such as "gradient", "months_suitable", or a summary's "median".
        wrt: The parameter of the gradient or elasticity, where the result has several.
        mask_sea: Whether to paint the sea and the lakes grey. It needs the extra `maps`.
        baseline: Another map of the same cells. The change from it is drawn, on a scale that is centred on 0.

    Returns:
        The axes, or an array of them for panels.
    """
    if mask_sea:
        require_coasts()
    results = result if isinstance(result, dict) else {"": result}
    layers = [
        layer._replace(title=", ".join(filter(None, [title, layer.title])))
        for title, each in zip(titled(results), results.values(), strict=True)
        for layer in layers_of(each, variable, wrt, baseline)
    ]
    if len({each.label for each in layers}) > 1:
        raise ModelError("These maps hold different quantities, which cannot share a colour scale.")
    scale = layers[0].scale_for(np.concatenate([each.values.ravel() for each in layers]))
    panels, keys = _map_axes(ax, layers), dict[str, Artist]()
    for panel, layer in zip(panels, layers, strict=True):
        keys |= _draw(panel, layer, scale, mask_sea)
        panel.set_title(layer.title, loc="left", fontsize="medium")
    keys |= _flag_keys(layers)
    add_colourbar(scale, panels, layers[0].label)
    if ax is None and len(panels) > 1:
        add_legend(panels[0], keys, outside=True, columns=4)
    elif keys:
        panels[-1].legend(
            keys.values(),
            keys,
            ncols=2,
            frameon=False,
            fontsize="small",
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.1,
        )
    return np.array(panels) if isinstance(result, dict) or len(panels) > 1 else panels[0]


def _draw(ax: Axes, layer: Layer, scale: ColourScale, mask_sea: bool) -> dict[str, Artist]:
    """Draw, and return what a legend must explain."""
    cells, keys = np.ma.masked_invalid(layer.values), dict[str, Artist]()
    ax.pcolormesh(*layer.edges, cells, cmap=scale.cmap, norm=scale.norm, rasterized=True)
    if min(cells.shape) > 1 and (layer.r0 < 1).any() and (layer.r0 > 1).any():
        ax.contour(
            layer.x, layer.y, np.ma.masked_invalid(layer.r0), levels=[1], colors="black", linewidths=0.8
        )
        keys[f"{layer.number} = 1"] = Line2D([], [], color="black", linewidth=0.8)
    for marked, colour, hatch in ((layer.flagged, _FLAGGED, _HATCH), (layer.partly_flagged, "none", _DOTS)):
        if marked.any():
            blank = np.ma.masked_array(np.zeros(marked.shape), ~marked)
            ax.pcolor(*layer.edges, blank, cmap=ListedColormap([colour]), hatch=hatch, linewidth=0, zorder=3)
    _frame(ax, layer)
    if has_coasts():
        shores = _coast.shores_in(ax)
        _coast.draw(ax, shores)
        if mask_sea:
            _coast.mask_sea(ax, shores)
    return keys


def _flag_keys(layers: list[Layer]) -> dict[str, Artist]:
    keys: dict[str, Artist] = {}
    if any(layer.masked.any() for layer in layers):
        keys[layers[0].masked_as] = Patch(facecolor="white", edgecolor="0.5")
    if count := sum(layer.flagged.sum() for layer in layers):
        keys[f"flagged ({count:,})"] = Patch(facecolor=_FLAGGED, hatch=_HATCH, linewidth=0)
    if count := sum(layer.partly_flagged.sum() for layer in layers):
        keys[f"some draws flagged ({count:,})"] = Patch(facecolor="white", hatch=_DOTS, linewidth=0)
    return keys


def _map_axes(ax: object, layers: list[Layer]) -> list[Axes]:
    (across, up), count = layers[0].edges, len(layers)
    shape = layers[0].aspect * np.ptp(up) / np.ptp(across)
    columns = -(-count // 4) if shape < _WIDE else columns_for(count)
    width = float(np.clip(4.4 / shape, 2.0, 6.4)) * min(1, 2.4 / columns)
    height = float(np.clip(width * shape, 1.8, 4.4))
    return panels_for(
        ax, count, columns, ((width + 0.6) * columns + 1.2, (height + 0.7) * -(-count // columns))
    )


def _frame(ax: Axes, layer: Layer) -> None:
    ax.set(xlim=layer.edges[0][[0, -1]], ylim=layer.edges[1][[0, -1]], aspect=layer.aspect)
    for axis, sides in ((ax.xaxis, "WE"), (ax.yaxis, "SN")):
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 3, 6, 10]))
        axis.set_major_formatter(functools.partial(_degrees, sides=sides))


def _degrees(value: float, _position: int, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°{'' if value in (0, -180) else sides[int(value > 0)]}"

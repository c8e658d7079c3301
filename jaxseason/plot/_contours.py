"""Filled contours over two axes, with the threshold line."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from jaxseason.plot._colours import ColourScale
from jaxseason.plot._figure import MASKED
from jaxseason.plot._view import View, set_up, threshold_in

_HATCHED: dict[str, Any] = dict(facecolor=MASKED, edgecolor="0.35", hatch="////", linewidth=0)
_DOTTED: dict[str, Any] = dict(hatch="....", linewidth=0)


def draw(ax: Axes, view: View, scale: ColourScale, labelled: bool = True) -> dict[str, Artist]:
    """Draw, and return what a legend must explain. The threshold is among that, unless it is `labelled`."""
    across, up = view.axes
    set_up(ax.xaxis, across)
    set_up(ax.yaxis, up, 45)
    x, y, values = across.values, up.values, view.values.T
    keys = {view.no_result: _mask(ax, x, y, values, scale)} if np.isnan(values).any() else {}
    if np.isfinite(values).any():
        ax.contourf(x, y, values, levels=scale.levels, cmap=scale.cmap, norm=scale.norm, corner_mask=False)
        _note_if_constant(ax, view)
    if (lacking := view.partly_flagged.T).any():
        ax.pcolor(_edges(x), _edges(y), np.ma.masked_array(values, ~lacking), facecolor="none", **_DOTTED)
        keys["some draws flagged"] = Patch(facecolor="white", **_DOTTED)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return _draw_thresholds(ax, view, labelled) | keys


def _note_if_constant(ax: Axes, view: View) -> None:
    """One colour all over would not tell the value."""
    low, high = (f"{value:.6g}" for value in (np.nanmin(view.values), np.nanmax(view.values)))
    if low == high:
        ax.text(0.5, 0.5, f"{view.label} = {low}", transform=ax.transAxes, ha="center", va="center")


def _mask(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, scale: ColourScale) -> Artist:
    # Contours stop a whole cell short of a failed point. Cells beneath them fill that rim, so that the
    # hatching covers the failed points and no others.
    ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0.5, **_HATCHED))
    ax.pcolormesh(_edges(x), _edges(y), values, cmap=scale.cmap, norm=scale.norm, rasterized=True)
    return Patch(**_HATCHED)


def _edges(centres: np.ndarray) -> np.ndarray:
    return np.concatenate([centres[:1], (centres[:-1] + centres[1:]) / 2, centres[-1:]])


def _draw_thresholds(ax: Axes, view: View, labelled: bool) -> dict[str, Artist]:
    keys: dict[str, Artist] = {}
    name, number = threshold_in(view.result) or ("", "")
    line, threshold = _line_at_one(ax, view, name, "solid") if name else None, f"{number} = 1"
    with_averaged = view.averaged or view.name == "r0_averaged"
    in_words = "number" in view.result.attrs  # too long to stand by the line
    # A label by the line would be crossed by the averaged one, which usually runs close by.
    if line and (in_words or with_averaged or not labelled or not _label(ax, line, threshold)):
        keys[threshold] = Line2D([], [], color="black", linewidth=1.5)
    if with_averaged and _line_at_one(ax, view, "r0_averaged", "dashed"):
        keys[f"{view.r0_averaged} = 1"] = Line2D([], [], color="black", linewidth=1.5, linestyle="dashed")
    return keys


def _line_at_one(ax: Axes, view: View, name: str, style: str) -> ContourSet | None:
    if not set(view.result[name].dims) <= set(view.result[view.name].dims):
        return None
    values = view.values_of(name).T
    if not ((values < 1).any() and (values > 1).any()):
        return None
    x, y = (axis.values for axis in view.axes)
    line = ax.contour(x, y, values, levels=[1], colors="black", linewidths=1.5, linestyles=style)
    return line if len(line.get_paths()[0]) else None


def _label(ax: Axes, line: ContourSet, text: str) -> bool:
    """Write beside the middle of the line's longest piece, unless that is short or near an edge."""
    to_unit_square = ax.transScale + ax.transLimits
    piece = max((to_unit_square.transform(piece) for piece in line.allsegs[0]), key=lambda p: _along(p)[-1])
    along = _along(piece)
    middle = np.array([np.interp(along[-1] / 2, along, coordinate) for coordinate in piece.T])
    if along[-1] < 0.35 or np.abs(middle - 0.5).max() > 0.42:
        return False
    place = tuple(to_unit_square.inverted().transform(middle))
    line.clabel(fmt={1: text}, manual=[place], inline=False, use_clabeltext=True)
    line.labelTexts[0].set(verticalalignment="bottom", rotation_mode="anchor")
    return True


def _along(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])

"""Curves along one axis, and dots for scenarios."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxseason._model.errors import ModelError
from jaxseason.plot._colours import add_colourbar
from jaxseason.plot._figure import SIZE, literal
from jaxseason.plot._view import View, entry, is_scale, make_logarithmic, set_up

_MOST_CURVES = 10
_MOST_ROWS = 40
_BLUE = "#2166ac"
_RIBBON = 0.25  # its opacity
_CROSS: dict[str, Any] = dict(marker="x", color="0.35", linestyle="none", markersize=5)
_RING: dict[str, Any] = dict(marker="o", color="black", fillstyle="none", linestyle="none", markersize=8)


def size_for(view: View) -> tuple[float, float] | None:
    """The figure's size, if it depends on the number of scenarios."""
    return (SIZE[0], 1.5 + 0.24 * view.values.size) if _has_rows(view) else None


def draw(ax: Axes, view: View) -> dict[str, Artist]:
    """Draw, and return what a legend must explain."""
    if _has_rows(view):
        return _draw_rows(ax, view)
    if any(is_scale(axis) for axis in view.axes):
        return _draw_curves(ax, view)
    if len(view.axes) > 1:
        raise ModelError("Neither axis holds numbers. Fix one with result.sel(...), or --at NAME=VALUE.")
    varied = [c for c in view.result[view.name].coords.values() if is_scale(c) and np.unique(c).size > 1]
    return _draw_cloud(ax, view, *varied) if len(varied) == 2 else _draw_ranked(ax, view)


def _has_rows(view: View) -> bool:
    return len(view.axes) <= 1 and view.values.size <= _MOST_ROWS and not any(map(is_scale, view.axes))


def _with_averaged(view: View) -> bool:
    return view.averaged and view.name == "r0"


def _draw_curves(ax: Axes, view: View) -> dict[str, Artist]:
    along, *others = sorted(view.axes, key=is_scale, reverse=True)
    if others and others[0].size > _MOST_CURVES:
        raise ModelError(
            f"{others[0].name} has {others[0].size} values, and a plot shows at most {_MOST_CURVES} curves. "
            "Select some with result.sel(...), or --at NAME=VALUE."
        )
    set_up(ax.xaxis, along)
    keys: dict[str, Artist] = {}
    for index, name in enumerate(others[0].values if others else ()):
        keys[entry(name)] = _draw_curve(ax, view.at(others[0].name, index), f"C{index}")
    if not others:
        line = _draw_curve(ax, view, _BLUE)
        keys |= {view.r0: line} if _with_averaged(view) else {}
    if _with_averaged(view):
        keys[view.r0_averaged] = Line2D([], [], color="black" if others else _BLUE, linestyle="dashed")
    if view.band:
        keys["95 % of the draws"] = Patch(color="black" if others else _BLUE, alpha=_RIBBON, linewidth=0)
    _set_up_values(ax.yaxis, view)
    across = view.result[view.name].get_axis_num([a.name for a in others])
    failed = np.isnan(view.values).any(across)
    if (lacking := view.partly_flagged.any(across)).any():
        places, edge = along.values[lacking], ax.get_xaxis_transform()
        keys["some draws flagged"] = ax.plot(
            places, np.zeros(len(places)), "k|", transform=edge, clip_on=False
        )[0]
    return keys | _mark_failed(ax, view, along.values[failed], ax.xaxis)


def _draw_curve(ax: Axes, view: View, colour: str) -> Artist:
    x, y = view.axes[0].values, view.values
    if _with_averaged(view):
        ax.plot(x, view.values_of("r0_averaged"), color=colour, linestyle="dashed")
    if band := view.band:
        ax.fill_between(x, *band, color=colour, alpha=_RIBBON, linewidth=0)
    missing = np.pad(np.isnan(y), 1, constant_values=True)
    dotted = (missing[:-2] & missing[2:]) | (len(x) <= 20)  # a point between two gaps has no line
    return ax.plot(x, y, color=colour, marker="o" if dotted.any() else "", markersize=4, markevery=dotted)[0]


def _draw_rows(ax: Axes, view: View) -> dict[str, Artist]:
    values = np.atleast_1d(view.values)
    rows = np.arange(len(values))
    dots = ax.plot(values, rows, "o", color=_BLUE, zorder=3)[0]
    keys: dict[str, Artist] = {}
    if band := view.band:
        ax.hlines(rows, np.atleast_1d(band[0]), np.atleast_1d(band[1]), color=_BLUE)
        keys["95 % of the draws"] = Line2D([], [], color=_BLUE)
    if _with_averaged(view):
        keys = {
            view.r0: dots,
            view.r0_averaged: ax.plot(np.atleast_1d(view.values_of("r0_averaged")), rows, **_RING)[0],
        }
    names = [entry(name) for name in view.axes[0].values] if view.axes else [""]
    ax.set_yticks(rows, [name if len(name) <= 40 else f"{name[:39]}…" for name in names])
    ax.set(ylim=(len(rows) - 0.5, -0.5), ylabel=literal(view.axes[0].name) if view.axes else "")
    ax.grid(axis="y", color="0.9")
    _set_up_values(ax.xaxis, view)
    return keys | _mark_failed(ax, view, rows[np.isnan(values)], ax.yaxis)


def _draw_ranked(ax: Axes, view: View) -> dict[str, Artist]:
    order = np.argsort(view.values)
    ranks = np.arange(1, len(order) + 1)
    keys: dict[str, Artist] = {}
    dots = ax.plot(ranks, view.values[order], ".", color=_BLUE, zorder=3)[0]
    if _with_averaged(view):
        keys = {
            view.r0: dots,
            view.r0_averaged: ax.plot(ranks, view.values_of("r0_averaged")[order], ".", color="0.6")[0],
        }
    ax.set_xlabel(f"{literal(view.axes[0].name)}, in rising order")
    _set_up_values(ax.yaxis, view)
    return keys | _mark_failed(ax, view, ranks[np.isnan(view.values[order])], ax.xaxis)


def _draw_cloud(ax: Axes, view: View, x: Any, y: Any) -> dict[str, Artist]:
    scale, failed = view.scale, np.isnan(view.values)
    set_up(ax.xaxis, x)
    set_up(ax.yaxis, y, 45)
    style: dict[str, Any] = dict(s=np.clip(12_000 / x.size, 2, 36), edgecolors="0.3", linewidths=0.3)
    ax.scatter(x.values, y.values, c=view.values, cmap=scale.cmap, norm=scale.norm, **style)
    add_colourbar(scale, ax, view.label)
    return {view.no_result: ax.plot(x.values[failed], y.values[failed], **_CROSS)[0]} if failed.any() else {}


def _set_up_values(axis: Axis, view: View) -> None:
    """The label, the scale, and a line at the centre."""
    axis.set_label_text(view.label)
    ax, values = axis.axes, view.values[np.isfinite(view.values)]
    if view.centre != 0 and values.size and 0 < values.min() < values.max() / 1000:
        make_logarithmic(axis, values.min(), values.max())
    if view.centre is not None:
        (ax.axvline if axis is ax.xaxis else ax.axhline)(view.centre, color="black", linewidth=0.8, zorder=1)


def _mark_failed(ax: Axes, view: View, places: np.ndarray, along: Axis) -> dict[str, Artist]:
    """Crosses on the axis itself, where they cannot be taken for values."""
    if not places.size:
        return {}
    edge = np.zeros(len(places))
    x, y = (places, edge) if along is ax.xaxis else (edge, places)
    transform = ax.get_xaxis_transform() if along is ax.xaxis else ax.get_yaxis_transform()
    return {view.no_result: ax.plot(x, y, transform=transform, clip_on=False, zorder=4, **_CROSS)[0]}

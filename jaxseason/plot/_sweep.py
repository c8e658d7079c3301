"""Choosing the picture that suits a sweep."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError, require_known
from jaxseason._results.summary import summarise
from jaxseason.plot import _contours, _curves
from jaxseason.plot._figure import (
    MOST_PANELS,
    SIZE,
    add_colourbar,
    add_legend,
    axes_for,
    columns_for,
    panels_for,
    symbol,
    titled,
)
from jaxseason.plot._view import View, is_scale, panel_titles


def sweep(
    result: xr.Dataset | dict[str, xr.Dataset],
    *,
    ax: Any = None,
    variable: str | None = None,
    wrt: str | None = None,
    averaged: bool = False,
) -> Any:
    """Draw a sweep: a curve for one axis, filled contours for two, panels for three, dots for scenarios.

    Args:
        result: What `js.sweep` returned, or a selection from it. Axes of length one do not count. A dict
            of title → sweep over two axes gives a panel for each, with one colour scale. Draws are shown as
            their summary: a median with its band, or contours of the chance that R0 exceeds 1.
        ax: The axes to draw on; for panels, one for each.
        variable: What to draw. The default is "r0", or "elasticity" if `wrt` is given. Others are
            "growth_rate", "r0_averaged", "outbreak_mean", "outbreak_max", "gradient" and "error".
        wrt: The parameter whose "gradient" or "elasticity" to draw.
        averaged: Also draw the averaged R0: its curve, or the line where it is 1.

    Returns:
        The axes, or an array of them for panels.
    """
    if isinstance(result, dict):
        views = [_view(each, variable, wrt, averaged) for each in result.values()]
        return _draw_compared(views, titled(result), ax)
    return draw_view(_view(result, variable, wrt, averaged), ax)


def draw_view(view: View, ax: Any) -> Any:
    if view.values.ndim == 3:
        return _draw_panels(view, ax)
    given, ax = ax, axes_for(ax, _curves.size_for(view) or SIZE)
    if _has_contours(view):
        scale = view.scale
        keys = _contours.draw(ax, view, scale)
        add_colourbar(scale, ax, view.label)
    else:
        keys = _curves.draw(ax, view)
    ax.set_title(view.title, fontsize="medium")
    add_legend(ax, keys, outside=given is None)
    return ax


def _view(result: xr.Dataset, variable: str | None, wrt: str | None, averaged: bool) -> View:
    if not isinstance(result, xr.Dataset) or not result.data_vars:
        raise ModelError(f"Expected the Dataset that js.sweep returns, not {type(result).__name__}.")
    if averaged and "r0_averaged" not in result:
        raise ModelError("This sweep has no averaged R0. Run it again with averaged=True, or --averaged.")
    name = variable or _default_variable(result, wrt)
    _require_variable(result, name)
    result = _for_one_parameter(result, name, wrt)
    if "draw" in result[name].dims and "status" in result:
        return _view(summarise(result, variable=name), None, None, False)
    return View(tidied(result, name), name, averaged)


def _default_variable(result: xr.Dataset, wrt: str | None) -> str:
    if "summarised" in result.attrs and "median" in result:
        scales = [dim for dim, size in result["median"].sizes.items() if size > 1 and is_scale(result[dim])]
        return "probability" if len(scales) > 1 and "probability" in result else "median"
    if wrt or "r0" in result:
        return "elasticity" if wrt else "r0"
    return str(next((name for name in result if name not in ("status", "error")), "status"))


def _require_variable(result: xr.Dataset, name: str) -> None:
    if name in ("gradient", "elasticity") and name not in result:
        raise ModelError(f"This sweep has no {name}. Run it again with gradients=, or --gradients.")
    if name == "growth_rate" and name not in result:
        raise ModelError(
            "This sweep has no growth rate. Run it again with growth_rate=True, or --growth-rate."
        )
    if name in ("outbreak_mean", "outbreak_max") and name not in result:
        raise ModelError(
            "This sweep has no chance of an outbreak. Run it again with outbreak=, or --outbreak."
        )
    require_known("variable", [name], [str(key) for key in result if result[key].dtype.kind in "biuf"])


def _for_one_parameter(result: xr.Dataset, name: str, wrt: str | None) -> xr.Dataset:
    if "wrt" not in result[name].coords:
        if wrt:
            raise ModelError(f"{name} is not a derivative. With wrt, draw the gradient or the elasticity.")
        return result
    choices = [str(choice) for choice in np.atleast_1d(result["wrt"])]
    if wrt is None and len(choices) > 1:
        raise ModelError(f"Say which {name} to draw, with wrt= or --wrt. Choose from: {', '.join(choices)}.")
    require_known("wrt", [wrt or choices[0]], choices)
    return result.isel(wrt=choices.index(wrt or choices[0]), missing_dims="ignore")


def tidied(result: xr.Dataset, name: str) -> xr.Dataset:
    """The result without axes of length one, and with each numeric axis in rising order."""
    if not result[name].size:
        raise ModelError("The result holds no points, so there is nothing to draw.")
    result = result.squeeze([dim for dim, size in result[name].sizes.items() if size == 1])
    dims = result[name].dims
    if len(dims) > 3:
        raise ModelError(
            f"A plot shows at most three axes, and this result has {len(dims)}: {', '.join(map(str, dims))}. "
            "Fix some with result.sel(...), or with `jaxseason plot --at NAME=VALUE`."
        )
    return result.isel({dim: _rising(result[dim].values) for dim in dims if is_scale(result[dim])})


def _rising(values: np.ndarray) -> np.ndarray:
    distinct, first = np.unique(values, return_index=True)
    usable = first[np.isfinite(distinct)]
    if len(usable) < 2:
        raise ModelError("An axis holds fewer than two different numbers. Select one with result.isel(...).")
    return usable


def _has_contours(view: View) -> bool:
    return view.values.ndim == 2 and all(is_scale(axis) for axis in view.axes)


def _draw_panels(view: View, ax: Any) -> np.ndarray:
    across = min(reversed(view.axes), key=lambda axis: (is_scale(axis), axis.size))
    count = min(across.size, MOST_PANELS if ax is None else np.size(ax))
    shown = view.at(across.name, np.linspace(0, across.size - 1, count).round().astype(int))
    columns = columns_for(count)
    rows = -(-count // columns)
    panels = panels_for(ax, count, columns, (2.9 * columns + 1.3, 2.5 * rows + 0.9))
    keys = _fill_panels(shown, across.name, panels, labelled=ax is not None)
    if ax is None:
        note = f"; {count} of {across.size} values of {symbol(across.name)}" if count < across.size else ""
        panels[0].figure.suptitle((view.title + note).lstrip("; "), fontsize="medium")
        _share_labels(panels, room_for_legend=bool(keys))
    add_legend(panels[0], keys, outside=ax is None)
    return np.array(panels)


def _draw_compared(views: list[View], titles: list[str], ax: Any) -> np.ndarray:
    if not all(map(_has_contours, views)):
        raise ModelError("Sweeps are compared as contours, so each needs two axes of numbers.")
    if len({view.label for view in views}) > 1:
        raise ModelError("These sweeps hold different quantities, which cannot share a colour scale.")
    columns = columns_for(len(views))
    panels = panels_for(ax, len(views), columns, (3.8 * columns + 1.0, 3.4 * -(-len(views) // columns) + 0.5))
    scale = views[0].scale_for(np.concatenate([view.values.ravel() for view in views]))
    keys: dict[str, Artist] = {}
    for panel, view, title in zip(panels, views, titles, strict=True):
        keys |= _contours.draw(panel, view, scale)
        panel.set_title(title, fontsize="medium")
    add_colourbar(scale, panels, views[0].label)
    add_legend(panels[0], keys, outside=ax is None)
    return np.array(panels)


def _fill_panels(view: View, across: Any, panels: list[Axes], labelled: bool) -> dict[str, Artist]:
    scale, keys = view.scale, dict[str, Artist]()
    for index, (panel, title) in enumerate(zip(panels, panel_titles(view.result[across]), strict=True)):
        one = view.at(across, index)
        keys |= (
            _contours.draw(panel, one, scale, labelled) if _has_contours(one) else _curves.draw(panel, one)
        )
        panel.set_title(title, fontsize="medium")
    if _has_contours(one):
        add_colourbar(scale, panels, view.label)
    return keys


def _share_labels(panels: list[Axes], room_for_legend: bool) -> None:
    """One label for all the panels on each side: a parameter's meaning is longer than a panel."""
    figure = panels[0].figure
    figure.supxlabel(panels[0].get_xlabel().replace("\n", " ") + "\n\n" * room_for_legend, fontsize="medium")
    figure.supylabel(panels[0].get_ylabel(), fontsize="medium")
    for panel in panels:
        panel.set(xlabel="", ylabel="")

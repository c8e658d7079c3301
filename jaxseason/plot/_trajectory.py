"""Compartments against time."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError
from jaxseason.plot import _panels
from jaxseason.plot._figure import MOST_PANELS, symbol
from jaxseason.plot._view import name_and_value

_MOST_NAMED_CURVES = 10
_MOST_CURVES = 2000


def trajectory(
    result: xr.Dataset, *, ax: Any = None, variable: str | Sequence[str] | None = None, log: bool = False
) -> Any:
    """Draw a simulation or an endemic orbit: a panel for each compartment, a curve for each group or point.

    Args:
        result: What `js.simulate` or `js.endemic_orbit` returned, or a selection from it.
        ax: One axes for each variable, or one for them all.
        variable: One or more names. The default is every compartment, or the infected if there are over 12.
        log: Whether to use a logarithmic scale.

    Returns:
        The axes, or an array of them for panels.
    """
    names = _names(result, variable)
    overlaid = isinstance(ax, Axes) and len(names) > 1
    panels = _panels.panels(ax, 1 if overlaid else len(names), result)
    x = _panels.time_axis(panels, result)
    for index, (name, panel) in enumerate(zip(names, itertools.cycle(panels))):
        _draw(panel, x, result[name], f"C{index}" if overlaid else None)
        panel.set(ylabel="" if overlaid else symbol(name), xmargin=0.0)
        _scale(panel, result[names if overlaid else [name]], log)
    _add_legend(panels, outside=ax is None)
    return _panels.one_or_all(panels)


def _names(result: xr.Dataset, variable: str | Sequence[str] | None) -> list[str]:
    _panels.require_kind(result, "trajectory", "js.simulate or js.endemic_orbit")
    if result.sizes.get("time", 0) < 2:
        raise ModelError("A trajectory needs at least two times to be drawn. Select more.")
    known = [str(name) for name in result if "time" in result[name].dims]
    every = _panels.compartments(result, "compartments")
    default = every if len(every) <= MOST_PANELS else _panels.compartments(result, "infected")
    return _panels.chosen(variable, default or known, known)


def _draw(ax: Axes, x: np.ndarray, values: xr.DataArray, colour: str | None) -> None:
    curves = values.transpose("time", ...).values.reshape(len(x), -1)
    count = curves.shape[1]
    if count > _MOST_CURVES:
        raise ModelError(
            f"A plot shows at most {_MOST_CURVES} curves, not {count}. Select some with .sel(...)."
        )
    lines = ax.plot(
        x, curves, color=colour or _panels.BLUE, linewidth=1.3 if count <= _MOST_NAMED_CURVES else 0.6
    )
    if colour:
        lines[0].set_label(re.sub("^_", "\u200b_", symbol(values.name)))  # a leading _ would hide it
    elif count > 1:
        for line, shade in zip(lines, np.linspace(0.0, 0.9, count), strict=True):
            line.set_color(matplotlib.colormaps["viridis"](shade))
        _name_curves(lines, values)


def _name_curves(lines: list[Any], values: xr.DataArray) -> None:
    """Name every curve, or the first and the last of many."""
    dims = [dim for dim in values.dims if dim != "time"]
    for index in range(len(lines)) if len(lines) <= _MOST_NAMED_CURVES else (0, len(lines) - 1):
        place = np.unravel_index(index, [values.sizes[dim] for dim in dims])
        lines[index].set_label(
            ", ".join(name_and_value(values[d][i]) for d, i in zip(dims, place, strict=True))
        )


def _scale(ax: Axes, drawn: xr.Dataset, log: bool) -> None:
    low, high = (
        float(extreme) for extreme in (drawn.min().to_dataarray().min(), drawn.max().to_dataarray().max())
    )
    if log and high > 0:
        ax.set_yscale("log", nonpositive="mask")
    elif low < 0:
        ax.axhline(0.0, color="black", linewidth=0.8, zorder=1)
    elif high > 0:
        ax.set_ylim(0.0, 1.05 * high)


def _add_legend(panels: list[Axes], outside: bool) -> None:
    keys = {
        text: line for panel in panels for line, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if keys and outside:
        columns = 2 if max(map(len, keys)) > 22 else 3 if len(panels) == 1 else 4
        panels[0].figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns, frameon=False)
    elif keys:
        panels[0].legend(keys.values(), keys, fontsize="small", framealpha=1)

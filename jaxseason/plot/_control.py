"""Schedules of controls, and strategies on the cost-effectiveness plane."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxseason._control.result import Control
from jaxseason._model.errors import ModelError
from jaxseason.plot import _panels
from jaxseason.plot._figure import axes_for, literal, symbol

_MARKERS = "osD^vP*X"


def control(result: Any, *, ax: Any = None, variable: str | Sequence[str] | None = None) -> Any:
    """Draw a panel for each control, in red, and for each infected compartment.

    Args:
        result: What `js.optimal_control` returned, or its saved Dataset.
        ax: One axes for each panel.
        variable: The controls and compartments to draw.

    Returns:
        The axes, or an array of them for panels.
    """
    data = result.to_dataset() if isinstance(result, Control) else result
    _panels.require_kind(data, "control", "js.optimal_control")
    controls = json.loads(data.attrs["controls"])
    default = _panels.compartments(data, "controls") + _panels.compartments(data, "infected")
    names = _panels.chosen(variable, default, list(map(str, data)))
    panels = _panels.panels(ax, len(names), data)
    x = _panels.time_axis(panels, data)
    for name, panel in zip(names, panels, strict=True):
        curves = data[name].transpose("time", ...).values.reshape(len(x), -1)
        panel.plot(x, curves, color=_panels.RED if name in controls else _panels.BLUE, linewidth=1.3)
        panel.set(ylabel=symbol(name), xmargin=0.01)
        panel.update_datalim([(0.0, 0.0)], updatex=False)
    return _panels.one_or_all(panels)


def strategies(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw spending against infections averted. A line joins the undominated, and the others are hollow.

    Args:
        result: What `js.compare_strategies` returned, or its table.
        ax: The axes to draw on.
    """
    table = getattr(result, "table", result)
    if not (isinstance(table, pd.DataFrame) and {"spending", "averted", "dominated"} <= set(table)):
        raise ModelError("Expected what js.compare_strategies returns, or its table.")
    panel, frontier = axes_for(ax, (7.5, 4.4)), table[~table["dominated"]].sort_values("averted")
    panel.plot(frontier["averted"], frontier["spending"], color="0.6", linewidth=1.0)
    marks = [_mark(panel, index, row) for index, row in enumerate(table.itertuples())]
    names = [literal(name) + " (dominated)" * flag for name, flag in table["dominated"].items()]
    panel.set(xlabel="infections averted", ylabel="spending on controls")
    sizes = np.abs(table["spending"][table["spending"] != 0])
    if sizes.max() > 100 * sizes.min():
        panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(sizes.min(), 1e-9 * sizes.max()))))
    if ax is None:
        panel.set_title(literal(table.attrs.get("model", "")), fontsize="medium")
        panel.figure.legend(marks, names, loc="outside right upper", frameon=False, fontsize="small")
    else:
        panel.legend(marks, names, fontsize="small", framealpha=1)
    return panel


def _mark(ax: Axes, index: int, row: Any) -> Any:
    style: dict[str, Any] = (
        dict(markerfacecolor="none", markersize=10) if row.dominated else dict(markersize=6)
    )
    return ax.plot(row.averted, row.spending, _MARKERS[index % len(_MARKERS)], color=f"C{index}", **style)[0]

"""R0 over the years of a trend."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._dynamics.clock import Clock, as_date
from jaxseason._model.errors import ModelError
from jaxseason.plot import _panels
from jaxseason.plot._figure import r0_name


def trend(result: xr.Dataset, other: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw R0 over the years of a trend. A time without a value is left blank.

    Args:
        result: What `js.yearly_r0` or `js.frozen_r0` returned.
        other: What the other of the two returned, to draw both.
        ax: The axes to draw on.
    """
    results = [result] if other is None else [result, other]
    for each in results:
        _panels.require_kind(each, "trend", "js.yearly_r0 or js.frozen_r0")
    if len({each.attrs.get("start") for each in results}) > 1:
        raise ModelError("The two results put t = 0 on different dates. Compute both with the same start=.")
    (panel,) = _panels.panels(ax, 1, result)
    for each in results:
        (_draw_yearly if each.attrs["meaning"] == "yearly" else _draw_frozen)(panel, each)
    panel.axhline(1.0, color="black", linewidth=0.8, zorder=1)
    panel.set(ylabel=r0_name(result), xmargin=0.0)
    if ax is None:
        panel.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    else:
        panel.legend(fontsize="small", framealpha=1)
    return panel


def _draw_frozen(ax: Axes, result: xr.Dataset) -> None:
    x, marker = _panels.time_axis([ax], result), "o" if result.sizes["time"] <= 20 else ""
    ax.plot(
        x,
        result["r0"],
        color="0.55",
        linewidth=0.8,
        marker=marker,
        label=f"frozen {r0_name(result)} (no threshold)",
    )


def _draw_yearly(ax: Axes, result: xr.Dataset) -> None:
    begins, ends = _panels.time_axis([ax], result), result["time"].values + result.attrs["period"]
    if "date" in result.coords:
        ends = Clock(result["time"].attrs["units"], as_date(result.attrs["start"])).dates(ends).to_numpy()
    x, y = np.column_stack([begins, ends]).ravel(), np.repeat(result["r0"].values, 2)
    ax.plot(x, y, color=_panels.BLUE, linewidth=1.8, zorder=3, label=f"{r0_name(result)} of each year")

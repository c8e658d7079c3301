"""The curve R0 = 1."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._sensitivity.brackets import is_wide
from jaxseason.plot._figure import axes_for, label, literal, r0_name
from jaxseason.plot._panels import require_kind
from jaxseason.plot._view import make_logarithmic


def threshold_curve(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the curve R0 = 1. It is dotted where R0 jumps over 1.

    Args:
        result: What `js.threshold_curve` returned.
        ax: The axes to draw on, which may hold a sweep's contours already.
    """
    require_kind(result, "threshold_curve", "js.threshold_curve")
    ax = axes_for(ax)
    x, y = result[result.attrs["across"]], result[result.attrs["up"]]
    if not ax.has_data():
        _set_up(ax, x, y)
        ax.set_title(literal(result.attrs["model"]), fontsize="medium")
    breaks = np.flatnonzero(np.diff(result["piece"])) + 1
    across, up, jump = (np.insert(v.values.astype(float), breaks, np.nan) for v in (x, y, result["jump"]))
    lines = ax.plot(across, np.where(jump == 0, up, np.nan), color="black", label=f"{r0_name(result)} = 1")
    if result["jump"].any():
        lines += ax.plot(
            across, up, color="black", linestyle="dotted", label=f"{r0_name(result)} jumps over 1"
        )
    ax.legend(handles=lines, fontsize="small", framealpha=1)
    return ax


def _set_up(ax: Axes, x: xr.DataArray, y: xr.DataArray) -> None:
    for axis, values, width in ((ax.xaxis, x, 58), (ax.yaxis, y, 45)):
        axis.set_label_text(label(values, width))
        if is_wide(*values.attrs["bounds_tried"]):
            make_logarithmic(axis, *values.attrs["bounds_tried"])
    ax.set(xlim=x.attrs["bounds_tried"], ylim=y.attrs["bounds_tried"])

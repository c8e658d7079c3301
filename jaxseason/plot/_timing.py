"""What matters when: the timing curves, and R0 against an intervention's start."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError, require_known
from jaxseason.plot._figure import add_legend, axes_for, label, labelled, literal, r0_name, symbol
from jaxseason.plot._panels import BLUE, RED, require_kind

_MOST_CURVES = 10


def timing(result: xr.Dataset, *, ax: Axes | None = None, variable: str | None = None) -> Axes:
    """Draw how much each parameter matters at each time of the period.

    Args:
        result: What `js.timing` returned.
        ax: The axes to draw on.
        variable: "elasticity", the default, or "sensitivity", the default if a parameter is 0.
    """
    require_kind(result, "timing", "js.timing")
    result = result if "wrt" in result.dims else result.expand_dims("wrt")
    hidden = ((result["elasticity"] == 0) & (result["sensitivity"] != 0)).all("time").any()
    variable = variable or ("sensitivity" if hidden else "elasticity")
    require_known("variable", [variable], ["elasticity", "sensitivity"])
    if result.sizes["wrt"] > _MOST_CURVES:
        raise ModelError(f"A plot shows at most {_MOST_CURVES} curves. Select some with result.sel(wrt=...).")
    given, ax, names = ax, axes_for(ax), result["wrt"].values
    lines = [ax.plot(result["time"], result[variable].sel(wrt=name))[0] for name in names]
    ax.axhline(0, color="black", linewidth=0.8, zorder=1)
    add_legend(ax, dict(zip(map(symbol, names), lines, strict=True)), given is None, columns=5)
    ax.set_ylabel(f"{variable} of {r0_name(result)}, per {result.attrs['time_unit']}")
    return _over_the_period(ax, result, "time")


def best_start(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw R0 against the start of an intervention, with the best one marked.

    Args:
        result: What `js.best_start` returned.
        ax: The axes to draw on.
    """
    require_kind(result, "best_start", "js.best_start")
    given, ax, about = ax, axes_for(ax), result.attrs
    ax.plot(result["start"], result["r0"], color=BLUE)
    start = f"{about['time_unit']} {about['best_start']:.4g}"
    best = f"best: {r0_name(result)} = {about['best_r0']:.4g} from {start}"
    ax.plot(about["best_start"], about["best_r0"], "o", color=RED, clip_on=False, label=best)
    if np.isfinite(about.get("r0_without", np.nan)):
        ax.axhline(about["r0_without"], color="0.45", linestyle="dashed", label="without the intervention")
    if ax.get_ylim()[0] < 1 < ax.get_ylim()[1]:
        ax.axhline(1, color="black", linewidth=0.8, zorder=1)
    add_legend(ax, labelled(ax), given is None)
    ax.set_ylabel(r0_name(result))
    return _over_the_period(ax, result, "start")


def _over_the_period(ax: Axes, result: xr.Dataset, time: str) -> Axes:
    ax.set(xlabel=label(result[time]), xlim=(0, result.attrs["period"]))
    ax.set_title(literal(result.attrs["model"]), fontsize="medium")
    return ax

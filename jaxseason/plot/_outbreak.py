"""The chance of an outbreak through the year."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError
from jaxseason._results.compartments import entries_of
from jaxseason.plot._figure import axes_for, label, literal, r0_name, symbol
from jaxseason.plot._panels import chosen, require_kind

_MOST_NAMED = 10  # curves. Of more, the entries of an array share a colour and a name


def outbreak_probability(
    result: xr.Dataset, *, ax: Axes | None = None, variable: str | Sequence[str] | None = None
) -> Axes:
    """Draw what `js.outbreak_probability` returned, beside its usual stand-in, 1 − 1/R0.

    Args:
        result: What `js.outbreak_probability` returned.
        ax: Axes to draw on.
        variable: The compartments of the first case. The default is all.
    """
    require_kind(result, "outbreak_probability", "js.outbreak_probability")
    if "time" not in result.dims:
        raise ModelError("The result holds one time only. Draw it before you select from it.")
    known = [name for name in json.loads(result.attrs["infected"]) if name in result]
    names, result = chosen(variable, known, known), result.sortby("time")
    given, ax, times = ax, axes_for(ax), result["time"]
    each_named = sum(result[name].size for name in names) <= _MOST_NAMED * times.size
    lines, keys = [], []
    for k, name in enumerate(names):
        values = result[name].transpose("time", ...).values
        style = dict(marker="o" if times.size <= 20 else "", color=None if each_named else f"C{k}")
        drawn = ax.plot(times, values.reshape(times.size, -1), markersize=4, **style)  # type: ignore[arg-type]
        lines += drawn if each_named else drawn[:1]
        keys += [f"from {symbol(x)}" for x in (entries_of(result[name]) if each_named else [name])]
    stand_in = 1 - 1 / max(result.attrs["r0"], 1.0)
    lines.append(ax.axhline(stand_in, color="black", linestyle="dashed", linewidth=1))
    keys.append(f"1 − 1/{r0_name(result)}" if stand_in else f"0, as {r0_name(result)} ≤ 1")
    top = np.clip(ax.get_ylim()[1], 0, 1.02) if stand_in else 1.0
    ax.set(xlabel=label(times), ylabel="chance of an outbreak", ylim=(-0.02 * top, top), xmargin=0)
    ax.set_title(literal(result.attrs["model"]), fontsize="medium")
    if given is None:
        ax.figure.legend(lines, keys, loc="outside lower center", ncols=4, frameon=False)
    else:
        ax.legend(lines, keys, fontsize="small", framealpha=1)
    return ax

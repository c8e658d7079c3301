"""The cases that one case leads to, through the year."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError
from jaxseason.plot._figure import SIZE, add_legend, label, labelled, literal, panels_for, r0_name, symbol
from jaxseason.plot._panels import chosen, require_kind

_MOST_CURVES = 10
_MEANINGS = dict(secondary="infected by one case itself", total="infected in all generations")


def expected_cases(
    result: xr.Dataset,
    *,
    ax: Sequence[Axes] | np.ndarray | None = None,
    variable: str | Sequence[str] | None = None,
) -> np.ndarray:
    """Draw the secondary cases beside R0, and the total below them, against the time of the first case.

    Args:
        result: What `js.expected_cases` returned.
        ax: The two axes to draw on.
        variable: The compartments of the first case. The default is the first ten.
    """
    require_kind(result, "expected_cases", "js.expected_cases")
    if "time" not in result.dims:
        raise ModelError("The result holds one time only. Draw it before you select from it.")
    result = (result if "first_case" in result.dims else result.expand_dims("first_case")).sortby("time")
    known, times, r0 = result["first_case"].values.tolist(), result["time"], result.attrs["r0"]
    names, marker = chosen(variable, known[:_MOST_CURVES], known), "o" if times.size <= 20 else ""
    upper, lower = panels = panels_for(ax, 2, 1, (SIZE[0], 1.3 * SIZE[1]))
    for panel, (key, meaning) in zip(panels, _MEANINGS.items(), strict=True):
        for name in names:
            values = result[key].sel(first_case=name)
            panel.plot(times, values, marker=marker, markersize=4, label=f"first case in {symbol(name)}")
        panel.set(ylabel=meaning, xmargin=0)
    upper.axhline(r0, color="black", linestyle="dashed", linewidth=1, label=f"{r0_name(result)} = {r0:.4g}")
    upper.set_ylim(bottom=0)
    upper.set_title(literal(result.attrs["model"]), fontsize="medium")
    lower.set(xlabel=label(times), xlim=upper.get_xlim())
    totals = result["total"].sel(first_case=names).values
    if np.isinf(totals).any():
        which = "" if np.isinf(totals).all() else " where no curve is drawn"
        text = f"infinite{which}, as {r0_name(result)} ≥ 1"
        lower.text(0.5, 0.9 if which else 0.5, text, transform=lower.transAxes, ha="center", va="center")
    if not (finite := totals[np.isfinite(totals)]).size:
        lower.set_yticks([])
    elif 0 < finite.min() < finite.max() / 30:
        lower.set_yscale("log")
    add_legend(upper, labelled(upper), outside=ax is None)
    return np.array(panels)

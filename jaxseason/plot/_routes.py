"""Each route's share of R0."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxseason.plot import _bars
from jaxseason.plot._figure import SIZE, axes_for, literal, r0_name, symbol
from jaxseason.plot._panels import BLUE, require_kind

_MOST_BARS = 20


def routes(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a bar for each route, the largest first. Beyond 20, the rest share one bar.

    Args:
        result: What `js.routes` returned.
        ax: The axes to draw on.
    """
    require_kind(result, "routes", "js.routes")
    share = result["share"].expand_dims([dim for dim in ("into", "source") if dim not in result.dims])
    shares = share.transpose("source", "into").to_series().sort_values(ascending=False, kind="stable")
    shares = shares[shares > 0]
    names = [f"{symbol(source)} → {symbol(into)}" for source, into in shares.index[:_MOST_BARS]]
    values = shares.to_numpy()[:_MOST_BARS]
    if len(rest := shares.iloc[_MOST_BARS:]):
        names, values = [*names, f"{len(rest):,} others"], np.append(values, rest.sum())
    ax = axes_for(ax, (SIZE[0], _bars.height_for(len(values))))
    bars = ax.barh(range(len(values)), values, color=BLUE)
    ax.bar_label(bars, [f"{100 * x:.1f} %" for x in values], padding=3, fontsize="small")
    _bars.name_rows(ax, [""] * len(names))
    ax.set_yticklabels(names)
    ax.xaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    ax.set(
        xlabel=f"share of {r0_name(result)} = {result.attrs['r0']:.4g}",
        ylabel="source → new case",
        xmargin=0.15,
    )
    ax.set_title(literal(result.attrs["model"]), fontsize="medium")
    return ax

"""A fit over its data."""

from typing import Any

from matplotlib.axes import Axes

from jaxseason.plot import _panels


def fit(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the reported and the expected cases, and the range that should hold 95 % of the counts.

    Args:
        result: What `js.fit` returned, or its saved Dataset.
        ax: The axes to draw on.
    """
    series = getattr(result, "series", result)
    _panels.require_kind(series, "fit", "js.fit")
    (panel,) = _panels.panels(ax, 1, series)
    x, band = _panels.time_axis([panel], series), (series["cases_low"], series["cases_high"])
    panel.plot(x, series["cases"], "o", color="black", markersize=2.5, label="reported")
    panel.plot(x, series["expected"], color=_panels.BLUE, linewidth=1.6, label="expected")
    panel.fill_between(x, *band, color=_panels.BLUE, alpha=0.18, linewidth=0, label="95 % of counts")
    panel.set(ylabel="cases in an interval", xmargin=0.01, ylim=(0, None))
    if ax is None:
        panel.figure.legend(loc="outside lower center", ncols=3, frameon=False)
    else:
        panel.legend(fontsize="small", framealpha=1)
    return panel

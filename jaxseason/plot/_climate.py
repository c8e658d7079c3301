"""The mean year over the record that it came from."""

import calendar
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._climate import mean_year as years
from jaxseason._tables.cadence import is_monthly
from jaxseason.plot._figure import SIZE, panels_for

_STYLES = {"temperature": ("temperature (°C)", "#b2182b"), "rainfall": ("rainfall (mm/day)", "#2166ac")}
_MONTH_MIDDLES = (years.MONTH_EDGES[:-1] + years.MONTH_EDGES[1:]) / 2


def mean_year(record: xr.Dataset | pd.DataFrame, *, ax: Any = None) -> list[Axes]:
    """Draw the forcings that `js.mean_year` fits, over the record's means and its spread between years.

    Args:
        record: What `js.read_climate` gives.
        ax: Axes to draw on, one for each of the record's variables.

    Returns:
        The axes, temperature first.
    """
    forcings = years.mean_year(record)
    panels = panels_for(ax, len(forcings), size=(SIZE[0], 1.0 + 2.1 * len(forcings)))
    for panel, (name, forcing) in zip(panels, forcings.items(), strict=True):
        text, colour = _STYLES[name]
        _draw_record(panel, years.record_series(record, name))
        t = np.linspace(0, years.YEAR, 2 * years.YEAR + 1)
        panel.plot(t, forcing(t), color=colour, linewidth=2, label="mean year")
        panel.set(ylabel=text, ylim=(0 if name == "rainfall" else None, None))
        _mark_months(panel)
    panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return panels


def _draw_record(ax: Axes, series: pd.Series) -> None:
    monthly = is_monthly(series.index)
    values = (
        series.set_axis(_MONTH_MIDDLES[series.index.month - 1]) if monthly else years.by_day_of_year(series)
    )
    groups = values.groupby(values.index + (0 if monthly else 0.5))
    means, low, high = groups.mean(), groups.quantile(0.1), groups.quantile(0.9)
    if groups.count().median() > 2:
        style: dict[str, Any] = dict(color="0.85", label="10th to 90th percentile")
        if monthly:
            ax.vlines(means.index, low, high, linewidth=9, **style)
        else:
            ax.fill_between(means.index, low, high, linewidth=0, **style)
    text = f"{'monthly' if monthly else 'daily'} means of the record"
    ax.plot(means.index, means, "o", color="0.25", markersize=4 if monthly else 1.5, label=text)


def _mark_months(ax: Axes) -> None:
    ax.set_xlim(0, years.YEAR)
    ax.set_xticks(years.MONTH_EDGES, minor=True)
    ax.set_xticks(_MONTH_MIDDLES, list(calendar.month_abbr)[1:])
    ax.tick_params(axis="x", which="major", length=0, pad=5)
    ax.tick_params(axis="x", which="minor", length=3.5)

"""A global study: the output's distribution, and the measures with their intervals."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import require_known
from jaxseason.plot import _bars
from jaxseason.plot._figure import label_in, literal, panels_for, r0_name
from jaxseason.plot._panels import BLUE, RED, one_or_all, require_kind

_INDICES = dict(
    first_order=("first order", "#92c5de"), total=("total", BLUE), total_bound=("bound on the total", "0.7")
)


def study(result: xr.Dataset, *, ax: Any = None, variable: str | None = None) -> Any:
    """Draw what `js.study` returned.

    Args:
        result: The study.
        ax: The axes to draw on, one for each panel.
        variable: One panel alone: "distribution", "prcc", or "indices" for the Sobol indices and their bound.
    """
    require_kind(result, "study", "js.study")
    drawers = dict(distribution=_draw_distribution, prcc=_draw_prcc)
    drawers |= dict(indices=_draw_indices) if set(_INDICES) & set(result) else {}
    names = [variable] if variable else list(drawers)
    require_known("variable", names, drawers)
    size = 3.6 * len(names) + 0.8, 0.5 + _bars.height_for(result.sizes["wrt"])
    panels = panels_for(ax, len(names), len(names), size)
    ranked = result.isel(wrt=np.argsort(-abs(result["prcc"]).fillna(0).values, kind="stable"))
    for name, panel in zip(names, panels, strict=True):
        drawers[name](panel, ranked)
    if ax is None:
        panels[0].figure.suptitle(_title(result), fontsize="medium")
    return one_or_all(panels)


def _title(result: xr.Dataset) -> str:
    flagged = f"{result.attrs['flagged']:,} flagged" * bool(result.attrs["flagged"])
    parts = literal(result.attrs.get("model", "")), f"{result.sizes['sample']:,} samples", flagged
    return ", ".join(filter(None, parts))


def _draw_distribution(ax: Axes, result: xr.Dataset) -> None:
    output = result[result.attrs["output"]]
    values = output.values[: result.attrs["independent"]]
    values = values[np.isfinite(values)]
    spans_decades = 0 < values.min() < values.max() / 1000
    edges = np.geomspace(values.min(), values.max(), 41).tolist() if spans_decades else 40
    ax.hist(values, edges, color="0.6")
    ax.set(
        xlabel=label_in(result, str(output.name), 40),
        ylabel="samples",
        xscale="log" if spans_decades else "linear",
    )
    if "probability" in result.attrs:
        ax.axvline(1, color=RED, label=f"P({r0_name(result)} > 1) = {result.attrs['probability']:.3g}")
        ax.legend(fontsize="small", framealpha=1)


def _draw_prcc(ax: Axes, result: xr.Dataset) -> None:
    _draw_bars(ax, result, "prcc", 0.0, height=0.7, color=_bars.signed_colours(result["prcc"].values))
    _bars.name_rows(ax, result["wrt"].values.tolist())
    ax.set(xlabel="PRCC", xlim=(-1.05, 1.05))


def _draw_indices(ax: Axes, result: xr.Dataset) -> None:
    names = [name for name in _INDICES if name in result]
    for k, name in enumerate(names):
        height, (meaning, colour) = 0.8 / len(names), _INDICES[name]
        _draw_bars(ax, result, name, height * (k + 0.5) - 0.4, height=height, color=colour, label=meaning)
    _bars.name_rows(ax, result["wrt"].values.tolist())
    ax.set_xlabel("Sobol index")
    ax.legend(fontsize="small", framealpha=1)


def _draw_bars(ax: Axes, result: xr.Dataset, name: str, offset: float, **style: Any) -> None:
    values = result[name].values
    whiskers = np.abs([values - result[f"{name}_low"].values, result[f"{name}_high"].values - values])
    ax.barh(np.arange(len(values)) + offset, values, xerr=whiskers, error_kw=dict(linewidth=0.8), **style)

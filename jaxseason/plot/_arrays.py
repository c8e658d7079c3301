"""The elasticities by an array: a curve along one axis, or a heat map over two."""

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator

from jaxseason._results.arrays import unstack
from jaxseason.plot._figure import MASKED, literal, r0_name, symbol
from jaxseason.plot._panels import BLUE

_MOST_TICKS, _MOST_MARKERS = 16, 60
_DECIMALS = 12  # beyond which an elasticity is rounding, which would fill the picture
_MOST_LETTERS = 30  # of the labels that fit side by side


def draw_array(result: xr.Dataset, name: str, ax: Axes) -> Axes:
    """As a mean over the result's points. Further axes are summed, since elasticities add."""
    values, points = unstack(result, name)["elasticity"], result["status"].dims
    values = values.mean(points) if points else values
    further = list(map(str, values.dims[2:]))
    values = values.sum(further, skipna=False) if further else values
    values = values.round(_DECIMALS)
    meaning = f"elasticity of {r0_name(result)}" + ", mean" * (result["status"].size > 1)
    ax.set_title(
        symbol(name) + literal(f", summed over {', '.join(further)}") * bool(further), fontsize="medium"
    )
    _name_axis(ax, "x", values, -1)
    if values.ndim == 1:
        ax.plot(values.values, color=BLUE, marker="o" * (values.size <= _MOST_MARKERS), markersize=4)
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_ylabel(meaning)
        return ax
    ax.set_facecolor(MASKED)
    image = ax.imshow(values.values, cmap="RdBu_r", norm=CenteredNorm(), aspect="auto")
    _name_axis(ax, "y", values, 0)
    ax.figure.colorbar(image, ax=ax, label=meaning)
    return ax


def _name_axis(ax: Axes, side: Literal["x", "y"], values: xr.DataArray, k: int) -> None:
    dim, axis = str(values.dims[k]), ax.xaxis if side == "x" else ax.yaxis
    unnamed = "entry" if values.ndim == 1 else "column" if side == "x" else "row"
    axis.set_label_text(unnamed if "_axis_" in dim else literal(dim))
    if dim not in values.coords:
        axis.set_major_locator(MaxNLocator(integer=True))
        return
    places = np.arange(0, values.sizes[dim], -(-values.sizes[dim] // _MOST_TICKS))
    texts = [literal(label) for label in values[dim].values[places]]
    axis.set_ticks(places, texts)
    if side == "x" and sum(map(len, texts)) > _MOST_LETTERS:
        for text in axis.get_ticklabels():
            text.set(rotation=45, ha="right", rotation_mode="anchor")
